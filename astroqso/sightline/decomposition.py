"""The clouds of a sight line as they stand, and the one way to change them."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from astroqso.atomic import UNKNOWN_ION
from astroqso.constants import C_KMS
from astroqso.engine.arrays import COUNT, LINE, LOG_N, PLACEMENT, Absorption, B, Setup, Workspace, Z
from astroqso.engine.grid import lay_out
from astroqso.engine.levenberg_marquardt import minimize
from astroqso.engine.problem import Problem
from astroqso.engine.running import correlations, include, prior_cost
from astroqso.engine.simd import blocks
from astroqso.sightline.arms import Arm
from astroqso.sightline.clouds import WIDTH, Cloud, Coverage, Family, family_of, least_metal_b
from astroqso.sightline.penalties import Penalties
from astroqso.sightline.species import LYMAN_ALPHA

_CELL_KMS = 120.0  # of the index that finds a cloud's neighbours
# A change is refitted with up to _MOST_NEAR clouds, that lie within _NEAR joint widths of it.
_NEAR, _MOST_NEAR = 1.8, 7
# A metal's cloud with more visible lines is held by the others, and hardly yields at one.
_MANY_LINES = 6
_MOST_LINES = 16  # of one cloud, that are searched for neighbours
_TOLERANCE = 0.2  # the gain in the score at which a descent ends
# Gas that falls towards the quasar is seen up to BEYOND_KMS beyond its redshift, which is itself
# that uncertain. The Galaxy's reaches GALAXY_KMS to either side of zero.
BEYOND_KMS, GALAXY_KMS = 3000.0, 450.0


class Change(NamedTuple):
    """Clouds that went, and clouds that came."""

    gone: list[Cloud]
    come: list[Cloud]


class Mark(NamedTuple):
    """A moment to return to."""

    length: int
    score: float


class Decomposition:
    """Clouds in front of some arms, and the light that they let through.

    ``score`` is −2 ln posterior, up to a constant that changes with the weights.
    """

    def __init__(self, arms: Sequence[Arm], quasar: float | None) -> None:
        self.arms, self.coverage = arms, Coverage(arms)
        # Without the quasar's redshift no forest is known, and a system may lie at any redshift.
        self.farthest = math.inf if quasar is None else quasar + BEYOND_KMS
        self.quasar = quasar = quasar or 0.0
        self.fwhm = min(arm.fwhm for arm in arms)
        signal = max(float(np.quantile(arm.continuum / arm.sigma, 0.9)) for arm in arms)
        grid = 0.9 * least_metal_b(self.fwhm), 0.05 / max(signal, 20.0)
        self._layout = lay_out([arm.stretch() for arm in arms], [], [1.0], *grid)
        self._setup, self._absorption = self._layout.setup, self._layout.unabsorbed
        self._places = np.split(self._layout.pixels, np.cumsum([arm.size for arm in arms])[:-1])
        self._work, self._fit = Workspace.blank(self._setup, 0), blocks(2, len(self._setup.data))
        # A line at 1 Å of unit strength, whose column is the area τ₀ b of any line.
        unit_line = np.zeros(len(arms), LINE)
        unit_line["window"], unit_line["slot"] = range(len(arms)), LOG_N
        unit_line["wavelength"] = unit_line["strength"] = unit_line["b_scale"] = 1.0
        self._unit_line = self._setup._replace(lines=unit_line, first_line=np.array([0, len(arms)]))

        ends = (
            self.coverage.starts[0] - LYMAN_ALPHA - 100,
            self.coverage.ends[-1] - LYMAN_ALPHA + 100,
        )
        self.unknown = family_of(self.coverage, "unknown", (UNKNOWN_ION,), *ends)
        reach = -GALAXY_KMS, quasar + BEYOND_KMS
        self.forest = family_of(self.coverage, "forest", ("HI",), *reach)
        self.thick = family_of(self.coverage, "forest", ("HI",), *reach, thick=True)
        self.penalties = Penalties(self.coverage, quasar)
        self.members: dict[Family, dict[Cloud, None]] = defaultdict(dict)
        self._cells: dict[int, dict[tuple[Cloud, float], float]] = defaultdict(dict)
        self._journal: list[Change] = []
        self._chi2 = self.score = 0.0
        self.evaluations = self.jacobians = 0
        self.reweigh()

    def clouds(self, *families: Family) -> list[Cloud]:
        """Return the clouds of some families, or of all, by redshift within each."""
        return [
            cloud
            for family in families or list(self.members)
            for cloud in sorted(self.members.get(family, ()), key=lambda each: each.velocity)
        ]

    @property
    def metals(self) -> list[Family]:
        """The families of metals that have clouds."""
        return [family for family in self.members if family.is_metal]

    def __contains__(self, cloud: Cloud) -> bool:
        return cloud in self.members.get(cloud.family, ())

    def reweigh(self, bluest: float = -math.inf) -> None:
        """Take up the arms' continua and noise. Pixels below a position get no weight."""
        self._bluest = bluest
        data, continuum = self._setup.data.reshape(-1), self._setup.basis.reshape(-1)
        for arm, places in zip(self.arms, self._places, strict=True):
            weights = (arm.x >= bluest) / arm.sigma
            data[places], continuum[places] = arm.flux * weights, arm.continuum * weights
        self._fit[0] = self._setup.basis[0] * self._absorption.transmission
        self._fit[1] = self._setup.data - self._fit[0]
        self._bare = blocks(2, len(self._setup.data))
        self._bare[:] = self._setup.basis[0], self._setup.data - self._setup.basis[0]
        # Only changes in χ² count.
        self._absorption.sums[:], self._chi2 = 0.0, 0.0
        self._journal.clear()

    def transmissions(self) -> list[np.ndarray]:
        """Return what passes at each arm's pixels."""
        return [self._absorption.transmission.reshape(-1)[places] for places in self._places]

    def filter(self, x: Any, b: Any, bare: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """Return the area τ₀ b of the thin line that best fits at each place, and its 1/σ².

        It is fitted to the residuals, or if ``bare`` to all absorption below the continuum.
        """
        trials = np.zeros((np.size(x), LOG_N + 1))
        trials[:, Z], trials[:, B] = np.expm1(np.ravel(x) / C_KMS), np.ravel(b)
        along, square = correlations(self._unit_line, self._bare if bare else self._fit, trials)
        return (along / (square + 1e-30)).reshape(np.shape(x)), square.reshape(np.shape(x))

    def excess(self, low: float, high: float) -> tuple[float, float]:
        """Return where the data lie furthest above the model in a range, and by how many σ.

        The matched filter cannot see that where the model is black.
        """
        best = 0.0, 0.0
        for arm, places in zip(self.arms, self._places, strict=True):
            part, size = slice(*arm.x.searchsorted([low, high])), math.ceil(arm.fwhm / arm.step) | 1
            if part.stop - part.start > size:
                sums = np.convolve(self._fit[1].reshape(-1)[places[part]], np.ones(size), "same")
                best = max(best, (sums.max() / math.sqrt(size), arm.x[part][sums.argmax()]))
        return float(best[1]), float(best[0])

    def near(self, x: Iterable[float], reach: Iterable[float]) -> dict[Cloud, float]:
        """Return the clouds with a line near some lines, and how near, in their joint widths."""
        found: dict[Cloud, float] = {}
        for centre, width in zip(x, reach, strict=True):
            for cell in _cells(centre, width):
                for (cloud, other), extent in self._cells[cell].items():
                    apart = abs(other - centre) / math.hypot(width, extent)
                    if apart < _NEAR and apart < found.get(cloud, _NEAR):
                        found[cloud] = apart
        return found

    def _neighbours(self, changed: Sequence[Cloud], out: Sequence[Cloud], most: int) -> list[Cloud]:
        found = self.near(
            (x for cloud in changed for x in cloud.footprint.x[:_MOST_LINES]),
            (reach for cloud in changed for reach in cloud.footprint.reach[:_MOST_LINES]),
        )
        families = {cloud.family for cloud in changed}
        return [
            cloud
            for cloud in sorted(found, key=found.__getitem__)
            if cloud not in out
            # Where its main line has no weight yet, only its prior would move it.
            and cloud.footprint.x[0] - cloud.footprint.reach[0] > self._bluest
            and (
                cloud.family in families
                or not cloud.family.is_metal
                or len(cloud.footprint.x) <= _MANY_LINES
            )
        ][:most]

    def _arrays(
        self, clouds: Sequence[Cloud]
    ) -> tuple[Setup, Absorption, Workspace, dict[Family, int]]:
        """Return the engine's arrays for the families of some clouds, and each one's type."""
        families = list(dict.fromkeys(cloud.family for cloud in clouds))
        priors = _joined([family.prior for family in families])
        priors["absorber"] = range(len(families))
        setup = self._setup._replace(
            lines=_joined([family.lines for family in families]),
            first_line=np.cumsum([0, *(len(family.lines) for family in families)]),
            priors=priors,
            columns=np.array([family.columns for family in families]),
        )
        prior_sums = np.zeros((len(families), WIDTH))
        prior_sums[:, COUNT] = [family.weight for family in families]
        n_lines = sum(len(each.family.lines) for each in clouds)
        if n_lines > len(self._work.placements):
            self._work = self._work._replace(placements=np.zeros(2 * n_lines, PLACEMENT))
        work = self._work._replace(
            absorption=self._work.absorption._replace(prior_sums=prior_sums.copy())
        )
        type_ids = {family: type_id for type_id, family in enumerate(families)}
        return setup, self._absorption._replace(prior_sums=prior_sums), work, type_ids

    def _problem(self, clouds: Sequence[Cloud]) -> tuple[Problem, np.ndarray, np.ndarray]:
        """Return the engine's ordinary problem for some clouds alone, and their rows and types."""
        setup, absorption, _, type_id_of = self._arrays(clouds)
        layout = self._layout._replace(setup=setup, unabsorbed=absorption)
        return Problem(layout), *_rows(clouds, type_id_of)

    def jacobian(self, clouds: Sequence[Cloud]) -> sparse.csc_array:
        """Return ∂(model/σ) by every value in some clouds' rows."""
        with self.without(clouds):
            problem, rows, type_ids = self._problem(clouds)
            return problem.jacobian(rows, type_ids)

    def prior_curvature(self, clouds: Sequence[Cloud]) -> np.ndarray:
        """Return half the Hessian of −2 ln prior, by every value in some clouds' rows."""
        problem, rows, type_ids = self._problem(clouds)
        return problem.prior(rows, type_ids)[2]

    def chi2_change(self, out: Sequence[Cloud], new: Sequence[Cloud]) -> float:
        """Return how χ² would change if some clouds were replaced by others, with no refit."""
        self._absorb(out, new)
        changed = self._sums()
        self._absorb(new, out)
        return changed - self._sums()

    def chi2(self) -> float:
        """Return χ² with the present weights."""
        return float(np.vdot(self._fit[1], self._fit[1]))

    def attempt(
        self,
        out: Sequence[Cloud],
        new: Sequence[Cloud],
        allowed: float = 0.0,
        neighbours: int = _MOST_NEAR,
        steps: int = 20,
        only_last: Family | None = None,
    ) -> list[Cloud] | None:
        """Replace some clouds by others, and refit those with their neighbours.

        The change stays if the score rises by less than is ``allowed``. Then it returns the
        clouds as they were refitted, the new ones first. Of the family ``only_last``, nothing moves
        but the columns of its last ion.
        """
        near = self._neighbours([*out, *new], out, neighbours) if neighbours else []
        old, moving = [*out, *near], [*new, *near]
        if not (old or moving):
            return []
        setup, absorption, work, type_id_of = self._arrays([*old, *moving])
        # The ratios of a family's ions are judged on all its clouds.
        tied = [c for f in type_id_of if len(f.ions) > 1 for c in self.members.get(f, ())]
        prior = prior_cost(
            setup, *_rows(list(dict.fromkeys(tied + old)), type_id_of), absorption.prior_sums
        )
        penalty = self._penalty(out, new)
        before = self._chi2 + prior - penalty

        old_rows, old_type_ids = _rows(old, type_id_of)
        rows, type_ids = _rows(moving, type_id_of)
        cost = (
            include(setup, absorption, work, old_rows, ~old_type_ids, self._fit) if old else before
        )
        if moving:
            bounds = np.stack([family.bounds for family in type_id_of], axis=1)
            if only_last is not None:
                held = slice(LOG_N + len(only_last.ions) - 1)
                bounds[:, type_id_of[only_last], held] = 0.0
            cost, evaluations, jacobians = minimize(
                setup, absorption, work, rows, type_ids, bounds, _TOLERANCE, before + allowed, steps
            )
            self.evaluations += evaluations
            self.jacobians += jacobians
        if not cost < before + allowed:
            if old:
                include(setup, absorption, work, old_rows, old_type_ids, self._fit)
            return None
        include(setup, absorption, work, rows, type_ids, self._fit)
        come = [Cloud(cloud.family, row) for cloud, row in zip(moving, rows, strict=True)]
        self._journal.append(Change(old, come))
        self._list(old, come)
        self.score += cost - before
        return come

    def put(self, out: Sequence[Cloud], new: Sequence[Cloud]) -> list[Cloud]:
        """Replace some clouds by others, whatever that costs, and refit none."""
        return self.attempt(out, new, math.inf, 0, 0) or []

    def _penalty(self, out: Sequence[Cloud], new: Sequence[Cloud]) -> float:
        """Return the change in the penalties."""
        counts: dict[Family, int] = defaultdict(int)
        change = 0.0
        for sign, clouds in ((-1, out), (1, new)):
            for cloud in clouds:
                counts[cloud.family] += sign
                change += sign * self.penalties.of(cloud)
        for family, more in counts.items():
            count = len(self.members.get(family, ()))
            change += family.penalty * (bool(count + more) - bool(count))
        return change

    def _list(self, gone: Iterable[Cloud], come: Iterable[Cloud]) -> None:
        """Bring the index, and χ², up to date with the light."""
        for cloud in gone:
            del self.members[cloud.family][cloud]
            if not self.members[cloud.family]:
                del self.members[cloud.family]
            for x, reach, _ in zip(*cloud.footprint, strict=True):
                for cell in _cells(x, reach):
                    del self._cells[cell][cloud, x]
        for cloud in come:
            self.members[cloud.family][cloud] = None
            for x, reach, _ in zip(*cloud.footprint, strict=True):
                for cell in _cells(x, reach):
                    self._cells[cell][cloud, x] = reach
        self._chi2 = self._sums()

    def _sums(self) -> float:
        """Return the change in χ² since the weights were set."""
        sums = self._absorption.sums[:, 0]
        return float((sums[:, 0] - 2 * sums[:, 1]).sum())

    def _absorb(self, gone: Sequence[Cloud], come: Sequence[Cloud]) -> None:
        """Change the light alone."""
        if clouds := [*gone, *come]:
            setup, absorption, work, type_id_of = self._arrays(clouds)
            rows, type_ids = _rows(clouds, type_id_of)
            type_ids[: len(gone)] = ~type_ids[: len(gone)]
            include(setup, absorption, work, rows, type_ids, self._fit)

    @contextmanager
    def without(self, clouds: Sequence[Cloud]) -> Iterator[None]:
        """Let the filter and the transmissions see the light without some clouds."""
        self._absorb(clouds, [])
        yield
        self._absorb([], clouds)

    def mark(self) -> Mark:
        """Return the present moment. It holds until the weights change."""
        return Mark(len(self._journal), self.score)

    def since(self, mark: Mark) -> Change:
        """Return the net change since a moment."""
        gone: dict[Cloud, None] = {}
        come: dict[Cloud, None] = {}
        for change in self._journal[mark.length :]:
            for cloud in change.gone:
                if come.pop(cloud, False) is False:
                    gone[cloud] = None
            come.update(dict.fromkeys(change.come))
        return Change(list(gone), list(come))

    def undo(self, mark: Mark) -> None:
        """Return to a moment."""
        gone, come = self.since(mark)
        self._absorb(come, gone)
        self._list(come, gone)
        del self._journal[mark.length :]
        self.score = mark.score

    def restart(self, clouds: Sequence[Cloud]) -> None:
        """Begin again from these clouds, whatever state the light is in."""
        self.members.clear()
        self._cells.clear()
        self._absorption.tau.fill(0.0)
        self._absorption.transmission.fill(1.0)
        self._work.touched.fill(False)
        self._absorb([], clouds)
        self._list([], clouds)
        self.reweigh()


def _joined(records: Sequence[np.ndarray]) -> np.ndarray:
    """Join arrays of records. NumPy's own way compares their fields first, which takes longer."""
    return np.frombuffer(bytearray().join([each.data for each in records]), records[0].dtype)


def _rows(clouds: Sequence[Cloud], type_id_of: dict[Family, int]) -> tuple[np.ndarray, np.ndarray]:
    rows = np.array([cloud.row for cloud in clouds]).reshape(-1, WIDTH)
    return rows, np.array([type_id_of[cloud.family] for cloud in clouds], dtype=np.int64)


def _cells(x: float, reach: float) -> range:
    return range(int((x - _NEAR * reach) / _CELL_KMS), int((x + _NEAR * reach) / _CELL_KMS) + 1)
