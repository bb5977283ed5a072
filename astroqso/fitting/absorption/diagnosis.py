"""Whether the user's redshift or ion is wrong, from the pairs of lines around an absorber."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from astroqso.atomic import Transition, find_lines
from astroqso.constants import C_KMS
from astroqso.models import forward
from astroqso.models.absorption import AbsorptionModel
from astroqso.models.access import plan_of, values_of
from astroqso.models.envelope import upper_envelope
from astroqso.models.pixels import Pixels
from astroqso.models.plan import Absorber, Range

# How far around a line others are sought, in km/s. It takes in the widest of the usual doublets.
_AROUND_KMS = 3000.0
_USUAL = (
    ("CIV 1548", "CIV 1550"),
    ("MgII 2796", "MgII 2803"),
    ("SiIV 1393", "SiIV 1402"),
    ("NV 1238", "NV 1242"),
    ("OVI 1031", "OVI 1037"),
    ("AlIII 1854", "AlIII 1862"),
    ("FeII 2600", "FeII 2586"),
    ("CaII 3934", "CaII 3969"),
    ("NaI 5891", "NaI 5897"),
)
# A line is this many σ deep, where σ includes the continuum's ripple as a share of the light.
_SIGMAS, _RIPPLE = 4.0, 0.005
# A pair is named only if unrelated lines would give one as near with less than this probability.
_CHANCE = 0.05
# Beyond a range that holds an absorber, a pair counts if it lies within so many km/s, and is
# this share as deep. Any other is a system of its own, or adds little.
_ADJOINING_KMS, _SHARE = 100.0, 0.3

Pair = tuple[Transition, Transition]


class _Dips(NamedTuple):
    """The deepest points of a spectrum's lines, and what it takes to judge a pair of them."""

    log_wavelength: np.ndarray
    depth: np.ndarray
    error: np.ndarray
    tolerance: float  # of a match, in km/s
    density: float  # lines in each km/s


def doubts(model: AbsorptionModel, data: Sequence[Pixels], scale: float, poor: bool) -> list[str]:
    """Return a warning for each absorber whose z or ion the data speak against.

    The noise is ``scale`` times the stated errors. A ``poor`` fit is doubted like an empty one.
    """
    plan, notes = plan_of(model), []
    for index, absorber in enumerate(plan.named):
        # The forest has a line at every redshift.
        if absorber.z is None or "HI" in absorber.ions or not (pair := _pair(absorber)):
            continue
        empty = poor or all(each.absorber != index for each in plan.components)
        for spectrum, pixels in enumerate(data):
            dips = _dips(model, spectrum, pixels, pair, absorber.z, scale)
            if dips and (note := _doubt(dips, pair, absorber.z, empty)):
                notes.append(f"Absorber {index}: {note}")
                break
    return notes


def _pair(absorber: Absorber) -> Pair | None:
    """Return the first ion's strongest line and its strongest companion that lies apart."""
    own = [line for line in absorber.lines if line.ion == absorber.ions[0]]
    first, *others = sorted(own, key=lambda line: -line.f * line.wavelength)
    apart = [e for e in others if C_KMS * abs(math.log(e.wavelength / first.wavelength)) > 100]
    return (first, apart[0]) if apart else None


def _dips(
    model: AbsorptionModel, spectrum: int, pixels: Pixels, pair: Pair, z: Range, scale: float
) -> _Dips | None:
    """Return the lines around a pair, or None if the spectrum does not cover both."""
    instrument, margin = plan_of(model).instruments[spectrum], math.exp(_AROUND_KMS / C_KMS)
    usable = pixels.good & ~pixels.within(instrument.exclude)
    spans = sorted(
        [e.wavelength * (1 + z[0]) / margin, e.wavelength * (1 + z[1]) * margin] for e in pair
    )
    if spans[1][0] < spans[0][1]:
        spans = [[spans[0][0], spans[1][1]]]
    found, length, width = [], 0.0, 0.0
    for span in spans:
        part = usable & pixels.within([(span[0], span[1])])
        if part.sum() < 20:
            return None
        true = instrument.true_wavelength(pixels.wavelength[part])
        fwhm = forward.fwhm_at(plan_of(model), values_of(model), spectrum, true[0])
        cells = upper_envelope(true, pixels.flux[part], scale * pixels.error[part], fwhm)
        if cells.depth.size < 5:
            return None
        where, depth, error = np.log(cells.wavelength), cells.depth, np.hypot(cells.error, _RIPPLE)
        left, middle, right = depth[:-2], depth[1:-1], depth[2:]
        at = 1 + np.flatnonzero(
            (middle > left) & (middle >= right) & (middle > _SIGMAS * error[1:-1])
        )
        # A line may fall between two cells, so its place and depth come from three.
        three = np.add.outer(at, [-1, 0, 1])
        light = np.maximum(depth[three], 0)
        centre = (light * where[three]).sum(axis=1) / light.sum(axis=1)
        found.append([centre, light.sum(axis=1), math.sqrt(3) * error[at]])
        width = C_KMS * float(np.median(np.diff(where)))
        length += width * depth.size
    centre, depth, error = np.hstack(found)
    # The two lines of a pair say nothing of how many others there are.
    return _Dips(centre, depth, error, width / 2, max(centre.size - 2, 0) / length)


def _matches(dips: _Dips, pair: Pair) -> Iterator[tuple[float, int, int]]:
    """Yield the z and the positions of each two lines that are spaced and deep like a pair."""
    strong, weak = pair
    ratio = weak.f * weak.wavelength / (strong.f * strong.wavelength)
    spacing = dips.log_wavelength - dips.log_wavelength[:, None]
    off = C_KMS * np.abs(spacing - math.log(weak.wavelength / strong.wavelength))
    for one, two in zip(*np.nonzero(off < dips.tolerance), strict=True):
        slack = 3 * math.hypot(dips.error[one], dips.error[two])
        if ratio * dips.depth[one] - slack < dips.depth[two] < dips.depth[one] + slack:
            yield math.exp(dips.log_wavelength[one]) / strong.wavelength - 1, one, two


def _doubt(dips: _Dips, pair: Pair, z: Range, empty: bool) -> str | None:
    """Return what is wrong with an absorber's range or ion, if anything."""
    ion, partner = pair[0].ion, 2 * dips.tolerance * dips.density
    ends = np.log(pair[0].wavelength * (1 + np.array(z)))
    beyond = C_KMS * np.maximum(ends[0] - dips.log_wavelength, dips.log_wavelength - ends[1])
    inside = np.flatnonzero(beyond <= 0)
    own = sorted(_matches(dips, pair), key=lambda match: beyond[match[1]])
    deepest = max((dips.depth[one] for _, one, _ in own if beyond[one] <= 0), default=0.0)
    for found, one, _ in own:
        chance = partner * (1 + 2 * beyond[one] * dips.density)
        if beyond[one] <= 0 or chance > _CHANCE:
            continue
        if empty and dips.depth[one] > deepest:
            return (
                f"{ion} seems to lie at z = {found:.5f}, {beyond[one]:.0f} km/s outside the range. "
                "Check z, or widen its range."
            )
        if beyond[one] < _ADJOINING_KMS and dips.depth[one] > _SHARE * deepest > 0:
            return (
                f"the absorption of {ion} runs on past the range of z, to {found:.5f}, and the "
                "total leaves that out. Widen the range."
            )
    if not empty or not inside.size or deepest:
        return None
    line = inside[dips.depth[inside].argmax()]
    where = f"the line at {math.exp(dips.log_wavelength[line]):.2f} Å"
    for names in _USUAL if len(_USUAL) * partner < _CHANCE * 4 else ():
        other = find_lines(names[0])[0], find_lines(names[1])[0]
        for found, one, two in _matches(dips, other) if other[0].ion != ion else ():
            if line in (one, two):
                return (
                    f"{where} looks like {other[0].ion} at z = {found:.5f}, and not like {ion}. "
                    "Check the ion and z."
                )
    if dips.density * C_KMS * (ends[1] - ends[0]) < 1:
        return (
            f"{where} could be {pair[0].name}, but {pair[1].name} does not match it. "
            "Check the ion and z."
        )
    return None
