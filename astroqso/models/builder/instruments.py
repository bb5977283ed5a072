"""One spectrum with the keys that describe its instrument."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from astropy import units as u
from astropy.modeling import Model

from astroqso.atomic import Transition, is_limit
from astroqso.constants import C_KMS
from astroqso.errors import InputError, unknown
from astroqso.limits import MAX_CONTINUUM_DEGREE
from astroqso.models.astropy_continuum import AstropyContinuum
from astroqso.models.forward import fwhm_at
from astroqso.models.lsf import Curve, GaussianLSF, TabulatedLSF
from astroqso.models.numbers import KMS, intervals, is_sequence, number, positive, whole
from astroqso.models.parameters import Number, copy_of, parameter
from astroqso.models.pixels import Pixels
from astroqso.models.plan import Instrument, Plan, Range

CONTINUA = ("fit", "normalized", "file")
# The core of a damped line is often masked. Pixels within this of it on both sides show its wings.
_DAMPED_KMS = 3000.0


@dataclass(frozen=True, eq=False)
class Observation:
    """A spectrum's pixels and instrument, and the windows that the user gave, if any."""

    pixels: Pixels
    instrument: Instrument
    parameters: dict[str, Number]
    fwhm: float
    windows: tuple[Range, ...] | None
    degree: int | None

    @classmethod
    def of(cls, pixels: Pixels, keys: Mapping[str, Any]) -> Observation:
        """Read the keys, and take from the spectrum what they leave out."""
        lsf, parameters = _line_spread(pixels, keys)
        mode = keys.get("continuum", "fit")
        continuum = None
        if isinstance(mode, Model):
            continuum = _astropy_continuum(mode, pixels, keys)
            parameters |= continuum.parameters(mode)
            mode = "model"
        elif not isinstance(mode, str) or mode not in CONTINUA:
            raise unknown("continuum", mode, CONTINUA)
        if mode != "fit" and "continuum_degree" in keys:
            raise InputError(f'continuum = "{mode}" is fixed, and takes no continuum_degree.')
        degree = whole("continuum_degree", keys.get("continuum_degree", 2), 0, MAX_CONTINUUM_DEGREE)
        if not isinstance(averaged := keys.get("average_pixels", False), bool | np.bool_):
            raise InputError(f"average_pixels must be true or false, not {averaged!r}.")
        instrument = Instrument(
            lsf=lsf,
            pixel_width=_pixel_widths(pixels.wavelength) if averaged else None,
            continuum=_stored_continuum(pixels) if mode == "file" else None,
            exclude=intervals("exclude", keys.get("exclude", [])),
            medium=keys.get("medium") or pixels.meta.get("medium") or "vacuum",
            heliocentric=number("heliocentric", keys.get("heliocentric", 0.0)),
            unit=pixels.unit,
            astropy_continuum=continuum,
        )
        values = {f"{name}_0": each.value for name, each in parameters.items()}
        middle = pixels.wavelength[pixels.wavelength.size // 2]
        fwhm = fwhm_at(Plan((), (), (instrument,), ()), values, 0, middle)
        known = {"shift": (0.0, -3 * fwhm, 3 * fwhm), "zero_level": (0.0, -0.5, 0.5)}
        if "shift" in keys:
            shift = number("shift", keys["shift"])
            known["shift"] = (shift, shift - 3 * fwhm, shift + 3 * fwhm)
        if "resolution" in parameters and "resolution" in _free(keys):
            value = parameters["resolution"].value
            parameters["resolution"] = parameter(value, (value / 2, 2 * value))
        elif "resolution" in _free(keys):
            raise InputError("A tabulated line-spread function has no resolution to set free.")
        parameters |= optional_parameters(keys, known, also=("resolution",))
        windows = intervals("windows", keys["windows"]) if "windows" in keys else None
        return cls(pixels, instrument, parameters, fwhm, windows, degree if mode == "fit" else None)

    @cached_property
    def usable(self) -> np.ndarray:
        """Which pixels are good, and not excluded."""
        return self.pixels.good & ~self.pixels.within(self.instrument.exclude)

    @cached_property
    def _seen(self) -> np.ndarray:
        """The wavelengths of the pixels that may be fitted."""
        usable = self.usable & (True if self.windows is None else self.pixels.within(self.windows))
        return self.pixels.wavelength[usable]

    @property
    def coverage(self) -> str:
        """The wavelengths that may be fitted, in words."""
        pixels = self.pixels
        low, high = pixels.wavelength[[0, -1]]
        windows = ", ".join(f"{a:g} to {b:g}" for a, b in self.windows or ())
        masked = (~pixels.good).sum()
        excluded = (pixels.good & ~self.usable).sum()
        return (
            f"{low:.2f} to {high:.2f} Å"
            + f", where {masked} of {pixels.good.size} pixels are masked or lack an error"
            * bool(masked)
            + f", less {excluded} pixels under exclude" * bool(excluded)
            + f", with windows at {windows}" * bool(windows)
        )

    def obstacle(self, lines: Iterable[Transition], z: Range) -> str | None:
        """Return why the pixels at some unseen lines cannot be fitted; None if there are none."""
        near = 1 + self.fwhm / C_KMS
        spans = (self.observed(line, z) for line in lines)
        there = self.pixels.within((low / near, high * near) for low, high in spans)
        if not there.any():
            return None
        if (there & self.usable).any():
            return "lies outside the windows"
        if (there & self.pixels.good).any():
            return "falls on pixels that exclude leaves out"
        return "falls on pixels that are masked or lack an error"

    def observed(self, line: Transition, z: Range) -> np.ndarray:
        """Return where a line falls at the ends of a range, as the data state wavelengths."""
        true = line.wavelength * (1 + np.array(z))
        shift = self.parameters["shift"].value if "shift" in self.parameters else 0.0
        return true * true / self.instrument.true_wavelength(true, shift)

    def sees(self, line: Transition, z: Range) -> bool:
        """Return whether some pixel that may be fitted can show a line."""
        low, high = self.observed(line, z)

        def has_pixels(start: float, end: float) -> bool:
            return bool(self._seen.searchsorted(start) < self._seen.searchsorted(end, "right"))

        near, far = 1 + self.fwhm / C_KMS, 1 + _DAMPED_KMS / C_KMS
        if is_limit(line):
            return has_pixels(0.0, high * near)
        return has_pixels(low / near, high * near) or (
            line.name == "HI 1215" and has_pixels(low / far, low) and has_pixels(high, high * far)
        )

    def typical_flux(self, low: float, high: float) -> float:
        """Return a first guess of the continuum between two wavelengths."""
        part = self.pixels.between(low, high)
        flux = np.sort(self.pixels.flux[part][self.usable[part]])
        return float(flux[3 * flux.size // 4]) if flux.size else np.nan


def _free(keys: Mapping[str, Any]) -> list[Any]:
    free = keys.get("free", [])
    return list(free) if is_sequence(free) else [free]


def optional_parameters(
    keys: Mapping[str, Any], known: Mapping[str, tuple[float, ...]], also: tuple[str, ...] = ()
) -> dict[str, Number]:
    """Return those parameters that are given or ``free``, from each one's start and range."""
    free = _free(keys)
    for name in free:
        if not isinstance(name, str) or name not in (*known, *also):
            raise unknown("name in free:", name, (*also, *known))
    parameters = {}
    for name, (value, low, high) in known.items():
        if name in keys or name in free:
            value = number(name, keys.get(name, value))
            if not low <= value <= high:
                raise InputError(f"{name} is {value:g}; it must be from {low:g} to {high:g}.")
            parameters[name] = parameter(value, (low, high), fixed=name not in free)
    return parameters


def _line_spread(
    pixels: Pixels, keys: Mapping[str, Any]
) -> tuple[TabulatedLSF | Curve | None, dict[str, Number]]:
    names = ("resolution", "fwhm", "lsf")
    given = [(name, keys[name]) for name in names if name in keys]
    if len(given) > 1:
        raise InputError(f"Give only one of {' and '.join(name for name, _ in given)}.")
    given = given or [(key, pixels.meta[key]) for key in names if pixels.meta.get(key) is not None]
    if not given:
        raise InputError(
            "The spectrum does not state its resolution. "
            "Give resolution (R), fwhm (km/s) or lsf (a table)."
        )
    name, value = given[0]
    if name == "lsf":
        if isinstance(value, GaussianLSF):
            return None, {"resolution": copy_of(value.resolution)}
        if not isinstance(value, TabulatedLSF):
            raise InputError(f"lsf must be a table's path or a TabulatedLSF, not {value!r}.")
        return value, {}
    curve = None
    if is_sequence(value):
        if isinstance(value, u.Quantity):
            value = value.to_value(KMS if name == "fwhm" else u.one)
        curve = _per_pixel(pixels, name, value)
        value = float(np.median(curve.values))
        curve = Curve(curve.wavelength, (curve.values / value) ** (-1 if name == "fwhm" else 1))
    value = positive(name, value)
    resolution = C_KMS / value if name == "fwhm" else value
    if not 50 <= resolution <= 1e7:
        raise InputError(
            f"{name} = {value:g} is not plausible: resolution is λ/Δλ, and fwhm is in km/s."
        )
    return curve, {"resolution": parameter(resolution, fixed=True)}


def _per_pixel(pixels: Pixels, name: str, values: Any) -> Curve:
    """Return a curve through the positive ones of some values for each pixel."""
    try:
        values = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        values = np.empty(0)
    if values.ndim != 1 or values.size != pixels.size:
        raise InputError(
            f"{name} must be one number, or one for each spectrum, "
            f"or one for each of {pixels.size} pixels."
        )
    values = values[pixels.index]
    known = np.isfinite(values) & (values > 0)
    if not known.any():
        raise InputError(f"The spectrum's {name} is nowhere above 0.")
    return Curve(pixels.wavelength[known], values[known])


def _astropy_continuum(model: Model, pixels: Pixels, keys: Mapping[str, Any]) -> AstropyContinuum:
    if "continuum_degree" in keys:
        raise InputError("A continuum that is an astropy model takes no continuum_degree.")
    continuum = AstropyContinuum(model)
    unit = continuum.unit(pixels.wavelength[pixels.wavelength.size // 2])
    if unit != u.one and not unit.is_equivalent(pixels.unit):
        raise InputError(
            f"The continuum is in {unit}, but the flux is in {pixels.unit or 'no unit'}."
        )
    return continuum


def _stored_continuum(pixels: Pixels) -> Curve:
    values = pixels.meta.get("continuum")
    if values is None:
        raise InputError('continuum = "file" needs a spectrum that comes with a continuum.')
    if isinstance(values, u.Quantity):
        values = values.to_value(pixels.unit)
    return _per_pixel(pixels, "continuum", values)


def _pixel_widths(wavelength: np.ndarray) -> Curve:
    """Return each pixel's width in km/s, from its nearer neighbour: the other may be missing."""
    wavelength = np.unique(wavelength)
    if wavelength.size < 2:
        raise InputError("average_pixels needs at least two pixels.")
    gaps = np.pad(C_KMS * np.diff(np.log(wavelength)), 1, mode="edge")
    return Curve(wavelength, np.minimum(gaps[:-1], gaps[1:]))
