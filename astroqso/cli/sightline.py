"""``astroqso sightline``: from a quasar's spectra to all its absorbers."""

from __future__ import annotations

import argparse
from pathlib import Path
from typing import TYPE_CHECKING, Any

from astroqso.cli import flags
from astroqso.cli.running import check_outputs, deliver, searched
from astroqso.errors import InputError

if TYPE_CHECKING:
    from astroqso.pipeline.sightline_result import Sightline

_WIDTHS = ("resolution", "fwhm")
_SPECTRUM = {key: each for key, each in flags.SPECTRUM.items() if key != "continuum_degree"}
_SPECTRUM |= {
    key: _SPECTRUM[key] | {"nargs": "+", "help": _SPECTRUM[key]["help"] + "; or one for each file"}
    for key in _WIDTHS
}
_SEARCH = {key: flags.SEARCH[key] for key in ("seed", "noise")}


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Describe the command's arguments."""
    add = parser.add_argument
    add("files", nargs="+", metavar="FILE", help="the spectra of one quasar, with errors")
    add("--z-quasar", "--z_quasar", type=float, metavar="Z", help="by default from the file")
    add("--out", metavar="DIR", help="where to write; NAME_sightline by default")
    flags.add_overwrite(parser)
    add("--atlas", action=argparse.BooleanOptionalAction, default=True, help="draw atlas.pdf")
    add("--threads", type=int, metavar="N", help="accepted as by fit; the search runs on one")
    add = parser.add_argument_group("what you know").add_argument
    several: dict[str, Any] = {"type": float, "nargs": "+", "action": "extend"}
    add("--systems", metavar="Z", help="redshifts at which there is a system", **several)
    add("--unnamed", metavar="LOW HIGH", help="observed ranges whose lines get no name", **several)
    add("--start", metavar="RESULT", help="an earlier result.asdf, or its folder")
    flags.add_flags(parser.add_argument_group("spectrum"), _SPECTRUM)
    flags.add_flags(parser.add_argument_group("search"), _SEARCH)


def run(args: argparse.Namespace) -> int:
    """Search, write the files, and show the systems."""
    from astroqso.io.files import expanded
    from astroqso.io.job import checked_job
    from astroqso.io.results.sightline_report import sightline_text
    from astroqso.pipeline import sightline_outputs as outputs

    job = checked_job({"spectra": _spectra(args)})
    folder = expanded(args.out or f"{flags.stem(expanded(args.files[0]))}_sightline")
    check_outputs(job, folder, outputs.NAMES, args.overwrite)
    result = _fitted(job["spectra"], args)
    return deliver(
        result,
        sightline_text(result, result.systems),
        lambda: outputs.write_outputs(result, job["spectra"], folder, args.overwrite, args.atlas),
        f"The table is {folder / 'systems.ecsv'}, and the other files lie beside it.",
    )


def _spectra(args: argparse.Namespace) -> list[dict[str, Any]]:
    """Return the keys of each file, as a job holds them."""
    shared, count = flags.given(args, _SPECTRUM), len(args.files)
    if any(".toml" in Path(name.lower()).suffixes for name in args.files):
        raise InputError("A sight line takes spectra, not a job. Run that with `astroqso fit`.")
    if "error_file" in shared and count > 1:
        raise InputError(
            "--error-file suits one spectrum. Put the errors of several in their files."
        )
    spectra = [shared | {"file": name} for name in args.files]
    for key in shared.keys() & _WIDTHS:
        if len(shared[key]) not in (1, count):
            raise InputError(f"--{key} takes one value, or one for each of the {count} files.")
        for index, each in enumerate(spectra):
            each[key] = shared[key][index % len(shared[key])]
    return spectra


def _fitted(spectra: list[dict[str, Any]], args: argparse.Namespace) -> Sightline:
    """Search behind a progress bar."""
    from astroqso.pipeline.sightline import run_sightline

    keys = flags.given(args, (*_SEARCH, "z_quasar", "threads", "systems", "start"))
    if ends := args.unnamed:
        if len(ends) % 2:
            raise InputError(f"--unnamed takes pairs of wavelengths, but got {len(ends)} numbers.")
        keys["unnamed"] = list(zip(ends[::2], ends[1::2], strict=True))
    return searched(lambda progress: run_sightline({"spectra": spectra} | keys, progress=progress))
