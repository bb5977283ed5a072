"""What the window shows: panels along the spectrum or in a velocity stack, and lines of text."""

from __future__ import annotations

import itertools
import math
from collections import defaultdict
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator
from matplotlib.transforms import offset_copy

from astroqso.analysis.modelled import Modelled
from astroqso.analysis.velocity import velocity
from astroqso.constants import C_KMS
from astroqso.editor.inventory import Inventory
from astroqso.engine.arrays import Z
from astroqso.models.forward import transmission
from astroqso.plotting import canvas
from astroqso.plotting.canvas import PLAIN, SIZE
from astroqso.plotting.flux import draw_flux, flux_limits, thinned

# In shares of the figure: the left and right ends, the panels' bottom and top, and the map above.
_LEFT, _RIGHT, _BOTTOM, _TOP, _MAP = 0.06, 0.985, 0.235, 0.875, (0.905, 0.045)
# In shares of a panel: the top of the flux, the two rows of ticks, the residuals, and their 1 σ.
_FLUX_TOP, _INTERLOPERS, _TICKS, _RESIDUALS, _PER_SIGMA = 0.65, 0.665, 0.715, 0.92, 0.015
_MOST_SIGMAS = 5.0
_MOST_PANELS, _MOST_SPECTRA = 8, 4
# Lines get their numbers while a panel has no more than this. A digit takes so many points.
_MOST_NUMBERED, _DIGIT = 80, 5.0
# The pointer means a line that is within so many pixels of the screen, or that it lies in.
_REACH = 12
_COLORS = {"named": canvas.BLUE, "forest": canvas.GREY, "interloper": canvas.ORANGE}


@dataclass(eq=False)
class Panel:
    """One spectrum against its wavelength, or against velocity from a ``centre`` in it."""

    ax: Axes
    top: bool  # whether it heads its column
    spectrum: int = 0
    centre: float | None = None
    name: str = ""
    drawn: list[Artist] = field(default_factory=list)
    # The lines in view, and their places.
    lines: Any = ()
    places: Any = ()

    def x(self, wavelength: Any) -> Any:
        """Return the places of wavelengths, as the spectrum states them."""
        return wavelength if self.centre is None else C_KMS * np.log(wavelength / self.centre)

    def wavelength(self, x: Any) -> Any:
        """Return the wavelengths at some places."""
        return x if self.centre is None else self.centre * np.exp(np.divide(x, C_KMS))


class View:
    """A figure's content. ``z`` is the zero of a velocity stack, or None along the spectrum."""

    def __init__(self, figure: Figure, spectra: list[Modelled], keys: list[list[str]]) -> None:
        self.figure, self.spectra = figure, spectra
        self.inventory: Inventory | None = None
        self.whole = (
            float(min(each.pixels.wavelength[0] for each in spectra)),
            float(max(each.pixels.wavelength[-1] for each in spectra)),
        )
        self.z: float | None = None
        self.limits, self.page, self.pages = self.whole, 0, 1
        self.panels: list[Panel] = []
        self._marks: list[Artist] = []
        self.title = figure.text(_LEFT, 0.965, "", PLAIN | {"fontsize": SIZE + 1})
        self._axis = figure.text(0.5, _BOTTOM - 0.055, "", PLAIN, ha="center")
        self.facts = figure.text(0.015, 0.148, "", PLAIN, color=canvas.BLUE)
        self.message = figure.text(0.015, 0.122, "", PLAIN, weight="bold")
        box = {"facecolor": "#FFFFF0", "edgecolor": canvas.GREY, "pad": 8}
        self.menu = figure.text(0, 0, "", PLAIN, family="monospace", bbox=box, va="top", zorder=9)
        for index, column in enumerate(keys):
            style = PLAIN | {"fontsize": SIZE - 1, "color": "#555555", "va": "top"}
            figure.text(0.015 + 0.98 * index / len(keys), 0.104, "\n".join(column), style)
        self.map = figure.add_axes((_LEFT, _MAP[0], _RIGHT - _LEFT, _MAP[1]), xlim=self.whole)
        self.map.set(yticks=[], xticks=[], ylim=(0, 1))
        for each in spectra:
            top = flux_limits(each, *self.whole)[1]
            flux = np.where(each.pixels.good, each.pixels.flux / top, np.nan)
            self.map.plot(*thinned(each.pixels.wavelength, flux), color=canvas.GREY, lw=0.4)
        self._here: list[Artist] = []

    def show_range(self, low: float, high: float) -> None:
        """Show the spectrum between two wavelengths, moved to lie within the data."""
        first, last = self.whole
        width = min(max(high - low, 1e-5 * first), last - first)
        low = min(max((low + high - width) / 2, first), last - width)
        self.z, self.limits = None, (low, low + width)
        self.draw()

    def show_stack(self, z: float, page: int = 0) -> bool:
        """Show the transitions at a redshift. Return whether the data cover any."""
        if self.inventory is None or not self._stacked(z):
            return False
        if z != self.z:
            near, lines = self.inventory.near(z), self.inventory.lines
            own = lines.seen[np.isin(lines.seen["component"], near)]
            places = velocity(lines.rows[own["component"], Z], z)
            # A damped line or a Lyman break must not squeeze the metals beside it.
            half = np.minimum(own["half"], 5 * np.median(own["half"]) if own.size else 0)
            ends = np.concatenate([places - half, places + half, [0.0]])
            margin = max(0.15 * np.ptp(ends), 10 * lines.fwhm.min(), 100.0)
            self.limits = ends.min() - margin, ends.max() + margin
        self.z, self.page = z, page
        self.draw()
        return True

    def move(self, low: float, high: float) -> None:
        """Pan or zoom to other limits."""
        if self.z is None:
            self.show_range(low, high)
        elif high - low > 3 and max(-low, high) < C_KMS / 3:
            self.limits = low, high
            self.draw()

    def _stacked(self, z: float) -> list[tuple[int, float | None, str]]:
        """Return the spectrum, the centre and the name of each panel of a stack, on all pages."""
        found: list[tuple[int, float | None, str]] = []
        if self.inventory is not None:
            for feature, each in itertools.product(self.inventory.transitions(z), self.spectra):
                centre = float(
                    self.inventory.lines.stated(each.index, feature.wavelength * (1 + z))
                )
                if each.pixels.wavelength[0] < centre < each.pixels.wavelength[-1]:
                    found.append((each.index, centre, feature.name))
        return found

    def _wanted(self) -> list[tuple[int, float | None, str]]:
        """Return the panels of the present page."""
        low, high = self.limits
        every: list[tuple[int, float | None, str]]
        if self.z is None:
            ends = [each.pixels.wavelength[[0, -1]] for each in self.spectra]
            own = [i for i, (first, last) in enumerate(ends) if first < high and low < last]
            every, most = [(i, None, "") for i in own or [0]], _MOST_SPECTRA
        else:
            every, most = self._stacked(self.z), _MOST_PANELS
        self.pages = math.ceil(len(every) / most)
        self.page %= self.pages
        shown = every[self.page * most : (self.page + 1) * most]
        return sorted(shown, key=lambda each: (each[2].split()[:1], each[1] or 0.0))

    def _lay_out(self, count: int) -> None:
        for panel in self.panels:
            panel.ax.remove()
        columns = 1 + (count > 4)
        rows, gap, self.panels = math.ceil(count / columns), 0.05, []
        width, height = (_RIGHT - _LEFT + gap) / columns, (_TOP - _BOTTOM) / rows
        for index in range(count):
            column, row = divmod(index, rows)
            place = _LEFT + column * width, _TOP - (row + 1) * height, width - gap, height - 0.006
            ax = self.figure.add_axes(place, autoscale_on=False)
            lowest = row == rows - 1 or index == count - 1
            ax.tick_params(labelsize=SIZE - 1, direction="in", labelbottom=lowest)
            ax.xaxis.set_major_locator(MaxNLocator(10 // columns, steps=[1, 2, 5, 10]))
            ax.xaxis.set_major_formatter("{x:.8g}")
            ax.yaxis.set_major_formatter("{x:.4g}")
            self.panels.append(Panel(ax, top=row == 0))

    def draw(self) -> None:
        """Draw all panels again, at the present limits."""
        if self.z is not None and not self._stacked(self.z):
            self.z, self.limits = None, self.whole
        wanted = self._wanted()
        self.mark()
        if len(wanted) != len(self.panels):
            self._lay_out(len(wanted))
        for artist in self._here:
            artist.remove()
        spans = []
        for panel, own in zip(self.panels, wanted, strict=True):
            panel.spectrum, panel.centre, panel.name = own
            for artist in panel.drawn:
                artist.remove()
            spans.append(panel.wavelength(np.array(self.limits)))
            panel.drawn = self._draw_panel(panel, *spans[-1])
        style: dict[str, Any] = {"color": canvas.VERMILION, "alpha": 0.4, "lw": 1.5}
        self._here = [self.map.broken_barh([(a, b - a) for a, b in spans], (0, 1), **style)]
        along = "Wavelength (Å)" if self.z is None else f"Velocity (km/s) from z = {self.z:.6f}"
        self._axis.set_text(along + f",  page {self.page + 1} of {self.pages}" * (self.pages > 1))
        self.figure.canvas.draw_idle()

    def _draw_panel(self, panel: Panel, low: float, high: float) -> list[Artist]:
        ax, spectrum = panel.ax, self.spectra[panel.spectrum]
        bottom, top = flux_limits(spectrum, low, high)
        ax.set_xlim(self.limits)
        ax.set_ylim(bottom, bottom + (top - bottom) / (_FLUX_TOP if self.inventory else 0.9))
        ticks = MaxNLocator(3, steps=[1, 2, 5, 10]).tick_values(0, top)
        ax.set_yticks([tick for tick in ticks if tick <= top])
        drawn = draw_flux(ax, spectrum, low, high, panel.x)
        name = [panel.name, f"spectrum {panel.spectrum}" * (len(self.spectra) > 1)]
        if any(name):
            drawn.append(canvas.name_panel(ax, ", ".join(filter(None, name))))
        panel.lines = panel.places = ()
        if self.inventory is not None:
            drawn += _residuals(panel, self.inventory, low, high) + _ticks(
                panel, self.inventory, low, high
            )
        return drawn

    def panel_of(self, ax: Axes | None) -> Panel | None:
        """Return the panel that has these axes."""
        return next((panel for panel in self.panels if panel.ax is ax), None)

    def line_at(self, panel: Panel, x: float, height: float) -> Any:
        """Return the line that the pointer means, at a ``height`` in pixels of the screen."""
        if self.inventory is None or not len(panel.lines):
            return None
        apart, box = np.abs(panel.places - x), panel.ax.bbox
        half = panel.lines["half"] * (1.0 if panel.centre else x / C_KMS)
        near = apart < np.maximum(_REACH * np.ptp(self.limits) / box.width, half)
        # Where an interloper lies on a named line, the row of the tick decides.
        rows = np.where(
            panel.lines["absorber"] < len(self.inventory.features), _TICKS, _INTERLOPERS
        )
        off = np.abs(box.y0 + rows * box.height - height)
        if near.any() and off[near].min() < _REACH:
            near &= off == off[near].min()
        return panel.lines[np.where(near, apart, np.inf).argmin()] if near.any() else None

    def mark(self, component: int | None = None, edge: tuple[Panel, float] | None = None) -> None:
        """Mark the lines and the profile of one component, and the first ``edge`` of a range."""
        for artist in self._marks:
            artist.remove()
        self._marks = []
        if component is not None and self.inventory is not None:
            for panel in self.panels:
                self._marks += _single(panel, self.inventory, component)
        if edge is not None and edge[0] in self.panels:
            self._marks.append(edge[0].ax.axvline(edge[0].x(edge[1]), color=canvas.DARK, ls="--"))


def _single(panel: Panel, inventory: Inventory, component: int) -> list[Artist]:
    """Mark one component's lines in a panel, and draw what it alone would absorb."""
    places, own = (
        panel.places[panel.lines["component"] == component],
        inventory.spectra[panel.spectrum],
    )
    drawn: list[Artist] = [panel.ax.axvline(x, color=canvas.BLUE, lw=3, alpha=0.2) for x in places]
    if drawn:
        part = own.pixels.between(*panel.wavelength(np.array(panel.ax.get_xlim())))
        near = own.pixels.within(
            inventory.lines.stated(own.index, inventory.lines.ranges([component]))
        )[part]
        wavelength = own.pixels.wavelength[part]
        where = (
            inventory.plan,
            inventory.lines.values,
            own.index,
            np.where(near, wavelength, np.nan),
        )
        flux = own.continuum[part] * transmission(*where, [component])
        drawn += panel.ax.plot(*thinned(panel.x(wavelength), flux), color=canvas.BLUE, lw=1.2)
    return drawn


def _residuals(panel: Panel, inventory: Inventory, low: float, high: float) -> list[Artist]:
    """Draw the residuals on a band of ±2 σ, and shade the poor regions."""
    ax, own, info = panel.ax, inventory.spectra[panel.spectrum], inventory.result.fit_info
    part, shares = own.pixels.between(low, high), ax.get_xaxis_transform()
    error = np.where(own.uses[part], own.pixels.error[part], np.nan)
    pulls = (own.pixels.flux[part] - own.model[part]) / error / info["noise"]["scale"][own.index]
    heights = _RESIDUALS + _PER_SIGMA * np.clip(pulls, -_MOST_SIGMAS, _MOST_SIGMAS)
    band = _RESIDUALS - 2 * _PER_SIGMA, _RESIDUALS + 2 * _PER_SIGMA
    curve = thinned(panel.x(own.pixels.wavelength[part]), heights, as_steps=True)
    poor = [
        (panel.x(start), panel.x(end))
        for spectrum, start, end, _ in info["poor_regions"].tolist()
        if spectrum == own.index and start < high and low < end
    ]
    return [
        ax.fill_between(ax.get_xlim(), *band, transform=shares, color=canvas.SKY, alpha=0.3, lw=0),
        *ax.plot(*curve, transform=shares, color=canvas.DARK, lw=0.5),
        canvas.shade(ax, poor, "poor fit"),
    ]


def _ticks(panel: Panel, inventory: Inventory, low: float, high: float) -> list[Artist]:
    """Mark each line in view, and name and number them as far as there is room."""
    ax, seen = panel.ax, inventory.lines.seen
    lines = seen[
        slice(*seen["centre"].searchsorted(inventory.lines.true(panel.spectrum, [low, high])))
    ]
    places = panel.x(inventory.lines.stated(panel.spectrum, lines["centre"]))
    panel.lines, panel.places = lines, places
    unnamed, forest = lines["absorber"] >= len(inventory.features), list(inventory.forests)
    kinds = np.select(
        [unnamed, np.isin(lines["absorber"], forest)], ["interloper", "forest"], "named"
    )
    shares, drawn = ax.get_xaxis_transform(), list[Artist]()
    for kind, color in _COLORS.items():
        own = places[kinds == kind]
        row, marker, size = (_INTERLOPERS, "^", 4) if kind == "interloper" else (_TICKS, "|", 8)
        drawn += ax.plot(own, np.full(own.size, row), marker, ms=size, c=color, transform=shares)
    digit = _DIGIT * ax.figure.dpi / 72 * np.ptp(ax.get_xlim()) / ax.bbox.width

    def write(text: str, x: float, points: float, color: str) -> None:
        style = PLAIN | {"fontsize": SIZE - 2, "color": color, "ha": "center", "clip_on": True}
        above = offset_copy(shares, canvas.figure_of(ax), y=points, units="points")
        drawn.append(ax.text(x, _TICKS, text, style, transform=above))

    # Systems come before the forest, and deep lines before faint ones.
    order = np.lexsort((-lines["depth"], kinds == "forest"))
    groups: dict[tuple[int, str], dict[int, float]] = defaultdict(dict)
    for index in order[~unnamed[order]][: 3 * _MOST_NUMBERED]:
        if feature := inventory.feature(lines[index]):
            number = inventory.numbers[lines["component"][index]]
            groups[lines["absorber"][index], feature.name].setdefault(number, places[index])
    taken: list[tuple[float, int]] = []
    for (absorber, name), own in groups.items():
        color, x = _COLORS["forest" if absorber in forest else "named"], next(iter(own.values()))
        # Text is slow to draw, so a stack has its numbers only at the top.
        if (name == panel.name and panel.top) or (not panel.name and len(lines) <= _MOST_NUMBERED):
            labels = canvas.tick_labels(list(own.values()), list(own), digit)
            for place, text in labels.items() if absorber not in forest else ():
                write(text, place, 6, color)
        if name != panel.name and all(
            abs(x - at) > digit * (len(name) + n) / 1.8 for at, n in taken
        ):
            taken.append((x, len(name)))
            write(name, x, 6 if panel.name else 17, color if not panel.name else canvas.PURPLE)
    return drawn
