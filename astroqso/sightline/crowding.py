"""How easily a chance match is found: in the crowded forest, or in clutter such as the air's."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy import ndimage

from astroqso.sightline.arms import Arm
from astroqso.sightline.clouds import Coverage
from astroqso.sightline.species import LYMAN_ALPHA, OXYGEN, forest_rate, is_telluric

CELL_KMS = 250.0
# Crowding rises from 0 to 1 between these shares of the cells that should hold a forest line.
_FILLED = (0.33, 0.67)
_NEARBY_CELLS = 11  # about the width of a band of oxygen
# A band of oxygen is uncorrected if more of its cells than a doublet could fill lose _BAND_DEPTH of
# their light, or the four at its head lose _HEAD_DEPTH.
_DOUBLET_CELLS, _BAND_DEPTH, _HEAD_DEPTH = 4, 0.02, 0.08
# Clutter is measured over _AROUND_KMS, with a line whose b is _LINE_KMS. Of the spans, widths and
# quantiles that were tried, these best told planted doublets from chance pairs.
_AROUND_KMS, _LINE_KMS = 3000.0, 10.0
_NOISE_QUARTILE = 1.15  # a quarter of all Gaussian noise is further than this many σ from zero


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


def crowding_map(cells: Cells, quasar: float) -> np.ndarray:
    """Return each cell's crowding: 0 beyond the forest, and 1 where it is dense."""
    velocities = cells.x - LYMAN_ALPHA
    filled = -np.expm1(-forest_rate(velocities) * cells.width) * (velocities < quasar)
    return np.interp(filled, _FILLED, [0, 1])


def oxygen_map(cells: Cells, absorbed: np.ndarray) -> np.ndarray:
    """Return the cells in uncorrected bands of oxygen, given the share of light that each loses."""
    found = np.zeros(cells.x.size, dtype=bool)
    for band in OXYGEN:
        inside = is_telluric(cells.x + cells.width / 2, [band])
        own = absorbed[inside]
        if np.sum(own > _BAND_DEPTH) > _DOUBLET_CELLS or own[:4].sum() > 4 * _HEAD_DEPTH:
            found |= ndimage.binary_dilation(inside)
    return found


def clutter_depth(arm: Arm, passed: np.ndarray) -> np.ndarray:
    """Return the depth of the lines and flaws that lie around each pixel, beyond the noise.

    That is the upper quartile of the depths, up or down, that a narrow line would be given at all
    the places nearby, less what noise alone gives. ``passed`` is the transmission of the lines
    whose names are sure, which are no clutter.
    """
    sigma = math.hypot(_LINE_KMS / math.sqrt(2) / arm.step, arm.lsf_sigma)
    stride = math.ceil(sigma)
    missing = np.clip(passed - arm.flux / arm.continuum, -1, 1)
    # Smoothing a line with its own shape lowers its peak by √2.
    depths = math.sqrt(2) * np.abs(ndimage.gaussian_filter1d(missing, sigma)[::stride])
    noise = (arm.scatter / arm.continuum)[::stride] / math.sqrt(math.sqrt(math.pi) * sigma)
    size = round(_AROUND_KMS / (stride * arm.step)) | 1
    excess = ndimage.percentile_filter(depths, 75, size)
    excess -= _NOISE_QUARTILE * ndimage.median_filter(noise, size)
    return np.repeat(np.maximum(excess, 0.0), stride)[: arm.size]
