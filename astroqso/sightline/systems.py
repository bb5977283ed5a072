"""Gathering families into systems, and what the data say of each system's ions."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from astroqso.sightline.clouds import Cloud, strong_lines
from astroqso.sightline.decomposition import Decomposition
from astroqso.sightline.phases import Phases
from astroqso.sightline.single_lines import depth_of, place_of
from astroqso.sightline.species import COMMON, PHASES

# Clouds less than this many km/s apart are one system, as in Davies et al. (2023).
SYSTEM_KMS = 200.0
# H I belongs to a system if it lies within this many km/s of its metals.
_HYDROGEN_KMS = 100.0
# From this log N on, H I is a system even without metals: it is opaque at the Lyman limit.
_THICK, _WINGED = 17.2, 19.0
_TELLING = (0.05, 2.5)  # the central optical depths at which a line shows its column
_TYPICAL_B = 15.0  # km/s, for the limits of a system that shows nothing


class System(NamedTuple):
    """The clouds of each of a system's families, and the velocities c ln(1 + z) that it spans."""

    groups: list[list[Cloud]]
    low: float
    high: float


def is_opaque(cloud: Cloud) -> bool:
    """Return whether a Lyman break or damping wings show that a cloud of H I is opaque."""
    return bool(cloud.log_n[0] > (_THICK if cloud.family.thick else _WINGED))


def _reach(system: System) -> float:
    """Return how far a system takes in others. One broad cloud may stand for a black complex."""
    return max([SYSTEM_KMS, *(3 * cloud.b for group in system.groups for cloud in group)])


def gather(fit: Decomposition, known: Sequence[float]) -> tuple[list[System], list[Cloud]]:
    """Return the systems by redshift, and the H I that belongs to none."""
    hydrogen = [cloud for cloud in fit.clouds() if cloud.family.phase == "forest"]
    groups = [fit.clouds(family) for family in fit.metals]
    cores = [System([each], each[0].velocity, each[-1].velocity) for each in groups]
    points = [*known, *(cloud.velocity for cloud in hydrogen if is_opaque(cloud))]
    systems: list[System] = []
    for each in sorted([*cores, *(System([], v, v) for v in points)], key=lambda e: e.low):
        if systems and each.low < systems[-1].high + max(map(_reach, (each, systems[-1]))):
            last = systems.pop()
            each = System(last.groups + each.groups, last.low, max(last.high, each.high))
        systems.append(each)
    free = dict.fromkeys(hydrogen)
    for system in systems:
        system.groups.sort(key=lambda group: list(PHASES).index(group[0].family.phase))
        own = [
            c for c in free if system.low - _HYDROGEN_KMS < c.velocity < system.high + _HYDROGEN_KMS
        ]
        for family in dict.fromkeys(cloud.family for cloud in own):
            system.groups.append([cloud for cloud in own if cloud.family is family])
        for cloud in own:
            del free[cloud]
    return systems, list(free)


def significance(fit: Decomposition, clouds: Sequence[Cloud], ion: str) -> float:
    """Return the root of the rise in χ² if an ion is taken out of some clouds, with no refit."""
    bare = []
    for cloud in clouds:
        row = cloud.row.copy()
        row[cloud.family.absorber.parameters()[cloud.family.absorber.column(ion)]] = 0.0
        bare.append(Cloud(cloud.family, row))
    return math.sqrt(max(fit.chi2_change(clouds, bare), 0.0))


def may_be_thicker(fit: Decomposition, clouds: Sequence[Cloud], ion: str) -> bool:
    """Return whether an ion is saturated, and interlopers sit on all the lines that could say more.

    They may be the ion's own, as when a wrong line-spread function keeps a core from going black.
    """
    slot = clouds[0].family.ions.index(ion)
    cloud = max(clouds, key=lambda each: each.log_n[slot])
    rest, strength = strong_lines(ion)
    x = rest + cloud.velocity
    tau = strength * 10 ** cloud.log_n[slot] / cloud.b * fit.coverage.holds(x)
    telling = np.flatnonzero((tau > _TELLING[0]) & (tau < _TELLING[1]))
    return bool(tau.max() > _TELLING[1] and telling.size) and all(
        any(
            each.family is fit.unknown
            and abs(place_of(each) - x[line]) < cloud.b / 2
            and depth_of(each) > tau[line]
            for each in fit.near([x[line]], [cloud.b])
        )
        for line in telling
    )


def upper_limits(phases: Phases, system: System) -> dict[str, float]:
    """Return the most of each ion that a system could hold unnamed, if its lines are covered."""
    metals = [group for group in system.groups if group[0].family.is_metal]
    seen = {ion for group in system.groups for ion in group[0].family.ions}
    has_low = any(group[0].family.phase == "low" for group in metals)
    plain = [phases.fit.forest.cloud((system.low + system.high) / 2, _TYPICAL_B, [13.0])]
    limits = {}
    for ion in dict.fromkeys(["HI", *COMMON, *(PHASES["low"] if has_low else ())]):
        alike = [group for group in metals if ion in PHASES[group[0].family.phase]]
        profile = max(alike or metals or [plain], key=len)
        if ion not in seen and (found := phases.measure(profile, ion)) and np.isfinite(found.limit):
            limits[ion] = found.limit
    return limits
