"""Line-spread functions, as weights that take a fine grid to the pixels."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import ndtr

from astroqso.constants import C_KMS, FWHM_PER_SIGMA

# The convolution is a sum over a grid. At a step of 0.8 σ, that sum aliases a share of only
# exp(−2π² / 0.8²) = 4e-14 of a Gaussian.
_STEP_PER_SIGMA = 0.8
# Chosen: the share of a table's Fourier amplitude that may be aliased. A table that is cut off far
# above zero has no such step, so the step is never below this share of σ, which bounds the work.
_ALIASED, _LEAST_STEP_PER_SIGMA = 1e-4, 0.025


@dataclass(frozen=True, eq=False)
class Gaussian:
    """A Gaussian with a σ in km/s for each pixel."""

    sigma: np.ndarray

    @property
    def max_step(self) -> float:
        """The largest step of the fine grid, in km/s, that samples the function well."""
        return float(self.sigma.min()) * _STEP_PER_SIGMA

    def reach(self, negligible: float) -> np.ndarray:
        """Return how far each pixel sees, in km/s."""
        return self.sigma * np.sqrt(-2 * np.log(3 * negligible))

    def density(self, offset: np.ndarray, pixel: np.ndarray) -> np.ndarray:
        """Return the light that pixels get from ``offset`` km/s to their blue, to a factor."""
        return np.exp(-0.5 * (offset / self.sigma[pixel]) ** 2)

    def cumulative(self, offset: np.ndarray, pixel: np.ndarray) -> np.ndarray:
        """Return the integral of `density`."""
        return ndtr(offset / self.sigma[pixel])


@dataclass(frozen=True, eq=False)
class Tabulated:
    """Functions given at ``offsets``, one to a column of ``values``.

    Each pixel has a fractional ``column``, and a ``scale`` in km/s for one unit of offset.
    """

    offsets: np.ndarray
    values: np.ndarray
    column: np.ndarray
    scale: np.ndarray

    @cached_property
    def _splines(self) -> list[CubicSpline]:
        # Straight lines between samples would make a coarse table broader than a fine one.
        areas = CubicSpline(self.offsets, self.values).integrate(*self.offsets[[0, -1]])
        return [CubicSpline(self.offsets, column) for column in (self.values / areas).T]

    @cached_property
    def sigma(self) -> np.ndarray:
        """The σ, for each pixel, of a Gaussian with the same width at half maximum."""
        offsets = np.linspace(self.offsets[0], self.offsets[-1], 16 * len(self.offsets))
        curves = (spline(offsets) for spline in self._splines)
        widths = [(curve > curve.max() / 2).sum() * (offsets[1] - offsets[0]) for curve in curves]
        return np.interp(self.column, range(len(widths)), widths) * self.scale / FWHM_PER_SIGMA

    @cached_property
    def max_step(self) -> float:
        """The largest step of the fine grid, in km/s, that samples the function well.

        A coarse table has corners at its ends, which need a finer step than its width suggests.
        """
        size = max(16 * len(self.offsets), 1024)
        offsets, spacing = np.linspace(self.offsets[0], self.offsets[-1], size, retstep=True)
        transforms = np.fft.rfft([spline(offsets) for spline in self._splines], 2 * size)
        significant = np.abs(transforms).max(axis=0) * spacing > _ALIASED
        highest_frequency = np.fft.rfftfreq(2 * size, spacing)[significant].max()
        limits = self.sigma.min() * np.array([_LEAST_STEP_PER_SIGMA, _STEP_PER_SIGMA])
        return float(np.clip(self.scale.min() / highest_frequency, *limits))

    def reach(self, negligible: float) -> np.ndarray:
        """Return how far each pixel sees, in km/s."""
        return np.abs(self.offsets).max() * self.scale

    def density(self, offset: np.ndarray, pixel: np.ndarray) -> np.ndarray:
        """Return the light that pixels get from ``offset`` km/s to their blue, to a factor."""
        x = offset / self.scale[pixel]
        return self._blend(x, pixel, 0) * ((x >= self.offsets[0]) & (x <= self.offsets[-1]))

    def cumulative(self, offset: np.ndarray, pixel: np.ndarray) -> np.ndarray:
        """Return the integral of `density`."""
        return self._blend(offset / self.scale[pixel], pixel, 1)

    def _blend(self, x: np.ndarray, pixel: np.ndarray, integrals: int) -> np.ndarray:
        x, column = np.clip(x, *self.offsets[[0, -1]]), self.column[pixel]
        result = np.zeros(x.shape)
        for index in range(int(column.min()), int(np.ceil(column.max())) + 1):
            share = np.maximum(1 - np.abs(column - index), 0)
            result += share * self._splines[index].antiderivative(integrals)(x)
        return result


@dataclass(frozen=True, eq=False)
class PixelAveraged:
    """Another function, averaged over each pixel's ``width`` in km/s."""

    function: Gaussian | Tabulated
    width: np.ndarray

    @property
    def sigma(self) -> np.ndarray:
        """The σ of the function itself, which sets how sharp the edges are."""
        return self.function.sigma

    @property
    def max_step(self) -> float:
        """The largest step of the fine grid, in km/s, that samples the function well."""
        return self.function.max_step

    def reach(self, negligible: float) -> np.ndarray:
        """Return how far each pixel sees, in km/s."""
        return self.function.reach(negligible) + self.width / 2

    def density(self, offset: np.ndarray, pixel: np.ndarray) -> np.ndarray:
        """Return the light that pixels get from ``offset`` km/s to their blue, to a factor."""
        half, cumulative = self.width[pixel] / 2, self.function.cumulative
        return cumulative(offset + half, pixel) - cumulative(offset - half, pixel)


LineSpread = Gaussian | Tabulated | PixelAveraged


def gaussian(resolution: np.ndarray) -> Gaussian:
    """Return the Gaussian whose FWHM is λ over each pixel's resolving power."""
    return Gaussian(C_KMS / FWHM_PER_SIGMA / resolution)
