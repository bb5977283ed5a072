"""The folder of files that a fit leaves."""

from __future__ import annotations

import os
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING

from astropy.table import Table

from astroqso.atomic import is_limit
from astroqso.errors import AstroqsoWarning, InputError
from astroqso.io.files import atomic_write
from astroqso.io.job import Job, job_text
from astroqso.io.results.asdf_file import FILE_NAME
from astroqso.io.results.summary import summary_text
from astroqso.models.access import plan_of
from astroqso.pipeline.result import FIGURES, TABLES, Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure

JOB = "job.toml"
_SUMMARY = "summary.json"
_TABLES = (*TABLES, "rivals", "samples")
NAMES = (
    FILE_NAME,
    _SUMMARY,
    *(f"{name}.ecsv" for name in _TABLES),
    *(f"{kind}.png" for kind in FIGURES),
)
# What only a sight line leaves.
PIXELS, ATLAS, SYSTEM_JOBS = "pixels.fits", "atlas.pdf", "jobs"
_FIGURE_SUFFIXES = (".png", ".pdf", ".svg")


def check_folder(folder: Path, names: Iterable[str], overwrite: bool) -> None:
    """Refuse now what could not be written after the fit."""
    existing = next(each for each in (folder, *folder.absolute().parents) if os.path.lexists(each))
    if not existing.is_dir():
        raise InputError(f"Cannot write into {folder}: {existing} is not a folder.")
    if not os.access(existing, os.W_OK | os.X_OK):
        raise InputError(f"Cannot write into {folder}: no permission. Choose another with --out.")
    for path in (folder / name for name in names):
        if path.is_dir():
            raise InputError(f"Cannot write {path}: it is a folder.")
        if path.exists() and not overwrite:
            raise InputError(
                f"{path} exists. Replace it with --overwrite, or choose another folder with --out."
            )


def write_text(text: str, path: Path, overwrite: bool) -> None:
    """Write UTF-8 atomically."""
    with atomic_write(path, overwrite) as temporary:
        temporary.write_bytes(text.encode(errors="backslashreplace"))


def write_table(table: Table, path: Path, overwrite: bool) -> None:
    """Write ECSV atomically."""
    with atomic_write(path, overwrite) as temporary:
        table.write(temporary, format="ascii.ecsv")


def write_figure(figure: Figure, path: Path, overwrite: bool) -> None:
    """Write a figure atomically, in the format of the file's suffix."""
    if path.suffix.lower() not in _FIGURE_SUFFIXES:
        raise InputError(f"The name of a figure must end in {', '.join(_FIGURE_SUFFIXES)}: {path}")
    with atomic_write(path, overwrite) as temporary:
        figure.savefig(temporary)


def clear(folder: Path, names: Iterable[str], sightline: bool) -> None:
    """Remove the files of an earlier fit, so that none can pass for a part of this one."""
    paths = [folder / name for name in names if name != FILE_NAME]
    if sightline:
        paths += [folder / PIXELS, folder / ATLAS]
        paths += [
            p for end in ("toml", "ecsv") for p in folder.glob(f"{SYSTEM_JOBS}/system_*.{end}")
        ]
    for path in paths:
        path.unlink(missing_ok=True)


def write_outputs(result: Result, job: Job | None, folder: Path, overwrite: bool) -> None:
    """Write a result's files, and the job that repeats it.

    The fit itself is saved first, since all else can be made from it again.
    """
    result.write(folder / FILE_NAME, overwrite=overwrite)
    # A whole sight line stores its tables, and has one figure.
    stored = result.fit_info.get("tables")
    if overwrite:
        clear(folder, [*NAMES, *(f"{name}.ecsv" for name in stored or ())], bool(stored))
    write_text(summary_text(result), folder / _SUMMARY, overwrite)
    if job is not None:
        write_text(job_text(job | {"seed": result.seed}, folder), folder / JOB, overwrite)
    for name in stored or _TABLES:
        if (table := getattr(result, name)) is not None and (name != "excitation" or len(table)):
            marked = table if result.finished else Table(table, meta={"finished": False})
            write_table(marked, folder / f"{name}.ecsv", overwrite)
    applies = {"criterion": len(result.criterion) > 1, "corner": result.samples is not None}
    applies["excitation"] = len(result.excitation) > 0
    applies["windows"] = any(is_limit(e) for gas in plan_of(result.model).named for e in gas.lines)
    applies["windows"] |= applies["excitation"]
    for kind in FIGURES[:1] if stored else FIGURES:
        if applies.get(kind, True):
            try:
                figure = result.plot(kind)
            except InputError as error:
                warnings.warn(f"There is no {kind}.png: {error}", AstroqsoWarning, stacklevel=2)
            else:
                write_figure(figure, folder / f"{kind}.png", overwrite)
