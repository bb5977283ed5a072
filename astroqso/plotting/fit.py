"""The velocity stack of a fit."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from astroqso.analysis.measure.features import Sightline, edges_of
from astroqso.atomic import is_limit
from astroqso.engine.arrays import Z
from astroqso.errors import InputError
from astroqso.models import forward
from astroqso.models.numbers import whole
from astroqso.models.pixels import runs
from astroqso.plotting import canvas
from astroqso.plotting.canvas import PLAIN, SIZE
from astroqso.plotting.panels import Panel, panels_of
from astroqso.plotting.transitions import named, telling, transitions_of
from astroqso.plotting.windows import plot_windows

if TYPE_CHECKING:
    from astroqso.analysis.fit_tables import Fit

# A panel from the bottom, in shares of its height: flux, tick marks, and residuals.
_FLUX_TOP, _TICKS, _RESIDUALS, _PER_SIGMA = 0.68, 0.705, 0.905, 0.019
_MOST_SIGMAS = 4.7
# Single components are drawn up to this many in a panel. More would only blur it.
_MOST_SINGLES = 60
# The size of a tick's number in points, and the width of one digit in inches.
_NUMBER_SIZE, _DIGIT = 6, 0.055
_MARKS: dict[str, dict[str, Any]] = {
    "component": {"marker": "|", "ms": 7, "mew": 1.1, "color": canvas.BLUE},
    "blend": {"marker": "v", "ms": 3.5, "mew": 0, "color": canvas.GREEN},
    "other absorber": {"marker": "d", "ms": 4, "mew": 0.8, "mfc": "none", "color": canvas.PURPLE},
    "interloper": {"marker": "^", "ms": 3.5, "mew": 0, "color": canvas.ORANGE},
}
_LEGEND = (
    *("data", "1 σ", "model", "component", "blend", "other absorber", "interloper"),
    *("masked", "excluded", "rejected", "poor fit"),
)


def plot_fit(
    fit: Fit, *, axes: Any = None, lines: Any = None, absorber: int | None = None
) -> Figure:
    """Draw a fit as a velocity stack, with a panel for each transition and spectrum.

    A fit of a Lyman break alone is drawn by `plot_windows`.

    Parameters
    ----------
    fit : Result
    axes : matplotlib.axes.Axes or sequence of them, optional
        Your own, one for each panel. The title and the legend are then left to you.
    lines : str or list of str, optional
        The lines or ions to draw, or ``"all"``. By default, those that show absorption or a poor
        fit, up to the 24 clearest; or all, if ``axes`` has room for them.
    absorber : int, optional
        The only absorber to draw.

    Returns
    -------
    matplotlib.figure.Figure
    """
    sightline = Sightline(fit)
    breaks = any(is_limit(line) for each in sightline.plan.named for line in each.lines)
    if axes is None and breaks and not any(sightline.features):
        return plot_windows(fit)
    if absorber is not None:
        absorber = whole("absorber", absorber, 0, len(sightline.features) - 1)
    seen = transitions_of(sightline, absorber)
    if lines is None and axes is not None and np.size(axes) >= len(panels_of(sightline, seen)):
        lines = "all"
    shown = telling(sightline, seen) if lines is None else named(seen, lines)
    panels = panels_of(sightline, shown)
    if not panels:
        raise InputError("No line of the model lies in its windows, so there is nothing to draw.")
    frames = list(dict.fromkeys(panel.absorber for panel in panels))
    names = [panel.feature.name for panel in panels]
    if axes is None:
        wide = max(panel.detail for panel in panels) > 45
        chosen = canvas.stack([each.limits for each in panels], "Normalised flux", wide, 0.75)
    else:
        chosen = canvas.given_axes(axes, names)
    for ax, panel, name in zip(chosen, panels, names, strict=True):
        crowded = _draw(ax, panel, sightline)
        if len({each.strip.spectrum for each in panels if each.feature == panel.feature}) > 1:
            name += f", spectrum {panel.strip.spectrum}"
        if len(frames) > 1:
            name += f"\nz = {sightline.redshifts[panel.absorber]:.6f}"
        if axes is not None and not fit.finished:
            name += "\nUNFINISHED"
        canvas.name_panel(ax, name, right=crowded)
    if axes is None:
        _head(chosen, fit, [sightline.redshifts[absorber] for absorber in frames])
        if lines is None and len(shown) < len(seen):
            note = f'{len(shown)} of {len(seen)} transitions; lines="all" draws every one'
            style = PLAIN | {"fontsize": SIZE - 2, "color": canvas.GREY}
            canvas.figure_of(chosen[0]).text(0.995, 0.002, note, style, ha="right", va="bottom")
    return canvas.figure_of(chosen[0])


def _head(axes: list[Axes], fit: Fit, redshifts: list[float]) -> None:
    """Add the title, and a legend of what the panels hold."""
    parts = [f"z = {redshifts[0]:.6f}"] * (len(redshifts) == 1)
    parts.append(f"{fit.n_components} component{'s' * (fit.n_components != 1)}")
    parts.append(f"χ² = {fit.chi2:.1f} for {fit.n_pixels} pixels")
    scales = dict.fromkeys(f"{scale:.2f}" for scale in sorted(fit.noise["scale"]))
    if list(scales) != ["1.00"]:
        least, *others = scales
        parts.append(f"noise {' to '.join([least, *others[-1:]])} × errors")
    if fit.finished:
        canvas.heading(axes[0], ",  ".join(parts))
    else:
        title = "UNFINISHED:  " + ",  ".join(parts[:3])
        canvas.heading(axes[0], title, color=canvas.VERMILION, weight="bold")
    canvas.legend(axes, _LEGEND, 0.51)


def _draw(ax: Axes, panel: Panel, sightline: Sightline) -> bool:
    """Draw a panel, and return whether its lower left corner is fuller than its right."""
    strip = panel.strip
    velocity = panel.velocity(strip.true)
    edges = edges_of(velocity)
    continuum = np.where(strip.in_window & (strip.continuum != 0), strip.continuum, np.nan)
    flux, error = strip.flux / continuum, strip.error / np.abs(continuum)
    where = sightline.plan, sightline.values, strip.spectrum

    # The model is drawn between the pixels too, if they are few.
    parts = int(np.clip(600 // velocity.size, 1, 8))
    pixels = np.arange(velocity.size)
    places = np.arange(parts * (velocity.size - 1) + 1) / parts
    wavelength, x = (np.interp(places, pixels, each) for each in (strip.wavelength, velocity))
    shown = np.where(np.interp(places, pixels, strip.in_window) == 1, 1.0, np.nan)
    model = forward.transmission(*where, wavelength)

    ax.set(xlim=panel.limits, autoscale_on=False)
    _scale(ax, flux[strip.fitted], error[strip.fitted], model * shown)
    ax.hlines([0, 1], *panel.limits, color=canvas.GREY, lw=0.5, ls=":", zorder=1)
    bottom, top = np.interp([0, _FLUX_TOP], [0, 1], ax.get_ylim())
    canvas.draw_data(ax, edges, np.where(strip.fitted, flux, np.nan), error, top)
    ignored = np.where(strip.fitted, np.nan, np.minimum(flux, top))
    ax.plot(*canvas.steps(edges, ignored), color=canvas.GREY, lw=0.6, label="_ignored")
    present = _marks(ax, panel, sightline)
    several = len(present) + len(sightline.plan.interlopers) > 1
    for index in present if several and len(present) <= _MOST_SINGLES else ():
        single = forward.transmission(*where, wavelength, [index])
        # Where it is flat it would only thicken the continuum.
        single[1 - single < 0.003 * (1 - model.min())] = np.nan
        own = sightline.plan.components[index].absorber == panel.absorber
        color = _MARKS["component" if own else "other absorber"]["color"]
        ax.plot(x, single * shown, color=color, lw=0.6, zorder=2, label="_single")
    if interlopers := sightline.plan.interlopers:
        # Shade what the interlopers absorb, so that the named absorption stands out.
        gas = forward.transmission(*where, wavelength, range(interlopers[0]))
        style: dict[str, Any] = {"color": canvas.ORANGE, "alpha": 0.3, "lw": 0, "zorder": 1}
        ax.fill_between(x, model * shown, gas * shown, label="_interlopers", **style)
    ax.plot(x, model * shown, color=canvas.VERMILION, lw=1.0, label="model", zorder=4)

    residuals = (flux - model[::parts]) / error / sightline.noise["scale"][strip.spectrum]
    _residuals(ax, edges, np.where(strip.fitted, residuals, np.nan))
    _shade(ax, edges, strip.masked & strip.in_window & ~strip.excluded, "masked")
    _shade(ax, edges, strip.excluded & strip.in_window, "excluded")
    _shade(ax, edges, (strip.misfit > 1) & strip.in_window, "poor fit")
    if strip.rejected.any():
        points = velocity[strip.rejected], np.clip(flux[strip.rejected], bottom, top)
        ax.plot(*points, "x", color=canvas.DARK, ms=5, label="rejected", zorder=5, clip_on=False)
    deep = np.interp(x[model < bottom + 0.3 * (top - bottom)], panel.limits, [0, 1])
    return bool((deep < 0.25).sum() > (deep > 0.75).sum())


def _scale(ax: Axes, flux: np.ndarray, error: np.ndarray, model: np.ndarray) -> None:
    """Fit the flux into the panel's lower part. A weak line gets a scale of its own."""
    low, high, good = float(np.nanmin(model, initial=1.0)), 1.0, np.isfinite(flux)
    if good.any():
        noise = min(float(np.median(error[good])), 0.5)
        least, most = np.quantile(flux[good], [0.002, 0.995])
        low = max(min(low - noise, least, 1 - 4 * noise), -0.05 - 2 * noise)
        high = min(max(most, 1 + 2 * noise), 1.3 + 3 * noise)
    span = max(high - low, 1e-3)
    low, high = min(low - 0.1 * span, -0.08 if low < 0.35 else 1), high + 0.04 * span
    ax.set_ylim(low, low + (high - low) / _FLUX_TOP)
    ticks = MaxNLocator(4, steps=[1, 2, 5, 10]).tick_values(low, high)
    ax.set_yticks([tick for tick in ticks if max(low, -1e-9) <= tick <= high])
    ax.ticklabel_format(axis="y", useOffset=False)


def _marks(ax: Axes, panel: Panel, sightline: Sightline) -> list[int]:
    """Mark each line in a panel, and return the components that they belong to."""
    marks: dict[str, list[float]] = {kind: [] for kind in _MARKS}
    low, high = panel.velocity(panel.strip.true[[0, -1]])
    present: set[int] = set()
    for absorber, features in enumerate(sightline.features):
        for feature in features:
            members = np.array(sightline.members(absorber, feature.ion), dtype=int)
            velocity = panel.velocity(feature.wavelength * (1 + sightline.rows[members, Z]))
            inside = (low <= velocity) & (velocity <= high)
            kind = "component" if feature == panel.feature else "blend"
            marks[kind if absorber == panel.absorber else "other absorber"] += [*velocity[inside]]
            present.update(members[inside].tolist())
            if absorber == panel.absorber and kind == "component":
                numbers = np.searchsorted(sightline.members(absorber), members[inside])
                _number(ax, velocity[inside].tolist(), numbers.tolist())
    if interlopers := sightline.plan.interlopers:
        rest = sightline.plan.absorbers[-1].lines[0].wavelength
        velocity = panel.velocity(rest * (1 + sightline.rows[interlopers, Z]))
        marks["interloper"] = [*velocity[(low <= velocity) & (velocity <= high)]]
    for kind, places in marks.items():
        if places:
            heights, shares = np.full(len(places), _TICKS), ax.get_xaxis_transform()
            ax.plot(places, heights, ls="", transform=shares, label=kind, **_MARKS[kind])
    return sorted(present)


def _number(ax: Axes, places: list[float], numbers: list[int]) -> None:
    """Write above each tick its component's number in the table."""
    inches = ax.get_position().width * canvas.figure_of(ax).get_figwidth()
    room = _DIGIT / inches * np.ptp(ax.get_xlim())
    style: dict[str, Any] = PLAIN | {"fontsize": _NUMBER_SIZE, "color": canvas.BLUE, "ha": "center"}
    for place, text in canvas.tick_labels(places, numbers, room).items():
        shares = ax.get_xaxis_transform()
        ax.annotate(
            text, (place, _TICKS), (0, 5), shares, "offset points", label="_number", **style
        )


def _residuals(ax: Axes, edges: np.ndarray, residuals: np.ndarray) -> None:
    """Draw the residuals above the flux, on a band of ±2 σ. Those off the scale stop at its end."""
    shares = ax.get_xaxis_transform()
    heights = _RESIDUALS + _PER_SIGMA * np.clip(residuals, -_MOST_SIGMAS, _MOST_SIGMAS)
    band = _RESIDUALS - 2 * _PER_SIGMA, _RESIDUALS + 2 * _PER_SIGMA
    ax.fill_between(ax.get_xlim(), *band, transform=shares, color=canvas.SKY, alpha=0.3, lw=0)
    steps = canvas.steps(edges, heights)
    ax.plot(*steps, transform=shares, color=canvas.DARK, lw=0.5, label="_residuals")
    style = PLAIN | {"fontsize": SIZE - 2}
    ax.text(1.005, _RESIDUALS, "±2σ", style, transform=ax.transAxes, va="center")


def _shade(ax: Axes, edges: np.ndarray, flags: np.ndarray, label: str) -> None:
    if flags.any():
        canvas.shade(ax, [(edges[start], edges[end]) for start, end in runs(flags)], label)
