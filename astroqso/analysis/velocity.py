"""The redshift from which an absorber's velocities are counted."""

from __future__ import annotations

import math
from typing import Any

import numpy as np
from astropy import units as u
from astropy.table import Table

from astroqso.constants import C_KMS
from astroqso.engine.arrays import LOG_N, Z
from astroqso.errors import InputError
from astroqso.models.absorption import AbsorptionModel
from astroqso.models.access import plan_of, values_of
from astroqso.models.numbers import KMS, number

# In a model's meta: the redshifts that the user chose as zeros of velocity.
ZEROS = "velocity_zeros"
# A chosen zero holds for the absorbers within so many km/s: those of one galaxy or group.
_SYSTEM_KMS = 2000.0
# Gas within so many km/s is one absorption system: the usual span of its metals.
JOINING_KMS = 500.0


def velocity(z: Any, zero: Any) -> Any:
    """Return c ln((1 + z) / (1 + zero)), in km/s."""
    return C_KMS * np.log((1 + z) / (1 + zero))


def velocity_zeros(model: AbsorptionModel) -> list[float]:
    """Return each named absorber's zero: the user's, or the z of its largest column of any ion."""
    plan = plan_of(model)
    rows = plan.rows(values_of(model))
    owners = np.array([component.absorber for component in plan.components], dtype=int)
    zeros = []
    for index, absorber in enumerate(plan.named):
        own = rows[owners == index]
        # Without components, an absorber stands for the middle of its range.
        zero = own[own[:, LOG_N:].max(axis=1).argmax(), Z] if len(own) else absorber.z or math.nan
        zero = float(np.mean(zero))
        near = [z for z in model.meta.get(ZEROS, ()) if _is_near(z, own[:, Z].tolist() or [zero])]
        zeros.append(near[-1] if near else zero)
    return zeros


def velocities(components: Table, model: AbsorptionModel) -> u.Quantity:
    """Return the velocity of each row of a model's table of components."""
    zeros = np.array(velocity_zeros(model))[np.asarray(components["absorber"])]
    return velocity(np.asarray(components["z"]), zeros) * KMS


def with_zero(model: AbsorptionModel, z: Any) -> AbsorptionModel:
    """Return a copy of a model whose absorbers near ``z`` count their velocities from it."""
    z = number("z", z)
    copy = model.copy()
    copy.meta[ZEROS] = [*model.meta.get(ZEROS, ()), z]
    if z <= -1 or z not in velocity_zeros(copy):
        known = ", ".join(f"{each:.5f}" for each in velocity_zeros(model)[:10])
        raise InputError(
            f"No absorber lies within {_SYSTEM_KMS:g} km/s of z = {z:g}, which should be the zero "
            f"of velocity. There are absorbers at z = {known}."
        )
    return copy


def _is_near(z: float, redshifts: list[float]) -> bool:
    return bool(np.abs(velocity(np.array(redshifts), z)).min() < _SYSTEM_KMS)
