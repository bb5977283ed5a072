"""The global search and the local polish, for any residuals under a model's constraints."""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from astroqso.errors import InputError
from astroqso.fitting.constraints import Constraints
from astroqso.fitting.settings import Settings
from astroqso.optimize import CMAES, paper_settings, restarts
from astroqso.optimize.cmaes import random_generator
from astroqso.optimize.differences import Differences
from astroqso.optimize.least_squares import Function, least_squares, reaches, violation
from astroqso.optimize.strategy import default_population

# The search ends when this many restarts in a row have found nothing better.
FRUITLESS_RESTARTS = 4
EVALUATIONS_PER_PARAMETER = 50_000
# Two minima are the same if their χ² differ by less than this share.
_SAME = 1e-4
# A `frugal` search, for a slow model, ends when it has found its best minimum this many more times.
_CONFIRMATIONS = 2

# Offspring that break an inequality rank after all others, by how much they break it.
_INFEASIBLE = 1e290


def polish(
    residuals: Function,
    constraints: Constraints,
    start: np.ndarray | None = None,
    *,
    jacobian: Function | None = None,
    max_steps: int | None = None,
    tolerance: float = 1e-13,
) -> OptimizeResult:
    """Descend to the nearest minimum of χ² within the bounds and inequalities.

    Parameters
    ----------
    residuals : callable
        The weighted residuals, as a vector, at the free values.
    constraints : Constraints
        The bounds and inequalities.
    start : numpy.ndarray, optional
        The free values to start from; the model's by default.
    jacobian : callable, optional
        The residuals' derivatives, with a column for each free value; differences by default.
    max_steps : int, optional
        The most steps to try.
    tolerance : float, optional
        The relative fall in χ² at which to stop.

    Returns
    -------
    scipy.optimize.OptimizeResult
        ``x``, ``chi2``, ``fun``, ``success``, ``message``, ``nfev``, ``nit``, and ``feasible``.
    """
    calls = 0

    def counted(x: np.ndarray) -> np.ndarray:
        nonlocal calls
        calls += 1
        return residuals(x)

    lower, upper = constraints.lower, constraints.upper
    x, converged = np.clip(constraints.start if start is None else start, lower, upper), True
    if x.size:
        x, converged = least_squares(
            counted,
            jacobian or Differences(counted, lower, upper),
            x,
            lower,
            upper,
            margins=constraints.margins if constraints.has_inequalities else None,
            max_steps=max_steps or 200 + 50 * x.size,
            tolerance=tolerance,
        )
    chi2 = _chi2(counted(x))
    message = "the polish converged" if converged else "the polish stopped before it converged"
    return _result(constraints, x, chi2, converged, message, calls, 0)


def minimize(
    residuals: Function,
    constraints: Constraints,
    settings: Settings,
    *,
    start: np.ndarray | None = None,
    costs: Function | None = None,
    jacobian: Function | None = None,
    frugal: bool = False,
    good_chi2: float = 0.0,
) -> OptimizeResult:
    """Find the least χ² by the strategy of the settings.

    Parameters
    ----------
    residuals, constraints, start, jacobian
        As for `polish`.
    settings : Settings
        "local" polishes, "paper" runs the pure strategy, and any other restarts CMA-ES and
        polishes what each search finds.
    costs : callable, optional
        χ² for each row of a population, where that is faster than ``residuals`` row by row.
    frugal : bool, optional
        Whether evaluations are slow. The searches are then short, and end once they confirm the
        best minimum.
    good_chi2 : float, optional
        Below this χ², a frugal search ends with the first restart that finds nothing better.

    Returns
    -------
    scipy.optimize.OptimizeResult
        As from `polish`. ``nit`` counts generations.
    """
    start = constraints.start if start is None else start
    start = np.clip(start, constraints.lower, constraints.upper)
    ranked = _ranking(
        costs or (lambda rows: np.array([_chi2(residuals(x)) for x in rows])), constraints
    )
    if settings.strategy == "local" or not start.size:
        result = polish(residuals, constraints, start, jacobian=jacobian)
    elif settings.strategy == "paper":
        result = _paper(ranked, constraints, settings)
    else:
        result = _restart(
            residuals, jacobian, ranked, constraints, settings, start, frugal, good_chi2
        )
    if not result.feasible:
        raise InputError(
            "No parameters were found that satisfy the inequalities and the bounds together. "
            "Check that they can all hold, and start from values at which they do."
        )
    if not math.isfinite(result.chi2):
        raise InputError(
            "The model was not finite at the data for any parameters that were tried. "
            "Start from values at which it is, or give bounds."
        )
    settings.report("done", 1.0, result.chi2)
    return result


def _paper(costs: Function, constraints: Constraints, settings: Settings) -> OptimizeResult:
    """Run the paper's strategy once, from a uniformly random start."""
    lower, upper = constraints.lower, constraints.upper
    unbounded = [constraints.names[i] for i in np.flatnonzero(np.isinf(upper - lower))]
    if unbounded:
        raise InputError(
            "The paper's strategy starts at random within the bounds, so it needs both bounds "
            f"of {', '.join(unbounded)}."
        )
    options = paper_settings(
        lower.size, **settings.options | {"max_evaluations": settings.max_evaluations}
    )
    random = random_generator(settings.seed, options["generator"])
    start, half_widths = random.uniform(lower, upper), (upper - lower) / 2
    search = CMAES(start, half_widths, lower=lower, upper=upper, seed=random, **options)
    _run(search, costs, settings, 0, options["max_evaluations"], math.inf)
    chi2 = search.best_cost if search.best_cost < _INFEASIBLE else math.inf
    counts = search.evaluations, search.generation
    return _result(constraints, search.best, chi2, True, str(search.stop), *counts)


def _restart(
    residuals: Function,
    jacobian: Function | None,
    costs: Function,
    constraints: Constraints,
    settings: Settings,
    start: np.ndarray,
    frugal: bool,
    good_chi2: float,
) -> OptimizeResult:
    """Polish the start, and then what each CMA-ES search finds, until they find nothing better."""
    n, lower, upper = start.size, constraints.lower, constraints.upper
    # A frugal polish need only tell one minimum from another. The best is finished at the end.
    rough: dict[str, Any] = {"max_steps": 40, "tolerance": _SAME / 10} if frugal else {}
    best = polish(residuals, constraints, start, jacobian=jacobian, **rough)
    nfev, nit, spent = best.nfev, 0, 0
    first_chi2 = _chi2(residuals(start))
    # Below this, the χ² of an exact fit is rounding.
    rounding = 1e-28 * first_chi2 if math.isfinite(first_chi2) else 0.0

    derivatives = (jacobian or Differences(residuals, lower, upper))(start)
    draw_mean, draw_scale = _starts(
        start, reaches(derivatives, math.sqrt(first_chi2)), lower, upper
    )
    budget = settings.max_evaluations or EVALUATIONS_PER_PARAMETER * n
    # The polish finishes each search, so CMA-ES need only settle on a basin.
    options: dict[str, Any] = {"relative_tolerance": 1e-4, "max_generations": 100 + 40 * n}
    if frugal:
        options["relative_tolerance"] = 1e-2
    elif not settings.options.keys() & {"parents", "weights"}:
        options["population"] = min(4 * default_population(n), max(budget, 2))
    options |= settings.options | {"max_evaluations": budget}

    fruitless, again, message = 0, 0, "max_evaluations was reached"
    for search in restarts(
        draw_mean, draw_scale, lower=lower, upper=upper, seed=settings.seed, **options
    ):
        _run(search, costs, settings, spent, budget, best.chi2)
        found = polish(residuals, constraints, search.best, jacobian=jacobian, **rough)
        spent += search.evaluations
        nfev += search.evaluations + found.nfev
        nit += search.generation
        fruitless += 1
        again += found.feasible and abs(found.chi2 - best.chi2) <= _SAME * best.chi2 + rounding
        if found.feasible and (not best.feasible or found.chi2 < best.chi2 * (1 - 1e-9) - rounding):
            if not best.feasible or found.chi2 < best.chi2 * (1 - _SAME) - frugal * rounding:
                fruitless = again = 0
            best = found
        if best.feasible and best.chi2 <= options.get("target", -math.inf):
            message = "the target cost was reached"
            break
        if frugal and fruitless and best.feasible and best.chi2 < good_chi2:
            message = "χ² is as low as the errors allow, a restart found nothing better"
            break
        if frugal and again >= _CONFIRMATIONS:
            message = f"{again + 1} searches ended at the same minimum"
            break
        if fruitless == FRUITLESS_RESTARTS:
            message = f"{fruitless} restarts in a row found nothing better"
            break
    if frugal or not best.success:
        last: dict[str, Any] = {"tolerance": 1e-8} if frugal else {"max_steps": 2000 + 100 * n}
        best = polish(residuals, constraints, best.x, jacobian=jacobian, **last)
        nfev += best.nfev
    best.update(message=f"{message}, and {best.message}", nfev=nfev, nit=nit)
    return best


def _starts(
    start: np.ndarray, reach: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> tuple[Callable[..., np.ndarray], Callable[..., np.ndarray]]:
    """Return the functions that give each search its mean and its scales.

    A parameter with two bounds is searched between them. For any other, the searches take in turn
    the size of its start and its ``reach``: the change that would alter the fit completely.
    """
    boxed = np.isfinite(upper - lower)
    size = np.where(start != 0, np.abs(start), reach)
    near = np.minimum(reach, size)
    scales = itertools.cycle([0.3 * size, near, size, 10 * near])

    def draw_mean(random: np.random.Generator) -> np.ndarray:
        mean = start.copy()
        mean[boxed] = random.uniform(lower[boxed], upper[boxed])
        return mean

    return draw_mean, lambda random: np.where(boxed, (upper - lower) / 4, next(scales))


def _run(
    search: CMAES, costs: Function, settings: Settings, spent: int, budget: int, chi2: float
) -> None:
    while not search.stop:
        population = search.ask()
        search.tell(population, costs(population))
        if search.generation % 10 == 1:
            found = search.best_cost if search.best_cost < _INFEASIBLE else math.inf
            settings.report("CMA-ES", (spent + search.evaluations) / budget, min(chi2, found))


def _ranking(costs: Function, constraints: Constraints) -> Function:
    """Return costs that rank every offspring that keeps the inequalities before any other."""
    if not constraints.has_inequalities:
        return costs

    def ranked(population: np.ndarray) -> np.ndarray:
        broken = np.array([violation(constraints.margins(x)) for x in population])
        feasible = broken == 0
        found = np.empty(len(population))
        found[~feasible] = _INFEASIBLE * (800 + np.log(broken[~feasible]))
        if feasible.any():
            found[feasible] = costs(population[feasible])
        return found

    return ranked


def _chi2(residuals: np.ndarray) -> float:
    with np.errstate(all="ignore"):
        chi2 = float(residuals @ residuals)
    return chi2 if math.isfinite(chi2) else math.inf


def _result(
    constraints: Constraints,
    x: np.ndarray,
    chi2: float,
    success: bool,
    message: str,
    nfev: int,
    nit: int,
) -> OptimizeResult:
    feasible = not (constraints.has_inequalities and violation(constraints.margins(x)))
    return OptimizeResult(
        x=x,
        chi2=chi2,
        fun=chi2,
        success=bool(success and feasible),
        feasible=feasible,
        message=message,
        nfev=nfev,
        nit=nit,
    )
