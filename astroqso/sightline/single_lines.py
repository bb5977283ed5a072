"""Fitting absorption line by line: as H I in the forest, and else as interlopers.

Such clouds are *loose*: a name may take their place.
"""

from __future__ import annotations

import math
from collections.abc import Iterable, Sequence

import numpy as np

from astroqso.engine.arrays import B
from astroqso.sightline.clouds import LEAST_HYDROGEN_B, Cloud, Family, least_b
from astroqso.sightline.decomposition import BEYOND_KMS, GALAXY_KMS, Decomposition
from astroqso.sightline.penalties import BLENDED
from astroqso.sightline.species import LYMAN_ALPHA, LYMAN_BETA, THICK_LOG_N

# Templates differ in width by this factor, and in place by this share of their width.
_WIDTH_FACTOR, _STEP, _BROADEST = 2.0, 0.6, 70.0
# Neighbours give way to a new line, which may then gain this many times what the filter promises.
_YIELD = 2.5
_MOST_ROUNDS = 8
# A core of optical depth _BLACK is black. Light of _GAP_SIGMAS within it is a gap between clouds.
_BLACK, _GAP_SIGMAS = 4.0, 5.0
# From this column on, H I is held by its damping wings, and is no longer loose.
FIRM_LOG_N = 19.3
# Below this b in km/s, a line of the forest may well be a metal's.
NARROW_B = 17.0

Span = tuple[float, float]


def is_loose(cloud: Cloud) -> bool:
    """Return whether a name may take a cloud's place."""
    family = cloud.family
    return not (family.is_metal or family.given or family.thick) and cloud.log_n[0] < FIRM_LOG_N


def place_of(cloud: Cloud) -> float:
    """Return the position of a loose cloud's own line."""
    return cloud.velocity + LYMAN_ALPHA


def depth_of(cloud: Cloud) -> float:
    """Return the central optical depth of that line."""
    return float(cloud.family.arrays[1].max() * 10 ** cloud.log_n[0] / cloud.b)


def least_saturated(cloud: Cloud) -> tuple[float, float]:
    """Return the depth and b of a line as wide as a loose cloud's, but no deeper than it must be.

    The fit of one saturated line does not know its column.
    """
    tau = depth_of(cloud)
    least = min(tau, 2.5 * _BLACK)
    return least, cloud.b * math.sqrt(math.log(math.e + tau) / math.log(math.e + least))


def spans_of(clouds: Iterable[Cloud]) -> list[Span]:
    """Return the ranges of position that some clouds' lines cover."""
    spans: list[Span] = []
    for low, high in sorted(
        (x - 1.5 * reach, x + 1.5 * reach)
        for cloud in clouds
        for x, reach in zip(cloud.footprint.x, cloud.footprint.reach, strict=True)
    ):
        if spans and low < spans[-1][1]:
            low, end = spans.pop()
            high = max(high, end)
        spans.append((low, high))
    return spans


def peaks(
    fit: Decomposition, spans: Sequence[Span], least: float, sign: int = 1
) -> list[list[float]]:
    """Return the gain, position, b and area of each peak of the matched filter; best first.

    With a ``sign`` of −1 they are peaks of emission.
    """
    lsf, narrow = fit.unknown.lsf_width, max(least_b(fit.fwhm), 4.0)
    first = math.hypot(narrow, lsf)
    count = max(math.ceil(math.log(_BROADEST / first) / math.log(_WIDTH_FACTOR)), 1) + 1
    widths = (first * _WIDTH_FACTOR ** np.arange(count))[: max(count - 1, 2)]
    grids = [np.arange(low, high, _STEP * width) for width in widths for low, high in spans]
    if not grids:
        return []
    x = np.concatenate(grids)
    width = np.repeat(np.repeat(widths, len(spans)), [grid.size for grid in grids])
    b = np.sqrt(width**2 - lsf**2)
    area, weight = fit.filter(x, b)
    area *= sign
    # Beyond a central optical depth of 2, a line is far from linear in its column.
    used = np.clip(area, 0.0, 2 * width)
    gains = np.pad(used * (2 * area - used) * weight, 1)
    top = np.flatnonzero(
        (gains[1:-1] > least) & (gains[1:-1] >= gains[:-2]) & (gains[1:-1] > gains[2:])
    )
    top = top[np.argsort(x[top], kind="stable")]
    gain, x, width = gains[top + 1], x[top], width[top]
    # One line peaks in the templates of every width, and only the best of them counts.
    best = np.ones(top.size, dtype=bool)
    for lag in range(1, min(count + 1, top.size)):
        same = x[lag:] - x[:-lag] < np.minimum(width[lag:], width[:-lag])
        best[lag:] &= ~(same & (gain[lag:] <= gain[:-lag]))
        best[:-lag] &= ~(same & (gain[:-lag] < gain[lag:]))
    found = np.column_stack([gain, x, b[top], used[top]])[best]
    return found[np.argsort(-found[:, 0], kind="stable")].tolist()


def as_lines(fit: Decomposition, found: Iterable[Sequence[float]]) -> list[tuple[float, float]]:
    """Return the position of each of some peaks, and the share of the light that it takes."""
    return [(x, area / math.hypot(b, fit.unknown.lsf_width)) for _, x, b, area in found]


class SingleLines:
    """The moves that add, split, drop and rename loose clouds."""

    def __init__(self, fit: Decomposition) -> None:
        self.fit = fit
        self.bluest = -math.inf  # below a black Lyman limit, no line is sought
        self._failed: set[tuple[int, ...]] = set()

    def forget(self) -> None:
        """Let places that have failed be tried again."""
        self._failed.clear()

    def in_forest(self, x: float) -> bool:
        """Return whether a line at a position may be Lyman-α of the forest."""
        return GALAXY_KMS < x - LYMAN_ALPHA < self.fit.quasar + BEYOND_KMS

    def penalty(self, x: float) -> float:
        """Return the least penalty of a loose cloud at a position."""
        penalties = self.fit.penalties
        least = penalties.interloper(x)
        return min(least, penalties.hydrogen(x)) if self.in_forest(x) else least

    def line(self, x: float, b: float, area: float, family: Family | None = None) -> Cloud:
        """Return a loose cloud with this τ₀ b, of the family that is the likelier for it."""
        fit = self.fit
        if family is None:
            family = fit.forest if self.in_forest(x) and b > LEAST_HYDROGEN_B else fit.unknown
        return family.cloud(x - LYMAN_ALPHA, b, [math.log10(area / fit.unknown.arrays[1][0])])

    def grow(self, spans: Sequence[Span], rounds: int = _MOST_ROUNDS) -> list[Cloud]:
        """Add lines within some ranges of position while the score falls; return what changed."""
        fit, start = self.fit, self.fit.mark()
        for _ in range(rounds):
            mark = fit.mark()
            for gain, x, b, area in peaks(fit, spans, BLENDED / 2):
                self._add(gain, x, b, area)
            if not (come := fit.since(mark).come):
                break
            low, high = spans[0][0], spans[-1][1]
            spans = [(max(a, low), min(b, high)) for a, b in spans_of(come) if b > low and a < high]
            if not spans:
                break
        return fit.since(start).come

    def _add(self, gain: float, x: float, b: float, area: float) -> None:
        fit, penalty = self.fit, self.penalty(x)
        if gain < penalty / _YIELD or x < self.bluest:
            return
        # While the filter promises the same, a place that has failed would fail again.
        key = round(x / (b + fit.fwhm)), round(math.log(b)), round(3 * math.log(gain))
        if key in self._failed or (gain < 0.75 * penalty and not fit.near([x], [b])):
            return
        now, weight = (float(each) for each in fit.filter(x, b))
        # Another addition may have overtaken the filter.
        if now <= 0 or now * now * weight < gain / 2:
            return
        line = self.line(x, b, min(area, now))
        come = fit.attempt([], [line])
        if come is None and line.family is fit.forest and gain > fit.penalties.interloper(x):
            come = fit.attempt([], [self.line(x, b, min(area, now), fit.unknown)])
        if come is None:
            self._failed.add(key)

    def _loose(self, clouds: Iterable[Cloud]) -> Iterable[Cloud]:
        """Yield each of some loose clouds, or the one that a refit has since made of it."""
        for cloud in clouds:
            if is_loose(cloud) and (now := self.successor(cloud)):
                yield now

    def successor(self, cloud: Cloud) -> Cloud | None:
        """Return a cloud as it is now, after any refit."""
        if cloud in self.fit:
            return cloud
        own = cloud.footprint
        kin = [e for e in self.fit.near(own.x[:1], own.reach[:1]) if e.family is cloud.family]
        apart = [abs(e.velocity - cloud.velocity) + abs(e.b - cloud.b) for e in kin]
        return kin[int(np.argmin(apart))] if kin and min(apart) < cloud.b + 3 else None

    def within(self, spans: Sequence[Span]) -> list[Cloud]:
        """Return the clouds that have a line in some ranges of position."""
        middles, reaches = [(a + b) / 2 for a, b in spans], [(b - a) / 3 for a, b in spans]
        return list(self.fit.near(middles, reaches))

    def prune(self, clouds: Iterable[Cloud], sure: bool = False) -> None:
        """Drop those of some loose clouds that do not pay their penalty.

        If only the ``sure`` ones are wanted, those that would need much help are not tried.
        """
        fit = self.fit
        for cloud in self._loose(sorted(clouds, key=lambda each: each.log_n[0])):
            x, reach = place_of(cloud), cloud.footprint.reach[0]
            weight = float(fit.filter(x, cloud.b)[1])
            loss = weight * (depth_of(cloud) * cloud.b) ** 2
            others = [d for e, d in fit.near([x], [reach]).items() if e is not cloud]
            # Its neighbours take over the more of it, the closer they are.
            share = min(min(others, default=1.0), 1.0) ** (2 if sure else 4) / (3 if others else 1)
            if loss * share < 2 * fit.penalties.of(cloud):
                self._drop(cloud)

    def _drop(self, cloud: Cloud) -> None:
        """Try to do without a cloud, or with one line in the place of it and its nearest kin."""
        if self.fit.attempt([cloud], []) is not None:
            return
        near = self.fit.near([place_of(cloud)], cloud.footprint.reach[:1])
        kin = [e for e in near if e is not cloud and is_loose(e) and e.family is cloud.family]
        other = min(kin, key=lambda e: abs(e.velocity - cloud.velocity), default=None)
        if other and abs(other.velocity - cloud.velocity) < cloud.b + other.b:
            self.fit.attempt([cloud, other], [merged(cloud, other)])

    def split(self, clouds: Iterable[Cloud]) -> None:
        """Make two of each loose cloud that misfits, if the score falls."""
        for cloud in self._loose(clouds):
            x, reach = place_of(cloud), cloud.footprint.reach[0]
            if (pair := parted(self.fit, cloud)) and self.fit.attempt([cloud], pair):
                continue
            if misfit(self.fit, [x], [reach]) > BLENDED:
                any(self.fit.attempt([cloud], pair) for pair in halves(cloud))

    def rename(self, clouds: Iterable[Cloud]) -> None:
        """Let lines of the forest become interlopers, and the reverse."""
        fit = self.fit
        for cloud in self._loose(clouds):
            x = place_of(cloud)
            if not fit.coverage.holds(np.array(x)):
                continue
            if cloud.family is fit.unknown:
                if self.in_forest(x) and cloud.b > 0.7 * LEAST_HYDROGEN_B:
                    fit.attempt([cloud], [fit.forest.cloud(cloud.velocity, cloud.b, cloud.log_n)])
                continue
            if cloud.log_n[0] > THICK_LOG_N:
                # Weak damping wings look much like a blend of far less gas.
                tau, b = least_saturated(cloud)
                thin = self.line(x, b, tau * b, fit.forest)
                if any(fit.attempt([cloud], each) for each in ([thin], halves(thin)[0])):
                    continue
            area, weight = fit.filter(LYMAN_BETA + cloud.velocity, cloud.b)
            denied = area * math.sqrt(weight) < -2
            # Several thinner clouds show less Lyman-β than one does.
            if denied and any(fit.attempt([cloud], pair) for pair in halves(cloud)):
                continue
            if cloud.b < NARROW_B or denied:
                fit.attempt([cloud], [fit.unknown.cloud(cloud.velocity, cloud.b, cloud.log_n)])

    def polish(self, clouds: Iterable[Cloud]) -> None:
        """Refit each cloud with its neighbours, unless it has just been refitted as one of them."""
        for cloud in clouds:
            if cloud in self.fit:
                self.fit.attempt([cloud], [cloud])


def misfit(fit: Decomposition, x: Sequence[float], reach: Sequence[float]) -> float:
    """Return the χ² of the strongest wiggle, up or down, within some lines."""
    extent = np.array(reach)[:, None]
    places = np.array(x)[:, None] + extent * np.linspace(-1.2, 1.2, 9)
    area, weight = fit.filter(places, np.broadcast_to(extent / 4, places.shape))
    return float(np.sort((area**2 * weight).sum(axis=0))[-3:].sum())


def parted(fit: Decomposition, cloud: Cloud) -> list[Cloud]:
    """Return two clouds to either side of any light that the data show in a cloud's black core."""
    (x, *_), (reach, *_), (tau, *_) = cloud.footprint
    place, sigmas = fit.excess(x - reach, x + reach) if tau > _BLACK else (x, 0.0)
    if sigmas < _GAP_SIGMAS:
        return []
    pair = []
    for low, high in ((x - reach, place), (place, x + reach)):
        b = max((high - low) / 4, 1.0)
        log_n = cloud.log_n + math.log10(2 * _BLACK / tau * b / cloud.b)
        pair.append(cloud.family.cloud(cloud.velocity + (low + high) / 2 - x, b, log_n))
    return pair


def halves(cloud: Cloud) -> list[list[Cloud]]:
    """Return ways to make two of a cloud: side by side, or a narrow and a broad one."""
    family, v, b, log_n = cloud.family, cloud.velocity, cloud.b, cloud.log_n - math.log10(2)
    tau = cloud.footprint.tau[0]
    # A saturated line is wider than its b, and its halves need not be as thick.
    apart, thinner = b * math.sqrt(math.log(math.e + tau)) / 2, math.log10(max(tau / 10, 1)) / 2
    return [
        [family.cloud(v + sign * apart, 0.65 * b, log_n - thinner) for sign in (-1, 1)],
        [family.cloud(v, factor * b, log_n) for factor in (0.55, 1.6)],
    ]


def merged(one: Cloud, two: Cloud) -> Cloud:
    """Return the cloud with the columns, the mean and the spread of two."""
    columns = 10 ** np.array([one.log_n, two.log_n])
    shares = columns.sum(axis=1) / columns.sum()
    spread = shares[0] * shares[1] * (one.velocity - two.velocity) ** 2
    b = math.sqrt(shares @ [one.row[B] ** 2, two.row[B] ** 2] + 2 * spread)
    velocity = shares @ [one.velocity, two.velocity]
    return one.family.cloud(velocity, b, np.log10(columns.sum(axis=0)))
