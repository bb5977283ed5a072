"""Improving the clouds of a family that has its name: splitting, merging and thickening them."""

from __future__ import annotations

import math

import numpy as np

from astroqso.engine.arrays import LOG_N
from astroqso.sightline.claims import Claims
from astroqso.sightline.clouds import Cloud, Family, strong_lines
from astroqso.sightline.growth import best_columns, most_depth
from astroqso.sightline.penalties import BLENDED
from astroqso.sightline.single_lines import (
    depth_of,
    halves,
    merged,
    misfit,
    parted,
)

_CORE_B = 22.0  # km/s, of the thick core of a Lyman-α line


class Components:
    """The moves that change a family's clouds, but not its ions."""

    def __init__(self, claims: Claims) -> None:
        self.claims, self.fit, self.singles = claims, claims.fit, claims.singles
        self._refined: set[tuple[object, ...]] = set()

    def thicken(self, family: Family) -> None:
        """Raise saturated columns whose weak lines have been left to loose clouds."""
        fit, (rest, strength, _, slot) = self.fit, family.arrays
        for old in fit.clouds(family):
            for index in range(len(family.ions)):
                if (cloud := self.singles.successor(old)) is None:
                    break
                tau = strength * 10 ** cloud.row[slot] / cloud.b
                own = (slot == LOG_N + index) & fit.coverage.holds(rest + cloud.velocity)
                weak = own & (tau < 1)
                if not (weak.any() and (tau[own] > 3).any()):
                    continue
                x, b = rest[weak, None] + cloud.velocity, np.array([cloud.b])
                area, weight = self.claims.spare(x, np.full(x.shape, cloud.b))
                more, gain = best_columns(area, weight, strength[weak, None], b)
                if gain[0] > 2 * BLENDED and more[0] > 0.3 * 10 ** cloud.log_n[index]:
                    log_n = cloud.log_n.copy()
                    log_n[index] = math.log10(10 ** log_n[index] + more[0])
                    if self._is_new(f"thicken {index}", cloud):
                        self.claims.claim(
                            [cloud], [family.cloud(cloud.velocity, 0.9 * cloud.b, log_n)]
                        )

    def _is_new(self, move: str, cloud: Cloud) -> bool:
        """Return whether a move has not yet been tried on a cloud that was much like this one."""
        shape = round(cloud.velocity / 4), round(4 * math.log(cloud.b)), round(5 * cloud.log_n[0])
        key = move, cloud.family.ions[0], len(cloud.family.ions) // 3, *shape
        new = key not in self._refined
        self._refined.add(key)
        return new

    def refine(self, family: Family) -> None:
        """Split, merge and drop a family's clouds while the score falls."""
        fit, successor = self.fit, self.singles.successor
        for cloud in fit.clouds(family):
            if (now := successor(cloud)) is None:
                continue
            if (pair := parted(fit, now)) and fit.attempt([now], pair, neighbours=4):
                continue
            x, reach = now.footprint.x[:6], now.footprint.reach[:6]
            if misfit(fit, x, reach) > BLENDED + len(x) and self._is_new("split", now):
                any(fit.attempt([now], pair, neighbours=4) for pair in halves(now))
        for cloud in sorted(fit.clouds(family), key=lambda each: each.log_n.max()):
            now = successor(cloud)
            if now is None or len(fit.members[family]) == 1 or not self._is_new("drop", now):
                continue
            others = [each for each in fit.members[family] if each is not now]
            other = min(others, key=lambda each: abs(each.velocity - now.velocity))
            close = abs(other.velocity - now.velocity) < 0.7 * (now.b + other.b)
            if not (close and fit.attempt([now, other], [merged(now, other)], neighbours=3)):
                fit.attempt([now], [], neighbours=4)

    def deepen(self, cloud: Cloud) -> None:
        """Try a saturated Lyman-α line with the column that its higher series leaves room for."""
        fit, tau = self.fit, depth_of(cloud)
        rest, strength = (each[1:, None] for each in strong_lines("HI"))
        if not fit.coverage.holds(rest[0] + cloud.velocity).all():
            return
        middle = math.ceil(cloud.b * math.sqrt(math.log(math.e + tau) / 2) / (_CORE_B / 4))
        offsets = np.arange(-middle, middle + 1) * _CORE_B / 4
        b = min(cloud.b, _CORE_B)
        x = rest + cloud.velocity + offsets
        with fit.without([cloud]):
            area, weight = self.claims.spare(x, np.full(x.shape, b))
        # The weakest showing limits the column. If all the lines are black, the last is just so.
        most = np.maximum(area, 0) + 1 / np.sqrt(weight + 1e-30)
        columns = np.log10((most_depth(most, b) * b / strength).min(axis=0))
        last = strength[weight[:, middle] > 0].min(initial=strength.max())
        columns = np.minimum(columns, math.log10(3 * b / last))
        best = int((columns - 0.1 * np.abs(offsets) / cloud.b).argmax())
        step, is_hydrogen = columns[best] - cloud.log_n[0], cloud.family is fit.forest
        if is_hydrogen and step < 0.2:
            return
        # One cloud that keeps the line's width, or a thick core within it, or two side by side.
        step = columns[middle] - cloud.log_n[0] - 0.1
        width = cloud.b * math.sqrt(math.log(math.e + tau) / math.log(math.e + tau * 10**step))
        whole = fit.forest.cloud(cloud.velocity, width, cloud.log_n + step)
        core = fit.forest.cloud(cloud.velocity + offsets[best], b, [columns[best] - 0.1])
        around = fit.forest.cloud(
            cloud.velocity, cloud.b, np.minimum(cloud.log_n, core.log_n) - 0.3
        )
        choices = [[whole]] * int(step > 0.1 or not is_hydrogen)
        choices += [[core, around]] * int(columns[best] > cloud.log_n[0] + 0.4)
        any(
            self.claims.claim([cloud], each)
            for each in choices + halves(whole)[: int(not is_hydrogen)]
        )
