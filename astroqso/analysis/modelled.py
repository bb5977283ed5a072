"""A model's continuum and flux at each pixel of its spectra."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from astroqso.constants import C_KMS
from astroqso.fitting.absorption.posterior.likelihood import windows_of
from astroqso.models import forward
from astroqso.models.absorption import AbsorptionModel
from astroqso.models.access import plan_of, values_of
from astroqso.models.pixels import Pixels

# The transmission of some pixels, by all that it depends on.
Pieces = dict[tuple[Any, ...], np.ndarray]
_PIECE = 4000  # pixels
# No spectrum notices a wing of less optical depth, or light from more widths of its LSF away.
_FAINT, _LSF_WIDTHS = 1e-6, 10.0


@dataclass(frozen=True, eq=False)
class Modelled:
    """One spectrum beside its model, which is NaN outside the windows.

    ``uses`` counts the windows that fit each pixel. ``chi2`` is their plain sum.
    """

    index: int
    pixels: Pixels
    continuum: np.ndarray
    transmission: np.ndarray
    excluded: np.ndarray
    uses: np.ndarray
    chi2: float = 0.0

    @cached_property
    def model(self) -> np.ndarray:
        """The flux of the model."""
        return self.continuum * self.transmission

    @classmethod
    def bare(cls, pixels: Pixels, index: int = 0) -> Modelled:
        """Return a spectrum that has no model yet."""
        nothing, none = np.full(pixels.flux.size, np.nan), np.zeros(pixels.flux.size, dtype=int)
        return cls(index, pixels, nothing, nothing, none > 0, none)


def modelled(
    model: AbsorptionModel, spectra: Sequence[Any], known: Pieces | None = None
) -> list[Modelled]:
    """Return each spectrum with the model at its pixels, in its own unit of flux.

    ``known`` has the pieces of an earlier model of the same instruments, so that only those that
    differ are computed. It is left with this model's.
    """
    pieces: Pieces = {}
    plan, values, data = plan_of(model), values_of(model), [Pixels.of(each) for each in spectra]
    windows, found = windows_of(plan, data), []
    for index, (pixels, instrument) in enumerate(zip(data, plan.instruments, strict=True)):
        own = {i: window for i, window in enumerate(windows) if window.spectrum == index}
        inside = pixels.within((window.low, window.high) for window in own.values())
        passed, continuum = np.full((2, inside.size), np.nan)
        passed[inside] = _transmission(model, index, pixels.wavelength[inside], known or {}, pieces)
        excluded, uses, chi2 = pixels.within(instrument.exclude), np.zeros(inside.size, int), 0.0
        unit = instrument.unit.to(pixels.unit) if instrument.unit.is_equivalent(pixels.unit) else 1
        # Window by window, since two that overlap have a continuum each.
        for number, window in own.items():
            part, which = pixels.between(window.low, window.high), number if plan.windows else None
            fitted = forward.continuum(plan, values, index, pixels.wavelength[part], which)
            continuum[part], used = unit * fitted, pixels.good[part] & ~excluded[part]
            misses = (pixels.flux[part] - continuum[part] * passed[part])[used]
            chi2 += float(np.sum((misses / pixels.error[part][used]) ** 2))
            uses[part] += used
        found.append(Modelled(index, pixels, continuum, passed, excluded, uses, chi2))
    if known is not None:
        known.clear()
        known.update(pieces)
    return found


def reaching(model: AbsorptionModel, ranges: np.ndarray, fwhm: float) -> list[list[int]]:
    """Return for each range of true wavelength the components that take any light from it."""
    plan, values = plan_of(model), values_of(model)
    # The instrument brings in light from beyond the ends.
    spans = np.log(ranges) + np.array([-1, 1]) * _LSF_WIDTHS * fwhm / C_KMS
    lines = {
        component: forward.component_lines(plan, values, component)
        for component in set(plan.components)
    }
    found: list[list[int]] = [[] for _ in spans]
    for index, (component, row) in enumerate(zip(plan.components, plan.rows(values), strict=True)):
        seen = forward.lines_by_window(lines[component], (row, row), spans, _FAINT)
        for span in set(seen["window"].tolist()):
            found[span].append(index)
    return found


def _transmission(
    model: AbsorptionModel, spectrum: int, wavelength: np.ndarray, known: Pieces, pieces: Pieces
) -> np.ndarray:
    """Return the light that passes, and add each piece of it to ``pieces``."""
    plan, values = plan_of(model), values_of(model)
    if wavelength.size <= _PIECE:
        return forward.transmission(plan, values, spectrum, wavelength)
    parts = np.split(wavelength, range(_PIECE, wavelength.size, _PIECE))
    shift = values.get(f"shift_{spectrum}", 0.0)
    ends = plan.instruments[spectrum].true_wavelength([part[[0, -1]] for part in parts], shift)
    fwhm = max(forward.fwhm_at(plan, values, spectrum, at) for at in wavelength[[0, -1]])
    rows, solved = (
        plan.rows(values),
        {n for i in range(len(plan.windows)) for n in plan.coefficients(i)},
    )
    others = tuple(
        each for each in values.items() if each[0] not in plan.places and each[0] not in solved
    )
    lines = {e: forward.component_lines(plan, values, e).tobytes() for e in set(plan.components)}
    found = []
    for part, own in zip(parts, reaching(model, ends, fwhm), strict=True):
        gas = tuple(lines[plan.components[index]] for index in own)
        key = spectrum, part.tobytes(), others, gas, rows[own].tobytes()
        passed = known.get(key)
        if passed is None:
            passed = forward.transmission(plan, values, spectrum, part, own)
        found.append(pieces.setdefault(key, passed))
    return np.concatenate(found)
