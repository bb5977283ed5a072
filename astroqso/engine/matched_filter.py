"""The matched filter that says where a new component would lower χ².

A faint line takes from the model a share that is proportional to its column density, so χ² is a
parabola in it. With the template t and the residuals r, the best amount is t·r / t·t, and it gains
(t·r)² / t·t. The template is a Gaussian as wide as the line and the instrument together: it only
proposes, and the exact model then judges. A Lyman limit's template is its own shape.
"""

import math
from typing import Any

import numpy as np

from astroqso.constants import C_KMS
from astroqso.engine.arrays import LOG_N, Absorption, Setup, Z
from astroqso.engine.forward import continuum_at, line_state
from astroqso.engine.lyman import continuum_shape
from astroqso.engine.profiles import LYMAN_LIMIT
from astroqso.engine.simd import WIDTH, decay, load, spread, store, total
from astroqso.jit import inner, kernel

# A Gaussian has fallen to 0.2 % at 2.5 times its Doppler width.
_REACH = 2.5
# Beyond this central optical depth, a line is far from linear in its column density.
_DEEPEST = 2.0
# A break that is less than this share of the deepest line adds nothing to it but time.
_SLIGHT_BREAK = 0.01


@inner
def correlate(setup: Setup, fit: Any, trial: Any, type_id: int, sums: Any) -> None:
    """Fill ``sums`` with each ion's t·r, t·t and central depth, for a unit column density."""
    for index in range(sums.size):
        sums.flat[index] = 0.0
    log_stretch = math.log1p(trial[0, Z])
    # Backwards, since a limit comes before its series, and is judged by that.
    for index in range(setup.first_line[type_id + 1] - 1, setup.first_line[type_id] - 1, -1):
        line = setup.lines[index]
        window, is_limit = setup.windows[line.window], line.profile == LYMAN_LIMIT
        width = math.sqrt(line_state(line, trial, 0)[0] ** 2 + 2.0 * window.sigma**2)
        centre, depth = line.log_wavelength + log_stretch, line.strength / width
        per_block, size = 1.0 / (window.step * WIDTH), window.fine_end - window.fine_first
        low = (centre - window.log_start - _REACH * width / C_KMS) * per_block
        high = (centre - window.log_start + _REACH * width / C_KMS) * per_block
        if is_limit:
            low, depth = 0.0, line.strength
            if depth < _SLIGHT_BREAK * sums[2, line.slot]:
                continue
        if high < 0.0 or low >= size:
            continue
        first = setup.reached[window.fine_first + int(max(low, 0.0)), 0]
        end = setup.reached[window.fine_first + min(int(high), size - 1), 1]
        along = square = spread(0.0)
        for block in range(first, end):
            offset = load(setup.log_wavelength, block) - centre
            if is_limit:
                u = (decay(offset) - 1.0) * (C_KMS / width)
                template = continuum_shape(u, width, line.join)[0] * load(fit, (0, block))
            else:
                u = offset * (C_KMS / width)
                template = decay(u * u) * load(fit, (0, block))
            along -= template * load(fit, (1, block))
            square += template * template
        covered = depth * setup.covering[line.layer]
        sums[0, line.slot] += covered * total(along)
        sums[1, line.slot] += covered**2 * total(square)
        sums[2, line.slot] = max(sums[2, line.slot], depth)


@kernel
def scan(
    setup: Setup,
    background: Absorption,
    continuum: Any,
    type_id: int,
    trials: np.ndarray,
    errors: Any,
) -> np.ndarray:
    """Give each row of ``trials`` its best column densities, and return the gain in χ² of each.

    ``continuum`` holds the background's coefficients. ``errors`` gets each column's 1 σ, in cm⁻².
    """
    fit = np.empty((2, len(setup.data), WIDTH))
    for index in range(setup.first_line[type_id], setup.first_line[type_id + 1]):
        window = setup.lines[index].window
        for block in range(setup.windows[window].first, setup.windows[window].end):
            model = continuum_at(setup.basis, continuum, window, block)
            model *= load(background.transmission, block)
            store(fit, (0, block), model)
            store(fit, (1, block), load(setup.data, block) - model)
    gains, sums = np.zeros(len(trials)), np.empty((3, trials.shape[1]))
    for index in range(len(trials)):
        correlate(setup, fit, trials[index : index + 1], type_id, sums)
        for slot in range(LOG_N, trials.shape[1]):
            along, square, depth = sums[0, slot], sums[1, slot], sums[2, slot]
            trials[index, slot], errors[index, slot] = 0.0, np.inf
            if square > 0.0:
                column = min(max(along / square, 0.0), _DEEPEST / depth)
                gains[index] += column * (2.0 * along - column * square)
                errors[index, slot] = 1.0 / math.sqrt(square)
                # An ion that shows nothing starts just below the noise, where it still has a slope.
                least = min(0.2 * errors[index, slot], 0.02 / depth)
                trials[index, slot] = math.log10(max(column, least))
    return gains
