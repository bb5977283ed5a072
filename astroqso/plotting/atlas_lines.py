"""What an atlas draws: each spectrum's pixels, and the lines that can be seen in them."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from scipy import ndimage

from astroqso.atomic import Transition, is_limit
from astroqso.constants import C_KMS, FWHM_PER_SIGMA, TAU_SCALE
from astroqso.models.access import plan_of, values_of

_MARKED = 0.03  # a component has a tick from this central optical depth on
_VISIBLE = 3.0  # a line is labelled from so many σ on
_AROUND_KMS = 1000.0  # the light and the noise at a line are those of so wide a stretch
_THICK = 100.0  # a line of H I this deep may itself be what darkens that stretch


class Arm(NamedTuple):
    """One spectrum's pixels by vacuum wavelength. Those that were not fitted have a NaN model.

    ``noise`` is that of 1 km/s, as a share of the continuum, and ``light`` is the greatest
    transmission nearby. ``poor`` has the two ends of each poorly fitted region.
    """

    wavelength: np.ndarray
    flux: np.ndarray
    error: np.ndarray
    continuum: np.ndarray
    model: np.ndarray
    noise: np.ndarray
    light: np.ndarray
    poor: np.ndarray
    noise_scale: float
    fwhm: float

    def noise_at(self, wavelengths: np.ndarray) -> np.ndarray:
        """Return the noise at any wavelengths. It is infinite where nothing was fitted."""
        inside = (self.wavelength[0] <= wavelengths) & (wavelengths <= self.wavelength[-1])
        return np.where(inside, self.noise[self.pixels_at(wavelengths)], np.inf)

    def pixels_at(self, wavelengths: np.ndarray) -> np.ndarray:
        """Return the first pixel at or beyond each wavelength, or else the last."""
        return np.minimum(self.wavelength.searchsorted(wavelengths), self.wavelength.size - 1)


class Mark(NamedTuple):
    """One transition of one system: its components' wavelengths and central optical depths."""

    line: Transition
    system: int
    wavelengths: np.ndarray
    depths: np.ndarray
    visible: np.ndarray


def arms_of(result: Any) -> list[Arm]:
    """Return the spectra of a sight line."""
    values, arms = values_of(result.model), []
    scales = dict(result.noise.iterrows("spectrum", "error_factor"))
    for index, instrument in enumerate(plan_of(result.model).instruments):
        own = result.pixels[result.pixels["spectrum"] == index]
        true = instrument.true_wavelength(own["wavelength"], values.get(f"shift_{index}", 0.0))
        error, continuum, model = (np.asarray(own[e]) for e in ("error", "continuum", "model"))
        step = C_KMS * float(np.median(np.diff(np.log(true))))
        scale, size = float(scales.get(index, 1.0)), int(_AROUND_KMS / step) | 1
        with np.errstate(divide="ignore", invalid="ignore"):
            weights, passed = np.nan_to_num([(continuum / error) ** 2, model / continuum], posinf=0)
            noise = scale * np.sqrt(step / ndimage.median_filter(weights, size))
        regions = [e for e in result.fit_info["poor_regions"].tolist() if e[0] == index]
        ends = np.reshape([e[1:3] for e in regions], (-1, 2))
        # A region is given by the middles of its first and last pixel.
        poor = np.interp(ends, own["wavelength"], true) * (1 + np.array([-0.5, 0.5]) * step / C_KMS)
        widths = result.windows["fwhm"][result.windows["spectrum"] == index]
        flux = np.where(error > 0, own["flux"], np.nan)
        light, fwhm = ndimage.maximum_filter1d(passed, size), float(min(widths, default=step))
        arms.append(Arm(true, flux, error, continuum, model, noise, light, poor, scale, fwhm))
    return arms


def marks_of(result: Any, arms: Sequence[Arm]) -> list[Mark]:
    """Return each system's transitions. However faint an ion is, its clearest line is visible."""
    marks, clearest = [], dict[tuple[int, str], tuple[float, Mark]]()
    for (line, system), (wavelengths, depths, b) in _components(result).items():
        shown = depths >= min(depths.max(), _MARKED)
        # The lines of the forest are unrelated, and so are judged one by one.
        sigmas = np.max([_sigmas(e, line, wavelengths, depths, b, system >= 0) for e in arms], 0)
        visible = (sigmas >= _VISIBLE) | (system < 0 and line.name == "HI 1215")
        marks.append(Mark(line, system, wavelengths[shown], depths[shown], visible[shown]))
        if system >= 0 and sigmas.max() > clearest.get((system, line.ion), (0.0,))[0]:
            clearest[system, line.ion] = sigmas.max(), marks[-1]
    for _, mark in clearest.values():
        mark.visible[:] = True
    return [mark for mark in marks if mark.visible.any() or mark.depths.max() >= _MARKED / 2]


def _components(result: Any) -> dict[tuple[Transition, int], np.ndarray]:
    """Return the wavelengths, central optical depths and b of each system's transitions."""
    table, found = result.components, defaultdict(list)
    for index, ion, system in result.totals.iterrows("absorber", "ion", "system"):
        own = table[(table["absorber"] == index) & (table["ion"] == ion)]
        z, b, log_n = (np.asarray(own[name]) for name in ("z", "b", "log_n"))
        for line in plan_of(result.model).absorbers[index].lines:
            if len(own) and line.ion == ion and not is_limit(line):
                depths = TAU_SCALE * line.f * line.wavelength * 10**log_n / b
                found[line, system].append(np.array([line.wavelength * (1 + z), depths, b]))
    return {key: np.hstack(parts) for key, parts in found.items()}


def _sigmas(
    arm: Arm,
    line: Transition,
    wavelengths: np.ndarray,
    depths: np.ndarray,
    b: np.ndarray,
    together: bool,
) -> np.ndarray:
    """Return roughly how far components stand out of the noise, each alone or all together.

    Each is taken as a Gaussian dip, widened by saturation and by the instrument.
    """
    core = b * np.sqrt(np.log(math.e + depths))
    width = np.hypot(core, math.sqrt(2) * arm.fwhm / FWHM_PER_SIGMA)
    is_thick = (depths > _THICK) & (line.ion == "HI")
    light = np.where(is_thick, 1.0, arm.light[arm.pixels_at(wavelengths)])
    # A weak line is lost in the core of another, however much light there is nearby.
    at, own = arm.pixels_at(wavelengths), depths.sum() if together else depths
    passed = np.fmax(arm.model[at] / arm.continuum[at], 1 / _THICK)
    light = np.minimum(light, passed * np.exp(np.minimum(own, _THICK)))
    dip = light * -np.expm1(-depths) * core / width
    each = dip * np.sqrt(math.sqrt(math.pi / 2) * width) / arm.noise_at(wavelengths)
    if not together:
        return each
    v = C_KMS * np.log(wavelengths)
    overlap = np.exp(-((v[:, None] - v) ** 2) / (width[:, None] ** 2 + width**2))
    return np.full(each.size, math.sqrt(each @ overlap @ each))
