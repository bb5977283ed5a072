"""An astropy continuum in the engine, which knows only a basis and a part that is not fitted.

The parameters that the continuum is linear in give the basis, and are solved in each evaluation.
The others are outer parameters. A search is given their tangents as further terms of the basis, so
that no component is placed to make up for them. See docs/method/continuum.rst.
"""

from __future__ import annotations

import math
from collections.abc import Collection, Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from astroqso.engine.grid import Stretch
from astroqso.engine.simd import WIDTH
from astroqso.errors import InputError
from astroqso.limits import MAX_CONTINUUM_DEGREE
from astroqso.models import forward
from astroqso.models.absorption import AbsorptionModel
from astroqso.models.access import values_of
from astroqso.models.evaluator import trial_points
from astroqso.models.plan import Values, Window
from astroqso.optimize.differences import Differences

if TYPE_CHECKING:
    from astroqso.fitting.absorption.posterior.likelihood import Objective

# Directions of a basis that are weaker than this are rounding; of its tangents, the error of their
# differences.
_FLAT, _FLAT_TANGENT = 1e-11, 1e-6
# The prior sees the continuum at so many points of each window, as many as it sees of the envelope.
_POINTS = 100
# Pixels that lie so many times further apart than usual have a gap between them.
_GAP = 20.0


class Block(NamedTuple):
    """A stretch, the objective's pixel at each of its places or −1, and how to read its result."""

    stretch: Stretch
    pixels: np.ndarray
    to_solved: np.ndarray | None = None
    constant: float = 0.0  # the part of the prior that no solved parameter can change


class FittedContinuum:
    """One spectrum's continuum, at the pixels of all its windows and then at its prior's points.

    ``names`` are the parameters of its astropy model. If the windows have Legendre series too, the
    model multiplies them, and their coefficients are what is ``solved``.
    """

    def __init__(
        self, objective: Objective, model: AbsorptionModel, spectrum: int, linked: Collection[str]
    ) -> None:
        plan, self.objective, self.spectrum = objective.plan, objective, spectrum
        continuum, values = plan.astropy_continua[spectrum], values_of(model)
        self.names = continuum.names(spectrum)
        self.linear = np.array(self.names, dtype=str)[continuum.linear].tolist()
        self.windows = [i for i, each in enumerate(objective.windows) if each.spectrum == spectrum]
        self.pixels = np.flatnonzero(objective.spectrum == spectrum)
        spans = [objective.windows[index] for index in self.windows]
        points = [np.linspace(each.low, each.high, _POINTS) for each in spans]
        self.wavelength = np.concatenate([objective.wavelength[self.pixels], *points])
        own, given = plan.instruments[spectrum].unit, objective.data[spectrum].unit
        self._evaluator = continuum.at(self.wavelength, own if own.is_equivalent(given) else given)
        start = self._row(values)
        with np.errstate(all="ignore"):
            if not np.isfinite(self._evaluator.call(start)).all():
                raise InputError(
                    "The continuum is not finite in the windows. Start from values at which it is."
                )
            self._evaluator.shortcut = self._evaluator.agrees(trial_points(start))
        curve = plan.instruments[spectrum].continuum
        self._curve = 1.0 if curve is None else curve(self.wavelength)
        # A step that is far above the rest of the continuum is not lost in its rounding.
        self._step = 2.0 ** round(math.log2(np.abs(objective.flux[self.pixels]).max() or 1) + 10)
        self._last: tuple[bytes, np.ndarray, np.ndarray] | None = None

        self._series = self._series_terms(spans)
        parameters = [getattr(model, name) for name in self.names]
        self.solved = [n for n in self._series if n and not getattr(model, n).fixed]
        self._linear = [
            index
            for index, (name, each) in enumerate(zip(self.names, parameters, strict=True))
            if continuum.linear[index] and not (self._series or each.fixed or name in linked)
            if each.bounds == (None, None)
        ]
        if not self._is_linear(start):
            self._linear = []
        self.solved += [self.names[index] for index in self._linear]
        count = sum(not each.fixed for each in parameters)
        self.is_free = bool(count or self.solved)
        # The envelope tells as many Legendre coefficients as the continuum has parameters.
        degree = min(max(count - 1, 0), MAX_CONTINUUM_DEGREE)
        self.prior_windows = [
            Window(spectrum, each.low, each.high, degree if each.degree is None else each.degree)
            for each in spans
        ]
        self._projections = [
            np.linalg.pinv(forward.legendre_basis(window, where))
            for window, where in zip(self.prior_windows, points, strict=True)
        ]
        self._places = self._padded_order()

    def _row(self, values: Values) -> np.ndarray:
        return np.array([values[name] for name in self.names])

    def _series_terms(self, spans: Sequence[Window]) -> dict[str, np.ndarray]:
        """Return each Legendre term by name, and under "" the 1 of windows without any."""
        if all(window.degree is None for window in spans):
            return {}
        owner = np.append(self.objective.window[self.pixels], np.repeat(self.windows, _POINTS))
        terms = {"": np.zeros(owner.size)}
        for index, window in zip(self.windows, spans, strict=True):
            basis = forward.legendre_basis(window, self.wavelength).T * (owner == index)
            for name, term in zip(
                self.objective.plan.coefficients(index) or [""], basis, strict=True
            ):
                terms[name] = terms.get(name, 0.0) + term
        return terms

    def _padded_order(self) -> np.ndarray:
        """Return its pixels by wavelength, with ~i for a blank copy of pixel i.

        Those fill the engine's last block before a gap, which would otherwise span the gap.
        """
        order = np.argsort(self.wavelength[: self.pixels.size], kind="stable")
        steps = np.diff(np.log(self.wavelength[order]))
        usual = np.median(steps[steps > 0]) if steps.any() else 0.0
        *runs, last = np.split(order, np.flatnonzero(steps > _GAP * usual) + 1)
        padded = [np.append(run, np.full(-run.size % WIDTH, ~run[-1])) for run in runs]
        return np.concatenate([*padded, last])

    def _model_terms(self, row: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the astropy model without its solved parameters, and a column for each."""
        rows = np.tile(row, (len(self._linear) + 1, 1))
        rows[:, self._linear] = self._step * np.eye(len(rows), len(self._linear), -1)
        if self._last is None or self._last[0] != rows[0].tobytes():
            with np.errstate(all="ignore"):
                curves = self._evaluator(rows) * self._curve
                self._last = rows[0].tobytes(), curves[0], (curves[1:] - curves[0]).T / self._step
        return self._last[1:]

    def _is_linear(self, start: np.ndarray) -> bool:
        """Return whether the model bears out what its classes and names suggest."""
        known, columns = self._model_terms(start)
        self._last, row = None, start.copy()
        sizes = np.abs(columns).max(axis=0, initial=0.0)
        row[self._linear] = self._step * np.linspace(0.3, 0.7, sizes.size) / np.maximum(sizes, 1.0)
        with np.errstate(all="ignore"):
            curve = self._evaluator(row[None])[0] * self._curve
            misfit = np.abs(known + columns @ row[self._linear] - curve).max()
        return bool(misfit <= 1e-9 * np.abs(curve).max())

    def terms(self, values: Values) -> tuple[np.ndarray, np.ndarray]:
        """Return the continuum without what is solved, and a column for each solved parameter."""
        known, columns = self._model_terms(self._row(values))
        if not self._series:
            return known, columns
        held = (t * values.get(n, 1.0) for n, t in self._series.items() if n not in self.solved)
        columns = np.reshape([self._series[name] for name in self.solved], (-1, known.size)).T
        return known * sum(held), columns * known[:, None]

    def evaluate(self, values: Values) -> np.ndarray:
        """Return the continuum."""
        factor = sum(t * values.get(n, 1.0) for n, t in self._series.items()) if self._series else 1
        with np.errstate(all="ignore"):
            return self._evaluator(self._row(values)[None])[0] * self._curve * factor

    def jacobian(self, values: Values, names: Sequence[str]) -> np.ndarray:
        """Return the continuum's derivative by each of some parameters that are not solved."""
        now, anywhere = dict(values), np.full(len(names), np.inf)

        def evaluate(x: np.ndarray) -> np.ndarray:
            now.update(zip(names, x.tolist(), strict=True))
            return self.evaluate(now)

        return Differences(evaluate, -anywhere, anywhere)(
            np.array([values[name] for name in names])
        )

    def chained(self, values: Values, chain: np.ndarray) -> np.ndarray:
        """Return its derivative by some free parameters, given those of ``names`` by them."""
        moving = np.flatnonzero(chain.any(axis=1))
        return self.jacobian(values, [self.names[index] for index in moving]) @ chain[moving]

    def weighted(self, columns: np.ndarray) -> np.ndarray:
        """Return the rows of some columns that belong to pixels, over their errors."""
        objective, pixels = self.objective, self.pixels
        return (columns[: pixels.size].T * objective.weights[pixels] / objective.error[pixels]).T

    def prior(self, columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the Legendre coefficients of some columns and of the envelope, over their σ."""
        rows, means = [np.empty((0, *columns.shape[1:]))], [np.empty(0)]
        blocks = np.split(columns[self.pixels.size :], len(self.windows))
        for index, projection, block in zip(self.windows, self._projections, blocks, strict=True):
            if (prior := self.objective.continuum_priors[index]) is not None:
                rows.append((prior[1][:, None] * projection) @ block)
                means.append(prior[1] * prior[0])
        return np.concatenate(rows), np.concatenate(means)

    def block(self, values: Values, tangents: np.ndarray | None = None) -> Block:
        """Return all its windows as one stretch, so that they share what is solved."""
        objective, (known, columns) = self.objective, self.terms(values)
        mixing, _ = orthonormalising(self.weighted(columns))
        basis, trust = columns @ mixing, np.empty((0, mixing.shape[1]))
        if tangents is not None:
            basis, mixing, trust = self._extended(basis, mixing, tangents)
        design, mean = self.prior(np.column_stack([basis, known]))
        datum = np.append(mean - design[:, -1], np.zeros(len(trust)))
        design, prior, constant = np.vstack([design[:, :-1], trust]), None, datum @ datum
        if design.size:
            # The engine takes a prior for each term by itself, so the basis is turned to suit it.
            padding = np.zeros((basis.shape[1], basis.shape[1]))
            left, weights, turn = np.linalg.svd(np.vstack([design, padding]), full_matrices=False)
            basis, mixing = basis @ turn.T, mixing @ turn.T
            firm = weights > _FLAT * weights[0]
            along = datum @ left[: datum.size] * firm
            prior = np.array([along / np.where(firm, weights, 1.0), weights * firm])
            constant -= along @ along

        real = self._places >= 0
        order = np.where(real, self._places, ~self._places)
        data = self.weighted(np.column_stack([basis, known]))
        flux = self.weighted(objective.flux[self.pixels])
        data, flux = data[order] * real[:, None], flux[order] * real
        where = objective.plan, values, self.spectrum, self.wavelength[order]
        stretch = forward.stretch_of(*where, flux, data[:, :-1], data[:, -1])._replace(prior=prior)
        return Block(stretch, np.where(real, self.pixels[order], -1), mixing, float(constant))

    def _extended(
        self, basis: np.ndarray, mixing: np.ndarray, tangents: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Add what is new in the tangents to a basis. The last array holds each to about ±1."""
        seen = self.weighted(tangents)
        shared = self.weighted(basis).T @ seen
        lengths = np.linalg.norm(seen, axis=0)
        rest = (tangents - basis @ shared) / lengths
        _, strengths, directions = np.linalg.svd(self.weighted(rest), full_matrices=False)
        firm = strengths > _FLAT_TANGENT
        amounts = directions[firm].T / strengths[firm]
        extended = np.column_stack([basis, rest @ amounts])
        amounts = amounts / lengths[:, None]
        trust = np.column_stack([np.zeros((lengths.size, basis.shape[1])), amounts])
        return extended, np.column_stack([mixing, -mixing @ shared @ amounts]), trust

    def tangents(self, values: Values, chain: np.ndarray, room: np.ndarray) -> np.ndarray | None:
        """Return how the continuum changes with some free parameters, as far as that is linear.

        ``chain`` is as for `chained`, and ``room`` is the way to their nearer bounds.
        """
        jacobian, curve, found = self.chained(values, chain), self.evaluate(values), []
        for derivative, change, most in zip(jacobian.T, chain.T, room, strict=True):
            length = float(np.linalg.norm(self.weighted(derivative)))
            if not length * most > 1e-3:
                continue
            # A step of 1 σ shows the curvature, and so at what step that would equal the slope.
            step = min(1 / length, most)
            moved = dict(zip(self.names, self._row(values) + step * change, strict=True))
            bend = np.linalg.norm(
                self.weighted(self.evaluate({**values, **moved}) - curve - step * derivative)
            )
            reach = min(most, step**2 * length / (2 * bend + 1e-6 * step * length))
            if bend < np.inf and reach * length > 0.1:
                found.append(derivative * reach)
        return np.transpose(found) if found else None


def orthonormalising(columns: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the mixtures of some columns that are orthonormal, and those that vanish."""
    lengths = np.linalg.norm(columns, axis=0)
    if not lengths.size:
        return np.empty((0, 0)), np.empty((0, 0))
    lengths[lengths < 1e-100] = 1.0
    scaled = np.linalg.qr(np.vstack([columns / lengths, np.zeros((lengths.size,) * 2)]), mode="r")
    _, strengths, directions = np.linalg.svd(scaled)
    firm, mixtures = strengths > _FLAT, directions.T / lengths[:, None]
    return mixtures[:, firm] / strengths[firm], mixtures[:, ~firm]
