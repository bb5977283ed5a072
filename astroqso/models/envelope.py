"""The upper envelope of a spectrum: its continuum, before any line is known.

Gas only takes light away. So a smooth curve is drawn through the pixels that look clear, and those
that lie well below it are taken to be absorbed. See docs/method/posterior.rst.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy import linalg, ndimage

from astroqso.constants import C_KMS

# The curve follows changes over 2π times this many km/s, which suits a quasar's emission lines.
# It is ten times the width of the broadest lines of the forest.
SMOOTHING_KMS = 400.0
# Pixels are averaged in cells. The clear gaps of a forest are seldom narrower than this, in km/s.
_CELL_KMS = 20.0
# How far a clear cell may lie from the curve besides its noise, as a share of the continuum, in
# each round. It begins wide, so that the curve can settle, and ends at the ripple of an echelle.
_TOLERANCES = (0.1, 0.05, 0.03, 0.02, 0.015, 0.01, 0.007, 0.007, 0.007, 0.007)
# A cell that lies so many σ below the curve is as likely absorbed as clear.
_ABSORBED_SIGMAS = 2.4


class Envelope(NamedTuple):
    """The continuum in each cell, with the share of it that is absorbed and that share's error."""

    wavelength: np.ndarray
    continuum: np.ndarray
    depth: np.ndarray
    error: np.ndarray

    def __call__(self, wavelength: np.ndarray) -> np.ndarray:
        """Return the continuum at any wavelengths."""
        return np.interp(wavelength, self.wavelength, self.continuum)


def upper_envelope(
    wavelength: np.ndarray,
    flux: np.ndarray,
    error: np.ndarray,
    fwhm: float,
    smoothing: float = SMOOTHING_KMS,
) -> Envelope:
    """Return the envelope of good pixels, by rising wavelength. It is positive everywhere."""
    velocity = C_KMS * np.log(wavelength / wavelength[0])
    width = max(_CELL_KMS, fwhm, 2 * float(np.median(np.diff(velocity, append=velocity[-1]))))
    cell = (velocity / width).astype(int)
    count, scale = max(cell[-1] + 1, 3), float(np.median(error))
    # In units of the typical error, so that no square overflows, whatever the unit of the flux.
    weight = (scale / error) ** 2
    sums = np.bincount(cell, weight, count)
    filled = np.flatnonzero(sums)
    mean, centre = (
        np.bincount(cell, weight * each, count)[filled] / sums[filled]
        for each in (flux / scale, wavelength)
    )
    sigma = sums[filled] ** -0.5
    # A cosmic ray or a sky line stands above both of its neighbours, and must not lift the curve.
    capped = np.minimum(mean, ndimage.median_filter(mean, 3, mode="mirror") + 2 * sigma)

    length = max(smoothing, 4 * width) / width  # in cells
    start = ndimage.percentile_filter(capped, 85, int(5 * length), mode="reflect")
    floor = 0.3 * float(np.median(sigma))
    log_continuum = np.interp(np.arange(count), filled, np.log(np.maximum(start, floor)))
    for tolerance in _TOLERANCES:
        continuum = np.exp(log_continuum[filled])
        change, variance = capped / continuum - 1, (sigma / continuum) ** 2 + tolerance**2
        below = np.minimum(change, 0.0) ** 2 / variance
        clear = 1 / (1 + np.exp(np.minimum(below - _ABSORBED_SIGMAS**2, 100.0) / 2))
        weights, target = np.zeros(count), log_continuum.copy()
        weights[filled] = clear / variance * np.median(variance)
        target[filled] += np.clip(change, -0.5, 0.5)
        log_continuum = np.maximum(_smoothed(target, weights, length), np.log(floor))
    continuum = np.exp(log_continuum[filled])
    return Envelope(centre, continuum * scale, 1 - mean / continuum, sigma / continuum)


def _smoothed(values: np.ndarray, weights: np.ndarray, length: float) -> np.ndarray:
    """Return the curve c with the least Σ w (c − y)² + length⁴ Σ (c″)² (Whittaker's smoother)."""
    ones = np.full(values.size - 2, length**4)
    bands = np.zeros((3, values.size))
    bands[0] = np.convolve(ones, [1, 4, 1])
    bands[1, :-1], bands[2, :-2] = np.convolve(ones, [-2, -2]), ones
    # A trace of weight keeps a stretch without any clear cell where it is.
    weights = weights + 1e-6 + 1e-12 * length**4
    bands[0] += weights
    return linalg.solveh_banded(bands, weights * values, lower=True, check_finite=False)
