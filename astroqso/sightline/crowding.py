"""How easily a chance match is found at each place: among many lines, in troughs, or in flaws."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from astroqso.sightline.clouds import Coverage
from astroqso.sightline.species import LYMAN_ALPHA, OXYGEN, forest_rate, is_telluric

CELL_KMS = 250.0
# Crowding rises from 0 to 1 between these shares of the cells that hold a line, within _SIDE_KMS.
_FILLED, _SIDE_KMS = (0.33, 0.67), 3000.0
_NEARBY_CELLS = 11  # about the width of a band of oxygen
# Even a corrected band of the air leaves many lines that are just too faint to be counted.
_AIR = 0.1
# A band of oxygen is uncorrected if over _BAND_SHARE of its cells lose _BAND_DEPTH of their light,
# or the four at its head lose _HEAD_DEPTH. Its lines are evenly spaced and of similar depth, so
# they pass for doublets far more often than a forest's do.
_BAND_SHARE, _BAND_DEPTH, _HEAD_DEPTH, _COMB = 0.33, 0.02, 0.08, 3.0
# Any two places in a broad trough pass for a doublet. Crowding rises from 0 to 2 between these
# shares of _TROUGH_KMS in which lines take more than _TROUGH_DEPTH of the light. The lower share is
# about that of the widest intervening systems.
_IN_TROUGH, _TROUGH_KMS, _TROUGH_DEPTH = (0.4, 1.0), 1250.0, 0.15
# Where the scatter exceeds the stated errors by these factors more than elsewhere, much of it is
# unmodelled absorption, as in an uncorrected band of water.
_EXCESS_NOISE = (1.5, 2.5)


class Cells:
    """Equal steps of position, from one end of the data to the other."""

    def __init__(self, coverage: Coverage, width: float = CELL_KMS) -> None:
        self.width, self._start = width, float(coverage.starts[0])
        self.x = np.arange(self._start, coverage.ends[-1] + width, width)
        self._last = self.x.size - 1

    def at(self, x: float) -> int:
        """Return the cell of a position."""
        return min(max(int((x - self._start) / self.width), 0), self._last)

    def of(self, x: Sequence[float] | np.ndarray) -> np.ndarray:
        """Return the cell of each of some positions."""
        return np.clip((np.asarray(x) - self._start) / self.width, 0, self._last).astype(int)

    def sum(self, x: Sequence[float] | np.ndarray, values: np.ndarray | None = None) -> np.ndarray:
        """Return the sum in each cell of the values at some positions, or else their number."""
        return np.bincount(self.of(x), values, self.x.size)

    def mean(self, x: np.ndarray, values: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Return the weighted mean in each cell of the values at some positions; 0 if empty."""
        return self.sum(x, values * weights) / (self.sum(x, weights) + 1e-300)

    def filled(self, x: Sequence[float], kms: float, nearby: bool = True) -> np.ndarray:
        """Return the share of the cells around each that hold any of some positions.

        That is the lesser of the shares within ``kms`` to either side, so that a band of lines does
        not crowd the clear spectrum beside it, or else the share nearby, less a doublet's own two.
        A blend counts once, or a system would make its own lines cheap to leave unnamed.
        """
        filled, side, near = 1.0 * (self.sum(x) > 0), int(kms / self.width), _NEARBY_CELLS
        origins = -(side // 2), (side - 1) // 2
        sides = [ndimage.uniform_filter1d(filled, side, origin=origin) for origin in origins]
        others = (near * ndimage.uniform_filter1d(filled, near) - 2) / (near - 2)
        return np.maximum(np.minimum(*sides), others * nearby)


def crowding_map(
    cells: Cells, quasar: float, lines: Sequence[float], absorbed: np.ndarray, noise: np.ndarray
) -> np.ndarray:
    """Return each cell's crowding: 0 where the spectrum is clear, and 1 in a dense forest.

    ``lines`` are the positions of the loose lines. In each cell, ``absorbed`` is the share of the
    light that the model takes, and ``noise`` is `Arm.excess_noise`.
    """
    velocities, filled = cells.x - LYMAN_ALPHA, cells.filled(lines, _SIDE_KMS)
    # The forest is there even where noise or a damped line hides most of it.
    expected = -np.expm1(-forest_rate(velocities) * cells.width) * (velocities < quasar)
    crowding = np.interp(np.maximum(filled, expected), _FILLED, [0, 1])
    for band in OXYGEN:
        inside = is_telluric(cells.x + cells.width / 2, [band])
        own = absorbed[inside]
        if own.size and (np.mean(own > _BAND_DEPTH) > _BAND_SHARE or own[:4].mean() > _HEAD_DEPTH):
            crowding[ndimage.binary_dilation(inside)] = _COMB
    deep = ndimage.uniform_filter1d(
        1.0 * (absorbed > _TROUGH_DEPTH), int(_TROUGH_KMS / cells.width)
    )
    others = np.interp(deep, _IN_TROUGH, [0, 2]), np.interp(noise, _EXCESS_NOISE, [0, 1])
    return np.max([crowding, _AIR * is_telluric(cells.x), *others], axis=0)
