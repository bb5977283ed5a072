"""The continuum's prior at a Lyman break, where the upper envelope would follow the break down."""

from __future__ import annotations

import math

import numpy as np

from astroqso.atomic import is_limit
from astroqso.constants import C_KMS
from astroqso.models.envelope import Envelope
from astroqso.models.plan import Plan

# Derived: redward of this rest wavelength in Å, the Lyman lines are over 500 km/s apart, so the
# continuum shows between them even in a system of several clouds.
_CLEAR_REST = 920.0
# Chosen: if the range of z is longer than this, in km/s, the place of the break counts as unknown.
_LONGEST_KMS = 3000.0
# Chosen: the continuum is extrapolated from this many km/s of the envelope. With less than a third
# of that, it is taken to be flat.
_BASE_KMS = 6000.0
# Chosen: the errors that the extrapolation adds to the first Legendre terms, as shares of the
# continuum. They are about the envelope's own error in a forest.
CARRIED_ERRORS = (0.03, 0.03, 0.02)
# The same for a window that lies wholly below a break. Before the first fit (True) the continuum
# may be anything; afterwards the fitted break is divided out of the envelope.
BELOW_ERRORS = {False: (0.05,), True: (1000.0,)}


def break_onset(plan: Plan, spectrum: int) -> float:
    """Return the wavelength below which a named absorber's break may hide the continuum, or 0."""
    onsets = [
        _CLEAR_REST * (1 + absorber.z[1])
        for absorber in plan.named
        if absorber.z
        and any(map(is_limit, absorber.lines))
        and C_KMS * math.log((1 + absorber.z[1]) / (1 + absorber.z[0])) < _LONGEST_KMS
    ]
    if not onsets:
        return 0.0
    return max(onsets) ** 2 / float(plan.instruments[spectrum].true_wavelength(max(onsets)))


def carried_on(envelope: Envelope, onset: float, wavelength: np.ndarray) -> np.ndarray:
    """Extrapolate the envelope, as a power law, from just redward of a break's ``onset``."""
    velocity = C_KMS * np.log(envelope.wavelength / min(onset, envelope.wavelength[-1]))
    base = (velocity >= 0) & (velocity < _BASE_KMS)
    base[velocity.searchsorted(0.0)] = True
    degree = int(np.ptp(velocity[base]) > _BASE_KMS / 3)
    line = np.polyfit(np.log(envelope.wavelength[base]), np.log(envelope.continuum[base]), degree)
    return np.exp(np.polyval(line, np.log(wavelength)))
