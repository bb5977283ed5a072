"""A new component's absorber, bounds and first values."""

from __future__ import annotations

import math
from dataclasses import replace
from typing import Any

import numpy as np

from astroqso.analysis.measure.features import Feature, features_of
from astroqso.analysis.velocity import JOINING_KMS, velocity
from astroqso.atomic import UNKNOWN_ION, Transition
from astroqso.constants import C_KMS, TAU_SCALE
from astroqso.editor.change import Change
from astroqso.editor.draft import Cloud, interloper_gas
from astroqso.engine.profiles import ROOT_PI
from astroqso.errors import InputError
from astroqso.fitting.absorption.interlopers import interloper_ranges
from astroqso.fitting.absorption.posterior.priors import METAL_B, typical_b
from astroqso.models.lines import default_ranges, named_lines
from astroqso.models.numbers import whole
from astroqso.models.parameters import Number, parameter
from astroqso.models.plan import Absorber, Range

# A refit may move it this many km/s, or this many widths of the instrument, from where it was put.
_ROOM_KMS, _ROOM_FWHM = 100.0, 3.0
# It starts between these optical depths: deep enough for χ² to depend on it, and not saturated.
_DEPTHS = (0.03, 3.0)
_TEMPERATURE = 1e4


def lines_named(change: Change, name: Any) -> list[Transition]:
    """Return the lines of one ion that a name stands for, with the atomic data of the fit."""
    if not isinstance(name, str):
        raise InputError(f"A line's name must be text like 'FeII 2382', not {name!r}.")
    own = dict.fromkeys(line for each in change.draft.absorbers for line in each.lines)
    lines = list(named_lines(name, own))
    if len({line.ion for line in lines}) > 1 or lines[0].ion == UNKNOWN_ION:
        raise InputError(f"{name} is not a line of one ion or level, such as 'CIV 1548'.")
    return lines


def one_transition(lines: list[Transition]) -> Feature:
    """Return the transition that some lines are the parts of."""
    if not features_of(lines):
        raise InputError("A Lyman limit is no line. Name one of the series, such as HI 1215.")
    first, *others = features_of(lines)
    if others:
        raise InputError(f"That is several lines of {first.ion}. Name one, such as {first.name}.")
    return first


def holding(bounds: tuple[Any, Any], value: float) -> tuple[Any, Any]:
    """Return bounds that are wide enough to hold a value."""
    low, high = bounds
    return None if low is None else min(low, value), None if high is None else max(high, value)


def _pixels_at(change: Change, true: float, b: float) -> list[tuple[int, np.ndarray]]:
    """Return each spectrum that has fitted pixels in the core of a line, and those pixels."""
    half = math.hypot(b, float(change.lines.fwhm_near(true))) / 2 / C_KMS
    found = []
    for index, each in enumerate(change.spectra):
        part = each.pixels.between(*change.lines.stated(index, true * np.exp([-half, half])))
        if (used := part.start + np.flatnonzero(each.uses[part])).size:
            found.append((index, used))
    return found


def _lacking(change: Change, true: float, b: float) -> float | None:
    """Return the optical depth that the model lacks at a wavelength; None if it is not fitted."""
    for index, used in _pixels_at(change, true, b):
        flux, model = change.data[index].flux[used].mean(), change.spectra[index].model[used].mean()
        passed = np.clip(flux / model, *np.exp(-np.array(_DEPTHS))[::-1]) if model > 0 else 0.5
        return -math.log(passed)
    return None


def shows(change: Change, true: float, b: float, depth: float) -> bool:
    """Return whether a line would take more than 2 σ from the pixels fitted."""
    width = math.hypot(ROOT_PI * b, float(change.lines.fwhm_near(true)))
    taken = min(depth * ROOT_PI * b / width, 1.0)
    return any(
        np.linalg.norm(taken * change.spectra[i].continuum[used] / change.data[i].error[used]) > 2
        for i, used in _pixels_at(change, true, b)
    )


def ranges_for(change: Change, absorber: int | None, z: float) -> dict[str, Range]:
    """Return a new component's bounds: those of its nearest neighbour, or else the usual ones."""
    gas = interloper_gas() if absorber is None else change.draft.absorbers[absorber]
    fwhm = float(change.lines.fwhm_near(gas.lines[0].wavelength * (1 + z)))
    room = math.exp(max(_ROOM_KMS, _ROOM_FWHM * fwhm) / C_KMS)
    ranges = {"z": ((1 + z) / room - 1, (1 + z) * room - 1)}
    if absorber is None:
        return ranges | dict(zip(("b", "log_n"), interloper_ranges([fwhm]), strict=True))
    ranges |= default_ranges(gas, fwhm)
    nearest = sorted(change.draft.members(absorber), key=lambda c: abs(c.parameters["z"].value - z))
    for name, each in nearest[0].parameters.items() if nearest else ():
        low, high = each.bounds
        if name != "z" and low is not None and high is not None:
            ranges[name] = low, high
    return ranges


def interloper(
    change: Change, true: float, b: float | None = None, strength: float | None = None
) -> Cloud:
    """Return an interloper. Its ``strength`` is N f λ, by default what the model lacks there."""
    (line,) = interloper_gas().lines
    b = b or math.hypot(METAL_B, float(change.lines.fwhm_near(true)) / 2)
    if strength is None:
        if (depth := _lacking(change, true, b)) is None:
            raise _outside(f"{true:.2f} Å")
        strength = depth * b / TAU_SCALE
    z = true / line.wavelength - 1
    values = {"z": z, "b": b, "log_n": math.log10(strength / (line.f * line.wavelength))}
    return Cloud(None, (line.ion,), _bounded(values, ranges_for(change, None, z)))


def component(
    change: Change,
    lines: list[Transition],
    z: float,
    absorber: int | None,
    b: float | None,
    log_n: float | None,
) -> Cloud:
    """Return a component of these lines' ion, and give the draft an absorber that has them."""
    if z <= -1:
        raise InputError(f"z must be above -1, not {z:g}.")
    ion, index = lines[0].ion, _absorber(change, lines, z, absorber)
    gas, ranges = change.draft.absorbers[index], ranges_for(change, index, z)
    fwhm = float(change.lines.fwhm_near(lines[0].wavelength * (1 + z)))
    scale, thermal = gas.width_terms(ion)
    values = {"z": z}
    if b is None:
        values["b"] = float(np.clip(typical_b(gas, ion, fwhm) / math.sqrt(scale), *ranges["b"]))
        b = values["b"] * math.sqrt(scale)
    else:
        values["b"] = b / math.sqrt(scale)
    if gas.broadening == "compound":
        # At most half of b² is thermal.
        values["temperature"] = min(_TEMPERATURE, b**2 / 2 / thermal)
        values["b"] = math.sqrt(b**2 - thermal * values["temperature"])
    for each in gas.ions:
        name, column = gas.column(each), _column(change, gas, each, z, b)
        if column is None and each == ion:
            raise _outside(f"At z = {z:.6f}, each line of {ion}")
        low, high = ranges[name]
        values[name] = float(np.clip(low + 1 if column is None else column, low, high))
    if log_n is not None:
        values[gas.column(ion)] = log_n
    return Cloud(index, gas.ions, _bounded(values, ranges))


def _bounded(values: dict[str, float], ranges: dict[str, Range]) -> dict[str, Number]:
    return {name: parameter(at, holding(ranges[name], at)) for name, at in values.items()}


def _outside(what: str) -> InputError:
    return InputError(f"{what} lies outside the pixels that are fitted. Set a window there first.")


def _column(change: Change, gas: Absorber, ion: str, z: float, b: float) -> float | None:
    """Return the most log N that none of an ion's lines rules out; None if none is fitted."""
    columns = [
        depth * b / (TAU_SCALE * feature.f * feature.wavelength)
        for feature in features_of(line for line in gas.lines if line.ion == ion)
        if (depth := _lacking(change, feature.wavelength * (1 + z), b)) is not None
    ]
    return math.log10(min(columns)) if columns else None


def _absorber(change: Change, lines: list[Transition], z: float, chosen: int | None) -> int:
    """Return the position of the absorber that takes a component, which may be a new one."""
    draft, ion = change.draft, lines[0].ion
    if chosen is None:
        apart = {
            i: _apart(change, i, z) for i, gas in enumerate(draft.absorbers) if ion in gas.ions
        }
        near = [index for index in apart if apart[index] < JOINING_KMS]
        chosen = min(near, key=apart.__getitem__, default=None)
    elif ion not in draft.absorbers[whole("absorber", chosen, 0, len(draft.absorbers) - 1)].ions:
        raise InputError(
            f"Absorber {chosen} has no {ion}. Leave out absorber, and the ion gets one of its own."
        )
    if chosen is None:
        covered = [line for line in lines_named(change, ion) if _is_covered(change, line, z)]
        if not covered:
            raise _outside(f"At z = {z:.6f}, each line of {ion}")
        profile = "doppler" if any(line.gamma is None for line in covered) else "voigt"
        draft.absorbers.append(Absorber(tuple(covered), profile))
        chosen = len(draft.absorbers) - 1
    gas, (low, high) = draft.absorbers[chosen], ranges_for(change, chosen, z)["z"]
    # A line that the user pointed at is wanted, though the fit left it out.
    more = [e for e in lines if e not in gas.lines and len(features_of(lines)) == 1]
    sought = holding(gas.z, z) if gas.z else (low, high)
    draft.absorbers[chosen] = replace(gas, lines=(*gas.lines, *more), z=sought)
    if more:
        change.touch_ranges(
            (line.wavelength * (1 + sought[0]), line.wavelength * (1 + sought[1])) for line in more
        )
    return chosen


def _apart(change: Change, absorber: int, z: float) -> float:
    """Return the km/s from z to an absorber's nearest component; at most 499 within its range."""
    own = [cloud.parameters["z"].value for cloud in change.draft.members(absorber)]
    apart = np.abs(velocity(np.array(own), z)).min(initial=math.inf)
    low, high = change.draft.absorbers[absorber].z or (math.inf, math.inf)
    return min(apart, JOINING_KMS - 1) if low <= z <= high else apart


def _is_covered(change: Change, line: Transition, z: float) -> bool:
    """Return whether a line falls within some spectrum, in a window or not."""
    at = line.wavelength * (1 + z)
    return any(each.wavelength[0] < at < each.wavelength[-1] for each in change.data)
