"""A sight line for people to read: its systems, and a count of all the rest."""

from __future__ import annotations

import html
import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

from astroqso.io.results.report import (
    Section,
    cell,
    counted,
    headline,
    image_html,
    printable,
    remarks,
    section_text,
)

if TYPE_CHECKING:
    from astropy.table import Table

    from astroqso.analysis.fit_tables import Fit

_HEADER = ("system", "z", "ion", "components", "log N", "σ", "evidence", "notes")


def is_doubtful(row: Any) -> bool:
    """Return whether a row of ``systems`` has components that may not be of its ion."""
    doubted = "doubtful" in row["notes"] or "upper_limit" in row["flags"]
    return bool(row["n_components"] and doubted)


def if_real(row: Any) -> str:
    """Return the fitted column of a row whose interval is open below, or else nothing."""
    is_open = row["n_components"] and row["log_n_low"] == -math.inf
    return f"{row['log_n']:.2f} if real" if is_open else ""


def sightline_text(fit: Fit, systems: Table, notes: Sequence[str] = ()) -> str:
    """Return the ions that were found in each system, with ``notes`` as warnings at the end."""
    rows, last = [], None
    for row in systems[systems["n_components"] > 0]:
        words = [
            *filter(None, [if_real(row), *row["notes"].split(",")]),
            *[f"or {row['rival']}"] * bool(row["rival"]),
        ]
        rows.append(
            (
                str(row["system"]) * int(row["system"] != last),
                f"{row['z']:z.5f}",
                str(row["ion"]),
                str(row["n_components"]),
                cell(row, "log_n"),
                f"{row['significance']:.0f}",
                f"{row['evidence']:.0f}" * math.isfinite(row["evidence"]),
                ", ".join(words),
            )
        )
        last = row["system"]
    forest = int(fit.totals["n_components"][fit.totals["system"] < 0].sum())
    summary = (
        f"{counted(len(set(systems['system'])), 'system')}, with "
        f"{counted(len(systems) - len(rows), 'upper limit')} that are not shown here. "
        f"The rest of the forest has {counted(forest, 'line')}."
    )
    lines = [summary, *remarks(fit)]
    if len(fit.poor_regions):
        lines.append(f"The fit is poor in {counted(len(fit.poor_regions), 'region')}.")
    lines += [f"Warning: {printable(note)}" for note in notes]
    table = section_text(Section("Systems", _HEADER, rows)) if rows else ""
    return "\n\n".join(filter(None, [headline(fit), table, "\n".join(lines)]))


def sightline_html(fit: Fit, systems: Table, png: bytes) -> str:
    """Return the same for a notebook, below a figure."""
    text = html.escape(sightline_text(fit, systems, fit.warnings))
    return f'{image_html(png)}<pre class="tex2jax_ignore mathjax_ignore">{text}</pre>'
