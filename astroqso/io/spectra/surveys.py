"""The files of SDSS, DESI, and HST's COS and STIS."""

import math
from typing import Any

import numpy as np
from astropy.io import fits

from astroqso.constants import FWHM_PER_SIGMA
from astroqso.errors import InputError
from astroqso.io.spectra.hdus import choose, is_table, spectral_tables, table_columns
from astroqso.io.spectra.names import FLAM
from astroqso.io.spectra.record import Record, Request
from astroqso.io.spectra.table import find, from_columns

_SDSS_PIXEL = 1e-4 * math.log(10)


def _has(hdu: Any, *labels: str) -> bool:
    return is_table(hdu) and set(labels) <= {name.lower() for name in hdu.columns.names}


def is_sdss(hdus: fits.HDUList) -> bool:
    """Tell whether a file is an SDSS spec or spec-lite file."""
    return len(hdus) > 1 and _has(hdus[1], "flux", "loglam", "ivar", "and_mask")


def read_sdss(hdus: fits.HDUList, request: Request) -> Record:
    """Read the coadded spectrum, its resolution at each pixel and the quasar's redshift.

    specutils masks each pixel with any bit in AND_MASK, though many bits only describe the fibre.
    The pipeline marks the pixels that it rejects with an inverse variance of zero.
    """
    columns = table_columns(choose(hdus, hdus[1:2], request), request)
    record = from_columns(columns, request)
    record.wavelength_unit, record.flux_unit = "Angstrom", FLAM
    record.meta["medium"] = "vacuum"
    if sigma := find(columns, "wdisp"):
        record.meta["resolution"] = 1 / (FWHM_PER_SIGMA * _SDSS_PIXEL * sigma.values.astype(float))
    for hdu in hdus[2:3]:
        if _has(hdu, "z", "class") and len(hdu.data) == 1 and hdu.data["class"][0].strip() == "QSO":
            record.meta["z_quasar"] = float(hdu.data["z"][0])
    return record


def is_hst(hdus: fits.HDUList) -> bool:
    """Tell whether a file holds spectra extracted from COS or STIS data."""
    instrument = hdus[0].header.get("INSTRUME")
    return instrument in ("COS", "STIS") and any(_has(hdu, "wavelength", "dq") for hdu in hdus)


def read_hst(hdus: fits.HDUList, request: Request) -> Record:
    """Read all segments, stripes or orders of an x1d file, masking serious quality flags.

    specutils ignores the flags of COS, and gives no single spectrum for STIS's echelle modes.
    """
    hdu = choose(hdus, spectral_tables(hdus), request)
    columns = table_columns(hdu, request)
    record = from_columns(columns, request)
    flags, weights = find(columns, "DQ"), find(columns, "DQ_WGT")
    if weights and not {"mask", "good"} & set(request.columns):
        record.bad = weights.values.ravel() <= 0
    elif flags and not {"mask", "good"} & set(request.columns):
        # Without SDQFLAGS, each flag counts as serious.
        record.bad = flags.values.ravel().astype(int) & hdu.header.get("SDQFLAGS", -1) != 0
    record.meta["medium"] = "vacuum"
    return record


def is_desi(hdus: fits.HDUList) -> bool:
    """Tell whether a file is a DESI coadd or spectra file."""
    return "FIBERMAP" in hdus and any(f"{arm}_WAVELENGTH" in hdus for arm in "BRZ")


def read_desi(hdus: fits.HDUList, request: Request) -> Record:
    """Read one target's three arms through specutils, keeping both where two overlap."""
    from specutils.io.default_loaders.desi import coadd_loader

    if request.columns:
        raise InputError(f"{request.name} is a DESI file, which has no columns to choose.")
    targets = [str(target) for target in hdus["FIBERMAP"].data["TARGETID"]]
    rows = [i for i, target in enumerate(targets) if request.part in (None, target)]
    if not rows or len({targets[row] for row in rows}) > 1:
        raise InputError(
            f"{request.name} holds {len(set(targets))} targets. Choose one by its TARGETID, as in "
            f"'{request.name}[{targets[0]}]'."
        )
    pieces = []
    for arm in coadd_loader(hdus):
        wavelength = arm.spectral_axis.to_value("Angstrom")
        for row in rows:
            power = np.zeros(wavelength.size)
            if "resolution_data" in arm.meta:
                power = _desi_resolution(wavelength, arm.meta["resolution_data"][row])
            error = arm.uncertainty.array[row] ** -0.5
            pieces.append([wavelength, arm.flux.value[row], error, arm.mask[row], power])
    wavelength, flux, error, bad, power = np.concatenate(pieces, axis=1, dtype=float)
    meta = {"medium": "vacuum", "resolution": power}
    return Record(wavelength, flux, error, bad > 0, "Angstrom", FLAM, meta)


def _desi_resolution(wavelength: np.ndarray, diagonals: np.ndarray) -> np.ndarray:
    """Return R from the diagonals of the resolution matrix.

    A Gaussian goes through the three central ones. Second moments would suffer from the negative
    wings that the extraction leaves.
    """
    middle = len(diagonals) // 2
    left, centre, right = np.log(diagonals[middle - 1 : middle + 2].astype(float))
    sigma = (2 * centre - left - right) ** -0.5
    return wavelength / (FWHM_PER_SIGMA * sigma * np.gradient(wavelength))
