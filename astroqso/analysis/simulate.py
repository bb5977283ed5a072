"""Spectra made from a model and random noise."""

from __future__ import annotations

from itertools import accumulate
from typing import Any

import numpy as np
from astropy import units as u
from astropy.nddata import StdDevUncertainty
from specutils import Spectrum

from astroqso.errors import InputError
from astroqso.fitting.products import as_absorption_model
from astroqso.models.absorption import AbsorptionModel
from astroqso.models.access import plan_of, spectrum_index, values_of
from astroqso.models.lsf import TabulatedLSF
from astroqso.models.numbers import number, positive
from astroqso.models.pixels import angstroms
from astroqso.optimize.strategy import check_count


def simulate_spectrum(
    model: AbsorptionModel,
    wavelength: Any,
    snr: float = 50.0,
    *,
    correlation: float = 0.0,
    seed: int | None = None,
) -> Spectrum:
    """Return a model's flux with Gaussian noise, as a spectrum that can be fitted.

    Parameters
    ----------
    model : AbsorptionModel, or its product with a continuum
        The truth.
    wavelength : array_like or Quantity
        The pixels' centres, in Å.
    snr : float, optional
        The continuum over the noise, in each pixel.
    correlation : float, optional
        That of neighbouring pixels' noise. It falls by the same factor with each further pixel.
    seed : int, optional
        The same seed gives the same noise.

    Returns
    -------
    specutils.Spectrum
        Its ``meta`` holds the model's resolution or ``lsf``, and the medium.

    Examples
    --------
    >>> import numpy as np
    >>> from astroqso import AbsorptionModel, GaussianLSF, Voigt, simulate_spectrum
    >>> truth = AbsorptionModel(Voigt("MgII 2796", z=1.0, b=5, log_n=12.5), GaussianLSF(50_000))
    >>> simulate_spectrum(truth, np.arange(5590, 5596, 0.04), snr=30, seed=1).flux.size
    150
    """
    model = as_absorption_model(model)
    wavelength, rho = _axis(wavelength), number("correlation", correlation)
    seed = None if seed is None else check_count("seed", seed, 0)
    if not -1 < rho < 1:
        raise InputError(f"correlation must lie between -1 and 1, not {rho:g}.")
    error = np.abs(model.continuum(wavelength)) / positive("snr", snr)
    white = np.random.default_rng(seed).standard_normal(wavelength.size)
    white[1:] *= np.sqrt(1 - rho**2)
    noise = list(accumulate(white.tolist(), lambda last, new: rho * last + new))
    flux = model(wavelength) + error * noise

    instrument = plan_of(model).instruments[spectrum_index(model)]
    meta: dict[str, Any] = {"medium": instrument.medium}
    if isinstance(instrument.lsf, TabulatedLSF):
        meta["lsf"] = instrument.lsf
    else:
        shape = 1.0 if instrument.lsf is None else instrument.lsf(wavelength)
        meta["resolution"] = values_of(model)[f"resolution_{spectrum_index(model)}"] * shape
    return Spectrum(
        spectral_axis=wavelength * u.AA,
        flux=flux * instrument.unit,
        uncertainty=StdDevUncertainty(error),
        meta=meta,
    )


def _axis(wavelength: Any) -> np.ndarray:
    if np.asarray(wavelength).dtype.kind in "iuf" and np.ndim(wavelength) == 1:
        values = angstroms(wavelength)
        in_order = (np.diff(values) >= 0).all() or (np.diff(values) <= 0).all()
        if values.size and np.isfinite(values).all() and (values > 0).all() and in_order:
            return values
    raise InputError(
        "wavelength must be a one-dimensional array of positive numbers, rising or falling."
    )
