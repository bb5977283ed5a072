"""A molecule's total column and excitation temperatures, from the columns of its levels."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
from astropy import units as u
from astropy.table import Table
from scipy.special import chdtrc

from astroqso.analysis.flags import EXCITATION_FLAGS, TOTAL_FLAGS
from astroqso.atomic import RotationalLevel, rotational_level

LN_10 = math.log(10)
# Levels that one temperature fits with a smaller p-value than this are flagged.
_POOR_FIT = 0.01
_COLUMNS = ("log_n", "log_n_err", "log_n_low", "log_n_high")
_TEMPERATURES = ("t01", "t01_err", "t_ex", "t_ex_err")


class Population(NamedTuple):
    """One level's column. Its ``kind`` is measured, lower_limit, upper_limit or unknown."""

    level: RotationalLevel
    kind: str
    log_n: float
    log_n_err: float
    log_n_low: float
    log_n_high: float

    def per_state(self, log_n: float) -> float:
        """Return ln (N / g) for a column of this level."""
        return LN_10 * log_n - math.log(self.level.weight)


class Boltzmann(NamedTuple):
    """The line ln (N / g) = intercept − E / (k T) through some levels. NaN if there is none."""

    temperature: float = math.nan
    error: float = math.nan
    intercept: float = math.nan
    flag: str = ""


def excitation_table(totals: Table) -> Table:
    """Return each molecule's total column and excitation temperatures.

    Parameters
    ----------
    totals : astropy.table.Table
        A result's ``totals``. Its rows for atoms are ignored.

    Returns
    -------
    astropy.table.Table
        A row for each ``absorber`` and ``molecule``.

        - ``log_n``, ``log_n_err``, ``log_n_low`` and ``log_n_high`` are for the sum of the levels.
          Those that are not detected add only to ``log_n_high``.
        - ``t01`` is the temperature of J = 0 and 1, and ``t_ex`` is fitted to all ``n_levels``
          measured levels. Both are in K, have 1 σ errors, and are NaN without two such levels.
        - ``flags`` may hold ``lower_limit``, ``upper_limit`` or ``not_detected`` for the total;
          ``missing_levels`` if it lacks J = 0, J = 1 or a level below a detected one;
          ``inverted`` if no positive temperature fits; and ``not_one_temperature``.

    Notes
    -----
    Levels that share b tend to err in the same direction, and ``totals`` does not say how much.
    So the total adds their errors linearly, and the temperatures take them as independent. For such
    levels, both tend to be too large. The error of ``t_ex`` grows with any excess scatter.
    """
    rows = []
    for (absorber, molecule), levels in populations(totals).items():
        lowest, fitted = boltzmann(each for each in levels if each.level.j < 2), boltzmann(levels)
        cells, flags = _total(levels)
        cells |= {"absorber": absorber, "molecule": molecule, "n_levels": len(_measured(levels))}
        cells |= {"t01": lowest.temperature, "t01_err": lowest.error}
        cells |= {"t_ex": fitted.temperature, "t_ex_err": fitted.error}
        flags += [lowest.flag, fitted.flag]
        rows.append(
            cells | {"flags": EXCITATION_FLAGS.join({name: True for name in flags if name})}
        )
    types = {"absorber": int, "molecule": str, "n_levels": int}
    types |= dict.fromkeys(_COLUMNS + _TEMPERATURES, float) | {"flags": str}
    columns: dict[str, np.ndarray] = {
        name: np.array([row[name] for row in rows], kind) for name, kind in types.items()
    }
    return Table(columns, units=dict.fromkeys(_TEMPERATURES, u.K))


def populations(totals: Table) -> dict[tuple[int, str], list[Population]]:
    """Return the levels of each absorber and molecule, in order of J."""
    found: dict[tuple[int, str], list[Population]] = {}
    for row in totals:
        if level := rotational_level(str(row["ion"])):
            # A table that was read from a file has masks in place of NaN and of empty text.
            values = [math.nan if row[key] is np.ma.masked else float(row[key]) for key in _COLUMNS]
            kind = _kind(TOTAL_FLAGS.split(row["flags"]), values[0], values[-1])
            key = int(row["absorber"]), level.molecule
            found.setdefault(key, []).append(Population(level, kind, *values))
    return {key: sorted(levels, key=lambda each: each.level.j) for key, levels in found.items()}


def boltzmann(levels: Iterable[Population]) -> Boltzmann:
    """Fit one temperature to those of some levels that are measured."""
    used = _measured(levels)
    if len(used) < 2:
        return Boltzmann()
    energy = np.array([each.level.energy for each in used])
    y = np.array([each.per_state(each.log_n) for each in used])
    sigma = LN_10 * np.array([each.log_n_err for each in used])
    # A column that was held fixed has no error. Then the levels count alike.
    weighted = bool(np.all(np.isfinite(sigma) & (sigma > 0)))
    weights = sigma**-2 if weighted else np.ones(len(used))
    centre, mean = np.average(energy, weights=weights), np.average(y, weights=weights)
    spread = weights @ (energy - centre) ** 2
    slope = weights @ ((energy - centre) * (y - mean)) / spread
    if not slope < 0:
        return Boltzmann(flag="inverted")
    temperature, intercept = -1 / slope, mean - slope * centre
    if not weighted:
        return Boltzmann(temperature, math.nan, intercept)
    chi2, freedom = weights @ (y - intercept - slope * energy) ** 2, len(used) - 2
    excess = max(1.0, chi2 / freedom) if freedom else 1.0
    flag = "not_one_temperature" if freedom and chdtrc(freedom, chi2) < _POOR_FIT else ""
    return Boltzmann(temperature, temperature**2 * math.sqrt(excess / spread), intercept, flag)


def _kind(flags: list[str], log_n: float, high: float) -> str:
    if "upper_limit" in flags or "not_detected" in flags:
        return "upper_limit" if math.isfinite(high) else "unknown"
    if "lower_limit" in flags:
        return "lower_limit"
    return "measured" if math.isfinite(log_n) else "unknown"


def _measured(levels: Iterable[Population]) -> list[Population]:
    return [each for each in levels if each.kind == "measured" and math.isfinite(each.level.energy)]


def _total(levels: list[Population]) -> tuple[dict[str, Any], list[str]]:
    """Return the sum of some levels' columns, and its flags."""
    known = [each for each in levels if each.kind != "unknown"]
    seen = [each for each in known if each.kind != "upper_limit"]
    needed = range(max([1, *(each.level.j for each in seen)]) + 1)
    flags = ["missing_levels"] if known and set(needed) - {each.level.j for each in known} else []
    log_n = error = math.nan
    low = _log_sum(each.log_n_low for each in seen)
    high = _log_sum(each.log_n_high for each in known) if known else math.inf
    if seen:
        log_n = _log_sum(each.log_n_low if math.isnan(each.log_n) else each.log_n for each in seen)
        error = sum(10 ** (each.log_n - log_n) * each.log_n_err for each in seen)
    else:
        flags.insert(0, "upper_limit" if known else "not_detected")
    if any(each.kind == "lower_limit" for each in seen):
        flags.insert(0, "lower_limit")
        error, high = math.nan, math.inf
    return dict(zip(_COLUMNS, (log_n, error, low, high), strict=True)), flags


def _log_sum(logs: Iterable[float]) -> float:
    total = sum(10**each for each in logs)
    return math.log10(total) if total else -math.inf
