"""What the wider spectrum says of a window: its continuum, its noise, and how crowded it is."""

from __future__ import annotations

import math

import numpy as np
from scipy import ndimage

from astroqso.constants import C_KMS, FWHM_PER_SIGMA
from astroqso.fitting.absorption.posterior.likelihood import Objective
from astroqso.fitting.absorption.posterior.lyman_break import (
    BELOW_ERRORS,
    CARRIED_ERRORS,
    break_onset,
    carried_on,
)
from astroqso.fitting.absorption.posterior.noise import (
    Noise,
    bears_out,
    estimate_noise,
    features,
    guess_noise,
)
from astroqso.fitting.absorption.posterior.outliers import sky_variances
from astroqso.models.envelope import SMOOTHING_KMS, Envelope, upper_envelope
from astroqso.models.forward import fwhm_at, legendre_basis
from astroqso.models.plan import Values

# The surroundings reach so many km/s beyond a window, which holds some forty lines of a forest,
# and at least so many pixels.
_MARGIN_KMS, _MARGIN_PIXELS = 3000.0, 500
# The noise of a window is measured on so many pixels, which gives its variance to about 5 %.
_NOISE_PIXELS = 2500
# With fewer clear pixels than this, the first guess is the better estimate.
_LEAST_PIXELS = 150
# Pixels that are not fitted count only where this share of the forty FWHM around them is clear.
_CLEAR_SHARE = 0.75
# No spectrum is measured to this share of its flux. Less scatter marks a simulation without noise.
_NOISELESS = 1e-4
# The envelope's own error, as a share of the continuum: where all is clear, and where all is
# absorbed. They were chosen on the forest of Q0002-422, against the continuum that it comes with.
_CLEAR_ERROR, _ABSORBED_ERROR = 0.007, 0.03
# Where few cells are absorbed, a curve with this share of the envelope's smoothing length is safe
# too. It shows ripples, such as an echelle's, that the envelope passes over.
_SUPPLE = 0.25
# Lines only add to the scatter. So where they fill the spectrum, the noise is taken to be at most
# so many times the variance in its cleanest quarter, in pieces of at least so many pixels.
_CROWDED_NOISE, _PIECE_PIXELS, _MOST_PIECES = 1.5, 400, 16


def _absorbed_share(cells: Envelope) -> float:
    """Return the share of some cells that lie 2 σ below their envelope."""
    return float(np.mean(cells.depth > 2 * np.hypot(cells.error, _CLEAR_ERROR)))


class Surroundings:
    """The good pixels of one spectrum in its windows and, if ``wide``, far around them.

    ``noise`` holds the noise of each window, by its position in the objective.
    """

    def __init__(self, objective: Objective, spectrum: int, values: Values, wide: bool) -> None:
        self.objective, self.pixels = objective, objective.data[spectrum]
        self.windows = [i for i, each in enumerate(objective.windows) if each.spectrum == spectrum]
        self.stated = not self.pixels.meta.get("unweighted")
        self._own = objective.spectrum == spectrum
        self.fwhm, self.pixel_kms = {}, {}
        for index in self.windows:
            wavelength = np.unique(objective.wavelength[objective.parts[index]])
            steps = C_KMS * np.diff(np.log(wavelength)) if wavelength.size > 1 else 1.0
            self.pixel_kms[index] = float(np.median(steps))
            self.fwhm[index] = fwhm_at(objective.plan, values, spectrum, wavelength[0])

        self._stretches = self._around() if wide else []
        near = self.pixels.within([each[:2] for each in self._stretches]) & self.pixels.good
        near &= ~self.pixels.within(objective.plan.instruments[spectrum].exclude)
        near[objective.position[self._own]] = True
        self.wavelength = self.pixels.wavelength[near]
        self.flux = self.pixels.flux[near] * objective.factors[spectrum]
        self.error = self.pixels.error[near] * objective.factors[spectrum] * objective.assumed_error
        # Where each of the objective's pixels stands among these.
        self._places = np.flatnonzero(near).searchsorted(objective.position[self._own])
        self.noise = dict.fromkeys(self.windows, Noise())
        self.envelopes: dict[int, Envelope] = {}
        self._supple: dict[int, Envelope] = {}
        self._cleanest: dict[float, Noise] = {}
        self.continuum, self._sky = np.zeros(self.flux.size), np.ones(self.flux.size)

    def _around(self) -> list[tuple[float, float, list[int]]]:
        """Return the ends of each stretch around some windows, and those windows."""
        stretches: list[tuple[float, float, list[int]]] = []
        for index in sorted(self.windows, key=lambda i: self.objective.windows[i].low):
            window = self.objective.windows[index]
            margin = math.exp(max(_MARGIN_KMS, _MARGIN_PIXELS * self.pixel_kms[index]) / C_KMS)
            low, high, members = window.low / margin, window.high * margin, [index]
            if stretches and low <= stretches[-1][1]:
                low, end, others = stretches.pop()
                high, members = max(high, end), [*others, index]
            stretches.append((low, high, members))
        return stretches

    def lsf_sigma(self, window: int) -> float:
        """Return the instrument's σ in pixels."""
        return self.fwhm[window] / FWHM_PER_SIGMA / self.pixel_kms[window]

    def line_sigma(self, window: int, b: float) -> float:
        """Return the σ in pixels of a line with this Doppler parameter."""
        return math.hypot(self.lsf_sigma(window), b / math.sqrt(2) / self.pixel_kms[window])

    def _nearest(self, window: int) -> slice:
        """Return the pixels on which a window's noise is measured."""
        own = self.objective.windows[window]
        first, end = self.wavelength.searchsorted([own.low, own.high]).tolist()
        size = max(_NOISE_PIXELS, end - first)
        first = max(min((first + end - size) // 2, self.flux.size - size), 0)
        return slice(first, first + size)

    def _is_noiseless(self, noise: Noise, part: slice) -> bool:
        scatter = noise.scale * np.median(self.error[part])
        return bool(scatter <= _NOISELESS * self.stated * np.median(np.abs(self.flux[part])))

    def guess_noise(self) -> None:
        """Guess each window's noise, with no continuum and no fit."""
        for window in self.windows:
            part = self._nearest(window)
            noise = guess_noise(self.flux[part], self.error[part], self.lsf_sigma(window))
            self.noise[window] = Noise() if self._is_noiseless(noise, part) else noise

    def measure_noise(
        self, b: float, fitted: np.ndarray | None = None, parameters: float = 0.0
    ) -> None:
        """Measure the noise where there are no lines, for lines of this b.

        In the windows, the residuals of a fit with so many ``parameters`` stand in for the flux.
        Those that are NaN do not count.
        """
        residuals = (self.flux - self.continuum) / self.error
        density = np.zeros(residuals.size)  # of parameters that have taken up noise
        if fitted is not None:
            residuals[self._places] = fitted[self._own]
            density[self._places] = parameters / fitted.size + 1e-99
        residuals /= np.sqrt(self._sky)
        known: dict[tuple[int, int], Noise] = {}
        for window in self.windows:
            part = self._nearest(window)
            if (part.start, part.stop) not in known:
                noise = self._measured(window, b, residuals[part], density[part])
                known[part.start, part.stop] = Noise() if self._is_noiseless(noise, part) else noise
            self.noise[window] = self._capped(window, known[part.start, part.stop])

    def _capped(self, window: int, noise: Noise) -> Noise:
        """Return a window's noise, less what a forest around it has added."""
        if not (self.envelopes and self.stated):
            return noise
        if _absorbed_share(self._cells(window, _MARGIN_KMS)) < 1 - _CLEAR_SHARE:
            return noise
        sigma = self.lsf_sigma(window)
        cleanest = self._cleanest_noise(round(sigma, 1) or sigma)
        most = _CROWDED_NOISE * cleanest.variance(2 * sigma)
        if noise.variance(2 * sigma) <= max(most, 1.0):
            return noise
        return cleanest._replace(
            scale=cleanest.scale * math.sqrt(max(most, 1.0) / cleanest.variance(2 * sigma))
        )

    def _cleanest_noise(self, lsf_sigma: float) -> Noise:
        """Return the noise that a quarter of the whole spectrum stays below."""
        if lsf_sigma not in self._cleanest:
            good = self.pixels.good
            flux, error = self.pixels.flux[good], self.pixels.error[good]
            count = int(np.clip(flux.size // _PIECE_PIXELS, 1, _MOST_PIECES))
            size = min(flux.size // count, _NOISE_PIXELS)
            starts = np.linspace(0, flux.size - size, count).astype(int)
            found = [
                guess_noise(flux[i : i + size], error[i : i + size], lsf_sigma) for i in starts
            ]
            found.sort(key=lambda each: each.variance(2 * lsf_sigma))
            self._cleanest[lsf_sigma] = found[count // 4] if found[count // 4].scale else Noise()
        return self._cleanest[lsf_sigma]

    def _measured(self, window: int, b: float, residuals: np.ndarray, density: np.ndarray) -> Noise:
        """Mask what stands out from the noise, and measure it on the rest, by turns."""
        widths = self.line_sigma(window, b), self.lsf_sigma(window)
        noise, kept = self.noise[window], np.isfinite(residuals)
        usable, residuals = kept, np.nan_to_num(residuals)
        if not self.envelopes:
            noise = estimate_noise(residuals, kept, density.sum(), *widths) or noise
        for turn in range(3):
            before, kept = kept, ~features(residuals, noise, widths[1])
            if not turn:
                # The gaps of a forest are full of lines that are too faint to be masked.
                share = ndimage.uniform_filter1d(kept.astype(float), round(100 * widths[1]) + 1)
                usable = usable & ((share > _CLEAR_SHARE) | (density > 0))
            kept &= usable
            if kept.sum() < min(_LEAST_PIXELS, residuals.size // 5):
                break
            noise = estimate_noise(residuals, kept, density[kept].sum(), *widths) or noise
            if np.array_equal(before, kept):
                break
        return Noise() if self.stated and bears_out(noise, max(kept.sum(), 1)) else noise

    def find_continuum(self, transmission: np.ndarray | None = None) -> None:
        """Draw the envelope, unless the file has a continuum. A ``transmission`` is divided out."""
        passed = np.ones(self.flux.size) if transmission is None else np.maximum(transmission, 1e-3)
        for low, high, windows in self._stretches:
            part = slice(*self.wavelength.searchsorted([low, high]))
            variance = np.median([self.noise[i].variance(2 * self.lsf_sigma(i)) for i in windows])
            error = self.error[part] * np.sqrt(variance * self._sky[part])
            longest = max(self._length(index) for index in windows)
            pixels = self.wavelength[part], self.flux[part] / passed[part], error / passed[part]
            fwhm, smoothing = self.fwhm[windows[0]], max(SMOOTHING_KMS, longest / 10)
            envelope = upper_envelope(*pixels, fwhm, smoothing)
            self.envelopes |= dict.fromkeys(windows, self._from_file(envelope))
            self._supple |= dict.fromkeys(
                windows, upper_envelope(*pixels, fwhm, _SUPPLE * smoothing)
            )
            self.continuum[part] = self.envelopes[windows[0]](self.wavelength[part]) * passed[part]

    def _from_file(self, envelope: Envelope) -> Envelope:
        """Put the file's own continuum in the envelope's place, where it has one that fits."""
        stored = self.pixels.meta.get("continuum")
        if stored is None or np.shape(stored) != (self.pixels.size,):
            return envelope
        stored = np.asarray(getattr(stored, "value", stored), dtype=float)[self.pixels.index]
        continuum = np.interp(envelope.wavelength, self.pixels.wavelength, stored)
        continuum *= self.objective.factors[self.objective.windows[self.windows[0]].spectrum]
        # One that is off by half belongs to another flux, such as that before it was normalised.
        if not ((continuum > 0).all() and 0.67 < np.median(continuum / envelope.continuum) < 1.5):
            return envelope
        ratio = envelope.continuum / continuum
        return Envelope(
            envelope.wavelength, continuum, 1 - (1 - envelope.depth) * ratio, envelope.error * ratio
        )

    def find_sky(self) -> None:
        """Measure how badly the sky lines were taken out."""
        scale = np.median([noise.scale for noise in self.noise.values()])
        self._sky = sky_variances((self.flux - self.continuum) / self.error / scale, self.error)

    def in_windows(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the envelope and the sky's factor on the variance, at the objective's pixels."""
        return self.continuum[self._places], self._sky[self._places]

    def _length(self, window: int) -> float:
        own = self.objective.windows[window]
        return C_KMS * math.log(own.high / own.low)

    def _cells(self, window: int, margin: float, supple: bool = False) -> Envelope:
        """Return the envelope's cells within a margin of a window, in km/s."""
        own = self.objective.windows[window]
        envelope = (self._supple if supple else self.envelopes)[window]
        ends = np.array([own.low, own.high]) * np.exp(np.array([-margin, margin]) / C_KMS)
        first, end = envelope.wavelength.searchsorted(ends)
        return Envelope(*(each[max(first - 1, 0) : end + 1] for each in envelope))

    def mean_depth(self, window: int) -> float:
        """Return the share of a window's light that is absorbed."""
        return float(np.clip(self._cells(window, 0.0).depth, -0.2, 1).mean())

    def continuum_prior(self, window: int, first: bool = False) -> np.ndarray:
        """Return the mean and 1/σ of a window's Legendre coefficients; ``first`` before any fit."""
        own, cells = self.objective.windows[window], self._cells(window, 2 * SMOOTHING_KMS)
        wavelength = np.linspace(own.low, own.high, 100)
        basis = legendre_basis(own, wavelength)
        curves = np.transpose([each[window](wavelength) for each in (self.envelopes, self._supple)])
        onset = break_onset(self.objective.plan, own.spectrum)
        if own.low < onset < own.high:
            hidden = wavelength < onset
            curves[hidden] = carried_on(self.envelopes[window], onset, wavelength[hidden])[:, None]
            clear = cells.wavelength >= min(onset, cells.wavelength[-1])
            cells = Envelope(*(each[clear] for each in cells))
        mean, supple = np.linalg.lstsq(basis, curves)[0].T
        trust = max(1 - 2 * _absorbed_share(self._cells(window, 2 * SMOOTHING_KMS, True)), 0.0)
        noise = float(np.median(cells.error))
        # A ripple that is lost in the noise of a cell could as well be a faint line.
        height = float(np.std(basis @ (supple - mean))) / mean[0]
        ripple = trust * height**2 / (height**2 + noise**2) * (supple - mean)
        mean = mean + ripple
        # A series can swing below zero between the points of a steep envelope.
        while (basis @ mean).min() < curves.min() / 2:
            mean[1:] *= 0.8
        absorbed = _absorbed_share(cells)
        # Lines that are lost in the noise pull the envelope down, the more the more there are.
        error = math.hypot(_CLEAR_ERROR, _ABSORBED_ERROR * absorbed**2, noise * absorbed)
        error = math.hypot(error, noise / math.sqrt(cells.error.size * (1 - absorbed) + 1))
        # The envelope's error changes over its smoothing length, so a short window sees less shape.
        shape = min(self._length(window) / (2 * math.pi * SMOOTHING_KMS), 1.0) ** 0.5
        errors = mean[0] * error * shape ** np.minimum(np.arange(mean.size), 2)
        if own.low < onset:
            more = (CARRIED_ERRORS if onset < own.high else BELOW_ERRORS[first])[: mean.size]
            errors[: len(more)] = np.hypot(errors[: len(more)], mean[0] * np.array(more))
        return np.array([mean, 1 / np.hypot(errors, ripple)])

    def line_density(self, window: int) -> float:
        """Return the number of lines in each km/s around a window.

        Those that may be a named absorber's do not count, as they say nothing of interlopers.
        """
        cells, plan = self._cells(window, _MARGIN_KMS, supple=True), self.objective.plan
        if _absorbed_share(cells) > 1 - _CLEAR_SHARE:
            cells = self._cells(window, _MARGIN_KMS)
        other = np.ones(cells.depth.size, dtype=bool)
        for absorber in plan.named:
            if absorber.z is None:
                continue
            z = cells.wavelength[:, None] / [line.wavelength for line in absorber.lines] - 1
            other &= ~((absorber.z[0] < z) & (z < absorber.z[1])).any(axis=1)
        if other.mean() < 0.2 and "HI" in {ion for each in plan.named for ion in each.ions}:
            other[:] = True  # The Lyman series covers it all, and lies in a forest.
        depth = np.pad(cells.depth, 1)
        deep = other & (cells.depth > 4 * np.hypot(cells.error, _CLEAR_ERROR))
        lines = np.count_nonzero(deep & (cells.depth > depth[:-2]) & (cells.depth >= depth[2:]))
        width = C_KMS * np.median(np.diff(np.log(cells.wavelength))) if deep.size > 1 else 1.0
        # Blended lines have no minimum of their own. A saturated one takes about 100 km/s of light.
        blended = float(np.minimum(cells.depth[deep], 1).sum()) * width / 100
        return (lines + blended) / (max(other.sum(), other.size / 5) * width)
