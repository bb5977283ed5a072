"""The ions that are sought, which of them share components, and how often each is met.

Rates and typical columns are round figures, good to a factor of three. They enter the score as
logarithms, so that is enough.
"""

from __future__ import annotations

from collections.abc import Sequence
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from astroqso.atomic import find_lines
from astroqso.constants import C_KMS
from astroqso.sightline.arms import position_of


@cache
def rest_position(name: str) -> float:
    """Return c ln(λ / Å) of a transition."""
    return float(position_of(find_lines(name)[0].wavelength))


LYMAN_ALPHA, LYMAN_BETA = rest_position("HI 1215"), rest_position("HI 1025")
LYMAN_LIMIT = float(position_of(911.75))
# From this column on, H I takes a tenth of the light at its limit, and is modelled with it.
THICK_LOG_N = 16.2
# Where the forest has fewer lines than this in each km/s, any of them may be a metal's.
SPARSE_FOREST = 1.5e-3

# The ions of each phase of gas share their components. Each has the log N of an ordinary absorber,
# which sets the ratios to expect. A doubly ionised atom joins whichever phase it resembles.
PHASES = {
    "low": {
        "MgII": 13.4, "CII": 14.3, "SiII": 13.5, "FeII": 13.0, "OI": 14.2, "AlII": 12.2,
        "SiIII": 13.6, "CIII": 14.4, "MgI": 11.4, "AlIII": 12.0, "NII": 13.5, "NI": 13.0,
        "NIII": 13.7, "FeIII": 13.0, "SII": 13.2, "CII*": 12.5, "CaII": 11.2, "NaI": 11.0,
        "NiII": 11.9, "CrII": 11.4, "MnII": 11.0, "ZnII": 10.8, "PII": 11.5, "ArI": 12.0,
        "CI": 11.8, "TiII": 10.7, "OII": 14.5, "SIII": 13.2,
    },
    "high": {
        "CIV": 13.8, "SiIV": 12.9, "CIII": 13.8, "SiIII": 12.8, "AlIII": 11.6, "NIII": 13.2,
        "OIII": 14.2, "OIV": 14.4, "NIV": 13.3, "SIV": 12.8,
    },
    "hot": {"OVI": 14.1, "NV": 13.2, "NeVIII": 13.4, "SVI": 12.6},
}  # fmt: skip
# The σ in dex of an absorber's ratio of two ions about these, and the most that is ever proposed.
RATIO_SPREAD, MOST_EXCESS = 0.7, 1.6
# These get an upper limit wherever they are covered. The others are rare, and get one only in
# systems with low ions.
COMMON = (
    "CII", "CIII", "CIV", "NV", "OI", "OVI", "MgII", "AlII", "AlIII", "SiII", "SiIII", "SiIV",
    "FeII",
)  # fmt: skip
# The quick search tries only these: the doublets, and the ions whose lines could pass for them.
QUICK_IONS = (*COMMON, "MgI", "CaII", "NaI", "NiII", "CrII", "MnII", "ZnII")
FOREST_DOUBLETS = ("CIV", "MgII")  # those that it seeks in a dense forest


class Seed(NamedTuple):
    """Ions by which a system may first be recognised.

    ``rate`` is their number in each km/s of path. ``share`` is the chance that a system with metals
    shows them, and ``with_hydrogen`` that a strong Lyman-α line does. Wherever the line that they
    ``need`` is covered, it is at least about as strong as theirs.
    """

    phase: str
    ions: tuple[str, ...]
    rate: float
    share: float
    with_hydrogen: float = 0.0
    need: tuple[str, ...] = ("HI 1215",)


# Alone, Si IV, Al III, Ca II and Na I are ten to forty times rarer than this. But a clean pair of
# their lines should be listed on its own evidence, and in clutter this rate is rare enough.
_LONE_DOUBLET = 2e-5
SEEDS = (
    Seed("high", ("CIV",), 3e-4, 0.5, 0.3),
    Seed("low", ("MgII",), 5e-5, 0.2, 0.01),
    Seed("high", ("SiIV",), _LONE_DOUBLET, 0.2, 0.02, ("HI 1215", "CIV 1548")),
    Seed("low", ("FeII",), 1e-6, 0.05, 0.0, ("HI 1215", "MgII 2796")),
    Seed("hot", ("OVI",), 3e-6, 0.3, 0.2, ()),
    Seed("hot", ("NV",), 3e-7, 0.05, 0.02, ("CIV 1548",)),
    Seed("low", ("SiII",), 1e-6, 0.1, 0.01, ("HI 1215", "CII 1334")),
    Seed("low", ("CII", "SiII"), 1e-5, 0.1, 0.01, ("HI 1215", "MgII 2796")),
    Seed("low", ("CII", "OI"), 1e-5, 0.02, 0.0, ("HI 1215", "MgII 2796")),
    Seed("low", ("SiII", "OI"), 5e-6, 0.02, 0.0, ("HI 1215", "CII 1334")),
    Seed("low", ("AlIII",), _LONE_DOUBLET, 0.02, 0.0, ("HI 1215", "MgII 2796", "CII 1334")),
    Seed("low", ("CaII",), _LONE_DOUBLET, 0.005, 0.0, ("MgII 2796",)),
    Seed("low", ("NaI",), _LONE_DOUBLET, 0.005, 0.0, ("MgII 2796", "CaII 3934")),
    Seed("low", ("CII",), 0.0, 0.1, 0.01),
    Seed("high", ("SiIII",), 0.0, 0.3, 0.1),
    Seed("high", ("CIII",), 0.0, 0.4, 0.2),
)
RARELY_ALONE = tuple(seed.ions[0] for seed in SEEDS if seed.rate == _LONE_DOUBLET)
# Hydrogen whose Lyman-α lies beyond the data is found as a metal is, by its other lines.
HYDROGEN_SEED = Seed("forest", ("HI",), 3e-4, 1.0, 0.0, ())

# The rough limits in Å of the air's bands of oxygen, water and carbon dioxide.
TELLURIC = (
    *((6275, 6330), (6865, 7060), (7160, 7400), (7590, 7720), (8120, 8380), (8920, 9900)),
    *((11050, 11700), (12550, 12800), (13100, 15100), (17500, 20800), (23500, 26000)),
)
OXYGEN = ((6275, 6330), (6865, 6960), (7590, 7720))


def forest_rate(velocity: Any) -> Any:
    """Return the number of Lyman-α lines in each km/s at c ln(1 + z).

    Good spectra show about one in 2000 km/s at z = 0, and one in 120 km/s at z = 3.
    """
    return 5e-4 * np.exp(2 * velocity / C_KMS)


def is_telluric(x: np.ndarray, bands: Sequence[tuple[int, int]] = TELLURIC) -> np.ndarray:
    """Return whether positions lie in a band of the air."""
    return np.searchsorted(position_of(np.ravel(bands)), x) % 2 == 1
