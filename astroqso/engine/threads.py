"""Evaluating the members of a CMA-ES population on several threads.

A population may take only a millisecond, and waking a sleeping thread takes a good part of that. So
threads spin instead of sleeping: the calling thread (the leader) while the workers finish, and the
workers for a short while after each population, in case the next follows at once.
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

# Chosen for speed: if the last pause between populations was shorter than this many seconds, the
# workers spin for this many turns, which takes about as long.
_SHORT_SECONDS, _PATIENCE = 2e-3, 3000
# The counters that threads share: members taken, members done, and whether the next population has
# begun.
_TAKEN, _DONE, _NEXT_BEGUN = range(3)


@intrinsic
def _add(typing: Any, counts: Any, index: Any, amount: Any) -> Any:
    """Add atomically to a shared counter, and return its value before."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(counts)(context, builder, values[0]).data
        return builder.atomic_rmw("add", builder.gep(data, [values[1]]), values[2], "seq_cst")

    return types.int64(counts, types.intp, types.int64), generate


@intrinsic
def _yield_processor(typing: Any) -> Any:
    """Let any other thread that waits for this processor run."""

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
    """Take and evaluate members until none is left.

    The leader has a ``patience`` of −1, and then waits until all are done. A worker spins for up to
    ``patience`` turns. ``earlier`` holds the counters of the population before.
    """
    if patience < 0:
        # Release the spinning workers only now: they need the GIL, which the leader has just
        # dropped.
        _add(earlier, _NEXT_BEGUN, 1)
    done, size = 0, len(population)
    while True:
        # Each atomic operation stalls the thread. So take large shares at first, and small ones
        # near the end to balance the load.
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
        _yield_processor()
    while patience > 0 and not _add(counts, _NEXT_BEGUN, 0):
        _yield_processor()
        patience -= 1


class ThreadPool:
    """The calling thread, which leads, and up to ``threads`` − 1 workers."""

    def __init__(self, threads: int) -> None:
        self._workers = ThreadPoolExecutor(max(threads - 1, 1), thread_name_prefix="astroqso")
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
            self._workers.submit(join, work, rows.copy(), patience)
        join(works[0], rows.copy(), -1)
        self._ended = time.perf_counter()
        return chi2


@cache
def pool_of(threads: int, process: int) -> ThreadPool:
    """Return this process's pool; a forked child does not inherit its parent's threads."""
    return ThreadPool(threads)
