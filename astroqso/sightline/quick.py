"""The short form of the search, which finds and names the systems but does not measure them.

Nearly all the time of the whole search goes into the forest, and into weighing each name. This form
fits a forest only around pairs of narrow lines, and asks more of a name instead of weighing it.
"""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np
from scipy.spatial import KDTree

from astroqso.models.pixels import runs
from astroqso.sightline.arms import NAMING_ERROR, RIPPLE, Arm
from astroqso.sightline.clouds import strong_lines
from astroqso.sightline.crowding import Cells
from astroqso.sightline.decomposition import Decomposition
from astroqso.sightline.penalties import BLENDED
from astroqso.sightline.search import Knowledge, Search
from astroqso.sightline.single_lines import peaks
from astroqso.sightline.species import FOREST_DOUBLETS, LYMAN_ALPHA, SPARSE_FOREST, forest_rate

# An unknown forest shows by lines in over this share of the cells, for _FOREST_KMS to either side.
_FOREST_SHARE, _FOREST_KMS = 0.5, 5000.0
# A line of the forest is hardly ever as narrow as this b in km/s.
_METAL_B = 12.0
# The ratio of a doublet's lines lies between 1 and 2, give or take the noise.
_RATIOS = (0.9, 2.4)
# A pair of narrow lines in a forest is fitted with all that lies within this many km/s.
_ISLAND_KMS = 150.0
# No name is weighed again, so clutter counts this many times. It was chosen on planted doublets.
_WARINESS = 1.4


def quick_search(arm: Arm, quasar: float | None) -> Decomposition:
    """Return the lines of one spectrum, fitted roughly, and named in two rounds."""
    # At any resolution, a rough fit needs the fewest components. These weights are also the last,
    # and a large ripple would let the priors thin the faint lines.
    arm.naming_error, arm.naming_ripple = max(NAMING_ERROR), RIPPLE
    search = Search([arm], quasar, Knowledge(), True, lambda *_: None, quick=True)
    fit, whole = search.fit, search.fit.coverage.ranges
    fit.penalties.wariness = _WARINESS
    lines = np.array(peaks(fit, whole, 2 * BLENDED)).reshape(-1, 4)[:, 1:]
    arm.ignore(_in_forest(fit, lines[:, 0].tolist()) & ~_near(arm, _narrow_pairs(lines, fit.fwhm)))
    fit.reweigh()
    if spans := [(arm.x[start], arm.x[end - 1]) for start, end in runs(~arm.ignored)]:
        search.singles.grow(spans, rounds=2)
        search.refit_continuum(0.0, last=True)
        list(search.stages.naming.run())
        # The lines of the strong systems no longer pass for clutter, so fainter pairs may now do.
        search.count_lines()
        list(search.stages.naming.run())
    return fit


def _in_forest(fit: Decomposition, lines: list[float]) -> np.ndarray:
    """Return the pixels in the quasar's forest, if it is dense; or in any, if that is unknown."""
    cells = Cells(fit.coverage)
    if math.isinf(fit.farthest):
        dense = cells.filled(lines, _FOREST_KMS, nearby=False) > _FOREST_SHARE
    else:
        v = cells.x - LYMAN_ALPHA
        dense = (v < fit.quasar) & (forest_rate(v) > SPARSE_FOREST)
    return dense[cells.of(fit.arms[0].x)]


def _narrow_pairs(lines: np.ndarray, fwhm: float) -> list[float]:
    """Return the places of those lines, each a position, b and area, that may be C IV or Mg II."""
    # A broader instrument cannot tell a metal's line from the forest's.
    x, _, area = lines[(lines[:, 1] < _METAL_B) & (fwhm < 2 * _METAL_B)].T
    tree, places = KDTree(x[:, None]), []
    for ion in FOREST_DOUBLETS:
        apart = np.diff(strong_lines(ion)[0][:2]).item()
        for blue, reds in enumerate(tree.query_ball_point(x[:, None] + apart, fwhm / 2)):
            if any(_RATIOS[0] < area[blue] / area[red] < _RATIOS[1] for red in reds):
                places += [x[blue], x[blue] + apart]
    return places


def _near(arm: Arm, places: Sequence[float]) -> np.ndarray:
    near = np.zeros(arm.size, dtype=bool)
    for x in places:
        near[slice(*arm.x.searchsorted([x - _ISLAND_KMS, x + _ISLAND_KMS]))] = True
    return near
