"""The table of a fit's interlopers."""

from __future__ import annotations

import numpy as np
from astropy import units as u
from astropy.table import Table

from astroqso.analysis.tables import LN_10, full_covariance
from astroqso.constants import C_KMS, TAU_SCALE
from astroqso.models.absorption import AbsorptionModel
from astroqso.models.access import plan_of, values_of
from astroqso.models.numbers import KMS

# Offsets in units of b, out to where even the deepest interloper has ended.
_U = np.linspace(-6, 6, 481)


def interloper_table(model: AbsorptionModel) -> Table:
    """Return each unrelated line's vacuum wavelength, b and equivalent width, all as observed."""
    plan, values, covariance = plan_of(model), values_of(model), full_covariance(model)
    position = {name: index for index, name in enumerate(model.param_names)}
    rows = []
    for index in plan.interlopers:
        (line,) = plan.absorbers[-1].lines
        names = list(plan.slots(index))
        z, b, log_n = (values[name] for name in names)
        places = [position[name] for name in names]
        own = covariance[np.ix_(places, places)]
        wavelength = line.wavelength * (1 + z)
        tau = TAU_SCALE * line.f * line.wavelength * 10**log_n / b * np.exp(-(_U**2))
        step = (_U[1] - _U[0]) * b / C_KMS * wavelength
        ew, by_ln_tau = -np.expm1(-tau).sum() * step, (tau * np.exp(-tau)).sum() * step
        gradient = np.array([0.0, (ew - by_ln_tau) / b, LN_10 * by_ln_tau])
        z_err, b_err, ew_err = np.sqrt(
            np.maximum([own[0, 0], own[1, 1], gradient @ own @ gradient], 0)
        )
        rows.append((wavelength, line.wavelength * z_err, b, b_err, ew, ew_err))
    units = {"wavelength": u.AA, "b": KMS, "ew": u.AA}
    units = {name + end: unit for name, unit in units.items() for end in ("", "_err")}
    return Table(np.array(sorted(rows)).reshape(-1, 6), names=list(units), units=units)
