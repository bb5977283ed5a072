"""One spectrum of a sight line: the pixels that are fitted, with their continuum and noise."""

from __future__ import annotations

import itertools
import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import ndimage

from astroqso.atomic import Transition
from astroqso.constants import C_KMS, FWHM_PER_SIGMA
from astroqso.engine.grid import Stretch
from astroqso.fitting.absorption.posterior.noise import (
    Noise,
    estimate_noise,
    features,
    guess_noise,
)
from astroqso.fitting.absorption.posterior.outliers import (
    error_peaks,
    find_spikes,
    local_misfit,
    sky_variances,
    tail_variances,
)
from astroqso.models import forward
from astroqso.models.builder.instruments import Observation
from astroqso.models.plan import Absorber, Component, Plan, Range

# The noise is measured in runs of this many pixels, which gives its variance to about 7 %.
_NOISE_PIXELS = 1200
# With fewer clear pixels than this, the first guess is the better estimate.
_LEAST_PIXELS = 150
# Each pixel's error grows by this share of the light that lines take from it. It is twice that of
# a single window, since nobody has checked the line-spread function or the zero level.
_FAULT = 0.02
# No continuum is known to better than this share over the width of a line. While lines are being
# named it is trusted less, so that faint flaws make no system. That share was chosen on XQR-30.
RIPPLE, _NAMING_RIPPLE = 0.002, 0.004
# A pixel counts as lying on a sky line as its error rises between these factors above its quiet
# neighbours'.
_SKY_PEAK = (1.3, 2.0)
# Clouds that are too narrow to be resolved saturate unseen, which spoils the ratios of an ion's
# lines. So while lines are being named, each is trusted only to these shares of its depth, at these
# FWHM in km/s. They were chosen on XQR-30, on Q0002-422 and on planted doublets.
_NAMING_FWHM, NAMING_ERROR = (7.0, 25.0), (0.02, 0.07)
_TYPICAL_B = 12.0  # km/s, of the lines that the noise is to be judged for


def position_of(wavelength: np.ndarray | float) -> np.ndarray:
    """Return c ln(λ / Å) in km/s, the axis on which a redshift is a shift."""
    return C_KMS * np.log(wavelength)


def redshift_of(velocity: float) -> float:
    """Return z for a velocity c ln(1 + z)."""
    return math.expm1(velocity / C_KMS)


class Arm:
    """The pixels of one spectrum that lie outside the ranges that are ``left_out``.

    ``x`` is their position in vacuum, and ``index`` their place among all pixels. ``scatter`` is
    the white noise that would hide a line as well as the true noise does, and ``sigma`` adds to
    that what the model itself may have wrong.
    """

    def __init__(self, number: int, observation: Observation, left_out: Sequence[Range]) -> None:
        self.number, self.observation, self.left_out = number, observation, tuple(left_out)
        pixels, instrument = observation.pixels, observation.instrument
        used = observation.usable & ~pixels.within(left_out)
        if observation.windows is not None:
            used &= pixels.within(observation.windows)
        self.index = np.flatnonzero(used)
        self.wavelength, self.flux = pixels.wavelength[used], pixels.flux[used]
        self.error = pixels.error[used]
        self._plan = Plan((), (), (instrument,), ())
        self._values = {f"{name}_0": each.value for name, each in observation.parameters.items()}
        shift = self._values.get("shift_0", 0.0)
        self.x = position_of(instrument.true_wavelength(self.wavelength, shift))
        self.fwhm = observation.fwhm
        self.step = float(np.median(np.diff(np.unique(self.x)))) if self.size > 2 else self.fwhm
        self.lsf_sigma = self.fwhm / FWHM_PER_SIGMA / self.step
        self._line_sigma = math.hypot(self.lsf_sigma, _TYPICAL_B / math.sqrt(2) / self.step)
        edges = np.linspace(0, self.size, max(round(self.size / _NOISE_PIXELS), 1) + 1).astype(int)
        self._runs = [slice(*pair) for pair in itertools.pairwise(edges)]
        self.noise = [Noise()] * len(self._runs)
        self.continuum, self.scatter, self.sigma = np.ones(self.size), self.error, self.error
        self.on_sky = np.interp(error_peaks(self.error), _SKY_PEAK, [0.0, 1.0])
        self.spikes, self.ignored = np.zeros((2, self.size), dtype=bool)
        self._inflation = np.ones(self.size)
        self.naming_error = float(np.interp(self.fwhm, _NAMING_FWHM, NAMING_ERROR))
        self.naming_ripple = _NAMING_RIPPLE

    @property
    def size(self) -> int:
        """The number of pixels."""
        return self.index.size

    def stretch(self) -> Stretch:
        """Return the pixels as the engine takes them, as yet without data."""
        return forward.stretch_of(self._plan, self._values, 0, self.wavelength)

    def fwhm_at(self, wavelength: float) -> float:
        """Return the instrument's width in km/s."""
        return forward.fwhm_at(self._plan, self._values, 0, wavelength)

    def transmission(self, line: Transition, rows: np.ndarray, vacuum: np.ndarray) -> np.ndarray:
        """Return what one line of some rows of z, b and log N lets through, at true wavelengths."""
        instrument = replace(self.observation.instrument, medium="vacuum", heliocentric=0.0)
        components = (Component(0, (line.ion,)),) * len(rows)
        plan = Plan((Absorber((line,)),), components, (instrument,), ())
        values = self._values | dict(zip(plan.places, rows.ravel().tolist(), strict=True))
        return forward.transmission(plan, values | {"shift_0": 0.0}, 0, vacuum)

    def _along(self, values: Sequence[float]) -> np.ndarray:
        """Return a value of each run at every pixel."""
        middles = [(run.start + run.stop) / 2 for run in self._runs]
        return np.interp(np.arange(self.size), middles, values)

    def _variance(self) -> np.ndarray:
        return self._along([noise.variance(self._line_sigma) for noise in self.noise])

    def _scale(self) -> np.ndarray:
        return self._along([noise.scale for noise in self.noise])

    def guess_noise(self) -> None:
        """Guess the noise, with no continuum and no fit."""
        for index, run in enumerate(self._runs):
            noise = guess_noise(self.flux[run], self.error[run], self.lsf_sigma)
            # Data without any scatter are simulated, and their errors are all that there is.
            self.noise[index] = noise if noise.scale > 0.02 else Noise()
        self.sigma = self.error * np.sqrt(self._variance())

    def weigh(self, transmission: np.ndarray | None, estimate: bool, naming: bool) -> None:
        """Measure the noise about the continuum, or about a fit with this ``transmission``.

        For ``naming``, the model may miss the depth of a whole line, and the continuum by more.
        """
        excess = (self.flux - self.continuum) / self.error
        absorbed = -np.minimum(excess, 0) * self.error
        residuals = excess
        if transmission is not None:
            absorbed = self.continuum * (1 - transmission)
            residuals = excess + absorbed / self.error
        sky = np.ones(self.size)
        if estimate:
            sky = np.concatenate(
                [
                    sky_variances(excess[run] / noise.scale, self.error[run])
                    for run, noise in zip(self._runs, self.noise, strict=True)
                ]
            )
            clear = np.ones(self.size, dtype=bool) if transmission is None else transmission > 0.7
            for index, run in enumerate(self._runs):
                scaled = residuals[run] / np.sqrt(sky[run])
                self.noise[index] = self._measured(self.noise[index], scaled, clear[run])
        scale = self._scale() * np.sqrt(sky)
        if transmission is None:
            self.spikes = find_spikes(excess / scale, excess / scale, self.lsf_sigma)
        self._inflation = sky * tail_variances(excess / scale, self.flux / self.error / scale)
        pixels_in_line = 2 * math.sqrt(math.pi) * self._line_sigma
        self.scatter = self.error * np.sqrt(self._variance() * self._inflation)
        variance = self.scatter**2 + (_FAULT * absorbed) ** 2
        depth_error, ripple = (self.naming_error, self.naming_ripple) if naming else (0.0, RIPPLE)
        variance += pixels_in_line * (depth_error * absorbed) ** 2
        variance += pixels_in_line * (ripple * (self.continuum - absorbed)) ** 2
        self.sigma = np.sqrt(variance) * np.where(self.spikes | self.ignored, 1e4, 1.0)

    def ignore(self, pixels: np.ndarray) -> None:
        """Take the weight from some pixels, but keep them for the continuum."""
        self.sigma, self.ignored = self.sigma * np.where(pixels, 1e4, 1.0), pixels

    def _measured(self, noise: Noise, residuals: np.ndarray, clear: np.ndarray) -> Noise:
        """Mask what stands out from the noise, and measure it on the rest."""
        for _ in range(2):
            kept = clear & ~features(residuals, noise, self.lsf_sigma)
            # The gaps of a forest are full of lines that are too faint to be masked.
            if kept.sum() < max(_LEAST_PIXELS, kept.size / 3):
                break
            found = estimate_noise(residuals, kept, 0.0, self._line_sigma, self.lsf_sigma)
            noise = found if found and found.scale > 0.02 else noise
        return noise

    def misfit(self, transmission: np.ndarray) -> np.ndarray:
        """Return the mean square of the residuals over the noise in poor regions, and else 1."""
        residuals = (self.flux - self.continuum * transmission) / self.sigma
        residuals *= np.sqrt(self._variance()) / self._scale()
        return np.concatenate(
            [
                local_misfit(residuals[run], noise, self.lsf_sigma)
                for run, noise in zip(self._runs, self.noise, strict=True)
            ]
        )

    def noise_row(self) -> tuple[float, ...]:
        """Return the spectrum's number, and its noise's scale, correlation and factor."""
        each = [
            (noise.scale, (*noise.correlations, 0.0)[0], noise.variance(self._line_sigma) ** 0.5)
            for noise in self.noise
        ]
        return (self.number, *np.median(each, axis=0).tolist())

    def smoothed(self, values: np.ndarray, kms: float) -> np.ndarray:
        """Return the mean of some values over ``kms`` km/s, weighted by the noise."""
        size, weights = int(kms / self.step) | 1, (np.median(self.sigma) / self.sigma) ** 2
        total = ndimage.uniform_filter1d(weights, size, mode="nearest")
        return ndimage.uniform_filter1d(values * weights, size, mode="nearest") / (total + 1e-12)
