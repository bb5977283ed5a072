"""The quasar's continuum: first the upper envelope, then a smooth curve under the lines."""

from __future__ import annotations

import itertools
import math

import numpy as np
from scipy import ndimage

from astroqso.models.envelope import SMOOTHING_KMS, _smoothed, upper_envelope
from astroqso.models.pixels import runs
from astroqso.sightline.arms import Arm, position_of
from astroqso.sightline.species import LYMAN_ALPHA

_CELL_KMS = 50.0
# The quasar's strong emission lines in Å at rest, around which the continuum bends more.
_EMISSION = position_of(np.array([1033.0, 1215.7, 1240.0, 1398.0, 1549.0, 1908.0, 2799.0]))
_EMISSION_KMS = 2500.0
# The curve follows changes over 2π × _SUPPLE_KMS where each cell is known to 1 %. Where the
# data are poorer it is stiffer, as the square root of their error.
_SUPPLE_KMS = 220.0
# The error that a cell has at the least: beyond the forest, and where faint lines are everywhere.
_CLEAR_FLOOR, _FOREST_FLOOR = 0.004, 0.025
# Pixels further apart than this, in km/s, share no continuum.
_GAP_KMS = 6000.0
_LIT = 0.2
# A spot stands the factor _SPOT above the brighter pixels around it, over less than _SPOT_KMS.
_SPOT, _SPOT_KMS = 1.25, 500.0


def pieces(arm: Arm) -> list[slice]:
    """Return the runs of pixels that each have one continuum."""
    edges = [0, *(np.flatnonzero(np.diff(arm.x) > _GAP_KMS) + 1).tolist(), arm.size]
    return [slice(*pair) for pair in itertools.pairwise(edges)]


def envelope(arm: Arm, passed: np.ndarray, smoothing: float = SMOOTHING_KMS) -> np.ndarray:
    """Return the upper envelope at each pixel, once a known transmission is undone."""
    level = np.empty(arm.size)
    for part in pieces(arm):
        # Where little is left, the pixels say nothing of the continuum.
        lit = np.arange(arm.size)[part][passed[part] >= min(_LIT, passed[part].max())]
        flux, sigma = arm.flux[lit] / (passed[lit] + 1e-3), arm.sigma[lit] / (passed[lit] + 1e-3)
        found = upper_envelope(arm.wavelength[lit], flux, sigma, arm.fwhm, smoothing)
        level[part] = found(arm.wavelength[part])
    return level


def bright_spots(arm: Arm) -> np.ndarray:
    """Return the pixels of emission that is too narrow to be the quasar's."""
    flux, size = arm.smoothed(arm.flux, _CELL_KMS), max(round(_CELL_KMS / arm.step), 1)
    top = ndimage.percentile_filter(flux[::size], 85, round(_GAP_KMS / (size * arm.step)) | 1)
    spots = flux > _SPOT * np.repeat(top, size)[: arm.size] + 3 * arm.sigma
    # The forest cuts the quasar's own lines into pieces, which must be judged together.
    reach = math.ceil(_SPOT_KMS / 2 / arm.step)
    for start, end in runs(ndimage.maximum_filter1d(spots, 2 * reach + 1)):
        spots[start:end] &= end - start < 4 * reach
    return ndimage.maximum_filter1d(spots, 2 * size + 1)


def refitted(
    arm: Arm, passed: np.ndarray, quasar: float, dense: bool, hidden: np.ndarray
) -> np.ndarray:
    """Return the smooth continuum that best suits the flux, given what the lines let through.

    A ``dense`` forest hides its continuum, which is then kept stiff. Across the ``hidden`` pixels
    it is drawn straight.
    """
    level = np.empty(arm.size)
    width = max(_CELL_KMS, 2 * arm.step)
    for part in pieces(arm):
        x, model = arm.x[part], (arm.continuum * passed)[part] / arm.sigma[part]
        cell = ((x - x[0]) / width).astype(int)
        count = max(cell[-1] + 1, 3)
        centres = x[0] + (np.arange(count) + 0.5) * width
        # Within a line, the line's own parameters could take up any change.
        trust = passed[part] ** 2
        weight = np.bincount(cell, trust * model**2, count) + 1e-12
        residuals = arm.flux[part] / arm.sigma[part] - model
        change = np.bincount(cell, trust * model * residuals, count) / weight
        old = np.interp(centres, x, np.log(arm.continuum[part]))
        target = old + np.log1p(np.clip(change, -0.5, 1.0))

        in_forest = np.clip((LYMAN_ALPHA + quasar - centres) / _EMISSION_KMS, 0, 1) * dense
        variance = 1 / weight + _CLEAR_FLOOR**2 + (in_forest * _FOREST_FLOOR) ** 2
        unseen = np.interp(centres, x, hidden[part]) > 0.5
        if unseen.any() and not unseen.all():
            seen = _smoothed(target, ~unseen * 0.01**2 / variance, _SUPPLE_KMS / width)
            target[unseen] = np.interp(centres[unseen], centres[~unseen], seen[~unseen])
            variance[unseen] = _FOREST_FLOOR**2
        offsets = (centres[:, None] - quasar - _EMISSION) / _EMISSION_KMS
        freedom = (1 + 10 * np.exp(-(offsets**2)).sum(axis=1)) * 0.01**2 / variance
        freedom *= _CELL_KMS / width
        curve = _smoothed(target, freedom, _SUPPLE_KMS / width)
        # Where it still misses over many cells, the continuum has a kink, as where orders join.
        miss = ndimage.uniform_filter1d((target - curve) / np.sqrt(variance), 9) * 3
        freedom *= ndimage.maximum_filter1d(np.clip(miss**2 / 9, 1, 30), 9)
        curve = _smoothed(target, freedom, _SUPPLE_KMS / width)
        level[part] = np.exp(np.interp(x, centres, curve))
    return level
