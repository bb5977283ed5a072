"""A stretch of observed flux with its continuum and model, drawn quickly however long it is."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from astroqso.analysis.measure.features import edges_of
from astroqso.analysis.modelled import Modelled
from astroqso.models.pixels import runs
from astroqso.plotting import canvas

# No screen or page shows more points than this across one panel.
_MOST_POINTS = 2400


def thinned(x: np.ndarray, y: np.ndarray, as_steps: bool = False) -> tuple[np.ndarray, np.ndarray]:
    """Return a curve with few points: if it has many, the least and greatest value of each bin."""
    if x.size <= _MOST_POINTS:
        return canvas.steps(edges_of(x), y) if as_steps and x.size > 1 else (x, y)
    starts = np.linspace(0, x.size, _MOST_POINTS // 2, endpoint=False).astype(int)
    extremes = np.column_stack([np.fmin.reduceat(y, starts), np.fmax.reduceat(y, starts)])
    # Alternate between minimum and maximum first, so that the curve never retraces itself.
    extremes[1::2] = extremes[1::2, ::-1]
    return np.repeat(x[starts], 2), extremes.ravel()


def flux_limits(spectrum: Modelled, low: float, high: float) -> tuple[float, float]:
    """Return a scale that holds the flux and continuum between two wavelengths, but no spike."""
    part = spectrum.pixels.between(low, high)
    good = spectrum.pixels.good[part]
    if not good.any():
        return 0.0, 1.0
    flux, noise = spectrum.pixels.flux[part][good], np.median(spectrum.pixels.error[part][good])
    continuum = spectrum.continuum[part][spectrum.uses[part] > 0]
    top = max(np.quantile(flux, 0.97), np.quantile(continuum, 0.97) if continuum.size else 0, noise)
    top = 1.08 * top + min(2 * noise, top)
    return float(-0.04 * top - min(noise, 0.2 * top)), float(top)


def draw_flux(
    ax: Axes,
    spectrum: Modelled,
    low: float,
    high: float,
    to_x: Callable[[np.ndarray], np.ndarray] = np.asarray,
) -> list[Artist]:
    """Draw the pixels between two wavelengths, at the places that ``to_x`` gives them."""
    pixels, part = spectrum.pixels, spectrum.pixels.between(low, high)
    part = slice(max(part.start - 1, 0), part.stop + 1)
    x, good, fitted = to_x(pixels.wavelength[part]), pixels.good[part], spectrum.uses[part] > 0
    # Where there is no model at all, the data are not greyed.
    fitted = fitted if spectrum.uses.any() else good
    curves = {
        "1 σ error": (np.where(good, pixels.error[part], np.nan), canvas.SKY, 0.6, False),
        "not fitted": (np.where(good & ~fitted, pixels.flux[part], np.nan), canvas.GREY, 0.6, True),
        "data": (np.where(fitted, pixels.flux[part], np.nan), canvas.DARK, 0.6, True),
        "model": (spectrum.model[part], canvas.VERMILION, 1.0, False),
        "continuum": (spectrum.continuum[part], canvas.GREEN, 1.1, False),
    }
    drawn: list[Artist] = [ax.axhline(0, color=canvas.GREY, lw=0.5, ls=":")]
    for label, (y, color, width, as_steps) in curves.items():
        if np.isfinite(y).any():
            width = min(width, 0.5) if label == "model" and x.size > _MOST_POINTS else width
            drawn += ax.plot(*thinned(x, y, as_steps), color=color, lw=width, label=label)
    if x.size > 1 and (bars := runs(spectrum.excluded[part])):
        edges = edges_of(x)
        drawn.append(canvas.shade(ax, [(edges[a], edges[b]) for a, b in bars], "excluded"))
    return drawn
