"""Naming systems: the proposals are tried, and the best are kept and completed."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from astroqso.sightline.clouds import Cloud, Family, Rival, family_of, strong_lines
from astroqso.sightline.penalties import (
    BLENDED,
    CROWDED_NAME,
    DETECTED,
    MARGIN,
    family_penalty,
    family_rarity,
)
from astroqso.sightline.phases import GAP_KMS, RANGE_KMS, Phases
from astroqso.sightline.proposals import FAINT, FIRST_HOPE, Proposal, Proposals
from astroqso.sightline.single_lines import is_loose, least_saturated, place_of
from astroqso.sightline.species import (
    FOREST_DOUBLETS,
    HYDROGEN_SEED,
    LYMAN_ALPHA,
    PHASES,
    SEEDS,
)

# The quick search tries only the proposals that promise this gain. The others are half of all, and
# would give one name in twenty.
_QUICK_PROMISE = 15.0
_MOST_RIVALS = 3  # of each kind
_SAME_LINE_KMS = 15.0  # how near a line must lie to where a known family would have one


class Candidate(NamedTuple):
    """A rival name. ``make`` gives it, and returns the fall in the score and the new family."""

    ion: str
    velocity: float
    make: Callable[[], tuple[float, Family | None]]


class Naming:
    """The moves that begin new families."""

    def __init__(self, phases: Phases, proposals: Proposals) -> None:
        self.phases, self.proposals = phases, proposals
        self.fit, self.claims = phases.fit, phases.claims
        self._failed: set[tuple[object, ...]] = set()

    def forget(self) -> None:
        """Let proposals that have failed be tried again."""
        self._failed.clear()

    def _owner(self, proposal: Proposal) -> Family | None:
        """Return the family that has a proposal's ions already, at about its redshift."""
        for family in self.fit.metals:
            if not set(family.ions).isdisjoint(proposal.seed.ions) and any(
                abs(cloud.velocity - proposal.velocity) < GAP_KMS
                for cloud in self.fit.members[family]
            ):
                return family
        return None

    def _join(self, proposal: Proposal, family: Family) -> None:
        """Try a proposal as one more cloud of a family, with that family's ratios."""
        (ion, *others), ratios = proposal.seed.ions, self.phases.totals(family)
        if not others and proposal.gain > BLENDED:
            log_n = ratios + proposal.log_n[0] - ratios[family.ions.index(ion)]
            self.claims.claim([], [family.cloud(proposal.velocity, proposal.b, log_n)])

    def _is_open(self, proposal: Proposal) -> bool:
        """Return whether a proposal's line still lacks a name."""
        x = np.array([[proposal.x]])
        area, weight = self.claims.spare(x, np.array([[proposal.b]]))
        return bool(area.item() > 0 and area.item() ** 2 * weight.item() > FAINT * 0.7)

    def _first_cloud(self, proposal: Proposal) -> Cloud:
        fit, seed, v = self.fit, proposal.seed, proposal.velocity
        family = fit.forest
        if seed is not HYDROGEN_SEED:
            family = family_of(fit.coverage, seed.phase, seed.ions, v - RANGE_KMS, v + RANGE_KMS)
            family.rarity = float(family_rarity(proposal.rate))
            family.penalty = family_penalty(family.rarity, len(seed.ions))
        cloud = family.cloud(v, proposal.b, proposal.log_n)
        family.penalty += family.is_metal * CROWDED_NAME * fit.penalties.crowding(cloud.footprint.x)
        return cloud

    def _gain(self, proposal: Proposal, whole: bool) -> tuple[float, Family | None]:
        """Make a proposal, with or without the rest of its family. Return the fall in the score."""
        fit, before, cloud = self.fit, self.fit.score, self._first_cloud(proposal)
        family = cloud.family
        others = [family.cloud(each.velocity, each.b, each.log_n) for each in proposal.siblings]
        if not self.claims.claim([], [cloud, *others], FIRST_HOPE - MARGIN):
            return -math.inf, None
        if whole and family.is_metal:
            family = self.phases.complete(family)
        return before - fit.score, family

    def run(self, share: bool = False) -> Iterator[Family]:
        """Try all proposals once, and yield each new family."""
        fit, quick = self.fit, self.phases.quick
        proposals = self.proposals.all(share)
        if quick:
            proposals = list(filter(self._is_promising, proposals))
        tried = self._trials(proposals + self.proposals.complexes(proposals))
        named: list[tuple[Proposal, Family]] = []
        # The best go first, and take their lines before any chance pair can.
        for first_gain, proposal in sorted(tried, key=lambda each: -each[0]):
            if self._owner(proposal):
                continue
            if not self._is_open(proposal):
                _note_rival(proposal, first_gain, named)
                continue
            mark = fit.mark()
            gain, family = self._gain(proposal, True)
            # The quick search never weighs a name again, so it keeps only detections.
            if family is None or gain < (DETECTED if quick else MARGIN):
                fit.undo(mark)
                self._failed.add(proposal.key)
            elif family.is_metal:
                family.evidence = gain
                named.append((proposal, family))
                yield family

    def _is_promising(self, proposal: Proposal) -> bool:
        """Return whether the quick search tries a proposal. A forest's promise little at best."""
        in_forest = proposal.x < LYMAN_ALPHA + self.fit.quasar
        sought = in_forest and proposal.seed.ions[0] in FOREST_DOUBLETS
        return proposal.gain > (0.0 if sought else _QUICK_PROMISE)

    def _trials(self, proposals: Sequence[Proposal]) -> list[tuple[float, Proposal]]:
        """Return what each proposal's first clouds would gain, if they leave any hope."""
        fit, tried, settled = self.fit, [], set()
        for proposal in proposals:
            # Both lines of a doublet propose the same cloud, and the second is only a fallback.
            place = proposal.seed, round(proposal.velocity / fit.fwhm), bool(proposal.siblings)
            if proposal.key in self._failed or place in settled:
                continue
            gain, owner, mark = -math.inf, self._owner(proposal), fit.mark()
            if self._is_open(proposal):
                if owner:
                    self._join(proposal, owner)
                else:
                    gain = self._gain(proposal, False)[0]
                    fit.undo(mark)
            if gain > -math.inf:
                tried.append((gain, proposal))
            else:
                self._failed.add(proposal.key)
            if gain > 2 * MARGIN or self.phases.quick:
                settled.add(place)
        return tried

    def rivals(
        self, clouds: Sequence[Cloud], velocities: Sequence[float], rest: Family | None
    ) -> list[Candidate]:
        """Return other names for the loose clouds that stand in for a name at some velocities.

        ``rest`` is what is left of that name's family, and is no rival to it.
        """
        loose = [cloud for cloud in clouds if is_loose(cloud)]
        if not loose:
            return []
        anchors = np.array([(place_of(e), *least_saturated(e)[::-1], False) for e in loose])
        new_systems = [
            Candidate(each.seed.ions[0], each.velocity, partial(self._gain, each, True))
            for each in self.proposals.screened(anchors, SEEDS, False)
        ]
        found = []
        for kind in (new_systems, self._further_ions(anchors[:, 0], rest)):
            far = [e for e in kind if np.abs(np.array(velocities) - e.velocity).min() > GAP_KMS]
            found += far[:_MOST_RIVALS]
        return found

    def _further_ions(self, places: np.ndarray, but: Family | None) -> Iterator[Candidate]:
        """Yield the ions that known families lack, and that have a strong line at some places."""
        for family in (each for each in self.fit.metals if each is not but):
            v = np.array([cloud.velocity for cloud in self.fit.members[family]])
            for ion in (ion for ion in PHASES[family.phase] if ion not in family.ions):
                x = strong_lines(ion)[0][:3, None] + v
                if np.abs(x[..., None] - places).min() < max(self.fit.fwhm / 2, _SAME_LINE_KMS):
                    yield Candidate(ion, float(v.mean()), partial(self._gain_of_ion, family, ion))

    def _gain_of_ion(self, family: Family, ion: str) -> tuple[float, Family | None]:
        before, wider = self.fit.score, self.phases.add_ion(family, ion, anew=True)
        return before - self.fit.score, None if wider is family else wider


def _note_rival(loser: Proposal, gain: float, named: Sequence[tuple[Proposal, Family]]) -> None:
    """Make a proposal the rival of the family that has taken its line, unless that has one."""
    for winner, family in named:
        x = np.concatenate([strong_lines(ion)[0][:2] for ion in family.ions]) + winner.velocity
        is_other = abs(loser.velocity - winner.velocity) > GAP_KMS and gain > 0
        if is_other and not family.rivals and np.abs(x - loser.x).min() < loser.b:
            rival = Rival.at(loser.seed.ions[0], loser.velocity, gain)
            family.rivals = dict.fromkeys(family.ions, rival)
