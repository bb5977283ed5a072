"""Building a model from spectra, lines and ranges: the keys of a job file."""

from __future__ import annotations

import warnings
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from astroqso.atomic import Transition, find_lines, names_whole_ion
from astroqso.atomic.elements import spell_ion
from astroqso.constants import C_KMS
from astroqso.errors import AstroqsoWarning, InputError, unknown
from astroqso.limits import MAX_COMPONENTS, MAX_CONTINUUM_DEGREE
from astroqso.models.absorption import AbsorptionModel
from astroqso.models.access import assemble, values_of
from astroqso.models.builder.instruments import Observation, optional_parameters
from astroqso.models.builder.line_choice import LEFT_OUT, useless_lines
from astroqso.models.builder.start import Start
from astroqso.models.builder.windows import choose_windows
from astroqso.models.forward import check_rows
from astroqso.models.lines import OutsideData, default_ranges, named_lines
from astroqso.models.numbers import interval, is_sequence, number, whole
from astroqso.models.parameters import Number, parameter
from astroqso.models.pixels import Pixels
from astroqso.models.plan import Absorber, Component, Plan, Range, Window

SPECTRUM_KEYS = (
    *("resolution", "fwhm", "lsf", "windows", "exclude", "continuum_degree", "continuum"),
    *("medium", "heliocentric", "average_pixels", "shift", "zero_level", "free"),
)
ABSORBER_KEYS = (
    *("lines", "z", "b", "log_n", "components", "profile", "broadening", "temperature"),
    *("max_components", "start", "covering", "delta_alpha", "free"),
)
# One redshift stands for so many km/s to either side, or so many widths of the instrument.
_AROUND_KMS, _AROUND_FWHM = 300.0, 3.0
# Where the number is chosen, the continuum has a prior. A long window then gets a further degree
# for each so many km/s, about the width of a quasar's emission line.
_DEGREE_KMS = 3000.0


def build_model(
    data: Sequence[Pixels],
    spectra: Sequence[Mapping[str, Any]],
    absorbers: Sequence[Mapping[str, Any]],
    transitions: Sequence[Transition] = (),
) -> AbsorptionModel:
    """Return the model that the keys of each spectrum and absorber describe."""
    spectra = [_checked(keys, SPECTRUM_KEYS) for keys in spectra]
    absorbers = [_checked(keys, ABSORBER_KEYS) for keys in absorbers]
    if not absorbers:
        raise InputError("Give at least one absorber.")
    observations = [Observation.of(*each) for each in zip(data, spectra, strict=True)]
    fwhm = min(observation.fwhm for observation in observations)
    parameters: dict[str, Number] = {}
    others: dict[str, Number] = {}
    gas, redshifts, left_out = [], [], []
    components: list[Component] = []
    leaders: dict[tuple[str, str], tuple[str, float, float]] = {}
    for index, keys in enumerate(absorbers):
        start = Start(keys["start"], index) if "start" in keys else None
        z = _redshifts(keys, start, data[0], fwhm)
        absorber, useless = _absorber(keys, z, observations, transitions)
        left_out += [[index, name, reason] for name, reason in useless.items()]
        ranges = {"z": z} | _ranges(absorber, keys, fwhm)
        count = keys.get("components", "auto" if start is None else len(start))
        if is_open := isinstance(count, str):
            if count != "auto":
                raise InputError(f'components must be a number or "auto", not {count!r}.')
        elif "max_components" in keys:
            raise InputError('max_components needs components = "auto".')
        own: list[tuple[Component, dict[str, Number]]] = []
        if start is not None:
            ranges = start.widened(absorber, ranges, keys)
            own = start.components(absorber, ranges, len(components), leaders, is_open)
        if is_open:
            cap = whole("max_components", keys.get("max_components", _cap(z)), 1, MAX_COMPONENTS)
            absorber = replace(absorber, ranges=tuple(ranges.values()), max_components=cap)
        else:
            more = whole("components", count, len(own), MAX_COMPONENTS) - len(own)
            own += [
                (Component(index, absorber.ions), _spread(ranges, k, more)) for k in range(more)
            ]
        for component, values in own:
            parameters |= {f"{name}_{len(components)}": each for name, each in values.items()}
            components.append(component)
        others |= _absorber_parameters(absorber, keys, index)
        gas.append(absorber)
        redshifts.append(z)

    windows: list[Window] = []
    coefficients = {}
    for index, observation in enumerate(observations):
        others |= {f"{name}_{index}": each for name, each in observation.parameters.items()}
        found = choose_windows(observation, index, list(zip(gas, redshifts, strict=True)))
        if not found:
            message = f"Spectrum {index} covers none of the lines, and is left out."
            warnings.warn(message, AstroqsoWarning, stacklevel=4)
        if any(each.ranges for each in gas) and "continuum_degree" not in spectra[index]:
            found = list(map(_with_degree_for_length, found))
        for window in found:
            for term in range(0 if window.degree is None else window.degree + 1):
                value = 0.0 if term else observation.typical_flux(window.low, window.high)
                coefficients[f"c{term}_{len(windows)}"] = parameter(value)
            windows.append(window)
    if not windows:
        raise InputError("The lines have too few good pixels around them to be fitted.")
    _anchor_shifts(parameters, others, {window.spectrum for window in windows})
    instruments = tuple(observation.instrument for observation in observations)
    plan = Plan(tuple(gas), tuple(components), instruments, tuple(windows))
    model = assemble(plan, parameters | others | coefficients)
    check_rows(plan, plan.rows(values_of(model)))
    if left_out:
        model.meta[LEFT_OUT] = left_out
    return model


def _with_degree_for_length(window: Window) -> Window:
    if window.degree is None:
        return window
    more = int(C_KMS * np.log(window.high / window.low) / _DEGREE_KMS)
    return replace(window, degree=min(window.degree + more, MAX_CONTINUUM_DEGREE))


def _anchor_shifts(
    components: Mapping[str, Number], others: Mapping[str, Number], spectra: set[int]
) -> None:
    """Hold the first spectrum still if all may shift, since they would trade with every z."""
    shifts = [others.get(f"shift_{index}") for index in sorted(spectra)]
    free = [shift for shift in shifts if shift is not None and not shift.fixed]
    if len(free) < len(shifts) or any(p.fixed for n, p in components.items() if n.startswith("z_")):
        return
    if len(free) == 1:
        raise InputError("A free shift needs a second spectrum, or a component with a fixed z.")
    free[0].fixed = True


def _checked(keys: Mapping[str, Any], known: Sequence[str]) -> dict[str, Any]:
    for key in keys:
        if key not in known:
            raise unknown("key", key, known)
    return {key: value for key, value in keys.items() if value is not None}


def _redshifts(keys: Mapping[str, Any], start: Start | None, data: Pixels, fwhm: float) -> Range:
    if is_sequence(keys.get("z")):
        low, high = interval("z", keys["z"])
    else:
        if "z" in keys or start is None:
            low = high = number("z", keys.get("z", data.redshift))
            around = max(_AROUND_KMS, _AROUND_FWHM * fwhm)
        else:
            (low, high), around = start.redshifts, max(_AROUND_KMS / 3, fwhm)
        low, high = low - (1 + low) * around / C_KMS, high + (1 + high) * around / C_KMS
    if low <= -1:
        raise InputError(f"z reaches {low:g}, but must stay above -1.")
    return low, high


def _absorber(
    keys: Mapping[str, Any],
    z: Range,
    observations: Sequence[Observation],
    transitions: Sequence[Transition],
) -> tuple[Absorber, dict[str, str]]:
    """Return an absorber, and the lines of its bare ions that are left out, with the reasons."""
    names = keys.get("lines", observations[0].pixels.meta.get("lines"))
    if names is None:
        raise InputError('Name the lines, as in lines = ["MgII 2796", "MgII 2803"].')
    try:
        lines = named_lines(
            names, transitions, lambda line: any(each.sees(line, z) for each in observations)
        )
    except OutsideData as error:
        low, high = error.lines[0].wavelength * (1 + z[0]), error.lines[-1].wavelength * (1 + z[1])
        coverage = "; ".join(observation.coverage for observation in observations)
        causes = filter(None, (each.obstacle(error.lines, z) for each in observations))
        raise InputError(
            f"{error.name} {next(causes, 'lies outside the data')}: "
            f"at z = {z[0]:.6g} to {z[1]:.6g} it falls at {low:.2f} to {high:.2f} Å, "
            f"where no pixel is good. The data cover {coverage}. "
            "Check z and the windows, or leave the line out."
        ) from None
    useless = {}
    asked = _named_singly(names, transitions)
    if not asked.issuperset(lines) and all(each.windows is None for each in observations):
        useless = {
            e: why for e, why in useless_lines(lines, z, observations).items() if e not in asked
        }
    kept = tuple(line for line in lines if line not in useless)
    absorber = Absorber(
        kept, keys.get("profile", "voigt"), keys.get("broadening", "turbulent"), z=z
    )
    return absorber, {line.name: reason for line, reason in useless.items()}


def _named_singly(names: Any, transitions: Sequence[Transition]) -> set[Transition]:
    """Return the lines that the user asked for by more than their ion."""
    asked: set[Transition] = set()
    for name in names if is_sequence(names) else [names]:
        if isinstance(name, Transition):
            asked.add(name)
        elif not names_whole_ion(name, transitions):
            asked.update(find_lines(name, transitions))
    return asked


def _ranges(absorber: Absorber, keys: Mapping[str, Any], fwhm: float) -> dict[str, Range]:
    """Return the range of each of a component's parameters but z."""
    ranges = default_ranges(absorber, fwhm)
    if "b" in keys:
        low, high = interval("b", keys["b"])
        if low <= 0:
            raise InputError(f"The range of b reaches {low:g} km/s, but b must stay above 0.")
        # A thermal b is the first ion's. Every other ion's must stay within the range too.
        scales = np.sqrt([absorber.width_terms(ion)[0] for ion in absorber.ions])
        ranges["b"] = (low, high) if low == high else (low / scales.min(), high / scales.max())
        if ranges["b"][0] > ranges["b"][1]:
            raise InputError(
                "With thermal broadening, the b of these ions differ by a factor "
                f"{scales.max() / scales.min():.2f}, more than [{low:g}, {high:g}] allows."
            )
    if "temperature" in keys:
        if absorber.broadening != "compound":
            raise InputError('A temperature needs broadening = "compound".')
        ranges["temperature"] = interval("temperature", keys["temperature"])
        if ranges["temperature"][0] < 0:
            raise InputError("The range of temperature reaches below 0 K.")
    if "log_n" in keys:
        given = keys["log_n"]
        by_ion = given if isinstance(given, Mapping) else dict.fromkeys(absorber.ions, given)
        for name, each in by_ion.items():
            ion = spell_ion(str(name))
            if ion not in absorber.ions:
                raise unknown("ion in log_n:", ion, absorber.ions)
            low, high = ranges[absorber.column(ion)] = interval("log_n", each)
            if not -30 < low <= high < 30:
                raise InputError(f"log_n reaches [{low:g}, {high:g}]. Give log₁₀ of N, such as 13.")
    return ranges


def _cap(z: Range) -> int:
    """Return the most components to choose: 100, or in a long range one in each 20 km/s."""
    return int(np.clip(C_KMS * np.log((1 + z[1]) / (1 + z[0])) / 20, 100, MAX_COMPONENTS))


def _spread(ranges: Mapping[str, Range], position: int, count: int) -> dict[str, Number]:
    """Return the parameters of one of several faint components, evenly spaced in z."""
    parameters = {}
    for name, (low, high) in ranges.items():
        if name == "z":
            value = low + (high - low) * (position + 0.5) / count
        elif name.startswith("log_n"):
            value = min((low + high) / 2, low + 2)
        else:
            value = min(max(np.sqrt(low * high), low), high)
        parameters[name] = parameter(value, (low, high))
    return parameters


def _absorber_parameters(
    absorber: Absorber, keys: Mapping[str, Any], index: int
) -> dict[str, Number]:
    known = {"covering": (1.0, 0.01, 1.0), "delta_alpha": (0.0, -1000.0, 1000.0)}
    parameters = optional_parameters(keys, known)
    missing = [line.name for line in absorber.lines if line.q is None]
    if "delta_alpha" in parameters and missing:
        raise InputError(
            f"delta_alpha needs the sensitivity q of {', '.join(dict.fromkeys(missing))}. "
            "Give those lines under transitions, with their q."
        )
    return {f"{name}_{index}": each for name, each in parameters.items()}
