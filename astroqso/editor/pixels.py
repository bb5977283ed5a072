"""Edits of which pixels are fitted. Each returns a new result, and leaves the old as it is."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.polynomial import Legendre

from astroqso.editor import starts
from astroqso.editor.change import Change, wavelength_of
from astroqso.editor.draft import Stretch
from astroqso.editor.lines import merged, overlaps
from astroqso.errors import InputError
from astroqso.models.builder.line_choice import LEFT_OUT
from astroqso.models.forward import continuum
from astroqso.models.numbers import whole
from astroqso.models.parameters import parameter
from astroqso.models.plan import Range, Window
from astroqso.pipeline.result import Result


def exclude(result: Result, low: float, high: float, *, spectrum: int | None = None) -> Result:
    """Leave a range out of the fit. A window that has too few pixels left goes.

    Parameters
    ----------
    result : Result
    low, high : float
        In Å, as the data state them.
    spectrum : int, optional
        Its position, from 0. All by default.

    Returns
    -------
    Result
    """
    change, (low, high) = Change(result), _range(low, high)
    draft = change.draft
    fitted = [i for i in _spectra(change, spectrum) if _usable(change, i, low, high, True).any()]
    if not fitted:
        raise InputError(f"No pixel from {low:.2f} to {high:.2f} Å is fitted.")
    for index in fitted:
        _set_excluded(change, index, merged([*draft.instruments[index].exclude, (low, high)]))
        change.touch_ranges([change.lines.true(index, [low, high])])
    draft.stretches = [each for each in draft.stretches if _has_pixels(change, each.window)]
    if not draft.stretches:
        raise InputError("That would leave no pixel to fit.")
    return change.done()


def include(result: Result, low: float, high: float, *, spectrum: int | None = None) -> Result:
    """Fit again the excluded pixels of a range, as far as they lie in a window.

    Parameters
    ----------
    result : Result
    low, high, spectrum
        As for `exclude`.

    Returns
    -------
    Result
    """
    change, (low, high) = Change(result), _range(low, high)
    before = list(change.draft.instruments)
    for index in _spectra(change, spectrum):
        old = before[index].exclude
        if any(a < high and low < b for a, b in old):
            parts = [part for a, b in old for part in ((a, min(b, low)), (max(a, high), b))]
            _set_excluded(change, index, [(a, b) for a, b in parts if a < b])
            change.touch_ranges([change.lines.true(index, [low, high])])
    if all(new is old for new, old in zip(change.draft.instruments, before, strict=True)):
        raise InputError(f"Nothing is excluded from {low:.2f} to {high:.2f} Å.")
    return change.done()


def set_window(result: Result, low: float, high: float, *, spectrum: int = 0) -> Result:
    """Fit a range with one continuum, in place of the windows that it overlaps, if any.

    Where it takes in new pixels, each absorber gains the lines of its ions that fall there.

    Parameters
    ----------
    result : Result
    low, high : float
        In Å, as the data state them.
    spectrum : int, optional
        Its position, from 0.

    Returns
    -------
    Result
    """
    change, (low, high) = Change(result), _range(low, high)
    draft, (index,) = change.draft, _spectra(change, 0 if spectrum is None else spectrum)
    own = [each for each in draft.stretches if each.window.spectrum == index]
    old = [each for each in own if each.window.low < high and low < each.window.high]
    first, last = change.data[index].wavelength[[0, -1]].tolist()
    degree = [*old, *own, *draft.stretches][0].window.degree
    window = Window(index, max(low, first), min(high, last), degree)
    if not _has_pixels(change, window):
        raise InputError(f"The window {low:.2f} to {high:.2f} Å has too few good pixels.")
    place = draft.stretches.index(old[0]) if old else len(draft.stretches)
    draft.stretches = [each for each in draft.stretches if each not in old]
    draft.stretches.insert(place, _with_continuum(change, window))
    ends = [(each.low, each.high) for each in (window, *(each.window for each in old))]
    # Under a continuum that is held, nothing changes but at the ends.
    moved = np.reshape(np.sort(ends, axis=None), (-1, 2)) if degree is None else ends
    change.touch_ranges(change.lines.true(index, moved))
    _add_lines(change, change.lines.true(index, ends[0]))
    return change.done()


def _range(low: Any, high: Any) -> Range:
    low, high = wavelength_of(low), wavelength_of(high)
    if low >= high:
        raise InputError(f"A range must rise, but goes from {low:g} to {high:g} Å.")
    return low, high


def _spectra(change: Change, spectrum: Any) -> list[int]:
    count = len(change.data)
    return list(range(count)) if spectrum is None else [whole("spectrum", spectrum, 0, count - 1)]


def _set_excluded(change: Change, index: int, ranges: Any) -> None:
    exclude = tuple((float(low), float(high)) for low, high in ranges)
    change.draft.instruments[index] = replace(change.draft.instruments[index], exclude=exclude)


def _usable(
    change: Change, index: int, low: float, high: float, fitted: bool = False
) -> np.ndarray:
    """Return which pixels lie in a range and are good and not excluded; and in a window, too."""
    pixels = change.data[index]
    usable = pixels.good & pixels.within([(low, high)])
    windows = [each.window for each in change.draft.stretches if each.window.spectrum == index]
    usable &= pixels.within((each.low, each.high) for each in windows) if fitted else True
    return usable & ~pixels.within(change.draft.instruments[index].exclude)


def _has_pixels(change: Change, window: Window) -> bool:
    """Return whether a window has more pixels than its continuum has terms."""
    count = _usable(change, window.spectrum, window.low, window.high).sum()
    return count > (window.degree or 0) + 1


def _with_continuum(change: Change, window: Window) -> Stretch:
    """Return a window whose continuum starts at the earlier one, or else high in its flux."""
    if window.degree is None:
        return Stretch(window, {})
    pixels, instrument = change.data[window.spectrum], change.draft.instruments[window.spectrum]
    usable = _usable(change, window.spectrum, window.low, window.high)
    x, curve = pixels.wavelength[usable], change.spectra[window.spectrum].continuum[usable]
    known, degree = np.isfinite(curve), window.degree
    if known.sum() <= degree + 1:
        curve, known = np.full(x.size, np.quantile(pixels.flux[usable], 0.75)), x > 0
    # Beyond the earlier windows, their continuum is held at its ends.
    curve = np.interp(x, x[known], curve[known])
    curve *= pixels.unit.to(instrument.unit) if pixels.unit.is_equivalent(instrument.unit) else 1
    # The series multiplies any other continuum that the instrument has.
    curve /= continuum(
        replace(change.lines.plan, windows=()), change.lines.values, window.spectrum, x
    )
    terms = Legendre.fit(x, curve, degree, domain=[window.low, window.high]).coef
    return Stretch(window, {f"c{term}": parameter(float(at)) for term, at in enumerate(terms)})


def _add_lines(change: Change, ends: np.ndarray) -> None:
    """Give each absorber the lines of its ions that fall in a new window, and in no old one."""
    draft = change.draft
    for index, gas in enumerate(draft.absorbers):
        redshifts = [cloud.parameters["z"].value for cloud in draft.members(index)]
        if not redshifts or f"delta_alpha_{index}" in draft.others:
            continue
        lines = [line for ion in gas.ions for line in starts.lines_named(change, ion)]
        lines = [e for e in lines if e not in gas.lines and (e.gamma or gas.profile == "doppler")]
        rest = [line.wavelength for line in lines]
        spans = np.outer(rest, np.add(1, [min(redshifts), max(redshifts)]))
        new = overlaps(spans, ends[None]) & ~overlaps(spans, change.lines.spans)
        more = [line for line, is_new in zip(lines, new, strict=True) if is_new]
        draft.absorbers[index] = replace(gas, lines=(*gas.lines, *more))
        if LEFT_OUT in draft.meta:
            fitted = {(index, line.name) for line in more}
            draft.meta[LEFT_OUT] = [e for e in draft.meta[LEFT_OUT] if tuple(e[:2]) not in fitted]
