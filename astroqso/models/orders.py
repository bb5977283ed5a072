"""Overlapping echelle orders, each as a spectrum of its own.

Where orders overlap they differ in flux by several per cent, and neighbouring pixels of the merged
spectrum come from different orders. One continuum would not fit them, and their correlated noise
would not show.
"""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from specutils import Spectrum

from astroqso.errors import AstroqsoWarning, InputError
from astroqso.models.spectrum_meta import PER_PIXEL, order_numbers, stated_meta

# In a model's meta: for each of its spectra, the position of the one given, and the order or None.
ORDERS = "orders"


def one_order(spectrum: Any, number: int) -> Spectrum:
    """Return the pixels of one order. Its ``meta["order"]`` is that number."""
    meta = stated_meta(spectrum)
    order = order_numbers(meta, spectrum.flux.size)
    if order is None or number not in order:
        raise InputError(f"The model was built for order {number}, which this spectrum lacks.")
    own, errors = order == number, spectrum.uncertainty
    for name in PER_PIXEL:
        if np.shape(meta.get(name, 0)) == own.shape:
            meta[name] = np.asanyarray(meta[name])[own]
    meta["order"] = number
    if "file" in meta:
        meta["file"] = f"{meta['file']}[order={number}]"
    return Spectrum(
        spectral_axis=spectrum.spectral_axis[own],
        flux=spectrum.flux[own],
        uncertainty=type(errors)(errors.array[own], unit=errors.unit),
        mask=None if spectrum.mask is None else np.broadcast_to(spectrum.mask, own.shape)[own],
        meta=meta,
    )


def spectra_of(model: Any, spectra: Sequence[Any]) -> list[Any]:
    """Return the spectra that a model describes, given those from which it was built."""
    sources = model.meta.get(ORDERS)
    if not sources and any(np.ndim(each.meta.get("order", 0)) for each in spectra):
        warnings.warn(
            "The spectrum has orders that overlap, which this model gives one continuum and one "
            "noise. Use absorption_model, or read one order, as in 'x1d.fits[order=299]'.",
            AstroqsoWarning,
            stacklevel=3,
        )
    if not sources or len(spectra) != 1 + max(position for position, _ in sources):
        return list(spectra)
    # A spectrum that is one order already, such as a result's own, stays as it is.
    return [
        spectra[position]
        if number is None or np.array_equal(spectra[position].meta.get("order"), number)
        else one_order(spectra[position], number)
        for position, number in sources
    ]
