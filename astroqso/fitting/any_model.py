"""Fit any astropy model: its units, its residuals, and the result's place on it."""

from __future__ import annotations

import warnings
from functools import partial
from typing import Any

import numpy as np
from astropy import units as u
from astropy.modeling import Model
from scipy.optimize import OptimizeResult

from astroqso.errors import AstroqsoWarning, InputError
from astroqso.fitting.constraints import Constraints
from astroqso.fitting.covariance import attach_covariance, covariance_of
from astroqso.fitting.inputs import Data
from astroqso.fitting.minimize import minimize
from astroqso.fitting.products import has_absorption
from astroqso.fitting.settings import Settings
from astroqso.models.evaluator import Evaluator, trial_points
from astroqso.optimize.differences import Differences

# A population is evaluated in blocks of about this many values, which stay in the cache.
_BLOCK = 2**15


def fit_any_model(
    model: Model, data: Data, settings: Settings, equivalencies: Any = None
) -> tuple[Model, OptimizeResult]:
    """Return a fitted copy of a model, and the record of the fit."""
    if settings.strategy == "moves":
        raise InputError('The strategy "moves" is for absorption models. Use "default".')
    if not data.good.any():
        raise InputError(
            "There are no good pixels: each is masked, is not finite, or has an error or a weight "
            "that is not positive."
        )
    fitted = model.copy()
    inputs = _in_model_units(fitted, [axis[data.good] for axis in data.inputs], equivalencies)
    # A model without units is fitted to plain numbers, which is faster, and takes them at the end.
    plain = not fitted.input_units and not any(p.unit for p in _parameters(fitted))
    units = _missing_units(fitted, inputs, data.unit)
    if plain:
        inputs = [getattr(axis, "value", axis) for axis in inputs]
    else:
        _set_units(fitted, units)

    values, weights = data.values[data.good], data.weights[data.good]
    constraints = Constraints(fitted, (weights if data.weighted else None, *inputs, values))
    freedom = values.size - len(constraints.names)
    if freedom < 0:
        raise InputError(
            f"There are more free parameters ({len(constraints.names)}) than good pixels "
            f"({values.size}). Fix some, or give more data."
        )
    evaluator = Evaluator(fitted, inputs, data.unit)

    def curve(rows: np.ndarray) -> np.ndarray:
        return evaluator(constraints.expand(rows))

    def residuals(x: np.ndarray) -> np.ndarray:
        return (curve(x[None])[0] - values) * weights

    def costs(population: np.ndarray) -> np.ndarray:
        rows = max(1, _BLOCK // values.size)
        blocks = (curve(population[k : k + rows]) for k in range(0, len(population), rows))
        return np.concatenate([np.square((each - values) * weights).sum(axis=1) for each in blocks])

    # Each call of an absorption model is too dear to go on searching once the minimum is sure.
    # A good fit has a χ² within 3 σ of its degrees of freedom, if the data have errors.
    good = (freedom + 3 * np.sqrt(2 * freedom)) * data.weighted
    ends: dict[str, Any] = {"frugal": has_absorption(model), "good_chi2": good}
    search = partial(minimize, residuals, constraints, settings, costs=costs, **ends)
    with np.errstate(all="ignore"):
        evaluator.call(constraints.expand(constraints.start))
        around = np.clip(trial_points(constraints.start), constraints.lower, constraints.upper)
        evaluator.shortcut = evaluator.agrees(constraints.expand(around))
        result = search()
        if evaluator.shortcut and not evaluator.agrees(constraints.expand(result.x[None])):
            evaluator.shortcut = False
            result = search()
        jacobian = Differences(residuals, constraints.lower, constraints.upper)(result.x)
        covariance = covariance_of(jacobian)
        if not data.weighted:  # The scatter about the fit stands in for the errors.
            scaled = covariance * (result.chi2 / freedom if freedom else np.nan)
            covariance = np.where(np.isinf(covariance), np.inf, scaled)

    for parameter, value in zip(_parameters(fitted), constraints.expand(result.x), strict=True):
        parameter.value = value
    _set_units(fitted, units)
    attach_covariance(fitted, covariance, constraints.names)
    del result["feasible"]
    result.update(
        n_pixels=values.size,
        n_bad_pixels=data.good.size - values.size,
        param_names=constraints.names,
        param_cov=covariance,
    )
    if not result.success:
        warnings.warn(f"The fit may be poor: {result.message}.", AstroqsoWarning, stacklevel=3)
    if loose := [constraints.names[i] for i in np.flatnonzero(np.isinf(covariance.diagonal()))]:
        warnings.warn(
            f"The data do not determine {', '.join(loose)}. If the fit has missed a feature, give "
            "bounds that hold it. If the parameters are redundant, fix one.",
            AstroqsoWarning,
            stacklevel=3,
        )
    return fitted, result


def take_units(fitted: Model, start: Model, axis: Any, unit: u.UnitBase | None) -> None:
    """Give a fitted model's parameters the units that the data imply for those of its start."""
    _set_units(fitted, _missing_units(start, [axis], unit))


def _parameters(model: Model) -> list[Any]:
    return [getattr(model, name) for name in model.param_names]


def _in_model_units(model: Model, inputs: list[Any], equivalencies: Any) -> list[Any]:
    """Convert the coordinates to the units that the model expects, if it expects any."""
    converted = []
    for name, axis in zip(model.inputs, inputs, strict=True):
        unit = (model.input_units or {}).get(name)
        if unit is not None and isinstance(axis, u.Quantity):
            given = equivalencies.get(name) if isinstance(equivalencies, dict) else equivalencies
            own = (model.input_units_equivalencies or {}).get(name)
            try:
                axis = axis.to(unit, given or own or u.spectral())
            except u.UnitsError:
                raise InputError(
                    f"The model expects {name} in {unit}, but the data are in {axis.unit}."
                ) from None
        converted.append(axis)
    return converted


def _missing_units(model: Model, inputs: list[Any], unit: u.UnitBase | None) -> dict[str, Any]:
    """Return the units that the data imply for parameters without one, as astropy's fitters do."""
    bare = [name for name in model.param_names if getattr(model, name).unit is None]
    if not bare or (unit is None and not any(isinstance(axis, u.Quantity) for axis in inputs)):
        return {}
    data = dict(zip(model.inputs, inputs, strict=True))
    data[model.outputs[0]] = u.Quantity(np.ones(inputs[0].size), unit)
    try:
        stripped = model.without_units_for_data(**data)
        if isinstance(stripped, tuple):
            stripped, data["_left_kwargs"], data["_right_kwargs"] = stripped
        dressed = stripped.with_units_from_data(**data)
        with np.errstate(all="ignore"):
            dressed(*inputs)
    # It has no rule for its units.
    except (AttributeError, KeyError, TypeError, ValueError, OverflowError):
        return {}
    units = {name: getattr(dressed, name).unit for name in bare}
    return {name: unit for name, unit in units.items() if unit is not None}


def _set_units(model: Model, units: dict[str, Any]) -> None:
    for name, unit in units.items():
        getattr(model, name)._set_unit(unit, force=True)
