"""The whole search: the moves, with CMA-ES to place a given number and to rework stalled blends.

See docs/method/search.rst.
"""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from astroqso.engine.arrays import LOG_N, Z
from astroqso.fitting.absorption.search.attribution import Attribution
from astroqso.fitting.absorption.search.blend_cmaes import blend_box, run_cmaes
from astroqso.fitting.absorption.search.damped import damped_lines
from astroqso.fitting.absorption.search.greedy import PROGRESS, PROMISING, TOLERANCE, Greedy
from astroqso.fitting.absorption.search.moves import EVERYWHERE, HIDDEN, SATURATED, Move, State
from astroqso.fitting.settings import Settings
from astroqso.models.forward import widths_and_depths

# These were tuned on simulated absorbers, for the fewest missed minima in a given time. They decide
# what is tried, and not which state is best.
_OPENING_EVALUATIONS = 1200  # for the first CMA-ES search
# The searches of one blend: their number, and the components and generations to draw from.
_BLEND_ATTEMPTS, _BLEND_SIZES, _BLEND_GENERATIONS = 5, (2, 3, 4, 5), (1, 2, 4, 8, 16, 32)
_MOST_MISFITS = 16  # the blends searched in one sweep, besides the saturated ones
_MOST_SWEEPS = 200
# Changes in the cost, in units of the noise. A gain above _REAL (about 3 σ) marks a real misfit. A
# state that is worse than the best by more than _DETOUR is abandoned, since further moves seldom
# recover more than one component's penalty.
_REAL, _DETOUR = 10.0, 15.0
# Where the number is chosen, CMA-ES may spend this many evaluations on blends. On real spectra it
# gains little, since the moves can add a component wherever one is missing.
_BLEND_BUDGET = 20_000
# An evaluation takes longer the more lines a component has, so beyond this many that budget
# shrinks.
_FEW_LINES = 6
# For components with many lines, the search that follows a release or a claim takes seconds. It is
# skipped if no total column changes by this share, which is 0.04 dex.
_SLIGHT = 0.1
# If a claim replaces this many interlopers or more, it is unlikely to be a chance match.
_CONVINCING_MATCHES = 3


class Alternative(NamedTuple):
    """Another local minimum, how much worse its score is, and the state that it came from."""

    state: State
    rise: float
    origin: State


class Search:
    """The order in which moves are tried, and the detours that escape from a local minimum.

    `Greedy` accepts only moves that improve its state at once. A *detour* accepts a worse state for
    a while, improves it, and keeps it if it ends up better.
    """

    def __init__(self, greedy: Greedy, settings: Settings, random: np.random.Generator) -> None:
        self.greedy, self.moves = greedy, greedy.moves
        self.settings, self.random = settings, random
        self._given = [type_id for type_id in greedy.movable if type_id not in greedy.auto_types]
        # CMA-ES takes thousands of evaluations, which is too many for a molecule's bands.
        self._cmaes_types = [
            type_id for type_id in greedy.named if not self.moves.band_lines[type_id]
        ]
        self._alternatives: list[tuple[set[int], Alternative]] = []
        lines = max([_FEW_LINES, *(len(self.moves.lines[type_id]) for type_id in greedy.named)])
        self._allowance = _BLEND_BUDGET * (_FEW_LINES / lines) ** 2 if greedy.auto_types else np.inf
        self._blend_budget = self._allowance

    def open(self, afresh: bool = False) -> None:
        """Search the whole ranges with CMA-ES. Unless ``afresh``, keep the old state if better."""
        greedy, arrangement = self.greedy, self.moves.arrangement
        state = greedy.state
        # Where the number is chosen, there are no components yet but for the user's own start,
        # which is left alone.
        searched = [
            not (
                each.component.placed
                or arrangement.is_interloper[k]
                or (k in arrangement.auto_types and not afresh)
            )
            for k, each in enumerate(arrangement.types)
        ]
        chosen = (np.array(searched, dtype=bool) & ~self.moves.band_lines)[state.type_ids]
        box = self.moves.bounds[:, state.type_ids[chosen]]
        if (box[0] < box[1]).any():
            budget = self.settings.max_evaluations or _OPENING_EVALUATIONS
            rows = self._run_cmaes(state, chosen, box, max_evaluations=budget)
            found = self.moves.state(rows, state.type_ids)
            state = found if afresh or found.cost < state.cost else state
        greedy.state = state
        greedy.accept(self.moves.polish(state, greedy.chi2_scale, 20), "CMA-ES")

    def run(self, blends: bool = True, thorough: bool = True) -> None:
        """Improve the state until no move does."""
        greedy = self.greedy
        kept = greedy.state
        # Drop useless components first, so that there is room for those that the data need.
        greedy.prune(greedy.movable)
        self._fill_troughs()
        if band_lines := [type_id for type_id in self._given if self.moves.band_lines[type_id]]:
            # A molecule must be placed first: no move could win back hundreds of lines from
            # interlopers.
            greedy.fill(band_lines)
            while greedy.exchange():
                greedy.polish()
        greedy.grow(greedy.movable)
        greedy.polish()
        greedy.prune(greedy.auto_types)
        greedy.fill(self._given)
        if not greedy.auto_types and kept.cost < greedy.state.cost:
            greedy.state = kept
        greedy.polish()
        for _ in range(_MOST_SWEEPS if thorough else 0):
            before = greedy.state
            self._attribute()
            if not greedy.exchange() and greedy.state is before and blends:
                self._search_blends()
            greedy.prune(greedy.auto_types)
            greedy.grow(greedy.auto_types)
            if greedy.exhausted or not greedy.is_better(greedy.state, before):
                break
            greedy.polish()

    def _fill_troughs(self) -> None:
        """Add damped lines while the score falls, before many weak lines can fill their troughs."""
        greedy = self.greedy
        for type_id in (type_id for type_id in greedy.auto_types if type_id in greedy.named):
            while greedy.has_room(type_id) and (
                found := damped_lines(self.moves, greedy.state, type_id)
            ):
                best = min((greedy.make(greedy.state, move) for move in found), key=greedy.score)
                if not greedy.is_better(best, greedy.state):
                    break
                greedy.accept(best, "adding components")

    def restart(self, visited: list[State]) -> None:
        """Search again from a random start, and add every state that is met to a list."""
        greedy = self.greedy
        kept, greedy.visited = greedy.state, visited
        self._blend_budget = self._allowance
        try:
            self.open(afresh=True)
            self.run()
            visited.append(greedy.state)
        finally:
            greedy.visited, found = None, greedy.state
            greedy.accept(found if greedy.is_better(found, kept) else kept, "comparing rivals")

    def alternatives(self, within: float) -> list[Alternative]:
        """Return the other minima found whose score is worse by less than ``within``."""
        greedy = self.greedy
        state, present = greedy.state, set(greedy.state.tags.tolist())
        found = [each for changed, each in self._alternatives if changed <= present]
        # A component that was only just accepted, or only just rejected, gives an alternative too.
        for type_id in (type_id for type_id in greedy.auto_types if type_id in greedy.named):
            least, most = greedy.penalties(type_id)
            moves = [m for loss, m in greedy.drops(state, [type_id]) if loss < most + within]
            if greedy.has_room(type_id):
                moves += [
                    m
                    for _, m in greedy.additions_and_splits(
                        [type_id], max(least - within, least / 2)
                    )[:5]
                ]
            for other in (greedy.make(state, move) for move in moves):
                found.append(Alternative(other, greedy.score(other) - greedy.score(state), state))
        return [each for each in found if each.rise < within]

    @contextmanager
    def _detour(self, start: State, stage: str) -> Iterator[None]:
        """Search on from another state, and go back afterwards unless the result is better."""
        greedy = self.greedy
        kept, report = greedy.state, greedy.report
        greedy.state, greedy.report = start, lambda *_: None
        try:
            yield
        finally:
            found, greedy.state, greedy.report = greedy.state, kept, report
        if greedy.is_better(found, kept):
            greedy.accept(found, stage)
        elif len(found.type_ids) == len(kept.type_ids) or greedy.auto_types:
            changed = set(kept.tags.tolist()).difference(found.tags.tolist())
            rise = greedy.score(found) - greedy.score(kept)
            self._alternatives.append((changed, Alternative(found, rise, kept)))

    def _attribute(self) -> None:
        """Try each named component as interlopers, and each interloper as a named component."""
        greedy, arrangement = self.greedy, self.moves.arrangement
        if not arrangement.is_interloper[arrangement.auto_types].any():
            return
        type_ids = [type_id for type_id in greedy.auto_types if type_id in self._cmaes_types]
        lines = Attribution(self.moves, greedy.state)
        for type_id in type_ids:
            for group in lines.groups(type_id):
                members = np.flatnonzero(np.isin(greedy.state.tags, group))
                if (
                    greedy.exhausted
                    or members.size < len(group)
                    or greedy.attempt(("release", group))
                ):
                    continue
                if (release := lines.release(members)) is not None:
                    # Skip a release whose unavoidable new interlopers cost more in penalties than
                    # it can save.
                    penalty = sum(greedy.penalties(each)[0] for each in release[1])
                    if (
                        penalty
                        < len(group) * greedy.penalties(type_id)[1] + _DETOUR * greedy.chi2_scale
                    ):
                        lines = self._try(release[0], lines)
            for move in lines.claims(type_id):
                if greedy.exhausted or not greedy.has_room(type_id):
                    break
                present = set(move.out) <= set(greedy.state.tags.tolist())
                if present and not greedy.attempt((type_id, frozenset(move.out))):
                    lines = self._try(move, lines)
            for tags in lines.broad_matches(type_id):
                present = set(tags) <= set(greedy.state.tags.tolist())
                if present and not greedy.exhausted and not greedy.attempt(("share out", tags)):
                    self._share_out(tags, type_id)
            if lines.state is not greedy.state:
                lines = Attribution(self.moves, greedy.state)

    def _share_out(self, tags: tuple[int, ...], type_id: int) -> None:
        """Remove some broad interlopers, and let the components beneath take their absorption."""
        greedy, state = self.greedy, self.greedy.state
        kept = ~np.isin(state.tags, tags)
        # They can cover more components than a move refits, so all are refitted.
        without = self.moves.state(state.rows[kept], state.type_ids[kept])
        without = self.moves.polish(without, TOLERANCE * greedy.chi2_scale)
        if greedy.score(without) < greedy.score(state) + 2 * _DETOUR * greedy.chi2_scale:
            with self._detour(without, "naming lines"):
                greedy.grow([type_id])
                greedy.prune(greedy.auto_types)

    def _try(self, move: Move, lines: Attribution) -> Attribution:
        """Make a release or a claim, and add and drop components around it before judging it."""
        greedy = self.greedy
        before, detour = greedy.score(greedy.state), _DETOUR * greedy.chi2_scale
        unrelated = [type_id for type_id in greedy.auto_types if type_id not in greedy.named]
        # A stage is: the types to add and drop, whether to try splits, and how far behind the state
        # may be to get that stage, in units of _DETOUR. Later stages take longer.
        stages = [
            (unrelated, False, np.inf),
            (greedy.auto_types, False, 2),
            (greedy.auto_types, True, 1),
        ]
        if move.type_id in greedy.named and len(move.out) >= _CONVINCING_MATCHES:
            # Any remaining misfit is then probably the same absorber, so it gets its turn before
            # the interlopers.
            stages[:2] = [([move.type_id], True, np.inf), (greedy.auto_types, False, np.inf)]
        made = greedy.make(greedy.state, move)
        slight = self._same_totals(greedy.state, made)
        with self._detour(made, "naming lines"):
            for type_ids, thorough, reach in () if slight else stages:
                if greedy.score(greedy.state) < before + reach * detour:
                    greedy.grow(type_ids, thorough)
                    greedy.prune(type_ids)
        return lines if lines.state is greedy.state else Attribution(self.moves, greedy.state)

    def _same_totals(self, one: State, two: State) -> bool:
        """Return whether two states of components with many lines have about the same totals."""
        totals = [
            (10 ** s.rows[self.moves.many_lines[s.type_ids], LOG_N:]).sum(axis=0)
            for s in (one, two)
        ]
        return bool(totals[0].all() and np.allclose(totals[0], totals[1], rtol=_SLIGHT))

    def _run_cmaes(
        self, state: State, chosen: np.ndarray, box: np.ndarray, **options: int
    ) -> np.ndarray:
        greedy, settings = self.greedy, options | self.settings.options | {"seed": self.random}
        return run_cmaes(
            self.moves, state, chosen, box, settings, lambda: greedy.report("CMA-ES", greedy.state)
        )

    def _search_blends(self) -> None:
        """Try alternatives to saturated components, and run CMA-ES around each doubtful one."""
        greedy, problem = self.greedy, self.moves.problem
        for tag in greedy.state.tags[np.isin(greedy.state.type_ids, self._cmaes_types)].tolist():
            if tag in greedy.state.tags and not greedy.attempt(("reconsider", tag)):
                self._reconsider(tag)
        for tag, due in self._doubtful():
            while due and tag in greedy.state.tags and greedy.attempt(tag) < due:
                if greedy.exhausted or self._blend_budget <= 0:
                    return
                spent = problem.evaluations
                self._search_blend(int((greedy.state.tags == tag).argmax()))
                self._blend_budget -= problem.evaluations - spent

    def _doubtful(self) -> list[tuple[int, int]]:
        """Return each component's tag, with how many CMA-ES searches of its blend it should get.

        It gets them if it is saturated, or lies beside a misfit.
        """
        greedy = self.greedy
        state, doubtful = greedy.state, np.zeros(len(greedy.state.type_ids), dtype=bool)
        named = np.flatnonzero(np.isin(state.type_ids, self._cmaes_types))
        real = _REAL * greedy.chi2_scale
        if not named.size:
            return []
        # If more components were asked for than the data need, blends have many minima, and any
        # misfit is worth a search.
        spare = greedy.after_best_drop(state, self._given, state.cost + real) is not state
        least = 0.0 if spare else real
        for gain, move in greedy.additions_and_splits(
            greedy.named, max(least, PROMISING * greedy.chi2_scale)
        ):
            if gain > least and doubtful.sum() < _MOST_MISFITS:
                doubtful[named[np.abs(state.rows[named, Z] - move.rows[0, Z]).argmin()]] = True
        doubtful[named] |= spare and named.size <= _MOST_MISFITS
        attempts = _BLEND_ATTEMPTS * doubtful
        for type_id in self._cmaes_types:
            own = state.type_ids == type_id
            depths = widths_and_depths(self.moves.lines[type_id], state.rows[own])[1].max(
                1, initial=1
            )
            # The more saturated a core, the more it can hide.
            more = np.maximum(np.log10(depths) - 1, 1) * (depths > SATURATED)
            attempts[own] = np.maximum(attempts[own], _BLEND_ATTEMPTS * more)
        return list(zip(state.tags.tolist(), attempts.tolist(), strict=True))

    def _search_blend(self, index: int) -> None:
        """Run CMA-ES on a component, a few neighbours, and often one component more."""
        greedy, random, moves = self.greedy, self.random, self.moves
        state = kept = greedy.state
        apart = moves.problem.separations(state.rows, state.type_ids, np.array([index]))
        apart[~np.isin(state.type_ids, greedy.named)], apart[index] = np.inf, 0.0
        chosen = apart <= min(np.sort(apart)[: random.choice(_BLEND_SIZES)][-1], 1.5)
        extra = None
        if random.random() < 0.5 or chosen.sum() == 1:
            extra = int(random.choice(state.type_ids[apart < 3]))
            rows = np.vstack([state.rows, np.clip(state.rows[index], *moves.bounds[:, extra])])
            state = State(rows, np.append(state.type_ids, extra), np.append(state.tags, -1), np.nan)
            chosen = np.append(chosen, True)
        # The run's length is random: short runs end in many different minima, and long ones in the
        # broadest.
        box, generations = blend_box(moves, state, chosen), int(random.choice(_BLEND_GENERATIONS))
        rows = self._run_cmaes(state, chosen, box, max_generations=generations)
        found = moves.refit(state, rows, chosen, TOLERANCE * greedy.chi2_scale)
        if greedy.visited is not None:
            greedy.visited.append(found)
        if extra is not None:
            if found.cost > kept.cost + _DETOUR * greedy.chi2_scale:
                return
            if greedy.trade(found, extra, "searching a blend"):
                return
            found = greedy.after_best_drop(found, [extra])
        low, high = box[0, :, Z].min(), box[1, :, Z].max()
        self._finish(found, np.array([1.5 * low - high / 2, 1.5 * high - low / 2]))

    def _reconsider(self, tag: int) -> None:
        """Try a saturated component as a thin one, and its lines as those of another ion."""
        greedy, moves = self.greedy, self.moves
        state = greedy.state
        index = int((state.tags == tag).argmax())
        row, type_id = state.rows[index], int(state.type_ids[index])
        if widths_and_depths(moves.lines[type_id], row)[1].max(initial=0.0) > HIDDEN:
            found = greedy.make(
                state, moves.move((tag,), moves.thinned(row, type_id)[None], type_id)
            )
            self._finish(found, row[Z] + 2 * moves.extent(row, type_id) * np.array([-1, 1]))
        for move in moves.handovers(state, index):
            grown = greedy.make(state, move)
            if grown.cost < state.cost + _DETOUR * greedy.chi2_scale:
                self._finish(greedy.after_best_drop(grown, [type_id]), EVERYWHERE)

    def _finish(self, found: State, span: np.ndarray) -> None:
        """Accept another minimum if it is better, at once or after exchanges in a span of z."""
        greedy = self.greedy
        kept, rise = greedy.state, (found.cost - greedy.state.cost) / greedy.chi2_scale
        if abs(rise) <= PROGRESS or rise >= _DETOUR:
            return
        with self._detour(found, "searching a blend"):
            if rise > 0 and not greedy.attempt(round(found.cost / greedy.chi2_scale, 1)):
                while greedy.exchange(span) and not greedy.is_better(greedy.state, kept):
                    pass
                greedy.prune(greedy.auto_types)
