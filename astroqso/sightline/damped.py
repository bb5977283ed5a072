"""Damped Lyman-α and Lyman breaks, which the envelope would follow if they were not known first."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy import ndimage

from astroqso.atomic.lyman import LIMITS, threshold_cross_section
from astroqso.constants import DAMPING_SCALE, TAU_SCALE
from astroqso.models.pixels import runs
from astroqso.sightline.arms import Arm
from astroqso.sightline.clouds import Cloud, lines_of, strong_lines
from astroqso.sightline.decomposition import BEYOND_KMS, GALAXY_KMS
from astroqso.sightline.single_lines import FIRM_LOG_N
from astroqso.sightline.species import LYMAN_ALPHA, LYMAN_BETA, LYMAN_LIMIT

# Far from its centre, Lyman-α has τ = _WING N / v², with v in km/s.
_LINE = max(lines_of("HI"), key=lambda line: line.f)
_WING = TAU_SCALE * _LINE.f * DAMPING_SCALE * (_LINE.gamma or 0) * _LINE.wavelength**2
_WING /= math.sqrt(math.pi)
CROSS_SECTION = threshold_cross_section(LIMITS["HI"])
# A trough is darker than _DARK of the light within _AROUND_KMS, over at least _LEAST_KMS: the core
# of log N = 19.3. Narrower ones are found as any line of the forest is.
_DARK, _LEAST_KMS, _AROUND_KMS = 0.15, 330.0, 12_000.0
# The wings must suit the data better than a trough with steep walls does, by this much in −2 ln L.
_EVIDENCE = 10.0
# The light is compared over _SIDE_KMS to either side of a Lyman limit. To the red, that begins at
# _SERIES_KMS, where the lines of the series no longer overlap.
_SIDE_KMS, _SERIES_KMS = 3500.0, 1200.0
# A break leaves less than this share. Smaller ones are lost among the quasar's own features.
_BREAK = 0.75
_DEEP_WING = 0.25  # an optical depth

Found = list[tuple[float, float]]


class _Cells(NamedTuple):
    """A spectrum in cells: their position, mean flux and its error, and the light around them."""

    x: np.ndarray
    flux: np.ndarray
    sigma: np.ndarray
    top: np.ndarray
    width: float

    @classmethod
    def of(cls, arm: Arm) -> _Cells:
        """Average an arm's pixels."""
        width = max(30.0, arm.fwhm / 2, arm.step)
        cell = ((arm.x - arm.x[0]) / width).astype(int)
        weights = (np.median(arm.sigma) / arm.sigma) ** 2
        sums = np.bincount(cell, weights)
        x, flux = (
            np.bincount(cell, weights * e)[sums > 0] / sums[sums > 0] for e in (arm.x, arm.flux)
        )
        top = ndimage.percentile_filter(flux, 80, min(int(_AROUND_KMS / width), x.size))
        return cls(x, flux, np.median(arm.sigma) / np.sqrt(sums[sums > 0]), top, width)

    def between(self, low: float, high: float) -> slice:
        """Return the cells between two positions."""
        return slice(*self.x.searchsorted([low, high]))

    def light(self, low: float, high: float) -> float:
        """Return the flux of the brighter cells in a range, or NaN if it has too few."""
        part = self.between(low, high)
        if (part.stop - part.start) * self.width < (high - low) / 3:
            return math.nan
        # Noise alone lifts this quantile by 0.67 σ.
        return float(np.quantile(self.flux[part], 0.75) - 0.67 * np.median(self.sigma[part]))

    def left_below(self, velocity: float) -> float:
        """Return the share of the light that is left below an absorber's Lyman limit, or NaN."""
        edge = LYMAN_LIMIT + velocity
        red = self.light(edge + _SERIES_KMS, edge + _SERIES_KMS + _SIDE_KMS)
        sigma = self.sigma[min(int(self.x.searchsorted(edge)), self.x.size - 1)]
        return self.light(edge - _SIDE_KMS, edge) / red if red > sigma else math.nan


def thick_clouds(arm: Arm, quasar: float) -> Found:
    """Return the velocity c ln(1 + z) and the log N of each damped line and each Lyman break."""
    cells = _Cells.of(arm)
    damped = _damped(cells, quasar)
    return damped + _breaks(cells, quasar, max([v for v, _ in damped], default=0.0), arm.fwhm)


def under_wings(arm: Arm, clouds: Sequence[Cloud]) -> np.ndarray:
    """Return the pixels deep in damping wings, where the continuum would trade with the column."""
    tau = np.zeros(arm.size)
    for cloud in clouds:
        if cloud.log_n[0] > FIRM_LOG_N:
            tau += _WING * 10 ** cloud.log_n[0] / ((arm.x - LYMAN_ALPHA - cloud.velocity) ** 2 + 1)
    return tau > _DEEP_WING


def _damped(cells: _Cells, quasar: float) -> Found:
    v = cells.x - LYMAN_ALPHA
    dark = ndimage.median_filter(cells.flux - cells.sigma, 3) < _DARK * cells.top
    cores = [
        (v[start], v[end - 1])
        for start, end in runs(dark & (v > 3 * GALAXY_KMS) & (v < quasar + BEYOND_KMS))
        if v[end - 1] - v[start] + cells.width > _LEAST_KMS
    ]
    found = []
    # The Galaxy's line is always there, though its core is lost in the airglow.
    if v[0] < -3000 and v[-1] > 3000:
        found.append(_wings(cells, 0.0, 0.0, 700.0)[1:])
    for low, high in sorted(cores, key=lambda core: core[0] - core[1]):
        centre, half = (low + high) / 2, (high - low + cells.width) / 2
        # It may be a line of one that is known, or lie below that one's limit.
        if any(
            _WING * 10**n > 0.5 * (centre - other) ** 2
            or abs(LYMAN_ALPHA + centre - LYMAN_BETA - other) < 2 * half
            or LYMAN_ALPHA + centre < LYMAN_LIMIT + other + 4000
            for other, n in found
        ):
            continue
        gain, centre, log_n = _wings(cells, centre, 0.4 * half, half)
        if gain > _EVIDENCE and log_n > FIRM_LOG_N and not cells.left_below(centre) > 2 * _DARK:
            found.append((centre, log_n))
    return found


def _wings(cells: _Cells, centre: float, play: float, half: float) -> tuple[float, float, float]:
    """Return by how much wings beat steep walls, and their centre and log N.

    ``half`` is half the width of the dark core, and the centre may be ``play`` km/s off.
    """
    near = np.abs(cells.x - LYMAN_ALPHA - centre) < 5 * half + 1000
    v, flux, sigma = cells.x[near] - LYMAN_ALPHA, cells.flux[near], cells.sigma[near]
    # The continuum is the line through the brighter cells of the two ends, times a free factor.
    sides = [sign * (v - centre) > 2.5 * half for sign in (-1, 1)]
    tops = [np.quantile(flux[side], 0.8) if side.sum() > 3 else 0.0 for side in sides]
    if min(tops) < 4 * np.median(sigma):
        return 0.0, centre, 20.0
    level = np.interp(v, [v[side].mean() for side in sides], tops)

    def cost(passed: np.ndarray) -> np.ndarray:
        """Return −2 ln L of cells that are each clear, or else absorbed by any share."""
        costs = []
        for factor in (0.95, 1.0, 1.06, 1.13, 1.22):
            model, error = factor * level * passed, np.hypot(sigma, level * (0.015 + 0.03 * passed))
            clear = np.exp(-0.5 * ((flux - model) / error) ** 2) / (2.5 * error)
            above = np.maximum(flux - model, 0) / error
            absorbed = np.exp(-0.5 * above**2) / (model + 2.5 * error)
            costs.append(-2 * np.log(level * (clear + absorbed) / 2 + 1e-3).sum(axis=-1))
        return np.min(costs, axis=0)

    centres = centre + play * np.linspace(-1, 1, 9 if play else 1)
    columns = math.log10(2 * half**2 / _WING) + np.arange(-1.0, 0.55, 0.05)
    squares = np.maximum((v - centres[:, None, None]) ** 2, 1.0)
    damped = cost(np.exp(-_WING * 10 ** columns[:, None] / squares))
    edges = half * np.array([[0.8], [0.9], [1.0], [1.1]])
    walls = cost(np.exp(-2 * np.exp(np.minimum((edges - np.abs(v - centre)) / 25, 5))))
    best = np.unravel_index(damped.argmin(), damped.shape)
    return float(walls.min() - damped.min()), float(centres[best[0]]), float(columns[best[1]])


def _breaks(cells: _Cells, quasar: float, least: float, fwhm: float) -> Found:
    """Return the clouds whose first Lyman lines are all dark, and below whose limit light is lost.

    Those under the velocity ``least`` are hidden by a thicker one.
    """
    v = np.arange(
        max(cells.x[0] + _SIDE_KMS / 3 - LYMAN_LIMIT, least + 2000), quasar + BEYOND_KMS, 10.0
    )
    x = strong_lines("HI")[0][:8, None] + v
    flux, sigma, top = (np.interp(x, cells.x, e, np.nan, np.nan) for e in cells[1:4])
    # The instrument fills in the core of a saturated line, which is about 100 km/s wide.
    share = (flux - 2 * sigma) / top - (1 - math.erf(0.83 * 100 / fwhm))
    dark = ~(share > 2 * _DARK).any(axis=0) & (np.isfinite(share).sum(axis=0) >= 4)
    depths = np.nan_to_num(flux / top, nan=0.5).mean(axis=0)
    centres = [start + int(depths[start:end].argmin()) for start, end in runs(dark)]
    breaks = [(cells.left_below(v[i]), depths[i], float(v[i])) for i in centres]
    found: Found = []
    # The deepest break first. Of those that are black, that with the darkest series.
    for left, _, centre in sorted(
        (each for each in breaks if each[0] < _BREAK), key=lambda e: (max(e[0], _DARK), e[1])
    ):
        if all(centre - other > 2 * _SIDE_KMS for other, _ in found):
            found.append((centre, math.log10(-math.log(max(left, 0.005)) / CROSS_SECTION)))
    return found
