"""Completing one phase of a system: all its clouds, and all its ions."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from astroqso.engine.arrays import LOG_N
from astroqso.sightline.claims import HOPE
from astroqso.sightline.clouds import Cloud, Family, family_of, least_b, strong_lines
from astroqso.sightline.components import Components
from astroqso.sightline.growth import best_columns, most_depth
from astroqso.sightline.penalties import BLENDED, MARGIN
from astroqso.sightline.single_lines import (
    depth_of,
    halves,
    is_loose,
    least_saturated,
    place_of,
)
from astroqso.sightline.species import MOST_EXCESS, PHASES, QUICK_IONS

# A family's clouds lie within RANGE_KMS of its first, and each within GAP_KMS of another.
RANGE_KMS, GAP_KMS = 900.0, 160.0
# An ion of this significance is given the time to reshape its family.
_CLEAR_SIGMAS = 7.0
# One of this significance that still does not fit in may have clouds of its own.
_OWN_SIGMAS = 6.0


class Measure(NamedTuple):
    """An ion's columns in a family's clouds, their significance, and their upper limit."""

    log_n: np.ndarray
    significance: float
    limit: float


class Phases:
    """The moves that add clouds and ions to a family. If ``quick``, they try less."""

    def __init__(self, components: Components, quick: bool) -> None:
        self.components, self.claims, self.quick = components, components.claims, quick
        self.fit = components.fit
        self._failed: set[tuple[object, ...]] = set()

    def forget(self) -> None:
        """Let clouds and ions that have failed be tried again."""
        self._failed.clear()

    def complete(self, family: Family) -> Family:
        """Add clouds and ions to a family while the score falls. Return what it has become."""
        for _ in range(1 if self.quick else 3):
            self.extend(family)
            grown = self.add_ions(family)
            if grown is family:
                break
            family = grown
        return family

    def totals(self, family: Family) -> np.ndarray:
        """Return the log N of each ion in the whole family."""
        return np.log10(sum(10**cloud.log_n for cloud in self.fit.members[family]))

    def extend(self, family: Family) -> None:
        """Add clouds beside and among those of a family."""
        for _ in range(12):
            if family not in self.fit.members:
                return
            added = False
            for gain, cloud in self._extensions(family):
                key = family.ions, round(cloud.velocity / 10), round(2 * math.log(gain))
                if key not in self._failed:
                    black = cloud.footprint.tau[0] > 3 and gain > HOPE
                    if self.claims.claim([], [cloud]) or (
                        black and self.claims.claim([], halves(cloud)[0])
                    ):
                        added = True
                    else:
                        self._failed.add(key)
            if not added:
                return

    def _extensions(self, family: Family) -> list[tuple[float, Cloud]]:
        """Return where a further cloud, with the family's ratios, has the most to explain."""
        fit, ratios = self.fit, self.totals(family)
        velocities = [cloud.velocity for cloud in fit.members[family]]
        rest, strength, _, slot = family.arrays
        strength = strength * 10 ** ratios[slot - LOG_N]
        strength = strength * fit.coverage.holds(rest + velocities[0], GAP_KMS)
        chosen = np.argsort(-strength)[: min(np.count_nonzero(strength), 8)]
        if not chosen.size:
            return []
        rest, strength = rest[chosen, None], strength[chosen, None]
        narrow = max(1.5 * least_b(fit.fwhm), 5.0)
        low, high = min(velocities) - GAP_KMS, max(velocities) + GAP_KMS
        widths = [narrow, 2.5 * narrow]
        grids = [np.arange(low, high, 0.5 * math.hypot(b, family.lsf_width)) for b in widths]
        v, b = np.concatenate(grids), np.repeat(widths, [grid.size for grid in grids])
        area, weight = self.claims.spare(rest + v, np.broadcast_to(b, (rest.size, v.size)))
        amount, gains = best_columns(area, weight, strength, b)
        gains = np.pad(gains, 1)
        top = np.flatnonzero((gains[1:-1] >= gains[:-2]) & (gains[1:-1] > gains[2:]))
        found: list[tuple[float, Cloud]] = []
        # A saturated line is wider than these templates, and is taken over as it is.
        for loose in fit.near([rest.item(0) + (low + high) / 2], [(high - low) / 3]):
            if (
                is_loose(loose)
                and depth_of(loose) > 3
                and low < place_of(loose) - rest.item(0) < high
            ):
                tau, width = least_saturated(loose)
                log_n = ratios + math.log10(tau * width / strength.item(0))
                own = family.cloud(place_of(loose) - rest.item(0), width, log_n)
                second = np.interp(
                    own.velocity, grids[0], area[min(1, rest.size - 1), : grids[0].size]
                )
                found += [(depth_of(loose), own)] * int(second > narrow / 2)
        for index in top[np.argsort(-gains[top + 1], kind="stable")].tolist():
            reach = 2.5 * math.hypot(b[index], family.lsf_width)
            if gains[index + 1] > BLENDED * 0.7 and all(
                abs(v[index] - other.velocity) > reach for _, other in found
            ):
                cloud = family.cloud(v[index], b[index], ratios + math.log10(amount[index]))
                found.append((float(gains[index + 1]), cloud))
        return found

    def measure(self, clouds: Sequence[Cloud], ion: str) -> Measure | None:
        """Measure an ion with the profile of some clouds, in what no name explains yet."""
        v, b = np.array([(cloud.velocity, cloud.b) for cloud in clouds]).T
        rest, strength = strong_lines(ion)
        shares = np.array([10 ** cloud.log_n.mean() for cloud in clouds])
        # A saturated cloud's column is too unsure to outweigh all the others.
        shares /= np.sqrt(1 + np.array([min(e.footprint.tau, default=0.0) for e in clouds]))
        shares /= shares.sum()
        seen = np.flatnonzero(self.fit.coverage.holds(rest + v[shares.argmax()]))[:6]
        if not seen.size:
            return None
        strength = strength[seen, None]
        area, weight = self.claims.spare(
            rest[seen, None] + v, np.broadcast_to(b, (seen.size, b.size))
        )
        # The clouds' templates overlap, so the square of their sum has cross terms.
        squares = np.add.outer(b**2, b**2) + 2 * clouds[0].family.lsf_width ** 2
        own = np.sqrt(squares.diagonal())
        overlap = np.exp(-(np.subtract.outer(v, v) ** 2) / squares)
        overlap *= np.sqrt(np.outer(own, own) / squares)
        roots = np.sqrt(weight) * shares
        total = np.einsum("li,ij,lj->l", roots, overlap, roots)[:, None] + 1e-30
        whole = (area * weight) @ shares[:, None] / total
        # The b of the one cloud that saturates as these do together.
        joint = np.array([1 / (shares / b @ (overlap * np.sqrt(np.outer(b, 1 / b))) @ shares)])
        amount, gain = best_columns(whole, total, strength, joint)
        most = np.maximum(whole, 0) + 1.96 / np.sqrt(total)
        limits = most_depth(most, joint) * joint / strength
        log_n = np.log10(amount[0] * shares)
        return Measure(log_n, math.sqrt(max(gain[0], 0.0)), float(np.log10(limits.min())))

    def add_ions(self, family: Family) -> Family:
        """Try each other ion of a family's phase in all its clouds. Return what it has become."""
        for ion in PHASES[family.phase]:
            wanted = ion in QUICK_IONS or not self.quick
            if wanted and ion not in family.ions and family in self.fit.members:
                family = self.add_ion(family, ion)
        return family

    def add_ion(self, family: Family, ion: str, anew: bool = False) -> Family:
        """Try one more ion, ``anew`` even if it has failed. Return what the family has become."""
        fit, typical, clouds = self.fit, PHASES[family.phase], self.fit.clouds(family)
        found = self.measure(clouds, ion)
        if found is None or found.significance < 2.5:
            return family
        key = ion, len(clouds), round(clouds[0].velocity / 30), round(found.significance)
        excess = (self.totals(family) - [typical[each] for each in family.ions]).max()
        # A saturated family may hold far more than its fit shows.
        hidden = math.log10(1 + max(min(cloud.footprint.tau) for cloud in clouds))
        above = math.log10((10**found.log_n).sum()) - typical[ion] - excess - hidden
        if (key in self._failed and not anew) or above > MOST_EXCESS:
            return family
        wider = self.claims.relative(family, (*family.ions, ion))
        new = [
            wider.cloud(cloud.velocity, cloud.b, [*cloud.log_n, log_n])
            for cloud, log_n in zip(clouds, found.log_n, strict=True)
        ]
        mark, clear = fit.mark(), found.significance > _CLEAR_SIGMAS and not self.quick
        if self.claims.claim(clouds, new, HOPE * len(clouds) ** 0.5 * 2 * clear):
            if fit.score > mark.score:
                # The new ion may show structure that the others do not.
                self.extend(wider)
                self.components.refine(wider)
                self.claims.tidy(wider)
            if fit.score > mark.score and len(own := fit.clouds(wider)) < 3:
                self.claims.claim(own[:1], halves(own[0])[0])
            if fit.score < mark.score:
                return wider
        fit.undo(mark)
        self._failed.add(key)
        if found.significance > _OWN_SIGMAS and above < MOST_EXCESS / 2:
            self._add_companion(clouds, ion, found)
        return family

    def _add_companion(self, clouds: Sequence[Cloud], ion: str, found: Measure) -> None:
        """Give an ion clouds of its own, since it does not follow those of its phase.

        Its gas may differ, or the wavelengths may be slightly off in that part of the spectrum.
        """
        fit, mark, main = self.fit, self.fit.mark(), clouds[int(found.log_n.argmax())]
        own = family_of(fit.coverage, main.family.phase, (ion,), *main.family.velocities)
        cloud = own.cloud(main.velocity, main.b, [math.log10((10**found.log_n).sum()) - 0.1])
        own.penalty = fit.penalties.of_companion(clouds, ion)
        if self.claims.claim([], [cloud], HOPE):
            self.extend(own)
            self.components.refine(own)
            self.claims.tidy(own)
        if fit.score > mark.score - MARGIN:
            fit.undo(mark)
