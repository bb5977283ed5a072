"""Interlopers: single lines that belong to no named absorber, and may lie anywhere in a window."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from astroqso.atomic import UNKNOWN_ION, find_lines
from astroqso.constants import C_KMS
from astroqso.limits import MAX_COMPONENTS
from astroqso.models.absorption import AbsorptionModel
from astroqso.models.access import plan_of, rebuilt, values_of
from astroqso.models.forward import fwhm_at
from astroqso.models.parameters import copy_of
from astroqso.models.plan import Absorber, Range, Window

# A saturated line of the forest reaches into a window from so many km/s beyond its edge.
_BEYOND_KMS = 80.0
# As Lyman-α: from far below any noise, to a black line of 7 b across.
_LOG_N = (10.0, 19.0)
_BROADEST_KMS = 150.0
# The transitions of an absorber cannot check each other if all lie within so many km/s.
_ONE_LINE_KMS = 50.0


def with_interlopers(model: AbsorptionModel, windows: Sequence[Window]) -> AbsorptionModel:
    """Return a model whose last absorber takes any number of unrelated lines."""
    plan, values = plan_of(model), values_of(model)
    (line,) = find_lines(UNKNOWN_ION)
    fwhm = [fwhm_at(plan, values, each.spectrum, each.low) for each in windows]
    spans = []
    for window, width in zip(windows, fwhm, strict=True):
        beyond = math.exp((_BEYOND_KMS + width) / C_KMS)
        low, high = plan.instruments[window.spectrum].true_wavelength([window.low, window.high])
        spans.append((low / beyond, high * beyond))
    named = [absorber for absorber in plan.absorbers if not absorber.unrelated]
    claimed = [each for absorber in named if (each := _claimed(model, absorber))]
    redshifts = (np.array(_less(spans, claimed)).reshape(-1, 2) / line.wavelength - 1).tolist()
    if not redshifts:
        return model
    interlopers = Absorber(
        (line,),
        "doppler",
        ranges=((redshifts[0][0], redshifts[-1][1]), *interloper_ranges(fwhm)),
        max_components=MAX_COMPONENTS // 2,
        unrelated=True,
        spans=tuple((low, high) for low, high in redshifts),
    )
    parameters = {name: copy_of(getattr(model, name)) for name in model.param_names}
    return rebuilt(model, replace(plan, absorbers=(*named, interlopers)), parameters)


def interloper_ranges(fwhm: Sequence[float]) -> tuple[Range, Range]:
    """Return the ranges of an interloper's b and log N, in windows of these resolutions."""
    # A narrower line would look the same, and only hide its column.
    return (max(min(fwhm) / 3, 1.0), max(_BROADEST_KMS, 2 * max(fwhm))), _LOG_N


def _claimed(model: AbsorptionModel, absorber: Absorber) -> Range | None:
    """Return the wavelengths of an absorber with one transition, where all absorption is its own.

    Nothing in the data could tell an interloper from it there.
    """
    if absorber.z is None:
        return None
    redshifts = np.linspace(*absorber.z, 5)
    seen = [
        line.wavelength
        for line in absorber.lines
        if any(plan_of(model).covered(line, z) for z in redshifts)
    ]
    if not seen or C_KMS * math.log(max(seen) / min(seen)) > _ONE_LINE_KMS:
        return None
    return min(seen) * (1 + absorber.z[0]), max(seen) * (1 + absorber.z[1])


def _less(spans: Sequence[Range], holes: Sequence[Range]) -> list[Range]:
    """Return the ranges that lie in some span and in no hole."""
    edges = sorted({edge for each in (*spans, *holes) for edge in each})
    found: list[Range] = []
    for low, high in itertools.pairwise(edges):
        middle = (low + high) / 2
        if any(a < middle < b for a, b in spans) and not any(a < middle < b for a, b in holes):
            found.append((found.pop()[0] if found and found[-1][1] == low else low, high))
    return found
