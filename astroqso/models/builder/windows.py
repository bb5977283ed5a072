"""Choosing which pixels of a spectrum are fitted. The sizes here are chosen."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Sequence

import numpy as np

from astroqso.atomic.lyman import LIMITS, is_limit
from astroqso.constants import C_KMS
from astroqso.errors import AstroqsoWarning, InputError
from astroqso.models.builder.instruments import Observation
from astroqso.models.pixels import runs
from astroqso.models.plan import Absorber, Range, Window

# The margin that shows the continuum beside a range of z: in km/s, in km/s for H I, and in FWHM.
_MARGIN_KMS, _HYDROGEN_KMS, _MARGIN_FWHM = 150.0, 500.0, 10.0
# The margin beside a damped line, in widths of its saturated core. The wings are down to 7 % there.
_MARGIN_TROUGHS = 1.5
# The km/s that are fitted to either side of a Lyman break. To the red, that reaches where the Lyman
# lines have moved apart and show the continuum. To the blue, it holds some clear gaps of a forest.
_BELOW_BREAK_KMS, _ABOVE_BREAK_KMS = 3000.0, 6000.0
# A window takes in the end of a spectrum that is this near, in km/s.
_NEAR_END = 600.0
# A longer range is cut up, since no low-order series follows a continuum so far.
_LONGEST = 15_000.0


def choose_windows(
    observation: Observation, spectrum: int, absorbers: Sequence[tuple[Absorber, Range]]
) -> list[Window]:
    """Return the user's windows, or else one around each group of lines."""
    pixels, degree = observation.pixels, observation.degree
    first, last = pixels.wavelength[[0, -1]]
    given = observation.windows
    windows = []
    for low, high in _around_lines(observation, absorbers) if given is None else given:
        count = observation.usable[pixels.between(low, high)].sum()
        if given is not None and not count:
            raise InputError(
                f"The window {low:g} to {high:g} Å has no good pixels. "
                f"The data cover {observation.coverage}."
            )
        if given is not None and max(low, first) == min(high, last):
            raise InputError(f"The window {low:g} to {high:g} Å has no width within the data.")
        if given is not None or count > (degree or 0) + 3:
            windows.append(Window(spectrum, float(max(low, first)), float(min(high, last)), degree))
    for one, two in itertools.combinations(windows, 2):
        if observation.usable[pixels.between(max(one.low, two.low), min(one.high, two.high))].any():
            warnings.warn(
                f"The windows {one.low:g} to {one.high:g} Å and {two.low:g} to {two.high:g} Å "
                "overlap. Each is fitted as written, so the pixels that they share count twice.",
                AstroqsoWarning,
                stacklevel=5,
            )
    return windows


def _around_lines(
    observation: Observation, absorbers: Sequence[tuple[Absorber, Range]]
) -> list[Range]:
    spans, widest, breaks = [], 0.0, []
    for absorber, z in absorbers:
        limit = observation.observed(LIMITS["HI"], z)
        for line in absorber.lines:
            if not observation.sees(line, z):
                continue
            low, high = observation.observed(line, z)
            margin = max(_MARGIN_KMS, _MARGIN_FWHM * observation.fwhm)
            margin = max(margin, _HYDROGEN_KMS) if line.ion == "HI" else margin
            spans.append([low * np.exp(-margin / C_KMS), high * np.exp(margin / C_KMS)])
            if is_limit(line):
                below, above = np.exp(np.array([_BELOW_BREAK_KMS, _ABOVE_BREAK_KMS]) / C_KMS)
                breaks.append([low / below, high * above])
                spans.append(breaks[-1].copy())
            for blue, red in _troughs(observation, low, high) if line.ion == "HI" else ():
                if blue < limit[1]:  # a black break, which has no wings
                    continue
                wings = (red / blue) ** _MARGIN_TROUGHS
                spans.append([blue / wings, red * wings])
                widest = max(widest, C_KMS * np.log(red / blue * wings**2))
    first, last = observation.pixels.wavelength[[0, -1]]
    near = 1 + _NEAR_END / C_KMS
    merged: list[list[float]] = []
    for low, high in sorted(spans):
        low, high = first if low < first * near else low, last if high > last / near else high
        if merged and low <= merged[-1][1]:
            merged[-1][1] = max(merged[-1][1], high)
        else:
            merged.append([low, high])
    ranges = []
    for low, high in merged:
        parts = int(np.ceil(C_KMS * np.log(high / low) / max(_LONGEST, 3 * widest)))
        cuts = np.geomspace(low - 1e-3, high + 1e-3, parts + 1)
        # Only a continuum that runs through a break can measure it. In a long range of z the break
        # may be anywhere, and the cuts stay.
        for blue, red in breaks:
            inside = (blue < cuts[1:-1]) & (cuts[1:-1] < red)
            if C_KMS * np.log(red / blue) < _LONGEST:
                cuts = np.delete(cuts, 1 + np.flatnonzero(inside))
        # Rounded outwards and kept apart, so that a job file can repeat them.
        edges = np.round(cuts, 3).tolist()
        ranges += [(a + 1e-6 * (a > edges[0]), b) for a, b in itertools.pairwise(edges)]
    return ranges


def _troughs(observation: Observation, low: float, high: float) -> list[list[float]]:
    """Return the ends of each black trough that reaches between two wavelengths."""
    wide = np.exp(_LONGEST / C_KMS)
    part = observation.pixels.between(low / wide, high * wide)
    usable = observation.usable[part]
    wavelength, flux = observation.pixels.wavelength[part][usable], observation.pixels.flux[part]
    if wavelength.size < 9:
        return []
    smooth = np.convolve(np.pad(flux[usable], 4, mode="edge"), np.ones(9) / 9, mode="valid")
    dark = smooth < 0.3 * np.quantile(smooth, 0.85)
    ends = [wavelength[[start, end - 1]].tolist() for start, end in runs(dark)]
    return [[blue, red] for blue, red in ends if blue <= high and red >= low]
