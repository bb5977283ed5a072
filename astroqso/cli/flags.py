"""A job's keys as flags of the same names."""

from __future__ import annotations

import argparse
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

from astroqso.errors import InputError

Flags = dict[str, dict[str, Any]]


def _count_or_auto(word: str) -> int | str:
    return int(word) if word.isdecimal() else word


def _flag(metavar: str, text: str, kind: Any = str, several: bool = False) -> dict[str, Any]:
    more = {"nargs": "+", "action": "extend"} if several else {}
    return {"metavar": metavar, "help": text, "type": kind} | more


def _range(metavar: str, text: str) -> dict[str, Any]:
    # A repeat replaces the first: joined, two single values would pass for a range.
    return _flag(metavar, text, float) | {"nargs": "+"}


def _switch(text: str) -> dict[str, Any]:
    return {"action": argparse.BooleanOptionalAction, "help": text}


ABSORBER: Flags = {
    "lines": _flag("NAME", 'such as "MgII 2796" "MgII 2803"; MgII is all covered', str, True),
    "z": _range("Z", "one redshift, or the two ends of a range"),
    "components": _flag("N", "their number, or auto (the default)", _count_or_auto),
    "max_components": _flag("N", "the most that auto may choose", int),
    "b": _range("KM/S", "the two ends of the range of b, or one value to fix it"),
    "log_n": _range("LOG_N", "the same for log N"),
    "profile": _flag("NAME", "voigt (the default), doppler or pseudo-voigt"),
    "broadening": _flag("NAME", "turbulent (the default), thermal or compound"),
    "temperature": _range("K", "the range of T, for compound broadening"),
    "start": _flag("TABLE", "components to start from"),
    "covering": _flag("SHARE", "the share of the source that is covered", float),
    "delta_alpha": _flag("PPM", "the change in the fine-structure constant", float),
}
READER: Flags = {
    "error_file": _flag("FILE", "the errors, if they are stored apart"),
    "format": _flag("NAME", "the file's format, if its content does not tell"),
    "columns": _flag("ROLE=COLUMN", "such as wavelength=1 flux=FLUX ivar=3", str, True),
    "wavelength_unit": _flag("UNIT", "such as Angstrom, nm or um"),
    "medium": _flag("NAME", "vacuum or air; by default from the header, else vacuum"),
}
SPECTRUM: Flags = {
    "resolution": _flag("R", "the resolving power; by default from the file", float),
    "fwhm": _flag("KM/S", "the instrument's full width at half maximum, instead", float),
    "lsf": _flag("TABLE", "a tabulated line-spread function, instead"),
    "lsf_pixel_size": _flag("ANGSTROM", "the size of the pixels that the table counts in", float),
    "windows": _flag("LOW HIGH", "observed ranges to fit, in Angstrom", float, True),
    "exclude": _flag("LOW HIGH", "observed ranges to leave out, in Angstrom", float, True),
    "continuum": _flag("NAME", "fit (the default), normalized or file"),
    "continuum_degree": _flag("N", "of the Legendre series in each window; 2 by default", int),
    "heliocentric": _flag("KM/S", "a correction that the wavelengths still lack", float),
    "average_pixels": _switch("average the model over each pixel"),
    "shift": _flag("KM/S", "the spectrum's velocity offset", float),
    "zero_level": _flag("SHARE", "the flux in a black line, over the continuum", float),
    **READER,
}
SEARCH: Flags = {
    "seed": _flag("N", "the same seed gives the same result", int),
    "free": _flag(
        "NAME", "also fit resolution, shift, zero_level, covering or delta_alpha", str, True
    ),
    "strategy": _flag("NAME", "default, moves, cmaes, paper or local"),
    "criterion": _flag("NAME", "bic (the default) or aicc"),
    "noise": _flag("NAME", "estimate (the default), or trust the errors as stated"),
    "reject_spikes": _switch("leave out spikes; by default only when the number is chosen"),
    "interlopers": _switch("fit unrelated lines too; by default only when the number is chosen"),
    "prior": _flag("NAME", "physical or flat; by default physical when the number is chosen"),
    "budget": _flag("N", "the most evaluations that the search may spend", int),
    "samples": _flag("STEPS", "sample the posterior, for at most this many steps", int),
    "rivals": _flag("N", "search again from this many random starts", int),
    "atomic_data": _flag("FILE", "a VPFIT atom.dat, or the set morton2003 or murphy2014"),
}


def add_flags(parser: Any, flags: Flags) -> None:
    """Add a flag for each key, spelt with hyphens or as in a job."""
    for key, keywords in flags.items():
        parser.add_argument(*dict.fromkeys([f"--{key.replace('_', '-')}", f"--{key}"]), **keywords)


def add_overwrite(parser: Any) -> None:
    """Add the flag that every command has which writes files."""
    parser.add_argument("--overwrite", action="store_true", help="replace files that exist")


def stem(path: Path) -> str:
    """Return the name that a command's output takes from its input."""
    if path.is_dir():
        return path.resolve().name
    return Path(path.name.removesuffix(".gz")).stem


def given(args: argparse.Namespace, keys: Iterable[str]) -> dict[str, Any]:
    """Return the flags that were given, as a job would hold them."""
    values = {key: getattr(args, key) for key in keys}
    return {key: _as_in_job(key, value) for key, value in values.items() if value is not None}


def _as_in_job(key: str, value: Any) -> Any:
    if key == "lines":
        return line_names(value)
    if key == "columns":
        pairs = [word.partition("=") for word in value]
        if not all(role and column for role, _, column in pairs):
            raise InputError("--columns takes ROLE=COLUMN, as in --columns wavelength=1 flux=FLUX.")
        return {role: _count_or_auto(column) for role, _, column in pairs}
    if key in ("windows", "exclude"):
        if len(value) % 2:
            raise InputError(f"--{key} takes pairs of wavelengths, but got {len(value)} numbers.")
        return [value[i : i + 2] for i in range(0, len(value), 2)]
    if key in ("z", "b", "log_n", "temperature") and len(value) == 1:
        return value[0]
    return value


def line_names(words: Iterable[str]) -> list[str]:
    """Return names of lines, which may have come without quotes, as in MgII 2796 2803."""
    names: list[str] = []
    for word in filter(None, map(str.strip, ",".join(words).split(","))):
        if names and re.fullmatch(r"[IVX]+\**", word) and re.fullmatch("[A-Z][a-z]?", names[-1]):
            names[-1] += word
        elif names and re.fullmatch(r"[LWAd]\d+([PQR]\d+)?", word):  # A molecule's band.
            species = names[-1].split()[0]
            names[-1:] = [*names[-1:] * (species != names[-1]), f"{species} {word}"]
        elif names and re.fullmatch(r"\d{3,}\.?\d*", word):
            ion = re.sub(r"\s*\d{3,}\.?\d*$", "", names[-1])
            names[-1:] = [*names[-1:] * (ion != names[-1]), f"{ion} {word}"]
        else:
            names.append(word)
    return names
