"""The penalty on each component, which decides their number. See docs/method/posterior.rst."""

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

# Tuned: the least sample size in BIC. With less, noise would pass for a line in a few spectra of a
# hundred.
_LEAST_PIXELS = 100
# Tuned on simulated Ca II: the sample size in BIC for a component within a blend, which only that
# blend's pixels constrain, and the gap in typical line widths at which it is clear of the blend.
# The sample size is smaller with physical priors (True), which add about 3 to a typical component's
# cost themselves.
_BLEND_PIXELS = {False: 50, True: 20}
_BLEND_WIDTHS = 6.0
# Chosen: an interloper's penalty grows as lines get rarer than they are in a blend, one in 30 km/s.
# No spectrum is taken to have fewer than one in 10 000 km/s.
_BLEND_DENSITY, _LEAST_DENSITY = 1 / 30, 1e-4
# Chosen: the user has said that there is an absorber. So leaving it empty, while an interloper in
# its range could be its line, has prior odds of 1 to 20.
_EMPTY = 2 * math.log(20)
# Chosen: the prior on ion ratios ties the columns together, so each ion after the first counts as
# this share of a parameter.
_TIED_COLUMN = 0.5


@dataclass(frozen=True)
class NoiseScale:
    """The size of the noise, as a scale for changes in χ².

    ``chi2_scale`` is the mean fall in χ² from one needless parameter: 1 for white noise with the
    right errors. Within a blend it is ``blend_factor`` times that, because there a component adds
    only fine structure, of which correlated noise has less.
    """

    chi2_scale: float = 1.0
    blend_factor: float = 1.0


class Criterion:
    """BIC or AICc, by ``name``, for the states of one problem."""

    def __init__(self, name: str, moves: Moves) -> None:
        arrangement, priors = moves.arrangement, moves.problem.setup.priors
        self.name, self.pixels, self.others = name, moves.problem.n_pixels, arrangement.n_others
        self._unrelated = arrangement.is_interloper
        self._blend_pixels = _BLEND_PIXELS[arrangement.objective.physical]
        self._absorber = priors["absorber"]
        columns = (arrangement.bounds[0] < arrangement.bounds[1])[:, LOG_N:].sum(axis=1)
        tied = (priors["ions"] > 0) * np.maximum(columns - 1, 0)
        self._sizes = arrangement.sizes - (1 - _TIED_COLUMN) * tied
        densities = np.clip(
            arrangement.objective.surroundings_of(arrangement.types)[1],
            _LEAST_DENSITY,
            _BLEND_DENSITY,
        )
        self._rarity = 2 * np.log(_BLEND_DENSITY / densities)
        # Use the typical b and not the fitted one, or a component could widen to lower its own
        # penalty.
        low, high = arrangement.bounds[:, :, B]
        typical = np.where(priors["slope"] > 0, np.exp(priors["log_b"]), np.sqrt(low * high))
        typical = np.where(arrangement.is_interloper, METAL_B, np.clip(typical, low, high))
        self._reach = _BLEND_WIDTHS * np.hypot(typical, moves.lsf_width)
        self._sought = self._ranges(moves) if arrangement.is_interloper.any() else {}

    def _ranges(self, moves: Moves) -> dict[int, np.ndarray]:
        """Return where each absorber's strongest lines may lie, as ranges of an interloper's z."""
        arrangement, found = moves.arrangement, {}
        rest = plan_of(arrangement.source).absorbers[-1].lines[0].wavelength
        for type_id in arrangement.auto_types:
            if not arrangement.is_interloper[type_id] and len(lines := moves.lines[type_id]):
                strong = lines["wavelength"][lines["strength"] > lines["strength"].max() / 3]
                found[self._absorber[type_id]] = (
                    np.outer(1 + arrangement.bounds[:, type_id, Z], strong) / rest - 1
                )
        return found

    def _penalty(self, apart: float, blended: float, noise_scale: NoiseScale) -> float:
        """Return the penalty for these numbers of parameters outside and inside blends."""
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
        # The penalty is concave in the gap, so adding a component between two others never lowers
        # the sum.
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
        """Return the least and the greatest penalty that one more component can have."""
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
