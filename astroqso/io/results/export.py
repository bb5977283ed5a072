"""A result's tables for other programs, in which a user's text stays text."""

from __future__ import annotations

import csv
import io
import math
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
from astropy.io import fits
from astropy.table import Table

from astroqso.errors import InputError, unknown
from astroqso.io.results.report import DASH, INTERVAL, cell, printable, shown_columns

SUFFIXES = {
    "csv": (".csv",),
    "ecsv": (".ecsv",),
    "fits": (".fits", ".fit"),
    "latex": (".tex",),
    "fort.13": (".13", ".f13"),
    "fort.26": (".26", ".f26"),
}
_LATEX = {mark: f"\\{mark}" for mark in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    # At the start of a row, LaTeX would take [ or * for an option of the \\ before it.
    "[": "{[}",
    "*": "{*}",
}
_ION = re.compile(r"([A-Z][a-z]?)([IVX]+)(\**(?: [\d.]+)?)")
_MOLECULE = re.compile(r"(H2|HD|CO)J(\d+)((?: [\d.]+)?)")
_SYMBOLS = {
    "z": "$z$",
    "velocity": "$v$",
    "b": "$b$",
    "b_turb": r"$b_\mathrm{turb}$",
    "temperature": "$T$",
    "t01": "$T_{01}$",
    "t_ex": r"$T_\mathrm{ex}$",
    "log_n": r"$\log N$",
    "n_components": "Components",
    "wavelength": r"$\lambda$",
    "ew": "$W_0$",
    "ew_model": "$W_0$ of the model",
    "log_n_aod": r"$\log N_\mathrm{a}$",
    "dv90": r"$\Delta v_{90}$",
}


def chosen_format(path: Path | None, name: str | None) -> str:
    """Return the format that is named, or else the one that a file's suffix stands for."""
    if name is not None:
        if name not in SUFFIXES:
            raise unknown("format", name, SUFFIXES)
        return name
    for name, suffixes in SUFFIXES.items():
        if path is not None and path.suffix.lower() in suffixes:
            return name
    raise InputError(
        f"Name the format ({', '.join(SUFFIXES)}), or a file that ends in one of "
        f"{', '.join(suffixes[0] for suffixes in SUFFIXES.values())}."
    )


def csv_text(table: Table) -> str:
    """Return a table at full precision, with an empty cell where a number is missing."""

    def entry(value: Any) -> Any:
        if isinstance(value, str):
            # A spreadsheet would run it as a formula.
            return "'" * bool(re.match(r"\s*[=+@-]", value)) + printable(value)
        return "" if isinstance(value, float) and math.isnan(value) else value

    text = io.StringIO()
    rows = zip(*(column.tolist() for column in table.itercols()), strict=True)
    csv.writer(text, lineterminator="\n").writerows(map(entry, r) for r in (table.colnames, *rows))
    return text.getvalue()


def ecsv_text(table: Table) -> str:
    """Return a table with its units and types."""
    text = io.StringIO()
    table.write(text, format="ascii.ecsv")
    return text.getvalue()


def fits_bytes(table: Table, name: str, header: Mapping[str, Any]) -> bytes:
    """Return a FITS file with a binary table. FITS knows only ASCII, so the rest is spelt out."""
    table = Table(table.columns)
    for column in [each for each in table.colnames if table[each].dtype.kind == "U"]:
        texts = [printable(text).encode("ascii", "backslashreplace") for text in table[column]]
        table[column] = np.array(texts, dtype=bytes)
    extension = fits.table_to_hdu(table)
    extension.name = name
    extension.header.update(header)
    content = io.BytesIO()
    fits.HDUList([fits.PrimaryHDU(), extension]).writeto(content)
    return content.getvalue()


def latex_text(table: Table, comment: str) -> str:
    """Return a ``tabular`` that needs no package, with values rounded to suit their errors."""
    names = shown_columns(table)
    titles = [_SYMBOLS.get(name) or _escaped(name.replace("_", " ").capitalize()) for name in names]
    rows = [[_latex_cell(row, name) for name in names] for row in table]
    lines = [
        f"% {comment}",
        rf"\begin{{tabular}}{{{'l' * len(names)}}}",
        r"\hline",
        _row(titles),
        _row([_latex_unit(table, name) for name in names]),
        r"\hline",
        *map(_row, rows),
        r"\hline",
        r"\end{tabular}",
    ]
    return "\n".join(lines) + "\n"


def _row(cells: list[str]) -> str:
    return " & ".join(cells) + r" \\"


def _escaped(text: str) -> str:
    return "".join(_LATEX.get(character, character) for character in printable(text))


def _latex_unit(table: Table, name: str) -> str:
    if name == INTERVAL:
        return ""
    if name.startswith("log_n"):
        return r"($N$ in $\mathrm{cm^{-2}}$)"
    return f"({table[name].unit:latex_inline})" if table[name].unit else ""


def _latex_cell(row: Any, name: str) -> str:
    text = cell(row, name)
    if text == DASH:
        return "---"
    if name in ("flags", "notes", INTERVAL):
        return _escaped(text.replace("_", " "))
    if name in ("ion", "line") and (parts := _ION.fullmatch(text)):
        return rf"{parts[1]}\,\textsc{{{parts[2].lower()}}}{parts[3]}"
    if name in ("ion", "line") and (parts := _MOLECULE.fullmatch(text)):
        return f"{parts[1].replace('2', '$_2$')} $J={parts[2]}${parts[3]}"
    if isinstance(row[name], str):
        return _escaped(text)
    return text and "$" + text.replace("±", r"\pm") + "$"
