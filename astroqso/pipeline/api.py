"""From spectra and keywords to a model, or to a whole result."""

from __future__ import annotations

import itertools
import time
import warnings
from collections.abc import Callable
from typing import Any

from astroqso.errors import AstroqsoWarning, InputError, Interrupted
from astroqso.fitting.fitter import CMAESFitter
from astroqso.io.job import respelt
from astroqso.models.absorption import AbsorptionModel
from astroqso.models.access import plan_of
from astroqso.models.builder.build import build_model
from astroqso.models.orders import ORDERS, one_order
from astroqso.models.pixels import Pixels
from astroqso.models.spectrum_meta import order_numbers, with_meta
from astroqso.pipeline.from_fit import WARNINGS
from astroqso.pipeline.keys import Keys, own_transitions, sort_keys
from astroqso.pipeline.lsf import with_lsf
from astroqso.pipeline.orders import choose_orders, tie_orders
from astroqso.pipeline.result import Result
from astroqso.pipeline.setting_checks import slips


def absorption_model(spectrum: Any, lines: Any = None, **keys: Any) -> AbsorptionModel:
    """Build the model of a spectrum from lines and ranges.

    Parameters
    ----------
    spectrum : specutils.Spectrum or list of them
        The data, in the observed frame. If a spectrum's orders overlap, as ``meta["order"]`` tells,
        each that has pixels in a window becomes a spectrum of the model.
    lines : str or list of str, optional
        Such as ``["MgII 2796", "MgII 2803"]``, or ``"FeII"`` for all that the data cover;
        ``spectrum.meta["lines"]`` by default.
    **keys
        The keys of a job's spectra and absorbers (:doc:`/reference/job`), such as ``z``, ``b``,
        ``log_n``, ``components``, ``resolution`` and ``windows``. They accept Quantities. Without
        ``z``, the range lies around ``spectrum.redshift``. ``continuum`` may also be any astropy
        model, which all windows of a spectrum then share (:doc:`/by_hand`).

        With several spectra, a key may be a list with a value for each. ``spectra`` and
        ``absorbers`` are lists with a dict of keys for each, and the other keywords are their
        defaults. ``transitions`` and ``atomic_data`` add your own lines.

    Returns
    -------
    AbsorptionModel
        Ready for `CMAESFitter`. Where ``components`` is "auto", it has none until it is fitted.
    """
    return _built(_listed(spectrum), lines, keys)[0]


def decompose(
    spectrum: Any,
    lines: Any = None,
    *,
    seed: int | None = None,
    strategy: str = "default",
    criterion: str = "bic",
    noise: str = "estimate",
    reject_spikes: bool | None = None,
    interlopers: bool | None = None,
    prior: str | None = None,
    budget: int | None = None,
    samples: int = 0,
    rivals: int = 0,
    threads: int | None = None,
    progress: Callable[[str, float | None, float], Any] | None = None,
    **keys: Any,
) -> Result:
    """Split the absorption in a spectrum into components, and choose their number.

    Parameters
    ----------
    spectrum, lines
        As for `absorption_model`.
    seed, strategy, criterion, noise, reject_spikes, interlopers, prior, budget
        As for `CMAESFitter`.
    samples, rivals, threads, progress
        Likewise.
    **keys
        As for `absorption_model`.

    Returns
    -------
    Result

    Raises
    ------
    KeyboardInterrupt
        On Ctrl-C. If the search had begun, its ``result`` is the best fit so far.

    Examples
    --------
    >>> import numpy as np
    >>> from astroqso import AbsorptionModel, GaussianLSF, Voigt, decompose, simulate_spectrum
    >>> tau = Voigt("MgII 2796", 1.0, 5, 12.5) + Voigt("MgII 2796", 1.0001, 3, 12)
    >>> truth = AbsorptionModel(tau, GaussianLSF(50_000))
    >>> spectrum = simulate_spectrum(truth, np.arange(5586, 5600, 0.04), seed=1)
    >>> decompose(spectrum, "MgII 2796", z=1.0, seed=1).components["log_n"].round(1).tolist()
    [12.5, 12.0]
    """
    began = time.perf_counter()
    settings: dict[str, Any] = {
        "strategy": strategy,
        "criterion": criterion,
        "noise": noise,
        "reject_spikes": reject_spikes,
        "interlopers": interlopers,
        "prior": prior,
        "budget": budget,
        "samples": samples,
        "rivals": rivals,
    }
    given = _listed(spectrum)
    fitter = CMAESFitter(seed, threads=threads, progress=progress, **respelt(settings))
    model, spectra = _built(given, lines, keys)

    def result_of(fitted: AbsorptionModel) -> Result:
        result = Result.from_fit(fitter, fitted)
        result.fit_seconds = time.perf_counter() - began
        return result

    try:
        return result_of(fitter(model, spectra))
    except Interrupted as interrupt:
        raise Interrupted(result_of(interrupt.result[0])) from None


def _built(spectra: list[Any], lines: Any, keys: Keys) -> tuple[AbsorptionModel, list[Any]]:
    """Return the model, with the warnings that were given in its meta, and its spectra."""
    data = [Pixels.of(each) for each in spectra]
    instruments, absorbers = sort_keys(keys | {"lines": lines}, len(data))
    transitions = own_transitions(keys)
    spectra = list(map(_as_fitted, spectra, data, instruments))

    def build(data: list[Pixels], instruments: list[Keys]) -> tuple[AbsorptionModel, list[str]]:
        complete, notes = zip(*map(with_lsf, instruments, data), strict=True)
        model = build_model(data, complete, absorbers, transitions)
        return model, [*itertools.chain(*notes), *slips(model, data, instruments)]

    if any(order_numbers(each.meta, each.size) is not None for each in data):
        # A first model, of the spectra as they are, shows where the windows lie.
        with warnings.catch_warnings(action="ignore", category=AstroqsoWarning):
            merged, _ = build(data, [each | {"free": []} for each in instruments])
        sources = choose_orders(data, instruments, plan_of(merged).windows)
        spectra = [
            spectra[position] if order is None else one_order(spectra[position], order)
            for position, order, _ in sources
        ]
        model, notes = build([Pixels.of(each) for each in spectra], [s.keys for s in sources])
        tie_orders(model, sources)
        model.meta[ORDERS] = [[source.position, source.order] for source in sources]
    else:
        model, notes = build(data, instruments)
    notes = list(dict.fromkeys(notes))
    for note in notes:
        warnings.warn(note, AstroqsoWarning, stacklevel=3)
    if notes:
        model.meta[WARNINGS] = notes
    return model, spectra


def _as_fitted(spectrum: Any, pixels: Pixels, keys: Keys) -> Any:
    """Return a spectrum whose meta holds all that is known of it, for the result to keep."""
    meta = dict(pixels.meta)
    if keys.get("medium"):
        meta |= {"medium": keys["medium"], "medium_source": "given"}
    same = meta.keys() == spectrum.meta.keys() and not keys.get("medium")
    return spectrum if same else with_meta(spectrum, meta)


def _listed(spectrum: Any) -> list[Any]:
    spectra = list(spectrum) if isinstance(spectrum, list | tuple) else [spectrum]
    if not spectra:
        raise InputError("Give at least one spectrum.")
    return spectra
