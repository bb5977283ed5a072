"""What a specutils spectrum says about itself, in ``meta``, in a header there, or in its WCS."""

from __future__ import annotations

import contextlib
import copy
from typing import Any

import numpy as np
from astropy import units as u

from astroqso.errors import InputError
from astroqso.models.wavelength_scale import (
    header_scale,
    medium_in,
    specsys_frame,
    with_pipeline_scale,
)

# The entries of meta that may have a value for each pixel.
PER_PIXEL = ("continuum", "resolution", "fwhm", "order")
# Where specutils keeps the axis from which a slice was cut.
_UNSLICED = "original_wcs"


def stated_meta(spectrum: Any) -> dict[str, Any]:
    """Return a spectrum's meta, with its medium and frame, and with arrays that match its pixels.

    A slice, or the result of ``extract_region``, inherits the arrays of the whole spectrum.
    """
    meta = dict(spectrum.meta)
    unsliced = meta.pop(_UNSLICED, None)
    for name in PER_PIXEL:
        if unsliced is not None and np.ndim(values := meta.get(name, 0)) == 1:
            index = _places(spectrum.spectral_axis, unsliced, len(values))
            meta[name] = values if index is None else np.asanyarray(values)[index]
    # linetools calls it airvac.
    if medium := medium_in(str(meta.get("medium") or meta.get("airvac"))):
        meta["medium"] = medium
    scales = [_wcs_scale(getattr(spectrum, "wcs", None)), _wcs_scale(unsliced)]
    header = meta["header"] if hasattr(meta.get("header"), "get") else {}
    if "obs.atmos" in str(header.get("TUCD1", "")):  # The IVOA's mark of wavelengths in air.
        scales.append({"medium": "air"})
    for scale in (header_scale(header), *scales):
        meta |= {item: value for item, value in scale.items() if not meta.get(item)}
    return with_pipeline_scale(meta, header)


def order_numbers(meta: dict[str, Any], size: int) -> np.ndarray | None:
    """Return each pixel's order, if a spectrum's meta tells them."""
    if np.ndim(meta.get("order", 0)) == 0:
        return None
    order = np.asarray(meta["order"])
    if order.shape != (size,) or order.dtype.kind not in "iu":
        raise InputError(f'meta["order"] must be a whole number for each of the {size} pixels.')
    return order


def with_meta(spectrum: Any, meta: dict[str, Any]) -> Any:
    """Return a spectrum with other meta, and the same arrays."""
    spectrum = copy.copy(spectrum)
    spectrum.meta = meta
    return spectrum


def _wcs_scale(wcs: Any) -> dict[str, str]:
    scale = {}
    if "em.wl;obs.atmos" in (getattr(wcs, "world_axis_physical_types", None) or ()):
        scale["medium"] = "air"
    if frame := specsys_frame(getattr(getattr(wcs, "wcs", None), "specsys", "")):
        scale["frame"] = frame
    return scale


def _places(axis: u.Quantity, unsliced: Any, size: int) -> np.ndarray | None:
    """Return each pixel's place in an earlier axis of ``size`` pixels, if all have one."""
    whole = None
    with contextlib.suppress(AttributeError, TypeError, ValueError):  # It may be no spectral axis.
        whole = u.Quantity(unsliced.pixel_to_world(np.arange(size)), dtype=float)
        whole = whole.to_value(axis.unit, u.spectral())
    if whole is None or isinstance(whole, u.Quantity) or whole.ndim != 1 or not axis.size:
        return None
    own, rising = np.asarray(axis.value, dtype=float), np.argsort(whole, kind="stable")
    # The margin allows for an axis in single precision.
    first, end = (whole[rising].searchsorted(own * (1 + side * 1e-7)) for side in (-1, 1))
    if (first == end).any():
        return None
    # Overlapping orders may share a wavelength. A slice then holds all those pixels in turn, or
    # at its start only the last of them.
    _, start, group = np.unique(first, return_index=True, return_inverse=True)
    index = first + np.arange(own.size) - start[group]
    leading = first == first[0]
    index[leading] += max(end[0] - first[0] - leading.sum(), 0)
    return rising[np.minimum(index, end - 1)]
