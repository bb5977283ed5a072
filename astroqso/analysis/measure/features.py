"""Where each transition of a fit falls, and the pixels that show it."""

from __future__ import annotations

import itertools
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from astroqso.analysis.velocity import velocity_zeros
from astroqso.atomic import Transition, is_limit
from astroqso.constants import C_KMS, FWHM_PER_SIGMA
from astroqso.engine.arrays import B, Z
from astroqso.models import forward
from astroqso.models.access import plan_of, values_of
from astroqso.models.pixels import Pixels
from astroqso.models.plan import Absorber, Component, Range, Window

if TYPE_CHECKING:
    from astroqso.analysis.fit_tables import Fit

# Lines of one name that follow each other within so many km/s are one transition.
_UNRESOLVED_KMS = 12.0
# The b of the line that stands for an absorber without components.
_ASSUMED_B = 10.0
# A line ends at this optical depth, or at this share of its peak if it is thin.
_EDGE = 0.01


class Feature(NamedTuple):
    """A transition, with any parts that are too close to be measured apart."""

    name: str
    lines: tuple[Transition, ...]

    @property
    def ion(self) -> str:
        """The ion."""
        return self.lines[0].ion

    @property
    def f(self) -> float:
        """The parts' total oscillator strength."""
        return sum(line.f for line in self.lines)

    @property
    def wavelength(self) -> float:
        """The parts' mean rest wavelength."""
        return sum(line.f * line.wavelength for line in self.lines) / self.f


def features_of(lines: Iterable[Transition]) -> list[Feature]:
    """Return the transitions that some lines form, each with a name of its own."""
    by_name: dict[str, list[Transition]] = {}
    for line in itertools.filterfalse(is_limit, lines):
        by_name.setdefault(line.name, []).append(line)
    features = []
    for name, parts in by_name.items():
        parts.sort(key=lambda line: line.wavelength)
        apart = C_KMS * np.diff(np.log([line.wavelength for line in parts])) > _UNRESOLVED_KMS
        ends = [0, *(np.flatnonzero(apart) + 1), len(parts)]
        features += [Feature(name, tuple(parts[a:b])) for a, b in itertools.pairwise(ends)]
    counts = Counter(each.name for each in features)
    return [
        each if counts[each.name] == 1 else each._replace(name=f"{each.ion} {each.wavelength:.2f}")
        for each in features
    ]


@dataclass(frozen=True, eq=False)
class Strip:
    """Consecutive pixels of one spectrum. Holes in its grid are filled with masked pixels.

    ``wavelength`` is as the data state it, and ``true`` in vacuum and in the redshifts' frame.
    Pixels that were ``fitted`` are neither masked, nor excluded, nor rejected.
    """

    spectrum: int
    wavelength: np.ndarray
    true: np.ndarray
    flux: np.ndarray
    error: np.ndarray
    continuum: np.ndarray
    in_window: np.ndarray
    masked: np.ndarray
    excluded: np.ndarray
    rejected: np.ndarray
    misfit: np.ndarray  # the reduced χ² in a poor region, and 1 elsewhere

    @property
    def fitted(self) -> np.ndarray:
        """Which pixels the model answers to."""
        return self.in_window & ~(self.masked | self.excluded | self.rejected)


class Sightline:
    """A fit, by absorber and transition."""

    def __init__(self, fit: Fit) -> None:
        self.fit, self.plan, self.values = fit, plan_of(fit.model), values_of(fit.model)
        self.rows = self.plan.rows(self.values)
        self.data = [Pixels.of(each) for each in fit.spectra]
        self.windows = self.plan.windows or tuple(
            Window(index, pixels.wavelength[0], pixels.wavelength[-1], None)
            for index, pixels in enumerate(self.data)
        )
        self.noise, self.rejected, self.poor = (
            table.as_array() for table in (fit.noise, fit.rejected, fit.poor_regions)
        )
        self.spans = np.array([self.true(w.spectrum, [w.low, w.high]) for w in self.windows])
        self.features = [features_of(absorber.lines) for absorber in self.plan.named]
        self.redshifts = velocity_zeros(fit.model)

    def true(self, spectrum: int, wavelength: object) -> np.ndarray:
        """Take a spectrum's wavelengths to vacuum and to the frame of the redshifts."""
        shift = self.values.get(f"shift_{spectrum}", 0.0)
        return self.plan.instruments[spectrum].true_wavelength(wavelength, shift)

    def members(self, absorber: int, ion: str | None = None) -> list[int]:
        """Return an absorber's components, or those with one ion."""
        return [
            index
            for index, each in enumerate(self.plan.components)
            if each.absorber == absorber and (ion is None or ion in each.ions)
        ]

    def gas(self, absorber: int, feature: Feature) -> tuple[np.ndarray, np.ndarray]:
        """Return a transition's lines and its components' rows, as the engine takes them.

        If no component has the ion, the rows are where it would be, with no column to speak of.
        """
        whole: Absorber = self.plan.absorbers[absorber]
        lines = forward.component_lines(self.plan, self.values, Component(absorber, whole.ions))
        lines = lines[[line in feature.lines for line in whole.lines]]
        rows = self.rows[self.members(absorber, feature.ion) or self.members(absorber)]
        if not len(rows):
            rows = np.zeros((1, self.plan.width))
            rows[0, Z], rows[0, B] = np.mean(whole.z or np.nan), _ASSUMED_B
            lines["b_scale"] = 1.0
        return lines, rows

    def fwhm(self, spectrum: int, wavelength: float) -> float:
        """Return the instrument's width in km/s, at the nearest wavelength of a spectrum."""
        low, high = self.data[spectrum].wavelength[[0, -1]]
        return forward.fwhm_at(self.plan, self.values, spectrum, min(max(wavelength, low), high))

    def extent(self, absorber: int, feature: Feature, spectrum: int) -> Range:
        """Return the true wavelengths between which a spectrum would show a transition."""
        lines, rows = self.gas(absorber, feature)
        centres = lines["wavelength"] * (1 + rows[:, [Z]])
        lsf_width = 3 * self.fwhm(spectrum, centres.mean()) / FWHM_PER_SIGMA
        reach = np.exp(np.hypot(measured_half_widths(lines, rows), lsf_width) / C_KMS)
        return float((centres / reach).min()), float((centres * reach).max())

    def windows_at(self, spectrum: int, low: float, high: float) -> list[int]:
        """Return a spectrum's windows that reach between two true wavelengths."""
        return [
            index
            for index, (window, (start, end)) in enumerate(
                zip(self.windows, self.spans, strict=True)
            )
            if window.spectrum == spectrum and start < high and end > low
        ]

    def strip(self, spectrum: int, low: float, high: float) -> Strip | None:
        """Return the pixels between two true wavelengths, as far as windows go; None if too few."""
        windows = [self.windows[index] for index in self.windows_at(spectrum, low, high)]
        if not windows:
            return None
        pixels = self.data[spectrum]
        ends = np.array([low, high])
        stated = ends * ends / self.true(spectrum, ends)
        # With room on both sides, so that a hole that reaches over an end is filled too.
        first = max(pixels.between(*stated).start - 3, 0)
        part = slice(first, pixels.between(*stated).stop + 3)
        wavelength, source = fill_holes(pixels.wavelength[part])
        keep = (wavelength >= max(stated[0], min(w.low for w in windows) * (1 - 1e-13))) & (
            wavelength <= min(stated[1], max(w.high for w in windows) * (1 + 1e-13))
        )
        wavelength, real, index = wavelength[keep], source[keep] >= 0, first + source[keep]
        if np.unique(wavelength).size < 2:
            return None
        own = replace(pixels, wavelength=wavelength)
        spikes, poor = (each[each["spectrum"] == spectrum] for each in (self.rejected, self.poor))
        misfit = np.ones(wavelength.size)
        for region in poor:
            misfit[own.between(region["low"], region["high"])] = region["reduced_chi2"]
        good = real & pixels.good[index]
        return Strip(
            spectrum=spectrum,
            wavelength=wavelength,
            true=self.true(spectrum, wavelength),
            flux=np.where(real, pixels.flux[index], np.nan),
            error=np.where(good, pixels.error[index], np.nan),
            continuum=forward.continuum(self.plan, self.values, spectrum, wavelength),
            in_window=own.within((w.low, w.high) for w in windows),
            masked=~good,
            excluded=own.within(self.plan.instruments[spectrum].exclude),
            rejected=own.within((each, each) for each in spikes["wavelength"]),
            misfit=misfit,
        )


def measured_half_widths(lines: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """Return how far from its centre each line of each component is measured, in km/s."""
    return forward.half_widths(lines, rows, lambda depth: np.maximum(depth, 1) / _EDGE, _EDGE)


def fill_holes(wavelength: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return a grid with its missing pixels put back, and each one's old place, or −1."""
    steps, old = np.diff(wavelength), np.arange(wavelength.size)
    if not steps.any():
        return wavelength, old
    # The larger of the usual step and the neighbours', since the pixels' size may change.
    padded = np.pad(steps, 1)
    usual = np.maximum(np.median(steps[steps > 0]), np.minimum(padded[2:], padded[:-2]))
    counts = np.where(steps > 1.75 * usual, np.minimum(np.rint(steps / usual), 20_000), 1)
    places = np.concatenate([[0], np.cumsum(counts.astype(int))])
    source = np.full(places[-1] + 1, -1)
    source[places] = old
    return np.interp(np.arange(source.size), places, wavelength), source


def edges_of(centres: np.ndarray) -> np.ndarray:
    """Return the edges of two or more pixels."""
    inner = (centres[1:] + centres[:-1]) / 2
    return np.concatenate([[2 * centres[0] - inner[0]], inner, [2 * centres[-1] - inner[-1]]])
