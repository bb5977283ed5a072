"""Threads that share the members of a population.

A population may take only a millisecond, and waking a thread takes a good part of that. So the
leader does not sleep while a helper finishes, nor the helpers between populations in quick turn.
"""

import os
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from functools import cache, partial
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils

from astroqso.engine.arrays import Absorption, Setup, Workspace
from astroqso.engine.forward import evaluate
from astroqso.engine.simd import intrinsic
from astroqso.jit import kernel

# Helpers stay awake if the last pause was shorter than this, for about as long.
_SHORT_SECONDS, _PATIENCE = 2e-3, 3000
# A population's counts of members, and whether the next one has begun.
_TAKEN, _DONE, _RELIEVED = range(3)


@intrinsic
def _add(typing: Any, counts: Any, index: Any, amount: Any) -> Any:
    """Add to a count that other threads use too, and return what it was."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(counts)(context, builder, values[0]).data
        return builder.atomic_rmw("add", builder.gep(data, [values[1]]), values[2], "seq_cst")

    return types.int64(counts, types.intp, types.int64), generate


@intrinsic
def _give_way(typing: Any) -> Any:
    """Let any other thread that waits for this processor have it."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        if os.name == "posix":
            function_type = ir.FunctionType(ir.IntType(32), [])
            builder.call(
                cgutils.get_or_insert_function(builder.module, function_type, "sched_yield"), []
            )

    return types.void(), generate


@kernel
def _evaluate_members(
    setup: Setup, background: Absorption, type_ids: Any, places: Any, population: Any, chi2: Any,
    counts: Any, earlier: Any, threads: int, work: Workspace, rows: Any, patience: int,
) -> None:  # fmt: skip
    """Evaluate members until none is left. The leader, whose ``patience`` is −1, waits for all."""
    if patience < 0:
        # Only now has the leader let go of Python's lock, which the helpers need to join it.
        _add(earlier, _RELIEVED, 1)
    done, size = 0, len(population)
    while True:
        # Each turn at the shared counts stalls the thread, so the turns begin long and get shorter.
        share = max((size - _add(counts, _TAKEN, 0)) // (2 * threads), 1)
        first = _add(counts, _TAKEN, share)
        if first >= size:
            break
        for member in range(first, min(first + share, size)):
            for index in range(len(places)):
                rows.flat[places[index]] = population[member, index]
            chi2[member] = evaluate(setup, background, work, rows, type_ids)[0]
            done += 1
    _add(counts, _DONE, done)
    while patience < 0 and _add(counts, _DONE, 0) < size:
        _give_way()
    while patience > 0 and not _add(counts, _RELIEVED, 0):
        _give_way()
        patience -= 1


class ThreadPool:
    """The calling thread, which leads, and up to ``threads`` − 1 helpers."""

    def __init__(self, threads: int) -> None:
        self._helpers = ThreadPoolExecutor(max(threads - 1, 1), thread_name_prefix="astroqso")
        self._counts, self._ended = np.zeros(3, np.int64), 0.0

    def costs(
        self,
        setup: Setup,
        background: Absorption,
        works: Sequence[Workspace],
        rows: np.ndarray,
        type_ids: np.ndarray,
        places: np.ndarray,
        population: np.ndarray,
    ) -> np.ndarray:
        """Return χ² of each member, on one thread for each of the ``works``."""
        chi2, counts, earlier = np.empty(len(population)), np.zeros(3, np.int64), self._counts
        shared = setup, background, type_ids, places, population, chi2, counts, earlier, len(works)
        join = partial(_evaluate_members, *shared)
        self._counts = counts
        patience = _PATIENCE if time.perf_counter() - self._ended < _SHORT_SECONDS else 0
        for work in works[1:]:
            self._helpers.submit(join, work, rows.copy(), patience)
        join(works[0], rows.copy(), -1)
        self._ended = time.perf_counter()
        return chi2


@cache
def pool_of(threads: int, process: int) -> ThreadPool:
    """Return this process's team; a forked child does not inherit its parent's threads."""
    return ThreadPool(threads)
