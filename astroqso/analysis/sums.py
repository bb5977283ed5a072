"""The sum of several totals of one ion, which were measured apart."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from itertools import compress
from typing import Any

import numpy as np

from astroqso.analysis.flags import TOTAL_FLAGS

_BEARING = 0.1  # chosen: a part with over this share of the column passes its flags on to the sum
_OPEN_BELOW = 0.999  # chosen: an interval that reaches 3 dex below the sum is open there
_OPEN_ABOVE = 10.0  # chosen: and so is one that reaches about 1 dex above it
_HIGHEST_LOG_N = 99.0  # stands for an open upper end, so that its square is finite


def summed(rows: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    """Return the sum of some rows of ``totals``, whose errors are taken to be independent.

    The errors add in quadrature, in N, and so do the distances to each end of the interval. If each
    part may be absent, so may the sum. Other cells are those of the first row.
    """
    if len(rows) == 1:
        return dict(rows[0])
    log_n, error, low, high = (
        np.array([row[name] for row in rows])
        for name in ("log_n", "log_n_err", "log_n_low", "log_n_high")
    )
    columns = 10**log_n
    whole = columns.sum()
    below, above = (
        np.linalg.norm(10 ** np.minimum(end, _HIGHEST_LOG_N) - columns) for end in (low, high)
    )
    bears = columns > _BEARING * whole
    passed_on = {flag for row in compress(rows, bears) for flag in TOTAL_FLAGS.split(row["flags"])}
    raised = {
        "saturated": "saturated" in passed_on,
        "lower_limit": np.isposinf(high[bears]).any() or above > _OPEN_ABOVE * whole,
        "upper_limit": np.isneginf(low).all() or below >= _OPEN_BELOW * whole,
        "at_bound": "at_bound" in passed_on,
    }
    return dict(rows[0]) | {
        "n_components": sum(row["n_components"] for row in rows),
        "log_n": math.log10(whole),
        "log_n_err": float(np.linalg.norm(error * columns) / whole),
        "log_n_limit": math.nan,
        "flags": TOTAL_FLAGS.join(raised),
        "log_n_low": -math.inf if raised["upper_limit"] else math.log10(whole - below),
        "log_n_high": math.inf if raised["lower_limit"] else math.log10(whole + above),
    }
