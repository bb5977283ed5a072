"""The arrays that kernels read and write.

A component is a row of z, b, temperature and one log N for each of its ions. Its *type* says which
lines it has. Pixels and points of the fine grid come in blocks of eight, and are counted in blocks.
"""

from typing import NamedTuple

import numpy as np

from astroqso.engine.simd import blocks

Z, B, TEMPERATURE, LOG_N = range(4)
# An absorber's sums over its components. Those of each ion's departures follow, from LOG_N on.
COST, COUNT, TOTAL = range(3)
# For each type and ion: the log N of a faint line, and that which the ion ratios lead to expect.
FAINT, EXPECTED = range(2)


def _record(integers: str, reals: str) -> np.dtype:
    fields = [(name, np.int64) for name in integers.split()]
    return np.dtype([*fields, *((name, np.float64) for name in reals.split())])


# A stretch of pixels with one continuum. Its fine grid is ln λ = log_start + i × step.
WINDOW = _record("first end fine_first fine_end", "log_start step sigma zero_level data_sum")
# A transition as one window sees it. It has b² = b_scale × b² + thermal × temperature,
# τ₀ = strength × N / b and a = damping / b, and finds log N in the row's place `slot`.
# A Lyman limit has τ₀ = strength × N, and the wavelength of its edge, which is at the level `join`.
LINE = _record(
    "window slot profile layer", "wavelength log_wavelength strength damping b_scale thermal join"
)
# One line of one component, and the blocks that it reaches.
PLACEMENT = _record("component line fine_first fine_end first end offset", "centre b tau damping")
# The rows of the banded matrix for one block of pixels: `count` fine points from `start` on.
BAND = _record("start count offset", "")
# Neighbouring blocks of pixels that some line reaches.
SPAN = _record("window first end", "")
# The prior of one type. Each weight is 1/σ: of ln b below and above `log_b`, and of the ratios of
# so many `ions`. `slope` is that of the power law in N, per ln N; a prior without one is flat.
PRIOR = _record(
    "absorber ions", "log_b narrow_weight broad_weight b_scale thermal slope ratio_weight"
)
# The total column that is held at `log_n`, with 1/σ as `weight`; none, if the absorber is −1.
HELD = _record("absorber slot", "log_n weight")


class Setup(NamedTuple):
    """The data, the instrument and the lines: all that stays the same during a search."""

    windows: np.ndarray
    lines: np.ndarray
    first_line: np.ndarray  # of each type
    covering: np.ndarray  # of each layer of gas; layer 0 covers the source
    wavenumber: np.ndarray  # 1/λ on the fine grid
    reached: np.ndarray  # the first and end block of pixels that see each fine block
    bands: np.ndarray
    weights: np.ndarray
    basis: np.ndarray  # continuum terms over σ; the last is the part that is not fitted
    data: np.ndarray  # flux over σ
    log_wavelength: np.ndarray  # of the pixels
    negligible: float  # the optical depth at which a line ends
    priors: np.ndarray
    columns: np.ndarray  # by type, FAINT or EXPECTED, and slot
    held: np.ndarray


class Absorption(NamedTuple):
    """What some components do to the light."""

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
    """One thread's scratch space. After an evaluation it describes the spans that were reached."""

    absorption: Absorption
    fine: np.ndarray  # transmission before the instrument
    continuum: np.ndarray  # each window's coefficients
    factor: np.ndarray
    mixture: np.ndarray
    touched: np.ndarray
    spans: np.ndarray
    placements: np.ndarray

    @classmethod
    def blank(cls, setup: Setup, components: int) -> "Workspace":
        """Return space for so many components."""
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
