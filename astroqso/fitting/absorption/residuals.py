"""χ² as a function of a model's free parameters, for searches that are not the engine's own."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import linalg, sparse

from astroqso.engine.problem import Problem
from astroqso.fitting.absorption.fitted_continuum import orthonormalising
from astroqso.fitting.absorption.free_parameters import Arrangement
from astroqso.fitting.absorption.posterior.likelihood import Grid
from astroqso.fitting.constraints import Constraints
from astroqso.models.absorption import AbsorptionModel
from astroqso.models.access import plan_of
from astroqso.models.forward import derivative_by, difference_step
from astroqso.models.plan import Values


class Joint:
    """Residuals and their derivatives at values of the parameters in ``names``.

    The continuum is solved at each. So are all inner parameters if ``project`` is set, which
    leaves a small problem in the outer ones (variable projection).
    """

    def __init__(
        self, arrangement: Arrangement, grid: Grid, names: Sequence[str], project: bool = False
    ) -> None:
        self.arrangement, self.grid, self.project = arrangement, grid, project
        source, whole = arrangement.source, arrangement.constraints
        model, chosen = source.copy(), set(names)
        for name, low, high in zip(whole.names, whole.lower, whole.upper, strict=True):
            each = getattr(model, name)
            each.value, each.bounds = arrangement.values[name], (low, high)
            each.fixed = name not in chosen
        self.constraints = Constraints(model)
        self._plan, self._names = plan_of(source), source.param_names
        position = {name: i for i, name in enumerate(self._names)}
        self._in_rows = np.array([position[name] for name in self._plan.places], dtype=int)
        self._places = np.array(list(self._plan.places.values()), dtype=np.int64)
        self._continua = list(arrangement.objective.astropy_continua.values())
        shaping = {
            name for each in self._continua for name in each.names if name not in each.solved
        }
        self._others = [position[n] for n in self._names if difference_step(n) or n in shaping]
        self._inner = [self._plan.places[name] for name in arrangement.inner] if project else []
        self._best, self._best_rows = np.inf, arrangement.rows
        self._last: tuple[bytes, Problem] | None = None
        self._last_jacobian: tuple[bytes, np.ndarray] | None = None

    def _problem(self, values: np.ndarray) -> Problem:
        key = values[self._others].tobytes()
        if self._last is None or self._last[0] != key:
            problem = self.arrangement.objective.problem(
                self._named(values), self.arrangement.types, self.grid
            )
            self._last = key, problem
        return self._last[1]

    def _named(self, values: np.ndarray) -> dict[str, float]:
        return dict(zip(self._names, values.tolist(), strict=True))

    def rows(self, x: np.ndarray) -> np.ndarray:
        """Return the components at some free values, with nothing solved."""
        rows = np.zeros(self.arrangement.rows.shape)
        rows.flat[self._places] = self.constraints.expand(x)[self._in_rows]
        return rows

    def _solve(self, x: np.ndarray) -> tuple[Problem, np.ndarray, np.ndarray]:
        """Return the problem at some free values, its rows, and the values of all parameters."""
        values, rows = self.constraints.expand(x), self.rows(x)
        problem, type_ids = self._problem(values), self.arrangement.type_ids
        if self.project:
            rows.flat[self._inner] = self._best_rows.flat[self._inner]
            bounds = self.arrangement.bounds.copy()
            held = bounds[0, type_ids] == bounds[1, type_ids]
            bounds[:, type_ids] = np.where(held, rows, bounds[:, type_ids])
            chi2 = problem.minimize(
                rows, type_ids, bounds, 1e-8 * min(self._best, problem.n_pixels)
            )
            if chi2 < self._best:
                self._best, self._best_rows = chi2, rows
        return problem, rows, values

    def residuals(self, x: np.ndarray) -> np.ndarray:
        """Return (data − model) / σ, the astropy continua's priors, and the root of all others."""
        arrangement = self.arrangement
        if not self._is_finite(x):
            size = sum(each.prior(each.wavelength)[1].size for each in self._continua)
            return np.full(arrangement.objective.n_pixels + size + 1, np.inf)
        problem, rows, values = self._solve(x)
        found = [problem.predict(rows, arrangement.type_ids).residuals]
        if self._continua and arrangement.objective.physical:
            named = self._with_solved(problem, rows, values)
            for each in self._continua:
                own, envelope = each.prior(each.evaluate(named))
                found.append(envelope - own)
        return np.concatenate([*found, [np.sqrt(prior_terms(arrangement, problem, rows)[0])]])

    def _is_finite(self, x: np.ndarray) -> bool:
        if not np.isfinite(x).all():  # SciPy's step, where no line shows any of the parameters
            return False
        named = self._named(self.constraints.expand(x)) if self._continua else {}
        terms = (np.column_stack(each.terms(named)) for each in self._continua)
        return all(np.abs(each).max() < 1e100 for each in terms)

    def _with_solved(self, problem: Problem, rows: np.ndarray, values: np.ndarray) -> Values:
        """Return all values by name, including the solved ones of an astropy continuum."""
        own = self.arrangement
        solved = own.objective.solved_values(problem, rows, own.type_ids) if self._continua else {}
        return self._named(values) | solved

    def costs(self, population: np.ndarray) -> np.ndarray:
        """Return χ² for each row of a population."""
        values = self.constraints.expand(population)
        varied = (values[:, self._others] != values[0, self._others]).any()
        if varied or not self._is_finite(population[0]):
            return np.array([(r := self.residuals(x)) @ r for x in population])
        rows, type_ids = self.arrangement.rows, self.arrangement.type_ids
        return self._problem(values[0]).costs(
            rows, type_ids, self._places, values[:, self._in_rows]
        )

    def predicted_gain(self, residuals: np.ndarray) -> float:
        """Return the fall in χ² that a Gauss-Newton step from the start predicts, bounds aside."""
        if not np.isfinite(residuals).all():
            return np.inf
        jacobian = self.jacobian(self.constraints.start)
        explained = residuals @ jacobian @ orthonormalising(jacobian)[0]
        return float(explained @ explained)

    def jacobian(self, x: np.ndarray) -> np.ndarray:
        """Return the residuals' derivatives, less what the solved parameters would take up."""
        if self._last_jacobian is None or self._last_jacobian[0] != x.tobytes():
            self._last_jacobian = x.tobytes(), self._jacobian(x)
        return self._last_jacobian[1]

    def _jacobian(self, x: np.ndarray) -> np.ndarray:
        problem, rows, values = self._solve(x)
        arrangement, type_ids = self.arrangement, self.arrangement.type_ids
        chain = self.constraints.derivative(x)
        moving = [name for name, row in zip(self._names, chain, strict=True) if row.any()]
        whole = model_jacobian(arrangement, problem, self.grid, rows, self._named(values), moving)
        prior, gradient, _ = prior_terms(arrangement, problem, rows)
        last = sparse.csc_array(-gradient[None] / (np.sqrt(prior) or 1.0))
        whole = sparse.vstack([whole, last], format="csc")
        wanted = whole @ chain
        solved = [i for i, name in enumerate(self._names) if _is_solved(arrangement, name)]
        if self.project:
            low, high = arrangement.bounds[:, type_ids]
            solved += self._in_rows[((low < rows) & (rows < high)).flat[self._places]].tolist()
        if not solved:
            return -wanted
        others = (whole @ conditioning(arrangement, whole) if self._continua else whole)[:, solved]
        normal = (others.T @ others).toarray()
        normal[np.diag_indices_from(normal)] *= 1 + 1e-10
        normal[np.diag_indices_from(normal)] += 1e-300
        return others @ linalg.cho_solve(linalg.cho_factor(normal), others.T @ wanted) - wanted

    def model(self, x: np.ndarray) -> AbsorptionModel:
        """Return the model at some free values."""
        problem, rows, values = self._solve(x)
        named = self._with_solved(problem, rows, values)
        return self.arrangement.model(rows, self.arrangement.type_ids, named)


def _is_solved(arrangement: Arrangement, name: str) -> bool:
    return any(name in names for names in arrangement.objective.solved)


def prior_terms(
    arrangement: Arrangement, problem: Problem, rows: np.ndarray
) -> tuple[float, np.ndarray, sparse.csr_array]:
    """Return −2 ln of the priors, with half its gradient and Hessian by the model's parameters.

    Those of astropy continua are left out, since they are rows of `model_jacobian`.
    """
    objective, model = arrangement.objective, arrangement.source
    size = len(model.param_names)
    if not objective.physical:
        return 0.0, np.zeros(size), sparse.csr_array((size, size))
    cost, gradient, hessian = problem.prior(rows, arrangement.type_ids)
    residuals, weights = objective.continuum_prior(problem, rows, arrangement.type_ids)
    solved = objective.series
    column = plan_of(model).places | {name: rows.size + i for i, name in enumerate(solved)}
    # The other parameters have no prior here, and take a last, empty place.
    order = [column.get(name, rows.size + len(solved)) for name in model.param_names]
    gradient = np.concatenate([gradient, residuals * weights, [0.0]])
    blocks = sparse.csr_array(hessian), sparse.diags_array(np.append(weights**2, 0.0))
    hessian = sparse.csr_array(sparse.block_diag(blocks))
    return max(cost + residuals @ residuals, 0.0), gradient[order], hessian[order][:, order]


def model_jacobian(
    arrangement: Arrangement,
    problem: Problem,
    grid: Grid,
    rows: np.ndarray,
    values: Values,
    moving: Sequence[str],
) -> sparse.csc_array:
    """Return ∂(model/σ) by each parameter, and below it the rows of astropy continua's priors.

    Those of the instrument, the absorbers and such continua come from differences, if ``moving``.
    """
    objective, type_ids, source = arrangement.objective, arrangement.type_ids, arrangement.source
    solved, (_, continuum, passed) = objective.series, problem.predict(rows, type_ids)
    parts = [problem.jacobian(rows, type_ids), objective.continuum_columns(passed)]
    column = plan_of(source).places | {name: rows.size + i for i, name in enumerate(solved)}
    differences = [np.zeros(problem.n_pixels)]
    blank = rows.size + len(solved)

    def passed_at(values: Values) -> np.ndarray:
        return objective.problem(values, arrangement.types, grid).transmission(rows, type_ids)

    for name in filter(difference_step, moving):
        column[name] = blank + len(differences)
        differences.append(continuum * derivative_by(name, values, passed_at))
    parts.append(sparse.csc_array(np.transpose(differences)))
    priors = [np.empty((0, blank + len(differences)))]
    if objective.astropy_continua:
        values = {**values, **objective.solved_values(problem, rows, type_ids)}
    for each in objective.astropy_continua.values():
        names = [name for name in each.names if name in moving and name not in each.solved]
        derivatives = np.column_stack([each.terms(values)[1], each.jacobian(values, names)])
        first = sum(part.shape[1] for part in parts)
        column |= {name: first + i for i, name in enumerate(each.solved + names)}
        seen = np.zeros((problem.n_pixels, derivatives.shape[1]))
        seen[each.pixels] = each.weighted(derivatives) * passed[each.pixels, None]
        parts.append(sparse.csc_array(seen))
        priors.append(each.prior(derivatives)[0])
    whole = sparse.hstack(parts, format="csc")
    if any(map(len, priors)):
        whole = sparse.vstack([whole, sparse.csc_array(linalg.block_diag(*priors))], format="csc")
    return whole[:, [column.get(name, blank) for name in source.param_names]]


def conditioning(arrangement: Arrangement, jacobian: sparse.csc_array) -> sparse.csc_array:
    """Return the change of parameters that makes an astropy continuum's solved columns orthonormal.

    The powers of the wavelength, say, are too much alike for the normal equations.
    """
    names = arrangement.source.param_names
    matrix = sparse.lil_array(sparse.eye_array(len(names)))
    for each in arrangement.objective.astropy_continua.values():
        if own := [names.index(name) for name in each.solved]:
            matrix[np.ix_(own, own)] = np.hstack(orthonormalising(jacobian[:, own].toarray()))
    return sparse.csc_array(matrix)
