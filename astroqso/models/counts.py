"""Better errors for spectra with few counts per pixel, whose errors are stated as √N.

Such an error depends on the pixel's own noise. It gives the low pixels too much weight, and it
gives no usable error to a pixel without counts, which is the best evidence of a line. See
docs/method/noise.rst.
"""

from __future__ import annotations

import numpy as np
from scipy import ndimage

# Above this many counts, weights of 1/N bias the flux by under 4 %, and less with each count.
_MANY = 25.0
# Chosen: a pixel's expected count is the mean of this many neighbours to either side.
_NEIGHBOURS = 4


def counted_errors(flux: np.ndarray, error: np.ndarray) -> np.ndarray:
    """Return the errors, from the neighbours' counts wherever those are few.

    The pixels are in order of wavelength. Errors that are not √N come back as they are.
    """
    lit = np.isfinite(flux) & np.isfinite(error) & (flux > 0) & (error > 0)
    counts = np.zeros(flux.size)
    with np.errstate(over="ignore"):
        counts[lit] = np.minimum((flux[lit] / error[lit]) ** 2, 1e12)
    few = counts[lit & (counts < _MANY)]
    # Only √N errors make (flux / error)² a whole number, and they leave no flux below zero.
    whole = (np.abs(few - np.round(few)) < 0.02) & (few > 0.5)
    if np.unique(np.round(few)).size < 3 or whole.mean() < 0.95 or (flux < 0)[error > 0].any():
        return error
    places = np.arange(flux.size)
    one_count = np.interp(places, places[lit], error[lit] ** 2 / flux[lit])
    data = lit | _empty_but_seen((flux == 0) & (error == 0), counts)
    kernel = np.r_[np.ones(_NEIGHBOURS), 0, np.ones(_NEIGHBOURS)]
    total, number = (ndimage.convolve1d(each, kernel) for each in (counts, data.astype(float)))
    # Add half a count (Jeffreys' prior), so that a saturated core keeps a finite weight.
    expected = (total + 0.5) / np.maximum(number, 1)
    return np.where(
        data & (expected < _MANY) | data & ~lit,
        one_count * np.sqrt(np.maximum(expected, 1.0)),
        error,
    )


def _empty_but_seen(empty: np.ndarray, counts: np.ndarray) -> np.ndarray:
    """Return the pixels without counts that are real data, and not a gap.

    The counts fall gradually towards a saturated line, but abruptly at a gap or a detector's end.
    """
    seen = empty.copy()
    labels, _ = ndimage.label(empty)
    for (run,) in ndimage.find_objects(labels):
        wide = counts[max(run.start - 200, 0) : run.stop + 200]
        rate = float(np.mean(wide[wide > 0])) - 1 if wide.any() else 0.0
        # A run is empty by chance with the probability exp(−its expected count).
        if rate * (run.stop - run.start) > 12:
            beside = np.r_[counts[max(run.start - 3, 0) : run.start], counts[run.stop :][:3]]
            seen[run] = run.start > 0 and run.stop < counts.size and beside.mean() < rate / 2
    return seen
