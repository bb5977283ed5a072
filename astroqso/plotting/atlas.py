"""The atlas of a sight line: its spectrum with every line labelled, and each system in velocity."""

from __future__ import annotations

import itertools
import math
import os
import textwrap
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_pdf import PdfPages
from matplotlib.font_manager import FontProperties
from matplotlib.textpath import text_to_path

from astroqso.atomic import Transition, find_lines
from astroqso.constants import C_KMS
from astroqso.errors import InputError
from astroqso.io.results.report import cell
from astroqso.io.results.sightline_report import if_real, is_doubtful, sightline_text
from astroqso.models.numbers import interval
from astroqso.plotting.atlas_lines import Arm, arms_of, marks_of
from astroqso.plotting.canvas import (
    BLUE,
    DARK,
    GREEN,
    GREY,
    ORANGE,
    PLAIN,
    PURPLE,
    SKY,
    VERMILION,
    Figure,
    heading,
    name_panel,
    new_figure,
    shade,
    stack,
)

_PAGE = (11.7, 8.3)  # A4, in inches
_ROWS, _TEXT_ROWS = 4, 66  # on a page
_LABEL_POINTS = 5.0
# A row spans so many widths of the instrument, but at least so many km/s.
_ROW_FWHM, _ROW_KMS = 350.0, 4000.0
# Where spectra overlap, one is left out if it has this many times the noise of another.
_NOISIER = 3.0
_MOST_PANELS = 36
# Where they are covered, these are shown even if a system lacks them.
_ALWAYS = ("HI 1215", "CIV 1548", "CIV 1550", "SiIV 1393", "CII 1334", "MgII 2796", "MgII 2803")


class Atlas:
    """The pages of one sight line's result."""

    def __init__(self, result: Any) -> None:
        self.result, self.arms = result, arms_of(result)
        self.fwhm = float(result.windows["fwhm"].min())
        self.marks = marks_of(result, self.arms)
        self.doubtful = {(e["system"], e["ion"]) for e in result.systems if is_doubtful(e)}

    def write(self, path: os.PathLike[str]) -> None:
        """Write all pages to a PDF."""
        with PdfPages(path, metadata={"CreationDate": None}) as pdf:
            pdf.savefig(self.overview((0.0, math.inf)))
            for page in self._report_pages():
                pdf.savefig(page)
            rows = self._rows()
            for first in range(0, len(rows), _ROWS):
                pdf.savefig(self._page(rows[first : first + _ROWS], labels=True))
            for system in dict.fromkeys(self.result.systems["system"].tolist()):
                pdf.savefig(self.system_page(system))

    def _report_pages(self) -> Iterator[Figure]:
        """Yield the table of systems, which is the key to the numbers in the labels."""
        text = sightline_text(self.result, self.result.systems, self.result.warnings)
        lines = [part for line in text.split("\n") for part in textwrap.wrap(line, 170) or [""]]
        for first in range(0, len(lines), _TEXT_ROWS):
            figure, style = new_figure(*_PAGE), PLAIN | {"fontsize": 7, "family": "monospace"}
            figure.text(0.05, 0.96, "\n".join(lines[first : first + _TEXT_ROWS]), style, va="top")
            yield figure

    def _fitted(self) -> np.ndarray:
        return np.sort(np.concatenate([e.wavelength[np.isfinite(e.model)] for e in self.arms]))

    def _rows(self) -> list[tuple[float, float]]:
        """Return the ranges of the rows, which skip what was not fitted."""
        fitted, rows, index = self._fitted(), [], 0
        ratio = math.exp(max(_ROW_FWHM * self.fwhm, _ROW_KMS) / C_KMS)
        while index < fitted.size:
            rows.append((float(fitted[index]), float(fitted[index] * ratio)))
            index = int(fitted.searchsorted(rows[-1][1]))
        return rows

    def overview(self, wavelengths: Any) -> Figure:
        """Return a range of the spectrum on one page. A short one has its lines labelled."""
        fitted = self._fitted()
        low, high = (
            wavelengths if wavelengths == (0.0, math.inf) else interval("wavelengths", wavelengths)
        )
        low, high = max(low, fitted[0]), min(high, fitted[-1])
        if not low < high:
            raise InputError(f"The fit covers only {fitted[0]:.1f} to {fitted[-1]:.1f} Å.")
        count = math.ceil(C_KMS * math.log(high / low) / max(_ROW_FWHM * self.fwhm, _ROW_KMS))
        edges = np.geomspace(low, high, min(count, _ROWS) + 1).tolist()
        return self._page(list(itertools.pairwise(edges)), labels=count <= 2 * _ROWS)

    def _page(self, rows: Sequence[tuple[float, float]], labels: bool) -> Figure:
        # In inches: the margins above and below, and a row with the numbers beneath it.
        above, below, numbers = 0.4, 0.25, 0.27
        step = (_PAGE[1] - above - below) / _ROWS
        height = above + below + step * len(rows)
        figure = new_figure(_PAGE[0], height)
        for index, (low, high) in enumerate(rows):
            bottom = height - above - (index + 1) * step + numbers
            ax = figure.add_axes((0.06, bottom / height, 0.925, (step - numbers) / height))
            share = self._label_row(ax, low, high, 72 * (step - numbers)) if labels else 1.0
            self._draw_row(ax, low, high, share)
            if labels:
                self._shade_poor(ax, self.arms, low, high)
        ax.set_xlabel("Vacuum wavelength (Å)", **PLAIN)
        figure.text(0.012, 0.5, "Flux", PLAIN, rotation=90, ha="center", va="center")
        key = {"data": DARK, "not fitted": GREY, "model": VERMILION, "continuum": BLUE}
        key |= {"error": GREEN}
        if labels:
            key |= {"metal [system]": PURPLE, "H I": SKY, "no name": ORANGE}
            key |= {"? doubtful name": DARK, "shaded: poor fit": DARK}
        left = 0.06
        for text, colour in key.items():
            figure.text(left, 1 - 0.28 / height, text, color=colour, **PLAIN)
            left += (_points(text, PLAIN["fontsize"]) / 72 + 0.3) / _PAGE[0]
        return figure

    def _draw_row(self, ax: Axes, low: float, high: float, share: float) -> None:
        """Draw the spectra in the lower ``share`` of a row."""
        top = 0.0
        for arm in self.arms:
            part = slice(*arm.wavelength.searchsorted([low, high]))
            least = np.min([e.noise_at(arm.wavelength[part]) for e in self.arms], axis=0)
            shown = np.where(arm.noise[part] > _NOISIER * least, np.nan, 1.0)
            # More points than a page resolves would only make the file large.
            size = max((part.stop - part.start) // 2500, 1)
            x = _binned(arm.wavelength[part], size)
            flux, error, level, model = (
                _binned(each[part] * shown, size)
                for each in (arm.flux, arm.error, arm.continuum, arm.model)
            )
            if np.isfinite(level).any():
                top = max(top, float(np.nanquantile(level, 0.98)))
            unfitted = np.where(np.isnan(model), flux, np.nan)
            ax.plot(x, unfitted, color=GREY, lw=0.3, drawstyle="steps-mid")
            ax.plot(x, flux + 0 * model, color=DARK, lw=0.35, drawstyle="steps-mid")
            for values, colour in ((error / size**0.5, GREEN), (level, BLUE), (model, VERMILION)):
                ax.plot(x, values, color=colour, lw=0.5)
        top = top or 1.0
        ax.set(xlim=(low, high), yticks=[0, float(f"{top:.2g}")])
        ax.set_ylim(-0.08 * top, (1.3 / share - 0.08) * top)
        ax.tick_params(labelsize=7, direction="in")
        ax.yaxis.set_major_formatter("{x:g}")

    def _shade_poor(
        self, ax: Axes, arms: Sequence[Arm], low: float, high: float, centre: float | None = None
    ) -> None:
        """Shade the poor regions in a range of wavelength, in velocity if there is a ``centre``."""
        poor = np.concatenate([arm.poor for arm in arms])
        poor = poor[(poor[:, 1] > low) & (poor[:, 0] < high)]
        if poor.size:
            shade(ax, (C_KMS * np.log(poor / centre) if centre else poor).tolist(), "poor fit")

    def _doubt(self, line: Transition, system: int) -> str:
        return " ?" * ((system, line.ion) in self.doubtful)

    def _label_row(self, ax: Axes, low: float, high: float, points: float) -> float:
        """Label the lines of a row that is so many ``points`` high. Return the share left below."""
        place, labels = ax.get_xaxis_transform(), []
        ticks: dict[str, list[float]] = {PURPLE: [], SKY: [], ORANGE: []}
        ticks[ORANGE] = [e for e in self.result.interlopers["wavelength"] if low < e < high]
        for mark in self.marks:
            inside = mark.visible & (low < mark.wavelengths) & (mark.wavelengths < high)
            is_hydrogen = mark.line.ion == "HI"
            ticks[SKY if is_hydrogen else PURPLE] += mark.wavelengths[inside].tolist()
            if inside.any() and mark.system >= 0 and (not is_hydrogen or mark.line.f > 0.005):
                middle = np.average(mark.wavelengths[inside], weights=mark.depths[inside])
                text = f"{mark.line.name} [{mark.system}]{self._doubt(mark.line, mark.system)}"
                labels.append((float(middle), text, BLUE if is_hydrogen else "#8E3A6B"))
        longest = max((_points(text, _LABEL_POINTS) for _, text, _ in labels), default=0.0)
        foot = max(1 - (1.1 * longest + 3) / points, 0.4)
        for colour, wavelengths in ticks.items():
            ax.vlines(wavelengths, foot - 0.07, foot - 0.03, color=colour, lw=0.6, transform=place)
        # A label that has moved aside has a line that leads back to its ticks.
        labels.sort()
        places = _spread([each[0] for each in labels], low, high, (high - low) / 130)
        for (wavelength, text, colour), x in zip(labels, places, strict=True):
            if x != wavelength:
                ax.plot([wavelength, x], [foot - 0.03, foot], color=colour, lw=0.3, transform=place)
            style = PLAIN | {"fontsize": _LABEL_POINTS, "color": colour, "rotation": 90}
            ax.text(x, foot, text, style, ha="center", va="bottom", transform=place)
        return foot - 0.07

    def _panels(self, system: int, z: float) -> list[Transition]:
        """Return the lines to show of a system.

        Each ion's strongest comes first. Then come those nearest to an optical depth of 1, since
        they give the column. Those that are too faint to see come last, as a check of the name.
        """
        own = [mark for mark in self.marks if mark.system == system]
        own.sort(key=lambda mark: (not mark.visible.any(), -mark.depths.max()))
        strongest = list({mark.line.ion: mark for mark in reversed(own)}.values())[::-1]
        own.sort(key=lambda mark: (not mark.visible.any(), abs(math.log(mark.depths.max()))))
        lines = [mark.line for mark in (*strongest, *own)] + [find_lines(e)[0] for e in _ALWAYS]
        # The close members of a multiplet have one name, and share a panel.
        names = [line.name for line in lines]
        lines = [lines[names.index(name)] for name in dict.fromkeys(names)]
        lines = [line for line in lines if self._arm_at(line.wavelength * (1 + z))]
        ions = [line.ion for line in lines]
        rank = sorted(range(len(lines)), key=lambda i: ions[:i].count(ions[i]))[:_MOST_PANELS]
        return sorted((lines[i] for i in rank), key=lambda e: (e.ion != "HI", e.ion, -e.f))

    def _arm_at(self, wavelength: float) -> Arm | None:
        """Return the spectrum that shows a wavelength best, if any was fitted there."""
        best, found = 0.0, None
        for arm in self.arms:
            part = slice(*arm.wavelength.searchsorted(wavelength * np.array([0.998, 1.002])))
            if (signal := float(np.nansum((arm.continuum[part] / arm.error[part]) ** 2))) > best:
                best, found = signal, arm
        return found

    def system_page(self, system: int) -> Figure:
        """Return a system's velocity stack."""
        rows = self.result.systems[self.result.systems["system"] == system]
        z = float(rows["z"][np.argmax(rows["n_components"] * (rows["ion"] != "HI"))])
        v = C_KMS * np.log((1 + np.array([rows["z_min"].min(), rows["z_max"].max()])) / (1 + z))
        margin = max(120.0, 4 * self.fwhm)
        # The wings of damped Lyman-α reach τ = 0.1 at about this many km/s.
        hydrogen = max(np.nan_to_num(rows["log_n"][rows["ion"] == "HI"]), default=0.0)
        wings = max(2.5e3 * 10 ** ((hydrogen - 20.3) / 2), 2 * margin)
        lines = self._panels(system, z) or find_lines("HI 1215")
        margins = [
            wings if line.name == "HI 1215" and hydrogen > 18.5 else margin for line in lines
        ]
        limits = [(v[0] - each, v[1] + each) for each in margins]
        axes = stack(limits, "Flux over continuum")
        for ax, line, ends in zip(axes, lines, limits, strict=True):
            self._draw_panel(ax, line, system, z, ends)
            name_panel(ax, line.name + self._doubt(line, system))
            # What holds for an ion is written once, on its first panel.
            own = rows[rows["ion"] == line.ion]
            if len(own) and line is next(each for each in lines if each.ion == line.ion):
                name_panel(ax, _verdict(own[0]), right=True)
        of_ions = ("doubtful", "forest", "telluric", "")
        words = [word for word in rows["notes"][0].split(",") if word not in of_ions]
        heading(axes[0], ", ".join([f"System {system}", f"z = {z:z.5f}", *words]).replace("_", " "))
        return axes[0].figure  # type: ignore[return-value]

    def _draw_panel(
        self, ax: Axes, line: Transition, system: int, z: float, ends: tuple[float, float]
    ) -> None:
        centre = line.wavelength * (1 + z)
        ax.set(xlim=ends, ylim=(-0.12, 1.3))
        if (arm := self._arm_at(centre)) is None:
            return
        low, high = centre * np.exp(np.array(ends) / C_KMS)
        first, last = arm.wavelength.searchsorted([low, high])
        part = slice(max(first - 1, 0), last + 1)
        self._shade_poor(ax, [arm], low, high, centre)
        v, level = C_KMS * np.log(arm.wavelength[part] / centre), arm.continuum[part]
        ax.plot(v, arm.flux[part] / level, color=DARK, lw=0.6, drawstyle="steps-mid")
        ax.plot(v, arm.model[part] / level, color=VERMILION, lw=0.9)
        ax.axhline(1, color=GREY, lw=0.5, ls=":")
        noise = arm.noise_scale * float(np.nanmedian(np.append(arm.error[part] / level, 0.0)))
        depth = 1 - float(np.nanmin(np.append(arm.model[part] / level, 1.0)))
        span = min(max(1.25 * depth + 3 * noise, 0.1), 1.12)
        ax.set_ylim(1 - 1.2 * span, 1 + max(0.3 * span, min(3 * noise, 0.6)))
        place = ax.get_xaxis_transform()
        foreign = [np.asarray(self.result.interlopers["wavelength"])]
        for mark in self.marks:
            if mark.system == system and mark.line == line:
                ax.vlines(
                    C_KMS * np.log(mark.wavelengths / centre),
                    0.88,
                    0.98,
                    color=PURPLE,
                    transform=place,
                )
            else:
                foreign.append(mark.wavelengths)
        others = C_KMS * np.log(np.concatenate(foreign) / centre)
        others = others[(ends[0] < others) & (others < ends[1])]
        ax.vlines(others, 0.93, 0.98, color=GREY, lw=0.7, transform=place)


def _verdict(row: Any) -> str:
    """Return an ion's column in a system, with where its lines lie and what else they may be."""
    column = f"log N = {cell(row, 'log_n')}".replace("= <", "<").replace("= >", ">")
    rival = f"or {row['rival']}" * bool(row["rival"])
    place = ", ".join(word for word in ("forest", "telluric") if word in row["notes"])
    return "\n".join(filter(None, [place, rival, if_real(row), column]))


def _points(text: str, size: float) -> float:
    """Return the length of a text."""
    return text_to_path.get_text_width_height_descent(text, FontProperties(size=size), False)[0]


def _spread(places: Sequence[float], low: float, high: float, gap: float) -> list[float]:
    """Return sorted places, moved so that they lie a ``gap`` apart and within a range."""
    gap, moved = min(gap, (high - low) / (len(places) + 1)), list(places)
    for i in range(len(moved)):
        moved[i] = max(moved[i], moved[i - 1] + gap if i else low + gap / 2)
    for i in reversed(range(len(moved))):
        moved[i] = min(moved[i], moved[i + 1] - gap if i + 1 < len(moved) else high - gap / 2)
    return moved


def _binned(values: np.ndarray, size: int) -> np.ndarray:
    return values[: values.size // size * size].reshape(-1, size).mean(axis=1)
