"""The 95 % interval of each total column density, from a profile of the posterior.

A covariance matrix sees only the bottom of one basin. Here the total is held ever further from its
best value while all else is refitted, until −2 ln posterior has risen by 3.84. Other basins that
the search met then widen the interval. See docs/method/posterior.rst.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from astroqso.engine.arrays import LOG_N, TEMPERATURE, B
from astroqso.fitting.absorption.posterior.hidden_cloud import hidden_dex
from astroqso.fitting.absorption.posterior.priors import typical_b
from astroqso.fitting.absorption.search.driver import Alternative
from astroqso.fitting.absorption.search.matched_filter import MatchedFilter
from astroqso.fitting.absorption.search.moves import Moves, State
from astroqso.models.access import plan_of
from astroqso.models.forward import widths_and_depths

INTERVALS = np.dtype([("absorber", int), ("ion", int), ("low", float), ("high", float)])
SIGMAS = 1.96
# The key of a model's meta that holds, for each column that the data alone do not show, its value
# and its significance in σ. The prior on the ratio to other ions gives it an error all the same.
UNSEEN = "unseen"
# Another basin widens the interval if its score is less than this much higher. Penalties are only
# rough, and the search meets only some basins, so it is about one component's penalty and not 3.84.
# It was chosen on absorbers planted in a forest, for intervals that hold.
PLAUSIBLE = 15.0
# A profile with a smaller σ, in dex, is a parabola.
_PARABOLA = 0.025
# An end that lies so many dex from the best value is set by the priors alone, and counts as open.
_OPEN = 1.0
# Interlopers are not exactly Gaussian. So a column that lies under them in all its lines may be off
# by this share of itself. It is a round number, tried on absorbers planted in a forest.
_CONFUSED = 0.5
# A pixel counts as lying in a foreign line if that takes this share of its light.
_FOREIGN = 0.1


class Intervals:
    """The intervals of one final state, whose noise has this ``chi2_scale`` of χ²."""

    def __init__(
        self, moves: Moves, state: State, chi2_scale: float, alternatives: Sequence[Alternative]
    ) -> None:
        self.moves, self.state, self.chi2_scale = moves, state, chi2_scale
        # The search may have judged them by a rougher measure of the noise.
        self.alternatives = [each for each in alternatives if each.rise < PLAUSIBLE * chi2_scale]
        self.plan = plan_of(moves.arrangement.source)

    def _members(self, absorber: int, ion: int) -> list[int]:
        """Return the types that add to a total."""
        name = self.plan.absorbers[absorber].ions[ion]
        types = enumerate(self.moves.arrangement.types)
        return [
            k for k, t in types if t.component.absorber == absorber and name in t.component.ions
        ]

    def _total(self, state: State, absorber: int, ion: int) -> float:
        own = np.isin(state.type_ids, self._members(absorber, ion))
        return float((10 ** state.rows[own, LOG_N + ion]).sum())

    def interval(self, absorber: int, ion: int, sigma: float) -> tuple[float, float]:
        """Return the ends in log N for one ion, whose total has this ``sigma`` at the minimum."""
        best = self._total(self.state, absorber, ion)
        changes = [
            (self._total(each.state, absorber, ion) - self._total(each.origin, absorber, ion), each)
            for each in self.alternatives
        ]
        if not best:
            limits = [self._limit(absorber, ion), *(change for change, _ in changes)]
            return -math.inf, math.log10(max(limits))
        below = above = SIGMAS * sigma
        own = np.flatnonzero(np.isin(self.state.type_ids, self._members(absorber, ion)))
        low, high = self.moves.bounds[:, self.state.type_ids[own], LOG_N + ion]
        if sigma > _PARABOLA and (low < high).any():
            below, above = (self._reach(absorber, ion, own, sign * sigma) for sign in (-1, 1))
            # Unlike the covariance, the profile holds tied values and the instrument's still.
            if self.moves.arrangement.outer:
                below, above = max(below, SIGMAS * sigma), max(above, SIGMAS * sigma)
            if not self._is_seen(own, LOG_N + ion):
                # The flux is then linear in N, and log N may lie any number of decades too low.
                if not math.isfinite(above):
                    above = math.log10(1 + SIGMAS * math.log(10) * sigma)
                return -math.inf, math.log10(
                    max([best * 10**above, *(best + c for c, _ in changes)])
                )
        rise = SIGMAS**2 * self.chi2_scale
        above = max(above, hidden_dex(self.moves, self.state, own, LOG_N + ion, rise))
        doubt = -math.log10(1 - _CONFUSED * self._blended_share(own, LOG_N + ion))
        below, above = math.hypot(below, doubt), math.hypot(above, doubt)
        ends = best * 10.0 ** np.array([-min(below, 9), min(above, 9)])
        widest = list(ends)
        for change, each in changes:
            spare = math.sqrt(min(1 - each.rise / self.chi2_scale / PLAUSIBLE, 1.0))
            widest += list(best + change + spare * (ends - best))
        low, high = np.log10(np.maximum([min(widest), max(widest)], 1.0) / best)
        # A saturated line is surely there, however many decades its core may hide, unless another
        # minimum does without it altogether.
        hidden = math.log10(max(self._deepest(own, LOG_N + ion), 1.0))
        if hidden > 1 and all(change > -(1 - 1e-6) * best for change, _ in changes):
            low = max(low, -hidden - 0.5)
        low, high = -math.inf if low < -_OPEN - hidden else low, math.inf if high > _OPEN else high
        return math.log10(best) + low, math.log10(best) + high

    def _reach(self, absorber: int, ion: int, own: np.ndarray, sigma: float) -> float:
        """Return how many dex the total can move, in the direction of the sign of ``sigma``."""
        problem, state = self.moves.problem, self.state
        near = problem.separations(state.rows, state.type_ids, own) < 1.5
        near[own] = True
        order = np.flatnonzero(near)[
            self.moves.banded_order(state.rows[near], state.type_ids[near])
        ]
        rows, type_ids = state.rows[order], state.type_ids[order]
        sign, best = math.copysign(1, sigma), math.log10(self._total(state, absorber, ion))
        step, moved, height = min(SIGMAS * abs(sigma), 0.25), 0.0, 0.0
        for _ in range(10):
            # A soft hold lets the descent take long steps. It still ends on the profile.
            weight, target = (
                5 * math.sqrt(self.chi2_scale) / step,
                best + sign * (moved + 1.2 * step),
            )
            with problem.holding(absorber, LOG_N + ion, target, weight):
                problem.freeze(state.rows[~near], state.type_ids[~near])
                cost = problem.minimize(
                    rows, type_ids, self.moves.bounds, 0.03 * self.chi2_scale, limit=25
                )
            total = math.log10(
                self._total(state._replace(rows=rows, type_ids=type_ids), absorber, ion)
            )
            rise = (cost - (weight * (total - target)) ** 2 - state.cost) / self.chi2_scale
            further, higher = sign * (total - best), math.sqrt(max(rise, 0.0))
            if higher >= SIGMAS:
                return moved + (further - moved) * (SIGMAS - height) / (higher - height)
            if further > _OPEN or further < moved + 0.01 * step:
                break
            slope = max(higher - height, 1e-9) / (further - moved)
            step = min(max((SIGMAS - higher) / slope, 0.3 * step), 2 * step, 0.4)
            moved, height = further, higher
        return math.inf

    def _deepest(self, own: np.ndarray, slot: int) -> float:
        """Return the greatest central optical depth of an ion's lines in some components."""
        deepest = 0.0
        for row, type_id in zip(self.state.rows[own], self.state.type_ids[own], strict=True):
            lines = self.moves.lines[type_id]
            deepest = widths_and_depths(lines[lines["slot"] == slot], row)[1].max(initial=deepest)
        return deepest

    def _blended_share(self, own: np.ndarray, slot: int) -> float:
        """Return the share of a total that interlopers hide, or may hide, in all its lines."""
        moves, (rows, type_ids) = self.moves, self.state[:2]
        unrelated = moves.arrangement.unrelated[type_ids]
        if not unrelated.any():
            return 0.0
        taken = 1 - moves.problem.transmission(rows[unrelated], type_ids[unrelated])
        noise = 1 / np.maximum(moves.problem.predict(rows, type_ids).continuum, 1.0)
        window = moves.arrangement.objective.window
        crowding = np.bincount(window, taken > _FOREIGN) / np.bincount(window)
        shares = np.zeros(own.size)
        for number, index in enumerate(own):
            lines = moves.lines[type_ids[index]][moves.lines[type_ids[index]]["slot"] == slot]
            at, seen, depths = moves.at_centres(lines, rows[index], type_ids[index])
            if seen.any():
                depth, at = -np.expm1(-depths[seen]) + 1e-9, at[seen]
                # A clean line is of no help if it is lost in the noise.
                best = ((taken[at] + noise[at]) / depth).min()
                hidden = min(best, taken[at[depth.argmax()]] / depth.max(), 1.0)
                # A foreign line may also have been taken for the ion's own, in each telling line.
                telling = (depth > taken[at] + 2 * noise[at]) | (depth == depth.max())
                shares[number] = max(hidden, crowding[window[at[telling]]].prod())
        return float(np.average(np.maximum(shares, 0), weights=10 ** rows[own, slot]))

    def _is_seen(self, own: np.ndarray, slot: int) -> bool:
        """Return whether the data show an ion, and not only the prior on its ratio to others."""
        rows, type_ids = self.state.rows.copy(), self.state.type_ids
        with_it = self.moves.problem.predict(rows, type_ids).residuals
        rows[own, slot] = 0.0
        without = self.moves.problem.predict(rows, type_ids).residuals
        # Noise gives each further component about one unit.
        return bool(
            without @ without - with_it @ with_it > (SIGMAS**2 + own.size - 1) * self.chi2_scale
        )

    def _limit(self, absorber: int, ion: int) -> float:
        """Return the most that one component of typical b could hold unseen, anywhere in range."""
        moves, gas, slot = self.moves, self.plan.absorbers[absorber], LOG_N + ion
        type_ids = [
            type_id for type_id in self._members(absorber, ion) if len(moves.lines[type_id])
        ]
        if not type_ids:
            return math.inf
        own, type_id = moves.arrangement, type_ids[-1]
        b = typical_b(gas, gas.ions[0], own.objective.surroundings_of([own.types[type_id]])[0][0])
        low, high = moves.bounds[:, type_id].copy()
        low[B] = high[B] = np.clip(b, low[B], high[B])
        high[TEMPERATURE] = low[TEMPERATURE]
        rows = MatchedFilter(type_id, low, high, moves.lsf_width[type_id]).trials
        moves.problem.freeze(self.state.rows, self.state.type_ids)
        errors = moves.problem.scan(type_id, rows)[1][:, slot] * math.sqrt(self.chi2_scale)
        limits = (10 ** rows[:, slot] + SIGMAS * errors)[np.isfinite(errors)]
        if not limits.size:
            return math.inf
        # The filter is linear, but a line saturates: to about (1 − exp(−τ₀/√2)) √2 / τ₀ of that.
        rows[0, slot] = math.log10(limits.max())
        lines = moves.lines[type_id][moves.lines[type_id]["slot"] == slot]
        depth = widths_and_depths(lines, rows[0])[1].max() / math.sqrt(2)
        return limits.max() * -math.log1p(-depth) / depth if depth < 1 else math.inf
