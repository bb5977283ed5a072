"""The atlas of a sight line: its spectrum with every line labelled, and each system in velocity."""

from __future__ import annotations

import itertools
import math
import os
from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.backends.backend_pdf import PdfPages

from astroqso.atomic import Transition, find_lines, is_limit
from astroqso.constants import C_KMS, TAU_SCALE
from astroqso.errors import InputError
from astroqso.io.results.report import cell
from astroqso.models.access import plan_of, values_of
from astroqso.models.numbers import interval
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
    stack,
)

_ROWS = 5  # on a page
# A row spans so many widths of the instrument, but at least so many km/s.
_ROW_FWHM, _ROW_KMS = 350.0, 4000.0
# A line is marked from this central optical depth on.
_MARKED = 0.03
_MOST_PANELS = 24
# Where they are covered, these are shown even if a system lacks them.
_ALWAYS = ("HI 1215", "CIV 1548", "CIV 1550", "SiIV 1393", "CII 1334", "MgII 2796", "MgII 2803")


class _Arm(NamedTuple):
    """One spectrum's pixels by vacuum wavelength. Those that were not fitted have a NaN model."""

    wavelength: np.ndarray
    flux: np.ndarray
    error: np.ndarray
    continuum: np.ndarray
    model: np.ndarray


class _Mark(NamedTuple):
    """One transition of one system, at the wavelengths of those components in which it shows."""

    line: Transition
    system: int
    wavelengths: np.ndarray
    depth: float


class Atlas:
    """The pages of one sight line's result."""

    def __init__(self, result: Any) -> None:
        self.result, self.plan, self.arms = result, plan_of(result.model), []
        values = values_of(result.model)
        for index, instrument in enumerate(self.plan.instruments):
            own = result.pixels[result.pixels["spectrum"] == index]
            true = instrument.true_wavelength(own["wavelength"], values.get(f"shift_{index}", 0.0))
            flux = np.where(own["error"] > 0, own["flux"], np.nan)
            rest = (np.asarray(own[name]) for name in ("error", "continuum", "model"))
            self.arms.append(_Arm(true, flux, *rest))
        self.fwhm = float(result.windows["fwhm"].min())
        self.marks = list(self._marks())

    def _marks(self) -> Iterator[_Mark]:
        table = self.result.components
        found: dict[tuple[Transition, int], list[np.ndarray]] = defaultdict(list)
        for index, ion, system in self.result.totals.iterrows("absorber", "ion", "system"):
            own = table[(table["absorber"] == index) & (table["ion"] == ion)]
            z, b, log_n = (np.asarray(own[name]) for name in ("z", "b", "log_n"))
            for line in self.plan.absorbers[index].lines:
                if line.ion == ion and not is_limit(line):
                    depths = TAU_SCALE * line.f * line.wavelength * 10**log_n / b
                    found[line, system].append(np.array([line.wavelength * (1 + z), depths]))
        for (line, system), parts in found.items():
            wavelengths, depths = np.hstack(parts)
            if (shown := depths >= np.clip(depths.max(), _MARKED / 2, _MARKED)).any():
                yield _Mark(line, system, wavelengths[shown], depths.max())

    def write(self, path: os.PathLike[str]) -> None:
        """Write all pages to a PDF."""
        with PdfPages(path, metadata={"CreationDate": None}) as pdf:
            pdf.savefig(self.overview((0.0, math.inf)))
            rows = self._rows()
            for first in range(0, len(rows), _ROWS):
                pdf.savefig(self._page(rows[first : first + _ROWS], labels=True))
            for system in dict.fromkeys(self.result.systems["system"].tolist()):
                pdf.savefig(self.system_page(system))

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
        height = 1.5 * (_ROWS if len(rows) > 3 else len(rows) + 0.5) + 0.8
        figure = new_figure(11.7, height)
        step = (1 - 0.8 / height) / (_ROWS if len(rows) > 3 else len(rows))
        for index, (low, high) in enumerate(rows):
            bottom = 1 - 0.35 / height - (index + 1) * step + 0.15 / height
            ax = figure.add_axes((0.05, bottom, 0.935, step - 0.27 / height))
            self._draw_row(ax, low, high)
            if labels:
                self._label_row(ax, low, high)
        ax.set_xlabel("Vacuum wavelength (Å)", **PLAIN)
        key = {"data": DARK, "model": VERMILION, "continuum": BLUE, "error": GREEN}
        key |= {"metal [n]": PURPLE, "H I": SKY, "no name": ORANGE} if labels else {}
        for index, (text, colour) in enumerate(key.items()):
            figure.text(0.05 + 0.1 * index, 1 - 0.2 / height, text, color=colour, **PLAIN)
        return figure

    def _draw_row(self, ax: Axes, low: float, high: float) -> None:
        top = 0.0
        for arm in self.arms:
            part = slice(*arm.wavelength.searchsorted([low, high]))
            # More points than a page resolves would only make the file large.
            size = max((part.stop - part.start) // 2500, 1)
            x, flux, error, level, model = (_binned(each[part], size) for each in arm)
            if np.isfinite(level).any():
                top = max(top, float(np.nanquantile(level, 0.98)))
            unfitted = np.where(np.isnan(model), flux, np.nan)
            ax.plot(x, unfitted, color=GREY, lw=0.3, drawstyle="steps-mid")
            ax.plot(x, flux + 0 * model, color=DARK, lw=0.35, drawstyle="steps-mid")
            for values, colour in ((error / size**0.5, GREEN), (level, BLUE), (model, VERMILION)):
                ax.plot(x, values, color=colour, lw=0.5)
        top = top or 1.0
        ax.set(xlim=(low, high), ylim=(-0.08 * top, 1.95 * top), yticks=[0, float(f"{top:.1g}")])
        ax.tick_params(labelsize=7, direction="in")
        ax.yaxis.set_major_formatter("{x:g}")

    def _label_row(self, ax: Axes, low: float, high: float) -> None:
        place, labels = ax.get_xaxis_transform(), []
        ticks: dict[str, list[float]] = {PURPLE: [], SKY: [], ORANGE: []}
        ticks[ORANGE] = [e for e in self.result.interlopers["wavelength"] if low < e < high]
        for mark in self.marks:
            inside = mark.wavelengths[(low < mark.wavelengths) & (mark.wavelengths < high)]
            ticks[SKY if mark.line.ion == "HI" else PURPLE] += inside.tolist()
            if inside.size and mark.system >= 0 and (mark.line.ion != "HI" or mark.line.f > 0.005):
                labels.append((float(inside.mean()), mark))
        for colour, wavelengths in ticks.items():
            ax.vlines(wavelengths, 0.58, 0.63, color=colour, lw=0.6, transform=place)
        # Labels that would touch are moved to the right, and a line leads back to their ticks.
        last, gap = -math.inf, (high - low) / 125
        for wavelength, mark in sorted(labels, key=lambda each: each[0]):
            last = max(wavelength, last + gap)
            colour = BLUE if mark.line.ion == "HI" else "#8E3A6B"
            if last > wavelength:
                ax.plot([wavelength, last], [0.63, 0.66], color=colour, lw=0.3, transform=place)
            style = PLAIN | {"fontsize": 4.2, "color": colour, "rotation": 90, "clip_on": False}
            ax.text(
                last,
                0.66,
                f"{mark.line.name} [{mark.system}]",
                style,
                ha="center",
                va="bottom",
                transform=place,
            )

    def _panels(self, system: int, z: float) -> list[Transition]:
        """Return the lines to show of a system: each ion's strongest first, and then the others."""
        own = sorted((e for e in self.marks if e.system == system), key=lambda each: -each.depth)
        lines = [mark.line for mark in own] + [find_lines(name)[0] for name in _ALWAYS]
        lines = [e for e in dict.fromkeys(lines) if self._arm_at(e.wavelength * (1 + z))]
        ions = [line.ion for line in lines]
        rank = sorted(range(len(lines)), key=lambda i: ions[:i].count(ions[i]))[:_MOST_PANELS]
        return sorted((lines[i] for i in rank), key=lambda e: (e.ion != "HI", e.ion, -e.f))

    def _arm_at(self, wavelength: float) -> _Arm | None:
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
            own = rows[rows["ion"] == line.ion]
            name_panel(ax, line.name)
            if len(own):
                doubt = " ?" * ("doubtful" in own["notes"][0])
                name_panel(ax, cell(own[0], "log_n") + doubt, right=True)
        words = [
            w
            for w in rows["notes"][0].split(",")
            if w not in ("doubtful", "forest", "telluric", "")
        ]
        words += [f"or {rival}" for rival in dict.fromkeys(rows["rival"]) if rival]
        heading(axes[0], ", ".join([f"System {system}", f"z = {z:z.5f}", *words]).replace("_", " "))
        return axes[0].figure  # type: ignore[return-value]

    def _draw_panel(
        self, ax: Axes, line: Transition, system: int, z: float, ends: tuple[float, float]
    ) -> None:
        centre = line.wavelength * (1 + z)
        ax.set(xlim=ends, ylim=(-0.12, 1.3))
        if (arm := self._arm_at(centre)) is None:
            return
        part = slice(*arm.wavelength.searchsorted(centre * np.exp(np.array(ends) / C_KMS)))
        v, level = C_KMS * np.log(arm.wavelength[part] / centre), arm.continuum[part]
        ax.plot(v, arm.flux[part] / level, color=DARK, lw=0.6, drawstyle="steps-mid")
        ax.plot(v, arm.model[part] / level, color=VERMILION, lw=0.9)
        ax.axhline(1, color=GREY, lw=0.5, ls=":")
        noise = float(np.nanmedian(np.append(arm.error[part] / level, 0.0)))
        depth = 1 - float(np.nanmin(np.append(arm.model[part] / level, 1.0)))
        span = min(max(1.25 * depth + 3 * noise, 0.1), 1.12)
        ax.set_ylim(1 - 1.1 * span, 1 + max(0.3 * span, min(3 * noise, 0.6)))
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


def _binned(values: np.ndarray, size: int) -> np.ndarray:
    return values[: values.size // size * size].reshape(-1, size).mean(axis=1)
