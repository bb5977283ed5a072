"""What a line could be, with the likeliest name first. It is advice, and the user decides."""

from __future__ import annotations

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from astroqso.analysis.measure.features import Feature, features_of
from astroqso.analysis.modelled import Modelled
from astroqso.analysis.velocity import velocity
from astroqso.atomic import find_lines
from astroqso.constants import C_KMS
from astroqso.editor.inventory import Inventory
from astroqso.engine.arrays import Z
from astroqso.plotting.spectrum import STRONG

# Profiles are compared within so many km/s, or pixels if that is more, and the continuum is guessed
# from so many times as far.
_NEAR_KMS, _NEAR_PIXELS, _WIDER = 50.0, 6, 25
# Gas falls towards us, or into the quasar, at no more than about this share of c.
_INFALL = 0.01
# A system counts as known within so many km/s of one of its components.
_KNOWN_KMS = 100.0


class Name(NamedTuple):
    """A transition, the redshift that it would have, and what speaks for it."""

    line: str
    z: float
    reason: str
    score: float


def likely_names(
    spectra: Sequence[Modelled],
    inventory: Inventory | None,
    spectrum: int,
    wavelength: float,
    true: float,
) -> list[Name]:
    """Return the names for a line at one spectrum's stated ``wavelength``, or the ``true`` one."""
    own = (
        [] if inventory is None else [each for features in inventory.features for each in features]
    )
    pool = {each.name: each for each in (*features_of(find_lines(STRONG)), *own)}
    highest = (1 + (spectra[spectrum].pixels.meta.get("z_quasar") or math.inf)) * (1 + _INFALL) - 1
    pixels = spectra[spectrum].pixels.wavelength
    step = C_KMS * np.median(np.diff(np.log(pixels))) if pixels.size > 1 else 1.0
    offsets = np.exp(np.linspace(-1, 1, 21) * max(_NEAR_KMS, _NEAR_PIXELS * step) / C_KMS)
    profile, found = _profile([spectra[spectrum]], wavelength * offsets), []
    for feature in pool.values():
        z = true / feature.wavelength - 1
        if not -_INFALL < z < highest:
            continue
        score, reasons = _known(inventory, feature, z)
        partners = [e for e in pool.values() if e.ion == feature.ion and e is not feature]
        for other in sorted(partners, key=lambda each: -each.f)[: 3 * (profile is not None)]:
            ratio = other.wavelength / feature.wavelength
            seen = _profile(spectra, wavelength * ratio * offsets)
            likeness = _likeness(profile, seen, ratio * other.f / feature.f)
            score += likeness
            if abs(likeness) > 0.7:
                reasons.append(f"{other.name} {'matches' if likeness > 0 else 'is missing'}")
        # Where nothing else speaks, most lines are Lyman-α.
        score += 0.5 * (feature.name == "HI 1215")
        found.append(Name(feature.name, z, ", ".join(reasons[:2]), score))
    return sorted(found, key=lambda name: -name.score)


def _known(inventory: Inventory | None, feature: Feature, z: float) -> tuple[float, list[str]]:
    """Return what the absorbers that are already fitted say for a name."""
    if inventory is None:
        return 0.0, []
    for absorber, gas in enumerate(inventory.plan.named):
        if feature in inventory.features[absorber] and gas.z and gas.z[0] <= z <= gas.z[1]:
            return (
                (0.5, []) if absorber in inventory.forests else (2.0, [f"in absorber {absorber}"])
            )
    for other, own in inventory.members.items():
        apart = np.abs(velocity(inventory.lines.rows[own, Z], z)).min(initial=math.inf)
        if apart < _KNOWN_KMS and other not in (None, *inventory.forests):
            return 1.0, [f"at the z of absorber {other}"]
    return 0.0, []


def _profile(spectra: Sequence[Modelled], at: np.ndarray) -> tuple[np.ndarray, float] | None:
    """Return the flux over the continuum at some wavelengths, and its error; None without data."""
    for each in spectra:
        pixels, wide = each.pixels, (at[-1] / at[0]) ** (_WIDER / 2)
        near, far = pixels.between(at[0], at[-1]), pixels.between(at[0] / wide, at[-1] * wide)
        good = pixels.good[near]
        if good.sum() < max(good.size / 2, 3):
            continue
        level = np.median(each.continuum[near])
        level = level if level > 0 else np.quantile(pixels.flux[far][pixels.good[far]], 0.8)
        if level > 0:
            flux = np.interp(at, pixels.wavelength[near][good], pixels.flux[near][good])
            return flux / level, float(np.median(pixels.error[near][good]) / level)
    return None


def _likeness(
    first: tuple[np.ndarray, float] | None, second: tuple[np.ndarray, float] | None, ratio: float
) -> float:
    """Return up to 1 if a line of ``ratio`` times the optical depth shows, and −2 if not."""
    if first is None or second is None:
        return 0.0
    expected, (seen, error) = 1 - np.clip(first[0], 0.03, 1) ** ratio, second
    if expected.max() < 3 * error or expected.max() < 0.02:
        return 0.0
    # A blend can only deepen a line. An unresolved, saturated one is shallower than expected.
    deepest = expected > 0.7 * expected.max()
    if (1 - seen)[deepest].mean() < 0.5 * expected[deepest].mean() - error:
        return -2.0
    miss = np.linalg.norm(1 - seen - expected) / np.linalg.norm(expected)
    return float(max(1 - miss**2, 0.0))
