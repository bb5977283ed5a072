"""The whole search: CMA-ES over all ranges, the moves, and CMA-ES on blends where they stall."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from astroqso.engine.arrays import LOG_N, Z
from astroqso.fitting.absorption.search.attribution import Attribution
from astroqso.fitting.absorption.search.blend_cmaes import blend_box, evolve
from astroqso.fitting.absorption.search.damped import damped_lines
from astroqso.fitting.absorption.search.greedy import PROGRESS, PROMISING, TOLERANCE, Greedy
from astroqso.fitting.absorption.search.moves import EVERYWHERE, HIDDEN, SATURATED, Move, State
from astroqso.fitting.settings import Settings
from astroqso.models.forward import widths_and_depths

# All these were tuned on simulated absorbers, for the fewest misses in a given time.
_OPENING_EVALUATIONS = 1200
_BLEND_ATTEMPTS, _BLEND_SIZES, _BLEND_GENERATIONS = 5, (2, 3, 4, 5), (1, 2, 4, 8, 16, 32)
_MOST_MISFITS = 16  # the blends searched in one sweep, besides the saturated ones
_MOST_SWEEPS = 200
# Changes in the cost, in units of the noise. A gain of 3 σ is real, and not noise. And the moves
# seldom gain more than a component's penalty, so a basin that lies higher is not finished.
_REAL, _DETOUR = 10.0, 15.0
# Where the number is chosen, CMA-ES may spend this many evaluations on blends. On real spectra it
# gains little, since the moves can add a component wherever one is missing.
_BLEND_BUDGET = 20_000
# An evaluation's cost grows with a component's lines, so beyond so many that budget shrinks.
_FEW_LINES = 6
# With many lines, tidying up after a change of names costs seconds. It is left out where no total
# changes by this share, which is 0.04 dex.
_SLIGHT = 0.1
# So many interlopers that all match one component are no accident.
_NO_ACCIDENT = 3


class Alternative(NamedTuple):
    """A state in another basin, how much its score is higher, and the state that it came from."""

    state: State
    rise: float
    origin: State


class Search:
    """The ``greedy`` moves, with CMA-ES to start them and detours that leave their basin."""

    def __init__(self, greedy: Greedy, settings: Settings, random: np.random.Generator) -> None:
        self.greedy, self.moves = greedy, greedy.moves
        self.settings, self.random = settings, random
        self._given = [type_id for type_id in greedy.movable if type_id not in greedy.auto_types]
        # CMA-ES takes thousands of evaluations, which is too many for a molecule's bands.
        self._evolving = [type_id for type_id in greedy.named if not self.moves.banded[type_id]]
        self._alternatives: list[tuple[set[int], Alternative]] = []
        lines = max([_FEW_LINES, *(len(self.moves.lines[type_id]) for type_id in greedy.named)])
        self._allowance = _BLEND_BUDGET * (_FEW_LINES / lines) ** 2 if greedy.auto_types else np.inf
        self._blend_budget = self._allowance

    def open(self, afresh: bool = False) -> None:
        """Search the whole ranges with CMA-ES. The present values compete, unless ``afresh``."""
        greedy, own = self.greedy, self.moves.arrangement
        state = greedy.state
        # The components of an open number are few, or are a start that the user gave.
        searched = [
            not (
                type_id.component.placed or own.unrelated[k] or (k in own.auto_types and not afresh)
            )
            for k, type_id in enumerate(own.types)
        ]
        chosen = (np.array(searched, dtype=bool) & ~self.moves.banded)[state.type_ids]
        box = self.moves.bounds[:, state.type_ids[chosen]]
        if (box[0] < box[1]).any():
            budget = self.settings.max_evaluations or _OPENING_EVALUATIONS
            rows = self._evolve(state, chosen, box, max_evaluations=budget)
            found = self.moves.state(rows, state.type_ids)
            state = found if afresh or found.cost < state.cost else state
        greedy.state = state
        greedy.accept(self.moves.polish(state, greedy.noise, 20), "CMA-ES")

    def run(self, blends: bool = True, thorough: bool = True) -> None:
        """Improve the state until no move does."""
        greedy = self.greedy
        kept = greedy.state
        # Useless components make way, and those that the data ask for come first.
        greedy.prune(greedy.movable)
        self._fill_troughs()
        if banded := [type_id for type_id in self._given if self.moves.banded[type_id]]:
            # Once interlopers have taken hundreds of its lines, no move can win them back.
            greedy.fill(banded)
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
        """Add damped lines while the score falls, before thin ones can tile their troughs."""
        greedy = self.greedy
        for type_id in (type_id for type_id in greedy.auto_types if type_id in greedy.named):
            while greedy.has_room(type_id) and (
                found := damped_lines(self.moves, greedy.state, type_id)
            ):
                best = min((greedy.make(greedy.state, move) for move in found), key=greedy.score)
                if not greedy.is_better(best, greedy.state):
                    break
                greedy.accept(best, "adding components")

    def restart(self, met: list[State]) -> None:
        """Search again from a random start, and add every state that is met to a list."""
        greedy = self.greedy
        kept, greedy.met = greedy.state, met
        self._blend_budget = self._allowance
        try:
            self.open(afresh=True)
            self.run()
            met.append(greedy.state)
        finally:
            greedy.met, found = None, greedy.state
            greedy.accept(found if greedy.is_better(found, kept) else kept, "comparing rivals")

    def alternatives(self, within: float) -> list[Alternative]:
        """Return the states in other basins whose score is ``within`` so much of the present."""
        greedy = self.greedy
        state, present = greedy.state, set(greedy.state.tags.tolist())
        found = [each for changed, each in self._alternatives if changed <= present]
        # A component that only just passed, or only just failed, is in doubt too.
        for type_id in (type_id for type_id in greedy.auto_types if type_id in greedy.named):
            least, most = greedy.penalties(type_id)
            moves = [m for loss, m in greedy.drops(state, [type_id]) if loss < most + within]
            if greedy.has_room(type_id):
                moves += [
                    m for _, m in greedy.growths([type_id], max(least - within, least / 2))[:5]
                ]
            for other in (greedy.make(state, move) for move in moves):
                found.append(Alternative(other, greedy.score(other) - greedy.score(state), state))
        return [each for each in found if each.rise < within]

    @contextmanager
    def _detour(self, start: State, stage: str) -> Iterator[None]:
        """Go on from a state in another basin, and come back unless that ends lower."""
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
        greedy, own = self.greedy, self.moves.arrangement
        if not own.unrelated[own.auto_types].any():
            return
        type_ids = [type_id for type_id in greedy.auto_types if type_id in self._evolving]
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
                    # Each line that lies alone needs an interloper for good, with its penalty.
                    penalty = sum(greedy.penalties(each)[0] for each in release[1])
                    if penalty < len(group) * greedy.penalties(type_id)[1] + _DETOUR * greedy.noise:
                        lines = self._try(release[0], lines)
            for move in lines.claims(type_id):
                if greedy.exhausted or not greedy.has_room(type_id):
                    break
                present = set(move.out) <= set(greedy.state.tags.tolist())
                if present and not greedy.attempt((type_id, frozenset(move.out))):
                    lines = self._try(move, lines)

    def _try(self, move: Move, lines: Attribution) -> Attribution:
        """Make a move that changes the names of lines, and tidy up around it before judging it."""
        greedy = self.greedy
        before, detour = greedy.score(greedy.state), _DETOUR * greedy.noise
        unrelated = [type_id for type_id in greedy.auto_types if type_id not in greedy.named]
        # Each stage costs more than the last, and is only for a state that is near enough.
        stages = [
            (unrelated, False, np.inf),
            (greedy.auto_types, False, 2),
            (greedy.auto_types, True, 1),
        ]
        if move.type_id in greedy.named and len(move.out) >= _NO_ACCIDENT:
            # What misfit is left is then more of the same absorber, which interlopers would take.
            stages[:2] = [([move.type_id], True, np.inf), (greedy.auto_types, False, np.inf)]
        made = greedy.make(greedy.state, move)
        slight = self._is_slight(greedy.state, made)
        with self._detour(made, "naming lines"):
            for type_ids, thorough, reach in () if slight else stages:
                if greedy.score(greedy.state) < before + reach * detour:
                    greedy.grow(type_ids, thorough)
                    greedy.prune(type_ids)
        return lines if lines.state is greedy.state else Attribution(self.moves, greedy.state)

    def _is_slight(self, one: State, two: State) -> bool:
        """Return whether two states of components with many lines have about the same totals."""
        totals = [
            (10 ** s.rows[self.moves.pinned[s.type_ids], LOG_N:]).sum(axis=0) for s in (one, two)
        ]
        return bool(totals[0].all() and np.allclose(totals[0], totals[1], rtol=_SLIGHT))

    def _evolve(
        self, state: State, chosen: np.ndarray, box: np.ndarray, **options: int
    ) -> np.ndarray:
        greedy, settings = self.greedy, options | self.settings.options | {"seed": self.random}
        return evolve(
            self.moves, state, chosen, box, settings, lambda: greedy.report("CMA-ES", greedy.state)
        )

    def _search_blends(self) -> None:
        """Rethink each hidden core, and run CMA-ES around each component that is in doubt."""
        greedy, problem = self.greedy, self.moves.problem
        for tag in greedy.state.tags[np.isin(greedy.state.type_ids, self._evolving)].tolist():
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
        """Return each tag, with the searches due to it for being saturated or beside a misfit."""
        greedy = self.greedy
        state, doubtful = greedy.state, np.zeros(len(greedy.state.type_ids), dtype=bool)
        named, real = np.flatnonzero(np.isin(state.type_ids, self._evolving)), _REAL * greedy.noise
        if not named.size:
            return []
        # With components to spare, blends have many minima, and the least misfit counts.
        spare = greedy.lessened(state, self._given, state.cost + real) is not state
        least = 0.0 if spare else real
        for gain, move in greedy.growths(greedy.named, max(least, PROMISING * greedy.noise)):
            if gain > least and doubtful.sum() < _MOST_MISFITS:
                doubtful[named[np.abs(state.rows[named, Z] - move.rows[0, Z]).argmin()]] = True
        doubtful[named] |= spare and named.size <= _MOST_MISFITS
        attempts = _BLEND_ATTEMPTS * doubtful
        for type_id in self._evolving:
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
        # Short runs end in many basins, and long ones in the broadest.
        box, generations = blend_box(moves, state, chosen), int(random.choice(_BLEND_GENERATIONS))
        rows = self._evolve(state, chosen, box, max_generations=generations)
        found = moves.refit(state, rows, chosen, TOLERANCE * greedy.noise)
        if greedy.met is not None:
            greedy.met.append(found)
        if extra is not None:
            if found.cost > kept.cost + _DETOUR * greedy.noise:
                return
            if greedy.trade(found, extra, "searching a blend"):
                return
            found = greedy.lessened(found, [extra])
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
            if grown.cost < state.cost + _DETOUR * greedy.noise:
                self._finish(greedy.lessened(grown, [type_id]), EVERYWHERE)

    def _finish(self, found: State, span: np.ndarray) -> None:
        """Take a state in another basin if it is better, at once or after exchanges in a span."""
        greedy = self.greedy
        kept, rise = greedy.state, (found.cost - greedy.state.cost) / greedy.noise
        if abs(rise) <= PROGRESS or rise >= _DETOUR:
            return
        with self._detour(found, "searching a blend"):
            if rise > 0 and not greedy.attempt(round(found.cost / greedy.noise, 1)):
                while greedy.exchange(span) and not greedy.is_better(greedy.state, kept):
                    pass
                greedy.prune(greedy.auto_types)
