"""The scale of the noise and its correlation between pixels. See docs/method/noise.rst."""

from __future__ import annotations

import math
from typing import NamedTuple

import numpy as np
from scipy import ndimage, special

# Derived: σ over the median absolute deviation of a normal distribution.
_MAD_TO_SIGMA = 1.4826
# Chosen: a feature of more than this many σ is masked. Noise alone gives one in 2000 resolution
# elements.
_FEATURE_SIGMAS = 3.5
# Chosen: the covariance of resampled noise falls by at least this share from one lag to the next.
# What falls more slowly is not noise.
_PLATEAU = 0.25
# Derived: with fewer pixels, even the scale would be uncertain by a quarter.
_LEAST_PIXELS = 8


class Noise(NamedTuple):
    """The scatter over the stated errors, and the correlation of pixels 1, 2, … apart."""

    scale: float = 1.0
    correlations: tuple[float, ...] = ()

    def _inflation(self, sigma: float, order: int) -> float:
        """Return the factor by which correlation raises the variance of a Gaussian's amplitude.

        ``order`` asks for that of one of the Gaussian's derivatives instead.
        """
        overlaps = _overlaps(sigma, len(self.correlations), order)[1:]
        return 1 + 2 * float(overlaps @ self.correlations)

    def variance(self, sigma: float) -> float:
        """Return the effective variance for a line that is ``sigma`` pixels wide.

        White noise of this variance would hide such a line equally well. It is also the mean fall
        in χ² from one needless parameter of the line.
        """
        return self.scale**2 * self._inflation(sigma, 0)

    def blend_factor(self, sigma: float) -> float:
        """Return the factor on `variance` for splitting a line, which adds its third derivative."""
        return max(self._inflation(sigma, 3) / self._inflation(sigma, 0), 0.5)


def _overlaps(sigma: float, lags: int, order: int = 0) -> np.ndarray:
    """Return the overlap of a Gaussian's derivative with itself, moved by 0, 1, 2, … pixels."""
    x = np.arange(lags + 1) / (2 * sigma)
    hermite = special.eval_hermite(2 * order, x)
    return hermite / hermite[0] * np.exp(-(x**2))


def _most_lags(lsf_sigma: float) -> int:
    """Return how many pixels apart noise can be correlated.

    Whatever smooths the noise also widens the line-spread function, so that sets the limit.
    """
    return min(math.ceil(4 * lsf_sigma) + 1, 60)


def robust_scale(values: np.ndarray) -> float:
    """Return the σ of the bulk of some values that scatter about zero."""
    return _MAD_TO_SIGMA * float(np.median(np.abs(values))) if values.size else 0.0


def guess_noise(flux: np.ndarray, error: np.ndarray, lsf_sigma: float) -> Noise:
    """Return a first guess from second differences, which need no continuum.

    They are taken over one pixel and over a resolution element, where the flux is high and flat,
    since lines are fewest there. The two give the scale and the correlation of neighbours.
    """
    lag = min(math.ceil(2.5 * lsf_sigma), flux.size // 8)
    if not lag:
        return Noise()
    mean = ndimage.uniform_filter1d(flux, 2 * lag + 1, mode="nearest")
    bright = mean >= ndimage.uniform_filter1d(flux, 20 * lag + 1, mode="nearest")
    variances = []
    for k in (1, lag):
        bend = (2 * flux[k:-k] - flux[: -2 * k] - flux[2 * k :]) / error[k:-k]
        slope = np.abs(flux[: -2 * k] - flux[2 * k :]) / error[k:-k]
        # Use the flatter pixels only. For noise, slope and curvature are independent, so this drops
        # the flanks of lines without a bias.
        variances.append(
            robust_scale(bend[bright[k:-k] & (slope <= np.quantile(slope, 0.6))]) ** 2 / 6
        )
    near, far = variances
    if near >= 0.8 * far:
        return Noise(math.sqrt(near))
    # Smoothed noise has the correlations ρ^(k²), so near / far = 1 − 4ρ/3 + ρ⁴/3.
    grid = np.linspace(1, 0, 201)
    rho = np.interp(near / far, 1 - 4 * grid / 3 + grid**4 / 3, grid)
    return Noise(math.sqrt(far), _possible(rho ** np.arange(1, _most_lags(lsf_sigma) + 1) ** 2))


def features(residuals: np.ndarray, noise: Noise, lsf_sigma: float) -> np.ndarray:
    """Return which pixels lie in a narrow or a broad feature that this noise does not explain."""
    found = np.zeros(residuals.size, dtype=bool)
    for sigma in max(lsf_sigma, 0.7) * np.array([1.0, 4.0]):
        smooth = np.abs(ndimage.gaussian_filter1d(residuals, sigma, mode="constant"))
        smooth /= math.sqrt(noise.variance(sigma) / (2 * sigma * math.sqrt(math.pi)))
        # A feature reaches as far as its wings stay above the noise.
        found |= ndimage.binary_propagation(smooth > _FEATURE_SIGMAS, mask=smooth > 1.0)
    return found


def estimate_noise(
    residuals: np.ndarray, kept: np.ndarray, parameters: float, sigma: float, lsf_sigma: float
) -> Noise | None:
    """Estimate the noise from the ``kept`` residuals of a fit with this many ``parameters``.

    ``sigma`` and ``lsf_sigma`` are the widths in pixels of a typical line and of the instrument.
    Returns None if the pixels are too few.
    """
    count, rough = int(kept.sum()), robust_scale(residuals[kept])
    if count - parameters < _LEAST_PIXELS or not rough:
        return None
    clipped = np.where(kept, np.clip(residuals, -4 * rough, 4 * rough), 0.0)
    size, most = clipped.size, min(_most_lags(lsf_sigma), count // 10)
    lags = range(most + 1)
    pairs = np.array([np.count_nonzero(kept[k:] & kept[: size - k]) for k in lags])
    measured = np.array([clipped[k:] @ clipped[: size - k] for k in lags]) / np.maximum(pairs, 1)
    measured -= _plateau(measured, count)

    noise, share = Noise(math.sqrt(measured[0])), min(parameters / count, 0.5)
    for _ in range(3):
        # Each fitted parameter has absorbed some noise in the shape of a line. Add that back.
        covariance = measured + share * noise.variance(sigma) * _overlaps(sigma, most)
        rho = covariance[1:] / covariance[0]
        # Bartlett's standard error of each lag, if it and all later ones were zero. The first lag
        # must be twice as significant as the others.
        errors = np.sqrt((1 + 2 * (np.cumsum(rho**2) - rho**2)) / count)
        errors[:1] *= 2
        significant = int(np.argmin(np.append(rho > 1.5 * errors, False)))
        noise = Noise(math.sqrt(covariance[0]), _possible(rho[:significant]))
    return noise


def _plateau(covariances: np.ndarray, count: int) -> float:
    """Return the covariance that remains at the lag where it stops falling.

    Rebinning and smoothing link only nearby pixels. So that remainder is faint absorption or an
    error of the continuum, and not noise.
    """
    drops = -np.diff(covariances)
    for lag in range(int(drops.argmax()) + 1 if drops.size else 0, drops.size):
        if drops[lag] < _PLATEAU * covariances[lag]:
            chance = math.sqrt((2 * np.sum(covariances[:lag] ** 2) - covariances[0] ** 2) / count)
            return (
                float(covariances[lag]) if 3 * chance < covariances[lag] < covariances[0] else 0.0
            )
    return 0.0


def bears_out(noise: Noise, count: int) -> bool:
    """Return whether a measurement on ``count`` pixels is within 3 σ of the stated errors."""
    return abs(noise.scale**2 - 1) < 3 * math.sqrt(2 / count) and not noise.correlations


def _possible(rho: np.ndarray) -> tuple[float, ...]:
    """Scale correlations down until their power spectrum, and so any variance, is positive."""
    angles = np.outer(np.linspace(0, np.pi, 128), np.arange(1, rho.size + 1))
    return tuple((rho / max(-2 * (np.cos(angles) @ rho).min(), 1.0)).tolist())
