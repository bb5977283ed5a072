"""CMA-ES on some components of a state, with the others held."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from astroqso.engine.arrays import LOG_N, B, Z
from astroqso.fitting.absorption.search.moves import Moves, State
from astroqso.optimize import CMAES

_POPULATION = 40
# Beyond so many parameters, a short search cannot learn a full covariance.
_MOST_FULL = 20


def evolve(
    moves: Moves,
    state: State,
    chosen: np.ndarray,
    box: np.ndarray,
    options: dict[str, Any],
    tick: Callable[[], None],
) -> np.ndarray:
    """Return the state's rows, with the best that CMA-ES finds in a box for the ``chosen`` ones."""
    rows, type_ids, random = state.rows[chosen], state.type_ids[chosen], options["seed"]
    places = np.flatnonzero(box[0] < box[1])
    low, high = box.reshape(2, -1)[:, places]
    # Components of one type start apart and in order of z, which picks one of n! copies.
    mean, scale = random.uniform(*box), (box[1] - box[0]) / 4
    for type_id in np.unique(type_ids):
        own = np.flatnonzero(type_ids == type_id)
        strata = (np.arange(own.size) + random.random(own.size)) / own.size
        mean[own, Z] = box[0, own, Z] + strata * (box[1, own, Z] - box[0, own, Z])
        scale[own, Z] *= min(3 / own.size, 1.0)
    defaults: dict[str, Any] = {"covariance": "full" if places.size <= _MOST_FULL else "diagonal"}
    if not options.keys() & {"parents", "weights"}:
        defaults["population"] = _POPULATION
    start = np.clip(mean.flat[places], low, high)
    search = CMAES(start, scale.flat[places], lower=low, upper=high, **defaults | options)
    moves.problem.freeze(state.rows[~chosen], state.type_ids[~chosen])
    while not search.stop:
        population = search.ask()
        search.tell(population, moves.problem.costs(rows, type_ids, places, population))
        if search.generation % 50 == 0:
            tick()
    rows.flat[places] = search.best
    result = state.rows.copy()
    result[chosen] = rows
    return result


def blend_box(moves: Moves, state: State, chosen: np.ndarray) -> np.ndarray:
    """Return bounds that keep a blend's components near it, at columns that matter to it."""
    rows, type_ids = state.rows[chosen], state.type_ids[chosen]
    extents = np.array([moves.extent(*each) for each in zip(rows, type_ids, strict=True)])
    near = np.outer([-np.inf, np.inf], np.ones(rows.shape[1]))
    near[:, Z] = (rows[:, Z] - extents).min(), (rows[:, Z] + extents).max()
    near[1, B] = 2 * rows[:, B].max()
    near[:, LOG_N:] = rows[:, LOG_N:].min(axis=0) - 1, rows[:, LOG_N:].max(axis=0) + 1
    low, high = moves.bounds[:, type_ids]
    box = np.clip(near[:, None], low, high)
    # Where the blend's values all lie beyond a component's range, it keeps its whole range.
    return np.where(box[0] < box[1], box, [low, high])
