"""The pixels that an absorption model is fitted to, and the engine's problems for them."""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
from scipy import sparse

from astroqso.engine.arrays import Z
from astroqso.engine.grid import Layout, lay_out
from astroqso.engine.problem import Problem
from astroqso.errors import AstroqsoWarning, InputError
from astroqso.fitting.absorption.fitted_continuum import Block, FittedContinuum
from astroqso.fitting.absorption.posterior.priors import priors_of
from astroqso.fitting.constraints import Constraints
from astroqso.models import forward
from astroqso.models.absorption import AbsorptionModel
from astroqso.models.access import plan_of, values_of
from astroqso.models.pixels import Pixels
from astroqso.models.plan import Component, Instrument, Plan, Values, Window


class ComponentType(NamedTuple):
    """Components with the same lines, whose rows stay between ``low`` and ``high``."""

    component: Component
    low: tuple[float, ...]
    high: tuple[float, ...]


class Grid(NamedTuple):
    """How finely to compute: the step in km/s, and the optical depth at which a line ends."""

    step: float
    negligible: float


def _conversion(pixels: Pixels, instrument: Instrument) -> float:
    """Return the factor to the model's unit of flux, if it has one of the same type."""
    if pixels.meta.get("medium") == "air" and instrument.medium != "air":
        warnings.warn(
            "The spectrum's wavelengths are in air, but the model takes them to be in vacuum, "
            'which moves every z by 83 km/s. Give the model medium="air".',
            AstroqsoWarning,
            stacklevel=2,
        )
    return pixels.unit.to(instrument.unit) if pixels.unit.is_equivalent(instrument.unit) else 1.0


def windows_of(plan: Plan, data: Sequence[Pixels]) -> tuple[Window, ...]:
    """Return a model's windows. Without any, it is fitted to all pixels of each spectrum."""
    if len(data) != len(plan.instruments):
        raise InputError(
            f"The model describes {len(plan.instruments)} spectra, but {len(data)} were given."
        )
    return plan.windows or tuple(
        Window(index, pixels.wavelength[0], pixels.wavelength[-1], None)
        for index, pixels in enumerate(data)
    )


class Objective:
    """The good pixels of all windows, end to end, with a weight for each on top of its error.

    ``solved`` names the continuum's coefficients that each evaluation solves for, by window. With
    ``physical`` priors, each window also has a prior on those, and a density of lines around it.
    The windows of a spectrum with an astropy continuum share theirs, which the first of them names.
    """

    def __init__(
        self,
        model: AbsorptionModel,
        data: Sequence[Pixels],
        threads: int = 1,
        physical: bool = False,
    ) -> None:
        plan = self.plan = plan_of(model)
        self.data, self.threads, self.physical = data, threads, physical
        self.windows = windows_of(plan, data)
        self.n_bad_pixels = 0
        chosen = [self._choose(plan, window) for window in self.windows]
        sizes = [len(each) for each in chosen]
        ends = np.cumsum([0, *sizes]).tolist()
        self.parts = [slice(*pair) for pair in itertools.pairwise(ends)]
        self.position = np.concatenate(chosen)  # among its spectrum's pixels, by wavelength
        self.window = np.repeat(np.arange(len(sizes)), sizes)
        self.spectrum = np.repeat([window.spectrum for window in self.windows], sizes)
        self.wavelength, self.flux, self.error, self.index = (
            np.concatenate(
                [
                    getattr(data[w.spectrum], name)[i]
                    for w, i in zip(self.windows, chosen, strict=True)
                ]
            )
            for name in ("wavelength", "flux", "error", "index")
        )
        # The search's tolerances count in errors, so data that state none get plausible ones.
        self.assumed_error = 1.0
        if any(pixels.meta.get("unweighted") for pixels in data):
            self.assumed_error = 0.01 * float(np.quantile(np.abs(self.flux), 0.9)) or 1.0
        pairs = zip(data, plan.instruments, strict=True)
        self.factors = np.array([_conversion(*pair) for pair in pairs])
        factor = self.factors[self.spectrum]
        self.flux, self.error = self.flux * factor, self.error * factor * self.assumed_error
        self._check_normalised()
        self.weights = np.ones(ends[-1])
        self.solved = [
            [name for name in plan.coefficients(index) if not getattr(model, name).fixed]
            if plan.windows
            else []
            for index in range(len(sizes))
        ]
        self._terms = [self._continuum_terms(index) for index in range(len(sizes))]
        self.astropy_continua: dict[int, FittedContinuum] = {}
        self._add_astropy_continua(model)
        self.continuum_priors: list[np.ndarray | None] = [None] * len(sizes)
        self.line_densities = [0.0] * len(sizes)
        values = values_of(model)
        self._fwhm = [forward.fwhm_at(plan, values, w.spectrum, w.low) for w in self.windows]
        self._problems: list[Problem] = []
        self._spent = np.zeros(2, dtype=int)

    def _add_astropy_continua(self, model: AbsorptionModel) -> None:
        """Take the astropy continua. Their windows get the degree of the series in their prior."""
        spectra = [index for index in self.plan.astropy_continua if index in self.spectrum]
        linked = set(model.param_names) if model.ineqcons else set()
        if spectra and any(getattr(model, name).tied for name in model.param_names):
            linked |= Constraints(model).linked()
        windows = list(self.windows)
        for spectrum in spectra:
            own = self.astropy_continua[spectrum] = FittedContinuum(self, model, spectrum, linked)
            for index, window in zip(own.windows, own.prior_windows, strict=True):
                self.solved[index] = own.solved if index == own.windows[0] else []
                windows[index] = window
        self.windows = tuple(windows)
        # The windows that begin each of the engine's stretches.
        later = {index for each in self.astropy_continua.values() for index in each.windows[1:]}
        self._firsts = [index for index in range(len(windows)) if index not in later]

    def _astropy_continuum(self, window: int) -> FittedContinuum | None:
        return self.astropy_continua.get(self.windows[window].spectrum)

    def has_free_continuum(self, window: int) -> bool:
        """Return whether a window's continuum is fitted."""
        own = self._astropy_continuum(window)
        return bool(self.solved[window]) if own is None else own.is_free

    def _choose(self, plan: Plan, window: Window) -> np.ndarray:
        pixels = self.data[window.spectrum]
        index = np.arange(pixels.wavelength.size)[pixels.between(window.low, window.high)]
        index = index[~pixels.within(plan.instruments[window.spectrum].exclude)[index]]
        good = index[pixels.good[index]]
        self.n_bad_pixels += index.size - good.size
        where = f"The window {window.low:g} to {window.high:g} Å"
        if not good.size:
            low, high = pixels.wavelength[[0, -1]]
            raise InputError(f"{where} has no good pixels. The data cover {low:g} to {high:g} Å.")
        if window.degree is not None and good.size <= window.degree:
            raise InputError(
                f"{where} has more continuum parameters ({window.degree + 1}) than good pixels "
                f"({good.size}). Widen it, or lower continuum_degree."
            )
        return good

    def _check_normalised(self) -> None:
        """Refuse a flux that no absorption can make of a continuum that is held at 1."""
        for index in {window.spectrum for window in self.windows if window.degree is None}:
            flux, error = self.flux[self.spectrum == index], self.error[self.spectrum == index]
            too_far = np.median(flux - error) > 1.3 or (np.abs(flux) + error).max() < 1e-3
            instrument = self.plan.instruments[index]
            if too_far and instrument.continuum is None and instrument.astropy_continuum is None:
                raise InputError(
                    f"The continuum is held at 1, but the flux is near {np.median(flux):.3g}. "
                    "Normalise the spectrum, or let the continuum be fitted."
                )

    def _continuum_terms(self, index: int) -> np.ndarray:
        window, part = self.windows[index], self.parts[index]
        terms = forward.legendre_basis(window, self.wavelength[part])
        curve = self.plan.instruments[window.spectrum].continuum
        if curve is not None:
            terms = terms * curve(self.wavelength[part])[:, None]
        return terms / self.error[part, None]

    @property
    def n_pixels(self) -> int:
        """The number of pixels."""
        return self.flux.size

    @property
    def negligible(self) -> float:
        """An optical depth that is far below the noise of the best pixels."""
        signal = np.abs(self.flux / self.error * self.weights)
        rank = 9 * signal.size // 10
        return 0.003 / max(np.partition(signal, rank)[rank], 3.0)

    @property
    def counts(self) -> list[int]:
        """The numbers of evaluations and of Jacobians so far."""
        recent = [(problem.evaluations, problem.jacobians) for problem in self._problems]
        return np.sum([self._spent.tolist(), *recent], axis=0).tolist()

    def surroundings_of(self, types: Sequence[ComponentType]) -> tuple[list[float], list[float]]:
        """Return the best FWHM at which each type is seen, and the density of lines there."""
        ends = np.array([(window.low, window.high) for window in self.windows])
        fwhm, densities = [], []
        for each in types:
            rest = np.array(
                [e.wavelength for e in self.plan.absorbers[each.component.absorber].lines]
            )
            blue, red = np.outer([1 + each.low[Z], 1 + each.high[Z]], rest)
            gaps = np.maximum(ends[:, [0]] - red, blue - ends[:, [1]]).min(axis=1)
            seen = np.flatnonzero(gaps <= max(gaps.min(), 0.0))
            fwhm.append(min(self._fwhm[index] for index in seen))
            densities.append(float(np.mean([self.line_densities[index] for index in seen])))
        return fwhm, densities

    def _block(self, index: int, values: Values) -> Block:
        """Return a window without an astropy continuum, as the engine takes it."""
        window, part = self.windows[index], self.parts[index]
        terms = self._terms[index] * self.weights[part, None]
        names = [] if window.degree is None else self.plan.coefficients(index)
        free = np.array([name in self.solved[index] for name in names] or [False])
        held = [values[name] for name in names if name not in self.solved[index]]
        known = terms[:, ~free] @ (held if names else [1.0])
        data = self.flux[part] / self.error[part] * self.weights[part]
        where = self.plan, values, window.spectrum, self.wavelength[part]
        stretch = forward.stretch_of(*where, data, terms[:, free], known)
        if (prior := self.continuum_priors[index]) is not None:
            stretch = stretch._replace(prior=prior[:, free])
        return Block(stretch, np.arange(part.start, part.stop))

    def _in_own_terms(self, layout: Layout, blocks: list[Block]) -> Layout:
        """Return a layout that gives the pixels in this order, and the parameters as solved."""
        owner, pixels = np.concatenate([each.pixels for each in blocks]), np.empty_like(self.window)
        pixels[owner[owner >= 0]] = layout.pixels[owner >= 0]
        layout.setup.windows["data_sum"] += [each.constant for each in blocks]
        to_basis = [
            matrix if each.to_solved is None else each.to_solved @ matrix[: each.to_solved.shape[1]]
            for each, matrix in zip(blocks, layout.to_basis, strict=True)
        ]
        return layout._replace(pixels=pixels, to_basis=to_basis)

    def problem(
        self,
        values: Values,
        types: Sequence[ComponentType],
        grid: Grid,
        physical: bool = False,
        tangents: Mapping[int, np.ndarray | None] | None = None,
    ) -> Problem:
        """Return the engine's problem for some types, at these values of all other parameters.

        Its components have physical priors if the fit has, or if ``physical`` is set. An astropy
        continuum may change along its spectrum's ``tangents``.
        """
        blocks = [
            self._block(index, values)
            if (own := self._astropy_continuum(index)) is None
            else own.block(values, (tangents or {}).get(own.spectrum))
            for index in self._firsts
        ]
        stretches = [block.stretch for block in blocks]
        components = [each.component for each in types]
        lines = forward.lines_in_view(
            stretches,
            [forward.component_lines(self.plan, values, each) for each in components],
            [(np.array(each.low), np.array(each.high)) for each in types],
            grid.negligible,
        )
        priors = priors_of(
            self.plan, components, *self.surroundings_of(types), physical or self.physical
        )
        layout = lay_out(stretches, lines, forward.coverings(self.plan, values), *grid, priors)
        layout = self._in_own_terms(layout, blocks) if self.astropy_continua else layout
        # Only the last few are still in use.
        while len(self._problems) > 3:
            old = self._problems.pop(0)
            self._spent += old.evaluations, old.jacobians
        self._problems.append(Problem(layout, self.threads))
        return self._problems[-1]

    def solved_values(
        self, problem: Problem, rows: np.ndarray, type_ids: np.ndarray
    ) -> dict[str, float]:
        """Return the best value of each parameter that is solved for."""
        pairs = zip(self._firsts, problem.continuum(rows, type_ids), strict=True)
        return {
            name: value
            for index, values in pairs
            for name, value in zip(self.solved[index], values.tolist(), strict=True)
        }

    @property
    def series(self) -> dict[str, int]:
        """The solved coefficients that have no astropy continuum over them, with their windows."""
        windows = (index for index in self._firsts if self._astropy_continuum(index) is None)
        return {name: index for index in windows for name in self.solved[index]}

    def continuum_prior(
        self, problem: Problem, rows: np.ndarray, type_ids: np.ndarray
    ) -> np.ndarray:
        """Return the residual of each of the `series` under its prior, and that prior's 1/σ."""
        values, series = self.solved_values(problem, rows, type_ids), self.series
        found = np.zeros((2, len(series)))
        for place, (name, index) in enumerate(series.items()):
            if (prior := self.continuum_priors[index]) is not None:
                mean, weight = prior[:, self.plan.coefficients(index).index(name)]
                found[:, place] = (values[name] - mean) * weight, weight
        return found

    def continuum_columns(self, transmission: np.ndarray) -> sparse.csc_array:
        """Return ∂(model/σ) by each of the `series`."""
        values, rows = [np.empty(0)], [np.empty(0, dtype=int)]
        for name, index in self.series.items():
            part = self.parts[index]
            term = self._terms[index][:, self.plan.coefficients(index).index(name)]
            values.append(term * transmission[part] * self.weights[part])
            rows.append(np.arange(part.start, part.stop))
        ends = np.cumsum([len(each) for each in rows])
        arrays = np.concatenate(values), np.concatenate(rows), ends
        return sparse.csc_array(arrays, shape=(self.n_pixels, len(ends) - 1))
