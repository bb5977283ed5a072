"""The whole model: continuum × (line-spread function applied to exp(−Στ))."""

from __future__ import annotations

import inspect
import itertools
from collections.abc import Callable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from astropy import units as u
from astropy.modeling import CompoundModel, Model
from astropy.modeling.fitting import Covariance, StandardDeviations

from astroqso.errors import InputError
from astroqso.models import forward, parts
from astroqso.models.astropy_continuum import AstropyContinuum, leaves_of
from astroqso.models.components import OpticalDepth
from astroqso.models.continuum import LegendreContinuum
from astroqso.models.lsf import GaussianLSF, TabulatedLSF
from astroqso.models.numbers import is_sequence, whole
from astroqso.models.parameters import DynamicModel, Number, copy_of
from astroqso.models.pixels import angstroms
from astroqso.models.plan import Component, Instrument, Plan, Values
from astroqso.models.scopes import scoped_tie


class AbsorptionModel(DynamicModel):
    """A line-spread function applied to exp(−Στ), times a continuum in each window.

    `absorption_model` builds one from lines and ranges. To compose one by hand, give it a sum of
    components, and multiply it by any astropy model, or by a `LegendreContinuum` for each window.
    Without windows, it is fitted to all pixels (:doc:`/by_hand`).

    It has the parts of a compound model, which share its parameters: ``model[0]``,
    ``model["name"]``, ``left`` and ``right``. They are the factors of a product, and the components
    of a model without a continuum.

    A parameter's name ends in the position of its component (``z_0``, ``b_0``, ``log_n_0``),
    spectrum (``resolution_0``), absorber or window (``c0_0``). Values are in km/s, K and log₁₀ of
    cm⁻², and a Quantity is converted.

    Parameters
    ----------
    optical_depth : astropy.modeling.Model or list
        `Doppler`, `Voigt` or `PseudoVoigt` components, added up or in a list. Their values and
        constraints are copied. Those with the same lines and profile form one absorber.
    lsf : GaussianLSF, TabulatedLSF, or list of them
        The line-spread function of each spectrum.
    medium : {"vacuum", "air"}, optional
        In which the spectra state their wavelengths.
    **keywords
        Astropy's usual ones, such as ``bounds``, ``fixed``, ``tied`` and ``ineqcons``.

    Examples
    --------
    >>> from astroqso import AbsorptionModel, GaussianLSF, LegendreContinuum, Voigt
    >>> tau = Voigt("MgII 2796", 1.0, 5, 12.5) + Voigt("MgII 2796", 1.0001, 3, 12)
    >>> model = LegendreContinuum((5590, 5596), 1) * AbsorptionModel(tau, GaussianLSF(50_000))
    >>> model.param_names
    ('z_0', 'b_0', 'log_n_0', 'z_1', 'b_1', 'log_n_1', 'resolution_0', 'c0_0', 'c1_0')
    >>> round(model(5592.7), 2)
    0.29
    """

    _plan: Plan
    _spectrum = 0
    # If this is a part of a product: that product, and the names here of its parameters.
    _whole: tuple[AbsorptionModel, dict[str, str]] | None = None

    def __init__(
        self, optical_depth: Any, lsf: Any, *, medium: str = "vacuum", **keywords: Any
    ) -> None:
        leaves = _leaves(optical_depth)
        absorbers = tuple(dict.fromkeys(leaf._absorber for leaf in leaves))
        components = [
            Component(absorbers.index(leaf._absorber), leaf._absorber.ions, name=leaf.name)
            for leaf in leaves
        ]
        parameters = {
            f"{name}_{index}": copy_of(getattr(leaf, name))
            for index, leaf in enumerate(leaves)
            for name in leaf.param_names
        }
        instruments = []
        for index, function in enumerate(lsf if is_sequence(lsf) else [lsf]):
            if isinstance(function, GaussianLSF):
                parameters[f"resolution_{index}"] = copy_of(function.resolution)
            elif not isinstance(function, TabulatedLSF):
                raise InputError(f"lsf must be a GaussianLSF or a TabulatedLSF, not {function!r}.")
            table = function if isinstance(function, TabulatedLSF) else None
            instruments.append(Instrument(table, medium=medium))
        self._plan = Plan(absorbers, tuple(components), tuple(instruments), ())
        self._adopt(parameters, **keywords)

    @classmethod
    def _of(cls, plan: Plan, parameters: Mapping[str, Number], **keywords: Any) -> AbsorptionModel:
        """Return a model with a plan and parameters that belong to no other."""
        model = cls.__new__(cls)
        model.__dict__["_plan"] = plan
        model._adopt(parameters, **keywords)
        return model

    def _rebuilt(self, plan: Plan, parameters: Mapping[str, Number]) -> AbsorptionModel:
        """Return another model with this one's name, notes and inequalities."""
        constraints = {"ineqcons": list(self.ineqcons), "eqcons": list(self.eqcons)}
        model = self._of(plan, parameters, name=self.name, meta=dict(self.meta), **constraints)
        model._spectrum = self._spectrum
        return model

    def _with_window(self, continuum: LegendreContinuum, rank: int) -> AbsorptionModel:
        """Return a model with one more window."""
        plan, window = self._plan, replace(continuum._window, name=continuum.name, rank=rank)
        if window.spectrum >= len(plan.instruments):
            raise InputError(
                f"Spectrum {window.spectrum} of the continuum has no line-spread function."
            )
        parameters = {name: copy_of(getattr(self, name)) for name in self.param_names}
        for name in continuum.param_names:
            parameters[f"{name}_{len(plan.windows)}"] = copy_of(getattr(continuum, name))
        return self._rebuilt(replace(plan, windows=(*plan.windows, window)), parameters)

    def _with_continuum(self, model: Model, spectrum: int) -> AbsorptionModel:
        """Return a model in which an astropy model multiplies one spectrum."""
        continuum, instruments = AstropyContinuum(model), list(self._plan.instruments)
        own = instruments[spectrum]
        unit = continuum.unit(self._some_wavelength(spectrum)) if model._has_units else u.one
        unit = own.unit if unit == u.one or unit.is_equivalent(own.unit) else unit
        instruments[spectrum] = replace(own, astropy_continuum=continuum, unit=unit)
        parameters = {name: copy_of(getattr(self, name)) for name in self.param_names}
        parameters |= {f"{n}_{spectrum}": each for n, each in continuum.parameters(model).items()}
        return self._rebuilt(replace(self._plan, instruments=tuple(instruments)), parameters)

    def _some_wavelength(self, spectrum: int) -> float:
        """Return a wavelength at which the continuum is likely to be defined."""
        plan = self._plan
        found = [(each.low + each.high) / 2 for each in plan.windows if each.spectrum == spectrum]
        for index, component in enumerate(plan.components[:1]):
            line = plan.absorbers[component.absorber].lines[0]
            found.append(line.wavelength * (1 + getattr(self, f"z_{index}").value))
        return found[0] if found else 5000.0

    def _part(self, factor: parts.Factor) -> Model:
        made = self.__dict__.setdefault("_parts", {})
        if factor not in made:
            made[factor] = parts.make_part(self, factor)
        return made[factor]

    def __getstate__(self) -> dict[str, Any]:
        state = {key: value for key, value in vars(self).items() if key not in ("_parts", "_whole")}
        return state | {"_cov_matrix": self.cov_matrix, "_stds": self.stds}

    def __getitem__(self, index: int | str | slice) -> Model:
        return parts.submodel(self, index)

    @property
    def n_submodels(self) -> int:
        """The number of its parts."""
        return len(parts.submodels(self))

    @property
    def submodel_names(self) -> tuple[str, ...]:
        """The names of its parts. Those without one are counted, as in astropy."""
        unnamed = (f"None_{number}" for number in itertools.count())
        return tuple(each.name or next(unnamed) for each in parts.submodels(self))

    @property
    def left(self) -> Model:
        """The left operand of a product."""
        return parts.sides(self)[0]

    @property
    def right(self) -> Model:
        """The right operand of a product."""
        return parts.sides(self)[1]

    def replace_submodel(self, name: str, model: Model) -> Model:
        """Return a copy with another continuum, absorption or component.

        Parameters
        ----------
        name : str
            That of the part to replace.
        model : astropy.modeling.Model
            What takes its place.

        Returns
        -------
        AbsorptionModel
        """
        return parts.with_submodel(self, name, model)

    @property
    def cov_matrix(self) -> Covariance | None:
        """The covariance from the fit that gave the present values, or else None."""
        if self._whole is None:
            return self._cov_matrix
        whole, names = self._whole
        if (known := whole.cov_matrix) is None:
            return None
        kept = [index for index, name in enumerate(known.param_names) if name in names]
        own = [names[known.param_names[index]] for index in kept]
        return Covariance(known.cov_matrix[np.ix_(kept, kept)], own) if own else None

    @cov_matrix.setter
    def cov_matrix(self, covariance: Covariance) -> None:
        Model.cov_matrix.fset(self, covariance)

    @property
    def stds(self) -> StandardDeviations | None:
        """The errors from the fit that gave the present values, or else None."""
        if self._whole is None:
            return self._stds
        known = self.cov_matrix
        return None if known is None else StandardDeviations(known.cov_matrix, known.param_names)

    @stds.setter
    def stds(self, errors: StandardDeviations | None) -> None:
        self._stds = errors

    @property
    def _values(self) -> dict[str, float]:
        return {name: float(self.__dict__[name].value) for name in self.param_names}

    @property
    def n_components(self) -> int:
        """The number of components in all absorbers, without interlopers or those still to come."""
        return len(self._plan.components) - len(self._plan.interlopers)

    @property
    def return_units(self) -> dict[str, u.UnitBase]:
        """The unit of the flux, which the model returns if it is called with a Quantity."""
        return {self.outputs[0]: self._plan.instruments[self._spectrum].unit}

    def evaluate(self, wavelength: Any, *parameters: Any) -> np.ndarray:
        """Return the flux."""
        where = self._plan, self._named(parameters), self._spectrum, angstroms(wavelength)
        return forward.continuum(*where) * forward.transmission(*where)

    @property
    def fit_deriv(self) -> Callable[..., list[np.ndarray]] | None:
        """The derivatives for astropy's fitters, whose own step in z can be wider than a line."""
        # Astropy leaves out what a parameter does through its ties, unless it takes differences.
        tied = any(getattr(self, name).tied for name in self.param_names)
        return None if tied or _beside_mapped_polynomial() else self._derivatives

    def _derivatives(self, wavelength: Any, *parameters: Any) -> list[np.ndarray]:
        def flux(values: Values) -> np.ndarray:
            return self.evaluate(wavelength, *values.values())

        values, derivatives = self._named(parameters), []
        for name, value in values.items():
            step = forward.difference_step(name, value) or 1e-6 * (abs(value) or 1.0)
            step = 1e-8 * (1 + value) if name.startswith("z_") else step
            if getattr(self, name).fixed:
                derivatives.append(np.zeros(np.shape(wavelength)))
            else:
                derivatives.append(forward.derivative_by(name, values, flux, step))
        return derivatives

    def for_spectrum(self, index: int) -> AbsorptionModel:
        """Return a copy that evaluates as one spectrum of a joint fit; the first is the default.

        Parameters
        ----------
        index : int
            The spectrum's position, from 0.

        Returns
        -------
        AbsorptionModel
        """
        model = self.copy()
        model._spectrum = whole("The spectrum", index, 0, len(self._plan.instruments) - 1)
        return model

    def continuum(self, wavelength: Any) -> np.ndarray:
        """Return the continuum alone, as plain numbers in the unit of the flux.

        Parameters
        ----------
        wavelength : array_like or Quantity
            In Å, as the data state it.

        Returns
        -------
        numpy.ndarray
        """
        return forward.continuum(self._plan, self._values, self._spectrum, angstroms(wavelength))

    def transmission(self, wavelength: Any, components: Sequence[int] | None = None) -> np.ndarray:
        """Return the flux over the continuum.

        Parameters
        ----------
        wavelength : array_like or Quantity
            In Å, as the data state it.
        components : list of int, optional
            The positions of those to include; all by default.

        Returns
        -------
        numpy.ndarray
        """
        where = self._plan, self._values, self._spectrum, angstroms(wavelength)
        return forward.transmission(*where, components)

    def without_units_for_data(self, **data: Any) -> AbsorptionModel:
        """Return a copy whose continuum is in the unit of the data, for astropy's fitters."""
        model, plan = self.copy(), self._plan
        instruments = list(plan.instruments)
        own = instruments[self._spectrum]
        unit = getattr(data.get(self.outputs[0]), "unit", own.unit)
        factor = own.unit.to(unit) if own.unit.is_equivalent(unit) else 1.0
        if factor != 1 and own.astropy_continuum is not None:
            raise InputError(f"The model's continuum is in {own.unit}. Give the flux in that unit.")
        for index, window in enumerate(plan.windows):
            for name in plan.coefficients(index) if window.spectrum == self._spectrum else ():
                getattr(model, name).value *= factor
        instruments[self._spectrum] = replace(own, unit=unit)
        model._plan = replace(plan, instruments=tuple(instruments))
        return model

    def __repr__(self) -> str:
        plan = self._plan
        lines = "; ".join(" ".join(absorber.ions) for absorber in plan.named)
        is_open = any(absorber.ranges for absorber in plan.absorbers)
        count = f"{self.n_components}{' or more' * is_open}"
        return f"<AbsorptionModel({lines}; components: {count}; windows: {len(plan.windows)})>"

    def __str__(self) -> str:
        lines, width = [repr(self)[1:-1]], max(22, *map(len, self.param_names), 0)
        for name in self.param_names:
            each = getattr(self, name)
            low, high = (f"{end:.8g}" if end is not None else "any" for end in each.bounds)
            state = "tied" if each.tied else "fixed" if each.fixed else f"{low} to {high}"
            lines.append(
                f"  {name:<{width}}{each.value:>16.9g}   {state.replace('any to any', 'free')}"
            )
        return "\n".join(lines)


def _leaves(optical_depth: Any) -> list[OpticalDepth]:
    leaves = []
    waiting = list(optical_depth)[::-1] if is_sequence(optical_depth) else [optical_depth]
    while waiting:
        part = waiting.pop()
        if isinstance(part, Model) and (part.ineqcons or part.eqcons):
            raise InputError("Give ineqcons to the AbsorptionModel, not to its components.")
        if isinstance(part, CompoundModel) and part.op == "+":
            waiting += [part.right, part.left]
        elif isinstance(part, OpticalDepth):
            leaves.append(part)
        else:
            raise InputError(
                "The optical depth must be a sum of Doppler, Voigt or PseudoVoigt components, "
                f"but holds a {type(part).__name__}."
            )
    return leaves


def _beside_mapped_polynomial() -> bool:
    """Return whether derivatives are asked for by a compound model with a polynomial's domain.

    Astropy differentiates a polynomial as if it had no domain, and its fitters then stop short
    without a word. They take differences instead if any part has no derivatives. A part is not
    told what it belongs to, so only the callers can show that.
    """
    frame = inspect.currentframe()
    while frame is not None and (frame := frame.f_back) and frame.f_code.co_name == "fit_deriv":
        if isinstance(asking := frame.f_locals.get("self"), CompoundModel):
            for leaf in leaves_of(asking):
                if getattr(leaf, "domain", None) not in (None, getattr(leaf, "window", None)):
                    return True
    return False


def _multiply(left: Model, right: Model) -> Model:
    """Give an absorption model one more window, or form astropy's usual product."""
    if isinstance(left, LegendreContinuum) and isinstance(right, LegendreContinuum):
        raise InputError(
            "Two continua cannot be multiplied. For two windows, multiply the AbsorptionModel by "
            "each in turn: model * first * second."
        )
    model, continuum = (left, right) if isinstance(left, AbsorptionModel) else (right, left)
    if not (isinstance(model, AbsorptionModel) and isinstance(continuum, LegendreContinuum)):
        return CompoundModel("*", left, right)
    ranks = [0, *(window.rank for window in model._plan.windows if window.degree is not None)]
    product = model._with_window(continuum, min(ranks) - 1 if model is right else max(ranks) + 1)
    # In the product, model[0] no longer is a component, as it was for a tie on their sum.
    for name in model.param_names:
        if (each := getattr(product, name)).tied:
            each.tied = scoped_tie(product, name)
    return product


# Astropy's metaclass would overwrite an operator that a class defines for itself.
AbsorptionModel.__mul__ = LegendreContinuum.__mul__ = _multiply
