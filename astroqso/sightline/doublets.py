"""The doublets among a sight line's systems, as the targets of a survey."""

from __future__ import annotations

import math
import re
import warnings
from collections.abc import Iterator, Mapping, Sequence
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from astropy import units as u
from astropy.table import Column, Table

from astroqso.analysis.flags import DOUBLET_FLAGS
from astroqso.atomic import Transition, find_lines
from astroqso.constants import C_KMS
from astroqso.errors import AstroqsoWarning, InputError
from astroqso.models.builder.instruments import Observation
from astroqso.models.numbers import KMS, is_sequence, number, positive
from astroqso.models.pixels import Pixels
from astroqso.optimize.blas import one_blas_thread
from astroqso.sightline.arms import position_of, redshift_of
from astroqso.sightline.clouds import Cloud
from astroqso.sightline.decomposition import Decomposition
from astroqso.sightline.quick import quick_search
from astroqso.sightline.species import LYMAN_ALPHA, is_telluric
from astroqso.sightline.systems import gather
from astroqso.sightline.unusable import quasar_redshift, usable_arms

MIN_SIGNIFICANCE = 4.0
# The stronger line of each comes first.
DOUBLETS = {
    ion: (f"{ion} {strong}", f"{ion} {weak}")
    for ion, strong, weak in (
        *(("MgII", 2796, 2803), ("CIV", 1548, 1550), ("SiIV", 1393, 1402), ("NV", 1238, 1242)),
        *(("OVI", 1031, 1037), ("AlIII", 1854, 1862), ("CaII", 3934, 3969), ("NaI", 5891, 5897)),
    )
}
# A line is blended if others take this share of the light anywhere in it. Another name is a
# rival if its evidence is less than this much lower.
_BLEND, _RIVAL = 0.05, 10.0


class Target(NamedTuple):
    """One ion of one system. ``ew`` is the stronger line's equivalent width, in Å at rest."""

    ion: str
    z: float
    z_min: float
    z_max: float
    significance: float
    ratio: float
    ew: float
    flags: str


def find_doublets(
    spectrum: Any,
    *,
    z_quasar: float | None = None,
    resolution: Any = None,
    fwhm: Any = None,
    medium: str | None = None,
    ions: str | Sequence[str] | None = None,
    min_significance: float = MIN_SIGNIFICANCE,
) -> Table:
    """Search a spectrum for Mg II, C IV, Si IV, N V, O VI, Al III, Ca II and Na I.

    This is a short form of the search that `fit_sightline` makes.

    Parameters
    ----------
    spectrum : specutils.Spectrum
        In the observed frame, with errors. It needs no continuum.
    z_quasar : float, optional
        The quasar's redshift; ``spectrum.meta["z_quasar"]`` by default. It limits the absorbers'
        redshifts, and a doublet in its Lyman-α forest needs better evidence.
    resolution, fwhm : float, optional
        The resolving power, or the instrument's width in km/s. By default the spectrum's own.
    medium : {"vacuum", "air"}, optional
        What the wavelengths are; by default what the spectrum states, else vacuum.
    ions : str or list of str, optional
        Those to list, such as ``["MgII", "CIV"]``. All are sought in any case, since each may
        explain lines that mimic another.
    min_significance : float, optional
        The least significance of the weaker line, in σ. It must be 3 or more.

    Returns
    -------
    astropy.table.Table
        The targets of a survey, by redshift: one row for each ion of each system.
        :doc:`/finding` describes the columns.

    Examples
    --------
    >>> import numpy as np
    >>> from astroqso import AbsorptionModel, GaussianLSF, Voigt, find_doublets, simulate_spectrum
    >>> truth = AbsorptionModel(Voigt(["CIV 1548", "CIV 1550"], 2.2, 15, 13.5), GaussianLSF(9000))
    >>> spectrum = simulate_spectrum(truth, np.arange(4700, 5300, 0.2), snr=30, seed=1)
    >>> [f"{row['ion']} {row['z']:.4f}" for row in find_doublets(spectrum)]
    ['CIV 2.2000']
    """
    pixels = Pixels.of(spectrum)
    wanted = _wanted(ions)
    least = number("min_significance", min_significance)
    if least < 3:
        raise InputError(f"min_significance is {least:g}, but the search stops at 3. Raise it.")
    known = z_quasar is not None or pixels.meta.get("z_quasar") is not None
    z_quasar = quasar_redshift(z_quasar, [pixels]) if known else 0.0
    given = {"resolution": resolution, "fwhm": fwhm, "medium": medium}
    keys = {name: value for name, value in given.items() if value is not None}
    arms = usable_arms([Observation.of(pixels, keys)], z_quasar, keep_dark=True)[0]
    wanted = _resolved(max(arms[0].fwhm, 1.5 * arms[0].step), wanted)
    with one_blas_thread:
        fit = quick_search(arms[0], C_KMS * math.log1p(z_quasar) if known else None)
        targets = [each for each in _targets(fit, wanted) if each.significance >= least]
    return _table(sorted(targets, key=lambda each: each.z), fit, pixels, keys)


@cache
def _pair(ion: str) -> list[Transition]:
    return [find_lines(name)[0] for name in DOUBLETS[ion]]


def _targets(fit: Decomposition, wanted: Sequence[str]) -> Iterator[Target]:
    """Yield each wanted ion of each system, if both of its lines are covered."""
    for system in gather(fit, ())[0]:
        for ion in wanted:
            clouds = [e for group in system.groups for e in group if ion in e.family.ions]
            lines = _pair(ion)
            x = position_of(np.array([line.wavelength for line in lines]))
            if any(fit.coverage.holds(x + cloud.velocity).all() for cloud in clouds):
                yield _target(fit, clouds, lines)


def _target(fit: Decomposition, clouds: Sequence[Cloud], lines: Sequence[Transition]) -> Target:
    (arm,), ion = fit.arms, lines[0].ion
    rows = np.array([(e.row[0], e.b, e.log_n[e.family.ions.index(ion)]) for e in clouds])
    v, reach = C_KMS * np.log1p(rows[:, 0]), np.hypot(rows[:, 1], clouds[0].family.lsf_width)
    low, high = (v - 1.5 * reach).min(), (v + 1.5 * reach).max()
    offsets = np.arange(low - 3 * reach.max(), high + 3 * reach.max(), arm.fwhm / 8)
    rest = position_of(np.array([line.wavelength for line in lines]))
    areas, blend, passed = [], high - low > rest[1] - rest[0], fit.transmissions()[0]
    for line, x in zip(lines, rest, strict=True):
        depth = 1 - arm.transmission(line, rows, np.exp((x + offsets) / C_KMS))
        areas.append(depth.sum() * arm.fwhm / 8)
        part = slice(*arm.x.searchsorted(x + offsets[[0, -1]]))
        seen = np.interp(arm.x[part], x + offsets, depth)
        within = np.abs(arm.x[part] - x - (low + high) / 2) < (high - low) / 2 + reach.min()
        blend |= (1 - seen - passed[part])[within].max(initial=0.0) > _BLEND
    mean = float(np.average(v, weights=10 ** rows[:, 2]))
    family = clouds[0].family
    rival = family.rivals.get(ion)
    flags = {
        "blend": blend,
        "forest": rest[0] + mean < LYMAN_ALPHA + fit.quasar,
        "rival": rival is not None and rival.evidence > family.evidence - _RIVAL,
        "telluric": is_telluric(rest + mean).any(),
    }
    return Target(
        ion,
        z=redshift_of(mean),
        z_min=redshift_of(low),
        z_max=redshift_of(high),
        significance=float(np.linalg.norm(seen * arm.continuum[part] / arm.scatter[part])),
        ratio=areas[0] / areas[1],
        ew=areas[0] / C_KMS * lines[0].wavelength,
        flags=DOUBLET_FLAGS.join(flags),
    )


def _wanted(ions: Any) -> list[str]:
    known = {ion.lower(): ion for ion in DOUBLETS}
    if ions is None:
        return list(known.values())
    names = list(ions) if is_sequence(ions) else [ions]
    spelt = [known.get(str(name).replace(" ", "").lower(), "") for name in names]
    if not spelt or not all(spelt):
        raise InputError(f"ions must be among {', '.join(known.values())}, not {ions!r}.")
    return spelt


def _resolved(fwhm: float, wanted: list[str]) -> list[str]:
    """Return the wanted doublets that the instrument splits, and warn of the others."""
    lost = []
    for ion in wanted:
        blue, red = (line.wavelength for line in _pair(ion))
        lost += [ion] * (C_KMS * math.log(red / blue) <= 1.5 * fwhm)
    if lost:
        message = f"Lines {fwhm:.0f} km/s wide do not split {', '.join(lost)}: not searched for."
        warnings.warn(message, AstroqsoWarning, stacklevel=3)
    return [ion for ion in dict.fromkeys(wanted) if ion not in lost]


def _table(
    targets: list[Target], fit: Decomposition, pixels: Pixels, keys: Mapping[str, Any]
) -> Table:
    meta, table = pixels.meta, Table()

    def add(name: str, values: Any, kind: type = str, unit: Any = None) -> None:
        table[name] = Column(values, dtype=kind, unit=unit)

    def measured(name: str, digits: int, unit: Any = None) -> None:
        add(name, [round(getattr(each, name), digits) for each in targets], float, unit)

    # The name keeps a choice such as [2], which tells the spectra of one file apart.
    name = re.sub(r"(\.[A-Za-z]\w*)+(?=\[|$)", "", Path(meta.get("file", "")).name)
    # A row that starts with # would be a comment.
    add("id", [f"{name}_{each.ion}_{each.z:.5f}".lstrip("_# ") for each in targets])
    add("file", [_absolute(meta.get("file"))] * len(targets))
    measured("z_min", 6)
    measured("z_max", 6)
    add("lines", [";".join(DOUBLETS[each.ion]) for each in targets])
    for key in keys.keys() & {"fwhm", "resolution"}:
        if is_sequence(keys[key]):
            rest = [_pair(each.ion)[0].wavelength for each in targets]
            fwhm = np.array(
                [fit.arms[0].fwhm_at(e * (1 + t.z)) for e, t in zip(rest, targets, strict=True)]
            )
            values = fwhm if key == "fwhm" else C_KMS / fwhm
        else:
            values = np.full(len(targets), positive(key, keys[key]))
        add(key, values, float, KMS if key == "fwhm" else None)
    if meta.get("error_file"):
        add("error_file", [_absolute(meta["error_file"])] * len(targets))
    if medium := keys.get("medium", meta.get("medium")):
        add("medium", [medium] * len(targets))
    add("ion", [each.ion for each in targets])
    measured("z", 6)
    measured("significance", 1)
    measured("ratio", 2)
    measured("ew", 5, u.AA)
    add("flags", [each.flags for each in targets])
    return table


def _absolute(file: str | None) -> str:
    if not file:
        return ""
    return str((Path(file).expanduser() if file.startswith("~/") else Path(file)).absolute())
