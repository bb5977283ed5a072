"""What is known of absorbing gas before a spectrum is seen. See docs/method/posterior.rst."""

from __future__ import annotations

import math
from collections.abc import Sequence

import numpy as np

from astroqso.atomic import UNKNOWN_ION
from astroqso.atomic.elements import split_ion
from astroqso.constants import TAU_SCALE, THERMAL_SCALE
from astroqso.engine.arrays import EXPECTED, FAINT, LOG_N, PRIOR
from astroqso.engine.grid import Priors
from astroqso.models.plan import Absorber, Component, Plan

# The number of clouds falls as N^−1.5: in the forest (Hu et al. 1995, AJ 110, 1526), and with
# 1.45 in Mg II (Churchill et al. 2020, arXiv:2008.08487). Per ln N, the slope is one less.
_SLOPE = 0.5
# The power law ends at the faintest line that good data show: τ₀ = 0.1 at b = 10 km/s.
_FAINT_TAU_B = 1.0

# The temperature in K and the turbulent b in km/s of each phase of gas, which give a typical b.
_PHASES = {
    "cold": (1e2, 3.0),  # the cold neutral medium
    "warm": (1e4, 5.0),  # Mg II has a median b of 5.7 (Churchill et al. 2020)
    "ionised": (3.8e4, 7.0),  # C IV (Rauch et al. 1996, astro-ph/9606041)
    "hot": (3e5, 10.0),  # where O VI is most abundant in collisional equilibrium
    "forest": (2.4e4, 15.0),  # Hu et al. 1995
}
# The σ of ln b below and above that. Under 8 % of C IV has b < 6 (Rauch et al. 1996), and Mg II
# scatters by 4.4 km/s (Churchill et al. 2020). Blends make the broad side the longer.
_NARROW_SIGMA, _BROAD_SIGMA = 0.5, 0.65
# A forest is full of lines too faint to be fitted singly, and a broad component gains from them at
# any redshift. So from this many lines in each km/s on, the broad side of metals is shorter. Both
# were chosen on absorbers planted in a forest.
_DENSE, _DENSE_SIGMA = 4e-3, 0.35
# Clouds within one resolution element are fitted as one, whose b is about this share of the FWHM.
_BLEND_SHARE = 0.4

# Interlopers are Lyman-α where lines are as dense as in a forest, and else metals or the sky's.
_FOREST_DENSITY = 1e-3  # lines in each km/s
METAL_B, _INTERLOPER_SIGMAS = 10.0, (1.0, 0.55)

# The scatter in dex of two ions' ratio: from one component to the next, and of an absorber about
# the solar ratio. Dust and ionisation set the second. Ions of unlike phases have little in common.
_ALIKE_SCATTERS, _UNLIKE_SCATTERS = (0.25, 0.5), (0.7, 2.0)
# The ratio of two higher ions follows the radiation too, and scatters more.
_IONISED_SCATTER = 0.4
# log N − log N(H) + 12 in the Sun (Asplund, Amarsi & Grevesse 2021), for the usual absorbers.
_SOLAR = {
    "C": 8.46, "N": 7.83, "O": 8.69, "Mg": 7.55, "Al": 6.43, "Si": 7.51, "P": 5.41, "S": 7.12,
    "Ar": 6.38, "Ti": 4.97, "Cr": 5.62, "Mn": 5.42, "Fe": 7.46, "Co": 4.94, "Ni": 6.20, "Zn": 4.56,
}  # fmt: skip
# These have first ionisation potentials of 13.6 eV or more, so they are neutral where H is.
_NEUTRAL_WITH_HYDROGEN = ("N", "O", "Ar")


def phase_of(ion: str) -> str:
    """Return the phase of gas in which an ion is usually found."""
    if ion in ("HI", "DI", UNKNOWN_ION):
        return "forest"
    if (parts := split_ion(ion)) is None:
        return "cold"  # a molecule
    element, stage, _ = parts
    if stage == "I":
        return "warm" if element in (*_NEUTRAL_WITH_HYDROGEN, "Mg") else "cold"
    return {"II": "warm", "III": "warm", "IV": "ionised"}.get(stage, "hot")


def typical_b(absorber: Absorber, ion: str, fwhm: float) -> float:
    """Return the most probable b of an ion's components, at a resolution of ``fwhm`` km/s."""
    temperature, turbulent = _PHASES[phase_of(ion)]
    mass = next(line.mass for line in absorber.lines if line.ion == ion) or math.inf
    return math.hypot(math.sqrt(THERMAL_SCALE * temperature / mass), turbulent, _BLEND_SHARE * fwhm)


def _solar(ion: str) -> float | None:
    """Return an ion's abundance, if it is the main stage of its element in its phase."""
    element, stage, stars = split_ion(ion) or ("", "", "")
    main = "I" if element in _NEUTRAL_WITH_HYDROGEN else "II"
    return _SOLAR.get(element) if stage in (main, "IV") and not stars else None


def _ratios(absorber: Absorber, faint: np.ndarray) -> tuple[np.ndarray, float, float]:
    """Return the ions' expected log N, and how their ratio scatters by component and absorber."""
    alike = len({phase_of(ion) for ion in absorber.ions}) == 1
    solar = [_solar(ion) for ion in absorber.ions]
    scatter = _ALIKE_SCATTERS[0] if phase_of(absorber.ions[0]) == "warm" else _IONISED_SCATTER
    if alike and None not in solar:
        return np.array(solar), scatter, _ALIKE_SCATTERS[1]
    # Without a known ratio, ions that are named together have lines of about the same strength.
    return faint, scatter if alike else _UNLIKE_SCATTERS[0], _UNLIKE_SCATTERS[1]


def priors_of(
    plan: Plan,
    components: Sequence[Component],
    fwhm: Sequence[float],
    densities: Sequence[float],
    physical: bool,
) -> Priors:
    """Return the priors of each type of component, at its resolution and density of lines."""
    records = np.zeros(len(components), PRIOR)
    columns = np.full((len(components), 2, plan.width), np.inf)
    weights = np.ones(len(plan.absorbers) or 1)
    for type_id, component in enumerate(components):
        absorber, prior = plan.absorbers[component.absorber], records[type_id]
        prior["absorber"] = component.absorber
        slots = [LOG_N + absorber.ions.index(ion) for ion in component.ions]
        strengths = [
            max(line.f * line.wavelength for line in absorber.lines if line.ion == ion)
            for ion in component.ions
        ]
        columns[type_id, FAINT, slots] = np.log10(_FAINT_TAU_B / TAU_SCALE / np.array(strengths))
        if not physical:
            continue
        b = typical_b(absorber, component.ions[0], fwhm[type_id])
        sigmas = _NARROW_SIGMA, _BROAD_SIGMA
        # Cold gas has multiplets or bands, which no forest can mimic.
        if phase_of(component.ions[0]) not in ("forest", "cold"):
            sparse = 1 / (1 + (densities[type_id] / _DENSE) ** 3)
            sigmas = _NARROW_SIGMA, _DENSE_SIGMA + sparse * (_BROAD_SIGMA - _DENSE_SIGMA)
        if absorber.unrelated:
            metals = 1 / (1 + densities[type_id] / _FOREST_DENSITY)
            b *= (math.hypot(METAL_B, _BLEND_SHARE * fwhm[type_id]) / b) ** metals
            sigmas = _INTERLOPER_SIGMAS
        prior["log_b"], prior["slope"] = math.log(b), _SLOPE
        prior["narrow_weight"], prior["broad_weight"] = 1 / np.array(sigmas)
        prior["b_scale"], prior["thermal"] = absorber.width_terms(component.ions[0])
        if len(component.ions) == len(absorber.ions) > 1:
            expected, scatter, spread = _ratios(absorber, columns[type_id, FAINT, slots])
            columns[type_id, EXPECTED, slots] = expected
            # Each of two ions has half the variance of their ratio.
            prior["ions"], prior["ratio_weight"] = len(slots), math.sqrt(2) / scatter
            weights[component.absorber] = (scatter / spread) ** 2
    return Priors(records, columns, weights)
