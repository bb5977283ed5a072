"""Choosing which lines to fit when the user names only an ion. See docs/method/posterior.rst.

Lines that cannot constrain the column are left out. The thresholds here are chosen.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from astroqso.atomic import Transition, is_limit
from astroqso.atomic.lyman import threshold_cross_section
from astroqso.constants import C_KMS, TAU_SCALE
from astroqso.models.builder.instruments import Observation
from astroqso.models.envelope import SMOOTHING_KMS, Envelope, upper_envelope
from astroqso.models.plan import Range

# The key of a model's meta that lists the absorber, the line and the reason.
LEFT_OUT = "left_out"
NO_LIGHT = "the spectrum has no light there"
TOO_WEAK = "too weak to show at the column that the other lines allow"

# With an error above _DARK_ERROR of the continuum in a resolution element, even a fully saturated
# line would be under 2 σ, so the line is left out. In a spectrum that is so faint everywhere, the
# lines within a factor _FAINTER of the best are kept.
_DARK_ERROR, _FAINTER = 0.5, 3.0
# A cloud of b = 5 km/s saturates at an equivalent width of about 2 b, in km/s. A weaker line sets
# an upper limit on the column, up to a factor that allows for mild saturation.
_THIN_KMS, _MILD = 10.0, 2.0
# This many of an ion's most sensitive lines are always kept, so that they can check each other.
_ALWAYS = 2
# Lyman-α may be dark because it is damped, so its continuum is judged across this many km/s.
_DAMPED_KMS = 3000.0
# Below this rest wavelength in Å the Lyman lines run into their break, and mislead the envelope.
_CONVERGING = 925.0
# A break of less than this optical depth is lost in the continuum's own error.
_SLIGHT_BREAK = 0.01
# From this many lines on, as in a molecule, one envelope is computed for all of them.
_MANY_LINES = 60


class _View(NamedTuple):
    """What one spectrum shows of a line. Columns are in cm⁻²."""

    error: float  # of the depth in a resolution element
    least: float  # the column that would give 1 σ
    most: float  # the greatest column that the absorption there allows


def useless_lines(
    lines: Sequence[Transition], z: Range, observations: Sequence[Observation]
) -> dict[Transition, str]:
    """Return the lines that would only cost time or mislead, each with the reason."""
    views = {}
    wide = [_envelope_of_all(lines, z, each) for each in observations]
    limits = {line.ion: line for line in lines if is_limit(line)}
    for line in lines:
        if line.ion in limits and line.wavelength < _CONVERGING:
            continue
        if seen := [
            v for each in zip(observations, wide, strict=True) if (v := _view(line, z, *each))
        ]:
            views[line] = _View(*np.min(seen, axis=0))
    useless: dict[Transition, str] = {}
    for ion in {line.ion for line in views}:
        own = {line: view for line, view in views.items() if line.ion == ion}
        dark = max(_DARK_ERROR, _FAINTER * min(view.error for view in own.values()))
        useless |= {line: NO_LIGHT for line, view in own.items() if view.error > dark}
        lit = sorted(own.keys() - useless.keys(), key=lambda e: (own[e].least, e.wavelength))
        most = min(own[line].most for line in lit)
        useless |= {line: TOO_WEAK for line in lit[_ALWAYS:] if own[line].least > most}
        if ion in limits:
            # The break and the highest lines are kept or left out together, or the model would have
            # a gap between them.
            joined = [e for e in lines if e.ion == ion and e.wavelength < _CONVERGING]
            if most * threshold_cross_section(limits[ion]) < _SLIGHT_BREAK:
                useless |= dict.fromkeys(joined, TOO_WEAK)
            elif useless.get(min(own, key=lambda e: e.wavelength)) == NO_LIGHT:
                useless |= dict.fromkeys(joined, NO_LIGHT)
    # The members of a multiplet, and a line's isotopes, share a name and are seen together.
    kept = {line.name for line in lines if line not in useless}
    return {line: useless[line] for line in lines if line.name not in kept}


def _envelope_of_all(
    lines: Sequence[Transition], z: Range, observation: Observation
) -> Envelope | None:
    """Return one envelope for all lines, if there are enough of them for that to be quicker."""
    pixels, rest = observation.pixels, [line.wavelength for line in lines]
    span = min(rest) * (1 + z[0]) / 1.01, max(rest) * (1 + z[1]) * 1.01
    chosen = observation.usable & pixels.within([span])
    if len(lines) < _MANY_LINES or chosen.sum() < 3:
        return None
    wavelength, flux, error = (e[chosen] for e in (pixels.wavelength, pixels.flux, pixels.error))
    return upper_envelope(wavelength, flux, error, observation.fwhm)


def _view(
    line: Transition, z: Range, observation: Observation, wide: Envelope | None
) -> _View | None:
    """Return what a spectrum shows of a line, or None if it has too few pixels there."""
    pixels, (low, high) = observation.pixels, observation.observed(line, z)
    smoothing = _DAMPED_KMS if line.name == "HI 1215" else SMOOTHING_KMS
    margin = math.exp(max(4 * smoothing, 20 * observation.fwhm) / C_KMS)
    part = pixels.between(low / margin, high * margin)
    usable = observation.usable[part]
    wavelength, flux, error = (
        each[part][usable] for each in (pixels.wavelength, pixels.flux, pixels.error)
    )
    if np.count_nonzero((low <= wavelength) & (wavelength <= high)) < 3:
        return None
    if wide is None or smoothing != SMOOTHING_KMS:
        cells = upper_envelope(wavelength, flux, error, observation.fwhm, smoothing)
    else:
        near = (wavelength[0] <= wide.wavelength) & (wide.wavelength <= wavelength[-1])
        cells = Envelope(*(each[near] for each in wide))
    if cells.wavelength.size < 3:
        return None
    width = C_KMS * float(np.median(np.diff(np.log(cells.wavelength))))
    first, end = cells.wavelength.searchsorted([low, high])
    depth, sigma = (each[max(first - 1, 0) : end + 1] for each in (cells.depth, cells.error))
    per_kms = 1 / (math.sqrt(math.pi) * TAU_SCALE * line.f * line.wavelength)
    area = width * (np.maximum(depth, 0).sum() + 2 * np.linalg.norm(sigma))
    thin = width * (depth + 2 * sigma).max() < _THIN_KMS
    # A line in a gap of the data could hide any column.
    whole = width * depth.size > 0.9 * C_KMS * math.log(high / low)
    typical = float(np.median(sigma))
    most = _MILD * area * per_kms if thin and whole else math.inf
    return _View(typical, typical * width * per_kms, most)
