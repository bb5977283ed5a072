"""A model's components as the search sees them, and the way back to a model."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property

import numpy as np

from astroqso.engine.arrays import LOG_N, TEMPERATURE, B, Z
from astroqso.engine.problem import Problem
from astroqso.errors import InputError
from astroqso.fitting.absorption.posterior.likelihood import ComponentType, Grid, Objective
from astroqso.fitting.constraints import Constraints
from astroqso.models import forward
from astroqso.models.absorption import AbsorptionModel
from astroqso.models.access import plan_of, rebuilt
from astroqso.models.parameters import Number, copy_of, parameter
from astroqso.models.plan import Absorber, Component, Values
from astroqso.models.ties import Tie

# What stands in for a bound that the user left open.
_OPEN_BOUNDS = {B: (0.1, 1000.0), TEMPERATURE: (0.0, 1e8), LOG_N: (0.0, 25.0)}


def _open_bounds(absorber: Absorber, width: int) -> list[np.ndarray]:
    """Return the least and the greatest row of each type that an absorber may add."""
    if absorber.ranges is None:
        return []
    found = []
    for z in absorber.spans or absorber.ranges[:1]:
        ends = np.zeros((2, width))
        ends[:, list(absorber.parameters().values())] = np.transpose([z, *absorber.ranges[1:]])
        found.append(ends)
    return found


class Arrangement:
    """A model's components as an array with a row for each, sorted into types.

    Components that could swap places without changing the model's meaning share a type, which has
    between ``least`` and ``most`` of them. The
    engine moves their ``inner`` parameters within ``bounds``. The ``outer`` ones are those that it
    cannot: the instrument's, the absorbers' own, and any that a tie or an inequality involves.
    """

    def __init__(self, model: AbsorptionModel, objective: Objective) -> None:
        self.source, self.objective, plan = model, objective, plan_of(model)
        self.constraints = constraints = Constraints(model)
        self.values = dict(
            zip(model.param_names, constraints.expand(constraints.start).tolist(), strict=True)
        )
        self.rows = plan.rows(self.values)
        solved = {name for names in objective.solved for name in names}
        low, high = self._extremes()
        linked = self._linked(solved)
        self.inner = [name for name in constraints.names if name in plan.places.keys() - linked]
        self.outer = [name for name in constraints.names if name not in {*solved, *self.inner}]
        free = np.zeros(self.rows.shape, dtype=bool)
        free.flat[[plan.places[name] for name in self.inner]] = True

        types: dict[tuple[ComponentType, int | None], int] = {}
        type_ids: list[int] = []
        bounds: list[np.ndarray] = []
        self.movable: list[bool] = []
        for index, component in enumerate(plan.components):
            alone = component.placed or not linked.isdisjoint(plan.slots(index))
            type_id = ComponentType(component, tuple(low[index]), tuple(high[index]))
            type_ids.append(types.setdefault((type_id, index if alone else None), len(types)))
            if len(types) > len(bounds):
                bounds.append(np.where(free[index], [low[index], high[index]], self.rows[index]))
                self.movable.append(not component.placed and bool(free[index, Z]))
        self.type_ids = np.array(type_ids, dtype=np.int64)
        self.most = np.bincount(self.type_ids, minlength=len(types)).tolist()
        self.least = list(self.most)
        self.auto_types: list[int] = []  # the types whose number is open
        for index, absorber in enumerate(plan.absorbers):
            for ends in _open_bounds(absorber, plan.width):
                type_id = ComponentType(
                    Component(index, absorber.ions), tuple(ends[0]), tuple(ends[1])
                )
                number = types.setdefault((type_id, None), len(types))
                self.auto_types.append(number)
                if number == len(bounds):
                    bounds.append(ends)
                    self.movable.append(True)
                    self.most.append(0)
                    self.least.append(0)
                others = sum(each.absorber == index for each in plan.components) - self.most[number]
                self.movable[number], self.least[number] = True, 0
                self.most[number] = max(absorber.max_components - others, self.most[number])
        if self.auto_types and (constraints.reads_components or model.ineqcons):
            raise InputError(
                "Ties that are functions, and ineqcons, need a given number of components, since "
                "the parameters' names change with it. Give the number, or use Tie."
            )
        self.types = [type_id for type_id, _ in types]
        self.bounds = np.stack(bounds, axis=1) if bounds else np.zeros((2, 0, plan.width))
        owners = [plan.absorbers[type_id.component.absorber] for type_id in self.types]
        self.unrelated = np.array([absorber.unrelated for absorber in owners], dtype=bool)
        self.sizes = (self.bounds[0] < self.bounds[1]).sum(axis=1)
        self.n_others = len(self.outer) + len(solved)

    def _linked(self, solved: set[str]) -> set[str]:
        """Return the parameters that follow another, lead one, or may be under an inequality."""
        model, constraints = self.source, self.constraints
        linked = constraints.linked()
        for name in solved:
            if name in linked or getattr(model, name).bounds != (None, None):
                raise InputError(
                    f"The continuum is solved exactly, so {name} cannot be bounded or be part of "
                    "a tie. Leave it free, fix it, or use astropy's Legendre1D as the continuum."
                )
        if model.ineqcons or (constraints.has_inequalities and constraints.reads_components):
            linked |= plan_of(model).places.keys()
        return linked

    def _extremes(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the least and the greatest rows, and close the bounds that were left open."""
        plan, constraints = plan_of(self.source), self.constraints
        for i in np.flatnonzero(np.isinf(constraints.upper - constraints.lower)):
            name, value = constraints.names[i], constraints.start[i]
            if name in plan.places:
                index, slot = divmod(plan.places[name], plan.width)
                low, high = self._in_view(index) if slot == Z else _OPEN_BOUNDS[min(slot, LOG_N)]
            elif name.startswith("resolution"):
                low, high = value / 2, value * 2
            else:
                continue
            if np.isinf(constraints.lower[i]):
                constraints.lower[i] = min(low, value)
            if np.isinf(constraints.upper[i]):
                constraints.upper[i] = max(high, value)
        names = self.source.param_names
        corners = [self.rows]
        for end in (constraints.lower, constraints.upper):
            values = constraints.expand(np.where(np.isfinite(end), end, constraints.start))
            corners.append(plan.rows(dict(zip(names, values.tolist(), strict=True))))
        low, high = np.fmin.reduce(corners), np.fmax.reduce(corners)
        forward.check_rows(plan, low)
        forward.check_rows(plan, high)
        return low, high

    def _in_view(self, index: int) -> tuple[float, float]:
        """Return the redshifts that keep a component's strongest visible line in its window."""
        plan, z = plan_of(self.source), self.rows[index, Z]
        component = plan.components[index]
        lines = [e for e in plan.absorbers[component.absorber].lines if e.ion in component.ions]
        for line in sorted(lines, key=lambda line: -line.f * line.wavelength):
            for window in self.objective.windows:
                ends = plan.instruments[window.spectrum].true_wavelength([window.low, window.high])
                low, high = ends / line.wavelength - 1
                if low <= z <= high:
                    return low, high
        raise InputError(
            f"Component {index} has no bounds on z, and at z = {z:.6g} its lines lie outside the "
            "data. Give z as a range."
        )

    @cached_property
    def _followers(self) -> dict[int, np.ndarray]:
        """By spectrum, which free parameters are outer ones of its astropy continuum alone."""
        constraints, continua = self.constraints, self.objective.astropy_continua
        if not (continua and self.outer) or self.source.ineqcons:
            return {}
        if constraints.has_inequalities and (constraints.margins(constraints.start) < 0).any():
            return {}
        moves, found = constraints.derivative(constraints.start) != 0, {}
        for spectrum, continuum in continua.items():
            own = np.isin(self.source.param_names, continuum.names)
            alone = moves[own].any(axis=0) & ~moves[~own].any(axis=0)
            found[spectrum] = alone & np.isin(constraints.names, self.outer)
        return found

    @property
    def stiff(self) -> list[str]:
        """The outer parameters that stand still in a search. Those of a continuum alone do not."""
        names = self.constraints.names
        following = {names[i] for each in self._followers.values() for i in np.flatnonzero(each)}
        return [name for name in self.outer if name not in following]

    def search_problem(self, grid: Grid | None = None) -> Problem:
        """Return the problem for moves, in which an astropy continuum follows them as a whole."""
        constraints, tangents = self.constraints, {}
        for spectrum, chosen in self._followers.items():
            continuum = self.objective.astropy_continua[spectrum]
            x = np.array([self.values[name] for name in constraints.names])
            chain = constraints.derivative(x)[np.isin(self.source.param_names, continuum.names)]
            room = np.minimum(x - constraints.lower, constraints.upper - x)
            tangents[spectrum] = continuum.tangents(self.values, chain[:, chosen], room[chosen])
        grid = grid or self.coarse_grid()
        return self.objective.problem(self.values, self.types, grid, tangents=tangents)

    def coarse_grid(self) -> Grid:
        """Return a grid that is just fine enough for the least b allowed."""
        least = 1e3
        for type_id in self.types:
            lines = forward.component_lines(plan_of(self.source), self.values, type_id.component)
            least = min(least, forward.widths_and_depths(lines, np.array(type_id.low))[0].min())
        return Grid(0.8 * least, self.objective.negligible)

    def fine_grid(self, rows: np.ndarray, type_ids: np.ndarray) -> Grid:
        """Return a grid on which these rows, and any that a polish reaches, are exact."""
        plan, coarse = plan_of(self.source), self.coarse_grid()
        lines = [
            forward.component_lines(plan, self.values, type_id.component) for type_id in self.types
        ]
        step = min(forward.fine_step(lines, rows, type_ids), coarse.step)
        return Grid(step, min(coarse.negligible / 30, 1e-5))

    def model(
        self,
        rows: np.ndarray,
        type_ids: np.ndarray,
        values: Values | None = None,
        close: bool = False,
    ) -> AbsorptionModel:
        """Return a model of these rows and other ``values``; ``close`` fixes their number."""
        source, plan, values = self.source, plan_of(self.source), values or self.values
        order = np.argsort(rows[:, Z], kind="stable")
        # Each row takes a place that its type had, in order of z, or else a new one.
        places = [np.flatnonzero(self.type_ids == k).tolist() for k in range(len(self.types))]
        origins = {
            int(i): places[type_ids[i]].pop(0) if places[type_ids[i]] else None for i in order
        }
        if self.auto_types:
            rank = sorted(origins, key=lambda i: self.types[type_ids[i]].component.absorber)
        else:
            rank = sorted(origins, key=lambda i: origins[i] or 0)
        parameters: dict[str, Number] = {}
        renamed = {}
        for index, i in enumerate(rank):
            type_id = self.types[type_ids[i]]
            slots = plan.absorbers[type_id.component.absorber].parameters(type_id.component.ions)
            for name, slot in slots.items():
                if origins[i] is None:
                    each = parameter(
                        rows[i, slot], (float(type_id.low[slot]), float(type_id.high[slot]))
                    )
                else:
                    each = copy_of(getattr(source, f"{name}_{origins[i]}"), rows[i, slot])
                    renamed[f"{name}_{origins[i]}"] = f"{name}_{index}"
                parameters[f"{name}_{index}"] = each
        for name in source.param_names:
            if name not in plan.places:
                parameters[name] = copy_of(getattr(source, name), values[name])
        for each in parameters.values():
            if isinstance(each.tied, Tie):
                each.tied = replace(each.tied, name=renamed.get(each.tied.name, each.tied.name))
        absorbers = plan.absorbers
        if close:
            absorbers = absorbers if self.unrelated[type_ids].any() else plan.named
            absorbers = tuple(replace(each, ranges=None, spans=()) for each in absorbers)
        # The components of one type differ only in their names.
        components = tuple(
            replace(self.types[type_ids[i]].component, name=None)
            if (origin := origins[i]) is None
            else plan.components[origin]
            for i in rank
        )
        return rebuilt(
            source, replace(plan, absorbers=absorbers, components=components), parameters
        )
