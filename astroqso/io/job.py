"""Job files: TOML that names the spectra, the absorbers and the settings of a fit."""

from __future__ import annotations

import os
import re
import tomllib
from collections.abc import Callable, Mapping
from datetime import date, time
from pathlib import Path
from typing import Any

import tomli_w

from astroqso.atomic import SET_NAMES
from astroqso.errors import InputError, unknown
from astroqso.io.files import expanded
from astroqso.io.spectra.record import Request
from astroqso.io.tables.text import read_text
from astroqso.models.builder import build

READER_KEYS = ("file", "error_file", "format", "columns", "wavelength_unit")
SPECTRUM_KEYS = (*build.SPECTRUM_KEYS, "lsf_pixel_size")
TABLE_KEYS = {"spectra": (*READER_KEYS, *SPECTRUM_KEYS), "absorbers": build.ABSORBER_KEYS}
FIT_KEYS = (
    *("seed", "strategy", "criterion", "noise", "reject_spikes", "interlopers", "prior"),
    *("budget", "samples", "rivals"),
)
MODEL_KEYS = ("atomic_data", "transitions", *TABLE_KEYS)
# The editor writes these: a saved result in place of a fit, and what was done to it by hand.
EDIT_KEYS = ("result", "edits")
TOP_KEYS = (*FIT_KEYS, *MODEL_KEYS, *EDIT_KEYS)
ABSORBER_FREE = ("covering", "delta_alpha")
LSF_KEYS = {"resolution", "fwhm", "lsf"}
PATH_KEYS = ("file", "error_file", "lsf", "start", "atomic_data", "result")
# Keys whose values are words from a fixed list. Capitals do not matter in them.
_WORD_KEYS = {
    *("continuum", "medium", "profile", "broadening", "components", "free"),
    *("strategy", "criterion", "noise", "prior", "action"),
}
_SPELLINGS = {"normalised": "normalized", "vac": "vacuum"}
# What word processors and web pages put in place of TOML's own marks.
_TYPOGRAPHY = str.maketrans("“”„‘’−\xa0\u202f\u2009", '"""\'\'-   ', "\u200b")
_BACKSLASH = "Write a path with / or in single quotes, since \\ starts an escape."
_HINTS = {
    r'"[^"]*\\': _BACKSLASH,
    r"^```": "Remove the marks that a web page or a chat put around it.",
    r"\b(True|False|TRUE|FALSE)\b": "Write true and false in lower case.",
    r"=\s*-?\d+,\d": "Write a decimal point, and put a range in square brackets.",
    r"=.*(?<![\w.])(\.\d|\d+\.(?!\d))": "Write a digit on both sides of a decimal point.",
    r"=[\s\[]*[A-Za-z./~]": "Put text in quotes.",
    r"^\s*\w+\s*:": "Write = between a key and its value.",
}

Job = dict[str, Any]


def read_job(path: str | os.PathLike[str]) -> Job:
    """Return a job file's content, with its keys checked and its paths made absolute.

    Nothing is required of it yet, so that it may be the template of a survey.
    """
    text = read_text(path)
    try:
        content = _parsed(text)
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}.{_advice(text, error)}") from None
    if not content:
        raise InputError(f"{path} is empty: it holds no keys.")
    try:
        return checked_job(content, expanded(path).parent)
    except InputError as error:
        raise InputError(f"{path}: {error}") from None


def _parsed(text: str) -> Job:
    try:
        return tomllib.loads(text)
    except tomllib.TOMLDecodeError:
        # Typographic marks are replaced only on a second try, since a file's name may hold them.
        return tomllib.loads(text.translate(_TYPOGRAPHY))


def _advice(text: str, error: Exception) -> str:
    """Return the line at fault, with the cure if it is one of the usual slips."""
    if not (place := re.search(r"at line (\d+)", str(error))):
        return ""
    line = text.split("\n")[int(place[1]) - 1].strip()[:200]
    hint = next((hint for slip, hint in _HINTS.items() if re.search(slip, line)), "")
    return f" The line is `{line}`. {hint}".rstrip()


def checked_job(content: Mapping[str, Any], folder: str | os.PathLike[str] = "") -> Job:
    """Return a copy of a job whose keys are all known, with paths taken from ``folder``."""
    job = _known(content, TOP_KEYS, "at the top")
    for name, known in TABLE_KEYS.items():
        tables = job.get(name, [])
        tables = [tables] if isinstance(tables, Mapping) else tables
        if not isinstance(tables, list | tuple) or not all(isinstance(t, Mapping) for t in tables):
            raise InputError(f"Each of the {name} must be a table under a line [[{name}]].")
        if name in job:
            job[name] = [_known(table, known, f"in [[{name}]]") for table in tables]
    if "edits" in job:
        job["edits"] = _checked_edits(job["edits"])
    return _with_paths(job, lambda key, path: _absolute(key, path, Path(folder)))


def _checked_edits(edits: Any) -> list[Job]:
    edits = [edits] if isinstance(edits, Mapping) else edits
    if not isinstance(edits, list | tuple) or not all(isinstance(e, Mapping) for e in edits):
        raise InputError("Each of the edits must be a table under a line [[edits]].")
    for number, edit in enumerate(edits):
        if "action" not in edit:
            raise InputError(f'Edit {number} needs an action, as in action = "refit".')
    return list(map(respelt, edits))


def _known(table: Mapping[str, Any], known: tuple[str, ...], where: str) -> Job:
    homes = {f"in [[{name}]]": keys for name, keys in TABLE_KEYS.items()}
    homes["at the top, above the first table"] = TOP_KEYS
    for key in table:
        if key in known:
            continue
        if home := next((home for home, keys in homes.items() if key in keys), None):
            raise InputError(f"The key {key!r} stands {where}, but belongs {home}.")
        raise unknown(f"key {where}:", key, known)
    return respelt(table)


def respelt(keys: Mapping[str, Any]) -> Job:
    """Return keys with choices such as "FIT" or "normalised" as this package spells them."""

    def word(value: Any) -> Any:
        if isinstance(value, list | tuple):
            return list(map(word, value))
        if not isinstance(value, str):
            return value
        value = value.strip().lower()
        return _SPELLINGS.get(value, value)

    return {key: word(value) if key in _WORD_KEYS else value for key, value in keys.items()}


def is_path(key: str, value: Any) -> bool:
    """Return whether a key's value names a file. That of ``atomic_data`` may name a set instead."""
    if key not in PATH_KEYS or not isinstance(value, str | os.PathLike):
        return False
    return not (key == "atomic_data" and value in SET_NAMES)


def _with_paths(table: Mapping[str, Any], change: Callable[[str, str], str]) -> Job:
    """Return a copy of a job, or of one of its tables, with each path changed."""
    changed = dict(table)
    for key, value in table.items():
        if key in TABLE_KEYS:
            changed[key] = [_with_paths(each, change) for each in value]
        elif is_path(key, value):
            changed[key] = change(key, os.fspath(value))
        elif key in PATH_KEYS and isinstance(value, int | float | list | dict | date | time):
            raise InputError(f"{key} must be one path in quotes, not {value!r}.")
    return changed


def _absolute(key: str, name: str, folder: Path) -> str:
    if not name.strip():
        raise InputError(f"{key} is empty. Give a file's path.")
    path = folder / expanded(name)
    if not os.path.lexists(path):
        if re.search(r"[\b\t\n\f\r]", name):
            raise InputError(f"{key} reads as {name!r}. {_BACKSLASH}")
        # A job that was written on Windows.
        if os.path.lexists(other := folder / name.replace("\\", "/")):
            path = other
    # Only the folder is resolved: the partner of a linked file lies beside the link.
    return str(Path(os.path.realpath(path.parent), path.name))


def overlaid(table: Job, keys: Job) -> Job:
    """Return a job's table with new keys, and without those that they contradict."""
    dropped, keys = set(), respelt(keys)
    if LSF_KEYS & keys.keys():
        dropped |= LSF_KEYS if "lsf" in keys else {*LSF_KEYS, "lsf_pixel_size"}
    if keys.get("components", "auto") != "auto":
        dropped.add("max_components")
    if keys.get("continuum", "fit") != "fit":
        dropped.add("continuum_degree")
    return {key: value for key, value in table.items() if key not in dropped} | keys


def job_paths(job: Job) -> list[Path]:
    """Return the files that a job names."""
    tables = [job, *(table for name in TABLE_KEYS for table in job.get(name, []))]
    names = [each[key] for each in tables for key in PATH_KEYS if is_path(key, each.get(key))]
    return [Path(Request.of(name).name) for name in names]


def job_text(job: Job, folder: str | os.PathLike[str]) -> str:
    """Return a job as the TOML of a file in ``folder``.

    Files nearby get relative paths, so that they can be moved together with the job.
    """
    home = Path(os.path.realpath(folder))

    def nearby(key: str, name: str) -> str:
        for steps, base in enumerate([home, *home.parents[:-1]][:3]):
            if Path(name).is_relative_to(base):
                return Path(*[".."] * steps, Path(name).relative_to(base)).as_posix()
        return name

    job = _with_paths(job, nearby)
    lists = (*TABLE_KEYS, "transitions", "edits")
    names = [name for name in lists if isinstance(job.get(name), list)]
    blocks = [_lines({key: value for key, value in job.items() if key not in names})]
    blocks += [f"[[{name}]]\n{_lines(table)}" for name in names for table in job[name]]
    return "\n".join(filter(None, blocks))


def _lines(table: Mapping[str, Any]) -> str:
    return "".join(f"{_pair(key, value)}\n" for key, value in table.items())


def _pair(key: str, value: Any) -> str:
    return tomli_w.dumps({key: 0}).removesuffix("0\n") + _inline(value)


def _inline(value: Any) -> str:
    """Return a value on one line. The library would give each end of a range a line of its own."""
    if isinstance(value, Mapping):
        return f"{{ {', '.join(_pair(*item) for item in value.items())} }}"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_inline, value))}]"
    return tomli_w.dumps({"v": value}).removeprefix("v = ").rstrip("\n")
