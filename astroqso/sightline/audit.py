"""Second thoughts: each name is weighed against loose lines, and against its rivals."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence

import numpy as np

from astroqso.sightline.clouds import Family, Rival, strong_lines
from astroqso.sightline.naming import Naming
from astroqso.sightline.penalties import CROWDED_NAME, MARGIN, family_penalty, family_rarity
from astroqso.sightline.phases import GAP_KMS
from astroqso.sightline.species import SEEDS
from astroqso.sightline.systems import significance

# A name with more evidence than this has no rival worth seeking.
BEYOND_DOUBT = 60.0
# One family is a simpler account than two, and is taken even if its score is this much higher.
_SIMPLER, _FEW_CLOUDS = 10.0, 8
_COMPANION_KMS = 40.0  # how near a family must lie to another, to count as part of its gas


class Audit:
    """The moves that take names away, or exchange them."""

    def __init__(self, naming: Naming) -> None:
        self.naming, self.fit, self.phases = naming, naming.fit, naming.phases
        self.claims, self.components = naming.claims, naming.phases.components
        self._apart: set[tuple[object, ...]] = set()

    def join_families(self) -> None:
        """Let the larger of two families of one phase and one system take over the smaller."""
        fit = self.fit
        by_size = sorted(fit.metals, key=lambda each: len(fit.members[each]) * len(each.ions))
        ends = {f: [fit.clouds(f)[i].velocity for i in (0, -1)] for f in by_size}
        for small, large in itertools.combinations(by_size, 2):
            apart = max(ends[small][0] - ends[large][1], ends[large][0] - ends[small][1])
            alike = small.phase == large.phase or not set(small.ions) - set(large.ions)
            if apart > GAP_KMS or not alike or small.given:
                continue
            key = small.ions, large.ions[0], round(ends[small][0] / 50), len(large.ions)
            if key in self._apart or small not in fit.members or large not in fit.members:
                continue
            self._apart.add(key)
            # Two large families would take long to join, and each is well held by its own lines.
            if not self._merge(small, large) and len(fit.members[small]) <= _FEW_CLOUDS:
                mark = fit.mark()
                self.claims.release(small, small.ions)
                self.phases.forget()
                joined = self.phases.complete(large)
                self.components.refine(joined)
                self.claims.tidy(joined)
                if fit.score > mark.score + _SIMPLER:
                    fit.undo(mark)

    def _merge(self, small: Family, large: Family) -> bool:
        """Move one family's clouds into another that has all its ions. Return whether they stay."""
        fit, clouds = self.fit, self.fit.clouds(small)
        low, high = large.velocities
        if set(small.ions) - set(large.ions) or not all(low < e.velocity < high for e in clouds):
            return False
        ratios, new = self.phases.totals(large), []
        slots = [large.ions.index(ion) for ion in small.ions]
        for cloud in clouds:
            log_n = ratios + (cloud.log_n - ratios[slots]).min() - 0.3
            log_n[slots] = cloud.log_n
            new.append(large.cloud(cloud.velocity, cloud.b, log_n))
        if merged := fit.attempt(clouds, new, _SIMPLER * len(new)) is not None:
            self.components.refine(large)
        return merged

    def _update_penalty(self, family: Family, expected: bool = True) -> None:
        """Give a family the penalty that follows from all that is now known around it."""
        clouds = self.fit.clouds(family)
        v, b = np.array([(cloud.velocity, cloud.b) for cloud in clouds]).T
        log_n = np.array([cloud.log_n for cloud in clouds])
        of_ion = {ion: self.fit.penalties.of_ion(clouds, ion, expected) for ion in family.ions}
        proposals, penalties, rarities = self.naming.proposals, [], []
        for seed in (seed for seed in SEEDS if set(seed.ions) <= set(family.ions)):
            slot = family.ions.index(seed.ions[0])
            tau = strong_lines(seed.ions[0])[1][0] * 10 ** log_n[:, slot] / b
            # The thickest cloud is the one that must have the lines that the seed needs.
            thickest = [tau.argmax()]
            (support,) = proposals.support(seed, v[thickest], tau[thickest], b[thickest])
            if rate := float(proposals.rates(seed, v, family).max() * support):
                others = sum(of_ion[ion] for ion in family.ions if ion not in seed.ions)
                rare = float(family_rarity(rate))
                penalties.append(others + family_penalty(rare, len(seed.ions)))
                rarities.append(rare)
        crowding = min(self.fit.penalties.crowding(cloud.footprint.x) for cloud in clouds)
        penalties = [each + CROWDED_NAME * crowding for each in penalties]
        further = sum(of_ion[ion] for ion in family.ions[1:])
        for other in self.fit.metals:
            if other is not family and other.phase == family.phase:
                kin = self.fit.clouds(other)
                if min(np.abs(v - cloud.velocity).min() for cloud in kin) < _COMPANION_KMS:
                    penalties.append(self.fit.penalties.of_companion(kin, family.ions[0]) + further)
                    rarities.append(0.0)
        # A family that has no seed among its ions, and is no companion, is ruled out.
        family.penalty = min(penalties, default=1e3)
        family.rarity = min(rarities, default=0.0)

    def weigh(self, family: Family, last: bool, yields: bool) -> None:
        """Measure the evidence for a family and for each of its ions, and drop what falls short.

        A name gives way to a better rival only if it ``yields``.
        """
        fit = self.fit
        if not family.given:
            self._update_penalty(family)
        evidence, rivals = {}, {}
        for ion in reversed(family.ions):
            if len(family.ions) == 1 or self._is_plain(family, ion):
                continue
            stays, rest, evidence[ion], rivals[ion] = self._test(family, [ion], 0.0, yields)
            if rest and not stays:
                family = rest
                self._update_penalty(family)
        family.ion_evidence = evidence
        if last or len(fit.members[family]) * len(family.ions) < BEYOND_DOUBT:
            if not family.given:
                self._update_penalty(family, expected=False)
            _, _, family.evidence, rival = self._test(family, family.ions, MARGIN, yields)
            family.rivals = {ion: rivals.get(ion) or rival for ion in family.ions}

    def _test(
        self, family: Family, ions: Sequence[str], least: float, yields: bool
    ) -> tuple[bool, Family | None, float, Rival | None]:
        """Take some ions of a family away, unless their evidence exceeds ``least`` and any rival's.

        Return whether they stay, the family without them, their evidence, and their rival.
        """
        fit, mark = self.fit, self.fit.mark()
        velocities = [cloud.velocity for cloud in fit.clouds(family)]
        rest = self.claims.release(family, ions)
        released = fit.mark()
        evidence, gain, best, rival = released.score - mark.score, 0.0, None, None
        if evidence < BEYOND_DOUBT:
            for claim in self.naming.rivals(fit.since(mark).come, velocities, rest):
                gain, best = max((gain, best), (claim.make()[0], claim), key=lambda each: each[0])
                fit.undo(released)
        if best:
            rival = Rival.at(best.ion, best.velocity, gain)
            if gain > max(evidence, MARGIN) + 1 and yields and not family.given:
                if better := best.make()[1]:
                    own = Rival.at(ions[0], velocities[0], evidence)
                    better.rivals = {best.ion: own if evidence > 0 else None}
                return False, rest, evidence, rival
        if stays := evidence > least or family.given:
            fit.undo(mark)
        return stays, rest, evidence, rival

    def _is_plain(self, family: Family, ion: str) -> bool:
        """Return whether an ion is strong enough, in enough clouds, to need no test."""
        clouds = self.fit.clouds(family)
        return len(clouds) > 5 and significance(self.fit, clouds, ion) > 30 * math.sqrt(len(clouds))
