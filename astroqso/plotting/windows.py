"""A fit along the wavelength axis, in rows. It suits a molecule's bands and a Lyman break."""

from __future__ import annotations

import itertools
import math
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from astroqso.analysis.measure.features import Sightline, Strip, edges_of
from astroqso.atomic import band_label, is_limit, rotational_level
from astroqso.constants import C_KMS
from astroqso.engine.arrays import Z
from astroqso.errors import InputError
from astroqso.models import forward
from astroqso.plotting import canvas
from astroqso.plotting.canvas import PLAIN, SIZE

if TYPE_CHECKING:
    from astroqso.analysis.fit_tables import Fit

# A row holds about this many widths of the instrument, unless that would take more rows than this.
_FWHM_IN_A_ROW, _MOST_ROWS = 300, 16
# In inches: a row's size, the room around and between the rows, and the width of a label.
_WIDTH = 12
_HEIGHT = 1.25
_LEFT = 0.7
_RIGHT = 0.2
_BOTTOM = 0.5
_TOP = 0.7
_GAP = 0.25
_LABEL = 0.1
# In units of the continuum: where the data end, where the marks are, and where the row ends.
_DATA_TOP, _MARKS, _ROW_TOP = 1.35, 1.4, 2.25
# A line is marked from this central optical depth on.
_VISIBLE = 0.1


class _Mark(NamedTuple):
    wavelength: float  # true
    name: str
    depth: float


def plot_windows(fit: Fit) -> Figure:
    """Draw a fit against wavelength, in rows, with the name of each line that shows.

    Parameters
    ----------
    fit : Result

    Returns
    -------
    matplotlib.figure.Figure
    """
    sightline = Sightline(fit)
    rows, marks = _rows(sightline), _marks(sightline)
    if not rows:
        raise InputError("The windows have too few pixels to draw.")
    width = _LEFT + _WIDTH + _RIGHT
    height = _BOTTOM + len(rows) * (_HEIGHT + _GAP) - _GAP + _TOP
    figure = canvas.new_figure(width, height)
    found: dict[str, Any] = {}
    for index, strips in enumerate(rows):
        y = height - _TOP - _HEIGHT - index * (_HEIGHT + _GAP)
        # Short windows stand side by side, each as wide as its share of the row.
        lengths = np.array([_length(strip) for strip in strips])
        widths = lengths / lengths.sum() * (_WIDTH - _GAP * (len(strips) - 1))
        lefts = _LEFT + np.cumsum(widths + _GAP) - widths - _GAP
        for strip, x, inches in zip(strips, lefts, widths, strict=True):
            ax = figure.add_axes((x / width, y / height, inches / width, _HEIGHT / height))
            _draw(ax, strip, sightline)
            _name_lines(ax, strip, marks, inches)
            ax.locator_params(axis="x", nbins=max(int(inches), 1))
            ax.tick_params(labelsize=SIZE - 2, direction="in", labelleft=x == lefts[0])
            handles, labels = ax.get_legend_handles_labels()
            found |= dict(zip(labels, handles, strict=True))
    figure.text(0.5, 0.1 / height, "Wavelength (Å)", PLAIN, ha="center")
    figure.text(0.2 / width, 0.5, "Normalised flux", PLAIN, rotation=90, ha="center", va="center")
    title = f"{fit.n_components} component{'s' * (fit.n_components != 1)}"
    title += f",  χ² = {fit.chi2:.1f} for {fit.n_pixels} pixels"
    canvas.heading(ax, "UNFINISHED:  " * (not fit.finished) + title)
    style: dict[str, Any] = {"ncols": len(found), "frameon": False, "fontsize": SIZE - 1}
    figure.legend(
        found.values(), found, loc="center", bbox_to_anchor=(0.5, 1 - 0.48 / height), **style
    )
    return figure


def _length(strip: Strip) -> float:
    return math.log(strip.true[-1] / strip.true[0])


def _rows(sightline: Sightline) -> list[list[Strip]]:
    """Return the stretches that windows cover, cut up or put together to rows of like length."""
    spans: list[list[float]] = []
    owners = [window.spectrum for window in sightline.windows]
    for spectrum, (low, high) in sorted(zip(owners, sightline.spans.tolist(), strict=True)):
        fwhm = sightline.fwhm(spectrum, low)
        if spans and spans[-1][0] == spectrum and low < spans[-1][2] * (1 + fwhm / C_KMS):
            spans[-1][2] = max(high, spans[-1][2])
        else:
            spans.append([spectrum, low, high, fwhm])
    lengths = [C_KMS * math.log(high / low) / fwhm for _, low, high, fwhm in spans]
    most = max(_FWHM_IN_A_ROW, sum(lengths) / _MOST_ROWS)
    rows: list[list[Strip]] = []
    room = 0.0
    for (owner, low, high, _), length in zip(spans, lengths, strict=True):
        parts = max(round(length / most), 1)
        for ends in itertools.pairwise(np.geomspace(low, high, parts + 1)):
            if (strip := sightline.strip(int(owner), *ends)) is not None:
                if length / parts > room:
                    rows.append([])
                    room = most
                rows[-1].append(strip)
                # However short a window is, its numbers need a twelfth of a row.
                room -= max(length / parts, most / 12)
    return rows


def _marks(sightline: Sightline) -> list[_Mark]:
    """Return each named line at the redshift of the component in which it is deepest."""
    marks = []
    for index, absorber in enumerate(sightline.plan.named):
        for ion in absorber.ions:
            rows = sightline.rows[sightline.members(index, ion)]
            depths = forward.widths_and_depths(forward.line_records(absorber, [ion]), rows)[1]
            lines = [line for line in absorber.lines if line.ion == ion]
            for line, own in zip(lines if len(rows) else (), depths.T, strict=False):
                name = f"{ion} limit" if is_limit(line) else line.name
                if (level := rotational_level(ion)) and (band := band_label(line)):
                    name = f"{level.molecule} " * (level.molecule != "H2") + band
                # A limit is named before the lines that crowd towards it.
                depth = own.max() * (1e9 if is_limit(line) else 1)
                marks.append(_Mark(line.wavelength * (1 + rows[own.argmax(), Z]), name, depth))
    return sorted((each for each in marks if each.depth > _VISIBLE), key=lambda each: -each.depth)


def _draw(ax: Axes, strip: Strip, sightline: Sightline) -> None:
    x, plan = strip.wavelength, sightline.plan
    continuum = np.where(strip.fitted & (strip.continuum != 0), strip.continuum, np.nan)
    ax.set(xlim=x[[0, -1]], ylim=(-0.15, _ROW_TOP), yticks=[0, 0.5, 1], autoscale_on=False)
    ax.ticklabel_format(useOffset=False)
    ax.hlines([0, 1], x[0], x[-1], color=canvas.GREY, lw=0.5, ls=":", zorder=1)
    canvas.draw_data(
        ax, edges_of(x), strip.flux / continuum, strip.error / np.abs(continuum), _DATA_TOP
    )
    where = plan, sightline.values, strip.spectrum, x
    model = forward.transmission(*where)
    if plan.interlopers:
        named = forward.transmission(*where, range(plan.interlopers[0]))
        ax.fill_between(x, model, named, color=canvas.ORANGE, alpha=0.3, lw=0, label="interlopers")
    ax.plot(x, model, color=canvas.VERMILION, lw=0.9, label="model", zorder=4)
    if len(sightline.data) > 1:
        ax.set_title(f"spectrum {strip.spectrum}", loc="right", y=0, pad=3, fontsize=SIZE - 2)


def _name_lines(ax: Axes, strip: Strip, marks: list[_Mark], inches: float) -> None:
    """Mark the lines of a strip. Where names would collide, the deeper line keeps its own."""
    inside = [each for each in marks if strip.true[0] < each.wavelength < strip.true[-1]]
    places = np.interp([each.wavelength for each in inside], strip.true, strip.wavelength)
    if inside:
        heights = np.full(places.size, _MARKS)
        ax.plot(places, heights, "|", ms=5, color=canvas.BLUE, label="named line")
    taken: list[float] = []
    for mark, x in zip(inside, places, strict=True):
        if all(abs(x - other) > _LABEL / inches * np.ptp(strip.wavelength) for other in taken):
            taken.append(x)
            style = PLAIN | {"fontsize": SIZE - 3, "color": canvas.BLUE, "rotation": 90}
            ax.text(x, _MARKS + 0.1, mark.name, style, ha="center", va="bottom", clip_on=True)
