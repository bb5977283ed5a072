"""Components as the search holds them: each a cloud of some family."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import cache, cached_property
from typing import NamedTuple

import numpy as np

from astroqso.atomic import UNKNOWN_ION, Transition, find_lines
from astroqso.atomic.lyman import LIMITS
from astroqso.constants import C_KMS, TAU_SCALE
from astroqso.engine.arrays import EXPECTED, FAINT, LOG_N, B, Z
from astroqso.engine.profiles import LYMAN_LIMIT
from astroqso.fitting.absorption.posterior.priors import priors_of, typical_b
from astroqso.models.forward import line_records
from astroqso.models.lines import default_ranges
from astroqso.models.plan import Absorber, Component, Plan
from astroqso.sightline.arms import Arm, redshift_of
from astroqso.sightline.species import PHASES, RATIO_SPREAD

# The length of a row, which has room for the phase with the most ions.
WIDTH = LOG_N + max(map(len, PHASES.values()))
# The scatter in dex of two ions' ratio from one component to the next.
_SCATTER = {"low": 0.3, "high": 0.4, "hot": 0.4}
# Hydrogen at 5000 K has this b in km/s. A narrower line of the forest is a metal's.
LEAST_HYDROGEN_B = 9.0
# A line counts as part of a cloud's footprint from this central optical depth on.
_VISIBLE = 0.05
# A damped line reaches into the data from this many km/s beyond them.
_WINGS_KMS = 3000.0


class Footprint(NamedTuple):
    """Where a cloud's visible lines lie: each one's position, half width and central depth."""

    x: list[float]
    reach: list[float]
    tau: list[float]


class Rival(NamedTuple):
    """Another name for an ion's lines, as an ion and a redshift, and the evidence for it."""

    name: str
    evidence: float

    @classmethod
    def at(cls, ion: str, velocity: float, evidence: float) -> Rival:
        """Return the rival of an ion at c ln(1 + z)."""
        return cls(f"{ion} {redshift_of(velocity):z.5f}", evidence)


@dataclass(eq=False)
class Family:
    """Clouds with the same ions, in the engine's terms.

    The ``phase`` is one of `PHASES`, or "forest" for H I, or "unknown" for interlopers. ``penalty``
    is what the family costs as soon as it has a cloud, and ``rarity`` is the part of that which
    its seed's rate sets. ``evidence`` is by how much the score would rise without it. The names of
    a ``given`` family are the user's, and stay.
    """

    phase: str
    ions: tuple[str, ...]
    absorber: Absorber
    lines: np.ndarray
    prior: np.ndarray
    columns: np.ndarray
    weight: float
    bounds: np.ndarray
    lsf_width: float
    coverage: Coverage
    thick: bool = False
    penalty: float = 0.0
    rarity: float = 0.0
    given: bool = False
    evidence: float = math.nan
    rivals: dict[str, Rival | None] = field(default_factory=dict)
    ion_evidence: dict[str, float] = field(default_factory=dict)

    @property
    def is_metal(self) -> bool:
        """Whether it is one phase of one system."""
        return self.phase in PHASES

    @property
    def velocities(self) -> np.ndarray:
        """The least and the greatest c ln(1 + z) of its clouds."""
        return C_KMS * np.log1p(self.bounds[:, Z])

    def cloud(self, velocity: float, b: float, log_n: Sequence[float] | np.ndarray) -> Cloud:
        """Return a cloud at c ln(1 + z), brought within the bounds."""
        row = np.zeros(WIDTH)
        row[Z], row[B], row[LOG_N : LOG_N + len(self.ions)] = math.expm1(velocity / C_KMS), b, log_n
        return Cloud(self, np.minimum(np.maximum(row, self.bounds[0]), self.bounds[1]))

    @cached_property
    def arrays(self) -> tuple[np.ndarray, ...]:
        """The rest position, strength, damping and slot of each line, once each."""
        lines = self.lines[np.unique(self.lines["wavelength"], return_index=True)[1]]
        lines = lines[lines["profile"] != LYMAN_LIMIT]
        rest = C_KMS * lines["log_wavelength"]
        return rest, *(lines[name].copy() for name in ("strength", "damping", "slot"))


@dataclass(eq=False)
class Cloud:
    """One component. Its ``row`` never changes: a refit makes a new cloud."""

    family: Family
    row: np.ndarray

    @cached_property
    def velocity(self) -> float:
        """Its redshift, as c ln(1 + z)."""
        return C_KMS * math.log1p(self.row[Z])

    @property
    def b(self) -> float:
        """Its Doppler parameter."""
        return float(self.row[B])

    @property
    def log_n(self) -> np.ndarray:
        """The column of each of its family's ions."""
        return self.row[LOG_N : LOG_N + len(self.family.ions)]

    @cached_property
    def footprint(self) -> Footprint:
        """Its visible lines, of which the strongest is the first and is always there."""
        rest, strength, damping, slot = self.family.arrays
        b, x = self.b, rest + self.velocity
        tau = strength * 10 ** self.row[slot] / b
        # Damping wings fall so slowly that they matter down to a tenth.
        squares = np.maximum(b * b * np.log(math.e + tau), 6 * tau * b * damping)
        reach = np.sqrt(squares + self.family.lsf_width**2)
        if rest.size <= 1:
            return Footprint(x.tolist(), reach.tolist(), tau.tolist())
        seen = np.where(self.family.coverage.holds(x, reach), tau, 0.0)
        order = np.argsort(-seen, kind="stable")[: max(np.count_nonzero(seen > _VISIBLE), 2)]
        order = order[: max(np.count_nonzero(seen), 1)]
        return Footprint(x[order].tolist(), reach[order].tolist(), tau[order].tolist())

    @cached_property
    def depths(self) -> list[float]:
        """About the share of the light that each line of the footprint takes, as it is observed."""
        (_, reaches, taus), b = self.footprint, self.b
        return [-math.expm1(-tau * b / reach) for reach, tau in zip(reaches, taus, strict=True)]


class Coverage:
    """The ranges of position that have pixels, in any arm."""

    def __init__(self, arms: Sequence[Arm]) -> None:
        self.arms = arms
        x = np.sort(np.concatenate([arm.x for arm in arms]))
        gaps = np.flatnonzero(np.diff(x) > max(max(4 * arm.step, arm.fwhm) for arm in arms))
        self.starts, self.ends = x[np.append(0, gaps + 1)], x[np.append(gaps, -1)]
        self.ranges = list(zip(self.starts.tolist(), self.ends.tolist(), strict=True))

    def holds(self, x: np.ndarray, reach: np.ndarray | float = 0.0) -> np.ndarray:
        """Return whether pixels lie within ``reach`` of each position."""
        index = np.minimum(self.ends.searchsorted(x - reach), self.ends.size - 1)
        return (self.starts[index] <= x + reach) & (x - reach <= self.ends[index])


@cache
def lines_of(ion: str) -> tuple[Transition, ...]:
    """Return an ion's transitions."""
    return tuple(find_lines(ion))


@cache
def strong_lines(ion: str) -> tuple[np.ndarray, np.ndarray]:
    """Return the rest position and the τ₀ b / N of an ion's strongest lines, in that order."""
    lines = sorted(lines_of(ion), key=lambda line: -line.f * line.wavelength)
    wavelength, f = np.array([(line.wavelength, line.f) for line in lines[:18]]).T
    return C_KMS * np.log(wavelength), TAU_SCALE * f * wavelength


@cache
def _template(
    phase: str, ions: tuple[str, ...], fwhm: float, thick: bool
) -> tuple[Absorber, np.ndarray, np.ndarray, np.ndarray, float, np.ndarray]:
    """Return what families of these ions have in common, at any redshift."""
    unrelated = ions == (UNKNOWN_ION,)
    lines = (LIMITS["HI"],) * thick + tuple(line for ion in ions for line in lines_of(ion))
    absorber = Absorber(lines, "doppler" if unrelated else "voigt", unrelated=unrelated)
    plan = Plan((absorber,), (), (), ())
    priors = priors_of(plan, [Component(0, ions)], [fwhm], [0.0], True)
    columns, weight = np.full((2, WIDTH), np.inf), 1.0
    columns[FAINT, : plan.width] = priors.columns[0, FAINT]
    if len(ions) > 1:
        columns[EXPECTED, LOG_N : plan.width] = [PHASES[phase][ion] for ion in ions]
        priors.records["ratio_weight"] = math.sqrt(2) / _SCATTER[phase]
        weight = (_SCATTER[phase] / RATIO_SPREAD) ** 2
    ranges, bounds = default_ranges(absorber, fwhm), np.zeros((2, WIDTH))
    for name, slot in absorber.parameters().items():
        bounds[:, slot] = ranges.get(name, (0.0, 0.0))
    bounds[0, B] = max(least_b(fwhm), LEAST_HYDROGEN_B * (phase == "forest"))
    if phase in PHASES:
        # The ratios of its lines show a metal's b, however far the instrument is from resolving it.
        bounds[0, B] = least_metal_b(fwhm)
        blended = typical_b(absorber, ions[0], fwhm) / typical_b(absorber, ions[0], 0.0)
        narrow = 1 / priors.records["narrow_weight"]
        priors.records["narrow_weight"] = 1 / np.hypot(narrow, math.log(blended))
    # Blends that the instrument does not split are fitted as one broad component.
    bounds[1, B] = max(150.0 if phase == "forest" else 100.0, 2 * fwhm)
    if unrelated:
        bounds[1, LOG_N] = 17.0
    return absorber, line_records(absorber, ions), priors.records, columns, weight, bounds


def least_b(fwhm: float) -> float:
    """Return the least b of a single line: a narrower would look the same, and hide its column."""
    return min(max(fwhm / 4, 1.5), 12.0)


def least_metal_b(fwhm: float) -> float:
    """Return the least b of a metal's cloud, which the engine's grid must resolve."""
    return max(least_b(fwhm) / 2, 1.5)


def family_of(
    coverage: Coverage,
    phase: str,
    ions: tuple[str, ...],
    low: float,
    high: float,
    thick: bool = False,
) -> Family:
    """Return a family between two velocities. ``thick`` H I has its Lyman limit."""
    fwhm = min(arm.fwhm for arm in coverage.arms)
    absorber, records, prior, columns, weight, bounds = _template(phase, ions, fwhm, thick)
    rest = C_KMS * records["log_wavelength"]
    margin = _WINGS_KMS if phase == "forest" else 500.0
    parts = []
    for window, arm in enumerate(coverage.arms):
        below = (rest + low < arm.x[-1] + margin) | (records["profile"] == LYMAN_LIMIT)
        parts.append(records[(rest + high > arm.x[0] - margin) & below])
        parts[-1]["window"] = window
    bounds = bounds.copy()
    bounds[:, Z] = np.expm1(np.array([low, high]) / C_KMS)
    lsf_width = 0.6 * fwhm  # the instrument's width as a Doppler parameter
    lines = np.concatenate(parts)
    return Family(
        phase, ions, absorber, lines, prior, columns, weight, bounds, lsf_width, coverage, thick
    )
