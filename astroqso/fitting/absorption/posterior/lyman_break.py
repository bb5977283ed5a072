"""The continuum's prior at a Lyman break, which the upper envelope follows down."""

from __future__ import annotations

import math

import numpy as np

from astroqso.atomic import is_limit
from astroqso.constants import C_KMS
from astroqso.models.envelope import Envelope
from astroqso.models.plan import Plan

# From this rest wavelength in Å redward, the Lyman lines are over 500 km/s apart, so that the
# continuum shows between those of a system with several clouds.
_CLEAR_REST = 920.0
# In a range of z that is longer than this in km/s, the place of a break is not known beforehand.
_LONGEST_KMS = 3000.0
# The continuum is carried on from so many km/s of the envelope. With less than a third of that,
# its slope would be a guess.
_BASE_KMS = 6000.0
# What that adds to the errors of the first Legendre terms, as shares of the continuum: the
# envelope's error in a forest, which is carried about as far again as it was measured.
CARRIED_ERRORS = (0.03, 0.03, 0.02)
# The same for a window that lies wholly below a break: once the fitted break is divided out of the
# envelope, and before, when the level may be anything.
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
    """Return the power law that the envelope follows just above the ``onset`` of a break."""
    velocity = C_KMS * np.log(envelope.wavelength / min(onset, envelope.wavelength[-1]))
    base = (velocity >= 0) & (velocity < _BASE_KMS)
    base[velocity.searchsorted(0.0)] = True
    degree = int(np.ptp(velocity[base]) > _BASE_KMS / 3)
    line = np.polyfit(np.log(envelope.wavelength[base]), np.log(envelope.continuum[base]), degree)
    return np.exp(np.polyval(line, np.log(wavelength)))
