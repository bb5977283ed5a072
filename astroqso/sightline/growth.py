"""The curve of growth: between a line's optical depth and the area that the matched filter sees."""

from __future__ import annotations

import math

import numpy as np

# A line that is predicted may be this share stronger than what the data show, besides the noise.
SLACK = 0.25
_BLACK_AREA = 1.2  # in units of b; no template shows more than √2

# The curve of growth: the area ∫ (1 − exp(−τ)) dv / (√π b) of a Doppler line, against its τ₀.
_TAUS = np.geomspace(1e-6, 1e6, 200)
_AREAS = -np.expm1(-np.outer(_TAUS, np.exp(-(np.linspace(-6, 6, 241) ** 2)))).sum(axis=1) * 0.05
_AREAS /= math.sqrt(math.pi)


def area_of(tau: np.ndarray, b: np.ndarray | float) -> np.ndarray:
    """Return the area that a line shows to the matched filter; a thin one's is τ₀ b."""
    return b * np.interp(tau, _TAUS, _AREAS)


def depth_for(area: np.ndarray, b: np.ndarray | float) -> np.ndarray:
    """Return the central optical depth of the line that shows an area."""
    return np.interp(area / b, _AREAS, _TAUS)


def most_depth(area: np.ndarray, b: np.ndarray | float) -> np.ndarray:
    """Return the most central optical depth that an area allows. A black line sets no limit."""
    return np.where(area < _BLACK_AREA * b, depth_for(area, b), np.inf)


def apparent_b(tau: np.ndarray, b: np.ndarray | float) -> np.ndarray:
    """Return the b of the thin line that looks most like a saturated one."""
    return b * np.sqrt(1 + 0.35 * np.log1p(tau))


def best_columns(
    area: np.ndarray, weight: np.ndarray, strength: np.ndarray, b: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the column that lines of some strengths show, and its gain in χ², at each place.

    The lines run along the first axis. Any of them may be blended, so the weakest showing counts.
    """
    sigma = 1 / np.sqrt(weight + 1e-30)
    most = np.maximum(area, 0) * (1 + SLACK / 2) + sigma
    # A black line says only that there is much; three optical depths start it well.
    ceiling = (most_depth(most, b) * b / strength).min(axis=0)
    columns = np.minimum(depth_for(np.maximum(area, 0), b), 3.0) * b / strength
    weights = weight * strength**2 / (1 + 3 * (area / b) ** 2) ** 2 + 1e-300
    amount = np.minimum((columns * weights).sum(axis=0) / weights.sum(axis=0), ceiling) + 1e-30
    shown = area_of(amount * strength / b, b)
    return amount, (shown * (2 * np.minimum(area, shown + sigma) - shown) * weight).sum(axis=0)
