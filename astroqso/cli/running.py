"""The steps that ``fit`` and ``sightline`` share: check the folder, search, write and report."""

from __future__ import annotations

import os
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

from astroqso.cli.console import INTERRUPTED, progress_bar, say
from astroqso.errors import AstroqsoWarning, InputError, Interrupted

if TYPE_CHECKING:
    from astroqso.pipeline.result import Result

_Found = TypeVar("_Found", bound="Result")


def is_same(first: Path, second: Path) -> bool:
    """Return whether two paths lead to one file."""
    return os.path.realpath(first) == os.path.realpath(second)


def check_outputs(job: dict[str, Any], folder: Path, names: Sequence[str], overwrite: bool) -> None:
    """Refuse, before the fit, to write files that it reads or that may not be replaced."""
    from astroqso.io.job import job_paths
    from astroqso.pipeline.outputs import check_folder

    for path in job_paths(job):
        if any(is_same(path, folder / name) for name in names):
            raise InputError(f"The fit reads {path}, and would replace it. Choose another --out.")
    check_folder(folder, names, overwrite)


def searched(search: Callable[[Any], _Found]) -> _Found:
    """Return ``search(progress)``. Warnings go into the result, and Ctrl-C ends it early."""
    result = None
    try:
        with warnings.catch_warnings(record=True) as caught, progress_bar() as progress:
            warnings.simplefilter("always", AstroqsoWarning)
            result = search(progress)
    except Interrupted as interrupt:
        result = interrupt.result
    finally:
        for each in caught:
            if result is None or each.category is not AstroqsoWarning:
                warnings.warn(each.message, stacklevel=1)
            elif str(each.message) not in result.warnings:
                result.fit_info["warnings"].append(str(each.message))
    return result


def deliver(result: Result, report: str, write: Callable[[], None], where: str) -> int:
    """Write the files, show the report even if that fails, and return the exit status."""
    try:
        write()
        report += f"\n\n{where}"
    finally:
        print(report)
        # The warnings come last, where they are seen.
        for note in result.warnings:
            say(f"Warning: {note}")
    return 0 if result.finished else INTERRUPTED
