"""The kernels, as Python calls them."""

from __future__ import annotations

import os
from collections.abc import Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
from scipy import sparse

from astroqso.engine.arrays import Absorption, Workspace, Z
from astroqso.engine.forward import absorb, differences
from astroqso.engine.grid import Layout
from astroqso.engine.jacobian import linearize
from astroqso.engine.levenberg_marquardt import minimize, separations
from astroqso.engine.matched_filter import scan
from astroqso.engine.priors import prior_equations
from astroqso.engine.simd import WIDTH
from astroqso.engine.threads import pool_of

# Waking a thread costs about as much as evaluating this many lines.
_LINES_PER_THREAD = 1000
# Beyond so many components, a background is quicker to make from an earlier one than afresh.
_MANY = 32


class Prediction(NamedTuple):
    """A model at every pixel. The residuals and the continuum are in units of the error."""

    residuals: np.ndarray
    continuum: np.ndarray
    transmission: np.ndarray


class _Base(NamedTuple):
    """An earlier background, with its components in the order of z."""

    rows: np.ndarray
    type_ids: np.ndarray
    absorption: Absorption


class Problem:
    """A setup, with a background of frozen components to which others are added.

    It counts its ``evaluations``, ``jacobians`` and ``freezes``, and is for one caller at a time.
    """

    def __init__(self, layout: Layout, threads: int = 1) -> None:
        self.setup, self._unabsorbed, self._pixels, self._to_basis = layout
        self.threads = threads
        self.evaluations = self.jacobians = self.freezes = 0
        self._frozen, self._whole = Absorption.blank(self.setup), Absorption.blank(self.setup)
        self._background = self._unabsorbed
        self._base = _Base(np.empty((0, 1)), np.empty(0, np.int64), Absorption.blank(self.setup))
        self._continuum = np.empty((0, 0))  # the frozen background's
        self._works: dict[int, tuple[int, Workspace]] = {}

    @property
    def n_pixels(self) -> int:
        """The number of pixels in all windows."""
        return len(self._pixels)

    @property
    def log_wavelength(self) -> np.ndarray:
        """The ln λ of each pixel, in vacuum."""
        return self.setup.log_wavelength.reshape(-1)[self._pixels]

    def _work(self, components: int, thread: int = 0) -> Workspace:
        if thread not in self._works or self._works[thread][0] < components:
            self._works[thread] = (
                2 * components + 8,
                Workspace.blank(self.setup, 2 * components + 8),
            )
        return self._works[thread][1]

    def freeze(self, rows: np.ndarray, type_ids: np.ndarray) -> float:
        """Make these components the background, and return their cost."""
        self._background = self._frozen
        self.evaluations += 1
        self.freezes += 1
        start = self._unabsorbed
        if len(type_ids) > _MANY:
            start, rows, type_ids = self._base.absorption, *self._changes(rows, type_ids)
        work = self._work(len(type_ids))
        cost = absorb(self.setup, start, work, rows, type_ids, self._frozen)
        self._continuum = work.continuum.copy()
        return cost

    def _changes(self, rows: np.ndarray, type_ids: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the components to add to the base, or take from it; renew it if they are many."""
        base = self._base
        new, gone = np.empty(len(type_ids), bool), np.empty(len(base.type_ids), bool)
        if differences(base.rows, base.type_ids, rows, type_ids, new, gone) < min(_MANY, len(gone)):
            changes = np.concatenate([rows[new], base.rows[gone]])
            return changes, np.concatenate([type_ids[new], ~base.type_ids[gone]])
        order = rows[:, Z].argsort()
        self._base = _Base(rows[order], type_ids[order], base.absorption)
        absorb(
            self.setup, self._unabsorbed, self._work(len(type_ids)), rows, type_ids, base.absorption
        )
        return rows[:0], type_ids[:0]

    def costs(
        self, rows: np.ndarray, type_ids: np.ndarray, places: np.ndarray, population: np.ndarray
    ) -> np.ndarray:
        """Return the cost with each member's values put at ``places`` in the flattened ``rows``."""
        population = np.ascontiguousarray(population, dtype=float)
        self.evaluations += len(population)
        setup = self.setup
        lines = len(population) * len(type_ids) * len(setup.lines) // len(setup.first_line[1:])
        threads = max(min(self.threads, lines // _LINES_PER_THREAD), 1)
        works = [self._work(len(type_ids), thread) for thread in range(threads)]
        pool = pool_of(self.threads, os.getpid())
        return pool.costs(setup, self._background, works, rows, type_ids, places, population)

    def minimize(
        self,
        rows: np.ndarray,
        type_ids: np.ndarray,
        bounds: np.ndarray,
        tolerance: float,
        goal: float = np.inf,
        limit: int = 50,
    ) -> float:
        """Move ``rows`` downhill in place, against the background, and return the cost."""
        arrays = self.setup, self._background, self._work(len(type_ids))
        cost, evaluations, jacobians = minimize(
            *arrays, rows, type_ids, bounds, tolerance, goal, limit
        )
        self.evaluations += evaluations
        self.jacobians += jacobians
        return cost

    def scan(self, type_id: int, trials: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Run the matched filter on the frozen background.

        Each row of ``trials`` gets its best columns. Returns each gain in χ², and 1 σ of each N.
        """
        self.evaluations += 1
        errors = np.zeros(trials.shape)
        return scan(self.setup, self._frozen, self._continuum, type_id, trials, errors), errors

    @contextmanager
    def holding(self, absorber: int, slot: int, log_n: float, weight: float) -> Iterator[None]:
        """Hold one ion's total column density, in all costs within this context."""
        try:
            self.setup.held[0] = absorber, slot, log_n, weight
            self._forget_base()
            yield
        finally:
            self.setup.held[0] = -1, 0, 0.0, 0.0
            self._forget_base()

    def _forget_base(self) -> None:
        rows, type_ids, absorption = self._base
        self._base = _Base(rows[:0], type_ids[:0], absorption)

    def prior(self, rows: np.ndarray, type_ids: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
        """Return the components' −2 ln prior, with half its gradient and Hessian by their rows."""
        columns, matrix = np.arange(rows.size), np.zeros((rows.size + 1, rows.size))
        arrays = columns.reshape(rows.shape), self._unabsorbed.prior_sums.copy(), matrix
        cost = prior_equations(self.setup, rows, type_ids, *arrays)
        return cost, -matrix[-1], matrix[:-1] + np.tril(matrix[:-1], -1).T

    def separations(
        self, rows: np.ndarray, type_ids: np.ndarray, targets: np.ndarray
    ) -> np.ndarray:
        """Return how far each component is from the nearest of some, in their joint widths."""
        setup, result = self.setup, np.empty(len(type_ids))
        separations(setup.windows, setup.lines, setup.first_line, rows, type_ids, targets, result)
        return result

    def transmission(self, rows: np.ndarray, type_ids: np.ndarray) -> np.ndarray:
        """Return the transmission of these components alone, at every pixel."""
        self.evaluations += 1
        absorb(self.setup, self._unabsorbed, self._work(len(type_ids)), rows, type_ids, self._whole)
        return self._whole.transmission.reshape(-1)[self._pixels]

    def predict(self, rows: np.ndarray, type_ids: np.ndarray) -> Prediction:
        """Return the model of these components alone, with its best continuum."""
        transmission, setup = self.transmission(rows, type_ids), self.setup
        sizes = setup.windows["end"] - setup.windows["first"]
        coefficients = np.repeat(self._work(0).continuum, sizes, axis=0)
        continuum = np.einsum("bt,tbl->bl", coefficients, setup.basis).reshape(-1)[self._pixels]
        residuals = setup.data.reshape(-1)[self._pixels] - continuum * transmission
        return Prediction(residuals, continuum, transmission)

    def continuum(self, rows: np.ndarray, type_ids: np.ndarray) -> list[np.ndarray]:
        """Return each window's best continuum coefficients."""
        self.transmission(rows, type_ids)
        pairs = zip(self._to_basis, self._work(0).continuum, strict=True)
        return [matrix @ coefficients[: matrix.shape[1]] for matrix, coefficients in pairs]

    def jacobian(self, rows: np.ndarray, type_ids: np.ndarray) -> sparse.csc_array:
        """Return ∂(model/σ) by every value in the flattened ``rows``, at the best continuum."""
        work = self._work(len(type_ids))
        derivatives, links = linearize(self.setup, self._unabsorbed, work, rows, type_ids)
        self.jacobians += 1
        placements = work.placements[: len(links)]
        owner = np.repeat(np.arange(len(placements)), placements["end"] - placements["first"])
        stored = np.arange(len(owner))
        slot, which = links[owner, :, 0].astype(int), links[owner, :, 1].astype(int)
        values = derivatives[stored[:, None], which] * links[owner, :, 2:]
        pixel = (stored - placements["offset"][owner])[:, None, None] * WIDTH + np.arange(WIDTH)
        column = (placements["component"][owner, None] * rows.shape[1] + slot)[:, :, None]
        index = tuple(np.broadcast_to(array, values.shape).ravel() for array in (pixel, column))
        padded = sparse.csr_array((values.ravel(), index), shape=(self.setup.data.size, rows.size))
        return padded[self._pixels].tocsc()
