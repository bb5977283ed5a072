"""The velocity stack of a spectrum that has not been fitted."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from astroqso.analysis.measure.features import Feature, edges_of, features_of, fill_holes
from astroqso.atomic import Transition, find_lines
from astroqso.constants import C_KMS
from astroqso.errors import InputError
from astroqso.models.lines import OutsideData, named_lines
from astroqso.models.numbers import KMS, number, positive
from astroqso.models.pixels import Pixels
from astroqso.models.plan import Instrument
from astroqso.models.spectrum_meta import order_numbers
from astroqso.plotting import canvas

STRONG = (
    *("HI 1215", "HI 1025", "CII 1334", "CIII 977", "CIV 1548", "CIV 1550", "NV 1238", "NV 1242"),
    *("OI 1302", "OVI 1031", "OVI 1037", "NaI 5891", "NaI 5897", "MgI 2852", "MgII 2796"),
    *("MgII 2803", "AlII 1670", "AlIII 1854", "SiII 1260", "SiII 1526", "SiIII 1206", "SiIV 1393"),
    *("SiIV 1402", "CaII 3934", "CaII 3969", "FeII 1608", "FeII 2382", "FeII 2600"),
)
_LEAST_KMS, _LEAST_PIXELS = 400.0, 25
_SIDES = np.array([-1.0, 1.0])


def plot_spectrum(
    spectrum: Any,
    z: float,
    lines: Any = None,
    *,
    velocity: float | None = None,
    medium: str | None = None,
    axes: Any = None,
) -> Figure:
    """Draw a spectrum around some lines at one redshift, as a velocity stack.

    Parameters
    ----------
    spectrum : specutils.Spectrum
        The data, in the observed frame. Echelle orders that overlap are drawn as separate curves.
    z : float
        The redshift of zero velocity.
    lines : str or list of str, optional
        As for `absorption_model`. By default, the commonly strong lines that the data cover.
    velocity : float or Quantity, optional
        How far to show on each side, in km/s: by default 400, or 25 pixels if that is more.
    medium : {"vacuum", "air"}, optional
        That of the wavelengths; by default the spectrum's own, or else vacuum.
    axes : matplotlib.axes.Axes or sequence of them, optional
        Your own, one for each transition.

    Returns
    -------
    matplotlib.figure.Figure
    """
    pixels, z = Pixels.of(spectrum), number("z", z)
    if z <= -1:
        raise InputError(f"z must be above -1, not {z:g}.")
    instrument = Instrument(medium=medium or pixels.meta.get("medium") or "vacuum")
    place = C_KMS * np.log(instrument.true_wavelength(pixels.wavelength) / (1 + z))
    if velocity is None:
        reach = max(_LEAST_KMS, _LEAST_PIXELS * np.median(np.diff(place, append=place[-1])))
    else:
        reach = positive("velocity", _in_kms(velocity))

    def around(line: Transition | Feature, share: float = 1.0) -> slice:
        return slice(*place.searchsorted(C_KMS * np.log(line.wavelength) + share * reach * _SIDES))

    def covered(line: Transition | Feature) -> bool:
        near = around(line, 0.5)
        return bool(pixels.good[near].any() and np.ptp(place[near]) > 0)

    low, high = pixels.wavelength[pixels.good][[0, -1]]
    coverage = f"The data cover {low:.1f} to {high:.1f} Å."
    if lines is None:
        chosen = [line for name in STRONG for line in find_lines(name)]
    else:
        try:
            chosen = list(named_lines(lines, covered=covered))
        except OutsideData as outside:
            raise InputError(f"At z = {z:g}, {outside}. {coverage}") from None
    features = list(filter(covered, features_of(chosen)))
    if not features:
        raise InputError(
            f"At z = {z:g}, no commonly strong line lies in the data. {coverage} "
            "Check z, or name the lines."
        )

    if axes is None:
        unit = f" ({pixels.unit.to_string('unicode')})" if pixels.unit.to_string() else ""
        found = canvas.stack([(-reach, reach)] * len(features), f"Flux{unit}", header=0.35)
        canvas.heading(found[0], f"z = {z:.10g}")
    else:
        found = canvas.given_axes(axes, [feature.name for feature in features])
    for ax, feature in zip(found, features, strict=True):
        part = around(feature)
        ax.set_xlim(-reach, reach)
        _draw(ax, place[part] - C_KMS * np.log(feature.wavelength), pixels, part)
        canvas.name_panel(ax, feature.name)
    return canvas.figure_of(found[0])


def _in_kms(velocity: Any) -> Any:
    unit = getattr(velocity, "unit", None)
    return velocity.to_value(KMS) if unit is not None and unit.is_equivalent(KMS) else velocity


def _draw(ax: Axes, velocity: np.ndarray, pixels: Pixels, part: slice) -> None:
    """Draw one panel, with a curve for each echelle order in it."""
    good = pixels.good[part]
    flux, error = (np.where(good, each[part], np.nan) for each in (pixels.flux, pixels.error))
    orders = order_numbers(pixels.meta, pixels.size)
    orders = np.zeros(velocity.size, int) if orders is None else orders[pixels.index[part]]
    # The order that fills most of the panel comes first.
    colors = itertools.chain([canvas.DARK], itertools.cycle([canvas.ORANGE, canvas.GREEN]))
    numbers, counts = np.unique(orders[good], return_counts=True)
    for order in numbers[np.argsort(-counts, kind="stable")]:
        own = np.flatnonzero(orders == order)
        if own.size > 1:
            centres, source = fill_holes(velocity[own])
            own_flux, own_error = np.where(
                source >= 0, np.array([flux, error])[:, own[source]], np.nan
            )
            canvas.draw_data(ax, edges_of(centres), own_flux, own_error, color=next(colors))
    ax.axvline(0, color=canvas.BLUE, lw=0.7, ls="--", zorder=1)
    ax.axhline(0, color=canvas.GREY, lw=0.5, ls=":", zorder=1)
    noise = np.median(error[good])
    top = 1.15 * max(np.quantile(flux[good], 0.95), noise) + noise
    ax.set_ylim(-0.08 * top - min(noise, 0.2 * top), top)
    ax.yaxis.set_major_locator(MaxNLocator(4, steps=[1, 2, 5, 10]))
    # A common factor would be written above the panel, where the next one stands.
    ax.yaxis.set_major_formatter("{x:.5g}")
