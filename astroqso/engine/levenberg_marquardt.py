"""Bounded Levenberg-Marquardt minimisation, and which components overlap enough to share one.

The equations are in docs/method/search.rst. The numbers that control the step are chosen for speed,
and do not move the minimum.
"""

import math
from typing import Any

import numpy as np

from astroqso.constants import C_KMS
from astroqso.engine.arrays import LOG_N, TEMPERATURE, Absorption, Setup, Workspace, Z
from astroqso.engine.cholesky import solve
from astroqso.engine.forward import central_depth, evaluate, is_copy, line_state, reach
from astroqso.engine.jacobian import differentiate, normal_equations, place_derivatives
from astroqso.engine.priors import add_normal_equations
from astroqso.engine.simd import WIDTH
from astroqso.jit import inline, inner, kernel

# Chosen for speed: a step counts as slow if the goal is more than this many such steps away. Two
# slow steps in a row end the minimisation.
_HOPELESS_STEPS = 8.0
# Chosen: a line that lies further than this outside a window, in km/s, is not a neighbour of
# anything in it, unless its damping wings reach in. Lines are listed for every window that they
# could reach at the largest allowed column, which can be very far.
_IN_VIEW_KMS = 1000.0


@inline
def _step_limit(setup: Setup, rows: Any, type_ids: Any, component: int, slot: int) -> float:
    """Return how far a parameter may go in one step: about as far as the model stays linear."""
    if slot >= LOG_N:
        return 1.0
    first = setup.first_line[type_ids[component]]
    if first == setup.first_line[type_ids[component] + 1]:
        return 1.0
    line = setup.lines[first]
    b = line_state(line, rows, component)[0]
    width = math.sqrt(b * b + 2.0 * setup.windows[line.window].sigma ** 2)
    if slot == Z:
        return width * (1.0 + rows[component, Z]) / C_KMS
    return width * width / line.thermal if slot == TEMPERATURE else 0.7 * width


@inner
def _propose(
    setup: Setup, rows: Any, type_ids: Any, bounds: Any, columns: Any, normal: Any, damping: float,
    factor: Any, step: Any, trial: Any,
) -> float:  # fmt: skip
    """Write a damped step from ``rows`` to ``trial``, and return its predicted fall in the cost."""
    n = len(step)
    for i in range(n):
        step[i] = normal[n, i]
        for j in range(i + 1):
            factor[i, j] = normal[i, j]
    for component in range(len(type_ids)):
        for slot in range(rows.shape[1]):
            i = columns[component, slot]
            if i < 0:
                continue
            value, type_id = rows[component, slot], type_ids[component]
            step_limit = _step_limit(setup, rows, type_ids, component, slot)
            # A faint component has tiny derivatives, and would take huge steps without the second
            # term.
            factor[i, i] += damping * (factor[i, i] + 10.0 / step_limit**2)
            # A parameter that presses against a bound is held: a zero pivot gives it no step.
            if (
                value <= bounds[0, type_id, slot]
                if step[i] < 0.0
                else value >= bounds[1, type_id, slot]
            ):
                factor[i, i] = 0.0
    predicted_gain = solve(factor, step, n, 1e-13)
    for component in range(len(type_ids)):
        for slot in range(rows.shape[1]):
            value, i, type_id = rows[component, slot], columns[component, slot], type_ids[component]
            if i >= 0:
                step_limit = _step_limit(setup, rows, type_ids, component, slot)
                value += min(max(step[i], -step_limit), step_limit)
                value = min(max(value, bounds[0, type_id, slot]), bounds[1, type_id, slot])
            trial[component, slot] = value
    return predicted_gain


@kernel
def minimize(
    setup: Setup,
    background: Absorption,
    work: Workspace,
    rows: np.ndarray,
    type_ids: np.ndarray,
    bounds: np.ndarray,
    tolerance: float,
    goal: float,
    limit: int,
) -> tuple[float, int, int]:
    """Minimise the cost by changing ``rows`` in place, within each type's ``bounds``.

    It stops when the steps gain less than ``tolerance``, when the cost falls too slowly to reach
    ``goal``, or after ``limit`` Jacobians. Returns the cost, and the numbers of evaluations and of
    Jacobians.
    """
    columns, n = np.empty(rows.shape, np.int64), 0
    for component in range(len(type_ids)):
        for slot in range(rows.shape[1]):
            free = bounds[0, type_ids[component], slot] < bounds[1, type_ids[component], slot]
            columns[component, slot] = n if free else -1
            n += free
    continuum_columns = np.full(len(setup.windows), -1)
    for type_id in type_ids:
        for index in range(setup.first_line[type_id], setup.first_line[type_id + 1]):
            if continuum_columns[setup.lines[index].window] < 0:
                continuum_columns[setup.lines[index].window] = n
                n += len(setup.basis) - 1
    normal, factor, step = np.empty((n + 1, n)), np.empty((n, n)), np.empty(n)
    fine, derivatives = np.empty((3, len(setup.wavenumber), WIDTH)), np.empty((0, 3, WIDTH))
    trial = np.empty(rows.shape)

    cost = evaluate(setup, background, work, rows, type_ids)[0]
    damping, evaluations, jacobians, slow = 1e-2, 1, 0, 0
    while jacobians < limit and slow < 2:
        # The far wings hardly affect a step, so the Jacobian cuts them off sooner than χ² does.
        placements, size = place_derivatives(setup, work, rows, type_ids, 10.0 * setup.negligible)
        if size > len(derivatives):
            derivatives = np.empty((2 * size, 3, WIDTH))
        differentiate(setup, work, placements, fine, derivatives)
        normal_equations(
            setup, work, rows, columns, continuum_columns, placements, derivatives, normal
        )
        add_normal_equations(setup, work.absorption.prior_sums, rows, type_ids, columns, normal)
        jacobians += 1
        gain = predicted_gain = 0.0
        while not gain > 0.0:
            predicted_gain = _propose(
                setup, rows, type_ids, bounds, columns, normal, damping, factor, step, trial
            )
            if not predicted_gain > 0.1 * tolerance or damping > 1e8:
                return cost, evaluations, jacobians
            gain = cost - evaluate(setup, background, work, trial, type_ids)[0]
            evaluations += 1
            if not gain > 0.0:
                damping *= 6.0
        damping *= max(0.15, 1.0 - (2.0 * gain / predicted_gain - 1.0) ** 3)
        cost -= gain
        for index in range(rows.size):
            rows.flat[index] = trial.flat[index]
        slow = slow + 1 if gain < max(tolerance, (cost - goal) / _HOPELESS_STEPS) else 0
    return cost, evaluations, jacobians


@inline
def _footprint(line: Any, rows: Any, component: int) -> float:
    """Return the square of the half width, in km/s, within which a line is clearly visible."""
    b, log_column = line_state(line, rows, component)
    depth = math.e + central_depth(line, b, log_column)
    # The core counts down to an optical depth near 1. Damping wings fall so slowly that they count
    # down to about 1/30.
    return (b * reach(line.profile, depth, 30.0 * line.damping / b)) ** 2


@inline
def _locate(
    windows: Any, lines: Any, first: int, end: int, rows: Any, component: int, out: Any
) -> int:
    """Write the window, position in km/s and squared width of each line; return their number."""
    count, log_redshift_factor = 0, math.log1p(rows[component, Z])
    square = 0.0
    for index in range(first, end):
        line = lines[index]
        window = windows[line.window]
        if index == first or not is_copy(line, lines[index - 1]):
            square = _footprint(line, rows, component)
        centre = line.log_wavelength + log_redshift_factor
        length = window.step * WIDTH * (window.fine_end - window.fine_first)
        outside = C_KMS * max(window.log_start - centre, centre - window.log_start - length)
        if outside < _IN_VIEW_KMS or outside**2 < 4.0 * square:
            out[count, 0], out[count, 1] = line.window, C_KMS * centre
            out[count, 2] = square + 2.0 * window.sigma**2
            count += 1
    return count


@kernel
def separations(
    windows: Any, lines: Any, first_line: Any, rows: Any, type_ids: Any, targets: Any, result: Any
) -> None:
    """Write each component's least distance from the ``targets`` to ``result``.

    A distance is between two lines in the same window, in units of their combined width. Components
    that are further apart than about 2 hardly affect each other.
    """
    most = 0
    for type_id in type_ids:
        most = max(most, first_line[type_id + 1] - first_line[type_id])
    own, theirs, total = np.empty((most, 3)), np.empty((most * len(targets), 3)), 0
    for target in targets:
        first, end = first_line[type_ids[target]], first_line[type_ids[target] + 1]
        total += _locate(windows, lines, first, end, rows, target, theirs[total:])
    for component in range(len(type_ids)):
        first, end = first_line[type_ids[component]], first_line[type_ids[component] + 1]
        least = np.inf
        for j in range(_locate(windows, lines, first, end, rows, component, own)):
            for i in range(total):
                square, widths = (own[j, 1] - theirs[i, 1]) ** 2, own[j, 2] + theirs[i, 2]
                if square < least * widths and own[j, 0] == theirs[i, 0]:
                    least = square / widths
        result[component] = math.sqrt(least)
