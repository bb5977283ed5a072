"""The priors on components, as residuals that are squared and added to χ².

The equations are those of docs/method/posterior.rst. A component has one residual for its b, one
for its column density, and one for each ion's departure from the ratios of its absorber. Those
ratios are solved for, as the continuum is. A last residual can hold one total column density at a
chosen value, which is how its interval is traced.
"""

import math
from typing import Any

import numpy as np

from astroqso.engine.arrays import (
    COST,
    COUNT,
    EXPECTED,
    FAINT,
    LOG_N,
    TEMPERATURE,
    TOTAL,
    B,
    Setup,
)
from astroqso.jit import inline, inner, kernel

LN_10 = math.log(10)


@inline
def _width(prior: Any, rows: np.ndarray, component: int) -> tuple[float, float, float]:
    """Return the residual of ln b, and its derivatives by the row's b and temperature."""
    square = prior.b_scale * rows[component, B] ** 2 + prior.thermal * rows[component, TEMPERATURE]
    offset = 0.5 * math.log(square) - prior.log_b
    weight = prior.narrow_weight if offset < 0.0 else prior.broad_weight
    by_b = weight * prior.b_scale * rows[component, B] / square
    return weight * offset, by_b, weight * prior.thermal / (2.0 * square)


@inline
def _strength(setup: Setup, rows: np.ndarray, component: int, type_id: int) -> float:
    """Return the sum over a component's ions of N over the N of a faint line."""
    strength = 0.0
    for slot in range(LOG_N, rows.shape[1]):
        strength += math.exp(LN_10 * (rows[component, slot] - setup.columns[type_id, FAINT, slot]))
    return strength


@inline
def _departure(setup: Setup, rows: np.ndarray, component: int, type_id: int, slot: int) -> float:
    """Return how far an ion's log N is from the expected ratios, in units of their scatter."""
    prior, mean = setup.priors[type_id], 0.0
    for other in range(LOG_N, LOG_N + prior.ions):
        mean += (rows[component, other] - setup.columns[type_id, EXPECTED, other]) / prior.ions
    offset = rows[component, slot] - setup.columns[type_id, EXPECTED, slot] - mean
    return offset * prior.ratio_weight


@inline
def _is_held(setup: Setup, type_id: int) -> bool:
    """Return whether components of a type count towards the total that is held."""
    held = setup.held[0]
    return (
        held.absorber == setup.priors[type_id].absorber
        and setup.columns[type_id, FAINT, held.slot] < 99
    )


@inline
def _held_residual(setup: Setup, prior_sums: np.ndarray) -> float:
    held = setup.held[0]
    return held.weight * (math.log10(max(prior_sums[held.absorber, TOTAL], 1.0)) - held.log_n)


@inner
def add_components(
    setup: Setup, rows: np.ndarray, type_ids: np.ndarray, prior_sums: np.ndarray
) -> float:
    """Add components to their absorbers' sums, and return −2 ln prior of all that these hold."""
    for component in range(len(type_ids)):
        type_id, sign = (
            (type_ids[component], 1.0) if type_ids[component] >= 0 else (~type_ids[component], -1.0)
        )
        prior = setup.priors[type_id]
        own = prior_sums[prior.absorber]
        if prior.slope > 0.0:
            power_law = 2.0 * prior.slope * math.log1p(_strength(setup, rows, component, type_id))
            own[COST] += sign * (_width(prior, rows, component)[0] ** 2 + power_law)
        if prior.ions:
            own[COUNT] += sign
        for slot in range(LOG_N, LOG_N + prior.ions):
            departure = _departure(setup, rows, component, type_id, slot)
            own[slot] += sign * departure
            own[COST] += sign * departure**2
        if _is_held(setup, type_id):
            own[TOTAL] += sign * math.exp(LN_10 * rows[component, setup.held[0].slot])
    cost = _held_residual(setup, prior_sums) ** 2 if setup.held[0].absorber >= 0 else 0.0
    for absorber in range(len(prior_sums)):
        cost += prior_sums[absorber, COST]
        # What the components' departures have in common is the absorber's own ratio.
        for slot in range(LOG_N, prior_sums.shape[1]):
            cost -= prior_sums[absorber, slot] ** 2 / prior_sums[absorber, COUNT]
    return cost


@inline
def _add(matrix: np.ndarray, i: int, j: int, value: float) -> None:
    """Add to the lower triangle, unless the parameter is fixed."""
    if 0 <= j <= i:
        matrix[i, j] += value


@inline
def _add_own_terms(
    setup: Setup, rows: Any, type_id: int, component: int, columns: Any, matrix: Any
) -> None:
    """Add the terms of a component's b and of its column density."""
    prior, last = setup.priors[type_id], len(matrix) - 1
    residual, by_b, by_temperature = _width(prior, rows, component)
    i, j = columns[component, B], columns[component, TEMPERATURE]
    _add(matrix, i, i, by_b * by_b)
    _add(matrix, j, i, by_b * by_temperature)
    _add(matrix, j, j, by_temperature * by_temperature)
    _add(matrix, last, i, -residual * by_b)
    _add(matrix, last, j, -residual * by_temperature)
    whole = 1.0 + _strength(setup, rows, component, type_id)
    for slot in range(LOG_N, rows.shape[1]):
        share = (
            math.exp(LN_10 * (rows[component, slot] - setup.columns[type_id, FAINT, slot])) / whole
        )
        i = columns[component, slot]
        _add(matrix, i, i, prior.slope * LN_10**2 * share * (1.0 - share))
        _add(matrix, last, i, -prior.slope * LN_10 * share)


@inner
def add_normal_equations(
    setup: Setup, prior_sums: np.ndarray, rows: Any, type_ids: Any, columns: Any, matrix: Any
) -> None:
    """Add the priors' share of JᵀJ and Jᵀr, laid out as `normal_equations` does."""
    last, held = len(matrix) - 1, setup.held[0]
    for one in range(len(type_ids)):
        prior = setup.priors[type_ids[one]]
        own = prior_sums[prior.absorber]
        if prior.slope > 0.0:
            _add_own_terms(setup, rows, type_ids[one], one, columns, matrix)
        for slot in range(LOG_N, LOG_N + prior.ions):
            residual = _departure(setup, rows, one, type_ids[one], slot) - own[slot] / own[COUNT]
            _add(matrix, last, columns[one, slot], -residual * prior.ratio_weight)
        by_one = 0.0
        if _is_held(setup, type_ids[one]):
            by_one = held.weight * math.exp(LN_10 * rows[one, held.slot]) / own[TOTAL]
            _add(matrix, last, columns[one, held.slot], -_held_residual(setup, prior_sums) * by_one)
        for two in range(one + 1 if prior.ions or by_one else 0):
            other = setup.priors[type_ids[two]]
            if other.absorber != prior.absorber:
                continue
            link = prior.ratio_weight**2 * ((one == two) - 1.0 / own[COUNT])
            for slot in range(LOG_N, LOG_N + prior.ions):
                for second in range(LOG_N, LOG_N + other.ions):
                    value = link * ((slot == second) - 1.0 / prior.ions)
                    _add(matrix, columns[one, slot], columns[two, second], value)
            if by_one and _is_held(setup, type_ids[two]):
                by_two = held.weight * math.exp(LN_10 * rows[two, held.slot]) / own[TOTAL]
                _add(matrix, columns[one, held.slot], columns[two, held.slot], by_one * by_two)


@kernel
def prior_equations(
    setup: Setup, rows: Any, type_ids: Any, columns: Any, prior_sums: Any, matrix: Any
) -> float:
    """Return −2 ln prior of these components alone, and add its normal equations to ``matrix``."""
    cost = add_components(setup, rows, type_ids, prior_sums)
    add_normal_equations(setup, prior_sums, rows, type_ids, columns, matrix)
    return cost
