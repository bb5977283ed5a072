"""The arrays that the kernels read and write.

A set of components is two arrays. ``rows`` has a row for each component: z, b, temperature, and one
log N for each ion. A position in that row is called a *slot*. ``type_ids`` gives each component's
*type*: components of one type have the same transitions, bounds and priors.

Optical depth is computed on a *fine grid*, uniform in ln λ, and is convolved from there to the
pixels. Both grids are stored in SIMD blocks of eight values, so ``first`` and ``end`` count blocks
and not pixels. A name that begins with ``fine_`` refers to the fine grid.
"""

from typing import NamedTuple

import numpy as np

from astroqso.engine.simd import blocks

Z, B, TEMPERATURE, LOG_N = range(4)
# The columns of `Absorption.prior_sums`, which are sums over an absorber's components: −2 ln prior,
# their number, and their total N. From LOG_N on follow each ion's offsets from the expected ratios.
COST, COUNT, TOTAL = range(3)
# The rows of `Setup.columns`: the log N of a barely detectable line, and the log N that the
# expected ion ratios give.
FAINT, EXPECTED = range(2)


def _record(integers: str, reals: str) -> np.dtype:
    fields = [(name, np.int64) for name in integers.split()]
    return np.dtype([*fields, *((name, np.float64) for name in reals.split())])


# A stretch of pixels with one continuum. Its fine grid is ln λ = log_start + i × step.
WINDOW = _record("first end fine_first fine_end", "log_start step sigma zero_level data_sum")
# A transition, repeated for each window that it can reach. For a component's row, its Doppler
# parameter is b_line² = b_scale × b² + thermal × temperature, its central depth is τ₀ = strength ×
# N / b_line, and its Voigt parameter is a = damping / b_line. `slot` says where in the row its log
# N stands. `layer` is the layer of gas, each of which has its own covering factor. A Lyman limit
# has τ₀ = strength × N, and the wavelength of the level `join`, where the lines give way to the
# continuum.
LINE = _record(
    "window slot profile layer", "wavelength log_wavelength strength damping b_scale thermal join"
)
# One line of one component: its observed centre, b, τ₀ and a, and the blocks that it reaches. The
# derivatives of its pixel block i are stored at `offset` + i.
PLACEMENT = _record("component line fine_first fine_end first end offset", "centre b tau damping")
# The convolution is a banded matrix. One block of pixels takes `count` fine points from `start` on,
# with the weights that begin at `offset` in `Setup.weights`.
BAND = _record("start count offset", "")
# A run of pixel blocks, in one window, that some line reaches.
SPAN = _record("window first end", "")
# The prior of one type; see priors.py. The weights are 1/σ: of ln b below and above its mode
# `log_b`, and of the ratios between its `ions` (their number, or 0 for no such prior). `slope` is
# the exponent of the power law in N, per ln N. With a slope of 0, the priors on N and b are flat.
PRIOR = _record(
    "absorber ions", "log_b narrow_weight broad_weight b_scale thermal slope ratio_weight"
)
# The total column that is held at `log_n` while its interval is traced, with 1/σ as `weight`. An
# absorber of −1 means that none is held.
HELD = _record("absorber slot", "log_n weight")


class Setup(NamedTuple):
    """The data, the instrument and the lines: all that stays the same during a search."""

    windows: np.ndarray
    lines: np.ndarray
    first_line: np.ndarray  # type k has lines[first_line[k] : first_line[k + 1]]
    covering: np.ndarray  # of each layer of gas; layer 0 covers the source
    wavenumber: np.ndarray  # 1/λ on the fine grid
    reached: np.ndarray  # for each fine block, the first and end block of pixels that it affects
    bands: np.ndarray
    weights: np.ndarray  # of the convolution
    basis: np.ndarray  # continuum terms over σ; the last is the part that is not fitted
    data: np.ndarray  # flux over σ
    log_wavelength: np.ndarray  # of the pixels
    negligible: float  # the optical depth at which a line ends
    priors: np.ndarray
    columns: np.ndarray  # by type, FAINT or EXPECTED, and slot
    held: np.ndarray


class Absorption(NamedTuple):
    """The effect of a set of components: on the spectrum, on χ², and on the priors."""

    tau: np.ndarray
    transmission: np.ndarray
    sums: np.ndarray  # each window's normal equations; the last column is the right-hand side
    prior_sums: np.ndarray  # each absorber's sums for its priors

    @classmethod
    def blank(cls, setup: Setup) -> "Absorption":
        """Return zeroed arrays of the right shapes."""
        terms = len(setup.basis)
        return cls(
            blocks(len(setup.covering), len(setup.wavenumber)),
            blocks(len(setup.data)),
            np.zeros((len(setup.windows), terms, terms + 1)),
            np.zeros((setup.priors["absorber"].max(initial=0) + 1, setup.columns.shape[2])),
        )


class Workspace(NamedTuple):
    """One thread's scratch space. After an evaluation, it is valid only within ``spans``."""

    absorption: Absorption
    fine: np.ndarray  # transmission before the instrument
    continuum: np.ndarray  # each window's coefficients
    factor: np.ndarray  # for the Cholesky decomposition
    mixture: np.ndarray  # the parts of a pseudo-Voigt profile
    touched: np.ndarray  # marks pixel blocks while the spans are found
    spans: np.ndarray
    placements: np.ndarray

    @classmethod
    def blank(cls, setup: Setup, components: int) -> "Workspace":
        """Return a workspace with room for this number of components."""
        terms = len(setup.basis)
        return cls(
            Absorption.blank(setup),
            blocks(len(setup.wavenumber)),
            np.ones((len(setup.windows), terms)),
            np.zeros((terms, terms + 1)),
            np.zeros((4, 4)),
            np.zeros(len(setup.data), np.bool_),
            np.zeros(len(setup.data), SPAN),
            np.zeros(components * int(np.diff(setup.first_line).max(initial=0)), PLACEMENT),
        )
