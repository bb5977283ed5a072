"""The table of a survey's targets: one row for each absorber, or for each quasar's spectrum."""

from __future__ import annotations

import csv
import io
import os
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

from astropy import units as u
from astropy.table import Column, Table

from astroqso.errors import InputError
from astroqso.io.files import expanded
from astroqso.io.job import PATH_KEYS, TABLE_KEYS, is_path
from astroqso.io.tables import cells
from astroqso.io.tables.numerals import to_float
from astroqso.io.tables.rows import NoHeader, Rows, check_columns, column_name, note, read_ecsv
from astroqso.io.tables.text import read_text

REQUIRED, OF_QUASARS = ("id", "file", "z_min", "z_max"), ("id", "file", "z_quasar")
COLUMNS: dict[str, Callable[[str], Any]] = {
    # A saved result is no target.
    **dict.fromkeys((key for key in PATH_KEYS if key != "result"), str),
    **dict.fromkeys(("format", "wavelength_unit"), str),
    **dict.fromkeys(("medium", "continuum", "profile", "broadening"), str.lower),
    **dict.fromkeys(("strategy", "criterion", "noise", "prior"), str.lower),
    **dict.fromkeys(("z_min", "z_max", "fwhm", "lsf_pixel_size", "heliocentric"), to_float),
    **dict.fromkeys(("shift", "zero_level", "covering", "delta_alpha"), to_float),
    **dict.fromkeys(
        ("continuum_degree", "max_components", "seed", "samples", "rivals", "budget"), cells.whole
    ),
    **dict.fromkeys(("average_pixels", "reject_spikes", "interlopers"), cells.truth),
    **dict.fromkeys(("windows", "exclude"), cells.ranges),
    **dict.fromkeys(("b", "log_n"), cells.one_range),
    "lines": cells.names,
    "free": lambda cell: cells.names(cell.lower()),
    "temperature": lambda cell: cells.one_range(cell, cells.large_number),
    "resolution": cells.large_number,
    "components": cells.count,
    "columns": cells.roles,
}
_KNOWN = ("id", *COLUMNS)
# What a row of a quasar may say: of its spectrum, and of the quasar as a whole.
_OF_SPECTRUM = tuple(
    key
    for key in TABLE_KEYS["spectra"]
    if key in COLUMNS and key not in ("continuum_degree", "free")
)
_OF_QUASAR = {"z_quasar": to_float, "seed": COLUMNS["seed"], "noise": COLUMNS["noise"]}
# Columns that bring no warning: those of the doublet search, and of usual catalogues.
_SILENT = ("ion", "z", "ratio", "flags", "z_em", "z_qso", "z_quasar")
_UNITS = {
    **dict.fromkeys(("fwhm", "b", "shift", "heliocentric"), u.km / u.s),
    **dict.fromkeys(("windows", "exclude", "lsf_pixel_size"), u.AA),
    "temperature": u.K,
}


class Target(NamedTuple):
    """A row: its name and its job keys, or else the ``fault`` of a cell."""

    id: str
    keys: dict[str, Any]
    fault: str = ""


class Targets:
    """A checked table, which makes each `Target` only when it is asked for.

    Parameters
    ----------
    source : path-like or astropy.table.Table
        A CSV or ECSV file, whose paths are relative to its folder, or a table.

    Attributes
    ----------
    ids : list of str
        In sorted order.
    columns : list of str
        The header's names, in lower case.
    quasars : bool
        Whether the rows are quasars' spectra, several of which may share an id.
    """

    def __init__(self, source: str | os.PathLike[str] | Table) -> None:
        if isinstance(source, Table):
            name, text, self._folder = "the table of targets", _as_csv(source), Path.cwd()
        elif isinstance(source, str | os.PathLike):
            name, text = os.fspath(source), read_text(source)
            self._folder = expanded(source).absolute().parent
            if text.startswith("# %ECSV"):
                text = _as_csv(read_ecsv(text, name))
        else:
            raise InputError(f"targets must be a path or a Table, not {type(source).__name__}.")
        self._rows, self.quasars = _rows_and_kind(text, name)
        self.columns = self._rows.columns
        check_columns([each for each in self.columns if each not in _SILENT], _KNOWN, name)
        self._parsers = COLUMNS
        if self.quasars:
            self._parsers = {key: COLUMNS[key] for key in _OF_SPECTRUM} | _OF_QUASAR
            # In a table of quasars, b is a Galactic latitude.
            for key in sorted((COLUMNS.keys() - self._parsers.keys() - {"b"}) & {*self.columns}):
                note(name, f"The column {key} has no effect on a whole sight line.")
        if "transitions" in self.columns:
            note(name, "The column transitions is ignored. Name them in a column lines.")
        self.ids = self._checked_ids()

    def __len__(self) -> int:
        return len(self.ids)

    def __iter__(self) -> Iterator[Target]:
        groups: Iterable[list[dict[str, str]]] = ([row] for _, row in self._rows)
        if self.quasars:
            by_id = defaultdict(list)
            for _, row in self._rows:
                by_id[_id(row)].append(row)
            groups = by_id.values()
        for rows in groups:
            try:
                keys = [self._keys(row) for row in rows]
                yield Target(_id(rows[0]), _of_quasar(keys) if self.quasars else keys[0])
            except InputError as error:
                yield Target(_id(rows[0]), {}, str(error))

    def others(self) -> tuple[list[str], dict[str, list[str]]]:
        """Return the names of the user's own columns, and each id's first cell that is filled."""
        used = {"id", "transitions", "", *self._parsers} - {"z_quasar"}
        names = [name for name in dict.fromkeys(self.columns) if name not in used]
        found: dict[str, list[str]] = {}
        for _, row in self._rows if names else ():
            earlier = found.get(_id(row), [""] * len(names))
            found[_id(row)] = [cell or row[name] for cell, name in zip(earlier, names, strict=True)]
        return names, found

    def _checked_ids(self) -> list[str]:
        ids: set[str] = set()
        for number, row in self._rows:
            name = _id(row)
            if not name or not name.isprintable():
                raise InputError(
                    f"Line {number} of {self._rows.name} has the id {name!r}. "
                    "Give each target a name of printable characters."
                )
            if name in ids and not self.quasars:
                first = next(line for line, other in self._rows if _id(other) == name)
                raise InputError(
                    f"Duplicate id {name!r} in lines {first} and {number} of {self._rows.name}. "
                    "Give each target its own."
                )
            ids.add(name)
        if skipped := self._rows.skipped:
            note(
                self._rows.name,
                f"Line {min(skipped)} starts with #, so it is skipped ({len(skipped)} in all). "
                "If that is a target's id, put it in quotation marks.",
            )
        return sorted(ids)

    def _keys(self, row: dict[str, str]) -> dict[str, Any]:
        keys: dict[str, Any] = {}
        for name, cell in row.items():
            if name not in self._parsers:
                continue
            if cells.is_empty(cell):
                if name in REQUIRED:
                    raise InputError(f"The table gives no {name}.")
                continue
            try:
                keys[name] = self._parsers[name](cell)
            except ValueError as error:
                raise InputError(f"The table gives {cell[:60]!r} for {name}. {error}") from None
            if is_path(name, cell):
                keys[name] = str(self._folder / expanded(cell))
        if not self.quasars:
            keys["z"] = [keys.pop("z_min"), keys.pop("z_max")]
        return keys


def _rows_and_kind(text: str, name: str) -> tuple[Rows, bool]:
    """Return a table's rows, and whether they are quasars."""
    try:
        return Rows(text, name, REQUIRED), False
    except NoHeader as error:
        # With half a range of z, it is a table of absorbers that has a slip in its header.
        if {"z_min", "z_max"} & {*error.nearest}:
            raise
        for_absorbers = error
    try:
        return Rows(text, name, OF_QUASARS), True
    except NoHeader as error:
        if "z_quasar" in error.nearest:
            raise
    raise InputError(f"{for_absorbers} For whole sight lines it is {','.join(OF_QUASARS)}.")


def _of_quasar(rows: list[dict[str, Any]]) -> dict[str, Any]:
    """Return a quasar's keys, with those of each of its rows under ``spectra``."""
    keys: dict[str, Any] = {}
    for name in _OF_QUASAR:
        values = {row.pop(name) for row in rows if name in row}
        if len(values) > 1:
            raise InputError(f"The rows of this quasar differ in {name}.")
        if values:
            keys[name] = values.pop()
    if "z_quasar" not in keys:
        raise InputError("The table gives no z_quasar.")
    return keys | {"spectra": rows}


def _id(row: dict[str, str]) -> str:
    """Return a row's id, with plain blanks for the non-breaking ones of a web page or a paper."""
    return "".join(" " if unicodedata.category(c) == "Zs" else c for c in row["id"])


def _as_csv(table: Table) -> str:
    """Return a table as text, in the units of the job's keys."""
    table, texts = Table(table, copy=False), []
    for name, column in table.columns.items():
        key = column_name(name)
        if key not in _KNOWN:
            # It is only passed through, so whatever is no plain column becomes its text.
            plain = column.tolist() if isinstance(column, Column) else list(map(str, column))
            texts.append([" ".join(_as_cell(value).split()) for value in plain])
            continue
        if column.unit is not None and column.unit != (unit := _UNITS.get(key, u.one)):
            raise InputError(f"The column {name} is in {column.unit}. Give it in '{unit}'.")
        texts.append([_as_cell(value) for value in column.tolist()])
    text = io.StringIO()
    writer = csv.writer(text, quoting=csv.QUOTE_ALL, lineterminator="\n")
    writer.writerows([table.colnames, *zip(*texts, strict=True)])
    return text.getvalue()


def _as_cell(value: Any) -> str:
    if isinstance(value, list | tuple):
        return ";".join(map(_as_cell, value))
    return "" if value is None else os.fsdecode(value) if isinstance(value, bytes) else str(value)
