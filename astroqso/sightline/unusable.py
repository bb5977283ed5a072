"""Parts of a spectrum that no Voigt profiles describe: airglow, a black forest, broad troughs."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import ndimage

from astroqso.constants import C_KMS
from astroqso.errors import InputError
from astroqso.models.builder.instruments import Observation
from astroqso.models.numbers import number
from astroqso.models.pixels import Pixels, runs
from astroqso.models.plan import Range
from astroqso.sightline.arms import Arm, position_of
from astroqso.sightline.continuum import envelope
from astroqso.sightline.species import LYMAN_ALPHA

# Towards a more distant quasar the forest takes over three quarters of the light, and no pixel
# shows the continuum.
_OPAQUE_Z = 5.0
# The Earth's own H I and O I shine into a telescope in orbit, at these wavelengths in Å.
_AIRGLOW, _AIRGLOW_KMS = (1215.67, 1302.17, 1304.86, 1306.03), 450.0
# Where _DARK_KMS of continuum have a significance under _DARK_SIGMAS, no line can show.
_DARK_SIGMAS, _DARK_KMS = 4.0, 500.0
# Weymann et al. (1991) call a trough broad if it takes a tenth of the light over 2000 km/s.
_BROAD_KMS, _BROAD_DEPTH = 2000.0, 0.1
# Such troughs lie up to this many km/s to the blue of the quasar's C IV, Si IV or N V.
_OUTFLOW_KMS = 30_000.0
_LEAST_PIXELS = 50


def quasar_redshift(z: Any, data: Sequence[Pixels]) -> float:
    """Return the quasar's redshift: as it is given, or else as a spectrum states it."""
    stated = (each.meta.get("z_quasar") for each in data)
    z = next((each for each in (z, *stated) if each is not None), None)
    if z is None:
        raise InputError("The spectrum does not state the quasar's redshift. Give z_quasar.")
    z = number("z_quasar", z)
    if not -0.01 < z < 20:
        raise InputError(f"z_quasar is {z:g}. Give the quasar's redshift, from 0 to 20.")
    return z


def usable_arms(
    observations: Sequence[Observation], z_quasar: float, keep_dark: bool = False
) -> tuple[list[Arm], list[str]]:
    """Return the arms of those spectra that have pixels to fit, and what to say of the rest.

    With ``keep_dark``, a spectrum without any light is kept whole, and is no mistake.
    """
    arms, notes = [], []
    for index, observation in enumerate(observations):
        arm, own = usable_arm(index, observation, z_quasar, keep_dark)
        notes += own
        if arm.size >= _LEAST_PIXELS:
            arms.append(arm)
        else:
            notes.append(f"Spectrum {index} has only {arm.size} pixels to fit, and is left out.")
    if not arms:
        raise InputError(
            f"There are too few pixels: a search needs at least {_LEAST_PIXELS} good pixels with "
            f"light. {' '.join(notes)}"
        )
    return arms, notes


def usable_arm(
    number: int, observation: Observation, z_quasar: float, keep_dark: bool = False
) -> tuple[Arm, list[str]]:
    """Return a spectrum's arm without the parts that cannot be fitted, and what to say of them."""
    arm, left_out, notes = Arm(number, observation, []), [], []
    edge = math.exp(LYMAN_ALPHA / C_KMS) * (1 + z_quasar)
    if z_quasar > _OPAQUE_Z and arm.size and arm.wavelength[0] < edge:
        left_out.append((float(arm.wavelength[0]), edge))
        notes.append(
            f"Towards a quasar beyond z = {_OPAQUE_Z:g} the forest is too dark to be split into "
            f"lines. The pixels below {edge:.0f} Å are left out."
        )
    if glow := _airglow(arm):
        left_out += glow
        notes.append(f"Left out as the Earth's airglow: {_listed(glow)}.")
    # Real pixels have noise even in a black line.
    empty = [each for each in runs(arm.flux == 0) if 5 <= each[1] - each[0] < arm.size]
    if gaps := [(float(arm.wavelength[a]), float(arm.wavelength[b - 1])) for a, b in empty]:
        left_out += gaps
        notes.append(f"Left out as gaps, where the flux is exactly 0: {_listed(gaps)}.")
    arm = Arm(number, observation, left_out)
    dark = _dark(arm) if arm.size > 10 else []
    if dark and not (keep_dark and dark == [tuple(arm.wavelength[[0, -1]].tolist())]):
        notes.append(f"Left out, as the quasar's light is lost in the noise: {_listed(dark)}.")
        arm = Arm(number, observation, left_out + dark)
    return arm, notes


def _listed(ranges: Sequence[Range]) -> str:
    more = f", and {len(ranges) - 4} more ranges" * (len(ranges) > 4)
    return ", ".join(f"{low:.1f} to {high:.1f} Å" for low, high in ranges[:4]) + more


def _airglow(arm: Arm) -> list[Range]:
    """Return the ranges around the airglow's lines where the flux stands above its surroundings."""
    found = []
    for centre in position_of(np.array(_AIRGLOW)):
        offset = np.abs(arm.x - centre)
        inside, around = offset < _AIRGLOW_KMS, (offset > 3 * _AIRGLOW_KMS) & (offset < 3000)
        if inside.sum() < 5 or around.sum() < 5:
            continue
        # The Galaxy's Lyman-α is black, so all light in its core is the Earth's.
        if abs(centre - LYMAN_ALPHA) > 1:
            flux = arm.smoothed(arm.flux, 60.0)
            inside &= flux > 1.2 * np.quantile(flux[around], 0.9)
            inside = ndimage.binary_dilation(inside, iterations=math.ceil(40 / arm.step))
        found += [tuple(arm.wavelength[[start, end - 1]].tolist()) for start, end in runs(inside)]
    return sorted(set(found))


def _dark(arm: Arm) -> list[Range]:
    """Return the ranges without light, as below a Lyman limit or in deep bands of the air."""
    length = max(round(_DARK_KMS / arm.step), 3)
    count = arm.size // length
    if count < 20:
        return []
    flux, weight = (e[: count * length].reshape(count, -1) for e in (arm.flux, arm.error**-1))
    signal = np.median(flux * weight, axis=1) * math.sqrt(length)
    # A damped line is dark too, but for no more than some thousand km/s.
    # The first of the dark below a Lyman limit is kept, since it shows the break.
    ends = [
        (a * length, arm.size - 1 if b == count else (b - 10 * (b - a > 20)) * length)
        for a, b in runs(ndimage.median_filter(signal, 7, mode="nearest") < _DARK_SIGMAS)
        if b - a > 20 or a == 0 or b == count
    ]
    return [(float(arm.wavelength[start]), float(arm.wavelength[end])) for start, end in ends]


def broad_troughs(arm: Arm, quasar: float) -> list[str]:
    """Return a warning if the quasar's outflow seems to make broad absorption lines."""
    rest = arm.x - quasar
    carbon = float(position_of(1549.0))
    within = (rest > max(carbon - _OUTFLOW_KMS, float(position_of(1410.0)))) & (rest < carbon)
    if np.count_nonzero(within) * arm.step < 2 * _BROAD_KMS:
        return []
    # The continuum is the line through those parts beside an outflow that have no emission lines.
    sides = [np.abs(rest - position_of(each)) < 1500 for each in (1285.0, 1350.0, 1700.0)]
    levels = np.array([(arm.x[s].mean(), np.median(arm.flux[s])) for s in sides if s.sum() > 20])
    stiff = envelope(arm, np.ones(arm.size), 4 * _BROAD_KMS)
    if len(levels):
        # A quasar's flux falls about as λ to the power of −1.5.
        flat = levels[:, 1] * np.exp(1.5 * (levels[:, 0] - carbon) / C_KMS)
        line = np.interp(arm.x, levels[:, 0], flat) * np.exp(-1.5 * (arm.x - carbon) / C_KMS)
        stiff = np.minimum(stiff, np.maximum(line, 1e-3 * stiff))
    # That line is rough, so a trough must be twice as deep, and somewhere four times.
    depth = 1 - arm.smoothed(arm.flux / stiff, 300.0)
    low = within & (depth > 2 * _BROAD_DEPTH)
    found = [
        (float(arm.wavelength[start]), float(arm.wavelength[end - 1]))
        for start, end in runs(low)
        if (end - start) * arm.step > _BROAD_KMS
        and np.quantile(depth[start:end], 0.8) > 4 * _BROAD_DEPTH
    ]
    if not found:
        return []
    return [
        f"There seem to be broad absorption troughs at {_listed(found)}. The continuum and the "
        "names there mean little. Leave them out with exclude, and their Si IV and N V too."
    ]
