"""FITS tables and images in general."""

import io
import math
import re
from typing import Any

import numpy as np
from astropy.io import fits

from astroqso import limits
from astroqso.errors import InputError
from astroqso.io.spectra import names
from astroqso.io.spectra.axis import header_axis
from astroqso.io.spectra.record import Record, Request, check_size
from astroqso.io.spectra.table import Column, from_columns

_BLOCK = 2880
_AXES = {"wavelength", "loglam"}


def open_fits(content: bytes, name: str) -> fits.HDUList:
    """Return a file's HDUs, once it is clear that their headers promise no more than it holds."""
    stream = io.BytesIO(content)
    while content.startswith((b"SIMPLE", b"XTENSION"), stream.tell()):
        header = fits.Header.fromfile(stream)
        size = _data_bytes(header, "")
        # Astropy loops over the fields, and steps back through the file on a negative size.
        if not (0 <= size <= len(content) - stream.tell() and header.get("TFIELDS", 0) <= 999):
            raise InputError(f"{name} is damaged or cut short. Fetch or copy it again.")
        if header.get("ZIMAGE") and not 0 <= _data_bytes(header, "Z") <= limits.MAX_UNPACKED_BYTES:
            raise InputError(
                f"{name} unpacks to over {limits.MAX_UNPACKED_BYTES} bytes, the limit."
            )
        stream.seek(size + -size % _BLOCK, io.SEEK_CUR)
    return fits.open(io.BytesIO(content[: stream.tell()]), lazy_load_hdus=False)


def _data_bytes(header: fits.Header, prefix: str) -> int:
    """Return the size of an HDU's data by the FITS standard, or -1 if a count is impossible."""
    axes = header.get(f"{prefix}NAXIS", 0)
    if not 0 <= axes <= 999:
        return -1
    shape = [int(header[f"{prefix}NAXIS{i + 1}"]) for i in range(axes)]
    extra, groups = int(header.get("PCOUNT", 0)), int(header.get("GCOUNT", 1))
    if min([*shape, extra, groups]) < 0:
        return -1
    return abs(header[f"{prefix}BITPIX"]) // 8 * groups * (math.prod(shape) + extra) if axes else 0


def is_table(hdu: Any) -> bool:
    """Tell whether an HDU is a table."""
    return isinstance(hdu, fits.BinTableHDU | fits.TableHDU)


def images(hdus: fits.HDUList) -> list[Any]:
    """Return the HDUs that hold an image."""
    return [hdu for hdu in hdus if hdu.is_image and hdu.shape and 0 not in hdu.shape]


def spectral_tables(hdus: fits.HDUList) -> list[Any]:
    """Return the tables that have a column of wavelengths."""
    return [hdu for hdu in hdus if is_table(hdu) and _roles(hdu.columns.names) & _AXES]


def _roles(labels: list[str]) -> set[str]:
    return {found[0] for label in labels if (found := names.role_of(label or ""))}


def choose(hdus: fits.HDUList, candidates: list[Any], request: Request) -> Any:
    """Return the HDU that the user names, or else the only candidate."""
    if request.part is not None:
        for i, hdu in enumerate(hdus):
            if request.part.upper() in (str(i), hdu.name.upper()):
                return hdu
    elif len(candidates) == 1:
        return candidates[0]
    if not candidates:
        raise InputError(f"{request.name} holds no spectrum in the form that was expected.")
    labels = [f"{hdus.index(hdu)} {hdu.name}".strip() for hdu in candidates]
    raise InputError(
        f"{request.name} has spectra in the extensions {', '.join(labels[:30])}. Choose one by its "
        f"number or name, as in '{request.name}[{hdus.index(candidates[0])}]'."
    )


def table_columns(hdu: Any, request: Request) -> list[Column]:
    """Return a table's columns. Those that hold no numbers are NaN."""
    if not is_table(hdu):
        raise InputError(f"The chosen extension of {request.name} is not a table.")
    check_size(hdu.header["NAXIS2"], request.name)
    columns = []
    for i, column in enumerate(hdu.columns):
        values = hdu.data.field(i)
        if values.dtype == object and len(values):
            check_size(sum(map(len, values)), request.name)
            values = np.concatenate(list(values))
        if values.dtype.kind not in "biuf":
            values = np.full(len(values), np.nan)
        ucd = str(hdu.header.get(f"TUCD{i + 1}", "")).lower()
        columns.append(Column(column.name or "", np.asarray(values), str(column.unit or ""), ucd))
    return columns


def is_general_table(hdus: fits.HDUList) -> bool:
    """Tell whether a file's spectrum is in a table."""
    return bool(spectral_tables(hdus)) or (not images(hdus) and any(map(is_table, hdus)))


def read_table(hdus: fits.HDUList, request: Request) -> Record:
    """Read a table with a row for each pixel, or with whole arrays in its rows."""
    tables = spectral_tables(hdus) or list(filter(is_table, hdus))
    tables = [hdu for hdu in tables if "flux" in _roles(hdu.columns.names)] or tables
    hdu = choose(hdus, tables, request)
    record = from_columns(table_columns(hdu, request), request)
    record.meta["resolution"] = record.meta.get("resolution", hdu.header.get("SPEC_RES"))
    return record


def main_image(hdus: fits.HDUList, request: Request) -> Any:
    """Return the image that the user names, or that of the flux, or else the first."""
    found = images(hdus)
    fluxes = [hdu for hdu in found if _roles([hdu.name]) == {"flux"} or hdu.name == "SCI"]
    main = choose(hdus, fluxes or found[:1], request)
    if not any(main is hdu for hdu in found):
        raise InputError(f"The chosen extension of {request.name} is not an image.")
    return main


def read_image(hdus: fits.HDUList, request: Request) -> Record:
    """Read a one-dimensional image, with any others that are named as its errors or wavelengths."""
    main = main_image(hdus, request)
    size = main.shape[-1]
    check_size(size, request.name)
    columns = _bands(main, request)
    usual: dict[str, str | int] = {"flux": 1}
    columns += [
        Column(hdu.name, hdu.data, str(hdu.header.get("BUNIT", "")))
        for hdu in images(hdus)
        if hdu is not main and hdu.data.size == size and hdu.ver == main.ver
    ]
    if _AXES & (_roles([column.name for column in columns[1:]]) | set(request.columns)):
        return from_columns(columns, request, usual)
    wavelength, unit = header_axis(main.header, size, request.name)
    axis = Column("wavelength", np.zeros(size) if wavelength is None else wavelength, unit)
    record = from_columns([*columns, axis], request, usual)
    record.wavelength = wavelength
    return record


def _bands(hdu: Any, request: Request) -> list[Column]:
    """Return an image's rows, named as IRAF's BANDID cards name them."""
    rows = hdu.data.reshape(-1, hdu.shape[-1])
    labels = [str(hdu.header.get(f"BANDID{i + 1}", "")) for i in range(min(len(rows), 99))]
    labels = [re.split(r"\s*[-:]", label)[0] for label in labels]
    if len(rows) > 1 and "flux" not in request.columns and not (all(labels) and hdu.shape[-2] == 1):
        raise InputError(
            f"{request.name} is an image of shape {hdu.shape}, not one spectrum. If its rows are "
            "flux and error, number them, as in columns={'flux': 1, 'error': 2}."
        )
    unit = str(hdu.header.get("BUNIT", ""))
    labels = labels if len(rows) > 1 else [hdu.name]
    return [Column(labels[i] if i < len(labels) else "", row, unit) for i, row in enumerate(rows)]
