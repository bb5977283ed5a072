"""An absorber's lines, and the ranges that suit them."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable
from typing import Any

from astroqso.atomic import UNKNOWN_ION, Transition, find_lines, names_whole_ion, rotational_level
from astroqso.atomic.lyman import LIMITS, up_to_limit
from astroqso.constants import TAU_SCALE
from astroqso.errors import InputError
from astroqso.models.numbers import is_sequence
from astroqso.models.plan import Absorber, Range

_HYDROGEN = ("HI", UNKNOWN_ION)
# These ions may be in hot gas, and get a wider range of b.
_HIGH_IONS = ("CIV", "SiIV", "NV", "OVI", "SVI", "NeVIII", "MgX", "PV", "OIV", "OV", "NIV")
# These survive only in the cold cores of clouds, where b can be under 1 km/s.
_COLD_MOLECULES = ("HD", "CO")
# They and D I are at most about 3e-4 of hydrogen, whose own range ends at 22.5.
_TRACE_MOST = 19.0


def named_lines(
    names: Any,
    extra: Iterable[Transition] = (),
    covered: Callable[[Transition], bool] | None = None,
) -> tuple[Transition, ...]:
    """Return the transitions that names stand for, once each.

    Bare H I and D I include their Lyman limits. If ``covered`` is given, a bare ion stands for
    those that pass it, and any other name must.
    """
    lines: list[Transition] = []
    extra = tuple(extra)
    for name in names if is_sequence(names) else [names]:
        found = [name] if isinstance(name, Transition) else find_lines(name, extra)
        whole = isinstance(name, str) and names_whole_ion(name, extra)
        if whole and found[0].ion in LIMITS:
            found = up_to_limit(found)
        if covered is not None:
            seen = list(filter(covered, found))
            if not seen:
                raise OutsideData(getattr(name, "name", name), found)
            if whole:
                found = seen
        # A molecule's levels are reported in the order of their first lines.
        lines += sorted(found, key=lambda line: getattr(rotational_level(line.ion), "j", 0))
    if not lines:
        raise InputError('Name at least one line, as in lines = ["MgII 2796", "MgII 2803"].')
    return tuple(dict.fromkeys(lines))


class OutsideData(InputError):
    """A named line that no good pixel sees."""

    def __init__(self, name: str, lines: list[Transition]) -> None:
        super().__init__(f"{name} lies outside the data")
        self.name, self.lines = name, lines


def default_ranges(absorber: Absorber, fwhm: float) -> dict[str, Range]:
    """Return the ranges of all but z that suit the ions, at a resolution of ``fwhm`` km/s."""
    lows, highs, columns = [], [], {}
    for ion in absorber.ions:
        molecule = level.molecule if (level := rotational_level(ion)) else None
        # Chosen: without a lower bound on b, an unresolved line could hide any column.
        low, high = min(max(fwhm / 8, 1.0), 10.0), 80.0 if ion in _HIGH_IONS else 40.0
        if ion in _HYDROGEN:
            low, high = max(low, 5.0 if ion == "HI" else 1.0), 150.0
        if molecule in _COLD_MOLECULES:
            low /= 2
        scale = math.sqrt(absorber.width_terms(ion)[0])
        lows.append(low / scale)
        highs.append(max(high, 2 * fwhm) / scale)
        strength = max(line.f * line.wavelength for line in absorber.lines if line.ion == ion)
        # From an optical depth of 0.001 at b = 5 km/s, to far into saturation.
        least = round(math.log10(0.005 / (TAU_SCALE * strength)), 1)
        most = 22.5 if ion in _HYDROGEN or ion.startswith("H2") else round(least + 7.5, 1)
        if ion == "DI" or molecule in _COLD_MOLECULES:
            most = max(most, _TRACE_MOST)
        columns[absorber.column(ion)] = (min(least, 18.0), min(most, 23.0))
    ranges = {"b": (min(lows), max(highs))}
    if absorber.broadening == "compound":
        ranges["temperature"] = (10.0, 1e6)
    return ranges | columns
