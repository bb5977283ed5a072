"""Where to try a new component: the peaks of a matched filter."""

from __future__ import annotations

import math

import numpy as np

from astroqso.constants import C_KMS
from astroqso.engine.arrays import TEMPERATURE, B, Z
from astroqso.engine.problem import Problem

# Templates differ in width by this factor, and in place by this share of their width. A line that
# falls between them still gives four fifths of its gain.
_WIDTH_FACTOR, _STEP = 2.2, 0.7


class MatchedFilter:
    """Faint components of a few widths, at every redshift within the bounds of one type."""

    def __init__(self, type_id: int, low: np.ndarray, high: np.ndarray, lsf_width: float) -> None:
        self.type_id, self._lsf_width = type_id, lsf_width
        narrow, broad = math.hypot(low[B], lsf_width), math.hypot(high[B], lsf_width)
        count = max(math.ceil(math.log(broad / narrow) / math.log(_WIDTH_FACTOR)), 1)
        length, trials = C_KMS * math.log((1 + high[Z]) / (1 + low[Z])), []
        for width in narrow * (broad / narrow) ** ((np.arange(count) + 0.3) / count):
            rows = np.tile(low, (math.ceil(length / (_STEP * width)) + 1, 1))
            rows[:, Z] = np.geomspace(1 + low[Z], 1 + high[Z], len(rows)) - 1
            rows[:, B] = math.sqrt(max(width**2 - lsf_width**2, low[B] ** 2))
            rows[:, TEMPERATURE] = min(max(1e4, low[TEMPERATURE]), high[TEMPERATURE])
            trials.append(rows)
        self.trials = np.concatenate(trials)

    def peaks(
        self, problem: Problem, least: float, span: np.ndarray
    ) -> tuple[list[float], np.ndarray]:
        """Return the gains and the rows of the peaks above ``least`` in a span of z; best first."""
        rows = self.trials[(span[0] <= self.trials[:, Z]) & (self.trials[:, Z] <= span[1])]
        gains = problem.scan(self.type_id, rows)[0]
        peaks = gains > least
        same_width = rows[1:, B] == rows[:-1, B]
        peaks[1:] &= (gains[1:] >= gains[:-1]) | ~same_width
        peaks[:-1] &= (gains[:-1] > gains[1:]) | ~same_width
        order = np.flatnonzero(peaks)[np.argsort(-gains[peaks], kind="stable")]
        rows, gains = rows[order], gains[order]
        # One line peaks in the templates of every width, and only the best of them counts.
        widths = 1.5 * np.hypot(rows[:, B], self._lsf_width) * (1 + rows[:, Z]) / C_KMS
        same_line = np.abs(rows[:, [Z]] - rows[:, Z]) < np.minimum.outer(widths, widths)
        found, taken = [], np.zeros(len(rows), dtype=bool)
        for index in range(len(rows)):
            if not taken[index]:
                found.append(index)
                taken |= same_line[index]
        return gains[found].tolist(), rows[found]
