"""The penalty on each component, which chooses their number."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from astroqso.constants import C_KMS
from astroqso.engine.arrays import LOG_N, B, Z
from astroqso.fitting.absorption.posterior.priors import METAL_B
from astroqso.fitting.absorption.search.moves import Moves, State
from astroqso.models.access import plan_of

# With a smaller sample size, BIC would take noise for a line in some spectra of a hundred.
_LEAST_PIXELS = 100
# The sample size for a component within a blend, which only that blend's pixels bear on, and the
# gap in typical line widths at which it is clear of the blend. Both were tuned on simulated Ca II.
# The physical priors charge a typical component about 3 themselves, so with them it is smaller.
_BLEND_PIXELS = {False: 50, True: 20}
_BLEND_WIDTHS = 6.0
# An interloper has the least penalty of a lone component where lines are as dense as in a blend,
# one in 30 km/s. No spectrum is taken to have fewer than one in 10 000 km/s.
_BLEND_DENSITY, _LEAST_DENSITY = 1 / 30, 1e-4
# The user has said that there is an absorber. So to leave it empty, while a line in its range could
# be its own, has odds of 1 to 20.
_EMPTY = 2 * math.log(20)
# The prior on the ion ratios leaves each further ion about this share of a free parameter.
_TIED_COLUMN = 0.5


@dataclass(frozen=True)
class NoiseScale:
    """The ``chi2_scale`` by which one needless parameter lowers χ², on average.

    Within a blend it is ``blend_factor`` times as much: there a component adds only fine
    structure, of which correlated noise has less.
    """

    chi2_scale: float = 1.0
    blend_factor: float = 1.0


class Criterion:
    """BIC or AICc, by ``name``, for the states of one problem."""

    def __init__(self, name: str, moves: Moves) -> None:
        own, priors = moves.arrangement, moves.problem.setup.priors
        self.name, self.pixels, self.others = name, moves.problem.n_pixels, own.n_others
        self._unrelated, self._blend_pixels = own.unrelated, _BLEND_PIXELS[own.objective.physical]
        self._absorber = priors["absorber"]
        columns = (own.bounds[0] < own.bounds[1])[:, LOG_N:].sum(axis=1)
        tied = (priors["ions"] > 0) * np.maximum(columns - 1, 0)
        self._sizes = own.sizes - (1 - _TIED_COLUMN) * tied
        densities = np.clip(
            own.objective.surroundings_of(own.types)[1], _LEAST_DENSITY, _BLEND_DENSITY
        )
        self._rarity = 2 * np.log(_BLEND_DENSITY / densities)
        # By what b may be and not by its value, or a component could widen to lower its penalty.
        low, high = own.bounds[:, :, B]
        typical = np.where(priors["slope"] > 0, np.exp(priors["log_b"]), np.sqrt(low * high))
        typical = np.where(own.unrelated, METAL_B, np.clip(typical, low, high))
        self._reach = _BLEND_WIDTHS * np.hypot(typical, moves.lsf_width)
        self._sought = self._ranges(moves) if own.unrelated.any() else {}

    def _ranges(self, moves: Moves) -> dict[int, np.ndarray]:
        """Return where each open absorber's strongest lines may lie, as an interloper's z."""
        own, found = moves.arrangement, {}
        rest = plan_of(own.source).absorbers[-1].lines[0].wavelength
        for type_id in own.auto_types:
            if not own.unrelated[type_id] and len(lines := moves.lines[type_id]):
                strong = lines["wavelength"][lines["strength"] > lines["strength"].max() / 3]
                found[self._absorber[type_id]] = (
                    np.outer(1 + own.bounds[:, type_id, Z], strong) / rest - 1
                )
        return found

    def _penalty(self, apart: float, blended: float, noise_scale: NoiseScale) -> float:
        """Return the penalty for so many parameters outside and inside blends."""
        n, k = self.pixels, apart + blended
        if k >= n - 1:
            return 1e12 * (k + 1)
        if self.name == "aicc":
            return 2 * (apart + noise_scale.blend_factor * blended) * n / (n - k - 1)
        inside = noise_scale.blend_factor * blended * math.log(self._blend_pixels)
        return apart * math.log(max(n, _LEAST_PIXELS)) + inside

    def _interloper_penalty(self, type_ids: Any, blended: Any, noise_scale: NoiseScale) -> Any:
        """Return the penalty of interlopers, each of which is ``blended`` by some share."""
        each = self._sizes[type_ids] * math.log(_LEAST_PIXELS)
        return blended * noise_scale.blend_factor * each + (1 - blended) * (
            each + self._rarity[type_ids]
        )

    def score(self, state: State, noise_scale: NoiseScale) -> float:
        """Return −2 ln posterior, in units of χ²: the state's cost plus its penalties."""
        order = np.lexsort((state.rows[:, Z], self._absorber[state.type_ids]))
        type_ids, z = state.type_ids[order], state.rows[order, Z]
        absorber, unrelated = self._absorber[type_ids], self._unrelated[type_ids]
        gaps = C_KMS * (z[1:] - z[:-1]) / (1 + z[1:]) / self._reach[type_ids[1:]]
        # The penalty is concave in the gap, so that no component pays less by bridging two others.
        blended = np.zeros(len(z))
        blended[1:] = (absorber[1:] == absorber[:-1]) * np.maximum(1 - gaps, 0)
        sizes = self._sizes[type_ids] * ~unrelated
        penalty = self._penalty(sizes @ (1 - blended) + self.others, sizes @ blended, noise_scale)
        if unrelated.any():
            penalty += self._interloper_penalty(type_ids, blended, noise_scale) @ unrelated
            for number, (low, high) in self._sought.items():
                if number not in absorber:
                    penalty += (
                        _EMPTY * ((low < z[unrelated, None]) & (z[unrelated, None] < high)).any()
                    )
        return state.cost + noise_scale.chi2_scale * penalty

    def penalty_range(self, state: State, type_id: int, noise_scale: NoiseScale) -> list[float]:
        """Return the least and the most that the cost may have to fall for one more component."""
        if self._unrelated[type_id]:
            return [
                noise_scale.chi2_scale * self._interloper_penalty(type_id, each, noise_scale)
                for each in (1, 0)
            ]
        k = self._sizes[state.type_ids] @ ~self._unrelated[state.type_ids] + self.others
        more = self._sizes[type_id]
        penalties = self._penalty(k, more, noise_scale), self._penalty(k + more, 0, noise_scale)
        return sorted(
            noise_scale.chi2_scale * (each - self._penalty(k, 0, noise_scale)) for each in penalties
        )
