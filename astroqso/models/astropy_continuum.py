"""Any astropy model as the continuum of one spectrum of an absorption model."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np
from astropy import units as u
from astropy.modeling import CompoundModel, Model

from astroqso.errors import InputError
from astroqso.models.evaluator import Evaluator, trial_points
from astroqso.models.parameters import Number, Shared
from astroqso.optimize.differences import Differences

# It keeps a black body's temperature, say, apart from a component's.
PREFIX = "continuum_"


class AstropyContinuum:
    """The formula of a continuum. Its values and constraints are the absorption model's.

    A model whose parameters have no units is given wavelengths in Å as plain numbers.
    """

    def __init__(self, model: Model) -> None:
        if reason := why_no_continuum(model):
            raise InputError(f"This model cannot be the continuum: {reason}.")
        if any(part.ineqcons or part.eqcons for part in nodes_of(model)):
            raise InputError("Give ineqcons to the whole model, not to its continuum.")
        self.model = model.copy()
        for name in model.param_names:
            each = getattr(self.model, name)
            each.tied, each.std = False, None
        self.model._cov_matrix = self.model.stds = None

    def parameters(self, source: Model) -> dict[str, Number]:
        """Return the parameters of the model that this was made from, without their spectrum."""
        found = {}
        for name in source.param_names:
            each = getattr(source, name)
            own = Number(default=float(each.value), fixed=each.fixed, tied=each.tied)
            own.stand_for(each).bounds = each.bounds
            found[PREFIX + name] = own
        return found

    def names(self, spectrum: int) -> list[str]:
        """Return the names that its parameters have in an absorption model."""
        return [f"{PREFIX}{name}_{spectrum}" for name in self.model.param_names]

    @cached_property
    def linear(self) -> np.ndarray:
        """Which parameters the continuum should be linear in, all at once."""
        return np.array(_linear(self.model), dtype=bool)

    def _axis(self, wavelength: np.ndarray) -> Any:
        strict = any(
            leaf._has_units or (leaf.input_units and not _takes_numbers(leaf))
            for leaf in leaves_of(self.model)
        )
        if not strict:
            return wavelength
        unit = (self.model.input_units or {}).get(self.model.inputs[0]) or u.AA
        if not unit.is_equivalent(u.AA, u.spectral()):
            raise InputError(f"The continuum takes {unit or 'no unit'}, which is no wavelength.")
        return (wavelength * u.AA).to(unit, u.spectral())

    def unit(self, wavelength: float) -> u.UnitBase:
        """Return the unit of the flux that it gives."""
        try:
            with np.errstate(all="ignore"):
                return getattr(self.model(self._axis(np.array([wavelength]))), "unit", u.one)
        except u.UnitsError as mismatch:
            raise InputError(f"The continuum's units do not go together: {mismatch}") from None

    def at(self, wavelength: np.ndarray, unit: u.UnitBase) -> Evaluator:
        """Return it as a function of its parameters, at wavelengths in Å."""
        return Evaluator(self.model, [self._axis(wavelength)], unit)

    def __call__(
        self, wavelength: np.ndarray, values: Mapping[str, float], spectrum: int, unit: u.UnitBase
    ) -> np.ndarray:
        """Return the flux at wavelengths in Å, of any shape."""
        row = np.array([values[name] for name in self.names(spectrum)])
        return self.at(wavelength.ravel(), unit).call(row).reshape(wavelength.shape)

    def derivatives(
        self, wavelength: np.ndarray, values: Mapping[str, float], spectrum: int, unit: u.UnitBase
    ) -> dict[str, np.ndarray]:
        """Return the derivative of the flux by each parameter, at wavelengths in Å."""
        names, evaluator = self.names(spectrum), self.at(wavelength, unit)
        row, anywhere = np.array([values[name] for name in names]), np.full(len(names), np.inf)
        with np.errstate(all="ignore"):
            evaluator.shortcut = evaluator.agrees(trial_points(row))
            derivatives = Differences(lambda x: evaluator(x[None])[0], -anywhere, anywhere)(row)
        return dict(zip(names, derivatives.T, strict=True))

    def sharing(self, parameters: list[Number]) -> Model:
        """Return the model with these parameters for its own, so that a change reaches both."""
        waiting = iter(parameters)

        def shared(part: Model) -> Model:
            if isinstance(part, CompoundModel):
                return joined_like(part, shared(part.left), shared(part.right))
            for name in part.param_names:
                part.__dict__[name] = Shared.of(getattr(part, name), next(waiting))
            return part

        return shared(self.model.copy())


def why_no_continuum(model: Model) -> str | None:
    """Return what keeps a model from being a continuum, if anything does."""
    if (model.n_inputs, model.n_outputs, len(model)) != (1, 1, 1):
        return "it must be one model, with one input and one output"
    for part in nodes_of(model):
        if not isinstance(part, Model):
            return "it has fixed inputs"
        if hasattr(part, "_plan"):
            return "it holds an AbsorptionModel"
    for name in model.param_names:
        if np.ndim(getattr(model, name).value):
            return f"its parameter {name} is an array"
    return None


def nodes_of(model: Model) -> list[Model]:
    """Return a model, and each model within it."""
    return model.traverse_postorder() if isinstance(model, CompoundModel) else [model]


def leaves_of(model: Model) -> list[Model]:
    """Return the models that a compound model is made of, or else the model itself."""
    leaves, waiting = [], [model]
    while waiting:
        part = waiting.pop()
        if isinstance(part, CompoundModel):
            waiting += [side for side in (part.right, part.left) if isinstance(side, Model)]
        else:
            leaves.append(part)
    return leaves


def joined_like(model: CompoundModel, left: Model, right: Model) -> CompoundModel:
    """Return a compound model with another's operator, name, meta and inequalities."""
    joined = CompoundModel(model.op, left, right, name=model.name)
    joined.meta, joined.ineqcons = dict(model.meta), list(model.ineqcons)
    return joined


def _takes_numbers(leaf: Model) -> bool:
    return bool(leaf.input_units_allow_dimensionless[leaf.inputs[0]])


def _linear(model: Model) -> list[bool]:
    if not isinstance(model, CompoundModel):
        return [bool(model.linear) or name.startswith("amplitude") for name in model.param_names]
    left, right = _linear(model.left), _linear(model.right)
    if model.op in ("+", "-"):
        return left + right
    if model.op == "/" or (model.op == "*" and sum(left) >= sum(right)):
        return left + [False] * len(right)
    return [False] * len(left) + [each and model.op in ("*", "|") for each in right]
