"""Moves that add, split, drop and merge components, each finished by a few local steps."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from astroqso.constants import C_KMS
from astroqso.engine.arrays import LOG_N, B, Z
from astroqso.engine.problem import Problem
from astroqso.engine.profiles import ROOT_PI
from astroqso.fitting.absorption.free_parameters import Arrangement
from astroqso.fitting.absorption.search.matched_filter import MatchedFilter
from astroqso.models.forward import half_widths, widths_and_depths

# Components within the first of these distances from a move, in joint widths, count as changed.
# Those within the second are refitted with it: the nearest six, or more if interlopers take part,
# since each line of a named component has neighbours of its own.
_RANGES, _MOST_NEAR, _MOST_WITH_INTERLOPERS = np.array([1.0, 1.8]), 6, 16
# A component with more lines is held by the others, and hardly yields to an interloper on one.
# Each of its moves is dear, so where its number is open it gets only those that promise most.
_MANY_LINES = 10
# One with more than this, as a molecule's, costs a hundred times a doublet's in each move. But so
# many lines leave no doubt where it is, and a matched filter that sums them cannot miss it.
_BAND_LINES = 100
# Its descents end so many times sooner, which is still far less than its penalty.
_BAND_TOLERANCE = 20.0
EVERYWHERE = np.array([-np.inf, np.inf])
# From this central optical depth on, the flux no longer shows how a core is made up.
SATURATED = 5.0
# From this one on, a core hides nearly all of its column, and a thin one may look the same.
HIDDEN, _THIN = 20.0, 3.0


class State(NamedTuple):
    """Components and their cost. A tag is renewed when its component or a neighbour changes."""

    rows: np.ndarray
    type_ids: np.ndarray
    tags: np.ndarray
    cost: float


class Move(NamedTuple):
    """Components to take out, by tag, and rows to put in. It changes the number of one type."""

    out: tuple[int, ...]
    rows: np.ndarray
    type_ids: np.ndarray
    type_id: int


class Moves:
    """The moves of an arrangement's components in one problem."""

    def __init__(self, problem: Problem, arrangement: Arrangement) -> None:
        self.problem, self.arrangement, self.bounds = problem, arrangement, arrangement.bounds
        self.movable = np.array(arrangement.movable, dtype=bool)
        setup = problem.setup
        self.lines = [setup.lines[a:b] for a, b in itertools.pairwise(setup.first_line)]
        # The instrument's width as a Doppler parameter, in the sharpest window of each type.
        sigma = setup.windows["sigma"]
        self.lsf_width = [
            math.sqrt(2) * sigma[each["window"]].min(initial=sigma.max()) for each in self.lines
        ]
        self.pinned = np.array([len(each) > _MANY_LINES for each in self.lines], dtype=bool)
        self.pinned &= ~arrangement.unrelated
        counts = [np.unique(each["wavelength"]).size for each in self.lines]
        self.banded = np.array(counts) > _BAND_LINES
        self._tags = 0
        self._filters: dict[int, MatchedFilter] = {}
        self._frozen: tuple[State, int] | None = None

    def _new_tags(self, count: int) -> np.ndarray:
        self._tags += count
        return np.arange(self._tags - count, self._tags)

    def state(self, rows: np.ndarray, type_ids: np.ndarray) -> State:
        """Return the state of some components."""
        rows = np.clip(rows, *self.bounds[:, type_ids])
        return State(
            rows, type_ids, self._new_tags(len(type_ids)), self.problem.freeze(rows, type_ids)
        )

    def banded_order(self, rows: np.ndarray, type_ids: np.ndarray) -> np.ndarray:
        """Return the order that makes the normal equations banded: by z, with interlopers first."""
        return np.lexsort((rows[:, Z], ~self.arrangement.unrelated[type_ids]))

    def polish(self, state: State, tolerance: float, limit: int = 100) -> State:
        """Move all components downhill together."""
        order = self.banded_order(state.rows, state.type_ids)
        rows, type_ids = state.rows[order], state.type_ids[order]
        self.problem.freeze(rows[:0], type_ids[:0])
        tolerance *= _BAND_TOLERANCE if self.banded[type_ids].any() else 1.0
        cost = self.problem.minimize(rows, type_ids, self.bounds, tolerance, limit=limit)
        return State(rows, type_ids, state.tags[order], cost)

    def finish(self, state: State) -> State:
        """Descend to the minimum itself."""
        return self.polish(state, max(1e-4 * state.cost / self.problem.n_pixels, 1e-9), 300)

    def make(self, state: State, move: Move, tolerance: float, goal: float = np.inf) -> State:
        """Make a move, and refit its neighbours for as long as the cost may reach ``goal``."""
        count, added = len(state.type_ids), len(move.rows)
        rows = np.concatenate([state.rows, move.rows])
        type_ids = np.concatenate([state.type_ids, move.type_ids])
        tags = np.concatenate([state.tags, self._new_tags(added)])
        out = [int((state.tags == tag).argmax()) for tag in move.out]
        return self._settle(rows, type_ids, tags, out, range(count, count + added), tolerance, goal)

    def refit(self, state: State, rows: np.ndarray, changed: np.ndarray, tolerance: float) -> State:
        """Give some components new rows, and refit them with their neighbours."""
        new = np.flatnonzero(changed).tolist()
        return self._settle(rows, state.type_ids, state.tags, [], new, tolerance, np.inf)

    def _settle(
        self,
        rows: np.ndarray,
        type_ids: np.ndarray,
        tags: np.ndarray,
        out: list[int],
        new: Sequence[int],
        tolerance: float,
        goal: float,
    ) -> State:
        apart = self.problem.separations(rows, type_ids, np.array([*out, *new]))
        if self.arrangement.unrelated[type_ids[[*out, *new]]].all():
            apart[self.pinned[type_ids]] = np.inf
        for index in new:
            apart[index] = -1.0
        for index in out:
            apart[index] = np.nan
        order = apart.argsort(kind="stable")[: len(rows) - len(out)]
        rows, type_ids, tags, apart = rows[order], type_ids[order], tags[order], apart[order]
        close, near = apart.searchsorted(_RANGES).tolist()
        unrelated = self.arrangement.unrelated[type_ids[:near]]
        most = _MOST_WITH_INTERLOPERS if unrelated.any() and not unrelated.all() else _MOST_NEAR
        close, near = min(close, most + len(new)), min(near, most + len(new))
        self.problem.freeze(rows[near:], type_ids[near:])
        tolerance *= _BAND_TOLERANCE if self.banded[type_ids[:near]].any() else 1.0
        cost = self.problem.minimize(rows[:near], type_ids[:near], self.bounds, tolerance, goal)
        close = max(close, len(new))
        tags[:close] = self._new_tags(close)
        return State(rows, type_ids, tags, cost)

    def width(self, row: np.ndarray, type_id: int) -> float:
        """Return a component's b as the instrument shows it, as a difference in z."""
        return math.hypot(row[B], self.lsf_width[type_id]) * (1 + row[Z]) / C_KMS

    def extent(self, row: np.ndarray, type_id: int) -> float:
        """Return how far from its centre a component is plain to see, as a difference in z."""
        # The core counts out to an optical depth near 1, or to b if it is thin. So do the wings.
        reach = half_widths(self.lines[type_id], row, lambda depth: math.e + depth, 2 / ROOT_PI)
        return math.hypot(reach.max(initial=0.0), self.lsf_width[type_id]) * (1 + row[Z]) / C_KMS

    @cached_property
    def _by_wavelength(self) -> tuple[np.ndarray, np.ndarray]:
        """The order that sorts the pixels of all windows, and their ln λ in that order."""
        order = np.argsort(self.problem.log_wavelength, kind="stable")
        return order, self.problem.log_wavelength[order]

    def at_centres(
        self, lines: np.ndarray, row: np.ndarray, type_id: int
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Look up the centres of some of a component's lines in the data.

        Returns, for each line, the first pixel to the red of its centre, whether that pixel lies
        within the line, and the central optical depth once the instrument has broadened the line.
        """
        order, log_wavelength = self._by_wavelength
        b, depths = widths_and_depths(lines, row)
        widths = np.hypot(b, self.lsf_width[type_id])
        centres = lines["log_wavelength"] + math.log1p(row[Z])
        at = np.minimum(log_wavelength.searchsorted(centres), order.size - 1)
        seen = C_KMS * np.abs(log_wavelength[at] - centres) < widths
        return order[at], seen, depths * b / widths

    def move(self, out: tuple[int, ...], rows: np.ndarray, *type_ids: int) -> Move:
        """Return the move that puts in these rows, brought within their bounds."""
        low, high = self.bounds[:, type_ids]
        return Move(out, np.minimum(np.maximum(rows, low), high), np.array(type_ids), type_ids[-1])

    def splits(self, state: State, index: int) -> list[Move]:
        """Return ways to make two of a component: side by side, or a narrow and a broad one."""
        row, type_id, out = state.rows[index], int(state.type_ids[index]), (int(state.tags[index]),)
        pairs = np.tile(row, (2, 2, 1))
        pairs[:, :, LOG_N:] -= math.log10(2)
        pairs[0, :, Z] += np.array([-0.5, 0.5]) * row[B] * (1 + row[Z]) / C_KMS
        pairs[:, :, B] *= [[0.7, 0.7], [0.55, 1.6]]
        moves = [self.move(out, rows, type_id, type_id) for rows in pairs]
        if self.banded[type_id] or (
            self.pinned[type_id] and type_id in self.arrangement.auto_types
        ):
            return moves[:1]
        return moves + self._saturated_splits(row, type_id, out)

    def thinned(self, row: np.ndarray, type_id: int) -> np.ndarray:
        """Return a saturated component as wide as it looks, and barely saturated."""
        lines, row = self.lines[type_id], row.copy()
        row[B] *= math.sqrt(math.log(widths_and_depths(lines, row)[1].max()))
        depths = widths_and_depths(lines, row)[1]
        for slot in np.unique(lines["slot"]):
            row[slot] -= max(math.log10(depths[lines["slot"] == slot].max() / _THIN), 0)
        return np.clip(row, *self.bounds[:, type_id])

    def handovers(self, state: State, index: int) -> list[Move]:
        """Return ways to hand an ion's line to another ion of a new component, as D I's to H I."""
        row, type_id, out = state.rows[index], int(state.type_ids[index]), (int(state.tags[index]),)
        lines, (low, high) = self.lines[type_id], self.bounds[:, type_id]
        if len(low) == LOG_N + 1 or not len(lines):
            return []
        order = np.argsort(-lines["strength"], kind="stable")
        strongest = lines[order][np.unique(lines["slot"][order], return_index=True)[1]]
        moves = []
        for old, new in itertools.permutations(strongest, 2):
            z = (1 + row[Z]) * old["wavelength"] / new["wavelength"] - 1
            if low[Z] < z < high[Z] and row[old["slot"]] > low[old["slot"]] + 1:
                rows = np.tile(row, (2, 1))
                rows[0, old["slot"]], rows[1, Z], rows[1, LOG_N:] = low[old["slot"]], z, low[LOG_N:]
                rows[1, new["slot"]] = row[old["slot"]] + math.log10(
                    old["strength"] / new["strength"]
                )
                rows[1, B] *= math.sqrt(old["b_scale"] / new["b_scale"])
                moves.append(self.move(out, rows, type_id, type_id))
        return moves

    def _saturated_splits(self, row: np.ndarray, type_id: int, out: tuple[int]) -> list[Move]:
        """Return ways to fill a saturated core: two thinner halves, or a core and a flank."""
        b, depths = widths_and_depths(self.lines[type_id], row)
        if not depths.max(initial=0.0) > SATURATED:
            return []
        b, depth = b[depths.argmax()], depths.max()
        core = max(b * math.sqrt(math.log(depth)), self.lsf_width[type_id])

        def thin(offset: float, width: float) -> np.ndarray:
            new = row.copy()
            new[Z] += offset * core * (1 + row[Z]) / C_KMS
            new[B] *= width * core / b
            new[LOG_N:] += math.log10(2 / depth * width * core / b)
            return new

        moves = [self.move(out, np.array([thin(-0.5, 0.6), thin(0.5, 0.6)]), type_id, type_id)]
        narrower = row.copy()
        narrower[B] *= 0.6
        for flank in (thin(-0.9, 0.2), thin(0.9, 0.2)):
            # Another absorber of the same lines may supply it, as a forest does for a damped line.
            misses = np.abs(np.clip(flank, *self.bounds) - flank)[:, LOG_N]
            suits = (self.bounds[0, :, Z] < flank[Z]) & (flank[Z] < self.bounds[1, :, Z])
            if others := [
                k for k in np.flatnonzero(suits & self.movable).tolist() if self._alike(k, type_id)
            ]:
                other = int(min(others, key=lambda k: (misses[k], k != type_id)))
                moves.append(self.move(out, np.array([narrower, flank]), type_id, other))
        return moves

    def _alike(self, one: int, two: int) -> bool:
        if self.arrangement.unrelated[one] != self.arrangement.unrelated[two]:
            return False
        return not set(self.lines[one]["wavelength"]).isdisjoint(self.lines[two]["wavelength"])

    def drops(self, state: State, index: int) -> list[Move]:
        """Return ways to do without a component: drop it, or merge it with the next one in z."""
        row, type_id, tag = state.rows[index], int(state.type_ids[index]), int(state.tags[index])
        moves = [Move((tag,), state.rows[:0], state.type_ids[:0], type_id)]
        ahead = np.where(state.type_ids == type_id, state.rows[:, Z] - row[Z], -1.0)
        ahead[index] = -1.0
        ahead[ahead < 0] = np.inf
        other = int(ahead.argmin())
        if ahead[other] < 1.2 * (self.width(row, type_id) + self.width(state.rows[other], type_id)):
            pair = state.rows[[index, other]]
            columns = 10 ** pair[:, LOG_N:]
            shares = columns.sum(axis=1) / columns.sum()
            merged = shares @ pair
            spread = shares[0] * shares[1] * (ahead[other] * C_KMS / (1 + row[Z])) ** 2
            merged[B] = math.sqrt(shares @ pair[:, B] ** 2 + 2 * spread)
            merged[LOG_N:] = np.log10(columns.sum(axis=0))
            moves.append(self.move((tag, int(state.tags[other])), merged[None], type_id))
        return moves

    def _freeze(self, state: State) -> None:
        """Make a state the background of the matched filter, unless it still is."""
        if (
            self._frozen is None
            or self._frozen[0] is not state
            or self._frozen[1] != self.problem.freezes
        ):
            self.problem.freeze(state.rows, state.type_ids)
            self._frozen = state, self.problem.freezes

    def additions(
        self, state: State, type_id: int, least: float, span: np.ndarray
    ) -> list[tuple[float, Move]]:
        """Return new components in a span of z where the matched filter promises over ``least``."""
        self._freeze(state)
        low, high = self.bounds[:, type_id]
        if type_id not in self._filters:
            self._filters[type_id] = MatchedFilter(type_id, low, high, self.lsf_width[type_id])
        gains, rows = self._filters[type_id].peaks(self.problem, least, span)
        rows, type_ids = np.minimum(np.maximum(rows, low), high)[:, None], np.array([type_id])
        return [
            (gain, Move((), row, type_ids, type_id)) for gain, row in zip(gains, rows, strict=True)
        ]

    def misfit_beside(self, state: State, index: int) -> float:
        """Return the most that the matched filter promises within a component's profile."""
        row, type_id = state.rows[index], int(state.type_ids[index])
        span = row[Z] + 1.5 * self.extent(row, type_id) * np.array([-1, 1])
        return max((gain for gain, _ in self.additions(state, type_id, 1.0, span)), default=0.0)

    def promise(self, state: State, move: Move) -> float:
        """Return what the matched filter now promises for an addition."""
        self._freeze(state)
        return float(self.problem.scan(move.type_id, move.rows.copy())[0][0])
