"""A result for people to read: its numbers rounded, and laid out as text or HTML."""

from __future__ import annotations

import base64
import html
import math
from collections import Counter
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

from astroqso.analysis.flags import COMPONENT_FLAGS
from astroqso.constants import C_KMS
from astroqso.io.results.scale import scales

if TYPE_CHECKING:
    from astropy.table import Table

    from astroqso.analysis.fit_tables import Fit

# For each column: the decimals shown where there is no error, and the most that are ever shown.
_DECIMALS = {
    "z": (7, 9),
    **dict.fromkeys(("b", "b_turb", "dv90"), (2, 3)),
    **dict.fromkeys(("log_n", "log_n_aod"), (3, 4)),
    "wavelength": (3, 4),
    "temperature": (0, 0),
    **dict.fromkeys(("t01", "t_ex"), (1, 2)),
    "resolution": (0, 0),
}
_LIMITS = {"log_n": "log_n_limit", "log_n_aod": "log_n_limit", "ew": "ew_limit"}
_LABELS = (
    *("absorber", "component", "ion", "molecule", "line", "spectrum", "n_components"),
    *("velocity", "flags"),
)
INTERVAL = "95 % interval"
_TITLES = {
    "n_components": "components",
    "velocity": "v (km/s)",
    "b": "b (km/s)",
    "b_turb": "b_turb (km/s)",
    "log_n": "log N",
    "temperature": "T (K)",
    "t01": "T01 (K)",
    "t_ex": "T of all levels (K)",
}
_MOST_PLACES = 8
# In a model's meta: that it was changed by hand.
EDITED = "edited"
# A table with more rows would push all else off a terminal's screen.
_MOST_ROWS = 20
# What stands for a value that the data do not constrain.
DASH = "—"
# These cannot be negative, so an error above the value leaves only an upper limit, at 2 σ. Once the
# error is _FAR times the value, the linear estimate gives no useful limit either.
_POSITIVE, _FAR = ("b", "b_turb", "temperature", "ew"), 3.0
# The errors beyond which a column, in dex, and a redshift, in km/s, are not known at all.
_OPEN_DEX, _OPEN_KMS = 1.0, 500.0


class Section(NamedTuple):
    """A table whose cells are text."""

    title: str
    header: Sequence[str]
    rows: Sequence[Sequence[str]]


def _with_error(name: str, value: float, error: float) -> str:
    """Return a value and its error, to the error's second digit, or else a limit or a dash."""
    usual, most = _DECIMALS.get(name, (3, 9))
    most_error = {"log_n": _OPEN_DEX, "z": (1 + value) * _OPEN_KMS / C_KMS}.get(name, math.inf)
    if error >= (_FAR * value if name in _POSITIVE else most_error) and error > 0:
        return DASH
    if name in _POSITIVE and error > value:
        limit = value + 2 * error
        return f"< {limit:.{max(1 - math.floor(math.log10(limit)), 0)}f}"
    if not error > 0:
        return f"{value:.{usual}f}" + ("" if error == 0 else " ± ?")
    decimals = min(max(1 - math.floor(math.log10(float(f"{error:.1e}"))), 0), most)
    # An error never shows as 0, and a huge one leaves the value readable.
    shown = f"{max(error, 10.0**-decimals):.{decimals}f}" if error < 1e7 else "?"
    return f"{value:.{max(decimals, usual - 2)}f} ± {shown}"


def cell(row: Any, name: str) -> str:
    """Return one entry of a result's table, with its error or as a limit."""
    if name == "flags":
        reached = row["at_bound"] if "at_bound" in row.colnames else ""
        flags = str(row[name]).replace("at_bound", f"at_bound ({reached})".removesuffix(" ()"))
        return flags.replace(",", ", ")
    if name == "velocity":
        return f"{row[name]:z.1f}"
    if name == "z" and "z_err" not in row.colnames:
        return f"{row[name]:z.5f}"
    if name == "notes":
        return str(row[name]).replace(",", ", ")
    if name == INTERVAL:
        low, high = row["log_n_low"], row["log_n_high"]
        return f"{low:.2f} to {high:.2f}" * math.isfinite(high - low)
    if f"{name}_err" not in row.colnames:
        return str(row[name])
    if name == "log_n" and "log_n_low" in row.colnames:
        low, high = row["log_n_low"], row["log_n_high"]
        if math.isinf(low) != math.isinf(high):
            return f"< {high:.2f}" if math.isinf(low) else f"> {low:.2f}"
    if _LIMITS.get(name) in row.colnames and math.isfinite(limit := row[_LIMITS[name]]):
        return f"< {limit:{'#.2g' if name == 'ew' else '.2f'}}"
    if not math.isfinite(row[name]):
        return ""
    if name == "log_n" and "log_n_low" in row.colnames and math.isinf(row["log_n_low"]):
        return DASH  # The interval is open at both ends.
    if name == "log_n_aod" and "saturated" in row["flags"]:
        return f"> {row[name]:.2f}"
    return _with_error(name, row[name], row[f"{name}_err"])


def shown_columns(table: Table) -> list[str]:
    """Return the measured columns, and those labels that say something."""
    names = table.colnames
    idle = {n for n in ("absorber", "spectrum", "flags") if n in names and not any(table[n])}
    idle |= {"ion"} if "line" in names else set()
    shown = [n for n in names if f"{n}_err" in names or (n in _LABELS and n not in idle)]
    if "z_min" in names:  # A sight line's systems.
        shown = ["system", "ion", "z", "n_components", "log_n", "flags", "notes"]
    if "velocity" in shown:
        shown.remove("velocity")
        shown.insert(shown.index("z") + 1, "velocity")
    if "log_n_low" in names:
        shown.insert(shown.index("log_n") + 1, INTERVAL)
    return shown


def _section(title: str, table: Table) -> Section:
    names = shown_columns(table)
    rows = [[cell(row, name) for name in names] for row in table]
    return Section(title, [_TITLES.get(name, name) for name in names], rows)


def _column(log_n: float) -> str:
    return f"{log_n:.3f}" if math.isfinite(log_n) else "none"


def counted(number: int, noun: str) -> str:
    """Return a number with its noun."""
    return f"{number} {noun}{'s' * (number != 1)}"


def headline(fit: Fit) -> str:
    """Return the fit in one line."""
    return (
        f"{'' if fit.finished else 'UNFINISHED: '}{counted(fit.n_components, 'component')}, "
        f"χ² = {fit.chi2:.1f} on {fit.n_pixels} pixels, seed {fit.seed}"
    )


def is_long(fit: Fit) -> bool:
    """Return whether a fit has too many components to list them first."""
    return len(fit.components) > _MOST_ROWS


def _parameter(fit: Fit, row: Any) -> str:
    """Return a parameter of an instrument or an absorber; a dash if its error spans its range."""
    low, high = getattr(fit.model, row["name"]).bounds
    if None not in (low, high) and row["error"] > high - low:
        return DASH
    return _with_error(row["name"].rpartition("_")[0], row["value"], row["error"])


def sections(fit: Fit) -> list[Section]:
    """Return those of a fit's tables that have rows, but for the components."""
    free = [(row["name"], _parameter(fit, row)) for row in fit.parameters if not row["fixed"]]
    regions = fit.poor_regions
    worst = regions[sorted(regions["reduced_chi2"].argsort()[::-1][:_MOST_PLACES].tolist())]
    poor = [
        (str(row["spectrum"]), *(f"{row[name]:.2f}" for name in ("low", "high", "reduced_chi2")))
        for row in (worst if len(regions) else ())
    ]
    some = f": the worst {len(poor)} of {len(regions)}" * (len(poor) < len(regions))
    spread = [
        (str(row["absorber"]), row["ion"], *(_column(row[f"log_n_{e}"]) for e in ("min", "max")))
        for row in (() if fit.total_spread is None else fit.total_spread)
    ]
    found = [
        _section("Totals", fit.totals),
        _section("Molecules", fit.excitation),
        Section("Totals among the rivals", ("absorber", "ion", "least log N", "greatest"), spread),
        Section("Other parameters", ("name", "value"), free),
        Section(f"Poor regions{some}", ("spectrum", "from (Å)", "to (Å)", "reduced χ²"), poor),
    ]
    return [section for section in found if section.rows]


def remarks(fit: Fit) -> list[str]:
    """Return the wavelength scale, the noise, the pixels left out, and how the fit sampled."""
    stated = fit.settings.get("noise") == "stated"
    lines = ["Edited by hand."] * bool(fit.model.meta.get(EDITED))
    for index, scale in enumerate(scales(fit)):
        where = f" of spectrum {index}" * (len(fit.spectra) > 1)
        order = f" (order {scale.order})" * (scale.order is not None)
        lines.append(f"Wavelengths{where}{order}: {scale}.")
    lines += ["Noise: taken to be as the errors state."] * stated
    for row in () if stated else fit.noise:
        where = f" in spectrum {row['spectrum']}" * (len(fit.spectra) > 1)
        lines.append(
            f"Noise{where}: {row['scale']:.2f} × the stated errors, with neighbours correlated at "
            f"{row['correlation']:z.2f}."
        )
    if len(fit.interlopers):
        lines.append(f"Fitted as unrelated lines: {counted(len(fit.interlopers), 'interloper')}.")
    for reason in dict.fromkeys(fit.left_out["reason"]):
        names = list(fit.left_out["line"][fit.left_out["reason"] == reason])
        more = f" and {len(names) - _MOST_PLACES} more" * (len(names) > _MOST_PLACES)
        lines.append(f"Left out, as {reason}: {', '.join(names[:_MOST_PLACES])}{more}.")
    if bad := fit.fit_info["n_bad_pixels"]:
        lines.append(f"Left out as masked or without a usable error: {counted(bad, 'pixel')}.")
    if len(spikes := fit.rejected):
        places = ", ".join(f"{each:.2f}" for each in spikes["wavelength"][:_MOST_PLACES])
        more = " and elsewhere" * (len(spikes) > _MOST_PLACES)
        lines.append(f"Rejected as spikes: {counted(len(spikes), 'pixel')}, at {places} Å{more}.")
    if fit.samples is not None:
        state = "converged" if fit.samples.meta["converged"] else "not converged"
        lines.append(f"The posterior has {counted(len(fit.samples), 'sample')}, {state}.")
    return lines


def printable(text: str) -> str:
    """Return text with its control characters spelt out, so that no terminal obeys them."""
    return "".join(c if c.isprintable() else c.encode("unicode_escape").decode() for c in text)


def section_text(section: Section) -> str:
    """Return a table in aligned columns."""
    rows = [list(map(printable, row)) for row in (section.header, *section.rows)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    rows.insert(1, ["-" * width for width in widths])
    lines = ["  ".join(map(str.ljust, row, widths)).rstrip() for row in rows]
    return "\n".join(filter(None, [section.title, *lines]))


def report_text(fit: Fit, notes: Sequence[str] = ()) -> str:
    """Return a fit as plain text, with ``notes`` as warnings. A long one leads with its totals."""
    tables = list(map(section_text, sections(fit)))
    warned = [f"Warning: {printable(note)}" for note in notes]
    if is_long(fit):
        last = [*remarks(fit), _unlisted(fit.components)]
        blocks = [tables[0], "\n".join(warned), *tables[1:], "\n".join(last)]
    else:
        listed = section_text(_section("Components", fit.components)) * bool(len(fit.components))
        blocks = [listed, *tables, "\n".join([*remarks(fit), *warned])]
    return "\n\n".join(filter(None, [headline(fit), *blocks]))


def _unlisted(components: Table) -> str:
    """Return what the terminal says in place of a long table of components."""
    flags = Counter(flag for each in components["flags"] for flag in COMPONENT_FLAGS.split(each))
    counts = ", ".join(f"{count} {flag}" for flag, count in flags.most_common())
    return (
        f"The table of components has {len(components)} rows{f' ({counts})' * bool(counts)}. "
        "See components.ecsv, or result.components."
    )


def _tagged(tag: str, texts: Sequence[str]) -> str:
    return "".join(f"<{tag}>{html.escape(text)}</{tag}>" for text in texts)


def _section_html(section: Section) -> str:
    body = "".join(f"<tr>{_tagged('td', row)}</tr>" for row in section.rows)
    head = f"<thead><tr>{_tagged('th', section.header)}</tr></thead>"
    return f"<table>{_tagged('caption', [section.title])}{head}<tbody>{body}</tbody></table>"


def image_html(png: bytes) -> str:
    """Return a figure for a notebook."""
    source = f"data:image/png;base64,{base64.b64encode(png).decode()}"
    return f'<img src="{source}" alt="The fit" style="max-width: 100%">'


def report_html(fit: Fit, png: bytes | None = None) -> str:
    """Return a fit for a notebook, with a figure. A long table of components is folded away."""
    parts = list(map(_section_html, sections(fit)))
    parts.append(_tagged("p", [*(f"Warning: {note}" for note in fit.warnings), *remarks(fit)]))
    components = _section_html(_section("Components", fit.components))
    if is_long(fit):
        summary = _tagged("summary", [f"The {len(fit.components)} rows of components"])
        parts.append(f"<details>{summary}{components}</details>")
    elif len(fit.components):
        parts.insert(0, components)
    if png is not None:
        parts.insert(len(parts) if is_long(fit) else 0, image_html(png))
    head = f"<p>{_tagged('strong', [headline(fit)])}</p>"
    # These classes keep a notebook from reading a user's $ as mathematics.
    return f'<div class="tex2jax_ignore mathjax_ignore">{head}{"".join(parts)}</div>'
