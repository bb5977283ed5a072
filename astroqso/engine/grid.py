"""Laying windows and lines out as the arrays that kernels read."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from astroqso.constants import C_KMS
from astroqso.engine.arrays import BAND, COUNT, HELD, LINE, LOG_N, PRIOR, WINDOW, Absorption, Setup
from astroqso.engine.lsf import LineSpread
from astroqso.engine.simd import WIDTH, blocks
from astroqso.errors import InputError
from astroqso.limits import MAX_FINE_POINTS, MAX_LSF_WEIGHTS

_CHUNK = 4096  # rows of the banded matrix built at once, so that the temporaries stay in cache


class Stretch(NamedTuple):
    """The good pixels of one window. Flux and continuum are in units of the error."""

    wavelength: np.ndarray  # in vacuum, rising
    data: np.ndarray
    basis: np.ndarray  # (pixels, terms) of the continuum that is fitted
    known: np.ndarray  # the continuum that is not
    lsf: LineSpread
    zero_level: float = 0.0
    prior: np.ndarray | None = None  # the mean and 1/σ of each of the continuum's coefficients


class Priors(NamedTuple):
    """The priors of each type of component, as `Setup` holds them."""

    records: np.ndarray
    columns: np.ndarray
    # For each absorber, how many components the expected ion ratios count for.
    weights: np.ndarray

    @classmethod
    def flat(cls, type_ids: int) -> "Priors":
        """Return priors that add nothing to χ²."""
        return cls(np.zeros(type_ids, PRIOR), np.zeros((type_ids, 2, LOG_N)), np.ones(1))


class Layout(NamedTuple):
    """A setup, the light without any line, and the way back to the caller's terms."""

    setup: Setup
    unabsorbed: Absorption
    pixels: np.ndarray  # where each pixel is among the padded blocks
    to_basis: list[np.ndarray]  # takes each window's coefficients to those of its own basis


def lay_out(
    stretches: Sequence[Stretch],
    lines: Sequence[np.ndarray],
    covering: Sequence[float],
    step: float,
    negligible: float,
    priors: Priors | None = None,
) -> Layout:
    """Build a setup from windows and each type's lines, on a grid of ``step`` km/s or less."""
    priors = priors or Priors.flat(len(lines))
    windows = np.zeros(len(stretches), WINDOW)
    grids = [_grid(stretch, step, negligible) for stretch in stretches]
    sizes = [len(grid.bands) for grid in grids]
    fine_sizes = [grid.fine_blocks for grid in grids]
    _check_size(sum(fine_sizes) * WIDTH, sum(int(grid.bands["count"].sum()) for grid in grids))
    windows["end"], windows["fine_end"] = np.cumsum(sizes), np.cumsum(fine_sizes)
    windows["first"], windows["fine_first"] = (
        windows["end"] - sizes,
        windows["fine_end"] - fine_sizes,
    )

    bands = np.concatenate([grid.bands for grid in grids])
    bands["start"] += np.repeat(windows["fine_first"] * WIDTH, sizes)
    bands["offset"] = np.cumsum(bands["count"]) - bands["count"]
    edges = np.arange(sum(fine_sizes)) * WIDTH
    first = np.searchsorted(bands["start"] + bands["count"], edges, side="right")
    terms = max(stretch.basis.shape[1] for stretch in stretches)
    setup = Setup(
        windows=windows,
        lines=np.concatenate([np.empty(0, LINE), *lines]),
        first_line=np.cumsum([0, *map(len, lines)], dtype=np.int64),
        covering=np.array(covering, dtype=float),
        wavenumber=blocks(len(edges)),
        reached=np.column_stack([first, np.searchsorted(bands["start"], edges + WIDTH)]),
        bands=bands,
        weights=blocks(int(bands["count"].sum())),
        basis=blocks(terms + 1, len(bands)),
        data=blocks(len(bands)),
        log_wavelength=blocks(len(bands)),
        negligible=float(negligible),
        priors=priors.records,
        columns=priors.columns,
        held=np.array([(-1, 0, 0.0, 0.0)], HELD),
    )
    unabsorbed, pixels, to_basis = Absorption.blank(setup), [], []
    unabsorbed.transmission.fill(1.0)
    unabsorbed.prior_sums[:, COUNT] = priors.weights[: len(unabsorbed.prior_sums)]
    for index, (window, stretch, grid) in enumerate(zip(windows, stretches, grids, strict=True)):
        window["log_start"], window["step"] = grid.start / C_KMS, grid.step / C_KMS
        window["sigma"], window["zero_level"] = stretch.lsf.sigma.mean(), stretch.zero_level
        window["data_sum"] = stretch.data @ stretch.data
        fine = setup.wavenumber[window["fine_first"] : window["fine_end"]].reshape(-1)
        fine[:] = np.exp(-(grid.start + grid.step * np.arange(fine.size)) / C_KMS)
        _fill_weights(stretch, grid, setup.weights[bands["offset"][window["first"]] :])

        # An orthonormal basis keeps the normal equations sound for any flux unit and degree.
        orthonormal, triangle = np.linalg.qr(stretch.basis)
        to_basis.append(np.linalg.pinv(triangle) if triangle.size else triangle)
        columns = np.zeros((terms + 2, len(stretch.data)))
        columns[: orthonormal.shape[1]], columns[-2:] = orthonormal.T, (stretch.known, stretch.data)
        pixels.append(window["first"] * WIDTH + np.arange(len(stretch.data)))
        setup.basis.reshape(terms + 1, -1)[:, pixels[-1]] = columns[:-1]
        setup.data.reshape(-1)[pixels[-1]] = stretch.data
        setup.log_wavelength[window["first"] : window["end"]] = np.log(
            stretch.wavelength[grid.pixels]
        )
        unabsorbed.sums[index] = columns[:-1] @ columns.T
        if stretch.prior is not None:
            # A Gaussian prior is one more datum for each coefficient, which no line absorbs.
            mean, weight = stretch.prior
            design, datum = weight[:, None] * to_basis[-1], weight * mean
            unabsorbed.sums[index, : len(mean), : len(mean)] += design.T @ design
            unabsorbed.sums[index, : len(mean), -1] += design.T @ datum
            window["data_sum"] += datum @ datum
    return Layout(setup, unabsorbed, np.concatenate(pixels), to_basis)


class _Grid(NamedTuple):
    """One window's fine grid, in c ln λ."""

    start: float
    step: float
    fine_blocks: int
    pixels: np.ndarray  # (blocks, WIDTH); the last pixel is repeated to fill the last block
    bands: np.ndarray


def _grid(stretch: Stretch, step: float, negligible: float) -> _Grid:
    count = len(stretch.wavelength)
    pixels = np.minimum(np.arange(count + -count % WIDTH), count - 1).reshape(-1, WIDTH)
    velocity, reach = C_KMS * np.log(stretch.wavelength), stretch.lsf.reach(negligible)
    # Bands must advance with the pixels, even where the resolution changes abruptly.
    low = np.minimum.accumulate((velocity - reach)[pixels].min(axis=1)[::-1])[::-1]
    high = np.maximum.accumulate((velocity + reach)[pixels].max(axis=1))
    step = min(step, stretch.lsf.max_step)
    _check_size((high[-1] - low[0]) / step, 0)
    # On a lattice, so that a slightly different resolution moves no point.
    start = np.floor(low[0] / step) * step
    # The convolution takes four points at a time.
    first = np.maximum(np.floor((low - start) / step / 4), 0).astype(int) * 4
    end = np.ceil((high - start) / step / 4).astype(int) * 4
    bands = np.zeros(len(pixels), BAND)
    bands["start"], bands["count"] = first, end - first
    return _Grid(start, step, int(end[-1]) // WIDTH + 1, pixels, bands)


def _fill_weights(stretch: Stretch, grid: _Grid, weights: np.ndarray) -> None:
    counts = grid.bands["count"]
    offsets = np.cumsum(counts) - counts
    velocity = C_KMS * np.log(stretch.wavelength) - grid.start
    per_chunk = max(_CHUNK // int(np.median(counts)), 1)
    for first in range(0, len(counts), per_chunk):
        block = np.arange(first, min(first + per_chunk, len(counts)))
        owner = np.repeat(block, counts[block])
        rows = offsets[first] + np.arange(len(owner))
        fine = (rows - offsets[owner] + grid.bands["start"][owner]) * grid.step
        pixel = grid.pixels[owner]
        density = stretch.lsf.density(velocity[pixel] - fine[:, None], pixel)
        density[np.abs(density) < 1e-30] = 0.0  # denormal products would be slow
        sums = np.add.reduceat(density, offsets[block] - offsets[first])
        weights[rows[0] : rows[-1] + 1] = density / sums[owner - first]


def _check_size(points: float, rows: int) -> None:
    for size, limit, what in (
        (points, MAX_FINE_POINTS, "fine-grid points"),
        (rows * WIDTH, MAX_LSF_WEIGHTS, "line-spread weights"),
    ):
        if not size <= limit:
            raise InputError(
                f"The model needs {size:.3g} {what}; the limit is {limit:.3g}. "
                "Narrow the windows, raise the smallest b, or check the resolution."
            )
