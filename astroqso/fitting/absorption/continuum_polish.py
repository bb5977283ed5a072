"""The outer parameters of astropy continua: their start, and their polish beside the components.

Both change an arrangement's ``values`` in place.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np

from astroqso.fitting.absorption.fitted_continuum import FittedContinuum, orthonormalising
from astroqso.fitting.absorption.free_parameters import Arrangement
from astroqso.fitting.absorption.search.moves import Moves

# At the start, a pixel that lies so many times the typical residual below the continuum is taken to
# be absorbed.
_ABSORBED = 2.0
# So many random starts are tried for each parameter that has both bounds, and the best polished.
_TRIALS, _POLISHED = 20, 2
# The falls in χ², in units of the noise, at which a start and a polish end.
_ROUGH, _FINE = 3.0, 1e-3
_MOST_STEPS, _MOST_TURNS = 100, 30


class _Point(NamedTuple):
    """The free values, all values, the residuals, and an orthonormal basis of what is solved."""

    x: np.ndarray
    values: dict[str, float]
    residuals: np.ndarray
    basis: np.ndarray

    @property
    def cost(self) -> float:
        """The sum of the squares."""
        return float(self.residuals @ self.residuals)


class _Minimizer:
    """Levenberg-Marquardt steps of one continuum behind a given transmission.

    What it is linear in is solved at each point (variable projection).
    """

    def __init__(
        self, arrangement: Arrangement, continuum: FittedContinuum, passed: np.ndarray
    ) -> None:
        self._constraints, self._continuum = arrangement.constraints, continuum
        self._names, self._passed = arrangement.source.param_names, passed
        free, own = self._constraints.names, set(continuum.names).intersection(arrangement.outer)
        self.free = [index for index, name in enumerate(free) if name in own]
        self._x = np.array([arrangement.values[name] for name in free])
        self.start = self._x[self.free]
        self.lower, self.upper = (
            self._constraints.lower[self.free],
            self._constraints.upper[self.free],
        )
        self._amplitudes = np.isin([free[index] for index in self.free], continuum.linear)
        self._rows = np.flatnonzero(np.isin(self._names, continuum.names))
        self.flux = continuum.weighted(arrangement.objective.flux[continuum.pixels])
        self.weights = np.ones(passed.size)

    def _seen(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return some columns as the pixels and the prior see them, and what those hold."""
        prior, envelope = self._continuum.prior(columns)
        pixels = self._continuum.weighted(columns) * (self._passed * self.weights)[:, None]
        return np.vstack([pixels, prior]), np.append(self.flux * self.weights, envelope)

    def _whole(self, x: np.ndarray) -> np.ndarray:
        self._x[self.free] = x
        return self._x

    def at(self, x: np.ndarray) -> _Point:
        """Return a point. Its cost is infinite where the model fails or breaks an inequality."""
        constraints, continuum = self._constraints, self._continuum
        values = dict(zip(self._names, constraints.expand(self._whole(x)).tolist(), strict=True))
        seen, data = self._seen(np.column_stack(continuum.terms(values)))
        broken = constraints.has_inequalities and (constraints.margins(self._x) < 0).any()
        if broken or not np.abs(seen).max() < 1e100:
            return _Point(x, values, np.full(data.size, np.inf), seen[:, :0])
        mixing, rest = orthonormalising(seen[:, 1:])[0], data - seen[:, 0]
        basis = seen[:, 1:] @ mixing
        amounts = rest @ basis
        values.update(zip(continuum.solved, (mixing @ amounts).tolist(), strict=True))
        return _Point(x, values, rest - basis @ amounts, basis)

    def _jacobian(self, point: _Point, chosen: Any = slice(None)) -> tuple[np.ndarray, np.ndarray]:
        """Return the derivatives less what is solved, over their lengths, and those lengths."""
        chain = self._constraints.derivative(self._whole(point.x))[self._rows][:, self.free]
        jacobian = self._seen(self._continuum.chained(point.values, chain[:, chosen]))[0]
        lengths = np.maximum(np.linalg.norm(jacobian, axis=0), 1e-100)
        return (jacobian - point.basis @ (point.basis.T @ jacobian)) / lengths, lengths

    def step(self, point: _Point, damping: float, tolerance: float) -> tuple[_Point, float]:
        """Return a lower point, or this one if a step promises too little, and the next damping."""
        jacobian, lengths = self._jacobian(point)
        gradient = point.residuals @ jacobian
        held = np.where(gradient < 0, point.x <= self.lower, point.x >= self.upper)
        jacobian[:, held], gradient[held] = 0.0, 0.0
        normal, identity = jacobian.T @ jacobian, np.eye(held.size)
        if gradient @ np.linalg.solve(normal + 1e-9 * identity, gradient) < tolerance:
            return point, damping
        while damping < 1e6:
            change = np.linalg.solve(normal + damping * identity, gradient) / lengths
            trial = self.at(np.clip(point.x + change, self.lower, self.upper))
            if trial.cost < point.cost:
                return trial, max(damping / 10, 1e-9)
            damping *= 10
        return point, damping

    def minimum(self, tolerance: float) -> _Point:
        """Return the nearest minimum."""
        point, damping = self.at(self.start), 1e-3
        for _ in range(_MOST_STEPS if self.free and point.cost < np.inf else 0):
            before, (point, damping) = point, self.step(point, damping, tolerance)
            if before.cost - point.cost < tolerance / 10:
                break
        return point

    def scaled(self, x: np.ndarray) -> np.ndarray:
        """Return a start whose amplitudes suit the flux, though bounds keep them unsolved."""
        if not self._amplitudes.any():
            return x
        point = self.at(np.where(self._amplitudes, np.clip(0.0, self.lower, self.upper), x))
        if not point.cost < np.inf:
            return x
        jacobian, lengths = self._jacobian(point, self._amplitudes)
        x = point.x.copy()
        x[self._amplitudes] += np.linalg.lstsq(jacobian, point.residuals)[0] / lengths
        return np.clip(x, self.lower, self.upper)

    def misfit(self, point: _Point) -> np.ndarray:
        """Return the pixels' residuals, without the weights that pass over absorption."""
        return point.residuals[: self.weights.size] / self.weights

    def top(self, x: np.ndarray) -> tuple[_Point, np.ndarray]:
        """Return the fit to the top of the flux, and its misfit."""
        self.weights = np.ones(self.weights.size)
        point, damping = self.at(x), 0.1
        for _ in range(_MOST_STEPS if point.cost < np.inf else 0):
            misfit = self.misfit(point)
            scale = _scale(misfit)
            self.weights = (1 + (np.minimum(misfit, 0) / scale) ** 2) ** -0.5
            point, damping = self.step(self.at(point.x), min(damping, 1.0), _ROUGH)
            if _loss(misfit, scale) - _loss(self.misfit(point), scale) < _ROUGH * scale**2:
                break
        return point, self.misfit(point)


def _scale(misfit: np.ndarray) -> float:
    """Return the depth from which pixels count as absorbed. 1.48 makes a σ of the median."""
    return _ABSORBED * max(1.48 * float(np.median(np.abs(misfit))), 1.0)


def _loss(misfit: np.ndarray, scale: float) -> float:
    """Return the sum of the squares above the continuum, and of Cauchy's loss below it."""
    squares = (misfit / scale) ** 2
    return scale**2 * float(np.where(misfit < 0, np.log1p(squares), squares).sum())


def start_continua(arrangement: Arrangement, random: np.random.Generator) -> None:
    """Fit each continuum to the top of the flux, from its start and from random ones."""
    for continuum in arrangement.objective.astropy_continua.values():
        minimizer = _Minimizer(arrangement, continuum, np.ones(continuum.pixels.size))
        if not minimizer.free:
            continue
        boxed = np.isfinite(minimizer.upper - minimizer.lower)
        trials = np.tile(minimizer.start, (_TRIALS * boxed.sum(), 1))
        ends = minimizer.lower[boxed], minimizer.upper[boxed]
        trials[:, boxed] = random.uniform(*ends, trials[:, boxed].shape)
        with np.errstate(all="ignore"):
            trials = np.array([minimizer.scaled(x) for x in (minimizer.start, *trials)])
            misfits = [minimizer.misfit(minimizer.at(x)) for x in trials]
            scale = min(map(_scale, misfits))
            best = np.argsort([_loss(each, scale) for each in misfits])[:_POLISHED]
            found = [
                minimizer.top(x)
                for x in np.unique([minimizer.start, trials[0], *trials[best]], axis=0)
            ]
            scale = min(_scale(misfit) for _, misfit in found)
            point = min(found, key=lambda each: np.nan_to_num(_loss(each[1], scale), nan=np.inf))[0]
        if point.cost < np.inf:
            arrangement.values.update(point.values)


def polish_continua(
    arrangement: Arrangement, rows: np.ndarray, type_ids: np.ndarray, chi2_scale: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the rows and types at the minimum that they share with the continua, and those over σ.

    The components descend along with a continuum's tangents. It is then fitted exactly behind them.
    """
    objective, tolerance = arrangement.objective, _FINE * chi2_scale
    grid, tangents = arrangement.fine_grid(rows, type_ids), True
    problem = objective.problem(arrangement.values, arrangement.types, grid)
    best = np.inf, rows, type_ids, dict(arrangement.values)
    for _ in range(_MOST_TURNS):
        passed = problem.transmission(rows, type_ids)
        for each in objective.astropy_continua.values():
            with np.errstate(all="ignore"):
                point = _Minimizer(arrangement, each, passed[each.pixels]).minimum(tolerance)
            arrangement.values.update(point.values)
        problem = arrangement.search_problem(grid) if tangents else problem
        exact = objective.problem(arrangement.values, arrangement.types, grid)
        cost = exact.freeze(rows, type_ids)
        if cost > best[0] + tolerance:
            # The tangents misled the components, which now descend without them.
            cost, rows, type_ids, values = best
            arrangement.values.update(values)
            exact, tangents = objective.problem(values, arrangement.types, grid), False
        best = cost, rows, type_ids, dict(arrangement.values)
        moves = Moves(problem if tangents else exact, arrangement)
        state = moves.polish(moves.state(rows, type_ids), tolerance)
        if cost - state.cost < 3 * tolerance:
            break
        rows, type_ids = state.rows, state.type_ids
    _, rows, type_ids, _ = best
    return rows, type_ids, exact.predict(rows, type_ids).continuum
