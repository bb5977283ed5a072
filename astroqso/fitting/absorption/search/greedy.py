"""Choosing among the moves: adding, dropping and exchanging components until none helps."""

from __future__ import annotations

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from astroqso.engine.arrays import B, Z
from astroqso.fitting.absorption.posterior.criterion import Criterion, NoiseScale
from astroqso.fitting.absorption.search.moves import EVERYWHERE, Move, Moves, State

# These are changes in the cost, in units of the noise. They were tuned on simulated absorbers, and
# set only how long the search takes and how seldom it misses.
TOLERANCE = 0.05  # where a local descent ends
PROGRESS = 0.1  # what counts as better
PROMISING = 1.5  # what a new component must gain to be exchanged for another
_HOPELESS = 30.0  # a drop that loses more need not be known exactly
# Neighbours give way to a new component, so it may gain so many times what the filter promises.
_YIELD = 4.0
_NEIGHBOURS = 5  # how many smaller numbers of components are always reported

# Moves, each with its change in the cost.
Options = list[tuple[float, Move]]


class Greedy:
    """The best ``state`` so far of one problem, and the moves that improve it.

    It stops early once the problem has had a ``budget`` of further evaluations.
    """

    def __init__(
        self,
        moves: Moves,
        state: State,
        criterion: str,
        noise_scale: NoiseScale | None,
        budget: float,
        report: Callable[[str, State], None],
    ) -> None:
        own = moves.arrangement
        self.moves, self.state, self.report = moves, state, report
        self.criterion, self.known_scale = Criterion(criterion, moves), noise_scale
        self.most = np.array(own.most)
        self.movable: list[int] = np.flatnonzero(moves.movable).tolist()
        self.named = [type_id for type_id in self.movable if not own.unrelated[type_id]]
        self.auto_types = own.auto_types
        self.exchanged = [k for k in self.named if not (moves.pinned[k] and k in own.auto_types)]
        self.met: list[State] | None = None  # if a list, it gets every state that is made
        self._last_evaluation = moves.problem.evaluations + budget
        self._by_number: dict[int, State] = {}
        self._known: dict[tuple[int, bool], tuple[float, Options, set[int]]] = {}
        self._tried: dict[object, int] = {}
        self._scored: list[tuple[State, NoiseScale, float]] = []

    @property
    def exhausted(self) -> bool:
        """Whether the budget is spent."""
        return self.moves.problem.evaluations >= self._last_evaluation

    @property
    def noise_scale(self) -> NoiseScale:
        """The level of the noise: as it is known, or else from the present scatter."""
        return self.known_scale or NoiseScale(
            max(self.state.cost / self.moves.problem.n_pixels, 1e-4)
        )

    @property
    def noise(self) -> float:
        """The fall in χ² that one needless parameter gives."""
        return self.noise_scale.chi2_scale

    def score(self, state: State) -> float:
        """Return −2 ln posterior, in units of χ²."""
        noise_scale = self.noise_scale
        for known, at, score in self._scored:
            if known is state and at == noise_scale:
                return score
        self._scored = [
            (state, noise_scale, self.criterion.score(state, noise_scale)),
            *self._scored[:3],
        ]
        return self._scored[0][2]

    def _number(self, state: State) -> int:
        return len(state.type_ids) - int(self.moves.arrangement.unrelated[state.type_ids].sum())

    def numbers(self) -> list[tuple[int, State, float]]:
        """Return each number of named components tried, with its best state and score there."""
        # New weights begin a new search, which may not have met the neighbouring numbers.
        state, number = self.state, self._number(self.state)
        type_ids = [type_id for type_id in self.auto_types if type_id in self.named]
        while (
            self._number(state) > number - _NEIGHBOURS and np.isin(state.type_ids, type_ids).any()
        ):
            state = self._by_number.get(self._number(state) - 1) or self.lessened(state, type_ids)
            self.record(state)
        for _, move in self.growths([type_id for type_id in type_ids if self.has_room(type_id)], 0)[
            :1
        ]:
            self.record(self.make(self.state, move))
        states = self._by_number | {number: self.state}
        return [(n, s, self.score(s) / self.noise) for n, s in sorted(states.items())]

    def accept(self, state: State, stage: str) -> None:
        """Make a state the present one."""
        self.state = state
        self.record(state)
        self.report(stage, state)

    def is_better(self, one: State, two: State) -> bool:
        """Compare by the cost at the same numbers of components, and else by the score."""
        if len(one.type_ids) == len(two.type_ids) and self._number(one) == self._number(two):
            return one.cost < two.cost - PROGRESS * self.noise
        return self.score(one) < self.score(two) - PROGRESS * self.noise

    def record(self, state: State) -> None:
        """Keep a state if it is the best with its number of named components."""
        if self.auto_types:
            known = self._by_number.setdefault(number := self._number(state), state)
            if known is not state and self.is_better(state, known):
                self._by_number[number] = state

    def make(self, state: State, move: Move, goal: float = np.inf) -> State:
        """Return the state after a move. Its descent gives up if it cannot reach ``goal``."""
        result = self.moves.make(state, move, TOLERANCE * self.noise, goal)
        if self.met is not None:
            self.met.append(result)
        return result

    def penalties(self, type_id: int) -> list[float]:
        """Return the least and the most that the cost may have to fall for one more component."""
        return self.criterion.penalty_range(self.state, type_id, self.noise_scale)

    def has_room(self, type_id: int) -> bool:
        """Return whether a type may have one component more."""
        return bool(np.count_nonzero(self.state.type_ids == type_id) < self.most[type_id])

    def attempt(self, key: object) -> int:
        """Count an attempt, and return how many came before it."""
        self._tried[key] = self._tried.get(key, 0) + 1
        return self._tried[key] - 1

    def _options(self, state: State, type_ids: list[int], among: Any, grow: bool) -> Options:
        """Return the splits or drops of some components. Each is made once, until they change."""
        tags, noise = state.tags.tolist(), self.noise
        present = set(tags)
        found: Options = []
        wanted = np.zeros(len(self.most), dtype=bool)
        wanted[type_ids] = True
        for index in np.flatnonzero(wanted[state.type_ids] & among).tolist():
            known = self._known.get((tags[index], grow))
            # The continuum links all components, so a much better fit outdates every estimate.
            if known is None or known[0] > 1.2 * state.cost + noise or not known[2] <= present:
                moves = (self.moves.splits if grow else self.moves.drops)(state, index)
                goal = state.cost + noise * (-PROMISING if grow else _HOPELESS)
                if (type_id := int(state.type_ids[index])) not in self.exchanged:
                    # It is never exchanged, so only its penalty counts.
                    least, most = self.penalties(type_id)
                    goal = state.cost + (-least if grow else most)
                    if grow and self.moves.misfit_beside(state, index) < least / _YIELD:
                        moves = []
                changes = [(self.make(state, m, goal).cost - state.cost, m) for m in moves]
                known = state.cost, changes, {tag for move in moves for tag in move.out}
                self._known[tags[index], grow] = known
            found += known[1]
        return found

    def drops(self, state: State, type_ids: list[int]) -> Options:
        """Return the drops and merges of some types, with their losses; least first."""
        return sorted(self._options(state, type_ids, True, False), key=lambda each: each[0])

    def lessened(self, state: State, type_ids: list[int], goal: float = np.inf) -> State:
        """Make the drop of some types that loses least, if it may leave the cost below ``goal``."""
        while (drops := self.drops(state, type_ids)) and state.cost + drops[0][0] < goal:
            loss, move = drops[0]
            result = self.make(state, move)
            if result.cost < state.cost + loss + self.noise / 2:
                return result
            # Its loss was found among other neighbours.
            then, options, involved = self._known[move.out[0], False]
            options = [(result.cost - state.cost if m is move else c, m) for c, m in options]
            self._known[move.out[0], False] = then, options, involved
        return state

    def growths(
        self, type_ids: list[int], least: float, splits: bool = True, span: np.ndarray = EVERYWHERE
    ) -> Options:
        """Return the additions and splits in a span of z that may gain ``least``; best first."""
        state, z = self.state, self.state.rows[:, Z]
        found = []
        for type_id in type_ids:
            # A split finds an interloper among others, so it need not count on their yielding.
            promise = least / _YIELD if type_id in self.named else least
            if self.moves.banded[type_id] and type_id in self.auto_types and least:
                promise = max(least, self.penalties(type_id)[0])
            found += self.moves.additions(state, type_id, promise, span)
        if splits:
            # A saturated component of one type may split off one of another.
            sources = self.named if set(type_ids) <= set(self.named) else self.movable
            options = self._options(state, sources, (span[0] <= z) & (z <= span[1]), True)
            found += [(-c, move) for c, move in options if -c > least and move.type_id in type_ids]
        return sorted(found, key=lambda each: -each[0])

    def polish(self) -> None:
        """Move all components downhill together."""
        self.accept(self.moves.polish(self.state, TOLERANCE * self.noise / 5), "polishing")

    def fill(self, type_ids: list[int]) -> None:
        """Add components until there are as many as were asked for."""
        while type_ids := [type_id for type_id in type_ids if self.has_room(type_id)]:
            growths = self.growths(type_ids, 0.0)
            growths = growths or [
                (0.0, self.moves.move((), self.moves.bounds[0, type_ids[:1]], type_ids[0]))
            ]
            for gain, move in growths:
                # What has been added may have changed the order of the rest.
                if gain < growths[0][0] / 1.3:
                    break
                if self.has_room(move.type_id) and _holds(self.state, move):
                    self.accept(self.make(self.state, move), "adding components")

    def grow(self, type_ids: list[int], thorough: bool = True) -> None:
        """Add components while the score falls. Only a ``thorough`` search also splits them."""
        splits = False
        while (
            type_ids := [type_id for type_id in type_ids if self.has_room(type_id)]
        ) and not self.exhausted:
            growths = self.growths(
                type_ids, min(self.penalties(type_id)[0] for type_id in type_ids), splits
            )
            first = 0.0
            for gain, move in growths:
                # What has been added may have changed the order of the rest.
                if gain < first / 5 or self.exhausted:
                    break
                if self._add(move, gain):
                    first = first or gain
            if not first and (splits or not thorough):
                return
            splits = not first

    def _add(self, move: Move, gain: float) -> bool:
        """Make a move that adds a component if the score falls, and return whether it did."""
        least = self.penalties(move.type_id)[0]
        # While the filter promises the same, a place that has failed would fail again.
        key = move.type_id, move.out, move.rows[0, Z], move.rows[0, B], round(5 * math.log(gain))
        if gain < least / _YIELD or key in self._tried:
            return False
        if not (self.has_room(move.type_id) and _holds(self.state, move)):
            return False
        # Where the filter has been overtaken by another addition, it is asked again.
        if not move.out and self.moves.promise(self.state, move) < gain / 2:
            return False
        state = self.make(self.state, move, self.state.cost - least)
        if state.cost < self.state.cost - least and self.score(state) < self.score(self.state):
            self.accept(state, "adding components")
            return True
        self.attempt(key)
        return False

    def prune(self, type_ids: list[int]) -> None:
        """Drop components while the score falls."""
        dropped = True
        while dropped:
            dropped = False
            most = {type_id: self.penalties(type_id)[1] for type_id in type_ids}
            for loss, move in self.drops(self.state, type_ids):
                if loss < 1.2 * most[move.type_id] and _holds(self.state, move):
                    if (key := ("drop", move.out, loss)) in self._tried:
                        continue
                    state = self.make(self.state, move)
                    if self.score(state) < self.score(self.state):
                        self.accept(state, "dropping components")
                        dropped = True
                    else:
                        self.attempt(key)

    def trade(self, grown: State, type_id: int, stage: str) -> bool:
        """Take a state with one component more, as it is or less another, if that is better."""
        if grown.cost > self.state.cost - PROMISING * self.noise / 2:
            return False
        if (
            type_id in self.auto_types
            and self.has_room(type_id)
            and self.is_better(grown, self.state)
        ):
            self.accept(grown, stage)
            return True
        state = self.lessened(grown, [type_id], self.state.cost + self.noise)
        if better := state is not grown and self.is_better(state, self.state):
            self.accept(state, stage)
        return better

    def exchange(self, span: np.ndarray = EVERYWHERE) -> bool:
        """Add a named component and drop another, wherever that helps. Return whether it did."""
        improved = False
        for _, move in self.growths(self.exchanged, PROMISING * self.noise, span=span):
            if (
                not self.exhausted
                and _holds(self.state, move)
                and not self.attempt(self._site(move))
            ):
                improved |= self.trade(self.make(self.state, move), move.type_id, "exchanging")
        return improved

    def _site(self, move: Move) -> object:
        """Return what identifies a new component's place, until its surroundings change."""
        state, row = self.state, move.rows[0]
        if move.out:
            return move.out, move.rows.tobytes()
        near = np.abs(state.rows[:, Z] - row[Z]) < 3 * self.moves.width(row, move.type_id)
        return move.type_id, row[Z], row[B], frozenset(state.tags[near].tolist())


def _holds(state: State, move: Move) -> bool:
    """Return whether the components that a move takes out are still as they were."""
    return not move.out or set(move.out).issubset(state.tags.tolist())
