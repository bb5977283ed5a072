"""Where to try a damped line. A matched filter looks for thin lines, and cannot see one."""

from __future__ import annotations

import math

import numpy as np
from scipy import ndimage

from astroqso.constants import C_KMS
from astroqso.engine.arrays import LOG_N, TEMPERATURE, B, Z
from astroqso.fitting.absorption.search.moves import Move, Moves, State
from astroqso.models.pixels import runs

# A trough is where less than this share of the light is left, on average over so many km/s.
_DARK, _SMOOTHING_KMS = 0.3, 100.0
# The cores of single forest lines are narrower than this half width, in km/s.
_LEAST_HALF_WIDTH = 150.0
# Blends widen a trough, so these shares of the column that its width gives are tried.
_SHARES = (1.0, 0.4)
_B_KMS = 20.0


def damped_lines(moves: Moves, state: State, type_id: int) -> list[Move]:
    """Return components whose strongest line would fill a wide trough with its damping wings."""
    lines, (low, high) = moves.lines[type_id], moves.bounds[:, type_id]
    if not len(lines):
        return []
    line = lines[(lines["strength"] * lines["damping"]).argmax()]
    # In the wings τ = N strength damping / (√π v²).
    wings = line["strength"] * line["damping"] / math.sqrt(math.pi)
    if wings * 10 ** high[line["slot"]] < _LEAST_HALF_WIDTH**2:
        return []
    found = []
    for blue, red in _troughs(moves, state):
        ends = np.expm1(np.array([blue, red]) - line["log_wavelength"])
        if ends[0] > high[Z] or ends[1] < low[Z]:
            continue
        z = float(np.clip(ends.mean(), low[Z], high[Z]))
        half = C_KMS * np.abs(ends - z).min() / (1 + z)
        for share in _SHARES if half > _LEAST_HALF_WIDTH else ():
            row = low.copy()
            row[Z], row[B], row[TEMPERATURE] = z, _B_KMS / math.sqrt(line["b_scale"]), 1e4
            row[LOG_N:] = (low[LOG_N:] + high[LOG_N:]) / 2 - 2
            row[line["slot"]] = math.log10(share * -math.log(_DARK) * half**2 / wings)
            found.append(moves.move((), row[None], type_id))
    return found


def _troughs(moves: Moves, state: State) -> list[list[float]]:
    """Return the ends in ln λ of each dark stretch that the present components do not explain."""
    problem, found = moves.problem, []
    residuals, continuum, transmission = problem.predict(state.rows, state.type_ids)
    model = continuum * transmission
    for part in moves.arrangement.objective.parts:
        where = problem.log_wavelength[part]
        pixel = C_KMS * (where[-1] - where[0]) / where.size or 1.0
        # Noise would break a trough up, so the mean is over enough pixels to show it at 3 σ.
        needed = (3 / _DARK / max(np.median(continuum[part]), 0.1)) ** 2
        size = round(max(_SMOOTHING_KMS / pixel, needed)) | 1
        seen, expected = (
            ndimage.uniform_filter1d(each[part], size, mode="nearest")
            for each in (residuals + model, model)
        )
        dark = (seen < _DARK * expected) & (model[part] > _DARK * continuum[part])
        found += [where[[start, end - 1]].tolist() for start, end in runs(dark)]
    return found
