"""Which of a spectrum's overlapping orders are fitted, and with which keys."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from astroqso.models.absorption import AbsorptionModel
from astroqso.models.numbers import intervals, is_sequence
from astroqso.models.pixels import Pixels
from astroqso.models.plan import Range, Window
from astroqso.models.spectrum_meta import order_numbers
from astroqso.models.ties import Tie

# An order joins a window if it has this many pixels there beyond the continuum's terms.
_SPARE_PIXELS = 3
# A wavelength solution is worst at an order's ends: two orders of STIS differ there by up to a
# pixel. These offsets are tried, in pixels.
_OFFSETS = np.linspace(-3, 3, 61)
# An offset is real if it lowers the χ² between two orders by 5 σ. It must also lower it by this
# factor, which errors that are too small, or correlated, do not mimic.
_LEAST_GAIN, _LEAST_FACTOR = 25.0, 1.5
_LEAST_SHARED_PIXELS = 10


class Source(NamedTuple):
    """A spectrum to fit: the ``position`` of the one given, its ``order`` or None, and its keys."""

    position: int
    order: int | None
    keys: dict[str, Any]


def choose_orders(
    data: Sequence[Pixels], instruments: Sequence[dict[str, Any]], windows: Sequence[Window]
) -> list[Source]:
    """Return the spectra to fit, given the windows of those that were given.

    The order with the most pixels takes its spectrum's place, and the others follow at the end, so
    that each spectrum keeps its number.
    """
    firsts, others = [], []
    for position, (pixels, keys) in enumerate(zip(data, instruments, strict=True)):
        own = [window for window in windows if window.spectrum == position]
        found = _orders(position, pixels, keys, own) or [Source(position, None, keys)]
        firsts.append(found[0])
        others += found[1:]
    return firsts + others


def _orders(
    position: int, pixels: Pixels, keys: dict[str, Any], windows: list[Window]
) -> list[Source]:
    numbers = order_numbers(pixels.meta, pixels.size)
    if numbers is None:
        return []
    usable = pixels.good & ~pixels.within(intervals("exclude", keys.get("exclude", [])))
    order = numbers[pixels.index]
    ranges: dict[int, list[Range]] = {}
    for window in windows:
        part = pixels.between(window.low, window.high)
        present, counts = np.unique(order[part][usable[part]], return_counts=True)
        enough = counts >= min((window.degree or 0) + 1 + _SPARE_PIXELS, counts.max())
        for number in present[enough].tolist():
            ranges.setdefault(number, []).append((window.low, window.high))
    fitted = {n: np.flatnonzero(usable & (order == n) & pixels.within(ranges[n])) for n in ranges}
    sources: list[Source] = []
    for number in sorted(ranges, key=lambda each: (-fitted[each].size, each)):
        own = keys | {"windows": ranges[number]}
        for name in own.keys() & {"resolution", "fwhm"}:
            if is_sequence(own[name]):
                own[name] = np.asanyarray(own[name])[numbers == number]
        earlier = (fitted[source.order] for source in sources if source.order is not None)
        if "shift" not in keys and any(_offset(pixels, each, fitted[number]) for each in earlier):
            free = keys.get("free", [])
            own["free"] = [*(free if is_sequence(free) else [free]), "shift"]
        sources.append(Source(position, number, own))
    return sources


def _offset(pixels: Pixels, one: np.ndarray, other: np.ndarray) -> bool:
    """Tell whether the lines in the pixels of two orders clearly lie at different wavelengths."""
    wavelength, flux, error = pixels.wavelength, pixels.flux, pixels.error
    if other.size < _LEAST_SHARED_PIXELS:
        return False
    # Where each pixel of one order lies among those of the other, which is then moved past it.
    place = np.interp(wavelength[one], wavelength[other], np.arange(other.size))
    step = np.median(np.diff(wavelength[other]))
    beside = abs(wavelength[other][np.rint(place).astype(int)] - wavelength[one]) < step
    shared = beside & (place > _OFFSETS[-1]) & (place < other.size - 1 - _OFFSETS[-1])
    if shared.sum() < _LEAST_SHARED_PIXELS:
        return False
    one, place = one[shared], place[shared]

    def chi2(offset: float) -> float:
        whole, part = np.divmod(place + offset, 1)
        left, right = other[whole.astype(int)], other[whole.astype(int) + 1]
        moved = (1 - part) * flux[left] + part * flux[right]
        sigma = np.hypot(error[one], np.hypot((1 - part) * error[left], part * error[right]))
        # The ratio of the two fluxes may change along the overlap.
        design = np.column_stack([moved, moved * place / other.size]) / sigma[:, None]
        scales = np.linalg.lstsq(design, flux[one] / sigma, rcond=None)[0]
        return float(np.sum((flux[one] / sigma - design @ scales) ** 2))

    best = min(map(chi2, _OFFSETS))
    return chi2(0.0) > max(best + _LEAST_GAIN, _LEAST_FACTOR * best)


def tie_orders(model: AbsorptionModel, sources: Sequence[Source]) -> None:
    """Make the orders of one spectrum share its resolution and zero level, where these are free."""
    for index, source in enumerate(sources):
        for name in ("resolution", "zero_level") if index != source.position else ():
            own, first = f"{name}_{index}", f"{name}_{source.position}"
            if own in model.param_names and not (follower := getattr(model, own)).fixed:
                scale = follower.value / getattr(model, first).value if name == "resolution" else 1
                follower.tied = Tie(first, float(scale))
