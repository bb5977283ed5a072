"""What each cloud and each name adds to the score: the rarer it is, the more.

The equations are those of docs/method/sightline.rst. Rates are numbers in each km/s.
"""

from __future__ import annotations

import math
from bisect import bisect
from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import special

from astroqso.sightline.clouds import Cloud, Coverage, strong_lines
from astroqso.sightline.crowding import Cells, clutter_depth, crowding_map, oxygen_map
from astroqso.sightline.species import (
    LYMAN_ALPHA,
    PHASES,
    RATIO_SPREAD,
    forest_rate,
    is_telluric,
)

# As in the fit of a window: three parameters that fifty pixels bear on, for a line within a blend,
# where there is one in 30 km/s. Anything rarer pays for its rarity too.
BLENDED, _BLEND_RATE = 3 * math.log(50), 1 / 30
# A further cloud of a metal may lie anywhere in some 100 km/s, and each tied ion adds a little.
_FURTHER, _TIED_ION = 2 * math.log(100 / 30), 0.5
# One more ion in a family must show at 3.6 σ, unless its absence would be the greater surprise.
# It never costs less than _LEAST_ION, so that the data must show it.
ION, _LEAST_ION = 13.0, 3.0
# An ion with clouds of its own, beside others of its phase, has the rate of one in 700 km/s.
_COMPANION = 4.0
# A name must lower the score by this much: odds of 3 to 1, from which Kass & Raftery (1995) call
# evidence positive.
MARGIN = 2 * math.log(3)
# A 95 % interval leaves out 2.5 % at each end. So a name is a detection from odds of 39 to 1.
DETECTED = 2 * math.log(39)
# The least rate of interlopers: beyond the forest, within it, in the air's bands, and on sky lines.
_LEAST_RATE, _FOREST_METALS, _AIR_RATE, _SKY_RATE = 5e-5, 2e-4, 3e-4, 3e-3
# Their rate is counted over _SIDE_KMS to either side. Sky lines are mapped in steps of _SKY_KMS.
_SIDE_KMS, _SKY_KMS = 5000.0, 25.0
# The forest thins by a factor e in each _PROXIMITY_KMS at the quasar, whose light ionises it. That
# light, and not the background, sets its rate there, which is at most that of z = 2.5.
_PROXIMITY_KMS, _PROXIMATE_RATE = 500.0, 6e-3
# Each of a line's parameters is measured the better, the stronger the line. So the share of their
# prior that suits the data shrinks, as the cube of the significance for a line alone, and more
# slowly in a blend. The count begins at 5 σ.
_PRECISION, _FAINT_SQUARE = 2.0, 25.0
# In a crowded forest, a search finds chance matches that no list of lines shows. So a name there
# pays this much more, and each of its clouds this much. Both were chosen on Q0002-422.
CROWDED_NAME, _CROWDED_CLOUD = 12.0, 5.0
# The lines of a band of oxygen are evenly spaced and of similar depth, so they pass for doublets
# far more often than a forest's do. A name whose lines all lie in one has this crowding.
_COMB = 3.0
# Clutter is the depth of what lies around a line, over the line's own. It costs a cloud the more,
# the rarer its seed: _CLUTTERED × rarity² × clutter, and _BURIED × clutter² in any case. Beyond
# _MOST_CLUTTER a line is simply hidden. They were chosen on XQR-30 and on planted doublets.
_CLUTTERED, _BURIED, _MOST_CLUTTER = 0.2, 12.0, 1.5
# Only lines of at least half its depth could stand in for a line. So the rates are counted apart
# for lines that take these shares of the light, and more.
_DEPTHS = (0.0, 0.06, 0.12, 0.25, 0.5)
# Of those, this share is also alike in width, and not much deeper. It was chosen with the clutter.
_ALIKE = 0.15
# A Gaussian of depth d and Doppler width w has ∫ d² dv = d² w √(π / 2).
_SQUARE_AREA = math.sqrt(math.pi / 2)


Lines = Sequence[tuple[float, float]]  # the position and the depth of each


def rarity(rate: float | np.ndarray) -> np.ndarray:
    """Return the penalty for a thing of some rate."""
    return 2 * np.log(_BLEND_RATE / np.clip(rate, 1e-30, _BLEND_RATE))


def family_rarity(rate: float | np.ndarray) -> np.ndarray:
    """Return what a family pays for its seed's rate."""
    return np.maximum(rarity(rate) - _FURTHER, 0.0)


def family_penalty(rare: Any, ions: int) -> Any:
    """Return what a family of some rarity and number of ions costs, besides its clouds."""
    return rare + ION * (ions - 1)


def _cluttered(clutter: Any, rare: Any) -> Any:
    """Return what a cloud pays for the clutter at one of its lines, by its seed's rarity."""
    return (_CLUTTERED * rare**2 + _BURIED * clutter) * clutter


class Penalties:
    """The penalty of each cloud, with the rates of lines along the spectrum."""

    def __init__(self, coverage: Coverage, quasar: float) -> None:
        self._coverage = coverage
        self._cells, self._fine = Cells(coverage), Cells(coverage, _SKY_KMS)
        self._x = np.concatenate([arm.x for arm in coverage.arms])
        self._crowding = crowding_map(self._cells, quasar)
        velocities = self._fine.x - LYMAN_ALPHA
        near = np.clip((velocities - quasar) / _PROXIMITY_KMS + 1, 0.0, 10.0)
        rates = np.minimum(forest_rate(velocities), np.where(near > 0, _PROXIMATE_RATE, np.inf))
        self._hydrogen = BLENDED + rarity(rates * np.exp(-near))
        least = np.where(velocities < quasar, _FOREST_METALS, _LEAST_RATE)
        self._least = np.maximum(least, _AIR_RATE * is_telluric(self._fine.x))
        self.wariness = 1.0  # a factor on the clutter
        self._clutter = np.zeros(self._cells.x.size)
        self._oxygen = np.zeros(self._cells.x.size, dtype=bool)
        self.count([])

    def measure_clutter(self, passed: Sequence[np.ndarray], sure: Sequence[np.ndarray]) -> None:
        """Take up each arm's transmission: of all the lines, and of those whose names are sure."""
        arms, cells, x = self._coverage.arms, self._cells, self._x
        # The fit's own weights would pass over the cores of narrow lines.
        weights = np.concatenate([(arm.continuum / arm.scatter) ** 2 for arm in arms])
        self._oxygen = oxygen_map(cells, cells.mean(x, 1 - np.concatenate(passed), weights))
        depths = [clutter_depth(*each) for each in zip(arms, sure, strict=True)]
        self._clutter = self.wariness * cells.mean(x, np.concatenate(depths), weights)
        # A dense forest is no clutter: its lines are known for what they are, and are cheap.
        self._clutter *= 1 - self._crowding

    def count(self, interlopers: Lines) -> None:
        """Take up the interlopers as they now stand, and the noise."""
        arms, cells, fine, x = self._coverage.arms, self._cells, self._fine, self._x
        weights = np.concatenate([(arm.continuum / arm.sigma) ** 2 for arm in arms])
        self._weights = (cells.sum(x, weights) / cells.width).tolist()
        sky = _SKY_RATE * fine.mean(x, np.concatenate([arm.on_sky for arm in arms]), weights)
        unnamed = []
        for depth in _DEPTHS:
            filled = _ALIKE * cells.filled([x for x, d in interlopers if d >= depth / 2], _SIDE_KMS)
            # Amid deeper clutter or the lines of oxygen, every cell may hold such a line.
            filled[(self._clutter > max(depth, _DEPTHS[1])) | self._oxygen] = 1.0
            rates = filled[cells.of(fine.x)] / cells.width
            unnamed.append(BLENDED + rarity(np.maximum(rates, self._least) + sky))
        self._interlopers = np.array(unnamed)
        self._loose = np.minimum(unnamed, np.where(fine.x > LYMAN_ALPHA, self._hydrogen, np.inf))

    def interloper(self, x: float, depth: float = 0.0) -> float:
        """Return the penalty of an interloper of some depth, but for its precision."""
        return self._interlopers.item(bisect(_DEPTHS, depth) - 1, self._fine.at(x))

    def hydrogen(self, x: float) -> float:
        """Return the penalty of a faint line of the forest whose Lyman-α is at a position."""
        return self._hydrogen.item(self._fine.at(x))

    def crowding(self, x: Sequence[float]) -> float:
        """Return how crowded the two clearest of some lines are: 0 if clear, 1 in a forest."""
        cells = [self._cells.at(each) for each in x]
        if cells and all(map(self._oxygen.item, cells)):
            return _COMB
        clearest = sorted(map(self._crowding.item, cells))[:2]
        return sum(clearest) / len(clearest) if clearest else 1.0

    def of_clutter(self, x: np.ndarray, depths: np.ndarray, rare: np.ndarray) -> np.ndarray:
        """Return what a cloud of some rarity would pay for clutter, by each of some lines alone."""
        clutter = self._clutter[self._cells.of(x)] / (depths + 1e-9)
        return _cluttered(np.minimum(clutter, _MOST_CLUTTER), rare)

    def _of_surroundings(self, cloud: Cloud) -> float:
        """Return what a metal's cloud pays for crowding and clutter, at its two clearest lines."""
        cells, rare = map(self._cells.at, cloud.footprint.x), cloud.family.rarity
        clearest = sorted(
            _CROWDED_CLOUD * self._crowding.item(cell)
            + _cluttered(min(self._clutter.item(cell) / (depth + 1e-9), _MOST_CLUTTER), rare)
            for cell, depth in zip(cells, cloud.depths, strict=True)
        )[:2]
        return sum(clearest) / len(clearest) if clearest else 0.0

    def crowding_at(self, x: np.ndarray) -> np.ndarray:
        """Return how crowded each of some lines is."""
        cells = self._cells.of(x)
        return np.where(self._oxygen[cells], _COMB, self._crowding[cells])

    def loose_at(self, x: np.ndarray, depths: np.ndarray) -> np.ndarray:
        """Return the least penalty of a loose cloud in the place of each of some lines."""
        return self._loose[np.searchsorted(_DEPTHS, depths, "right") - 1, self._fine.of(x)]

    def _precision(self, cloud: Cloud) -> float:
        """Return what a strong cloud pays for being measured better than a faint one."""
        (x, reach, _), at = cloud.footprint, self._cells.at
        square = _SQUARE_AREA * sum(
            width * depth**2 * self._weights[at(each)]
            for each, width, depth in zip(x, reach, cloud.depths, strict=True)
        )
        return _PRECISION * math.log(max(square / _FAINT_SQUARE, 1.0))

    def of(self, cloud: Cloud) -> float:
        """Return a cloud's own penalty. A family of metals pays once more, for being there."""
        if cloud.family.is_metal:
            faint = BLENDED + _FURTHER + _TIED_ION * (len(cloud.family.ions) - 1)
            faint += self._of_surroundings(cloud)
        elif cloud.family.phase == "forest":
            faint = self.hydrogen(cloud.velocity + LYMAN_ALPHA)
        else:
            faint = self.interloper(cloud.velocity + LYMAN_ALPHA, cloud.depths[0])
        return faint + self._precision(cloud)

    def of_companion(self, clouds: Sequence[Cloud], ion: str) -> float:
        """Return what an ion costs that has clouds of its own, beside some clouds of its phase."""
        return _COMPANION + self.of_ion(clouds, ion) - ION

    def of_ion(self, clouds: Sequence[Cloud], ion: str, expected: bool = True) -> float:
        """Return what one more ion costs the family of some clouds.

        That is the more, the more crowded its lines are. If the family is taken as real, the ion
        is ``expected``, and costs the less, the more surely the others put it above the noise.
        """
        family, typical = clouds[0].family, PHASES[clouds[0].family.phase]
        columns = np.array([10**cloud.log_n for cloud in clouds])
        v, b = np.array([(cloud.velocity, cloud.b) for cloud in clouds]).T
        shares = columns.sum(axis=1) / columns.sum()
        rest, strength = strong_lines(ion)
        x = rest + shares @ v
        strength = strength * self._coverage.holds(x, float(np.ptp(v)) + 2 * b.max())
        main = x[strength >= strength.max() / 5].tolist()
        penalty = ION + CROWDED_NAME * self.crowding(main)
        if not expected:
            return penalty
        totals = zip(family.ions, np.log10(columns.sum(axis=0)), strict=True)
        offsets = [total - typical[other] for other, total in totals if other != ion]
        width = math.sqrt(shares @ (b**2 + 2 * (v - shares @ v) ** 2) + family.lsf_width**2)
        weights = np.array([self._weights[self._cells.at(each)] for each in x])
        square = _SQUARE_AREA / width * weights @ strength**2
        if not (offsets and square):
            return penalty
        faintest = 0.5 * math.log10(ION / square)
        unseen = special.log_ndtr((faintest - typical[ion] - np.median(offsets)) / RATIO_SPREAD)
        return max(penalty + 2 * float(unseen), _LEAST_ION)
