"""The covariance of an absorption model's free parameters, on real noise."""

from __future__ import annotations

import numpy as np
from scipy import linalg, sparse

from astroqso.engine.arrays import LOG_N
from astroqso.engine.problem import Problem
from astroqso.fitting.absorption.free_parameters import Arrangement
from astroqso.fitting.absorption.posterior.likelihood import Grid
from astroqso.fitting.absorption.posterior.noise import Noise
from astroqso.fitting.absorption.posterior.weighting import Weighting
from astroqso.fitting.absorption.residuals import conditioning, model_jacobian, prior_terms
from astroqso.models.access import plan_of
from astroqso.models.forward import component_lines, widths_and_depths

# What the data leave open gets an error of so many times its range. A faint line's flux is linear
# in N, whose error follows from that of log N only if this is far beyond it, and spans all of N.
_RANGES, _COLUMN_RANGES = 3.0, 300.0
# The engine computes all of a line whose optical depth is so many times the negligible.
_VISIBLE = 100.0
# Where the other parameters raise a variance by this factor, only rounding keeps it finite.
_REDUNDANT = 1e10


def covariance_of_fit(
    arrangement: Arrangement,
    problem: Problem,
    grid: Grid,
    weighting: Weighting,
    notes: list[str] | None = None,
) -> np.ndarray:
    """Return A⁻¹ (JᵀΣJ + P) A⁻¹ with A = JᵀJ + P, for noise Σ and the priors' curvature P.

    If parameters of an astropy continuum are redundant, that is added to the ``notes``.
    """
    constraints, names = arrangement.constraints, arrangement.source.param_names
    if not constraints.names:
        return np.empty((0, 0))
    chain = constraints.derivative(constraints.start)
    moving = [names[i] for i in np.flatnonzero(chain.any(axis=1))]
    rows, factors = _lifted(arrangement, grid)
    whole = model_jacobian(arrangement, problem, grid, rows, arrangement.values, moving)
    places = plan_of(arrangement.source).places
    if (factors != 1).any():
        by_name = [factors.flat[places[name]] if name in places else 1.0 for name in names]
        whole = sparse.csc_array(whole @ sparse.diags_array(by_name))
    mixing = None
    if arrangement.objective.astropy_continua:
        mixing = conditioning(arrangement, whole)
        whole, mixing = whole @ mixing, mixing[constraints.free][:, constraints.free].toarray()
    tied = np.count_nonzero(chain) > chain.shape[1]
    jacobian = whole @ sparse.csc_array(chain) if tied else whole[:, constraints.free]
    envelope, jacobian = jacobian[problem.n_pixels :], jacobian[: problem.n_pixels]

    spans = _RANGES * (constraints.upper - constraints.lower)
    columns = np.array([name.startswith("log_n") for name in constraints.names])
    room = 10 ** (constraints.upper - constraints.start)[columns]
    spans[columns] = np.maximum(_COLUMN_RANGES * spans[columns], room)
    prior = spans**-2.0
    normal = (jacobian.T @ jacobian).toarray()
    variances = weighting.variances()
    typical = float(np.median(variances))
    noise = [weighting.noise(index) for index in range(len(weighting.around))]
    if np.ptp(variances) == 0 and not any(each.correlations for each in noise):
        meat = typical * normal
    else:
        covariance = _noise_matrix(weighting.objective.window, noise, variances)
        meat = (jacobian.T @ (covariance @ jacobian)).toarray()
    if arrangement.objective.physical:
        hessian, to_free = (
            prior_terms(arrangement, problem, arrangement.rows)[2],
            sparse.csc_array(chain),
        )
        hessian = (to_free.T @ hessian @ to_free + envelope.T @ envelope).toarray()
        normal, meat = normal + hessian, meat + hessian
    # On a unit diagonal, rounding is the same small prior for every parameter.
    size = np.sqrt(np.maximum(normal.diagonal() + typical * prior, 1e-200))
    scale = np.outer(size, size)
    faint = np.diag(typical * prior / size**2 + 1e-12)
    inverse = linalg.cho_solve(linalg.cho_factor(normal / scale + faint), np.eye(size.size))
    covariance = inverse @ (meat / scale + typical * faint) @ inverse / scale
    if mixing is not None:
        if notes is not None:
            notes += _redundant(arrangement, inverse.diagonal() > _REDUNDANT)
        covariance = mixing @ covariance @ mixing.T
    return (covariance + covariance.T) / 2


def _redundant(arrangement: Arrangement, loose: np.ndarray) -> list[str]:
    """Return a warning for each astropy continuum with free parameters that are ``loose``."""
    names, notes = np.array(arrangement.constraints.names)[loose].tolist(), []
    for each in arrangement.objective.astropy_continua.values():
        # The solved parameters were mixed, so none of them can be singled out.
        own = [name for name in each.names if name in names and name not in each.solved]
        if own := own or each.solved * any(name in names for name in each.solved):
            series = any(name not in each.names for name in each.solved)
            notes.append(
                f"The data do not determine {', '.join(own)}. Fix what is redundant, such as the "
                "x_0 of a power law, give a polynomial its domain, or widen the windows."
                + ' The windows have Legendre series too, unless continuum = "normalized".'
                * series
            )
    return notes


def _lifted(arrangement: Arrangement, grid: Grid) -> tuple[np.ndarray, np.ndarray]:
    """Return rows whose faintest columns are raised into view, and the factors on their slopes.

    A line that is too faint to be computed has no slope, and so would have no limit.
    """
    rows, factors = arrangement.rows.copy(), np.ones(arrangement.rows.shape)
    for index, type_id in enumerate(arrangement.types):
        own = np.flatnonzero(arrangement.type_ids == index)
        lines = component_lines(plan_of(arrangement.source), arrangement.values, type_id.component)
        depths = widths_and_depths(lines, rows[own])[1] / (_VISIBLE * grid.negligible)
        slots = np.unique(lines["slot"])
        for slot in slots:
            factors[own, slot] = np.minimum(depths[:, lines["slot"] == slot].max(axis=1), 1.0)
        factors[own, :LOG_N] = factors[np.ix_(own, slots)].max(axis=1, keepdims=True)
    rows[:, LOG_N:] -= np.log10(factors[:, LOG_N:])
    return rows, factors


def _noise_matrix(
    window: np.ndarray, noise: list[Noise], variances: np.ndarray
) -> sparse.csr_array:
    """Return the covariance of the pixels, from the noise of the ``window`` that each lies in."""
    sigma, bands, offsets = np.sqrt(variances), [variances], [0]
    for lag in range(1, min(max(len(each.correlations) for each in noise) + 1, sigma.size)):
        rho = np.array([(*each.correlations[lag - 1 :], 0.0)[0] for each in noise])
        same = window[lag:] == window[:-lag]
        bands += 2 * [rho[window[lag:]] * sigma[lag:] * sigma[:-lag] * same]
        offsets += [lag, -lag]
    return sparse.diags_array(bands, offsets=offsets, format="csr")
