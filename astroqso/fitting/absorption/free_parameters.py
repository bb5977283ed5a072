"""Converting between a model's named parameters and the arrays that the search works on."""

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

# Chosen to be wider than any real absorber: the bounds where the user gave none.
_OPEN_BOUNDS = {B: (0.1, 1000.0), TEMPERATURE: (0.0, 1e8), LOG_N: (0.0, 25.0)}


def _open_bounds(absorber: Absorber, width: int) -> list[np.ndarray]:
    """Return the bounds on the rows of new components, for each range of z that may get them."""
    if absorber.ranges is None:
        return []
    found = []
    for z in absorber.spans or absorber.ranges[:1]:
        ends = np.zeros((2, width))
        ends[:, list(absorber.parameters().values())] = np.transpose([z, *absorber.ranges[1:]])
        found.append(ends)
    return found


class Arrangement:
    """A model's components as the engine's ``rows`` and ``type_ids``, with their bounds.

    Components have the same type if they could swap places without changing the model: they share
    lines and bounds, and are in no tie. These are indexed by type:

    - ``types``, its definition, and ``bounds[0]`` and ``bounds[1]``, its least and greatest row;
    - ``least`` and ``most``, how many components it may have;
    - ``movable``, whether moves may add or remove its components, and not only refit them;
    - ``is_interloper``, and ``sizes``, the number of free parameters of one component.

    ``auto_types`` lists the types whose number of components the fit chooses.

    Free parameters fall in three sets. The engine fits the ``inner`` ones, which are the
    components' own. It solves the continuum's linear coefficients in each evaluation. It cannot
    change the ``outer`` ones: the instrument's, an absorber's covering or Δα/α, and any in a tie or
    an inequality.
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
            definition = ComponentType(component, tuple(low[index]), tuple(high[index]))
            type_ids.append(types.setdefault((definition, index if alone else None), len(types)))
            if len(types) > len(bounds):
                bounds.append(np.where(free[index], [low[index], high[index]], self.rows[index]))
                self.movable.append(not component.placed and bool(free[index, Z]))
        self.type_ids = np.array(type_ids, dtype=np.int64)
        self.most = np.bincount(self.type_ids, minlength=len(types)).tolist()
        self.least = list(self.most)
        self.auto_types: list[int] = []  # the types whose number is open
        for index, absorber in enumerate(plan.absorbers):
            for ends in _open_bounds(absorber, plan.width):
                definition = ComponentType(
                    Component(index, absorber.ions), tuple(ends[0]), tuple(ends[1])
                )
                type_id = types.setdefault((definition, None), len(types))
                self.auto_types.append(type_id)
                if type_id == len(bounds):
                    bounds.append(ends)
                    self.movable.append(True)
                    self.most.append(0)
                    self.least.append(0)
                others = (
                    sum(each.absorber == index for each in plan.components) - self.most[type_id]
                )
                self.movable[type_id], self.least[type_id] = True, 0
                self.most[type_id] = max(absorber.max_components - others, self.most[type_id])
        if self.auto_types and (constraints.reads_components or model.ineqcons):
            raise InputError(
                "Ties that are functions, and ineqcons, need a given number of components, since "
                "the parameters' names change with it. Give the number, or use Tie."
            )
        self.types = [definition for definition, _ in types]
        self.bounds = np.stack(bounds, axis=1) if bounds else np.zeros((2, 0, plan.width))
        owners = [plan.absorbers[definition.component.absorber] for definition in self.types]
        self.is_interloper = np.array([absorber.unrelated for absorber in owners], dtype=bool)
        self.sizes = (self.bounds[0] < self.bounds[1]).sum(axis=1)
        self.n_others = len(self.outer) + len(solved)

    def _linked(self, solved: set[str]) -> set[str]:
        """Return the parameters that are in a tie, or that an inequality may read."""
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
    def _continuum_parameters(self) -> dict[int, np.ndarray]:
        """For each spectrum, a mask of the outer parameters that change only its continuum."""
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
    def held_in_search(self) -> list[str]:
        """The outer parameters that are held during moves: all but those of a continuum alone."""
        names = self.constraints.names
        following = {
            names[i] for each in self._continuum_parameters.values() for i in np.flatnonzero(each)
        }
        return [name for name in self.outer if name not in following]

    def search_problem(self, grid: Grid | None = None) -> Problem:
        """Return the engine's problem for the moves.

        An astropy continuum's nonlinear parameters enter it to first order, so that the continuum
        can follow the moves.
        """
        constraints, tangents = self.constraints, {}
        for spectrum, chosen in self._continuum_parameters.items():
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
        for definition in self.types:
            lines = forward.component_lines(plan_of(self.source), self.values, definition.component)
            least = min(least, forward.widths_and_depths(lines, np.array(definition.low))[0].min())
        return Grid(0.8 * least, self.objective.negligible)

    def fine_grid(self, rows: np.ndarray, type_ids: np.ndarray) -> Grid:
        """Return a grid that is fine enough for the final χ² of these components."""
        plan, coarse = plan_of(self.source), self.coarse_grid()
        lines = [
            forward.component_lines(plan, self.values, definition.component)
            for definition in self.types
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
        """Return a model with these components, and these ``values`` of its other parameters.

        With ``close``, the new model's number of components is no longer open.
        """
        source, plan, values = self.source, plan_of(self.source), values or self.values
        order = np.argsort(rows[:, Z], kind="stable")
        # In order of z, each row inherits the constraints of an old component of its type, while
        # any is left.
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
            definition = self.types[type_ids[i]]
            slots = plan.absorbers[definition.component.absorber].parameters(
                definition.component.ions
            )
            for name, slot in slots.items():
                if origins[i] is None:
                    each = parameter(
                        rows[i, slot], (float(definition.low[slot]), float(definition.high[slot]))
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
            absorbers = absorbers if self.is_interloper[type_ids].any() else plan.named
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
