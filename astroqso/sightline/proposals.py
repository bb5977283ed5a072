"""Proposing systems: each loose line is tried as the strong line of each likely ion."""

from __future__ import annotations

import itertools
import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from astroqso.sightline.clouds import Family, strong_lines
from astroqso.sightline.decomposition import BEYOND_KMS, GALAXY_KMS, Decomposition
from astroqso.sightline.growth import SLACK, apparent_b, area_of
from astroqso.sightline.penalties import (
    BLENDED,
    CROWDED_NAME,
    MARGIN,
    family_penalty,
    family_rarity,
)
from astroqso.sightline.single_lines import NARROW_B, is_loose, least_saturated, peaks, place_of
from astroqso.sightline.species import (
    HYDROGEN_SEED,
    LYMAN_ALPHA,
    PHASES,
    SEEDS,
    SPARSE_FOREST,
    Seed,
    forest_rate,
    rest_position,
)

# A peak of the matched filter is tried as a line from this gain on, though it is no interloper.
FAINT = 9.0
# How near, in km/s, another phase of a system lies to a known cloud of metals, and of H I.
_WITH_METALS_KMS, _WITH_HYDROGEN_KMS = 100.0, 50.0
# Metals are met beside H I of this column and more; beside a tenth of it, a tenth as often.
_STRONG_HYDROGEN = 14.5
# The rate in each km/s of any seed in the Galaxy or at a system that the user knows, and of
# high ions near the quasar.
_GALAXY_RATE, _NEAR_QUASAR, _NEAR_QUASAR_KMS = 3e-3, 3e-5, 5000.0
# A first cloud that raises the score by less than this is kept on trial: its further clouds and
# ions may make up for the loss.
FIRST_HOPE = 8.0
# A line that a seed needs shows at least this share of the area of the seed's own. Low ions need a
# black Lyman-α line: at log N = 15.5 its area is 48 km/s, and it looks like a line of b = 32 km/s.
_NEEDED_SHARE, _BLACK_AREA, _BLACK_B = 0.4, 30.0, 32.0
# A missing Lyman-α line makes a seed this much rarer, and a metal's line this much. It is not ruled
# out: the data may be at fault, and a clean doublet should be listed even if it stands alone.
_NO_HYDROGEN, _NO_METAL = 0.02, 0.3
# Proposals of these ions, within this many km/s of one another, may be one complex.
_COMPLEX_IONS = (("CIV",), ("MgII",), ("SiIV",), ("AlIII",), ("CaII",), ("NaI",))
_COMPLEX_KMS = 200.0


class Proposal(NamedTuple):
    """A first cloud of a seed, drawn from the line at ``x``, and the gain that it promises."""

    gain: float
    seed: Seed
    x: float
    velocity: float
    b: float
    log_n: np.ndarray
    rate: float
    siblings: tuple[Proposal, ...] = ()  # further clouds that are put in with it

    @property
    def key(self) -> tuple[object, ...]:
        """What it has in common with the same proposal in a later round."""
        return self.seed, round(self.velocity / 15), round(self.gain / 4)


class Proposals:
    """Where systems may lie. ``known`` are velocities at which the user says that there is one."""

    def __init__(self, fit: Decomposition, known: Sequence[float] = ()) -> None:
        self.fit, self.known = fit, np.array(known, dtype=float)
        self._hydrogen: np.ndarray | None = None  # as it was when the last round began

    def all(self, share: bool) -> list[Proposal]:
        """Begin a round, and return its proposals. For ``share``, see `screened`."""
        self._hydrogen = None
        return self.screened(self.anchors(), (*SEEDS, HYDROGEN_SEED), share)

    def rates(self, seed: Seed, v: np.ndarray, without: Family | None = None) -> np.ndarray:
        """Return a seed's number in each km/s at some velocities, given what is known there."""
        fit = self.fit
        rates = np.full(v.shape, seed.rate)
        if seed is HYDROGEN_SEED:
            return rates * ~fit.coverage.holds(LYMAN_ALPHA + v) * (v < fit.quasar + BEYOND_KMS)
        if seed.phase != "low":
            rates += _NEAR_QUASAR * bool(seed.rate) * (np.abs(v - fit.quasar) < _NEAR_QUASAR_KMS)
        metals = [c.velocity for f in fit.metals if f is not without for c in fit.members[f]]
        apart = _apart(v, np.sort(metals))
        rates += (
            seed.share / (2 * _WITH_METALS_KMS) * np.exp(-0.5 * (apart / _WITH_METALS_KMS) ** 2)
        )
        rates += _GALAXY_RATE * (_apart(v, np.sort(self.known)) < _WITH_METALS_KMS)
        forest = self._strong_hydrogen()
        for step in (-1.0, 0.0, 1.5):
            strong = forest[forest[:, 1] > _STRONG_HYDROGEN + step, 0]
            share = min(seed.with_hydrogen * 10.0**step, seed.share)
            reach = _WITH_HYDROGEN_KMS * (1 + max(step, 0))
            rates += share / (2 * reach) * (_apart(v, strong) < reach)
        rates += _GALAXY_RATE * (np.abs(v) < GALAXY_KMS)
        return rates * (v > -GALAXY_KMS) * (v < fit.farthest)

    def support(self, seed: Seed, v: np.ndarray, tau: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Return the factor on a seed's rate, which is small if a line that it needs is missing.

        ``tau`` and ``b`` are those of the seed's own line at each velocity.
        """
        factor = np.ones(v.size)
        for name in seed.need:
            least, width = _NEEDED_SHARE * area_of(tau, b), apparent_b(tau, b)
            if name == "HI 1215" and seed.phase == "low":
                least, width = np.maximum(least, _BLACK_AREA), np.maximum(width, _BLACK_B)
            x = rest_position(name) + v
            area, weight = self.fit.filter(x, width, bare=True)
            missing = ((least - area) * np.sqrt(weight) > 3) & self.fit.coverage.holds(x)
            factor[missing] *= _NO_HYDROGEN if name == "HI 1215" else _NO_METAL
        return factor

    def _strong_hydrogen(self) -> np.ndarray:
        """Return the velocity and log N of each cloud of H I that may bring metals, in order."""
        if self._hydrogen is None:
            own = [
                (e.velocity, e.log_n[0]) for e in self.fit.clouds() if e.family.phase == "forest"
            ]
            self._hydrogen = np.array(sorted(own)).reshape(-1, 2)
        return self._hydrogen

    def anchors(self) -> np.ndarray:
        """Return each loose or faint line's position, b, depth, and whether it is plainly H I."""
        fit, rows = self.fit, []
        for cloud in filter(is_loose, fit.clouds(fit.unknown, fit.forest)):
            dense = cloud.velocity < fit.quasar and forest_rate(cloud.velocity) > SPARSE_FOREST
            narrow = math.hypot(NARROW_B, fit.fwhm / 3)
            tau, b = least_saturated(cloud)
            rows.append(
                (place_of(cloud), b, tau, cloud.family is fit.forest and dense and b > narrow)
            )
        faint = peaks(fit, fit.coverage.ranges, FAINT)
        rows += [(x, b, area / b, False) for _, x, b, area in faint]
        return np.array(rows, dtype=float).reshape(-1, 4)

    def screened(self, anchors: np.ndarray, seeds: Sequence[Seed], share: bool) -> list[Proposal]:
        """Return the first clouds that the data leave room for; the most promising first.

        If they may ``share`` a line with another metal, that line counts as room.
        """
        fit = self.fit
        with fit.without([e for e in fit.clouds() if is_loose(e) or (share and e.family.is_metal)]):
            found = [each for seed in seeds for each in self._screen(seed, anchors)]
        return sorted(found, key=lambda each: -each.gain)

    def _screen(self, seed: Seed, anchors: np.ndarray) -> Iterator[Proposal]:
        """Yield the anchors whose other lines are there, if they are lines of this seed."""
        fit = self.fit
        typical = np.array([PHASES.get(seed.phase, {}).get(ion, 0.0) for ion in seed.ions])
        lines = [strong_lines(ion) for ion in seed.ions]
        # An ion's feeble lines show only in a system that its strong ones have given away.
        lines = [(x[own > own[0] / 100][:8], own[own > own[0] / 100][:8]) for x, own in lines]
        rest = np.concatenate([each[0] for each in lines])
        strength = np.concatenate([e[1] * 10**n for e, n in zip(lines, typical, strict=True)])
        slack = SLACK if len(seed.ions) == 1 else 0.6
        every = self.rates(seed, anchors[:, 0] - rest[:, None])
        for index in range(rest.size):
            v = anchors[:, 0] - rest[index]
            rates = every[index]
            covered = fit.coverage.holds(rest[:, None] + v)
            # Only the two strongest lines that are covered anchor a proposal.
            chosen = (covered[strength > strength[index]].sum(axis=0) < 2) & (rates > 0)
            chosen &= (anchors[:, 3] == 0) | (rates > 1e-3)
            if not chosen.any():
                continue
            (x, b, tau, _), v, rates = anchors[chosen].T, v[chosen], rates[chosen]
            rates = rates * self.support(seed, v, tau, b)
            taus = tau * (strength / strength[index])[:, None]
            area, weight = fit.filter(rest[:, None] + v, apparent_b(taus, b))
            weight *= covered[:, chosen]
            shown = area_of(taus, b)
            room = ((1 - slack) * shown - area) * np.sqrt(weight) < 3
            shown = np.minimum(shown, np.maximum(area, (1 - slack) * shown))
            gains = shown * (2 * np.minimum(area, 1.2 * shown) - shown) * weight
            # A line gains no more than the penalty of the loose line that explains it now. One
            # that is lost in a stronger line gains little.
            depths = shown / np.hypot(b, fit.unknown.lsf_width)
            caps = fit.penalties.loose_at(rest[:, None] + v, depths) + 4
            caps *= np.clip(1.5 * shown / np.maximum(area, 1e-9), 0, 1) ** 2
            # Of equal proposals, the one with the stronger lines goes first.
            gain = (np.minimum(gains, caps) + np.log1p(np.maximum(gains, 0))).sum(axis=0)
            rare = family_rarity(rates)
            gain -= BLENDED + family_penalty(rare, len(seed.ions))
            # Among crowded lines this estimate is much too hopeful, so their penalty counts twice.
            crowding = fit.penalties.crowding_at(rest[:, None] + v)
            gain -= 2 * CROWDED_NAME * np.where(gains > 3, crowding, 1.0).min(axis=0)
            costs = fit.penalties.of_clutter(rest[:, None] + v, depths * (gains > 3), rare)
            gain -= np.sort(np.where(covered[:, chosen], costs, costs.max()), axis=0)[:2].mean(0)
            keep = room.all(axis=0) & (gain > MARGIN - FIRST_HOPE)
            keep &= (np.delete(gains, index, axis=0).sum(axis=0) > 3) | (rates > 3e-4)
            log_n = np.log10(tau * b / strength[index])[:, None] + typical
            for i in np.flatnonzero(keep).tolist():
                yield Proposal(gain[i], seed, x[i], v[i], b[i], log_n[i], rates[i])

    def complexes(self, proposals: Sequence[Proposal]) -> list[Proposal]:
        """Return proposals of several clouds at once, for blends of which no cloud pays alone."""
        left = [
            each for each in proposals if each.seed.ions in _COMPLEX_IONS and each.gain > BLENDED
        ]
        left, found = [each for each in left if each.x > LYMAN_ALPHA + self.fit.quasar], []
        while left:
            first, group = left[0], list[Proposal]()
            near = [
                e.seed is first.seed and abs(e.velocity - first.velocity) < _COMPLEX_KMS
                for e in left
            ]
            for each in itertools.compress(left, near):
                if all(abs(each.velocity - e.velocity) > (each.b + e.b) / 2 for e in group):
                    group.append(each)
            left = [each for each, taken in zip(left, near, strict=True) if not taken]
            if len(group) > 1:
                gain = sum(each.gain for each in group)
                found.append(first._replace(gain=gain, siblings=tuple(group[1:])))
        return found


def _apart(v: np.ndarray, others: np.ndarray) -> np.ndarray:
    """Return how far each velocity is from the nearest of some that are in order."""
    padded = np.concatenate([[-np.inf], others, [np.inf]])
    index = padded.searchsorted(v)
    return np.minimum(v - padded[index - 1], padded[index] - v)
