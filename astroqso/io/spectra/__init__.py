"""Spectra in the formats that astronomers have."""

import os
import warnings
from collections.abc import Mapping

import numpy as np
from astropy import units as u
from specutils import Spectrum

from astroqso.errors import AstroqsoWarning, InputError, unknown
from astroqso.io.spectra import names
from astroqso.io.spectra.formats import read_errors, read_record
from astroqso.io.spectra.partner import add_errors, find_partner
from astroqso.io.spectra.record import Request, to_spectrum
from astroqso.io.spectra.registry import register
from astroqso.io.spectra.table import GROUPS

__all__ = ["read_spectrum"]


def read_spectrum(
    file: str | os.PathLike[str],
    *,
    error_file: str | os.PathLike[str] | None = None,
    medium: str | None = None,
    format: str | None = None,
    columns: Mapping[str, str | int] | None = None,
    wavelength_unit: str | u.UnitBase | None = None,
) -> Spectrum:
    """Read a spectrum from a FITS or text file, which may be gzipped.

    Parameters
    ----------
    file : path-like
        The file. Of several spectra in it, ``"file.fits[2]"`` chooses one by the number or name
        of its extension or, for DESI, by its TARGETID.
    error_file : path-like, optional
        The errors, if they are stored apart: 1 σ, unless the name of their column, extension or
        file says ``ivar`` or ``var``. For a FITS file without errors, the default is a partner
        with a usual name, such as ``q_e.fits`` beside ``q_f.fits``.
    medium : {"vacuum", "air"}, optional
        What the file's wavelengths are. This overrules its header, and converts nothing.
    format : str, optional
        One of ``"text"``, ``"fits-table"``, ``"fits-image"``, ``"eso"``, ``"uves-popler"``,
        ``"pypeit"``, ``"linetools"``, ``"sdss"``, ``"hst"`` and ``"desi"``, or the name of a loader
        in specutils. By default the file's content decides.
    columns : dict, optional
        The name, or the number counted from 1, of the column for any of ``wavelength``,
        ``loglam``, ``flux``, ``error``, ``ivar``, ``variance``, ``continuum``, ``mask`` (not zero
        where bad), ``good`` (positive where good), ``resolution`` and ``fwhm`` (km/s).
    wavelength_unit : str or astropy.units.Unit, optional
        The unit of the file's wavelengths. This overrules its header.

    Returns
    -------
    specutils.Spectrum
        By rising wavelength in Å, with bad pixels masked, and without an uncertainty if the file
        has none. Where known, ``meta`` has ``file``, ``error_file``, ``medium``,
        ``resolution`` (R) or ``fwhm`` (km/s), ``continuum``, ``z_quasar`` and ``header``.

    Raises
    ------
    InputError
        If the file is unreadable or ambiguous. The message names the option that settles it.
    """
    if medium not in (None, "vacuum", "air"):
        raise unknown("medium", medium, ("vacuum", "air"))
    unit = None if wavelength_unit is None else names.axis_unit(str(wavelength_unit))
    if wavelength_unit is not None and unit is None:
        raise unknown("wavelength_unit", wavelength_unit, ("Angstrom", "nm", "um"))
    request = Request.of(file, _checked(columns))
    record = read_record(request, format)
    if error_file is None and record.error is None:
        error_file = find_partner(request.name)
    if medium:
        record.meta["medium"] = medium
    with np.errstate(all="ignore"):
        if error_file is not None:
            errors = Request.of(error_file)
            add_errors(record, read_errors(errors), request.name, errors.name)
            record.meta["error_file"] = os.fspath(error_file)
        spectrum = to_spectrum(record, request.name, unit)
    spectrum.meta["file"] = os.fspath(file)
    for item, value in (("error", record.error), ("medium", record.meta.get("medium"))):
        if value is None and item in record.doubts:
            warnings.warn(record.doubts[item], AstroqsoWarning, stacklevel=2)
    return spectrum


def _checked(columns: Mapping[str, str | int] | None) -> Mapping[str, str | int]:
    if columns is None:
        return {}
    if not isinstance(columns, Mapping) or any(
        isinstance(choice, bool) or not isinstance(choice, str | int) for choice in columns.values()
    ):
        raise InputError(
            "columns must give a name or a number for each role, "
            "as in {'wavelength': 'WAVE', 'flux': 2, 'ivar': 3}."
        )
    for role in columns:
        if role not in names.NAMES:
            raise unknown("role in columns", role, names.NAMES)
    for group in GROUPS:
        if len(both := [role for role in group if role in columns]) > 1:
            raise InputError(f"columns names both {both[0]} and {both[1]}. Keep one.")
    return columns


register(read_spectrum)
