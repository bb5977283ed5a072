"""Which of a fit's transitions are worth a panel."""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from typing import Any, NamedTuple

import numpy as np

from astroqso.analysis.measure.features import Feature, Sightline, Strip
from astroqso.atomic import find_lines
from astroqso.constants import C_KMS
from astroqso.engine.profiles import ROOT_PI
from astroqso.errors import InputError
from astroqso.models.forward import half_widths, widths_and_depths
from astroqso.models.numbers import is_sequence

# A line shows if its equivalent width is so many times its error.
_SHOWS = 3.0
# More panels than this cannot be read on one page.
MOST_PANELS = 24


class Seen(NamedTuple):
    """A transition of an absorber in the windows of one spectrum."""

    absorber: int
    feature: Feature
    spectrum: int
    ends: tuple[float, float]  # its true wavelengths
    strip: Strip


def transitions_of(sightline: Sightline, absorber: int | None = None) -> list[Seen]:
    """Return the transitions that lie in a window: of all absorbers, or of one."""
    found = []
    for index, features in enumerate(sightline.features):
        wanted = features if absorber in (None, index) else []
        for feature, spectrum in itertools.product(wanted, range(len(sightline.data))):
            ends = sightline.extent(index, feature, spectrum)
            strip = sightline.strip(spectrum, *ends)
            if strip is not None and strip.in_window.any():
                found.append(Seen(index, feature, spectrum, ends, strip))
    return found


def named(seen: list[Seen], lines: Any) -> list[Seen]:
    """Return the transitions that the user asked for: "all", or names of lines and ions."""
    if isinstance(lines, str) and lines.lower() == "all":
        return seen
    own = list(dict.fromkeys(line for each in seen for line in each.feature.lines))
    wanted = set()
    for name in lines if is_sequence(lines) else [lines]:
        found = {line for each in seen if each.feature.name == name for line in each.feature.lines}
        found = found or set(find_lines(getattr(name, "name", name), own)).intersection(own)
        if not found:
            ions = ", ".join(dict.fromkeys(line.ion for line in own))
            raise InputError(f"The fit has no {name} in its windows. It has lines of {ions}.")
        wanted |= found
    return [each for each in seen if wanted.intersection(each.feature.lines)]


def telling(sightline: Sightline, seen: list[Seen]) -> list[Seen]:
    """Return the transitions that show absorption or a poor fit, as many as suit one page."""
    clarity = [significance(sightline, each) for each in seen]
    by_ion: dict[tuple[int, str], list[int]] = defaultdict(list)
    worth = [each * _clear(own.strip) ** 2 for each, own in zip(clarity, seen, strict=True)]
    for index in sorted(range(len(seen)), key=lambda index: -worth[index]):
        if clarity[index] > _SHOWS or (seen[index].strip.misfit > 1).any():
            by_ion[seen[index].absorber, seen[index].feature.ion].append(index)
    # Each ion gets its clearest line before any gets its second.
    turns = itertools.zip_longest(*by_ion.values())
    chosen = [index for turn in turns for index in turn if index is not None]
    # Of an absorber that shows nowhere, the two strongest lines show that it is absent.
    for absorber in sorted({each.absorber for each in seen} - {key[0] for key in by_ion}):
        own = [index for index, each in enumerate(seen) if each.absorber == absorber]
        chosen += sorted(own, key=lambda i: -seen[i].feature.f * seen[i].feature.wavelength)[:2]
    return [seen[index] for index in sorted(chosen[:MOST_PANELS])]


def _clear(strip: Strip) -> float:
    """Return the share of the light at the darker end of a line, which only a blend takes."""
    used = strip.fitted & (strip.continuum > 0)
    light = strip.flux[used] / strip.continuum[used]
    ends = np.array_split(light, 4)[::3] if light.size >= 4 else [np.ones(1)]
    # Above this it is noise, which should not reorder lines that are both clear.
    return float(np.clip(min(end.mean() for end in ends) / 0.8, 0.05, 1.0))


def significance(sightline: Sightline, seen: Seen) -> float:
    """Return roughly how many σ the model of one transition takes from the pixels fitted."""
    strip = seen.strip
    used = strip.fitted & (strip.continuum > 0)
    if not (used.any() and sightline.members(seen.absorber, seen.feature.ion)):
        return 0.0
    lines, rows = sightline.gas(seen.absorber, seen.feature)
    b, depth = widths_and_depths(lines, rows)
    # The three parts of the curve of growth, in km/s: linear, flat and damped.
    half = half_widths(lines, rows, lambda depth: math.e + depth, 1.0)
    equivalent = np.minimum(ROOT_PI * b * depth, 2 * half).sum(axis=1)
    across = np.hypot(2.5 * half.max(axis=1), sightline.fwhm(seen.spectrum, strip.true[0]))
    pixel = C_KMS * np.median(np.diff(np.log(strip.true)))
    # A line within another's trough has only the light that is left there.
    light = np.clip(np.quantile(strip.flux[used] / strip.continuum[used], 0.9), 1e-3, 1.0)
    noise = np.median(strip.error[used] / strip.continuum[used]) / light
    noise *= sightline.noise["scale"][seen.spectrum]
    return float(np.linalg.norm(equivalent / np.sqrt(across * max(pixel, 1e-3))) / noise)
