"""Decompositions that fit about equally well: finding them, and choosing between them."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from astroqso.constants import C_KMS
from astroqso.engine.arrays import LOG_N, B, Z
from astroqso.engine.problem import Problem
from astroqso.fitting.absorption.posterior.criterion import NoiseScale
from astroqso.fitting.absorption.search.driver import Alternative, Search
from astroqso.fitting.absorption.search.moves import HIDDEN, Moves, State
from astroqso.models.access import plan_of
from astroqso.models.forward import widths_and_depths
from astroqso.models.lines import default_ranges

# A smaller difference in the criterion is not strong evidence (Kass & Raftery 1995).
EQUALLY_GOOD = 6.0
_MOST_FINISHED = 40


def find_rivals(search: Search, noise_scale: NoiseScale, seeds: int) -> list[State]:
    """Search from other random starts. Return the minima near the best, best first."""
    greedy = search.greedy

    def score(state: State) -> float:
        return greedy.criterion.score(state, noise_scale) / noise_scale.chi2_scale

    met, own = [greedy.state], search.moves.arrangement
    for _ in range(seeds):
        search.restart(met)
    counts = (np.bincount(state.type_ids, minlength=len(own.least)) for state in met)
    met = [
        s
        for s, n in zip(met, counts, strict=True)
        if (n >= own.least).all() & (n <= own.most).all()
    ]
    best = min(map(score, met))
    # A state met on the way is unfinished, and may yet fall.
    near = distinct(sorted((s for s in met if score(s) < best + 2 * EQUALLY_GOOD), key=score))
    finished = [search.moves.finish(state) for state in near[:_MOST_FINISHED]]
    finished.sort(key=score if greedy.auto_types else lambda state: state.cost)
    greedy.accept(finished[0], "comparing rivals")
    return distinct([s for s in finished if score(s) < score(finished[0]) + EQUALLY_GOOD])


def distinct(states: list[State]) -> list[State]:
    """Return the first of each set of states that are the same decomposition."""
    kept: list[tuple[State, np.ndarray, np.ndarray]] = []
    for state in states:
        order = np.lexsort((state.rows[:, Z], state.type_ids))
        rows, type_ids = state.rows[order], state.type_ids[order]
        if not any(np.array_equal(type_ids, k) and _same(rows, r) for _, r, k in kept):
            kept.append((state, rows, type_ids))
    return [state for state, _, _ in kept]


def _same(one: np.ndarray, two: np.ndarray) -> bool:
    """Return whether each component has moved by under b / 2, and changed by under a factor 2."""
    moved = C_KMS * np.abs(one[:, Z] - two[:, Z]) / (1 + one[:, Z])
    changed = np.abs(one[:, LOG_N:].max(axis=1) - two[:, LOG_N:].max(axis=1))
    return bool((moved < np.maximum(one[:, B], two[:, B]) / 2).all() and (changed < 0.3).all())


def most_probable_minimum(
    moves: Moves, probable: Callable[[], Problem], state: State, chi2_scale: Callable[[], float]
) -> tuple[State, list[Alternative]]:
    """Choose between the thick and the thin minimum of χ² that a narrow core can have.

    Both are least-squares solutions, and noise often favours the thick one, which hides decades of
    column. So within a default range of log N, the priors of the ``probable`` problem decide, with
    χ² in this ``chi2_scale``. Also returns the lower minima that were passed over.
    """
    own, passed = moves.arrangement, []
    for tag in state.tags.tolist():
        index = int((state.tags == tag).argmax())
        row, type_id = state.rows[index], state.type_ids[index]
        lines = moves.lines[type_id]
        depths = widths_and_depths(lines, row)[1]
        if not moves.movable[type_id] or depths.max(initial=0) < HIDDEN:
            continue
        slot = lines["slot"][depths.argmax()]
        absorber = plan_of(own.source).absorbers[own.types[type_id].component.absorber]
        column = absorber.column(absorber.ions[slot - LOG_N])
        if moves.bounds[1, type_id, slot] != default_ranges(absorber, 0.0)[column][1]:
            continue
        rows = state.rows.copy()
        rows[index] = moves.thinned(row, type_id)
        thin = moves.finish(state._replace(rows=rows))
        before, after = ((10 ** s.rows[s.type_ids == type_id, slot]).sum() for s in (state, thin))
        if after > before / 2:
            continue
        thick_prior, thin_prior = (probable().prior(s.rows, s.type_ids)[0] for s in (state, thin))
        if thin.cost - state.cost < chi2_scale() * (thick_prior - thin_prior):
            if thin.cost > state.cost:
                passed.append(Alternative(state, state.cost - thin.cost, thin))
            state = thin
    return state, passed
