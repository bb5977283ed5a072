"""Moves that reassign absorption between named components and interlopers.

A *release* turns a named component into an interloper at each of its lines. A *claim* turns an
interloper into a named component, and removes the interlopers at that component's other lines.

The constants here are chosen. They decide which moves are tried; the posterior decides which are
kept.
"""

from __future__ import annotations

import math

import numpy as np

from astroqso.constants import C_KMS
from astroqso.engine.arrays import LOG_N, TEMPERATURE, B, Z
from astroqso.fitting.absorption.search.moves import Move, Moves, State
from astroqso.models.forward import widths_and_depths

# A claim is tried if the absorption at the ion's other lines allows this share of the interloper's
# column.
_ROOM = 0.3
# The other ions of a claimed component may be this factor below their usual ratio, which is about
# 2.5 σ of the prior.
_RATIO_SLACK = 4.0
# A component that is detected in more lines than this is no chance match, and is not released.
_COINCIDENCES = 4
# A transmission below this is zero within the noise of a good spectrum, and could hide any line.
_NO_FLUX = 0.05
# Two lines within this share of their combined width lie at the same place.
_SAME_PLACE = 0.7


class Attribution:
    """The releases and claims that are possible in one state."""

    def __init__(self, moves: Moves, state: State) -> None:
        self.moves, self.state = moves, state
        unrelated = moves.arrangement.is_interloper
        self._type_ids = [
            k for k in moves.arrangement.auto_types if unrelated[k] and len(moves.lines[k])
        ]
        self.interlopers = np.flatnonzero(np.isin(state.type_ids, self._type_ids))
        self._line = moves.lines[self._type_ids[0]][0]
        rows = state.rows[self.interlopers]
        self._centres = self._line["log_wavelength"] + np.log1p(rows[:, Z])
        self._areas = self._line["strength"] * 10 ** rows[:, LOG_N]  # τ₀ b
        self._b = rows[:, B]
        _, continuum, passed = moves.problem.predict(state.rows, state.type_ids)
        # A line of 2 %, or as deep as one pixel's error, may have gone unnoticed.
        passed = passed - 0.02 - 1 / np.maximum(continuum, 1.0)
        self._depths = np.where(passed > _NO_FLUX, -np.log(np.maximum(passed, _NO_FLUX)), np.inf)

    def _lines(self, type_id: int) -> np.ndarray:
        """Return a type's lines, once each though several windows see them."""
        lines = self.moves.lines[type_id]
        return lines[np.unique(lines["wavelength"], return_index=True)[1]]

    def _apart(self, centres: np.ndarray, b: np.ndarray, type_id: int) -> np.ndarray:
        """Return each interloper's distance from each of some lines, in combined line widths."""
        widths = np.sqrt(b[:, None] ** 2 + self._b**2 + self.moves.lsf_width[type_id] ** 2)
        return C_KMS * np.abs(centres[:, None] - self._centres) / widths

    def release(self, members: np.ndarray) -> tuple[Move, list[int]] | None:
        """Return the move that turns some named components into interlopers, if it is plausible.

        Also returns the types of those new interlopers that overlap no existing one, and so will
        surely cost a penalty.
        """
        moves, state = self.moves, self.state
        type_id = int(state.type_ids[members[0]])
        lines = self._lines(type_id)
        b, depths = (each.ravel() for each in widths_and_depths(lines, state.rows[members]))
        centres = (lines["log_wavelength"] + np.log1p(state.rows[members][:, [Z]])).ravel()
        rows = np.zeros((centres.size, state.rows.shape[1]))
        rows[:, Z], rows[:, B] = np.expm1(centres - self._line["log_wavelength"]), b
        rows[:, LOG_N] = np.log10(depths * b / self._line["strength"])
        others = ~np.isin(np.arange(len(state.type_ids)), members)
        moves.problem.freeze(state.rows[others], state.type_ids[others])
        type_ids = np.full(len(rows), -1)
        for other in self._type_ids:
            low, high = moves.bounds[:, other, Z]
            inside = np.flatnonzero((low <= rows[:, Z]) & (rows[:, Z] <= high))
            if inside.size:
                # A line of less than 3 σ needs no interloper.
                type_ids[inside[moves.problem.scan(other, rows[inside])[0] > 9]] = other
        needed = type_ids >= 0
        if not 0 < needed.sum() <= _COINCIDENCES * members.size:
            return None
        alone = ~(self._apart(centres, b, type_id) < 1.5).any(axis=1)
        move = moves.move(
            tuple(state.tags[members].tolist()), rows[needed], *type_ids[needed].tolist()
        )
        return move, type_ids[needed & alone].tolist()

    def groups(self, type_id: int) -> list[tuple[int, ...]]:
        """Return what to try releasing, as tags: each cluster of components, then each alone."""
        own = np.flatnonzero(self.state.type_ids == type_id)
        own = own[self.state.rows[own, Z].argsort()]
        z, tags = self.state.rows[own, Z], self.state.tags[own]
        widths = np.array([self.moves.width(row, type_id) for row in self.state.rows[own]])
        gaps = np.flatnonzero(np.diff(z) > 2 * (widths[1:] + widths[:-1])) + 1
        groups = [tuple(each.tolist()) for each in np.split(tags, gaps) if each.size > 1]
        return groups + [(tag,) for tag in tags.tolist()]

    def claims(self, type_id: int) -> list[Move]:
        """Return the moves that identify an interloper as a line of a new component of a type."""
        lines, (low, high) = self._lines(type_id), self.moves.bounds[:, type_id]
        z = np.expm1(self._centres[:, None] - lines["log_wavelength"])
        usual, found = self._usual_ratios(type_id), {}
        for which, line in zip(*np.nonzero((low[Z] < z) & (z < high[Z])), strict=True):
            row = usual + math.log10(self._areas[which] / lines[line]["strength"])
            row[LOG_N:] -= usual[lines[line]["slot"]]
            row[Z], row[TEMPERATURE] = z[which, line], min(1e4, high[TEMPERATURE])
            row[B] = self._b[which] / math.sqrt(lines[line]["b_scale"])
            if (move := self._claim(type_id, lines, np.clip(row, low, high), line)) is not None:
                found[frozenset(move.out)] = move
        return list(found.values())

    def broad_matches(self, type_id: int) -> list[tuple[int, ...]]:
        """Return sets of broad interlopers, as tags, that lie on several lines of some components.

        Each is broader than a component of this type may be, so no claim can replace them. But
        if they lie at one redshift in several lines, they probably hold absorption that belongs to
        the components around that redshift.
        """
        lines, state = self._lines(type_id), self.state
        broad = self._b > self.moves.bounds[1, type_id, B]
        own = np.log1p(state.rows[state.type_ids == type_id, Z])
        found = []
        for centre, b in zip(self._centres[broad], self._b[broad], strict=True):
            for log_z in centre - lines["log_wavelength"]:  # ln (1 + z), if it were that line
                apart = self._apart(lines["log_wavelength"] + log_z, np.zeros(len(lines)), type_id)
                matched = self.interlopers[broad & (apart < _SAME_PLACE).any(axis=0)]
                if matched.size > 1 and (C_KMS * np.abs(own - log_z) < b).any():
                    found.append(tuple(state.tags[matched].tolist()))
        return list(dict.fromkeys(found))

    def _usual_ratios(self, type_id: int) -> np.ndarray:
        """Return a row with the ion ratios of a type's components so far, or else its prior's."""
        own = self.state.rows[self.state.type_ids == type_id]
        if len(own):
            return np.median(own - own[:, [LOG_N]], axis=0)
        return np.nan_to_num(self.moves.problem.setup.columns[type_id, 1], posinf=0.0)

    def _claim(self, type_id: int, lines: np.ndarray, row: np.ndarray, source: int) -> Move | None:
        """Return the move that adds this row, with its columns cut to what the data allow.

        ``source`` is the line that matched an interloper. Returns None if the other lines rule the
        component out.
        """
        pixel, seen, depths = self.moves.at_centres(lines, row, type_id)
        room = np.where(seen, self._depths[pixel] / depths, np.inf)
        own = lines["slot"] == lines["slot"][source]
        if min(room[own].min(), _RATIO_SLACK * room.min()) < _ROOM:
            return None
        for slot in np.unique(lines["slot"]):
            row[slot] += math.log10(min(room[lines["slot"] == slot].min(), 1.0))
        b, depths = widths_and_depths(lines, row)
        areas, centres = depths * b, lines["log_wavelength"] + math.log1p(row[Z])
        taken = (self._apart(centres, b, type_id) < _SAME_PLACE) & (
            self._areas < 2.5 * areas[:, None]
        )
        out = self.state.tags[self.interlopers[taken.any(axis=0)]].tolist()
        return self.moves.move(tuple(out), row[None], type_id) if out else None
