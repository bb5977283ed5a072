"""The flux as it was observed, against wavelength, with the fitted continuum and model."""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from astroqso.analysis.measure.features import Sightline
from astroqso.analysis.modelled import Modelled, modelled
from astroqso.plotting import canvas
from astroqso.plotting.canvas import PLAIN, SIZE
from astroqso.plotting.flux import draw_flux, flux_limits

if TYPE_CHECKING:
    from astroqso.analysis.fit_tables import Fit

# The most panels of one spectrum, and pixels in a panel, that can still be read.
_MOST_PANELS, _ROW_PIXELS = 12, 2500
# The data go on for this share of a window to either side, where they test its continuum.
_MARGIN = 0.2
_MOST_NAMES = 12


def plot_overview(fit: Fit, *, axes: Any = None) -> Figure:
    """Draw the flux against wavelength, with the fitted continuum and the model.

    Parameters
    ----------
    fit : Result
    axes : matplotlib.axes.Axes or sequence of them, optional
        Your own, one for each panel. The legend and the labels are then left to you.

    Returns
    -------
    matplotlib.figure.Figure
    """
    sightline, spectra = Sightline(fit), modelled(fit.model, fit.spectra)
    panels = [
        (index, *ends) for index, each in enumerate(spectra) for ends in _ranges(sightline, each)
    ]
    if axes is None:
        wide = max(_size(spectra[index], low, high) for index, low, high in panels) > 1200
        unit = spectra[0].pixels.unit.to_string("unicode")
        label = f"Flux ({unit})" if unit else "Flux"
        chosen = canvas.stack([each[1:] for each in panels], label, wide, 0.6, "Wavelength (Å)")
    else:
        chosen = canvas.given_axes(axes, [f"{low:.0f} to {high:.0f} Å" for _, low, high in panels])
    for ax, (index, low, high) in zip(chosen, panels, strict=True):
        bottom, top = flux_limits(spectra[index], low, high)
        ax.set(xlim=(low, high), ylim=(bottom, top + 0.15 * (top - bottom)), autoscale_on=False)
        draw_flux(ax, spectra[index], low, high)
        ax.xaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
        ax.ticklabel_format(axis="x", useOffset=False)
        # A common factor would be written above the panel, where the next one stands.
        ax.yaxis.set_major_formatter("{x:.5g}")
        _name_lines(ax, sightline, index)
        if len(spectra) > 1:
            canvas.name_panel(ax, f"spectrum {index}")
    if axes is None:
        order = ("data", "not fitted", "1 σ error", "continuum", "model", "excluded")
        canvas.legend(chosen, order, 0.25)
    if not fit.finished:
        canvas.name_panel(chosen[0], "UNFINISHED", right=True, color=canvas.VERMILION)
    return canvas.figure_of(chosen[0])


def _size(spectrum: Modelled, low: float, high: float) -> int:
    part = spectrum.pixels.between(low, high)
    return part.stop - part.start


def _ranges(sightline: Sightline, spectrum: Modelled) -> list[tuple[float, float]]:
    """Return the ends of a spectrum's panels: one for each window, if that makes few enough."""
    first, last = spectrum.pixels.wavelength[[0, -1]]
    ranges: list[list[float]] = []
    own = [(w.low, w.high) for w in sightline.windows if w.spectrum == spectrum.index]
    for low, high in sorted(own):
        low, high = (
            max(low - _MARGIN * (high - low), first),
            min(high + _MARGIN * (high - low), last),
        )
        if ranges and low <= ranges[-1][1]:
            ranges[-1] = [min(low, ranges[-1][0]), max(high, ranges[-1][1])]
        else:
            ranges.append([low, high])
    while len(ranges) > _MOST_PANELS:
        # The two neighbours that make the shortest panel are joined.
        at = int(np.argmin([b[1] / a[0] for a, b in itertools.pairwise(ranges)]))
        ranges[at : at + 2] = [[ranges[at][0], ranges[at + 1][1]]]
    sizes = [_size(spectrum, *each) for each in ranges]
    most = max(_ROW_PIXELS, sum(sizes) / (_MOST_PANELS - 4))
    cut: list[tuple[float, float]] = []
    for (low, high), size in zip(ranges, sizes, strict=True):
        # A damped line is judged by both of its wings together.
        rows = 1 if size < 2 * most else math.ceil(size / most - 1e-9)
        edges = np.geomspace(low, high, rows + 1).tolist()
        cut += itertools.pairwise(edges)
    return cut


def _name_lines(ax: Axes, sightline: Sightline, spectrum: int) -> None:
    """Name the strongest transitions of a panel along its top, as far as there is room."""
    low, high = ax.get_xlim()
    found: dict[float, list[tuple[float, str]]] = defaultdict(list)
    for absorber, features in enumerate(sightline.features):
        for feature in features:
            true = feature.wavelength * (1 + sightline.redshifts[absorber])
            if low < true < high:
                stated = true * true / float(sightline.true(spectrum, true))
                found[feature.f].append(((stated - low) / (high - low), feature.name))
    inches = ax.get_position().width * canvas.figure_of(ax).get_figwidth()
    taken: list[float] = []
    for place, name in (each for f in sorted(found, reverse=True) for each in found[f]):
        if len(taken) < _MOST_NAMES and all(abs(place - t) * inches > 0.75 for t in taken):
            taken.append(place)
            style = PLAIN | {"fontsize": SIZE - 2, "color": canvas.BLUE, "clip_on": True}
            ax.text(place, 0.97, f"{name}\n|", style, transform=ax.transAxes, ha="center", va="top")
