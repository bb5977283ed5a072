"""Giving lines a name in the place of loose clouds, and taking a name away again."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from astroqso.engine.arrays import LOG_N
from astroqso.sightline.clouds import Cloud, Family, family_of
from astroqso.sightline.decomposition import Decomposition
from astroqso.sightline.growth import apparent_b, area_of, depth_for
from astroqso.sightline.penalties import BLENDED
from astroqso.sightline.single_lines import (
    SingleLines,
    depth_of,
    is_loose,
    place_of,
    spans_of,
)

# A change that has raised the score by less than this may pay once the lines around it settle.
HOPE = 25.0
_LARGE = 24  # the number of columns from which a family is too slow to refit as a whole


class Claims:
    """The exchange of lines between named clouds and loose ones."""

    def __init__(self, fit: Decomposition, singles: SingleLines) -> None:
        self.fit, self.singles = fit, singles
        self.barred: list[tuple[float, float]] = []  # ranges of position that prove no name

    def spare(self, x: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the area that no name explains yet at some places, and its 1/σ²."""
        fit = self.fit
        seen = fit.coverage.holds(x)
        low, high = x.min(axis=-1), x.max(axis=-1)
        rows = seen.any(axis=-1)
        middles, reaches = ((low + high) / 2)[rows], ((high - low) / 2 + b.max(axis=-1))[rows]
        loose = [
            cloud
            for cloud in fit.near(middles.tolist(), reaches.tolist())
            if is_loose(cloud)
            and (np.abs(place_of(cloud) - middles) < 2 * (reaches + cloud.footprint.reach[0])).any()
        ]
        with fit.without(loose):
            area, weight = fit.filter(x, b)
        for start, end in self.barred:
            area = np.where((start <= x) & (x <= end), 0.0, area)
        return area, weight * seen

    def claim(self, out: Sequence[Cloud], new: Sequence[Cloud], hope: float = 0.0) -> bool:
        """Put named clouds in, let the loose ones give way, and keep that if the score falls.

        With ``hope``, it is also kept if the score rises by less than that.
        """
        fit, singles, mark = self.fit, self.singles, self.fit.mark()
        gone, thinned = self._displaced(out, new)
        count = min(6 + len(new), 12)
        # A large family is held by its other ions, so only its newest ion is refitted.
        large = (
            new[0].family if len(new) > 2 and len(new) * len(new[0].family.ions) > _LARGE else None
        )
        allowed = hope + HOPE * (1 + len(gone) ** 0.5 + 2 * len(thinned) ** 0.5)
        come = fit.attempt([*out, *gone], [*new, *thinned], allowed, count, only_last=large)
        if come is None:
            return False
        spare = [cloud for cloud in come if self._overlaps(cloud, come[: len(new)])]
        # Not even the penalties of all those lines would make up for it.
        if fit.score - sum(map(fit.penalties.of, spare)) > mark.score + hope + HOPE * len(gone) / 2:
            fit.undo(mark)
            return False
        singles.prune(spare, sure=True)
        if gone and fit.score > mark.score + hope:
            singles.grow(spans_of(gone), rounds=1)
        if hope < fit.score - mark.score < hope + HOPE / 2 and gone and not large:
            # Lines that have given way may do better still, once all have settled together.
            come = fit.since(mark).come
            come = fit.attempt(come, come, neighbours=3) or come
            singles.prune(
                [cloud for cloud in come if cloud.family is fit.unknown or len(come) < 12]
            )
        if fit.score < mark.score + hope:
            return True
        fit.undo(mark)
        return False

    def _overlaps(self, loose: Cloud, named: Sequence[Cloud]) -> bool:
        x, reach = place_of(loose), loose.footprint.reach[0]
        return is_loose(loose) and any(
            abs(x - other) < max(reach, extent)
            for cloud in named
            for other, extent in zip(cloud.footprint.x, cloud.footprint.reach, strict=True)
        )

    def _displaced(
        self, out: Sequence[Cloud], new: Sequence[Cloud]
    ) -> tuple[list[Cloud], list[Cloud]]:
        """Return the loose clouds that new lines fall on, and what is left of them."""
        signed = [(1, cloud) for cloud in new] + [(-1, cloud) for cloud in out]
        x, reach, tau, b = np.array(
            [
                (x, reach, sign * tau, cloud.b)
                for sign, cloud in signed
                for x, reach, tau in zip(*cloud.footprint, strict=True)
            ]
        ).T
        gone, thinned = [], []
        lsf = self.fit.unknown.lsf_width
        for cloud in self.fit.near(x[tau > 0].tolist(), reach[tau > 0].tolist()):
            if not is_loose(cloud) or cloud in out:
                continue
            # The share of its own area that the new lines take over, by overlap.
            own = depth_of(cloud)
            widths = apparent_b(np.abs(tau), b) ** 2 + lsf**2
            width = float(apparent_b(np.array(own), cloud.b)) ** 2 + lsf**2
            overlap = np.exp(-((x - place_of(cloud)) ** 2) / (widths + width))
            overlap *= np.sqrt(2 * width / (widths + width))
            taken = (np.sign(tau) * area_of(np.abs(tau), b)) @ overlap
            whole = float(area_of(np.array(own), cloud.b))
            if taken > 0.1 * whole:
                gone.append(cloud)
            if 0.1 * whole < taken < 0.65 * whole:
                left = float(depth_for(np.array(whole - taken), cloud.b)) / own
                thinned.append(
                    cloud.family.cloud(cloud.velocity, cloud.b, cloud.log_n + math.log10(left))
                )
        return gone, thinned

    def tidy(self, family: Family) -> None:
        """Drop the loose clouds among a family's lines that are no longer needed."""
        self.singles.prune(self.singles.within(spans_of(self.fit.clouds(family))))

    def relative(self, family: Family, ions: tuple[str, ...]) -> Family:
        """Return a family in the same place, with other ions."""
        other = family_of(self.fit.coverage, family.phase, ions, *family.velocities)
        clouds = self.fit.clouds(family)
        other.penalty = family.penalty + sum(
            self.fit.penalties.of_ion(clouds, ion) * (1 if ion in ions else -1)
            for ion in sorted(set(ions) ^ set(family.ions))
        )
        other.given, other.rarity = family.given, family.rarity
        return other

    def release(self, family: Family, ions: Sequence[str]) -> Family | None:
        """Take some ions' names away, and let loose lines stand in. Return what is left."""
        fit, singles, clouds = self.fit, self.singles, self.fit.clouds(family)
        kept = [index for index, ion in enumerate(family.ions) if ion not in ions]
        rest = self.relative(family, tuple(family.ions[i] for i in kept)) if kept else None
        left = [rest.cloud(e.velocity, e.b, e.log_n[kept]) for e in clouds] if rest else []
        position, strength, _, slot = family.arrays
        lines = []
        for cloud in clouds:
            x, areas = position + cloud.velocity, strength * 10 ** cloud.row[slot]
            shown = area_of(areas / cloud.b, cloud.b) ** 2 * fit.coverage.holds(x)
            shown *= ~np.isin(slot - LOG_N, kept) * fit.filter(x, np.full(x.size, cloud.b))[1]
            worth = (shown > BLENDED / 2) | ((areas > cloud.b) & (shown > 0))
            lines += [singles.line(x[i], cloud.b, areas[i]) for i in np.flatnonzero(worth)]
        lines = fit.put(clouds, left + lines)[len(left) :]
        singles.polish(lines)
        singles.prune(lines)
        singles.forget()
        singles.prune(singles.grow(spans_of(clouds), rounds=1) + lines)
        if rest:
            singles.polish(fit.clouds(rest))
        return rest
