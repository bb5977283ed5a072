"""A model's fixed, tied and bounded parameters, and its inequalities, as plain arrays."""

from __future__ import annotations

import inspect
import warnings
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from astropy import units as u
from astropy.modeling import CompoundModel, Model, Parameter

from astroqso.errors import AstroqsoWarning, InputError, unknown
from astroqso.models.parameters import unit_of
from astroqso.models.scopes import ScopedTie, scoped_tie
from astroqso.models.ties import Tie
from astroqso.optimize.differences import Differences

# At how many points within the bounds a tie that is a function is tried.
_TRIALS = 8


class Constraints:
    """The free parameters of a model, and how all its parameters follow from them.

    A parameter is free unless it is fixed, is tied, or has equal bounds. The bounds of a tied
    parameter hold too.

    Parameters
    ----------
    model : astropy.modeling.Model
        It is read, and never changed.
    data : sequence, optional
        What each inequality is given after the free values and the model.

    Attributes
    ----------
    names : list of str
        The free parameters.
    free : numpy.ndarray
        Their places in ``model.param_names``.
    lower, upper, start : numpy.ndarray
        Their bounds, which may be infinite, and their values, moved within the bounds.
    linear : bool
        Whether every tie is a `Tie`, so that `expand` is linear and does not touch a model.
    has_inequalities : bool
        Whether `margins` has anything to say.
    """

    def __init__(self, model: Model, data: Sequence[Any] = ()) -> None:
        if len(model) != 1:
            raise InputError("Sets of models cannot be fitted together. Fit each one by itself.")
        self._source, self._data = model, tuple(data)
        self._all_names = names = list(model.param_names)
        parameters = [getattr(model, name) for name in names]
        self._values, low, high = _values_and_bounds(names, parameters)
        tied = np.array([bool(p.tied) for p in parameters], dtype=bool)
        fixed = np.array([bool(p.fixed) for p in parameters], dtype=bool)
        ties = [
            each.tied and scoped_tie(model, n) for n, each in zip(names, parameters, strict=True)
        ]
        links, self._functions = _resolve_ties(names, parameters, ties)
        self.linear = not self._functions

        # The bounds of a parameter that follows a free one become bounds of that one.
        movable = ~tied & ~fixed
        for i, (leader, scale, offset) in links.items():
            if movable[leader] and scale != 0:
                ends = sorted([(low[i] - offset) / scale, (high[i] - offset) / scale])
                low[leader], high[leader] = max(low[leader], ends[0]), min(high[leader], ends[1])
                low[i], high[i] = -np.inf, np.inf
                if low[leader] > high[leader]:
                    raise InputError(
                        f"{names[i]} is tied to {names[leader]}, and no value suits the bounds "
                        "of both."
                    )
        self._values[movable] = np.clip(self._values, low, high)[movable]
        self.free = np.flatnonzero(movable & (low < high))
        self.names = [names[i] for i in self.free]
        self.lower, self.upper = low[self.free], high[self.free]
        self.start = self._values[self.free]

        self._followers = np.array(list(links), dtype=int)
        leaders, self._scales, self._offsets = np.reshape(list(links.values()), (-1, 3)).T
        self._leaders = leaders.astype(int)
        self._tied = np.flatnonzero(tied)
        if self._functions:
            self._check_functions()
        self._floors = np.flatnonzero(tied & np.isfinite(low))
        self._ceilings = np.flatnonzero(tied & np.isfinite(high))
        self._low, self._high = low, high
        self._inequalities = self._collect_inequalities()
        self.has_inequalities = bool(self._inequalities or self._floors.size or self._ceilings.size)

    def expand(self, x: np.ndarray) -> np.ndarray:
        """Return all the parameters, given the free ones as a vector or as a population's rows."""
        if self._functions and x.ndim > 1:
            return np.array([self.expand(row) for row in x])
        values = np.empty((*x.shape[:-1], self._values.size))
        values[...] = self._values
        values[..., self.free] = x
        if self._functions:
            return self._settle(values)
        if self._followers.size:
            self._follow(values)
        return values

    def derivative(self, x: np.ndarray) -> np.ndarray:
        """Return the derivative of `expand`, with a column for each free parameter."""
        matrix = np.zeros((self._values.size, x.size))
        if self.linear:
            matrix[self.free, np.arange(x.size)] = 1.0
            matrix[self._followers] = self._scales[:, None] * matrix[self._leaders]
            return matrix
        return Differences(self.expand, self.lower, self.upper)(x)

    def linked(self) -> set[str]:
        """Return the parameters that follow another, or lead one."""
        linked = {self._all_names[i] for i in self._tied}
        points = [self.start] if linked else []
        if not self.linear:
            # A function such as max() shows what it reads only in a part of the ranges.
            ends = np.array([self.lower, self.upper])
            low, high = np.where(np.isfinite(ends), ends, self.start)
            points += list(np.random.default_rng(0).uniform(low, high, (_TRIALS, low.size)))
        for point in points:
            leads = (self.derivative(point) != 0).sum(axis=0) > 1
            linked.update(self.names[i] for i in np.flatnonzero(leads))
        return linked

    @property
    def reads_components(self) -> bool:
        """Whether some tie is a function that may read an absorption model's components."""
        functions = self._functions.values()
        return any(not isinstance(each, ScopedTie) or each.reads_components for each in functions)

    def margins(self, x: np.ndarray) -> np.ndarray:
        """Return the value of each inequality at the free values. All must be 0 or more."""
        values = self.expand(x)
        found = [(values - self._low)[self._floors], (self._high - values)[self._ceilings]]
        if self._inequalities:
            self._load(values)
        for function, own, arguments in self._inequalities:
            margin = function(x[own], *arguments)
            found.append(np.ravel(np.asarray(margin, dtype=float)))
        return np.concatenate(found)

    @cached_property
    def _model(self) -> Model:
        """A copy that the user's functions can read."""
        return self._source.copy()

    @cached_property
    def _parameters(self) -> list[Parameter]:
        return [getattr(self._model, name) for name in self._all_names]

    def _load(self, values: np.ndarray) -> None:
        for parameter, value in zip(self._parameters, values, strict=True):
            parameter.value = value

    def _follow(self, values: np.ndarray) -> None:
        values[..., self._followers] = self._scales * values[..., self._leaders] + self._offsets

    def _settle(self, values: np.ndarray) -> np.ndarray:
        """Apply the ties until none changes a value: what a function reads cannot be seen."""
        self._follow(values)
        self._load(values)
        for _ in range(len(self._functions) + 1):
            before = values.copy()
            for i, function in self._functions.items():
                parameter = self._parameters[i]
                parameter.value = values[i] = _in_unit(function(self._model), unit_of(parameter))
            self._follow(values)
            for i in self._followers:
                self._parameters[i].value = values[i]
            if values.tobytes() == before.tobytes():
                return values
        raise self._cycle(values != before)

    def _check_functions(self) -> None:
        """Refuse a cycle, in which the tied values depend on what they were before."""
        other = self._values.copy()
        other[self._tied] += (np.abs(other[self._tied]) + 1) * np.linspace(
            0.1, 0.2, self._tied.size
        )
        first, second = self._settle(self._values.copy()), self._settle(other)
        if not np.array_equal(first, second, equal_nan=True):
            raise self._cycle(first != second)
        for i, function in self._functions.items():
            try:
                function(None)
            except Exception:  # It reads the model that it is given, as it should.
                continue
            warnings.warn(
                f"The tie of {self._all_names[i]} does not read the model that it is given, so "
                "it stays constant in the fit. Write it as `lambda model: model.name`, or a Tie.",
                AstroqsoWarning,
                stacklevel=2,
            )

    def _cycle(self, involved: np.ndarray) -> InputError:
        return _cycle_error([self._all_names[i] for i in np.flatnonzero(involved)])

    def _collect_inequalities(self) -> list[tuple[Callable[..., Any], np.ndarray, tuple]]:
        """Return each function, which free values are its model's, and its other arguments."""
        if not any(part.ineqcons or part.eqcons for part, _ in _parts(self._source)):
            return []
        found = []
        for part, first in _parts(self._model):
            if part.eqcons and part.eqcons is part.ineqcons:
                warnings.warn(
                    "Astropy keeps a compound model's eqcons and ineqcons in one list. "
                    "All of them are taken as inequalities.",
                    AstroqsoWarning,
                    stacklevel=2,
                )
            elif part.eqcons:
                raise InputError(
                    "Equality constraints (eqcons) are not supported. Tie one parameter to the "
                    "others instead."
                )
            own = (first <= self.free) & (self.free < first + len(part.param_names))
            for function in part.ineqcons or ():
                found.append((function, own, _accepted(function, (part, *self._data))))
        return found


def _values_and_bounds(names: list[str], parameters: list[Parameter]) -> np.ndarray:
    rows = np.empty((3, len(names)))
    for i, (name, parameter) in enumerate(zip(names, parameters, strict=True)):
        value = parameter.value
        if np.ndim(value):
            raise InputError(f"{name} is an array. Only scalar parameters can be fitted.")
        if not np.isfinite(value) and not (parameter.tied or parameter.fixed):
            raise InputError(f"{name} is {value}. Give it a finite value to start from.")
        low, high = parameter.bounds
        low, high = -np.inf if low is None else low, np.inf if high is None else high
        if not low <= high:
            raise InputError(f"The bounds of {name}, ({low}, {high}), are reversed or not numbers.")
        rows[:, i] = value, low, high
    return rows


def _resolve_ties(
    names: list[str], parameters: list[Parameter], ties: list[Any]
) -> tuple[dict[int, tuple[int, float, float]], dict[int, Callable[..., Any]]]:
    """Return the head of each chain of `Tie`, with a scale and an offset, and the other ties."""
    place = {name: i for i, name in enumerate(names)}
    links, functions = {}, {}
    for i, own in enumerate(ties):
        if not isinstance(own, Tie):
            if own:
                functions[i] = own
            continue
        chain, scale, offset = [i], 1.0, 0.0
        while isinstance(tie := ties[chain[-1]], Tie):
            if tie.name not in place:
                raise unknown(f"parameter in the tie of {names[chain[-1]]}:", tie.name, names)
            leader = place[tie.name]
            if leader in chain:
                raise _cycle_error([names[j] for j in chain[chain.index(leader) :]])
            factor, unit = tie.scale, unit_of(parameters[leader])
            if unit is not None:
                factor = _in_unit(factor * unit, unit_of(parameters[chain[-1]]))
            scale, offset = scale * factor, offset + scale * tie.offset
            chain.append(leader)
        links[i] = chain[-1], scale, offset
    return links, functions


def _cycle_error(names: list[str]) -> InputError:
    return InputError(f"The ties of {', '.join(names)} form a cycle. Leave one of them free.")


def _in_unit(value: Any, unit: u.UnitBase | None) -> float:
    """Return a tie's result as a number, converted if its unit is of the parameter's kind."""
    if isinstance(value, Parameter):
        value = value.value if unit_of(value) is None else value.quantity
    if isinstance(value, u.Quantity):
        target = unit or u.dimensionless_unscaled
        value = value.to_value(target) if value.unit.is_equivalent(target) else value.value
    return np.asarray(value, dtype=float).item()


def _parts(model: Model) -> list[tuple[Model, int]]:
    """Return a model and all that it is made of, each with the place of its first parameter."""
    parts, first, waiting = [], 0, [model]
    while waiting:
        part = waiting.pop()
        parts.append((part, first))
        if isinstance(part, CompoundModel):
            waiting += [side for side in (part.right, part.left) if isinstance(side, Model)]
        else:
            first += len(part.param_names)
    return parts


def _accepted(function: Callable[..., Any], arguments: tuple) -> tuple:
    """Return as many of the arguments as a function takes after the free values."""
    signature = inspect.signature(function)
    required = [p for p in signature.parameters.values() if p.default is p.empty]
    if any(p.kind is p.VAR_POSITIONAL for p in required):
        return arguments
    return arguments[: len(required) - 1]
