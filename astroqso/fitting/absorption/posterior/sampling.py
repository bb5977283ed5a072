"""Samples of the posterior, drawn by emcee from the compiled likelihood."""

from __future__ import annotations

import itertools
from typing import Any

import numpy as np
from astropy.table import Table

from astroqso.errors import InputError
from astroqso.fitting.absorption.free_parameters import Arrangement
from astroqso.fitting.absorption.posterior.weighting import Weighting
from astroqso.fitting.absorption.residuals import Joint
from astroqso.fitting.settings import Settings
from astroqso.models.absorption import AbsorptionModel

# Emcee's own rule: a chain is trusted when it is so many autocorrelation times long.
_TIMES = 50
_MOST_STORED = 4000


def require_emcee() -> Any:
    """Return emcee, or say how to get it."""
    try:
        import emcee
    except ImportError:
        raise InputError(
            "Sampling needs emcee. Install astroqso's extra `sampling`, "
            "or `pip install emcee corner`."
        ) from None
    return emcee


def sample_posterior(model: AbsorptionModel, weighting: Weighting, settings: Settings) -> Table:
    """Return samples of a fitted model's free parameters but the continuum's.

    The prior is flat within the bounds, with components of one type in order of z.
    """
    emcee, own = require_emcee(), Arrangement(model, weighting.objective)
    if not own.inner + own.outer:
        return Table(meta={"converged": True, "steps": 0})
    grid = own.fine_grid(own.rows, own.type_ids)
    joint = Joint(
        own, grid._replace(negligible=own.coarse_grid().negligible), own.inner + own.outer
    )
    constraints, random = joint.constraints, np.random.default_rng(settings.seed)
    names, lower, upper = constraints.names, constraints.lower, constraints.upper
    order = [
        pair
        for type_id in np.flatnonzero(own.movable)
        for pair in itertools.pairwise(
            names.index(f"z_{i}") for i in np.flatnonzero(own.type_ids == type_id)
        )
    ]
    bluer, redder = np.array(order, dtype=int).reshape(-1, 2).T

    def log_posterior(population: np.ndarray) -> np.ndarray:
        allowed = ((lower <= population) & (population <= upper)).all(axis=1)
        allowed &= (population[:, bluer] <= population[:, redder]).all(axis=1)
        if constraints.has_inequalities:
            allowed[allowed] = [(constraints.margins(x) >= 0).all() for x in population[allowed]]
        result = np.full(len(population), -np.inf)
        if allowed.any():
            result[allowed] = -joint.costs(population[allowed]) / (
                2 * weighting.noise_scale.chi2_scale
            )
        return result

    walkers = max(32, 4 * len(names))
    spread = 0.1 * np.minimum([getattr(model, name).std for name in names], (upper - lower) / 30)
    start = constraints.start + spread * random.standard_normal((walkers, len(names)))
    # Mirrored at the bounds, since a value that lies on one would leave the walkers no spread.
    start = np.where(
        start < lower, 2 * lower - start, np.where(start > upper, 2 * upper - start, start)
    )
    # Differential evolution mixes far faster than the stretch move beyond a few parameters.
    moves = [(emcee.moves.DEMove(), 0.9), (emcee.moves.DEMove(gamma0=1.0), 0.1)]
    sampler = emcee.EnsembleSampler(walkers, len(names), log_posterior, moves=moves, vectorize=True)
    # Emcee wraps the function to print all walkers and a traceback on any exception, even Ctrl-C.
    sampler.log_prob_fn = log_posterior
    state = emcee.State(
        start, random_state=np.random.RandomState(random.integers(2**32)).get_state()
    )
    thin = -(-settings.samples // _MOST_STORED)
    most, stored, converged, time = max(settings.samples // thin, 4), 0, False, np.nan
    while stored < most and not converged:
        more = min(max(stored // 2, 200), most - stored)
        with np.errstate(invalid="ignore"):
            state = sampler.run_mcmc(state, more, thin_by=thin, skip_initial_state_check=True)
            stored += more
            chain = sampler.get_chain(discard=stored // 4)
            time = float(np.max(emcee.autocorr.integrated_time(chain, tol=0)))
        converged = bool(len(chain) > _TIMES * max(time, 1.0))
        settings.report(
            "sampling", stored / most, -2 * weighting.noise_scale.chi2_scale * state.log_prob.max()
        )
    every = max(int(time / 2), 1) if np.isfinite(time) else 1
    meta = {
        "converged": converged,
        "steps": stored * thin,
        "walkers": walkers,
        "autocorrelation_time": time * thin,
        "acceptance": float(sampler.acceptance_fraction.mean()),
    }
    return Table(chain[::-every].reshape(-1, len(names)), names=names, meta=meta)
