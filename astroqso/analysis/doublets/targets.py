"""From identified doublets to the rows of a target table."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from astroqso.analysis.doublets.identify import SYSTEM_KMS, Candidate
from astroqso.analysis.doublets.scan import Scan
from astroqso.analysis.doublets.species import Doublet
from astroqso.constants import C_KMS


class Target(NamedTuple):
    """One ion of one system. ``ew`` is the blue line's equivalent width, in Å at rest."""

    doublet: Doublet
    z: float
    z_min: float
    z_max: float
    significance: float
    ratio: float
    ew: float
    flags: str


def gather(scan: Scan, candidates: list[Candidate]) -> list[Target]:
    """Join the neighbouring candidates of each ion, and return them by redshift."""
    targets = []
    for doublet in dict.fromkeys(each.match.pair.doublet for each in candidates):
        own = [each for each in candidates if each.match.pair.doublet == doublet]
        groups: list[tuple[float, float, list[Candidate]]] = []
        for candidate in sorted(own, key=lambda each: each.match.low):
            low, high = candidate.match.low, candidate.match.high
            if groups and low < groups[-1][1] + SYSTEM_KMS / 2:
                first, last, members = groups.pop()
                groups.append((first, max(last, high), [*members, candidate]))
            else:
                groups.append((low, high, [candidate]))
        targets += [_target(scan, doublet, *group) for group in groups]
    return sorted(targets, key=lambda each: each.z)


def _target(
    scan: Scan, doublet: Doublet, low: float, high: float, members: list[Candidate]
) -> Target:
    # A component that was fitted alone and as part of a wider profile must count once.
    parts: list[Candidate] = []
    for member in sorted(members, key=lambda each: -each.match.spread):
        if all(abs(member.match.velocity - p.match.velocity) > 2 * p.match.spread for p in parts):
            parts.append(member)
    main = max(parts, key=lambda each: each.match.significance)
    flags = set(main.flags)
    if high - low > doublet.separation or any("blend" in each.flags for each in members):
        flags.add("blend")
    # A margin takes in the wings, unless it would reach the other line.
    margin = float(np.clip((doublet.separation - high + low) / 2, 0, main.match.pair.width / 2))
    area = _area(scan, low - margin, high + margin)
    return Target(
        doublet,
        z=doublet.redshift(main.match.velocity),
        z_min=doublet.redshift(low),
        z_max=doublet.redshift(high),
        significance=float(np.linalg.norm([each.match.significance for each in parts])),
        ratio=main.match.ratio,
        ew=area / C_KMS * np.exp(doublet.rest / C_KMS),
        flags=";".join(sorted(flags)),
    )


def _area(scan: Scan, low: float, high: float) -> float:
    """Return the equivalent width in km/s between two velocities, across any missing pixels."""
    bins = scan.between(low - scan.step, high + scan.step)
    path = np.linspace(low, high, 4 * bins.size + 2)
    return float(np.interp(path, scan.velocity[bins], scan.depth[bins]).mean() * (high - low))
