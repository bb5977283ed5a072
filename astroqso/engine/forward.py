"""The forward model: optical depth, convolution, continuum and χ².

The *cost* of some components is their χ² plus −2 ln of their priors, where there are any.

Components are always added to a *background*, which holds the effect of all others. Only the pixels
that they reach are computed; the rest are in the background's sums already.
"""

import math
from typing import Any

import numpy as np

from astroqso.constants import C_KMS
from astroqso.engine.arrays import TEMPERATURE, Absorption, B, Setup, Workspace, Z
from astroqso.engine.cholesky import solve
from astroqso.engine.lyman import EDGE_REACH, LEAST_POWER, continuum_shape
from astroqso.engine.priors import LN_10, add_components
from astroqso.engine.profiles import DOPPLER, LYMAN_LIMIT, PSEUDO_VOIGT, ROOT_PI, mix, shape
from astroqso.engine.simd import WIDTH, decay, load, point, spread, store, total
from astroqso.jit import inline, inner, kernel


@inline
def line_state(line: Any, rows: np.ndarray, component: int) -> tuple[float, float]:
    """Return a line's b, and the logarithm of its central optical depth times b / strength."""
    b = math.sqrt(
        line.b_scale * rows[component, B] ** 2 + line.thermal * rows[component, TEMPERATURE]
    )
    return b, LN_10 * rows[component, line.slot]


@inline
def is_copy(line: Any, before: Any) -> bool:
    """Return whether a line is the one before it, as another window sees it."""
    same = line.wavelength == before.wavelength and line.strength == before.strength
    return same and line.slot == before.slot and line.window > before.window


@inline
def central_depth(line: Any, b: float, log_column: float) -> float:
    """Return τ₀. That of a Lyman limit does not depend on b."""
    return line.strength * math.exp(log_column) / (1.0 if line.profile == LYMAN_LIMIT else b)


@inline
def continuum_at(basis: np.ndarray, coefficients: np.ndarray, window: int, block: int) -> Any:
    """Return the continuum over σ at a block of pixels."""
    continuum = spread(0.0)
    for term in range(len(basis)):
        continuum += coefficients[window, term] * load(basis, (term, block))
    return continuum


@inline
def reach(profile: int, depth: float, damping: float) -> float:
    """Return the u beyond which a line has fallen by the factor ``depth``."""
    core = math.log(depth) if depth > 1.0 else 0.0
    if profile == DOPPLER:
        return math.sqrt(core)
    if profile == LYMAN_LIMIT:
        return EDGE_REACH
    # The wings of a pseudo-Voigt are up to twice too strong.
    wing = depth * damping / ROOT_PI * (2.0 if profile == PSEUDO_VOIGT else 1.0)
    return math.sqrt(max(core + 1.0, wing + 2.0))


@inner
def place(
    setup: Setup, rows: np.ndarray, type_ids: np.ndarray, floor: float, placements: Any
) -> int:
    """Find where each line of each component is deeper than ``floor``; return how many are.

    A component of type ~k takes away the optical depth that one of type k adds.
    """
    count = 0
    for component in range(len(type_ids)):
        stretch = 1.0 + rows[component, Z]
        log_stretch = math.log(stretch)
        type_id, sign = (
            (type_ids[component], 1.0) if type_ids[component] >= 0 else (~type_ids[component], -1.0)
        )
        b = tau = damping = extent = 0.0
        for index in range(setup.first_line[type_id], setup.first_line[type_id + 1]):
            line = setup.lines[index]
            window = setup.windows[line.window]
            if index == setup.first_line[type_id] or not is_copy(line, setup.lines[index - 1]):
                b, log_column = line_state(line, rows, component)
                tau, damping = central_depth(line, b, log_column), line.damping / b
                # u is linear in 1/λ, so a line reaches a little further to the red.
                extent = reach(line.profile, tau / floor, damping) * b / C_KMS
                extent = extent * (1.0 + extent) if extent < 0.5 else 100.0
            centre = line.log_wavelength + log_stretch - window.log_start
            per_block, size = 1.0 / (window.step * WIDTH), window.fine_end - window.fine_first
            low, high = (centre - extent) * per_block, (centre + extent) * per_block
            if line.profile == LYMAN_LIMIT:
                low -= math.log(tau / floor) / LEAST_POWER * per_block
            if not (tau > floor and high > 0.0 and low < size):
                continue
            placement = placements[count]
            placement.component, placement.line = component, index
            placement.centre, placement.b = line.wavelength * stretch, b
            placement.tau, placement.damping = sign * tau, damping
            placement.fine_first = window.fine_first + int(max(low, 0.0))
            placement.fine_end = window.fine_first + min(int(high) + 1, size)
            placement.first = setup.reached[placement.fine_first, 0]
            placement.end = setup.reached[placement.fine_end - 1, 1]
            count += placement.first < placement.end
    return count


@inline
def _find_spans(setup: Setup, work: Workspace, placements: int) -> int:
    for index in range(placements):
        for block in range(work.placements[index].first, work.placements[index].end):
            work.touched[block] = True
    count = 0
    for index in range(placements):
        block, owner = work.placements[index].first, setup.lines[work.placements[index].line].window
        if not work.touched[block]:
            continue
        window, span = setup.windows[owner], work.spans[count]
        while block > window.first and work.touched[block - 1]:
            block -= 1
        span.window, span.first = owner, block
        while block < window.end and work.touched[block]:
            work.touched[block] = False
            block += 1
        span.end = block
        count += 1
    return count


@inline
def fine_blocks_of(bands: np.ndarray, span: Any) -> Any:
    """Return the range of fine-grid blocks that a span of pixels is convolved from."""
    last = bands[span.end - 1]
    return range(bands[span.first].start // WIDTH, (last.start + last.count - 1) // WIDTH + 1)


@inner
def _add_line(placement: Any, line: Any, wavenumber: Any, tau: Any, mixture: np.ndarray) -> None:
    profile, layer, depth, damping = line.profile, line.layer, placement.tau, placement.damping
    if profile == PSEUDO_VOIGT:
        mix(damping, mixture)
    scale = C_KMS / placement.b
    slope = placement.centre * scale
    if profile == LYMAN_LIMIT:
        for block in range(placement.fine_first, placement.fine_end):
            h = continuum_shape(load(wavenumber, block) * slope - scale, placement.b, line.join)[0]
            store(tau, (layer, block), load(tau, (layer, block)) + depth * h)
        return
    for block in range(placement.fine_first, placement.fine_end):
        h = shape(profile, load(wavenumber, block) * slope - scale, damping, mixture)[0]
        store(tau, (layer, block), load(tau, (layer, block)) + depth * h)


@inline
def _observe(setup: Setup, work: Workspace, span: Any) -> None:
    """Turn optical depth into transmission at the pixels."""
    tau, fine, weights = work.absorption.tau, work.fine, setup.weights
    for block in fine_blocks_of(setup.bands, span):
        store(fine, block, decay(load(tau, (0, block))))
    for layer in range(1, len(setup.covering)):
        covering = setup.covering[layer]
        for block in fine_blocks_of(setup.bands, span):
            passed = 1.0 - covering + covering * decay(load(tau, (layer, block)))
            store(fine, block, load(fine, block) * passed)
    zero = setup.windows[span.window].zero_level
    for block in range(span.first, span.end):
        band = setup.bands[block]
        shift = band.offset - band.start
        # Four sums, so that no addition waits for the one before it.
        s0 = s1 = s2 = s3 = spread(0.0)
        for i in range(band.start, band.start + band.count, 4):
            s0 += load(weights, i + shift) * point(fine, i)
            s1 += load(weights, i + shift + 1) * point(fine, i + 1)
            s2 += load(weights, i + shift + 2) * point(fine, i + 2)
            s3 += load(weights, i + shift + 3) * point(fine, i + 3)
        store(work.absorption.transmission, block, zero + (1.0 - zero) * ((s0 + s1) + (s2 + s3)))


@inline
def _update_sums(setup: Setup, background: Absorption, absorption: Absorption, span: Any) -> None:
    """Replace the background's share of a span in the continuum's normal equations."""
    terms = len(setup.basis)
    for j in range(terms):
        for k in range(j + 1):
            left = right = spread(0.0)
            for block in range(span.first, span.end):
                new, old = (
                    load(absorption.transmission, block),
                    load(background.transmission, block),
                )
                change = (new - old) * load(setup.basis, (j, block))
                left += change * (new + old) * load(setup.basis, (k, block))
                if k == 0:
                    right += change * load(setup.data, block)
            absorption.sums[span.window, j, k] += total(left)
            if k == 0:
                absorption.sums[span.window, j, terms] += total(right)


@inline
def _solve_continua(setup: Setup, work: Workspace) -> float:
    """Fit each window's continuum, and return χ²."""
    known, sums, chi2 = len(setup.basis) - 1, work.absorption.sums, 0.0
    for window in range(len(setup.windows)):
        coefficients = work.continuum[window]
        for j in range(known):
            for k in range(j + 1):
                work.factor[j, k] = sums[window, j, k]
            coefficients[j] = sums[window, j, known + 1] - sums[window, known, j]
        chi2 += setup.windows[window].data_sum
        chi2 += sums[window, known, known] - 2.0 * sums[window, known, known + 1]
        # The basis is orthonormal, so a pivot this small is only rounding in a black window.
        chi2 -= solve(work.factor, coefficients, known, 1e-13)
    return chi2


@inline
def copy_sums(source: Absorption, target: Absorption) -> None:
    """Copy the continuum's normal equations and the priors' sums."""
    for index in range(target.sums.size):
        target.sums.flat[index] = source.sums.flat[index]
    for index in range(target.prior_sums.size):
        target.prior_sums.flat[index] = source.prior_sums.flat[index]


@inner
def evaluate(
    setup: Setup, background: Absorption, work: Workspace, rows: np.ndarray, type_ids: np.ndarray
) -> tuple[float, int]:
    """Add components to a background. Return the cost, and the number of spans in ``work``."""
    absorption = work.absorption
    placements = place(setup, rows, type_ids, setup.negligible, work.placements)
    spans = _find_spans(setup, work, placements)
    for index in range(spans):
        for layer in range(len(setup.covering)):
            for block in fine_blocks_of(setup.bands, work.spans[index]):
                store(absorption.tau, (layer, block), load(background.tau, (layer, block)))
    for index in range(placements):
        placement = work.placements[index]
        _add_line(
            placement, setup.lines[placement.line], setup.wavenumber, absorption.tau, work.mixture
        )
    copy_sums(background, absorption)
    for index in range(spans):
        _observe(setup, work, work.spans[index])
        _update_sums(setup, background, absorption, work.spans[index])
    return _solve_continua(setup, work) + add_components(
        setup, rows, type_ids, absorption.prior_sums
    ), spans


@kernel
def absorb(
    setup: Setup,
    background: Absorption,
    work: Workspace,
    rows: np.ndarray,
    type_ids: np.ndarray,
    result: Absorption,
) -> float:
    """Add components to a background, write the whole outcome to ``result``; return the cost."""
    cost, spans = evaluate(setup, background, work, rows, type_ids)
    for layer in range(len(setup.covering)):
        for block in range(len(setup.wavenumber)):
            store(result.tau, (layer, block), load(background.tau, (layer, block)))
        for index in range(spans):
            for block in fine_blocks_of(setup.bands, work.spans[index]):
                store(result.tau, (layer, block), load(work.absorption.tau, (layer, block)))
    for block in range(len(setup.data)):
        store(result.transmission, block, load(background.transmission, block))
    for index in range(spans):
        for block in range(work.spans[index].first, work.spans[index].end):
            store(result.transmission, block, load(work.absorption.transmission, block))
    copy_sums(work.absorption, result)
    return cost


@inline
def _place_among(old: Any, old_type_ids: Any, rows: Any, type_ids: Any, component: int) -> int:
    """Return where a component is among others that are in order of z, or else −1."""
    low, high = 0, len(old)
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if old[middle, Z] < rows[component, Z] else (low, middle)
    same = low < len(old) and old_type_ids[low] == type_ids[component]
    for slot in range(rows.shape[1]):
        same = same and old[low, slot] == rows[component, slot]
    return low if same else -1


@kernel
def differences(old: Any, old_type_ids: Any, rows: Any, type_ids: Any, new: Any, gone: Any) -> int:
    """Mark the components that are ``new``, and the old that are ``gone``; return how many."""
    count = len(old) + len(rows)
    for index in range(len(old)):
        gone[index] = True
    for component in range(len(rows)):
        index = _place_among(old, old_type_ids, rows, type_ids, component)
        new[component] = index < 0 or not gone[index]
        if not new[component]:
            gone[index] = False
            count -= 2
    return count


@kernel
def optical_depth(placement: Any, line: Any, wavenumber: np.ndarray, tau: np.ndarray) -> None:
    """Add one line to ``tau``, at any wavelengths."""
    _add_line(placement, line, wavenumber, tau, np.empty((4, 4)))
