"""The four simulated spectra of Quast, Baade & Reimers (2005, A&A 431, 1167).

The components are those of the paper's Table 1. The noise is our own draw, and
``docs/benchmarks/paper.rst`` lists what else we assumed.
"""

from __future__ import annotations

from typing import Any, NamedTuple

import numpy as np
from astropy.nddata import StdDevUncertainty
from astropy.table import Table
from specutils import Spectrum

from astroqso.analysis.simulate import simulate_spectrum
from astroqso.constants import C_KMS
from astroqso.errors import unknown
from astroqso.models.absorption import AbsorptionModel
from astroqso.models.components import Doppler
from astroqso.models.continuum import LegendreContinuum
from astroqso.models.lsf import GaussianLSF

# Each component's z, b in km/s, and log N.
CASES = {
    "A": [
        *[(1.15080, 3.0, 12.3), (1.15095, 6.0, 11.8), (1.15112, 2.5, 11.6)],
        *[(1.15129, 5.0, 11.5), (1.15149, 3.0, 11.6), (1.15157, 4.5, 12.0)],
    ],
    "B": [
        *[(1.15070, 3.0, 12.3), (1.15085, 6.0, 11.8), (1.15110, 2.5, 11.7), (1.15119, 4.0, 11.5)],
        *[(1.15128, 5.5, 11.6), (1.15137, 3.0, 11.6), (1.15149, 4.5, 11.8), (1.15158, 3.5, 12.2)],
    ],
    "C": [
        *[(1.15061, 3.0, 12.3), (1.15070, 5.5, 11.8), (1.15082, 3.0, 11.6), (1.15100, 2.5, 11.4)],
        *[(1.15117, 4.0, 11.8), (1.15126, 5.5, 11.6), (1.15136, 3.5, 11.5), (1.15142, 4.0, 11.7)],
        *[(1.15150, 3.5, 11.9), (1.15158, 6.0, 12.2)],
    ],
    "D": [
        *[(1.15060, 3.0, 12.3), (1.15070, 5.5, 11.8), (1.15081, 3.0, 11.7), (1.15097, 2.5, 11.6)],
        *[(1.15110, 4.0, 11.7), (1.15120, 5.5, 11.6), (1.15127, 3.0, 11.5), (1.15135, 4.5, 11.8)],
        *[(1.15142, 3.5, 11.6), (1.15150, 2.5, 12.0), (1.15156, 5.0, 11.9), (1.15165, 4.0, 12.2)],
    ],
}
_LINE, _RESOLUTION, _SNR = "CaII 3934", 60_000, 50
_PIXELS, _PIXEL_KMS, _CENTRE = 896, 1.25, 8464.1  # The centre is in Å.
# The share of the continuum's variance that is photon noise, and so falls within a line.
_PHOTON_SHARE = 0.8
# The range of z passes the outermost components by this share of their distance.
_Z_MARGIN = 0.2


class PaperCase(NamedTuple):
    """A spectrum, the keywords with which `decompose` fits it, and its true components."""

    spectrum: Spectrum
    keys: dict[str, Any]
    truth: Table


def paper_case(name: str) -> PaperCase:
    """Simulate the case ``"A"``, ``"B"``, ``"C"`` or ``"D"``, always with the same noise."""
    if name not in CASES:
        raise unknown("case", name, CASES)
    truth = Table(rows=[("CaII", *row) for row in CASES[name]], names=("ion", "z", "b", "log_n"))
    velocity = _PIXEL_KMS * (np.arange(_PIXELS) - (_PIXELS - 1) / 2)
    wavelength = _CENTRE * np.exp(velocity / C_KMS)
    window = wavelength[[0, -1]].tolist()
    gas = AbsorptionModel([Doppler(_LINE, *row) for row in CASES[name]], GaussianLSF(_RESOLUTION))
    model = LegendreContinuum(window, 2, c1=0.05, c2=-0.04) * gas
    spectrum = _observed(model, wavelength, seed=1 + list(CASES).index(name))

    first, last = float(truth["z"].min()), float(truth["z"].max())
    margin = _Z_MARGIN * (last - first)
    instrument = {"resolution": _RESOLUTION, "windows": [window], "continuum_degree": 2}
    absorber = {
        "lines": [_LINE],
        "profile": "doppler",
        "components": len(truth),
        "z": [first - margin, last + margin],
        "b": [1.0, 10.0],
        "log_n": [10.0, 14.0],
    }
    return PaperCase(spectrum, {"spectra": [instrument], "absorbers": [absorber]}, truth)


def _observed(model: AbsorptionModel, wavelength: np.ndarray, seed: int) -> Spectrum:
    """Return a simulated spectrum, with less noise where the lines leave fewer photons."""
    even = simulate_spectrum(model, wavelength, _SNR, seed=seed)
    exact = model(wavelength) * even.flux.unit
    scale = np.sqrt(1 - _PHOTON_SHARE * (1 - exact.value / model.continuum(wavelength)))
    return Spectrum(
        spectral_axis=even.spectral_axis,
        flux=exact + scale * (even.flux - exact),
        uncertainty=StdDevUncertainty(scale * even.uncertainty.array),
        meta=even.meta,
    )
