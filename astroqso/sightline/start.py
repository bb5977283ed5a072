"""The clouds of an earlier model, for a search to start from."""

from __future__ import annotations

import math

import numpy as np

from astroqso.atomic import is_limit
from astroqso.constants import C_KMS
from astroqso.engine.arrays import LOG_N, B, Z
from astroqso.errors import InputError
from astroqso.models.absorption import AbsorptionModel
from astroqso.models.access import plan_of, values_of
from astroqso.sightline.clouds import Cloud, family_of
from astroqso.sightline.decomposition import Decomposition
from astroqso.sightline.phases import RANGE_KMS
from astroqso.sightline.species import PHASES, THICK_LOG_N


def clouds_of(model: AbsorptionModel, fit: Decomposition) -> list[Cloud]:
    """Return those of a model's components that the data cover. Their names are ``given``."""
    plan, clouds = plan_of(model), []
    rows = plan.rows(values_of(model))
    for index, absorber in enumerate(plan.absorbers):
        members = [i for i, each in enumerate(plan.components) if each.absorber == index]
        if not members:
            continue
        own = rows[members]
        v = C_KMS * np.log1p(own[:, Z])
        for phase, ions in _by_phase(absorber.ions).items():
            family = {"forest": fit.forest, "unknown": fit.unknown}.get(phase)
            if family is None:
                seen = [
                    line.ion
                    for line in absorber.lines
                    if fit.coverage.holds(C_KMS * math.log(line.wavelength) + v).any()
                ]
                if not (ions := tuple(ion for ion in ions if ion in seen)):
                    continue
                family = family_of(
                    fit.coverage, phase, ions, v.min() - RANGE_KMS, v.max() + RANGE_KMS
                )
                family.given = True
            scale = math.sqrt(absorber.width_terms(ions[0])[0])
            slots = [LOG_N + absorber.ions.index(ion) for ion in ions]
            if (
                phase == "forest"
                and any(map(is_limit, absorber.lines))
                and own[:, slots].max() > THICK_LOG_N
            ):
                family = fit.thick
            low, high = family.velocities
            clouds += [
                family.cloud(each, row[B] * scale, row[slots])
                for each, row in zip(v, own, strict=True)
                if low <= each <= high and len(family.lines)
            ]
    return clouds


def _by_phase(ions: tuple[str, ...]) -> dict[str, tuple[str, ...]]:
    """Share some ions out among as few phases as will hold them."""
    known = {"forest": ("HI",), "unknown": ("unknown",)} | {n: tuple(e) for n, e in PHASES.items()}
    found, left = {}, list(ions)
    while left:
        phase = max(known, key=lambda name: (sum(e in known[name] for e in left), name == "high"))
        found[phase] = tuple(ion for ion in left if ion in known[phase])
        if not found[phase]:
            raise InputError(
                f"The start holds {left[0]}, which the search of a sight line does not know. "
                "Take it out of the start, and leave its lines alone with unnamed."
            )
        left = [ion for ion in left if ion not in found[phase]]
    return found
