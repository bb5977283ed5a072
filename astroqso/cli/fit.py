"""``astroqso fit``: from a job file, or a spectrum and flags, to a folder of results."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from astroqso.cli import flags
from astroqso.cli.running import check_outputs, deliver, is_same, searched
from astroqso.errors import InputError

if TYPE_CHECKING:
    from astroqso.pipeline.result import Result


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Describe the command's arguments."""
    parser.usage = (
        "%(prog)s JOB.toml [options]\n"
        "       %(prog)s SPECTRUM [SPECTRUM ...] --lines NAME [NAME ...] --z Z [Z] [options]"
    )
    parser.epilog = "With a job file, a flag replaces its key in every spectrum or absorber."
    parser.add_argument("files", nargs="+", metavar="FILE", help="a job file, or spectra")
    parser.add_argument("--out", metavar="DIR", help="where to write; NAME_fit by default")
    flags.add_overwrite(parser)
    parser.add_argument("--threads", type=int, metavar="N", help="all processors by default")
    groups = {"absorber": flags.ABSORBER, "spectrum": flags.SPECTRUM, "search": flags.SEARCH}
    for title, group in groups.items():
        flags.add_flags(parser.add_argument_group(title), group)


def run(args: argparse.Namespace) -> int:
    """Fit, write the files, and show the result."""
    from astroqso.io.files import expanded
    from astroqso.io.results.report import report_text
    from astroqso.pipeline import outputs

    job, source = _job(args), expanded(args.files[0])
    folder = expanded(args.out or f"{flags.stem(source)}_fit")
    # A job that lies where its copy would go stays as the user wrote it.
    in_place = is_same(source, folder / outputs.JOB)
    check_outputs(job, folder, [*outputs.NAMES, *[outputs.JOB] * (not in_place)], args.overwrite)
    result = fitted(job, args.threads)
    return conclude(result, report_text(result), None if in_place else job, folder, args.overwrite)


def fitted(job: dict[str, Any], threads: int | None = None) -> Result:
    """Run a job behind a progress bar."""
    from astroqso.pipeline.job import run_job

    return searched(lambda progress: run_job(job, threads=threads, progress=progress))


def conclude(
    result: Result, report: str, job: dict[str, Any] | None, folder: Path, overwrite: bool
) -> int:
    """Write a fit's files, show its report, and return the exit status."""
    from astroqso.pipeline.outputs import write_outputs

    where = f"The figure is {folder / 'fit.png'}, and the tables lie beside it."
    return deliver(result, report, lambda: write_outputs(result, job, folder, overwrite), where)


def _job(args: argparse.Namespace) -> dict[str, Any]:
    """Return the job file's content or a new job, with the flags laid over it."""
    from astroqso.io.job import ABSORBER_FREE, checked_job, overlaid, read_job

    spectrum, absorber = flags.given(args, flags.SPECTRUM), flags.given(args, flags.ABSORBER)
    top = flags.given(args, flags.SEARCH)
    # Notepad adds .txt to any name.
    if any(".toml" in Path(name.lower()).suffixes for name in args.files):
        if len(args.files) > 1:
            raise InputError("Give either one job file, or spectra.")
        job = read_job(args.files[0])
    elif "lines" in absorber and {"z", "start"} & absorber.keys():
        job = {"spectra": [{"file": name} for name in args.files], "absorbers": [{}]}
    else:
        raise InputError(
            f"To fit {args.files[0]} as a spectrum, give --lines and --z, as in "
            "--lines MgII --z 0.8366. The name of a job file ends in .toml."
        )
    if "result" in job and (idle := [*spectrum, *absorber]):
        raise InputError(f"--{idle[0]} cannot change a job that starts from a saved result.")
    if "error_file" in spectrum and len(job.get("spectra", ())) > 1:
        raise InputError("--error-file suits one spectrum. Give each its own in a job file.")
    for name in top.pop("free", ()):
        (absorber if name.lower() in ABSORBER_FREE else spectrum).setdefault("free", []).append(
            name
        )
    for name, keys in (("spectra", spectrum), ("absorbers", absorber)):
        job[name] = [overlaid(table, keys) for table in job.get(name, ())]
    return checked_job(job | top)
