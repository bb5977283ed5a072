"""Pixels that the noise does not explain: spikes, sky residuals, and poor regions."""

from __future__ import annotations

import math

import numpy as np
from scipy import ndimage

from astroqso.fitting.absorption.posterior.noise import Noise
from astroqso.models.pixels import runs

# Chosen: the thresholds of a spike and of a poor region. Gaussian noise passes 5 σ about once in a
# million pixels.
_SPIKE_SIGMAS = 5.0
_POOR_SIGMAS = 5.0
# Chosen: beyond this many σ, a pixel's variance grows with its deviation, as in a heavy-tailed
# distribution. Gaussian noise gets there in 0.1 % of the pixels.
_TAIL_SIGMAS = 3.0


def tail_variances(excess: np.ndarray, flux: np.ndarray) -> np.ndarray:
    """Return the factor on the variance of pixels far above the continuum or below zero.

    Both arguments are in units of the noise. No absorption can give such a flux, so the factor does
    not depend on the lines. A model therefore cannot use it to discount pixels that contradict one
    of its lines.
    """
    return np.maximum(np.maximum(excess, -flux) / _TAIL_SIGMAS, 1.0) ** 2


def error_peaks(error: np.ndarray) -> np.ndarray:
    """Return each error over that of the quiet pixels around it. Sky lines are its peaks."""
    quiet = ndimage.percentile_filter(error[::4], 35, 51, mode="reflect")
    return error / np.repeat(quiet, 4)[: error.size]


def sky_variances(residuals: np.ndarray, error: np.ndarray) -> np.ndarray:
    """Return the factor on the variance of pixels under sky lines, which subtract imperfectly.

    A sky line shows as a peak in the errors. Its residual is taken to have a variance in proportion
    to that peak's. The constant of proportion is measured on pixels above the continuum, which
    absorption cannot have caused.
    """
    sky = np.maximum(error_peaks(error) ** 2 - 1, 0.0)
    seen = (sky > 1) & (residuals > 0)
    if seen.sum() < 10:
        return np.ones(error.size)
    # The variance is 1 + k sky. Pixels far beyond that are left to the tails.
    k = 0.0
    for _ in range(4):
        expected = 1 + k * sky[seen]
        excess = np.minimum(residuals[seen] ** 2, _TAIL_SIGMAS**2 * expected) - 1
        k = max(np.average(excess / sky[seen], weights=(sky[seen] / expected) ** 2), 0.0)
    return 1 + k * sky


def find_spikes(residuals: np.ndarray, excess: np.ndarray, sigma: float) -> np.ndarray:
    """Return the pixels of a window that no absorption can explain, such as cosmic rays.

    ``residuals`` is the data minus the model, and ``excess`` the data minus the continuum, both
    over the measured noise. ``sigma`` is the instrument's, in pixels. A spike is either sharper
    than the instrument allows, or a few pixels that stand far above the continuum.
    """
    size = residuals.size
    spikes = np.zeros(size, dtype=bool)
    if size < 8 or np.abs(residuals).max() < _SPIKE_SIGMAS - 1:
        return spikes
    padded = np.pad(residuals, 1)
    found = []
    for width in (1, 2):
        left, right = padded[: size - width + 1], padded[width + 1 :]
        first, last = residuals[: size - width + 1], residuals[width - 1 :]
        sign = np.sign(first + last)
        inner = np.minimum(sign * first, sign * last)
        outer = np.maximum(sign * left, sign * right)
        # Even an unresolved line would be this deep in the neighbouring pixels. An upward spike
        # cannot be a line, so it needs only to be sharp.
        demanded = inner * np.where(sign < 0, math.exp(-width / (2 * sigma**2)), 0.8)
        sharp = demanded - outer > np.maximum(_SPIKE_SIGMAS - 1, demanded / 2)
        for start in np.flatnonzero(sharp & (inner > _SPIKE_SIGMAS - 0.5)).tolist():
            found.append((width * (inner[start] - outer[start]), start, width))
    for _, start, width in sorted(found, reverse=True):
        # If the model has partly fitted a spike, the neighbours deviate the other way. They are not
        # spikes.
        if not spikes[max(start - 2, 0) : start + width + 2].any():
            spikes[start : start + width] = True
    above = np.minimum(excess, residuals) > 3
    for start, end in runs(above):
        beside = np.concatenate([excess[max(start - 2, 0) : start], excess[end : end + 2]])
        peak = excess[start:end].max()
        if end - start <= max(3, 3 * sigma) and peak > _SPIKE_SIGMAS + max(beside.mean(), 0):
            spikes[start:end] = True
    return spikes


def local_misfit(residuals: np.ndarray, noise: Noise, sigma: float) -> np.ndarray:
    """Return the residuals' mean square near each pixel where it is beyond chance, and else 1.

    The residuals are over the true noise, and ``sigma`` is the instrument's, in pixels.
    """
    misfit = np.ones(residuals.size)
    crowding = 1 + 2 * sum(rho**2 for rho in noise.correlations)
    shortest = max(int(5 * sigma), 5) | 1
    for length in (5 * shortest, shortest):
        mean = ndimage.uniform_filter1d(residuals**2, length, mode="constant")
        # Wilson and Hilferty's cube root makes a mean square nearly normal.
        variance = 2 * crowding / (9 * length)
        poor = mean > (1 - variance + _POOR_SIGMAS * math.sqrt(variance)) ** 3
        if length > shortest:
            broad = poor
        else:
            poor |= broad & (mean > 1)
            misfit[poor] = mean[poor]
    return misfit
