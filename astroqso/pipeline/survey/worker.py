"""What runs on a worker: a batch of targets, each within its time limit."""

from __future__ import annotations

import hashlib
import io
import json
import os
import pickle
import secrets
import threading
import time
import warnings
from collections.abc import Callable, Sequence
from concurrent.futures import Future, wait
from functools import cache
from pathlib import Path
from queue import SimpleQueue
from typing import Any

import numpy as np
from astropy import units as u
from astropy.nddata import StdDevUncertainty
from astropy.table import Table
from specutils import Spectrum

from astroqso import __version__
from astroqso.engine.forward import differences
from astroqso.errors import AstroqsoWarning, InputError
from astroqso.fitting.fitter import CMAESFitter
from astroqso.io.job import checked_job, is_path
from astroqso.io.spectra.partner import find_partner
from astroqso.io.spectra.record import Request
from astroqso.models.absorption import AbsorptionModel
from astroqso.models.components import Voigt
from astroqso.models.lsf import GaussianLSF
from astroqso.pipeline.api import absorption_model, decompose
from astroqso.pipeline.job import run_job
from astroqso.pipeline.sightline import fit_sightline, run_sightline
from astroqso.pipeline.survey.messages import Outcome, Task, failure

# Python's warning filters and Matplotlib belong to the whole process.
_ONE_AT_A_TIME = threading.Lock()


class _TooLong(Exception):
    """The time limit has passed."""


@cache
def prepare(version: str) -> None:
    """Compile or load the kernels by small fits, so that no target's time is spent on that."""
    if version != __version__:
        raise InputError(
            f"A worker has astroqso {__version__}, but the survey was started with {version}. "
            "Install the same version everywhere."
        )
    tau = Voigt("MgII 2796", 1.0, 5, 12.5) + Voigt("MgII 2796", 1.0001, 3, 12)
    # Made by hand, since the imports of simulate_spectrum would delay every worker's start.
    wavelength = np.arange(5586, 5600, 0.04) * u.AA
    error = np.full(wavelength.size, 0.02)
    flux = AbsorptionModel(tau, GaussianLSF(50_000))(wavelength.value)
    flux = np.random.default_rng(1).normal(flux, error) * u.one
    spectrum = Spectrum(spectral_axis=wavelength, flux=flux, uncertainty=StdDevUncertainty(error))
    keys: dict[str, Any] = {"lines": "MgII 2796", "z": 1.0, "resolution": 50_000}
    with warnings.catch_warnings(action="ignore"):
        for components in ("auto", 2):
            decompose(spectrum, components=components, seed=1, threads=1, **keys)
        # The paper's way of keeping bounds, and a single component's profile, have their own.
        fitter = CMAESFitter(1, strategy="paper", max_evaluations=500, threads=1)
        fitter(absorption_model(spectrum, components=1, **keys), spectrum)
        tau(wavelength.value)
        fit_sightline(spectrum, 1.5, resolution=50_000)
    # Only a fit of dozens of components reaches this one.
    rows, kinds, marks = np.empty((0, 1)), np.empty(0, np.int64), np.empty(0, bool)
    differences(rows, kinds, rows, kinds, marks, marks)


def fit_batch(
    tasks: Sequence[Task], *, seconds: float, version: str, time_limit: float, figures: bool
) -> tuple[list[Outcome], float]:
    """Begin tasks for so many seconds. Return their outcomes, at least one, and the time taken."""
    with _ONE_AT_A_TIME:
        prepare(version)
        began, outcomes = time.monotonic(), []
        for task in tasks:
            outcomes.append(_outcome(task, time_limit, figures))
            if time.monotonic() - began > seconds:
                break
        return outcomes, time.monotonic() - began


def _outcome(task: Task, time_limit: float, figures: bool) -> Outcome:
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("ignore")
        warnings.simplefilter("always", AstroqsoWarning)
        try:
            return _within(time_limit, lambda check: _fit(task, check, caught, figures))
        except _TooLong:
            reason = f"The time limit of {time_limit:g} s has passed. Raise it with --time-limit."
        except InputError as error:
            reason = str(error)
        except Exception as error:  # Whatever one target does, the others go on.
            reason = f"{type(error).__name__}: {error}"
    return failure(task.id, reason)


def _within(seconds: float, work: Callable[[Callable[..., None]], Outcome]) -> Outcome:
    """Return ``work(check)``, or raise `_TooLong`.

    A fit calls ``check`` often, and is stopped by it. A read from a stalled disk calls nothing,
    so the work is done by another thread, which can be left behind.
    """
    deadline = time.monotonic() + seconds
    done: Future[Outcome] = Future()

    def check(*_: Any) -> None:
        if time.monotonic() > deadline:
            raise _TooLong

    def run() -> None:
        try:
            done.set_result(work(check))
        except Exception as error:
            done.set_exception(error)

    inbox = _inbox(os.getpid())
    inbox.put(run)
    # The extra second lets a fit stop by itself before the next one starts.
    if not wait([done], min(seconds + 1, threading.TIMEOUT_MAX)).done:
        inbox.put(None)
        _inbox.cache_clear()
        raise _TooLong
    return done.result()


@cache
def _inbox(process: int) -> SimpleQueue[Callable[[], None] | None]:
    """Return the queue of this process's fitting thread, which None ends.

    One thread serves every target, since a short fit takes a tenth longer in a new one.
    """
    inbox: SimpleQueue[Callable[[], None] | None] = SimpleQueue()

    def serve() -> None:
        while run := inbox.get():
            run()

    threading.Thread(target=serve, name="astroqso-target", daemon=True).start()
    return inbox


def _fit(
    task: Task, check: Callable[..., None], caught: list[warnings.WarningMessage], figures: bool
) -> Outcome:
    # Taken before the fit, so that a file which changes in between is fitted again next time.
    key = fingerprint(task.job)
    if key == task.stored:
        return Outcome(None)
    run = run_sightline if "z_quasar" in task.job else run_job
    result = run(task.job, threads=1, progress=check)
    notes = dict.fromkeys([*(str(each.message) for each in caught), *result.warnings])
    record = {
        "id": task.id,
        "status": "ok",
        "message": " ".join(notes),
        "fingerprint": key,
        "n_components": int(result.n_components),
        "chi2": float(result.chi2),
        "n_pixels": int(result.n_pixels),
        "seed": int(result.seed),
        "components": _columns(_components(result)),
        "totals": _columns(getattr(result, "systems", result.totals)),
    }
    return Outcome(record, _picture(result) if figures else None)


def _components(result: Any) -> Table:
    """Return a fit's components. Those of a sight line get the number of their system."""
    table = Table(result.components)
    if "system" in result.totals.colnames:
        systems = dict(result.totals.iterrows("absorber", "system"))
        table["system"] = np.array([systems[each] for each in table["absorber"]], dtype=int)
    return table


def _columns(table: Table) -> dict[str, Any]:
    kinds = {"i": "int", "f": "float", "b": "bool", "U": "str"}
    return {
        name: {
            "type": kinds[column.dtype.kind],
            "unit": None if column.unit is None else str(column.unit),
            "values": column.tolist(),
        }
        for name, column in table.columns.items()
    }


def _picture(result: Any) -> bytes:
    picture = io.BytesIO()
    result.plot().savefig(picture, format="png")
    return picture.getvalue()


def fingerprint(job: dict[str, Any]) -> str:
    """Return a digest of a job's settings and of its files' content, wherever these lie."""

    def described(keys: dict[str, Any]) -> dict[str, Any]:
        return {
            key: _content(os.fspath(value)) if is_path(key, value) else value
            for key, value in keys.items()
        }

    quasar = {key: job[key] for key in job.keys() & {"z_quasar"}}
    # It settles the paths as the fit will.
    job = checked_job({key: value for key, value in job.items() if key not in quasar})
    tables = [described(job | quasar | {"spectra": 0, "absorbers": 0})]
    for spectrum in job["spectra"]:
        if "error_file" not in spectrum:
            spectrum = spectrum | {"error_file": find_partner(Request.of(spectrum["file"]).name)}
        tables.append(described(spectrum))
    tables += map(described, job.get("absorbers", ()))
    text = json.dumps(tables, sort_keys=True, default=lambda value: pickle.dumps(value, 4).hex())
    return hashlib.sha256(text.encode()).hexdigest()


def _content(name: str) -> str:
    """Return a file's digest, followed by any choice of extension, such as ``[2]``."""
    path = Request.of(name).name
    try:
        if Path(path).is_fifo() or Path(path).is_char_device():
            raise InputError(f"{path} is a pipe or a device. Save its content as a file.")
        with Path(path).open("rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest() + name.removeprefix(path)
    except OSError:
        return secrets.token_hex()  # This matches nothing, and the reader will say what is wrong.
