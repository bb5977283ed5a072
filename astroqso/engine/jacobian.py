"""Analytic derivatives of the model, line by line, and the normal equations that they give."""

from typing import Any

import numpy as np

from astroqso.constants import C_KMS
from astroqso.engine.arrays import TEMPERATURE, Absorption, B, Setup, Workspace, Z
from astroqso.engine.forward import continuum_at, evaluate, place
from astroqso.engine.lyman import continuum_shape
from astroqso.engine.priors import LN_10
from astroqso.engine.profiles import LYMAN_LIMIT, PSEUDO_VOIGT, mix, shape
from astroqso.engine.simd import WIDTH, decay, load, point, spread, store, total
from astroqso.jit import inline, inner, kernel


@inner
def allot(setup: Setup, work: Workspace, rows: Any, type_ids: Any, floor: float) -> tuple[int, int]:
    """Give each line room for its derivatives. Return the numbers of lines and of blocks."""
    placements, size = place(setup, rows, type_ids, floor, work.placements), 0
    for index in range(placements):
        placement = work.placements[index]
        placement.offset = size - placement.first
        size += placement.end - placement.first
    return placements, size


@inner
def differentiate(
    setup: Setup, work: Workspace, placements: int, fine: Any, derivatives: Any
) -> None:
    """Fill ``derivatives`` by each line's ln λ, ln b and ln N, at the last evaluation."""
    for index in range(placements):
        placement = work.placements[index]
        line = setup.lines[placement.line]
        profile, layer, covering = line.profile, line.layer, setup.covering[line.layer]
        if profile == PSEUDO_VOIGT:
            mix(placement.damping, work.mixture)
        scale = C_KMS / placement.b
        for block in range(placement.fine_first, placement.fine_end):
            ratio = load(setup.wavenumber, block) * (placement.centre * scale)
            if profile == LYMAN_LIMIT:
                h, h_u, k = continuum_shape(ratio - scale, placement.b, line.join)
            else:
                h, h_u, k = shape(profile, ratio - scale, placement.damping, work.mixture)
            lost = load(work.fine, block) * placement.tau
            if layer:
                through = covering * decay(load(work.absorption.tau, (layer, block)))
                lost *= through / (1.0 - covering + through)
            store(fine, (0, block), lost * h_u * ratio)
            store(fine, (1, block), lost * k)
            store(fine, (2, block), lost * h)
        stride, share = fine.shape[1] * WIDTH, 1.0 - setup.windows[line.window].zero_level
        for block in range(placement.first, placement.end):
            band = setup.bands[block]
            first = max(band.start, placement.fine_first * WIDTH)
            s0 = s1 = s2 = spread(0.0)
            for i in range(first, min(band.start + band.count, placement.fine_end * WIDTH)):
                weight = load(setup.weights, i + band.offset - band.start)
                s0 -= weight * point(fine, i)
                s1 += weight * point(fine, i + stride)
                s2 -= weight * point(fine, i + 2 * stride)
            continuum = share * continuum_at(setup.basis, work.continuum, line.window, block)
            store(derivatives, (placement.offset + block, 0), continuum * s0)
            store(derivatives, (placement.offset + block, 1), continuum * s1)
            store(derivatives, (placement.offset + block, 2), continuum * s2)


@inline
def _chain(placement: Any, line: Any, rows: np.ndarray, link: int) -> tuple[int, int, float]:
    """Return one of a line's four parameters: its slot, the slope it acts through, and how much."""
    if link == 0:
        return Z, 0, 1.0 / (1.0 + rows[placement.component, Z])
    if link == 1:
        return B, 1, line.b_scale * rows[placement.component, B] / placement.b**2
    if link == 2:
        return TEMPERATURE, 1, 0.5 * line.thermal / placement.b**2
    return line.slot, 2, LN_10


@inline
def _project(derivatives: Any, offset: int, block: int, vector: Any, sums: Any) -> Any:
    return (
        sums[0] + vector * load(derivatives, (offset + block, 0)),
        sums[1] + vector * load(derivatives, (offset + block, 1)),
        sums[2] + vector * load(derivatives, (offset + block, 2)),
    )


@inline
def _totals(sums: Any) -> tuple[float, float, float]:
    return total(sums[0]), total(sums[1]), total(sums[2])


@inner
def normal_equations(
    setup: Setup, work: Workspace, rows: Any, columns: Any, corners: Any, placements: int,
    derivatives: Any, matrix: Any,
) -> None:  # fmt: skip
    """Fill the lower triangle of JᵀJ, with Jᵀr in the row below it.

    ``columns`` gives each value in ``rows`` its column, or −1 if it is fixed. ``corners`` gives
    the first column of each window's continuum, or −1 if these components cannot reach it.
    """
    terms, n = len(setup.basis) - 1, len(matrix) - 1
    for index in range(matrix.size):
        matrix.flat[index] = 0.0
    for window in range(len(setup.windows)):
        corner = corners[window]
        for j in range(terms if corner >= 0 else 0):
            for k in range(j + 1):
                matrix[corner + j, corner + k] = work.absorption.sums[window, j, k]
    zeros = (spread(0.0), spread(0.0), spread(0.0))
    for index in range(placements):
        placement = work.placements[index]
        line = setup.lines[placement.line]
        for term in range(terms + 1):
            sums = zeros
            for block in range(placement.first, placement.end):
                passed = load(work.absorption.transmission, block)
                if term < terms:
                    vector = passed * load(setup.basis, (term, block))
                else:
                    continuum = continuum_at(setup.basis, work.continuum, line.window, block)
                    vector = load(setup.data, block) - passed * continuum
                sums = _project(derivatives, placement.offset, block, vector, sums)
            products = _totals(sums)
            row = corners[line.window] + term if term < terms else n
            for link in range(4):
                slot, which, factor = _chain(placement, line, rows, link)
                if columns[placement.component, slot] >= 0:
                    matrix[row, columns[placement.component, slot]] += factor * products[which]
        for other in range(index + 1):
            second = work.placements[other]
            first, end = max(placement.first, second.first), min(placement.end, second.end)
            if first < end:
                _add_pair(
                    setup.lines, rows, columns, placement, second, first, end, derivatives, matrix
                )


@inner
def _add_pair(
    lines: Any, rows: Any, columns: Any, one: Any, two: Any, first: int, end: int,
    derivatives: Any, matrix: Any,
) -> None:  # fmt: skip
    """Add the products of two lines' derivatives to JᵀJ."""
    s0 = s1 = s2 = (spread(0.0), spread(0.0), spread(0.0))
    for block in range(first, end):
        s0 = _project(
            derivatives, two.offset, block, load(derivatives, (one.offset + block, 0)), s0
        )
        s1 = _project(
            derivatives, two.offset, block, load(derivatives, (one.offset + block, 1)), s1
        )
        s2 = _project(
            derivatives, two.offset, block, load(derivatives, (one.offset + block, 2)), s2
        )
    products = (_totals(s0), _totals(s1), _totals(s2))
    same = one.line == two.line and one.component == two.component
    for link in range(4):
        slot, which, factor = _chain(one, lines[one.line], rows, link)
        i = columns[one.component, slot]
        if i < 0:
            continue
        for other_link in range(link + 1 if same else 4):
            slot, other_which, other_factor = _chain(two, lines[two.line], rows, other_link)
            j = columns[two.component, slot]
            if j >= 0:
                value = factor * other_factor * products[which][other_which]
                # Two lines that share a parameter meet twice in the square of its derivative.
                matrix[max(i, j), min(i, j)] += 2.0 * value if i == j and not same else value


@kernel
def linearize(
    setup: Setup, background: Absorption, work: Workspace, rows: np.ndarray, type_ids: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return each line's slopes, and for its four parameters what `_chain` gives."""
    evaluate(setup, background, work, rows, type_ids)
    placements, size = allot(setup, work, rows, type_ids, setup.negligible)
    derivatives = np.empty((size, 3, WIDTH))
    differentiate(setup, work, placements, np.empty((3, len(setup.wavenumber), WIDTH)), derivatives)
    links = np.empty((placements, 4, 3))
    for index in range(placements):
        placement = work.placements[index]
        for link in range(4):
            slot, which, factor = _chain(placement, setup.lines[placement.line], rows, link)
            links[index, link, 0], links[index, link, 1], links[index, link, 2] = (
                slot,
                which,
                factor,
            )
    return derivatives, links
