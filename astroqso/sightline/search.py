"""The search of a sight line, stage by stage."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from astroqso.errors import InputError
from astroqso.models.absorption import AbsorptionModel
from astroqso.models.plan import Range
from astroqso.sightline import continuum
from astroqso.sightline.arms import Arm, position_of
from astroqso.sightline.audit import BEYOND_DOUBT
from astroqso.sightline.clouds import Cloud
from astroqso.sightline.damped import CROSS_SECTION, thick_clouds, under_wings
from astroqso.sightline.decomposition import BEYOND_KMS, Decomposition
from astroqso.sightline.single_lines import as_lines, depth_of, is_loose, peaks, place_of
from astroqso.sightline.species import (
    LYMAN_ALPHA,
    LYMAN_BETA,
    LYMAN_LIMIT,
    THICK_LOG_N,
    forest_rate,
)
from astroqso.sightline.stages import Stages
from astroqso.sightline.start import clouds_of

# A loose line that is broader and shallower than this may be a fault of the continuum.
_BROAD_KMS, _SHALLOW = 45.0, 0.12
# From this number of lines in each km/s, the forest hides the continuum.
_DENSE = 2e-3
# A peak of emission is a flaw from this fall in χ² on, at which a dip would be an interloper.
_FLAW = 20.0
_SERIES_KMS = 400.0  # from a Lyman limit to where the lines of its series begin to part
_UNSEEN_BREAK = 0.8  # the optical depth of a Lyman break that the continuum may have followed
_SATURATED = 1.5  # the central optical depth from which Lyman-α alone leaves its column in doubt

Report = Callable[[str, float, float], None]


class Knowledge(NamedTuple):
    """What the user knows: the velocities of systems, ranges in Å to leave unnamed, and a start."""

    systems: Sequence[float] = ()
    unnamed: Sequence[Range] = ()
    start: AbsorptionModel | None = None


class Search:
    """The search of some arms towards a quasar at the velocity c ln(1 + z), if that is known.

    ``best`` holds the clouds as they stood after the last whole step.
    """

    def __init__(
        self,
        arms: Sequence[Arm],
        quasar: float | None,
        knowledge: Knowledge,
        estimate_noise: bool,
        report: Report,
        quick: bool = False,
    ) -> None:
        self.arms, self.report, self.estimating = arms, report, estimate_noise
        self.quasar = quasar or 0.0
        self.known, self._unnamed = knowledge.systems, knowledge.unnamed
        damped: list[tuple[float, float]] = []
        for arm in arms:
            if estimate_noise:
                arm.guess_noise()
            self._draw_continuum(arm, np.ones(arm.size))
            if arm.observation.degree is not None:
                found = thick_clouds(arm, self.quasar)
                damped += [e for e in found if all(abs(e[0] - v) > 1000 for v, _ in damped)]
        self.fit = fit = Decomposition(arms, quasar)
        self.stages = Stages(fit, self.known, quick)
        self.singles = self.stages.singles
        given = [] if knowledge.start is None else clouds_of(knowledge.start, fit)
        thick = [cloud.velocity for cloud in given if cloud.family.thick or depth_of(cloud) > 1e5]
        damped = [e for e in damped if all(abs(e[0] - v) > 1000 for v in thick)]
        self.best = fit.put([], given + [fit.thick.cloud(v, 25.0, [n]) for v, n in damped])
        for arm, passed in zip(arms, fit.transmissions(), strict=True):
            if self.best:
                self._draw_continuum(arm, passed * ~under_wings(arm, fit.clouds(fit.thick)))
            arm.weigh(None, estimate_noise, naming=True)
        fit.reweigh()
        black = [e.velocity for e in fit.clouds(fit.thick) if CROSS_SECTION * 10 ** e.log_n[0] > 2]
        self.singles.bluest = LYMAN_LIMIT + max(black, default=-math.inf) + _SERIES_KMS

    def _draw_continuum(self, arm: Arm, passed: np.ndarray) -> None:
        """Give an arm the continuum that the user chose, or else its envelope."""
        stored = arm.observation.instrument.continuum
        if arm.observation.degree is not None:
            arm.continuum = continuum.envelope(arm, passed * ~continuum.bright_spots(arm))
        elif stored is not None:
            arm.continuum = stored(arm.wavelength)
        elif not 0.5 < (top := float(np.quantile(arm.smoothed(arm.flux, 300.0), 0.8))) < 1.3:
            raise InputError(
                f"The continuum is held at 1, but the flux reaches about {top:.3g}. "
                "Normalise the spectrum, or let the continuum be fitted."
            )

    def _note(self, stage: str, fraction: float) -> None:
        self.best = self.fit.clouds()
        self.report(stage, fraction, self.fit.chi2())

    def run(self) -> None:
        """Find, name and fit all absorption."""
        stages = self.stages
        self._first_lines()
        self.refit_continuum(0.1)
        self._set_aside()
        self._name(0.15)
        self._follow(stages.complete(), "fitting systems", 0.4)
        self.refit_continuum(0.5)
        self._follow(stages.weigh(last=False), "weighing names", 0.55)
        self._name(0.65)
        self._follow(stages.complete(), "fitting systems", 0.7)
        self._follow(stages.weigh(last=True), "weighing names", 0.75)
        self.refit_continuum(0.85, naming=False)
        self._follow(stages.name_blends(), "naming systems", 0.88)
        self._follow(stages.resolve(), "resolving components", 0.9)
        self.refit_continuum(0.93, last=True, naming=False)
        self._note("measuring", 0.98)

    def _follow(self, steps: Iterator[object], stage: str, fraction: float) -> None:
        for _ in steps:
            self._note(stage, fraction)

    def _whole(self, low: float = -math.inf, high: float = math.inf) -> list[tuple[float, float]]:
        ends = self.fit.coverage.ranges
        return [(max(a, low), min(b, high)) for a, b in ends if b > low and a < high]

    def _loose(self) -> list[Cloud]:
        return list(filter(is_loose, self.fit.clouds(self.fit.unknown, self.fit.forest)))

    def _first_lines(self) -> None:
        """Fit all absorption line by line, from red to blue.

        Each band of the forest is fitted before the pixels of its higher series count. Those are
        then known, and what they leave is Lyman-α again.
        """
        fit, high = self.fit, math.inf
        low = min(LYMAN_ALPHA + self.quasar + BEYOND_KMS, fit.coverage.ends[-1])
        while high > fit.coverage.starts[0]:
            self._note("finding lines", 0.0)
            low -= LYMAN_ALPHA - LYMAN_BETA
            fit.reweigh(low)
            if spans := self._whole(low, high):
                self.singles.prune(self.singles.grow(spans))
            high = low
        fit.reweigh()

    def refit_continuum(self, fraction: float, last: bool = False, naming: bool = True) -> None:
        """Refit the continuum and the noise under the lines, and then the lines.

        The ``last`` time, no line is split. For ``naming``, the weights allow for rough profiles.
        """
        fit, singles = self.fit, self.singles
        self._note("refitting the continuum", fraction)
        dense = forest_rate(self.quasar) > _DENSE
        doubtful = [
            cloud
            for cloud in self._loose()
            if cloud.b > _BROAD_KMS * (2 if cloud.family is fit.forest else 1)
            and depth_of(cloud) < _SHALLOW
        ]
        fit.put(doubtful, [])
        self._add_limits()
        for arm, passed in zip(self.arms, fit.transmissions(), strict=True):
            if arm.observation.degree is not None:
                hidden = under_wings(arm, fit.clouds(fit.thick, fit.forest))
                arm.continuum = continuum.refitted(arm, passed, self.quasar, dense, hidden)
            arm.weigh(passed, self.estimating, naming)
        fit.restart(fit.clouds())
        self.count_lines()
        self._note("fitting lines", fraction + 0.02)
        singles.polish(fit.clouds())
        singles.rename(self._loose())
        # The quick search ignores most of the higher series, and lists no H I.
        for cloud in [] if self.stages.phases.quick else reversed(self._loose()):
            now = singles.successor(cloud)
            if now and depth_of(now) > _SATURATED and singles.in_forest(place_of(now)):
                self.stages.components.deepen(now)
        singles.prune(self._loose())
        self._note("fitting lines", fraction + 0.04)
        singles.grow(self._whole())
        if not last:
            singles.split(self._loose())
        if fit.thick in fit.members:
            self.stages.components.refine(fit.thick)

    def count_lines(self) -> None:
        """Let the penalties follow from the lines that are as yet without a sure name."""
        fit = self.fit
        unnamed = [(place_of(cloud), cloud.depths[0]) for cloud in fit.clouds(fit.unknown)]
        # No gas gives light, so such peaks are flaws of the data. Expect as many false dips.
        unnamed += as_lines(fit, peaks(fit, fit.coverage.ranges, _FLAW, sign=-1))
        unsure = [e for e in fit.metals if len(e.ions) == 1 or not e.evidence > BEYOND_DOUBT]
        with fit.without(self._loose() + [cloud for e in unsure for cloud in fit.members[e]]):
            sure = fit.transmissions()
        fit.penalties.measure_clutter(fit.transmissions(), sure)
        fit.penalties.count(unnamed)

    def _add_limits(self) -> None:
        """Give the forest's thickest clouds their Lyman limits."""
        fit = self.fit
        for cloud in fit.clouds(fit.forest):
            if cloud.log_n[0] < THICK_LOG_N or not (now := self.singles.successor(cloud)):
                continue
            edge, thick = (
                LYMAN_LIMIT + now.velocity,
                [fit.thick.cloud(now.velocity, now.b, now.log_n)],
            )
            tau = CROSS_SECTION * 10 ** now.log_n[0]
            if edge < fit.coverage.starts[0]:
                continue
            if tau > _UNSEEN_BREAK:
                # No such break was seen, so the column must give way.
                fit.attempt([now], thick, math.inf)
                continue
            # So far the continuum has stood in for the break.
            before = fit.transmissions()
            fit.put([now], thick)
            for arm, old, new in zip(self.arms, before, fit.transmissions(), strict=True):
                if arm.observation.degree is not None:
                    arm.continuum = arm.continuum * (old + 1e-3) / (new + 1e-3)
            fit.reweigh()

    def _set_aside(self) -> None:
        """Make interlopers, which no name can displace, of the lines that are to have none."""
        fit = self.fit
        aside = replace(fit.unknown, given=True)
        for arm in self.arms:
            for ends in self._unnamed:
                low, high = position_of(arm.observation.instrument.true_wavelength(ends))
                own = [cloud for cloud in self._loose() if low <= place_of(cloud) <= high]
                fit.put(own, [aside.cloud(cloud.velocity, cloud.b, cloud.log_n) for cloud in own])
                self.stages.claims.barred.append((low, high))

    def _name(self, fraction: float) -> None:
        """Propose systems, and search again under what they explain."""
        self._note("naming systems", fraction)
        for share in (False, True):
            self._follow(self.stages.naming.run(share), "naming systems", fraction)
