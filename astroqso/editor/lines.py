"""Where each line of each component falls, and how far it reaches."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Iterable

import numpy as np

from astroqso.analysis.measure.features import measured_half_widths
from astroqso.analysis.velocity import velocity
from astroqso.constants import C_KMS
from astroqso.engine.arrays import Z
from astroqso.engine.profiles import LYMAN_LIMIT
from astroqso.models import forward
from astroqso.models.absorption import AbsorptionModel
from astroqso.models.access import plan_of, values_of
from astroqso.models.plan import Component, Range, Window

# No spectrum shows a line of less optical depth.
_FAINT = 2e-3
# An absorber that spans more km/s is a forest, whose lines have little to do with each other.
_FOREST_KMS = 3000.0
# A Lyman break of more optical depth is measured on so many km/s to either side.
_BREAK, _BREAK_KMS = 0.05, 3000.0
LINE = np.dtype(
    [
        *((name, int) for name in ("component", "absorber", "line")),
        *((name, float) for name in ("centre", "b", "depth", "half")),
    ]
)


class Lines:
    """A model's lines, by true wavelength. ``half`` is their reach in km/s.

    ``seen`` has those that show in a window. A component always counts as seen in its strongest
    line there. ``line`` is a position among the absorber's.
    """

    def __init__(self, model: AbsorptionModel, windows: Iterable[Window]) -> None:
        self.plan, self.values = plan, values = plan_of(model), values_of(model)
        self.windows = list(windows)
        ends = [self.true(w.spectrum, [w.low, w.high]) for w in self.windows]
        self.spans = np.reshape(ends, (-1, 2))
        widths = [forward.fwhm_at(plan, values, w.spectrum, w.low) for w in self.windows]
        self.fwhm = np.array(widths)
        kinds: dict[Component, list[int]] = defaultdict(list)
        for index, component in enumerate(plan.components):
            kinds[component].append(index)
        self.rows = plan.rows(values)
        parts = [self._records(kind, members) for kind, members in kinds.items()]
        every = np.sort(np.concatenate([np.empty(0, LINE), *parts]), order="centre")
        inside = every[overlaps(ranges_of(every), self.spans)]
        self._deepest = deepest = np.zeros(len(plan.components))
        np.maximum.at(deepest, inside["component"], inside["depth"])
        self.seen = inside[inside["depth"] >= np.minimum(deepest, _FAINT)[inside["component"]]]

    def true(self, spectrum: int, wavelength: object) -> np.ndarray:
        """Take a spectrum's wavelengths to vacuum and to the frame of the redshifts."""
        shift = self.values.get(f"shift_{spectrum}", 0.0)
        return self.plan.instruments[spectrum].true_wavelength(wavelength, shift)

    def stated(self, spectrum: int, true: object) -> np.ndarray:
        """Return true wavelengths as a spectrum states them."""
        return np.square(np.asarray(true)) / self.true(spectrum, true)

    def fwhm_near(self, true: np.ndarray | float) -> np.ndarray:
        """Return the instrument's width in the window that is nearest to each wavelength."""
        at = np.asarray(true)[..., None]
        return self.fwhm[np.maximum(self.spans[:, 0] - at, at - self.spans[:, 1]).argmin(axis=-1)]

    def _records(self, kind: Component, members: list[int]) -> np.ndarray:
        lines, rows = forward.component_lines(self.plan, self.values, kind), self.rows[members]
        own = self.plan.absorbers[kind.absorber].lines
        found = np.zeros((len(members), len(lines)), LINE)
        found["component"], found["absorber"] = np.array(members)[:, None], kind.absorber
        found["line"] = [index for index, line in enumerate(own) if line.ion in kind.ions]
        found["centre"] = lines["wavelength"] * (1 + rows[:, [Z]])
        found["b"], found["depth"] = forward.widths_and_depths(lines, rows)
        found["half"] = np.hypot(
            measured_half_widths(lines, rows), 1.3 * self.fwhm_near(found["centre"])
        )
        found["half"][(lines["profile"] == LYMAN_LIMIT) & (found["depth"] > _BREAK)] = _BREAK_KMS
        return found.ravel()

    def is_forest(self, members: list[int]) -> bool:
        """Return whether some components of one absorber are too far apart to be one system."""
        z = self.rows[members, Z]
        return bool(members) and velocity(z.max(), z.min()) > _FOREST_KMS

    def touching(self, ranges: Iterable[Range] | np.ndarray) -> set[int]:
        """Return the components that show in some ranges of true wavelength."""
        return set(self.seen["component"][overlaps(ranges_of(self.seen), ranges)].tolist())

    def ranges(self, components: Iterable[int], least: float = 0.0) -> np.ndarray:
        """Return where some components show: in their deepest line, and any above ``least``."""
        own = self.seen[np.isin(self.seen["component"], list(components))]
        return ranges_of(own[own["depth"] >= np.minimum(self._deepest, least)[own["component"]]])


def ranges_of(lines: np.ndarray) -> np.ndarray:
    """Return the two ends of each line."""
    return lines["centre"][:, None] * np.exp(np.outer(lines["half"] / C_KMS, [-1, 1]))


def merged(ranges: Iterable[Range] | np.ndarray) -> np.ndarray:
    """Return ranges in order, with those that overlap joined."""
    found: list[list[float]] = []
    for low, high in sorted(map(tuple, ranges)):
        if found and low <= found[-1][1]:
            found[-1][1] = max(found[-1][1], high)
        else:
            found.append([low, high])
    return np.reshape(found, (-1, 2))


def overlaps(ranges: np.ndarray, others: Iterable[Range] | np.ndarray) -> np.ndarray:
    """Return which of some ranges overlap any of the others."""
    joined = merged(others)
    # Fewer of the others end before such a range begins than begin before it ends.
    return joined[:, 1].searchsorted(ranges[:, 0]) < joined[:, 0].searchsorted(ranges[:, 1])
