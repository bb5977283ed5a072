"""From a model's plan and values to the engine's arrays, and from them to light."""

from __future__ import annotations

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.polynomial.legendre import legvander

from astroqso.atomic.lyman import is_limit, joining_level, threshold_cross_section
from astroqso.constants import C_KMS, DAMPING_SCALE, FWHM_PER_SIGMA, TAU_SCALE
from astroqso.engine.arrays import LINE, LOG_N, TEMPERATURE, B, Z
from astroqso.engine.grid import Stretch, lay_out
from astroqso.engine.lsf import LineSpread, PixelAveraged, gaussian
from astroqso.engine.problem import Problem
from astroqso.engine.profiles import LYMAN_LIMIT, PROFILES, ROOT_PI
from astroqso.errors import InputError
from astroqso.models.lsf import TabulatedLSF
from astroqso.models.plan import Absorber, Component, Plan, Values, Window

# The least and the greatest row of a component type.
Bounds = tuple[np.ndarray, np.ndarray]

# The optical depth at which a line ends, when a model is called.
NEGLIGIBLE = 1e-7
# A call is evaluated in pieces of so many fine points and pixels, to bound its memory.
_PIECE_POINTS, _PIECE_PIXELS = 50_000, 4096

# The step of a central difference, by the name of the parameter; the resolution's is relative.
_STEPS = {"resolution": 1e-3, "shift": 0.01, "zero_level": 1e-3, "covering": 1e-4, "delta_alpha": 1}


def difference_step(name: str, value: float = 1.0) -> float:
    """Return the step for a parameter of an instrument or an absorber, and 0 for any other."""
    stem = name.rpartition("_")[0]
    return _STEPS.get(stem, 0.0) * (value if stem == "resolution" else 1.0)


def derivative_by(
    name: str, values: Values, function: Callable[[Values], np.ndarray], step: float | None = None
) -> np.ndarray:
    """Return the central difference of a function of a model's values, by one parameter.

    These parameters have known scales, so the step is fixed: `difference_step`, unless one is
    given. A user's own function needs `astroqso.optimize.differences.Differences` to find a step.
    """
    step = step or difference_step(name, values[name])
    more, less = (function({**values, name: values[name] + each}) for each in (step, -step))
    return (more - less) / (2 * step)


def line_records(
    absorber: Absorber, ions: Sequence[str], delta_alpha: float = 0.0, layer: int = 0
) -> np.ndarray:
    """Return the lines of a component with these ions."""
    return _line_records(absorber, tuple(ions), delta_alpha, layer).copy()


# A molecule has hundreds of lines, and the measurement of each asks for them all.
@functools.lru_cache(maxsize=64)
def _line_records(
    absorber: Absorber, ions: tuple[str, ...], delta_alpha: float, layer: int
) -> np.ndarray:
    records = []
    for line in absorber.lines:
        if line.ion not in ions:
            continue
        # The wavenumber in 1/cm moves by q ((α / α₀)² − 1).
        change = (line.q or 0.0) * ((1 + 1e-6 * delta_alpha) ** 2 - 1)
        wavelength = line.wavelength / (1 + 1e-8 * line.wavelength * change)
        slot, profile = LOG_N + absorber.ions.index(line.ion), PROFILES[absorber.profile]
        gamma = 0.0 if absorber.profile == "doppler" else line.gamma or 0.0
        strength, damping = TAU_SCALE * line.f * wavelength, DAMPING_SCALE * gamma * wavelength
        join = 0.0
        if is_limit(line):
            profile, join = LYMAN_LIMIT, joining_level(line, absorber.lines)
            wavelength, strength = wavelength / (1 - join**-2), threshold_cross_section(line)
        shape = wavelength, math.log(wavelength), strength, damping, *absorber.width_terms(line)
        records.append((0, slot, profile, layer, *shape, join))
    return np.array(records, dtype=LINE)


def component_lines(plan: Plan, values: Values, component: Component) -> np.ndarray:
    """Return a component's lines, in the layer of its absorber."""
    index = component.absorber
    layer = index + 1 if f"covering_{index}" in values else 0
    delta_alpha = values.get(f"delta_alpha_{index}", 0.0)
    return line_records(plan.absorbers[index], component.ions, delta_alpha, layer)


def coverings(plan: Plan, values: Values) -> list[float]:
    """Return the share of the source that each layer covers."""
    layers = [values.get(f"covering_{index}") for index in range(len(plan.absorbers))]
    while layers and layers[-1] is None:
        layers.pop()
    return [1.0, *(1.0 if share is None else share for share in layers)]


def widths_and_depths(lines: np.ndarray, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return b and the central optical depth of each line, along the last axis."""
    b = np.sqrt(
        lines["b_scale"] * rows[..., [B]] ** 2 + lines["thermal"] * rows[..., [TEMPERATURE]]
    )
    depths = lines["strength"] * 10 ** rows[..., lines["slot"]]
    return b, np.where(lines["profile"] == LYMAN_LIMIT, depths, depths / b)


def half_widths(
    lines: np.ndarray,
    rows: np.ndarray,
    core_fall: Callable[[np.ndarray], Any],
    wing_depth: float,
) -> np.ndarray:
    """Return how far each line of each component reaches from its centre, in km/s.

    That is the further of two places: where its Gaussian core has fallen by the factor
    ``core_fall(τ₀)``, and where its damping wings have fallen to the optical depth ``wing_depth``.
    """
    b, depth = widths_and_depths(lines, rows)
    core = b * np.sqrt(np.log(core_fall(depth)))
    return np.maximum(core, np.sqrt(depth * b * lines["damping"] / ROOT_PI / wing_depth))


def lines_by_window(
    lines: np.ndarray, bounds: Bounds, spans: np.ndarray, negligible: float
) -> np.ndarray:
    """Return a copy of each line for each span of ln λ that it can reach within its bounds."""
    low, high = bounds
    # This must take in all that the kernels compute: 8 b of the core, and wings that are twice as
    # strong, as a pseudo-Voigt's are, with a fifth to spare.
    reach = half_widths(lines, high, lambda _: math.exp(8**2), negligible / (2 * 1.2**2)) / C_KMS
    reach = np.where(reach < 0.5, reach * (1 + reach), np.inf)
    blue = lines["log_wavelength"] + math.log1p(low[Z]) - reach
    blue[lines["profile"] == LYMAN_LIMIT] = -np.inf
    red = lines["log_wavelength"] + math.log1p(high[Z]) + reach
    line, window = np.nonzero((blue[:, None] < spans[:, 1]) & (red[:, None] > spans[:, 0]))
    seen = lines[line]
    seen["window"] = window
    return seen


def _span_of(stretch: Stretch, negligible: float) -> tuple[float, float]:
    """Return the range of ln λ from which the line-spread function brings light to some pixels."""
    reach = stretch.lsf.reach(negligible).max() / C_KMS
    return math.log(stretch.wavelength[0]) - reach, math.log(stretch.wavelength[-1]) + reach


def lines_in_view(
    stretches: Sequence[Stretch],
    lines: Sequence[np.ndarray],
    bounds: Sequence[Bounds],
    negligible: float,
) -> list[np.ndarray]:
    """Return each component type's lines as `lay_out` takes them: once for each stretch reached."""
    spans = np.array([_span_of(stretch, negligible) for stretch in stretches])
    return [lines_by_window(*each, spans, negligible) for each in zip(lines, bounds, strict=True)]


def exact_problem(
    stretch: Stretch,
    lines: Sequence[np.ndarray],
    covering: Sequence[float],
    rows: np.ndarray,
    type_ids: np.ndarray,
    step_for: Callable[[list[np.ndarray]], float],
) -> Problem | None:
    """Return the engine's problem for components that stay where they are; None if none is in view.

    ``step_for`` gives the grid's step in km/s, from each type's lines that are in view.
    """
    members = (rows[type_ids == type_id] for type_id in range(len(lines)))
    bounds = [(each.min(axis=0), each.max(axis=0)) for each in members]
    seen = lines_in_view([stretch], lines, bounds, NEGLIGIBLE)
    if not any(map(len, seen)):
        return None
    return Problem(lay_out([stretch], seen, covering, step_for(seen), NEGLIGIBLE))


def fine_step(lines: Sequence[np.ndarray], rows: np.ndarray, type_ids: np.ndarray) -> float:
    """Return the step in km/s that resolves each line, and the steep sides of saturated ones."""
    step = 1e3
    for type_id in np.unique(type_ids):
        b, depth = widths_and_depths(lines[type_id], rows[type_ids == type_id])
        step = min(step, (0.4 * b / np.sqrt(1 + np.log1p(depth))).min(initial=step))
    # In jumps, so that a small change of a parameter seldom changes the grid.
    return 2 ** (math.floor(4 * math.log2(step)) / 4)


def line_spread(plan: Plan, values: Values, spectrum: int, wavelength: np.ndarray) -> LineSpread:
    """Return a spectrum's line-spread function at some pixels."""
    instrument = plan.instruments[spectrum]
    function: LineSpread
    if isinstance(instrument.lsf, TabulatedLSF):
        function = instrument.lsf._at(wavelength)
    else:
        shape = np.ones(wavelength.size) if instrument.lsf is None else instrument.lsf(wavelength)
        function = gaussian(values[f"resolution_{spectrum}"] * shape)
    if instrument.pixel_width is None:
        return function
    return PixelAveraged(function, instrument.pixel_width(wavelength))


def fwhm_at(plan: Plan, values: Values, spectrum: int, wavelength: float) -> float:
    """Return the width of the line-spread function at one wavelength, in km/s."""
    return FWHM_PER_SIGMA * line_spread(plan, values, spectrum, np.array([wavelength])).sigma.item()


def stretch_of(
    plan: Plan, values: Values, spectrum: int, wavelength: np.ndarray, *data: np.ndarray
) -> Stretch:
    """Return rising pixels as the engine takes them, with their data, basis and known part."""
    shift, zero_level = (values.get(f"{name}_{spectrum}", 0.0) for name in ("shift", "zero_level"))
    true = plan.instruments[spectrum].true_wavelength(wavelength, shift)
    flux, basis, known = data or (true * 0, np.empty((true.size, 0)), np.ones(true.size))
    lsf = line_spread(plan, values, spectrum, wavelength)
    return Stretch(true, flux, basis, known, lsf, zero_level)


def check_rows(plan: Plan, rows: np.ndarray) -> None:
    """Refuse values at which the model has no meaning."""
    for name, place in plan.places.items():
        value, slot = rows.flat[place], place % plan.width
        allowed = {Z: value > -1, B: value > 0, TEMPERATURE: value >= 0}.get(slot, value < 30)
        if not (allowed and math.isfinite(value)):
            need = {Z: "above -1", B: "above 0", TEMPERATURE: "0 or more"}.get(slot, "below 30")
            raise InputError(f"{name} reaches {value:g}, but must stay {need}.")


def transmission(
    plan: Plan,
    values: Values,
    spectrum: int,
    wavelength: np.ndarray,
    components: Sequence[int] | None = None,
) -> np.ndarray:
    """Return what passes the gas and the instrument, at wavelengths in any order and shape."""
    rows = plan.rows(values)
    check_rows(plan, rows)
    chosen = list(range(len(rows)) if components is None else components)
    types = list(dict.fromkeys(plan.components[index] for index in chosen))
    rows = rows[chosen]
    type_ids = np.array([types.index(plan.components[index]) for index in chosen], dtype=np.int64)
    lines = [component_lines(plan, values, each) for each in types]
    result = np.full(wavelength.shape, np.nan)
    valid = np.isfinite(wavelength) & (wavelength > 0)
    pixels, back = np.unique(wavelength[valid], return_inverse=True)
    passed = np.ones(pixels.size)
    if chosen and pixels.size:
        step = min(fine_step(lines, rows, type_ids), fwhm_at(plan, values, spectrum, pixels[0]) / 3)
        piece = np.floor(C_KMS * np.log(pixels) / (step * _PIECE_POINTS))
        starts = (np.diff(piece) > 0) | (np.arange(1, pixels.size) % _PIECE_PIXELS == 0)
        covering = coverings(plan, values)
        for part in np.split(np.arange(pixels.size), np.flatnonzero(starts) + 1):
            stretch = stretch_of(plan, values, spectrum, pixels[part])
            if problem := exact_problem(stretch, lines, covering, rows, type_ids, lambda _: step):
                passed[part] = problem.transmission(rows, type_ids)
    result[valid] = passed[back]
    return result


def legendre_basis(window: Window, wavelength: np.ndarray) -> np.ndarray:
    """Return each term of a window's continuum, along the last axis. It is held beyond the ends."""
    x = np.clip(2 * (wavelength - window.low) / (window.high - window.low) - 1, -1, 1)
    return legvander(x, window.degree or 0).reshape(*np.shape(wavelength), -1)


def continuum(
    plan: Plan, values: Values, spectrum: int, wavelength: np.ndarray, window: int | None = None
) -> np.ndarray:
    """Return the continuum of one window, or of the one in which each wavelength lies deepest."""
    own = [index for index, each in enumerate(plan.windows) if each.spectrum == spectrum]
    flux, depth = np.ones(wavelength.shape), np.full(wavelength.shape, -np.inf)
    for index in own if window is None else [window]:
        each = plan.windows[index]
        inside = np.minimum(wavelength - each.low, each.high - wavelength)
        deeper = inside > depth
        if deeper.any():
            coefficients = [values[name] for name in plan.coefficients(index)] or [1.0]
            flux[deeper] = legendre_basis(each, wavelength[deeper]) @ coefficients
            depth[deeper] = inside[deeper]
    if model := plan.astropy_continua.get(spectrum):
        flux = flux * model(wavelength, values, spectrum, plan.instruments[spectrum].unit)
    curve = plan.instruments[spectrum].continuum
    return flux if curve is None else flux * curve(wavelength)
