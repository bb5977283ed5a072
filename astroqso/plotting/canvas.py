"""What all figures share: colours, plain text, and a grid of panels."""

from __future__ import annotations

import io
import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib import figure
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from astroqso.errors import InputError

# Okabe and Ito's colours, which colour-blind readers can tell apart.
BLUE, SKY, GREEN, ORANGE = "#0072B2", "#56B4E9", "#009E73", "#E69F00"
VERMILION, PURPLE = "#D55E00", "#CC79A7"
DARK, GREY = "#222222", "#999999"

SIZE = 9
# Names may come from the user, so a $ or a _ in them is no markup.
PLAIN: dict[str, Any] = {"parse_math": False, "usetex": False, "fontsize": SIZE}
_MOST_ROWS = 8
_SHADES: dict[str, dict[str, Any]] = {
    "masked": {"facecolor": "#EEEEEE", "edgecolor": GREY, "hatch": "...."},
    "excluded": {"facecolor": "none", "edgecolor": "#BBBBBB", "hatch": "////"},
    "poor fit": {"facecolor": PURPLE, "alpha": 0.18},
}


class Figure(figure.Figure):
    """A figure that shows itself in Jupyter, even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        image = io.BytesIO()
        self.savefig(image, format="png")
        return image.getvalue()


def new_figure(width: float, height: float) -> Figure:
    """Return a figure of so many inches, whose layout is left to the caller."""
    made = Figure((width, height), dpi=120)
    made.set_layout_engine("none")
    return made


def given_axes(axes: Any, names: Sequence[str]) -> list[Axes]:
    """Return the first of the user's axes, one for each of some panels."""
    found = list(np.ravel(np.array(axes, dtype=object)))
    if not all(isinstance(each, Axes) for each in found):
        raise InputError(f"Expected matplotlib Axes, not {type(axes).__name__}.")
    if len(found) < len(names):
        raise InputError(
            f"The figure has {len(names)} panels ({', '.join(names)}), "
            f"but {len(found)} axes were given. Give one for each."
        )
    return found[: len(names)]


def figure_of(ax: Axes) -> figure.Figure:
    """Return the whole figure that some axes are in."""
    found: Any = ax.figure
    while not isinstance(found, figure.Figure):
        found = found.figure
    return found


def stack(
    limits: Sequence[tuple[float, float]],
    label: str,
    wide: bool = False,
    header: float = 0.55,
    along: str = "Velocity (km/s)",
) -> list[Axes]:
    """Return a new figure's axes, column by column, one for each range ``along`` the spectrum.

    ``wide`` panels have much detail. ``header`` is the room above them, in inches.
    """
    count = len(limits)
    columns = 1 if count <= (_MOST_ROWS if wide else 4) else 2
    if count > (2 * _MOST_ROWS + 4 if wide else 12):
        columns = max(3, math.ceil(math.sqrt(count / 5)))
    rows = math.ceil(count / columns)
    width = (9.0 if wide else 6.4) if columns == 1 else (6.5 if wide else 4.0)
    height = {1: 3.2, 2: 2.3}.get(rows, 1.7)
    numbered = [
        index % rows == rows - 1 or index == count - 1 or limits[index] != limits[index + 1]
        for index in range(count)
    ]
    inner = any(on for i, on in enumerate(numbered[:-1]) if i % rows < rows - 1)
    left, bottom, right, across, down = 0.75, 0.55, 0.5, 0.85, 0.28 if inner else 0.07
    size = (
        left + columns * (width + across) - across + right,
        bottom + rows * (height + down) - down + header,
    )
    canvas, axes = new_figure(*size), []
    for index in range(count):
        column, row = divmod(index, rows)
        x, y = left + column * (width + across), bottom + (rows - 1 - row) * (height + down)
        ax = canvas.add_axes((x / size[0], y / size[1], width / size[0], height / size[1]))
        ax.tick_params(labelsize=SIZE - 1, direction="in", labelbottom=numbered[index])
        ax.xaxis.set_major_locator(MaxNLocator(7, steps=[1, 2, 5, 10]))
        if row == rows - 1 or index == count - 1:
            ax.set_xlabel(along, **PLAIN)
        axes.append(ax)
    middle = (bottom + (size[1] - bottom - header) / 2) / size[1]
    canvas.text(0.18 / size[0], middle, label, rotation=90, ha="center", va="center", **PLAIN)
    return axes


def heading(ax: Axes, text: str, **style: Any) -> None:
    """Write a line above a whole stack."""
    canvas = figure_of(ax)
    top = 1 - 0.08 / canvas.get_figheight()
    canvas.text(0.5, top, text, PLAIN | {"fontsize": SIZE + 1} | style, ha="center", va="top")


def legend(axes: Sequence[Axes], order: Sequence[str], below: float) -> None:
    """List those of some labels that the panels hold, so many inches ``below`` the figure's top."""
    found: dict[str, Any] = {}
    for ax in axes:
        handles, labels = ax.get_legend_handles_labels()
        found |= dict(zip(labels, handles, strict=True))
    labels, canvas = [label for label in order if label in found], figure_of(axes[0])
    canvas.legend(
        [found[label] for label in labels],
        labels,
        loc="center",
        bbox_to_anchor=(0.5, 1 - below / canvas.get_figheight()),
        ncols=len(labels) if len(labels) < canvas.get_figwidth() else 5,
        frameon=False,
        fontsize=SIZE - 1,
        handlelength=1.5,
        columnspacing=1.4,
    )


def shade(ax: Axes, ranges: Sequence[tuple[float, float]], label: str) -> Artist:
    """Mark ranges over a panel's whole height, as masked, excluded or a poor fit."""
    bars, shares = [(low, high - low) for low, high in ranges], ax.get_xaxis_transform()
    style = _SHADES[label]
    return ax.broken_barh(bars, (0, 1), transform=shares, lw=0, zorder=0, label=label, **style)


def tick_labels(places: Sequence[float], numbers: Sequence[int], room: float) -> dict[float, str]:
    """Return the numbers of some ticks by place. Those that lack ``room`` are joined, as in 3–5."""
    groups: list[list[tuple[float, int]]] = []
    for place, number in sorted(zip(places, numbers, strict=True)):
        groups.append([(place, number)])
        while len(groups) > 1 and _collide(groups[-2], groups[-1], room):
            groups[-2:] = [groups[-2] + groups[-1]]
    return dict(map(_tick_label, groups))


def _tick_label(group: list[tuple[float, int]]) -> tuple[float, str]:
    numbers = [number for _, number in group]
    in_turn = len(numbers) > 2 and numbers == list(range(numbers[0], numbers[-1] + 1))
    text = f"{numbers[0]}–{numbers[-1]}" if in_turn else ",".join(map(str, numbers))
    return (group[0][0] + group[-1][0]) / 2, text if len(text) < 12 else f"{numbers[0]}…"


def _collide(first: list[tuple[float, int]], second: list[tuple[float, int]], room: float) -> bool:
    """Return whether the labels of two groups touch, if each character takes ``room``."""
    left, right = _tick_label(first), _tick_label(second)
    return right[0] - left[0] < room * (len(left[1]) + len(right[1]) + 1) / 2


def name_panel(ax: Axes, text: str, right: bool = False, **style: Any) -> Artist:
    """Write in a lower corner of a panel."""
    return ax.annotate(
        text,
        (float(right), 0),
        (-6 if right else 6, 6),
        xycoords="axes fraction",
        textcoords="offset points",
        ha="right" if right else "left",
        va="bottom",
        bbox={"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 1},
        zorder=10,
        **PLAIN | style,
    )


def steps(edges: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the corners of a histogram."""
    return np.repeat(edges, 2)[1:-1], np.repeat(values, 2)


def draw_data(
    ax: Axes,
    edges: np.ndarray,
    flux: np.ndarray,
    error: np.ndarray,
    top: float = math.inf,
    color: str = DARK,
) -> None:
    """Draw pixels as steps within their errors, up to ``top``. Those that are NaN are left out."""
    (x, y), sigma = steps(edges, flux), np.repeat(error, 2)
    low, middle, high = np.minimum([y - sigma, y, y + sigma], top)
    ax.fill_between(x, low, high, color=GREY, alpha=0.4, lw=0, label="1 σ")
    ax.plot(x, middle, color=color, lw=0.6, label="data", zorder=3)
