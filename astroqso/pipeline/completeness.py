"""How much of the absorption in some spectra a search finds, measured by planting absorbers."""

from __future__ import annotations

import math
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from astropy import units as u
from astropy.nddata import StdDevUncertainty
from astropy.table import Table
from specutils import Spectrum

from astroqso.atomic import Transition, find_lines
from astroqso.constants import C_KMS
from astroqso.errors import AstroqsoWarning, InputError
from astroqso.models import forward
from astroqso.models.access import plan_of
from astroqso.models.numbers import KMS, interval
from astroqso.models.pixels import angstroms, flux_and_errors
from astroqso.models.plan import Absorber, Component, Plan, Range
from astroqso.optimize.strategy import check_count
from astroqso.pipeline.sightline import fit_sightline
from astroqso.pipeline.sightline_result import Sightline
from astroqso.sightline.species import SEEDS

# At most _TOGETHER absorbers are planted at once, at least _APART_KMS from one another.
_APART_KMS, _TOGETHER = 4000.0, 8
# A row within _MATCH_KMS of a planted absorber is that one. None is planted within _CLEAR_KMS of a
# system that already shows the ion.
_MATCH_KMS, _CLEAR_KMS = 50.0, 300.0
_NAMES = ("z", "b", "log_n", "significance", "found", "log_n_found")


def measure_completeness(
    spectra: Any,
    z_quasar: float | None = None,
    *,
    ion: str,
    log_n: Range,
    b: Range = (8.0, 25.0),
    z: Range | None = None,
    trials: int = 100,
    seed: int | None = None,
    **keys: Any,
) -> Table:
    """Plant absorbers in a quasar's own spectra, and see which `fit_sightline` finds.

    Each has one component of one ion, and falls on whatever the spectra hold. Up to eight are
    planted at once, so this takes at least as long as ``trials / 8 + 1`` sight lines.

    Parameters
    ----------
    spectra, z_quasar
        As for `fit_sightline`.
    ion : str
        One by which a system can be recognised, such as ``"CIV"`` or ``"MgII"``.
    log_n, b : (low, high)
        The ranges from which these are drawn evenly; b is in km/s.
    z : (low, high), optional
        Redshifts are drawn evenly in ln(1 + z), where the ion's two strongest lines are fitted
        and lie beyond the forest. This narrows that range.
    trials : int, optional
        How many to plant.
    seed : int, optional
        The same seed plants the same absorbers.
    **keys
        For `fit_sightline`.

    Returns
    -------
    astropy.table.Table
        Each absorber's ``z``, ``b`` and ``log_n``, the ``significance`` that its second line should
        have, whether it was ``found``, and ``log_n_found``. ``meta["n_false"]`` counts the metal
        systems that appeared besides, and ``meta["path"]`` is the Δz that was sampled.
    """
    lines = _lines(ion)
    columns, widths = interval("log_n", log_n), interval("b", b)
    if widths[0] <= 0 or not 5 < columns[0] <= columns[1] < 20:
        raise InputError("b must be above 0, and log_n a logarithm between 5 and 20, such as 13.")
    trials = check_count("trials", trials, 1)
    random = np.random.default_rng(None if seed is None else check_count("seed", seed, 0))
    plain = fit_sightline(spectra, z_quasar, **keys)
    places, step = _places(plain, lines, (0.0, math.inf) if z is None else interval("z", z))
    rows: list[tuple[Any, ...]] = []
    false = 0
    while len(rows) < trials:
        chosen: list[float] = []
        for v in random.choice(places, 4 * _TOGETHER).tolist():
            chosen += [v] * all(abs(v - other) > _APART_KMS for other in chosen)
        clouds = [
            (math.expm1(v / C_KMS), random.uniform(*widths), random.uniform(*columns))
            for v in chosen[: min(_TOGETHER, trials - len(rows))]
        ]
        with warnings.catch_warnings(action="ignore", category=AstroqsoWarning):
            planted = _planted(plain, lines, clouds, random)
            found = _metals(fit_sightline(planted, plain.settings["z_quasar"], **keys))
        for cloud in clouds:
            own = [e["log_n"] for e in found if e["ion"] == lines[0].ion and _near(e, cloud[0])]
            rows.append((*cloud, _significance(plain, lines, cloud), bool(own), [*own, np.nan][0]))
        known = [*(cloud[0] for cloud in clouds), *_metals(plain)["z"]]
        old = {row["system"] for row in found if any(_near(row, each) for each in known)}
        false += len(set(found["system"]) - old)
    meta = {"n_false": false, "path": float(np.exp(places / C_KMS).sum() * step / C_KMS)}
    return Table(rows=rows, names=_NAMES, units={"b": KMS}, meta=meta)


def _lines(ion: str) -> list[Transition]:
    lines = find_lines(ion)
    known = [seed.ions[0] for seed in SEEDS if seed.rate and len(seed.ions) == 1]
    if lines[0].ion not in known:
        raise InputError(f"ion must be one of {', '.join(known)}, not {ion!r}.")
    return sorted(find_lines(lines[0].ion), key=lambda line: -line.f * line.wavelength)


def _metals(result: Sightline) -> Table:
    table = result.systems
    return table[(table["log_n_low"] > -math.inf) & (table["ion"] != "HI")]


def _near(row: Any, z: float) -> bool:
    margin = (1 + z) * _MATCH_KMS / C_KMS
    return bool(row["z_min"] - margin < z < row["z_max"] + margin)


def _places(plain: Sightline, lines: Sequence[Transition], z: Range) -> tuple[np.ndarray, float]:
    """Return the velocities c ln(1 + z) at which an absorber may be planted, and their step."""
    quasar, step = plain.settings["z_quasar"], 10.0
    v = np.arange(C_KMS * math.log1p(max(z[0], 0.0)), C_KMS * math.log1p(min(z[1], quasar)), step)
    fitted = np.sort(plain.pixels["wavelength"][plain.pixels["fitted"]])
    allowed = np.ones(v.size, dtype=bool)
    for line in lines[:2]:
        centre = line.wavelength * np.exp(v / C_KMS)
        after = np.clip(fitted.searchsorted(centre), 1, fitted.size - 1)
        allowed &= (fitted[after - 1] < centre) & (centre < fitted[after])
        allowed &= C_KMS * np.log(fitted[after] / fitted[after - 1]) < _CLEAR_KMS
        allowed &= centre > 1215.67 * (1 + quasar)
    for row in _metals(plain):
        low, high = C_KMS * np.log1p([row["z_min"], row["z_max"]])
        allowed &= (row["ion"] != lines[0].ion) | (v < low - _CLEAR_KMS) | (v > high + _CLEAR_KMS)
    if not allowed.any():
        raise InputError(f"The spectra cover {lines[0].ion} at no such redshift beyond the forest.")
    return v[allowed], step


def _passed(
    plain: Sightline, index: int, lines: Sequence[Transition], clouds: Sequence[Any], where: Any
) -> np.ndarray:
    """Return what some clouds let through to one spectrum's pixels."""
    gas, components = Absorber(tuple(lines)), (Component(0, (lines[0].ion,)),) * len(clouds)
    plan = Plan((gas,), components, plan_of(plain.model).instruments, ())
    values = dict(plain.parameters.iterrows("name", "value"))
    values |= dict(zip(plan.places, np.ravel(clouds).tolist(), strict=True))
    return forward.transmission(plan, values, index, np.asarray(where))


def _planted(
    plain: Sightline,
    lines: Sequence[Transition],
    clouds: Sequence[Any],
    random: np.random.Generator,
) -> list[Spectrum]:
    """Return the spectra with some clouds in front of them."""
    spectra, scales = [], dict(plain.noise.iterrows("spectrum", "error_factor"))
    for index, spectrum in enumerate(plain.spectra):
        flux, error, good = flux_and_errors(spectrum)
        passed = _passed(plain, index, lines, clouds, angstroms(spectrum.spectral_axis))
        # Dimming the flux dims its noise too, so that is made up again.
        lost = scales.get(index, 1.0) * np.where(good, error, 0) * np.sqrt(np.abs(1 - passed**2))
        spectra.append(
            Spectrum(
                spectral_axis=u.Quantity(spectrum.spectral_axis),
                flux=(flux * passed + lost * random.standard_normal(flux.size))
                * spectrum.flux.unit,
                uncertainty=StdDevUncertainty(error),
                mask=~good,
                meta=spectrum.meta,
            )
        )
    return spectra


def _significance(plain: Sightline, lines: Sequence[Transition], cloud: Any) -> float:
    """Return the significance of a cloud's second line, if nothing else absorbed there."""
    pixels, square = plain.pixels, 0.0
    near = (
        np.abs(np.asarray(pixels["wavelength"]) / lines[1].wavelength / (1 + cloud[0]) - 1) < 3e-3
    )
    for index, factor in plain.noise.iterrows("spectrum", "error_factor"):
        own = pixels[near & pixels["fitted"] & (pixels["spectrum"] == index)]
        depth = 1 - _passed(plain, index, lines[1:2], [cloud], own["wavelength"])
        square += float(((depth * own["continuum"] / own["error"] / factor) ** 2).sum())
    return math.sqrt(square)
