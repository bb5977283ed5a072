"""How much hydrogen a black Lyman break can hide.

The widths of saturated Lyman lines seem to fix the column of the components that were fitted. But
a cold cloud in their core changes neither those widths nor a black break, and shows only in its
damping wings. No refit of the present components finds that, so it is tried by itself.
"""

from __future__ import annotations

import math

import numpy as np

from astroqso.engine.arrays import LOG_N, TEMPERATURE, B
from astroqso.engine.profiles import LYMAN_LIMIT
from astroqso.fitting.absorption.search.moves import Moves, State

# The totals that are tried, in dex above the best.
_STEPS = (0.1, 0.2, 0.3, 0.45, 0.6, 0.8, 1.05)
# No zero level is known well enough to vouch for less than this share of the light.
_BLACK = 0.01


def hidden_dex(moves: Moves, state: State, own: np.ndarray, slot: int, rise: float) -> float:
    """Return how many dex a cold cloud can add to some components' total, for a ``rise`` in χ²."""
    thickest = own[state.rows[own, slot].argmax()]
    type_id = int(state.type_ids[thickest])
    lines = moves.lines[type_id]
    # A given number of components is the user's word that there is no other cloud.
    if type_id not in moves.arrangement.auto_types:
        return 0.0
    if not ((lines["profile"] == LYMAN_LIMIT) & (lines["slot"] == slot)).any():
        return 0.0
    rows, type_ids = (
        np.vstack([state.rows, state.rows[thickest]]),
        np.append(state.type_ids, type_id),
    )
    rows[-1, [B, TEMPERATURE]], rows[-1, LOG_N:] = moves.bounds[0, type_id, [B, TEMPERATURE]], 0.0
    total, found = (10 ** state.rows[own, slot]).sum(), 0.0
    present = moves.problem.predict(state.rows, state.type_ids)
    lit = present.transmission > _BLACK
    without = present.residuals[lit]
    for dex in _STEPS:
        rows[-1, slot] = math.log10(total * (10**dex - 1))
        residuals = moves.problem.predict(rows, type_ids).residuals[lit]
        if residuals @ residuals - without @ without > rise:
            break
        found = dex
    return found
