"""Astropy's product of a continuum and an absorption model, as one flat model and back."""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from astropy import units as u
from astropy.modeling import CompoundModel, Model
from scipy.optimize import OptimizeResult

from astroqso.errors import InputError
from astroqso.fitting.constraints import Constraints
from astroqso.fitting.covariance import attach_covariance, valid_covariance
from astroqso.models.absorption import AbsorptionModel
from astroqso.models.access import plan_of, rebuilt, some_wavelength, with_continuum
from astroqso.models.astropy_continuum import (
    joined_like,
    leaves_of,
    nodes_of,
    why_no_continuum,
)
from astroqso.models.components import OpticalDepth
from astroqso.models.parameters import copy_of
from astroqso.models.scopes import ScopedTie, scoped_tie
from astroqso.models.ties import Tie

# A tuple, because astropy takes | between its classes for a pipe.
_GAS = (AbsorptionModel, OpticalDepth)


def has_absorption(model: Model) -> bool:
    """Return whether any part of a model is absorbing gas."""
    return any(isinstance(leaf, _GAS) for leaf in leaves_of(model))


def why_no_product(model: Model) -> str | None:
    """Return what keeps a model with absorption from being a continuum times an AbsorptionModel."""
    found = [leaf for leaf in leaves_of(model) if isinstance(leaf, AbsorptionModel)]
    if not found:
        return "its optical depths are in no AbsorptionModel"
    if len(found) > 1:
        return f"it has {len(found)} AbsorptionModels, where one could hold all components"
    for factor in _factors(model):
        if factor is found[0]:
            continue
        for node in nodes_of(factor):
            if isinstance(node, CompoundModel) and has_absorption(node) and node.op != "*":
                return f"its absorption is joined to the rest by {node.op}, and not by *"
        if reason := why_no_continuum(factor):
            return f"a factor is no continuum, as {reason}"
    if plan_of(found[0]).astropy_continua and found[0] is not model:
        return "its AbsorptionModel has an astropy continuum already"
    return None


def _factors(model: Model) -> list[Model]:
    """Return the absorption and all that multiplies it, from left to right."""
    if isinstance(model, CompoundModel) and model.op == "*" and has_absorption(model):
        return _factors(model.left) + _factors(model.right)
    return [model]


def as_absorption_model(model: Any) -> AbsorptionModel:
    """Return an absorption model itself, or the one that a product with it amounts to."""
    if isinstance(model, AbsorptionModel):
        return model
    if not isinstance(model, CompoundModel) or not has_absorption(model):
        raise InputError(f"Expected an AbsorptionModel, not {type(model).__name__}.")
    if reason := why_no_product(model):
        raise InputError(f"Expected a continuum times an AbsorptionModel, but {reason}.")
    return Product(model).flat


class Product:
    """A compound model, and the ``flat`` absorption model that has its values and constraints.

    ``data`` returns what its inequalities are given after the free values and the model.
    """

    def __init__(self, model: CompoundModel, data: Callable[[], Sequence[Any]] = tuple) -> None:
        self.model, factors = model, _factors(model)
        (gas,) = (each for each in factors if isinstance(each, AbsorptionModel))
        self._gas, self._position = gas, [leaf is gas for leaf in leaves_of(model)].index(True)
        others = [_unconstrained(each) for each in factors if each is not gas]
        continuum = others[0]
        for other in others[1:]:
            continuum = CompoundModel("*", continuum, other)

        flat = with_continuum(gas, continuum, 0)
        leaders = plan_of(flat).astropy_continua[0].names(0)
        # As in astropy, the one continuum is that of every spectrum.
        for spectrum in range(1, len(plan_of(gas).instruments)):
            flat = with_continuum(flat, continuum, spectrum)
            followers = plan_of(flat).astropy_continua[spectrum].names(spectrum)
            for name, leader in zip(followers, leaders, strict=True):
                each = getattr(flat, name)
                each.tied, each.fixed, each.bounds = Tie(leader), False, (None, None)
        self.flat = flat
        own = set(self._whole_names(gas))
        rest = [name for name in model.param_names if name not in own]
        self._continuum_names = dict(zip(leaders, rest, strict=True))
        flat.meta.update(model.meta)
        self._take_constraints(data)
        if (known := valid_covariance(model)) is not None:
            to_flat = {whole: name for name, whole in self.names(flat).items()}
            attach_covariance(flat, known.cov_matrix, [to_flat[n] for n in known.param_names])

    def _whole_names(self, gas: AbsorptionModel) -> list[str]:
        return [f"{name}_{self._position}" for name in gas.param_names]

    def names(self, flat: AbsorptionModel) -> dict[str, str]:
        """Return the compound model's name for each parameter that it has of a flat one."""
        continua = {n for i, each in plan_of(flat).astropy_continua.items() for n in each.names(i)}
        gas = {n: f"{n}_{self._position}" for n in flat.param_names if n not in continua}
        return gas | self._continuum_names

    def _take_constraints(self, data: Callable[[], Sequence[Any]]) -> None:
        model, flat, names = self.model, self.flat, self.names(self.flat)
        to_flat = {whole: name for name, whole in names.items()}
        for name, whole in names.items():
            tie = scoped_tie(model, whole)
            if isinstance(tie, Tie):
                tie = replace(tie, name=to_flat.get(tie.name, tie.name))
            elif tie:
                tie = _function_tie(tie, model, names, flat, getattr(model, whole).tied)
            getattr(flat, name).tied = tie
        flat.ineqcons.clear()
        flat.eqcons.clear()
        if any(node.ineqcons or node.eqcons for node in nodes_of(model)):
            constraints = Constraints(model.copy(), data())
            free = [to_flat[name] for name in constraints.names]
            flat.ineqcons.append(
                lambda _, now: constraints.margins(np.array([getattr(now, n).value for n in free]))
            )

    def restored(
        self, fitted: AbsorptionModel, info: OptimizeResult
    ) -> tuple[CompoundModel, OptimizeResult]:
        """Return the fit of the flat model as that of the compound one, with its names."""
        model, names = self._compound(fitted), self.names(fitted)
        free = [names[name] for name in info.param_names]
        position = {name: index for index, name in enumerate(model.param_names)}
        order = np.argsort([position[name] for name in free]).astype(int)
        info = OptimizeResult(info, param_names=[free[index] for index in order], x=info.x[order])
        info.param_cov = info.param_cov[np.ix_(order, order)]
        attach_covariance(model, info.param_cov, info.param_names)
        if "rivals" in info:
            others = [(self._compound(each), chi2) for each, chi2 in info.rivals[1:]]
            info.rivals = [(model, info.chi2), *others]
        if "samples" in info and (drawn := info.samples).colnames:
            info.samples = type(drawn)(drawn, names=[names[name] for name in drawn.colnames])
        return model, info

    def _compound(self, fitted: AbsorptionModel) -> CompoundModel:
        """Return the compound model with the components and values of a flat one."""
        names, source = self.names(fitted), self._gas
        own = [name for name in names if name not in self._continuum_names]
        instruments = plan_of(source).instruments
        if plan_of(fitted).astropy_continua[0].model._has_units:
            # The product must have the unit of the flux only once.
            gives = plan_of(fitted).astropy_continua[0].unit(some_wavelength(fitted, 0))
            instruments = tuple(
                replace(e, unit=e.unit if gives == u.one else u.one) for e in instruments
            )
        parameters = {name: copy_of(getattr(fitted, name)) for name in own}
        gas = rebuilt(source, replace(plan_of(fitted), instruments=instruments), parameters)
        gas.meta = {key: each for key, each in fitted.meta.items() if key not in self.model.meta}
        gas.meta.update({key: source.meta[key] for key in source.meta.keys() & self.model.meta})

        def with_new_gas(part: Model) -> Model:
            if part is source or not has_absorption(part):
                return gas if part is source else part.copy()
            return joined_like(part, with_new_gas(part.left), with_new_gas(part.right))

        model = with_new_gas(self.model)
        # A Tie keeps naming its leader as the absorption model does, if it did so before.
        ties = (each for each in source.tied.values() if isinstance(each, Tie))
        local = not any(tie.name in self.model.param_names for tie in ties)
        for name, whole in names.items():
            each, target = getattr(fitted, name), getattr(model, whole)
            target.value, tie = each.value, each.tied
            if isinstance(tie, ScopedTie) and isinstance(tie.function, _OnCompound):
                target.tied = tie.function.original
            elif isinstance(tie, Tie) and (name in parameters or tie.name in parameters):
                kept = local and name in parameters and tie.name in parameters
                target.tied = tie if kept else replace(tie, name=names[tie.name])
        attach_covariance(model, np.empty((0, 0)), [])
        return model


def _unconstrained(model: Model) -> Model:
    """Return a model without its inequalities, which the product as a whole takes over."""
    if not any(node.ineqcons or node.eqcons for node in nodes_of(model)):
        return model
    model = model.copy()
    for node in nodes_of(model):
        node.ineqcons.clear()
        node.eqcons.clear()
    return model


class _OnCompound:
    """A tie's function, which is given a copy of the compound model with a flat one's values."""

    def __init__(
        self, function: Callable[[Model], Any], model: Model, names: dict[str, str], original: Any
    ) -> None:
        self.function, self.model, self.names, self.original = function, model, names, original

    def __call__(self, flat: AbsorptionModel | None) -> Any:
        if flat is None:  # The check for a function that ignores its model.
            return self.function(None)
        for name, whole in self.names.items():
            getattr(self.model, whole).value = getattr(flat, name).value
        return self.function(self.model)


def _function_tie(
    function: Any, model: Model, names: dict[str, str], flat: AbsorptionModel, original: Any
) -> ScopedTie:
    """Return a function of the compound model as one of the flat model."""
    scratch, places = model.copy(), plan_of(flat).places
    whole = ScopedTie(_OnCompound(function, scratch, names, original), ())
    if not any(absorber.ranges for absorber in plan_of(flat).absorbers):
        return whole
    # Components are renumbered while their number is chosen, so it must do without them.
    for name in places:
        getattr(scratch, names[name]).value = math.nan
    if not np.isfinite(np.asarray(function(scratch), dtype=float)).all():
        return whole
    rest = {name: each for name, each in names.items() if name not in places}
    return ScopedTie(_OnCompound(function, scratch, rest, original), (), reads_components=False)
