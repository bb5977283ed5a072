"""Starting or joining a Dask cluster."""

from __future__ import annotations

import logging
import multiprocessing
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from importlib.util import find_spec
from typing import Any

from astroqso.errors import InputError
from astroqso.pipeline.survey.messages import WORKER_MODULE

_LOCAL = {
    # These watchers would take the interpreter from a fit hundreds of times a second.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "500ms",
    "distributed.admin.system-monitor.interval": "5s",
    "distributed.admin.system-monitor.gil.enabled": False,
    "distributed.worker.memory.monitor-interval": "1s",
    # A worker holds no results that it could put aside, so a pause would never end.
    "distributed.worker.memory.target": False,
    "distributed.worker.memory.spill": False,
    "distributed.worker.memory.pause": False,
    # Nor need it hand memory back to the system between fits, only to ask for it again.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None,
    # The survey has its own second try for what was on a worker that died.
    "distributed.scheduler.allowed-failures": 1,
    "distributed.scheduler.http.routes": [],
    "distributed.worker.http.routes": [],
}
# Ctrl-C reaches every process of a terminal. The driver takes it, and closes the workers.
_IGNORE_CTRL_C = "import signal; signal.signal(signal.SIGINT, signal.SIG_IGN)"


def require_dask() -> None:
    """Say how to install Dask, if it is missing."""
    if find_spec("distributed") is None:
        raise InputError(
            "A survey needs Dask, which is not installed. Run pip install 'dask[distributed]', "
            "or pip install '.[survey]' in astroqso's source folder."
        )


def refuse_in_starting_worker() -> None:
    """Explain why a script would start a survey again in each of its own workers."""
    # Python marks a new process so while that imports the main script.
    if getattr(multiprocessing.current_process(), "_inheriting", False):
        raise InputError(
            'Each worker imports this script. Call fit_survey under `if __name__ == "__main__":`.'
        )


@contextmanager
def connect(client: Any, workers: int | None, most: int) -> Iterator[Any]:
    """Yield a client: the user's own, one for an address, or one for a new local cluster.

    A local cluster has ``workers``, or one for each processor, but no more than ``most``.
    """
    from distributed import Client

    if isinstance(client, Client):
        yield client
    elif client is None:
        with _local(workers, most) as cluster, Client(cluster, set_as_default=False) as own:
            yield own
    else:
        try:
            own = Client(client, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(
                f"Cannot reach a Dask scheduler at {client}: {error}. "
                "Give the address that `dask scheduler` printed."
            ) from None
        with _quiet(), own:
            yield own


@contextmanager
def _quiet() -> Iterator[None]:
    """Keep a client from logging a traceback when it loses its scheduler. The survey says so."""
    levels = {handler: handler.level for handler in logging.getLogger("distributed").handlers}
    for handler in levels:
        handler.setLevel(logging.CRITICAL)
    try:
        yield
    finally:
        for handler, level in levels.items():
            handler.setLevel(level)


@contextmanager
def _local(workers: int | None, most: int) -> Iterator[Any]:
    import dask
    from dask.system import CPU_COUNT
    from distributed import LocalCluster

    with (
        dask.config.set(_LOCAL),
        tempfile.TemporaryDirectory(prefix="astroqso-", ignore_cleanup_errors=True) as scratch,
        # Dask starts its workers with one thread each for BLAS and OpenMP.
        LocalCluster(
            n_workers=min(workers or CPU_COUNT, most),
            threads_per_worker=1,
            processes=True,
            host="127.0.0.1",
            dashboard_address=None,
            # Even without a dashboard the scheduler opens a web port, by default 8787.
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            local_directory=scratch,
            silence_logs=logging.CRITICAL,
            preload=[_IGNORE_CTRL_C, WORKER_MODULE],
        ) as cluster,
    ):
        yield cluster
