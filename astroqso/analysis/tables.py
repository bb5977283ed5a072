"""A fitted model's components and total columns, with their errors and flags."""

from __future__ import annotations

import math
from typing import Any, NamedTuple

import numpy as np
from astropy import units as u
from astropy.table import Table

from astroqso.analysis.flags import COMPONENT_FLAGS, TOTAL_FLAGS
from astroqso.analysis.velocity import velocity, velocity_zeros
from astroqso.constants import C_KMS, FWHM_PER_SIGMA
from astroqso.engine.arrays import B, Z
from astroqso.fitting.absorption.posterior.intervals import SIGMAS, UNSEEN
from astroqso.fitting.covariance import full_covariance
from astroqso.fitting.products import as_absorption_model
from astroqso.models.absorption import AbsorptionModel
from astroqso.models.access import plan_of, values_of
from astroqso.models.forward import fwhm_at, line_records, widths_and_depths
from astroqso.models.numbers import KMS

LN_10 = math.log(10)
# Beyond this optical depth in its weakest line, a column hardly shows in the flux.
_SATURATED = 2.5
# Beyond this one the core is black, and could hide narrow clouds of any column.
_BLACK = 10.0
# Damping wings give the column again once they are thick so many times further out than the core.
# Nearer to it, several thinner components look the same.
_DAMPED = 2.0
_DEGENERATE = 0.95
# A column within so many σ of zero gets a limit, at 3 σ.
_DETECTED = 2.0
# A component's flag bears on the total if it holds this share of it.
_BEARING = 0.1
# Where a saturated total could be so many dex larger, only the priors keep it from being far more.
_LOOSE = 0.3


class _Entry(NamedTuple):
    cells: dict[str, Any]
    column: int  # the position of its log N among the parameters
    bearing: set[str]  # what its total must know: "at_bound", and "black"


def component_table(model: AbsorptionModel) -> Table:
    """Return a model's components, with one row for each component and ion.

    Parameters
    ----------
    model : AbsorptionModel, or its product with a continuum
        Usually a fitted one. Errors are NaN unless the fit that gave its values made them.

    Returns
    -------
    astropy.table.Table
        ``absorber``, ``component``, ``ion``, ``z``, ``b`` and ``log_n``, each value's 1 σ error,
        ``log_n_limit``, ``flags``, ``velocity`` and ``at_bound``. Compound broadening adds
        ``b_turb`` and ``temperature``. See :doc:`/reference/outputs`.
    """
    return tables(model)[0]


def tables(model: AbsorptionModel, intervals: Any = ()) -> tuple[Table, Table]:
    """Return the component table, and each ion's total column in each absorber.

    ``intervals`` are the fitter's. Without them, the totals' follow from their errors.
    """
    model = as_absorption_model(model)
    plan, covariance = plan_of(model), full_covariance(model)
    entries = _Rows(model, covariance).all()
    types = {"absorber": int, "component": int, "ion": str}
    measured = ["z", "b", "log_n"]
    if any(absorber.broadening == "compound" for absorber in plan.absorbers):
        measured += ["b_turb", "temperature"]
    types |= {name + end: float for name in measured for end in ("", "_err")}
    types |= {"log_n_limit": float, "flags": str, "velocity": float, "at_bound": str}
    components = _table([e.cells for e in entries], types)

    totals = []
    ends = {(int(row[0]), int(row[1])): (float(row[2]), float(row[3])) for row in intervals}
    for index, absorber in enumerate(plan.named):
        for number, ion in enumerate(absorber.ions):
            own = [e for e in entries if (e.cells["absorber"], e.cells["ion"]) == (index, ion)]
            totals.append(
                {"absorber": index, "ion": ion} | _total(own, covariance, ends.get((index, number)))
            )
    types = {"absorber": int, "ion": str, "n_components": int}
    types |= dict.fromkeys(("log_n", "log_n_err", "log_n_limit"), float)
    return components, _table(
        totals, types | {"flags": str, "log_n_low": float, "log_n_high": float, "at_bound": str}
    )


def rival_table(rivals: list[tuple[AbsorptionModel, float]]) -> Table:
    """Return the components of several decompositions, each with its number and χ²."""
    rows = [
        {"rival": number, "chi2": chi2} | entry.cells
        for number, (model, chi2) in enumerate(rivals)
        for entry in _Rows(model, full_covariance(model)).all()
    ]
    types = {"rival": int, "chi2": float, "absorber": int, "component": int, "ion": str}
    table = _table(rows, types | dict.fromkeys(("z", "b", "log_n"), float))
    # A rival without components has no row.
    table.meta["n_rivals"] = len(rivals)
    return table


def _table(rows: list[dict[str, Any]], types: dict[str, Any]) -> Table:
    columns = {n: np.array([row.get(n, np.nan) for row in rows], t) for n, t in types.items()}
    table = Table(columns, copy=False)
    for name, kind in types.items():
        if kind is float:
            stem = name.removesuffix("_err").removesuffix("_turb")
            table[name].unit = {"b": KMS, "velocity": KMS, "temperature": u.K}.get(stem)
    return table


def _limit(log_n: float, error: float) -> float:
    """Return log₁₀ (N + 3 σ)."""
    return log_n + math.log10(1 + 3 * LN_10 * error)


def _total(
    entries: list[_Entry], covariance: np.ndarray, ends: tuple[float, float] | None
) -> dict[str, Any]:
    if not entries:
        low, high = ends or (math.nan, math.nan)
        flags = TOTAL_FLAGS.join({"not_detected": True, "upper_limit": math.isfinite(high)})
        cells: dict[str, Any] = {"n_components": 0, "at_bound": ""}
        return cells | {"flags": flags, "log_n_low": low, "log_n_high": high}
    columns = 10 ** np.array([entry.cells["log_n"] for entry in entries])
    shares, places = columns / columns.sum(), [entry.column for entry in entries]
    log_n = math.log10(columns.sum())
    error = float(np.sqrt(np.maximum(shares @ covariance[np.ix_(places, places)] @ shares, 0)))

    def share(flag: str) -> float:
        return shares[[flag in entry.cells["flags"] for entry in entries]].sum()

    def bears(fact: str) -> bool:
        return shares[[fact in entry.bearing for entry in entries]].sum() > _BEARING

    faint = share("upper_limit") > 1 - 1e-9 and error * LN_10 > 1 / _DETECTED
    low, high = ends or (-math.inf if faint else log_n - SIGMAS * error, log_n + SIGMAS * error)
    saturated = bears("black") or (share("saturated") > _BEARING and high - log_n > _LOOSE / 3)
    if saturated and (ends is None or bears("black") or high - log_n > _LOOSE):
        high = math.inf
    raised = {
        "saturated": saturated,
        "lower_limit": high == math.inf,
        "upper_limit": low == -math.inf,
        "at_bound": bears("at_bound"),
    }
    cells = {"n_components": len(entries), "log_n": log_n, "log_n_err": error}
    reached = [e.cells["at_bound"].split(",") for e in entries if "at_bound" in e.bearing]
    ends_of_all = dict.fromkeys(end for each in reached for end in each)
    cells["at_bound"] = ",".join(ends_of_all) if raised["at_bound"] else ""
    if raised["upper_limit"]:
        alone = entries[0].cells.get("log_n_limit") if len(entries) == 1 else None
        cells["log_n_limit"] = max(
            alone or _limit(log_n, error), high if high < math.inf else -math.inf
        )
    flags = TOTAL_FLAGS.join(raised)
    return cells | {"flags": flags, "log_n_low": low, "log_n_high": high}


class _Rows:
    """The rows of one model's table."""

    def __init__(self, model: AbsorptionModel, covariance: np.ndarray) -> None:
        self.model, self.plan, self.covariance = model, plan_of(model), covariance
        self.values = values_of(model)
        self.rows = self.plan.rows(self.values)
        self.zeros = velocity_zeros(model)
        self.position = {name: i for i, name in enumerate(model.param_names)}
        self.errors = np.sqrt(np.maximum(covariance.diagonal(), 0))
        self.owners = np.array([component.absorber for component in self.plan.components])
        # Which component each column density belongs to; -1 for any other parameter.
        self.column_of = np.full(len(self.position), -1)
        for name, place in self.plan.places.items():
            if name.startswith("log_n"):
                self.column_of[self.position[name]] = place // self.plan.width

    def all(self) -> list[_Entry]:
        """Return the rows, by absorber."""
        entries = []
        for index in range(len(self.plan.named)):
            members = np.flatnonzero(self.owners == index).tolist()
            fwhm = self._fwhm(members[0]) if members else 0.0
            for number, member in enumerate(members):
                for ion in self.plan.components[member].ions:
                    entries.append(self._row(member, ion, fwhm))
                    entries[-1].cells.update(absorber=index, component=number)
        return entries

    def _fwhm(self, member: int) -> float:
        """Return the best resolution at which a component's lines are seen."""
        plan, z = self.plan, self.rows[member, Z]
        centres = [line.wavelength * (1 + z) for line in plan.absorbers[self.owners[member]].lines]
        seen = {
            (window.spectrum, (window.low + window.high) / 2)
            for window in plan.windows
            if any(window.low <= centre <= window.high for centre in centres)
        }
        return min(fwhm_at(plan, self.values, *where) for where in seen or [(0, centres[0])])

    def _error(self, gradient: dict[str, float]) -> float:
        places, vector = (
            [self.position[name] for name in gradient],
            np.array(list(gradient.values())),
        )
        return float(
            np.sqrt(np.maximum(vector @ self.covariance[np.ix_(places, places)] @ vector, 0))
        )

    def _row(self, member: int, ion: str, fwhm: float) -> _Entry:
        absorber = self.plan.absorbers[self.owners[member]]
        names = {key: f"{key}_{member}" for key in ("z", "b")}
        names["log_n"] = f"{absorber.column(ion)}_{member}"
        if absorber.broadening == "compound":
            names |= {"b_turb": names["b"], "temperature": f"temperature_{member}"}
        cells: dict[str, Any] = {"ion": ion}
        for key, name in names.items():
            cells[key], cells[f"{key}_err"] = self.values[name], self.errors[self.position[name]]
        scale, thermal = absorber.width_terms(ion)
        b = math.sqrt(scale * cells["b"] ** 2 + thermal * cells.get("temperature", 0.0))
        gradient = {names["b"]: scale * cells["b"] / b}
        if thermal:
            gradient[names["temperature"]] = thermal / (2 * b)
        cells["b"], cells["b_err"] = b, self._error(gradient)

        column = self.position[names["log_n"]]
        thin, depth = self._depths(member, ion)
        saturated = depth > _SATURATED
        degenerate = self._degenerate(member, column, cells, fwhm)
        floor = self._at_bound(names["log_n"], ends=(0,))
        faint = thin and cells["log_n_err"] * LN_10 > 1 / _DETECTED and (floor or not degenerate)
        value, sigmas = self.model.meta.get(UNSEEN, {}).get(names["log_n"], (None, 0.0))
        if thin and value == cells["log_n"] and math.isfinite(cells["log_n_err"]):
            faint, cells["log_n_limit"] = True, _limit(value, 1 / (LN_10 * sigmas))
        elif faint:
            cells["log_n_limit"] = _limit(cells["log_n"], cells["log_n_err"])
        bounded = [name for key, name in names.items() if not (faint and key == "log_n")]
        cells["velocity"] = velocity(cells["z"], self.zeros[self.owners[member]])
        cells["at_bound"] = ",".join(
            f"{key}_{word}"
            for key, name in names.items()
            for end, word in enumerate(("min", "max"))
            if key != "b_turb" and name in bounded and self._at_bound(name, (end,))
        )
        flags = {
            "upper_limit": faint,
            "saturated": saturated,
            "at_bound": any(map(self._at_bound, bounded)),
            # Half of the b that the instrument's own profile has.
            "unresolved": b < fwhm / FWHM_PER_SIGMA / math.sqrt(2),
            "degenerate": degenerate,
        }
        # The column of a thin or a damped line does not depend on its b.
        held = [name for name in bounded if name != names["b"] or not (thin or depth < 0)]
        facts = {"at_bound": any(map(self._at_bound, held)), "black": depth > _BLACK}
        cells["flags"] = COMPONENT_FLAGS.join(flags)
        return _Entry(cells, column, {name for name, on in facts.items() if on})

    def _at_bound(self, name: str, ends: tuple[int, ...] = (0, 1)) -> bool:
        each = getattr(self.model, name)
        if each.fixed or each.tied:
            return False
        slack = 1e-8 if name.startswith("z") else 1e-3
        near = [end is not None and abs(each.value - end) < slack for end in each.bounds]
        return any(near[end] for end in ends)

    def _depths(self, member: int, ion: str) -> tuple[bool, float]:
        """Return whether all of an ion's lines are thin, and the weakest one's optical depth.

        That is −1 if damping wings give the column.
        """
        absorber, z = self.plan.absorbers[self.owners[member]], self.rows[member, Z]
        seen = [self.plan.covered(line, z) for line in absorber.lines if line.ion == ion]
        if not any(seen):
            return False, 0.0
        lines = line_records(absorber, [ion])[seen]
        own_b, own = widths_and_depths(lines, self.rows[member])
        # A component in the core of another is as hidden as one that is thick itself.
        others = self.rows[self.owners == self.owners[member]]
        b, depths = widths_and_depths(lines, others)
        # So is a rare isotope's line, or a weak member of a multiplet, in the core of a strong one.
        centres = lines["log_wavelength"] + np.log1p(others[:, [Z]])
        offsets = C_KMS * (centres - (lines["log_wavelength"] + math.log1p(z))[:, None, None])
        total = (depths * np.exp(-np.minimum((offsets / b) ** 2, 100))).sum(axis=(1, 2))
        wings = own * lines["damping"] / own_b / math.sqrt(math.pi)
        damped = (wings > _DAMPED**2 * np.log(math.e + own)).any()
        return bool(total.max() < 1), -1.0 if damped else float(total.min())

    def _degenerate(self, member: int, column: int, cells: dict[str, Any], fwhm: float) -> bool:
        """Return whether a column trades with another component's, or the place is unknown."""
        others = (self.column_of >= 0) & (self.column_of != member)
        products = self.errors[column] * self.errors[others]
        trades = (np.abs(self.covariance[column, others]) > _DEGENERATE * products)[products > 0]
        width = math.hypot(self.rows[member, B], cells["b"], fwhm)
        return bool(trades.any() or cells["z_err"] * C_KMS / (1 + cells["z"]) > width)
