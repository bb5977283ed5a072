"""``astroqso export``: a saved result for other programs."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING, Any

from astroqso.cli.flags import add_overwrite
from astroqso.errors import InputError

if TYPE_CHECKING:
    from astroqso.pipeline.result import Result


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Describe the command's arguments."""
    parser.add_argument("result", metavar="RESULT", help="a result.asdf, or its folder")
    parser.add_argument("--out", metavar="FILE", help="where to write; by default it is printed")
    parser.add_argument(
        "--format",
        metavar="NAME",
        help="csv, ecsv, fits, latex, fort.13 or fort.26; by default from the suffix of --out",
    )
    parser.add_argument(
        "--table",
        default="components",
        metavar="NAME",
        help="components (the default), totals, measurements, interlopers, excitation or systems",
    )
    add_relative_to(parser)
    add_overwrite(parser)


def add_relative_to(parser: Any) -> None:
    """Add the flag that chooses a saved result's zero of velocity."""
    parser.add_argument("--relative-to", type=float, metavar="Z", help="the z of zero velocity")


def saved_result(path: Any, args: argparse.Namespace) -> Result:
    """Open a result, with the zero of velocity that the flag chose."""
    from astroqso.pipeline.result import Result

    result = Result.read(path)
    return result if args.relative_to is None else result.relative_to(args.relative_to)


def run(args: argparse.Namespace) -> int:
    """Write the file, or print its text."""
    from astroqso.io.results.export import chosen_format

    result = saved_result(args.result, args)
    if args.out is not None:
        result.export(args.out, args.format, table=args.table, overwrite=args.overwrite)
        print(f"Wrote {args.out}.")
    elif (name := chosen_format(None, args.format)) == "fits":
        raise InputError("FITS cannot be printed. Name a file with --out.")
    else:
        print(result._exported(name, args.table).decode(), end="")
    return 0
