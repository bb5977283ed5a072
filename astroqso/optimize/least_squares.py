"""Local least squares within bounds and inequalities, whatever the parameters' sizes."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import optimize

from astroqso.optimize.differences import Differences

Function = Callable[[np.ndarray], np.ndarray]


def violation(margins: np.ndarray) -> float:
    """Return by how much the inequalities are broken, in all. A NaN breaks one."""
    return float(np.where(np.isnan(margins), 1.0, np.maximum(-margins, 0.0)).sum())


def least_squares(
    residuals: Function,
    jacobian: Function,
    start: np.ndarray,
    lower: np.ndarray,
    upper: np.ndarray,
    *,
    margins: Function | None = None,
    max_steps: int,
    tolerance: float,
) -> tuple[np.ndarray, bool]:
    """Return the nearest minimum of the sum of squares, and whether the search converged.

    SciPy's trust-region reflective method runs first. If its answer makes any of the
    ``margins`` negative, sequential quadratic programming takes over from the start.
    """
    norm = float(np.linalg.norm(residuals(start)))
    if not np.isfinite(norm):
        return start, False
    norm = norm or 1.0
    first = jacobian(start)
    if margins is None and not first.any():
        return start, True
    reach = reaches(first, norm)
    # SciPy sizes its first steps by the start. So a start that is zero but for rounding is set to
    # exactly zero.
    rounded = np.isfinite(upper - lower) & (np.abs(start) < 1e-14 * (upper - lower))
    start = np.where(rounded & (lower < 0) & (upper > 0), 0.0, start)
    # SciPy's tolerances, and its distance from a bound, suit values near 1. A power of two
    # scales without rounding, so the bounds hold exactly.
    size = 2.0 ** np.round(np.log2(np.where(start != 0, np.abs(start), reach)))
    with np.errstate(all="ignore"):
        found = optimize.least_squares(
            lambda v: residuals(v * size) / norm,
            start / size,
            lambda v: jacobian(v * size) * (size / norm),
            bounds=(lower / size, upper / size),
            x_scale="jac",
            ftol=tolerance,
            xtol=1e-15,
            gtol=None,
            max_nfev=max_steps,
        )
    x = found.x * size
    if margins is None or not violation(margins(x)):
        return x, found.status > 0 or found.cost == 0

    def place(v: np.ndarray) -> np.ndarray:
        return np.clip(start + v * reach, lower, upper)

    def gradient(v: np.ndarray) -> np.ndarray:
        return residuals(place(v)) @ jacobian(place(v)) * (reach / norm**2)

    box = optimize.Bounds((lower - start) / reach, (upper - start) / reach)
    derivatives = Differences(lambda v: margins(place(v)), box.lb, box.ub)
    v = np.zeros(start.size)
    lengths = np.linalg.norm(derivatives(v), axis=1)
    lengths[lengths == 0] = 1.0
    # The method ends a rounding error to either side of a limit, so aim just inside.
    for inside in (1e-11, 1e-8, 1e-5):
        limits = {
            "type": "ineq",
            "fun": lambda v, inside=inside: margins(place(v)) / lengths - inside,
            "jac": lambda v: derivatives(v) / lengths[:, None],
        }
        with np.errstate(all="ignore"):
            found = optimize.minimize(
                lambda v: 0.5 * np.sum((residuals(place(v)) / norm) ** 2),
                v,
                jac=gradient,
                method="SLSQP",
                bounds=box,
                constraints=limits,
                options={"maxiter": max_steps, "ftol": tolerance},
            )
        useful = found.fun <= 0.5 or found.success or violation(margins(start))
        if useful and np.isfinite(found.fun) and not violation(margins(place(found.x))):
            return place(found.x), bool(found.success)
    return start, False


def reaches(jacobian: np.ndarray, norm: float) -> np.ndarray:
    """Return the change in each parameter that moves the residuals by ``norm``; 1 if none does."""
    with np.errstate(all="ignore"):
        reach = norm / np.linalg.norm(jacobian, axis=0)
    return np.where(np.isfinite(reach) & (reach > 0), reach, 1.0)
