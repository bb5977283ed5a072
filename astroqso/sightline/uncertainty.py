"""The covariance of a sight line's clouds, a block at a time: the whole would be too large."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np
from scipy import linalg, sparse

from astroqso.engine.arrays import LOG_N, B, Z
from astroqso.sightline.clouds import WIDTH, Cloud
from astroqso.sightline.decomposition import Decomposition
from astroqso.sightline.species import LYMAN_ALPHA, forest_rate

# The continuum is left free at knots _KNOT_KMS apart, by these shares of itself: beyond a forest,
# and within a dense one.
_KNOT_KMS, _CLEAR_ERROR, _FOREST_ERROR = 700.0, 0.01, 0.03
# Parameters whose derivatives overlap by less than this share are taken to be independent.
_COUPLED, _MOST_COUPLED = 0.02, 900
# What the data leave open gets an error of this many times its range.
_RANGES = 3.0


class Uncertainty:
    """The curvature of the score by all free parameters and the continuum, as a sparse matrix."""

    def __init__(self, fit: Decomposition) -> None:
        self._columns: dict[Cloud, np.ndarray] = {}
        jacobians, priors, count = [], [], 0
        for family in fit.members:
            slots = np.array([Z, B, *range(LOG_N, LOG_N + len(family.ions))])
            spans = _RANGES * np.maximum(np.diff(family.bounds[:, slots], axis=0)[0], 1e-12)
            # Only the ratios of a family's ions tie one cloud's prior to another's.
            clouds, size = fit.clouds(family), 10**6 if family.is_metal else 20
            chosen = (np.arange(len(clouds))[:, None] * WIDTH + slots).ravel()
            jacobians.append(fit.jacobian(clouds)[:, chosen])
            for first in range(0, len(clouds), size):
                own = clouds[first : first + size]
                places = chosen[: len(own) * slots.size]
                curvature = fit.prior_curvature(own)[np.ix_(places, places)]
                priors.append(sparse.csr_array(curvature + np.diag(np.tile(spans**-2, len(own)))))
            for cloud in clouds:
                self._columns[cloud] = np.arange(count, count + slots.size)
                count += slots.size
        knots, errors = _continuum_jacobian(fit)
        whole = sparse.hstack([*jacobians, knots], format="csc")
        normal = whole.T @ whole + sparse.block_diag([*priors, sparse.diags_array(errors**-2)])
        # On a unit diagonal, rounding is the same small prior for every parameter.
        self._size = np.sqrt(normal.diagonal())
        scale = sparse.diags_array(1 / self._size)
        self._normal = sparse.csr_array(scale @ normal @ scale)

    def of(self, clouds: Sequence[Cloud]) -> np.ndarray:
        """Return the covariance of some clouds' z, b and columns, with their neighbours free."""
        own = np.concatenate([self._columns[cloud] for cloud in clouds])
        chosen = own
        for _ in range(2):
            coupling = abs(self._normal[chosen]).max(axis=0).toarray().ravel()
            coupling[chosen] = 0.0
            others = np.argsort(-coupling, kind="stable")[: _MOST_COUPLED // 2]
            chosen = np.concatenate([chosen, others[coupling[others] > _COUPLED]])
        block = self._normal[chosen][:, chosen].toarray() + 1e-10 * np.eye(chosen.size)
        inverse = linalg.solve(block, np.eye(chosen.size, own.size), assume_a="sym")[: own.size]
        return (inverse + inverse.T) / 2 / np.outer(self._size[own], self._size[own])


def _continuum_jacobian(fit: Decomposition) -> tuple[sparse.csc_array, np.ndarray]:
    """Return ∂(model/σ) by the continuum's relative change at each knot, and each one's error."""
    parts, errors = [], []
    for arm, passed in zip(fit.arms, fit.transmissions(), strict=True):
        knot, share = np.divmod((arm.x - arm.x[0]) / _KNOT_KMS, 1)
        model, pixel = arm.continuum * passed / arm.sigma, np.arange(arm.size)
        model = model * (arm.observation.degree is not None)
        places = np.tile(pixel, 2), np.concatenate([knot, knot + 1]).astype(int)
        parts.append(
            sparse.csc_array((np.concatenate([model * (1 - share), model * share]), places))
        )
        v = arm.x[0] + _KNOT_KMS * np.arange(parts[-1].shape[1]) - LYMAN_ALPHA
        dense = min(forest_rate(fit.quasar) / 7e-3, 2.0) * (v < fit.quasar)
        errors.append(np.hypot(_CLEAR_ERROR, _FOREST_ERROR * dense))
    return sparse.csc_array(sparse.block_diag(parts)), np.concatenate(errors)
