"""Warnings for settings that a fit can use, but that the data show to be a likely mistake."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from astropy import units as u

from astroqso.constants import C_KMS
from astroqso.models import forward
from astroqso.models.absorption import AbsorptionModel
from astroqso.models.access import plan_of, values_of
from astroqso.models.numbers import number
from astroqso.models.pixels import Pixels
from astroqso.models.wavelength_scale import EARTH_FRAMES, SUN_FRAMES

# No spectrograph with a FWHM above this, in km/s, spreads it over more than this many pixels.
_COARSE_KMS, _MOST_PIXELS = 1000.0, 20
# A measured FWHM includes the pixel's own width, so it cannot be much below one pixel.
_LEAST_PIXELS = 0.8
# The optics alone, for average_pixels, may be sharper: rebinned pixels can be wide.
_LEAST_PIXELS_AVERAGED = 0.1
# Seeing changes a slit's resolution by less than this factor.
_SEEING_FACTOR = 2.5
_ESO_CORRECTION = "ESO QC VRAD BARYCOR"


def slips(
    model: AbsorptionModel, data: Sequence[Pixels], spectra: Sequence[Mapping[str, Any]]
) -> list[str]:
    """Return a warning for each of the spectra's keys that the data contradict."""
    plan = plan_of(model)
    notes: list[str] = []
    for index, (pixels, keys) in enumerate(zip(data, spectra, strict=True)):
        notes += filter(None, [_frame(index, pixels, keys), _shifted_spspec(index, pixels)])
    ranges = [each for instrument in plan.instruments for each in instrument.exclude]
    if ranges and not any(pixels.within(ranges).any() for pixels in data):
        low, high = ranges[0]
        notes.append(
            f"exclude leaves out nothing: no pixel lies at {low:g} to {high:g} Å. "
            "Give its ranges in observed Å, whatever the file's unit."
        )
    for index, window in {each.spectrum: each for each in plan.windows}.items():
        fwhm = forward.fwhm_at(plan, values_of(model), index, (window.low + window.high) / 2)
        wavelength = data[index].wavelength[data[index].between(window.low, window.high)]
        if (steps := np.diff(np.log(np.unique(wavelength)))).size:
            pixel = C_KMS * float(np.median(steps))
            notes += filter(None, [_width(index, fwhm, pixel, data[index], spectra[index])])
    return notes


def _width(
    index: int, fwhm: float, pixel: float, pixels: Pixels, keys: Mapping[str, Any]
) -> str | None:
    """Return a warning if a FWHM suits neither the pixels nor the resolution in the file."""
    given = f"Spectrum {index} is given a FWHM of {fwhm:.3g} km/s"
    if fwhm > max(_COARSE_KMS, _MOST_PIXELS * pixel):
        return (
            f"Spectrum {index} is given a FWHM of {fwhm:.0f} km/s, but its pixels are "
            f"{pixel:.1f} km/s wide. Are resolution (R) and fwhm (km/s) mixed up?"
        )
    if fwhm < (_LEAST_PIXELS_AVERAGED if keys.get("average_pixels") else _LEAST_PIXELS) * pixel:
        slip = "Is lsf_pixel_size right?" if "lsf" in keys else "fwhm is in km/s, not Å or pixels."
        return (
            f"{given}, but its pixels are {pixel:.3g} km/s wide. {slip} If the pixels really are "
            "wider than the instrument's profile, set average_pixels."
        )
    stated = pixels.meta.get("resolution")
    if isinstance(stated, float | np.ndarray) and not isinstance(stated, u.Quantity):
        known = np.ravel(stated)[np.ravel(stated) > 0]
        if known.size and not (
            C_KMS / known.max() / _SEEING_FACTOR < fwhm < C_KMS / known.min() * _SEEING_FACTOR
        ):
            power = np.median(known)
            return (
                f"{given}, but states a resolution of {power:.0f}, which is {C_KMS / power:.3g} "
                "km/s. Check resolution, fwhm or lsf."
            )
    return None


def _header(pixels: Pixels) -> Any:
    return pixels.meta["header"] if hasattr(pixels.meta.get("header"), "get") else {}


def _frame(index: int, pixels: Pixels, keys: Mapping[str, Any]) -> str | None:
    """Return a warning if a spectrum's frame and its heliocentric correction do not go together."""
    frame, correction = pixels.meta.get("frame"), keys.get("heliocentric")
    if frame in SUN_FRAMES and correction is not None and number("heliocentric", correction):
        return (
            f"Spectrum {index} is {frame} already, so heliocentric corrects it twice. "
            "Leave that out, unless the spectrum's own statement is wrong."
        )
    if frame is None or frame in SUN_FRAMES or correction is not None:
        return None
    if frame not in EARTH_FRAMES:
        return (
            f"Spectrum {index} is in the {frame} frame, and so are the redshifts. "
            "Give heliocentric in km/s to leave it, or 0 to keep it."
        )
    stated = _header(pixels).get(_ESO_CORRECTION)
    hint = f" (the header's {_ESO_CORRECTION} is {stated})" if stated is not None else ""
    return (
        f"Spectrum {index} is {frame}: its wavelengths lack the barycentric correction, "
        f"so redshifts may be off by up to 30 km/s. Give it in km/s as heliocentric{hint}, or "
        "give 0 to keep this frame."
    )


def _shifted_spspec(index: int, pixels: Pixels) -> str | None:
    """Return a warning if specutils has read an SDSS spSpec file, and put it one pixel too red."""
    header = _header(pixels)
    if (
        header.get("ARRAY3") != "ERROR"
        or "COEFF0" not in header
        or pixels.size != header.get("NAXIS1")
    ):
        return None
    if round((np.log10(pixels.wavelength[0]) - header["COEFF0"]) / header["COEFF1"]) != 1:
        return None
    return (
        f"Spectrum {index} starts one pixel (69 km/s) to the red of its header's COEFF0, as "
        "specutils reads an SDSS spSpec file. Read it with astroqso.read_spectrum."
    )
