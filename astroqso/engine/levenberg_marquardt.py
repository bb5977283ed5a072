"""Bounded Levenberg-Marquardt steps, and which components need them together."""

import math
from typing import Any

import numpy as np

from astroqso.constants import C_KMS
from astroqso.engine.arrays import LOG_N, TEMPERATURE, Absorption, Setup, Workspace, Z
from astroqso.engine.cholesky import solve
from astroqso.engine.forward import central_depth, evaluate, is_copy, line_state, reach
from astroqso.engine.jacobian import allot, differentiate, normal_equations
from astroqso.engine.priors import add_normal_equations
from astroqso.engine.simd import WIDTH
from astroqso.jit import inline, inner, kernel

# A descent gives up after two steps in a row, if its goal is so many such steps away.
_FAR = 8.0
# A line that is further than this outside a window, in km/s, is nobody's neighbour there, unless
# it is damped. It is listed for that window only because it might have been.
_IN_VIEW_KMS = 1000.0


@inline
def _stride(setup: Setup, rows: Any, type_ids: Any, component: int, slot: int) -> float:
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
    """Write a damped step from ``rows`` to ``trial``, and return the gain that it promises."""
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
            stride = _stride(setup, rows, type_ids, component, slot)
            # The second term keeps a faint component, whose derivatives are tiny, from leaping.
            factor[i, i] += damping * (factor[i, i] + 10.0 / stride**2)
            if (
                value <= bounds[0, type_id, slot]
                if step[i] < 0.0
                else value >= bounds[1, type_id, slot]
            ):
                factor[i, i] = 0.0
    promise = solve(factor, step, n, 1e-13)
    for component in range(len(type_ids)):
        for slot in range(rows.shape[1]):
            value, i, type_id = rows[component, slot], columns[component, slot], type_ids[component]
            if i >= 0:
                stride = _stride(setup, rows, type_ids, component, slot)
                value += min(max(step[i], -stride), stride)
                value = min(max(value, bounds[0, type_id, slot]), bounds[1, type_id, slot])
            trial[component, slot] = value
    return promise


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
    """Move ``rows`` downhill within each type's ``bounds``.

    It stops when a step gains less than ``tolerance``, when the cost falls too slowly to reach
    ``goal``, or after ``limit`` Jacobians. Returns the cost, and the numbers of evaluations and
    of Jacobians.
    """
    columns, n = np.empty(rows.shape, np.int64), 0
    for component in range(len(type_ids)):
        for slot in range(rows.shape[1]):
            free = bounds[0, type_ids[component], slot] < bounds[1, type_ids[component], slot]
            columns[component, slot] = n if free else -1
            n += free
    corners = np.full(len(setup.windows), -1)
    for type_id in type_ids:
        for index in range(setup.first_line[type_id], setup.first_line[type_id + 1]):
            if corners[setup.lines[index].window] < 0:
                corners[setup.lines[index].window] = n
                n += len(setup.basis) - 1
    normal, factor, step = np.empty((n + 1, n)), np.empty((n, n)), np.empty(n)
    fine, derivatives = np.empty((3, len(setup.wavenumber), WIDTH)), np.empty((0, 3, WIDTH))
    trial = np.empty(rows.shape)

    cost = evaluate(setup, background, work, rows, type_ids)[0]
    damping, evaluations, jacobians, slow = 1e-2, 1, 0, 0
    while jacobians < limit and slow < 2:
        # Far wings hardly steer a step, so they end sooner here than in χ².
        placements, size = allot(setup, work, rows, type_ids, 10.0 * setup.negligible)
        if size > len(derivatives):
            derivatives = np.empty((2 * size, 3, WIDTH))
        differentiate(setup, work, placements, fine, derivatives)
        normal_equations(setup, work, rows, columns, corners, placements, derivatives, normal)
        add_normal_equations(setup, work.absorption.prior_sums, rows, type_ids, columns, normal)
        jacobians += 1
        gain = promise = 0.0
        while not gain > 0.0:
            promise = _propose(
                setup, rows, type_ids, bounds, columns, normal, damping, factor, step, trial
            )
            if not promise > 0.1 * tolerance or damping > 1e8:
                return cost, evaluations, jacobians
            gain = cost - evaluate(setup, background, work, trial, type_ids)[0]
            evaluations += 1
            if not gain > 0.0:
                damping *= 6.0
        damping *= max(0.15, 1.0 - (2.0 * gain / promise - 1.0) ** 3)
        cost -= gain
        for index in range(rows.size):
            rows.flat[index] = trial.flat[index]
        slow = slow + 1 if gain < max(tolerance, (cost - goal) / _FAR) else 0
    return cost, evaluations, jacobians


@inline
def _footprint(line: Any, rows: Any, component: int) -> float:
    """Return the square of the width, in km/s, over which a line is plain to see."""
    b, log_column = line_state(line, rows, component)
    depth = math.e + central_depth(line, b, log_column)
    # Damping wings fall so slowly that they matter down to a few per cent.
    return (b * reach(line.profile, depth, 30.0 * line.damping / b)) ** 2


@inline
def _locate(
    windows: Any, lines: Any, first: int, end: int, rows: Any, component: int, out: Any
) -> int:
    """List the window, place in km/s and `_footprint` of a component's lines; return how many."""
    count, log_stretch = 0, math.log1p(rows[component, Z])
    square = 0.0
    for index in range(first, end):
        line = lines[index]
        window = windows[line.window]
        if index == first or not is_copy(line, lines[index - 1]):
            square = _footprint(line, rows, component)
        centre = line.log_wavelength + log_stretch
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
    """Find how far each component's lines come from any target's, in their joint widths."""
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
