"""A background that is changed in place, for spectra too long to be frozen afresh at each move.

Each call costs only as much as the pixels that it reaches. The continuum is known, not solved.
"""

from typing import Any

import numpy as np

from astroqso.engine.arrays import LOG_N, Absorption, Setup, Workspace
from astroqso.engine.forward import copy_sums, evaluate, fine_blocks_of
from astroqso.engine.matched_filter import correlate
from astroqso.engine.priors import add_components
from astroqso.engine.simd import load, store
from astroqso.jit import kernel


@kernel
def include(
    setup: Setup, absorption: Absorption, work: Workspace, rows: Any, type_ids: Any, fit: Any
) -> float:
    """Add components to ``absorption``, or take out those of type ~k; return the cost.

    ``fit`` holds the model and the residuals, both over σ, and is kept up to date.
    """
    cost, spans = evaluate(setup, absorption, work, rows, type_ids)
    for index in range(spans):
        for block in fine_blocks_of(setup.bands, work.spans[index]):
            store(absorption.tau, (0, block), load(work.absorption.tau, (0, block)))
        for block in range(work.spans[index].first, work.spans[index].end):
            passed = load(work.absorption.transmission, block)
            store(absorption.transmission, block, passed)
            model = passed * load(setup.basis, (0, block))
            store(fit, (0, block), model)
            store(fit, (1, block), load(setup.data, block) - model)
    copy_sums(work.absorption, absorption)
    return cost


@kernel
def prior_cost(setup: Setup, rows: Any, type_ids: Any, prior_sums: Any) -> float:
    """Add components to their absorbers' sums, and return −2 ln prior of all that these hold."""
    return add_components(setup, rows, type_ids, prior_sums)


@kernel
def correlations(setup: Setup, fit: Any, trials: np.ndarray) -> np.ndarray:
    """Return the matched filter's t·r and t·t for each trial of type 0, which has one ion."""
    found, sums = np.empty((2, len(trials))), np.empty((3, trials.shape[1]))
    for index in range(len(trials)):
        correlate(setup, fit, trials[index : index + 1], 0, sums)
        found[0, index], found[1, index] = sums[0, LOG_N], sums[1, LOG_N]
    return found
