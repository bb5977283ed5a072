"""The light that passes some of a fit's lines, and its slope by each parameter."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy import optimize, sparse

from astroqso.analysis.measure.features import Feature, Sightline, Strip, measured_half_widths
from astroqso.constants import C_KMS
from astroqso.engine.arrays import Z
from astroqso.engine.grid import Stretch
from astroqso.engine.lsf import Gaussian
from astroqso.engine.problem import Problem
from astroqso.engine.profiles import ROOT_PI
from astroqso.models import forward
from astroqso.models.plan import Values

_POINTS = 200
_MOST_LOG_N = 23.0


class Linearized(NamedTuple):
    """Values at some pixels, and their slopes: a row for a pixel, a column for a parameter."""

    values: np.ndarray
    jacobian: sparse.csr_array


class ModelParts:
    """The parts of one fitted model. Only parameters with some ``variance`` need a slope."""

    def __init__(self, sightline: Sightline, variance: np.ndarray) -> None:
        self.sightline, self.plan = sightline, sightline.plan
        names = sightline.fit.model.param_names
        self.position = {name: index for index, name in enumerate(names)}
        self.outer = [
            name
            for name in names
            if forward.difference_step(name) and variance[self.position[name]] > 0
        ]
        places = self.plan.places
        self._to_parameters = sparse.csr_array(
            (np.ones(len(places)), (list(places.values()), [self.position[n] for n in places])),
            shape=(sightline.rows.size, len(names)),
        )
        self.types = list(dict.fromkeys(self.plan.components))
        self.type_ids = np.array(
            [self.types.index(c) for c in self.plan.components], dtype=np.int64
        )

    def _lines(self, values: Values, chosen: Callable[..., bool]) -> list[np.ndarray]:
        """Return the lines of each type of component that are ``chosen(absorber, line)``."""
        found = []
        for type_id in self.types:
            lines = [
                e for e in self.plan.absorbers[type_id.absorber].lines if e.ion in type_id.ions
            ]
            records = forward.component_lines(self.plan, values, type_id)
            found.append(records[[chosen(type_id.absorber, line) for line in lines]])
        return found

    def _transmission(
        self,
        stretch: Callable[[Values], Stretch],
        chosen: Callable[..., bool],
        differentiate: bool = True,
    ) -> Linearized:
        rows, values = self.sightline.rows, self.sightline.values

        def problem_at(values: Values) -> Problem | None:
            lines, covering = self._lines(values, chosen), forward.coverings(self.plan, values)
            return _problem(stretch(values), lines, covering, rows, self.type_ids)

        problem = problem_at(values)
        size = stretch(values).wavelength.size if problem is None else problem.n_pixels
        jacobian = sparse.csr_array((size, len(self.position)))
        if problem is None:
            return Linearized(np.ones(size), jacobian)

        def passed_at(values: Values) -> np.ndarray:
            return (problem_at(values) or problem).transmission(rows, self.type_ids)

        if differentiate:
            jacobian += problem.jacobian(rows, self.type_ids) @ self._to_parameters
            for name in self.outer:
                jacobian += self._as_column(name, forward.derivative_by(name, values, passed_at))
        return Linearized(problem.transmission(rows, self.type_ids), jacobian)

    def _as_column(self, name: str, derivative: np.ndarray) -> sparse.csr_array:
        pixels = np.flatnonzero(derivative)
        places = pixels, np.full(pixels.size, self.position[name])
        return sparse.csr_array(
            (derivative[pixels], places), shape=(derivative.size, len(self.position))
        )

    def on_strip(
        self, strip: Strip, absorber: int, feature: Feature
    ) -> tuple[Linearized, Linearized, Linearized]:
        """Return the whole model's flux, and what passes one transition and all the others.

        The last two are without the zero level, and the last has no slopes.
        """
        wavelength, back = np.unique(strip.wavelength, return_inverse=True)

        def whole(values: Values) -> Stretch:
            return forward.stretch_of(self.plan, values, strip.spectrum, wavelength)

        def plain(values: Values) -> Stretch:
            return whole(values)._replace(zero_level=0.0)

        def is_own(index: int, line: object) -> bool:
            return index == absorber and line in feature.lines

        found = (
            self._transmission(whole, lambda *_: True),
            self._transmission(plain, is_own),
            self._transmission(plain, lambda *line: not is_own(*line), differentiate=False),
        )
        passed, own, others = (Linearized(each.values[back], each.jacobian[back]) for each in found)
        jacobian = sparse.diags_array(strip.continuum) @ passed.jacobian
        values, spectrum = self.sightline.values, strip.spectrum
        continuum_at = partial(
            forward.continuum, self.plan, spectrum=spectrum, wavelength=strip.wavelength
        )
        # The continuum is linear in its coefficients, so any step that survives rounding is exact.
        step = np.abs(strip.continuum).max() or 1.0
        windows = self.sightline.windows_at(spectrum, *strip.true[[0, -1]])
        for window in windows if self.plan.windows else ():
            for name in self.plan.coefficients(window):
                term = forward.derivative_by(name, values, continuum_at, step)
                jacobian += self._as_column(name, passed.values * term)
        if model := self.plan.astropy_continua.get(strip.spectrum):
            where = strip.wavelength, values, strip.spectrum
            unit = self.plan.instruments[strip.spectrum].unit
            rest = (
                passed.values
                * strip.continuum
                / np.where(continuum := model(*where, unit), continuum, 1)
            )
            for name, derivative in model.derivatives(*where, unit).items():
                jacobian += self._as_column(name, rest * derivative)
        return Linearized(strip.continuum * passed.values, jacobian), own, others

    def width(self, absorber: int, feature: Feature) -> tuple[float, np.ndarray]:
        """Return a transition's whole equivalent width in km/s, and its slopes."""
        stretch, weights = _whole_line(*self.sightline.gas(absorber, feature))
        passed = self._transmission(
            lambda _: stretch, lambda i, e: i == absorber and e in feature.lines
        )
        return float(weights @ (1 - passed.values)), -weights @ passed.jacobian

    def column(self, absorber: int, feature: Feature, width: float) -> float:
        """Return the log N at which a transition's components reach a width in km/s, or NaN."""
        lines, rows = self.sightline.gas(absorber, feature)
        covering, slot = forward.coverings(self.plan, self.sightline.values), lines["slot"][0]
        type_ids = np.zeros(len(rows), dtype=np.int64)
        shares = rows[:, slot] - math.log10((10 ** rows[:, slot]).sum())

        def excess(log_n: float) -> float:
            rows[:, slot] = log_n + shares
            stretch, weights = _whole_line(lines, rows)
            problem = _problem(stretch, [lines], covering, rows, type_ids)
            assert problem is not None
            return math.log(weights @ (1 - problem.transmission(rows, type_ids)) / width)

        # No line is stronger than a thin one of the same column.
        low = math.log10(width / (ROOT_PI * lines["strength"].sum())) - 0.01
        step = 0.1
        while low < _MOST_LOG_N:
            if excess(high := min(low + step, _MOST_LOG_N)) > 0:
                return optimize.brentq(excess, low, high, xtol=1e-3)
            low, step = high, 2 * step
        return math.nan


def _whole_line(lines: np.ndarray, rows: np.ndarray) -> tuple[Stretch, np.ndarray]:
    """Return coarse pixels over all of a line, and the weights in km/s that sum its depth."""
    centres = C_KMS * (lines["log_wavelength"] + np.log1p(rows[:, [Z]]))
    reach = np.minimum(2 * measured_half_widths(lines, rows), 0.2 * C_KMS)
    low, high = (centres - reach).min(), (centres + reach).max()
    margin = 0.05 * (high - low)
    velocity, step = np.linspace(low - margin, high + margin, _POINTS, retstep=True)
    weights = np.full(_POINTS, step)
    # Beyond the ends the depth falls as 1/v² from the strongest line, which sums in closed form.
    peak = centres.flat[(10 ** rows[:, lines["slot"]] * lines["strength"]).argmax()]
    weights[[0, -1]] += np.abs(velocity[[0, -1]] - peak) - step / 2
    # Gaussians as wide as their spacing add up to a constant, so no light is lost between them.
    lsf, ones = Gaussian(np.full(_POINTS, step)), np.ones(_POINTS)
    return Stretch(np.exp(velocity / C_KMS), 0 * ones, np.empty((_POINTS, 0)), ones, lsf), weights


def _problem(
    stretch: Stretch,
    lines: Sequence[np.ndarray],
    covering: Sequence[float],
    rows: np.ndarray,
    type_ids: np.ndarray,
) -> Problem | None:
    """Return the engine's problem for the lines that reach some pixels; None if none does."""

    def step_for(seen: list[np.ndarray]) -> float:
        # A damped line's core has no flux, and need not be resolved.
        narrowest = min(
            measured_half_widths(each, rows[type_ids == type_id]).min(initial=np.inf)
            for type_id, each in enumerate(seen)
        )
        step = max(forward.fine_step(seen, rows, type_ids), narrowest / 500)
        return min(step, 0.75 * stretch.lsf.sigma.min())

    return forward.exact_problem(stretch, lines, covering, rows, type_ids, step_for)
