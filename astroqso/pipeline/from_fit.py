"""From a fitter's last fit to all that a result holds."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from scipy.optimize import OptimizeResult

from astroqso.analysis.tables import rival_table
from astroqso.errors import InputError
from astroqso.fitting.absorption.posterior.likelihood import windows_of
from astroqso.fitting.fitter import CMAESFitter
from astroqso.fitting.inputs import spectrum_of
from astroqso.models.access import plan_of, set_plan
from astroqso.models.pixels import Pixels

# Where a model's meta keeps the warnings that were given when it was built.
WARNINGS = "warnings"
_SETTINGS = (
    *("strategy", "criterion", "noise", "reject_spikes", "interlopers", "prior", "budget"),
    *("samples", "rivals", "seed"),
)


def result_arguments(fitter: Any, fitted: Any) -> dict[str, Any]:
    """Return the arguments of the `Result` of a fitter's last fit."""
    if not isinstance(fitter, CMAESFitter):
        raise InputError(
            f"A result needs a CMAESFitter, not {type(fitter).__name__}. After another fitter, "
            'polish its model with CMAESFitter(strategy="local").'
        )
    if (last := fitter._last) is None:
        raise InputError(
            "The fitter's last fit, if any, was not of an AbsorptionModel or its product with a "
            "continuum."
        )
    if not np.array_equal(getattr(fitted, "parameters", ()), last.values):
        raise InputError(
            "This is not the model that the fitter returned last, or it has been changed since. "
            "Fit it again."
        )
    # The result must not change with a model that the user goes on to edit.
    model = last.model.copy()
    if not plan_of(model).windows:
        windows = windows_of(plan_of(model), [Pixels.of(each) for each in last.data])
        set_plan(model, replace(plan_of(model), windows=windows))
    info = OptimizeResult(last.info, warnings=[*model.meta.get(WARNINGS, ()), *last.info.warnings])
    samples, rivals = info.pop("samples", None), info.pop("rivals", None)
    return {
        "model": model,
        "spectra": [spectrum_of(e, e.meta) if isinstance(e, Pixels) else e for e in last.data],
        "fit_info": info,
        "settings": {name: getattr(last.settings, name) for name in _SETTINGS},
        "fit_seconds": last.seconds,
        "samples": samples,
        "rivals": rivals and rival_table(rivals),
    }
