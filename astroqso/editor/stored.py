"""The tables of a whole sight line, carried through an edit.

Such a result has no covariance, which would be too large, and stores its tables instead. An edit
renews the rows that it touched, from a model of only those components.
"""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
from astropy.table import Table, vstack

from astroqso.analysis.flags import TOTAL_FLAGS
from astroqso.analysis.interlopers import interloper_table
from astroqso.analysis.sums import summed
from astroqso.analysis.tables import tables
from astroqso.analysis.velocity import JOINING_KMS, velocities, velocity, velocity_zeros
from astroqso.constants import C_KMS
from astroqso.engine.arrays import Z
from astroqso.fitting.absorption.posterior.intervals import SIGMAS
from astroqso.models.absorption import AbsorptionModel
from astroqso.models.access import plan_of, values_of

Row = dict[str, Any]
_TOTAL = ("n_components", "log_n", "log_n_err", "log_n_limit", "flags", "log_n_low", "log_n_high")
_ABSENT: Row = dict.fromkeys(_TOTAL, math.nan) | {"n_components": 0, "flags": "not_detected"}
# What the search found for a name holds no longer once its components have been changed.
_VERDICT: Row = dict.fromkeys(("significance", "evidence", "rival_evidence"), math.nan)
# On Q0002-422, holding the continuum and the blends made errors up to about four times smaller. An
# error that falls further has gained from the edit.
_MOST_WIDER = 4.0


@dataclass
class Renewal:
    """A ``part`` of a new model, whose components have the ``places`` there.

    The rows of the ``fresh`` ones are taken from it, and only the values of those at the ``rim``.
    The totals of some ``absorbers`` change. ``intervals`` are None unless the part was fitted.
    """

    part: AbsorptionModel
    places: Sequence[int]
    fresh: set[int]
    absorbers: set[int]
    rim: set[int] = field(default_factory=set)
    intervals: np.ndarray | None = None


def carried(
    old: dict[str, Table],
    before: AbsorptionModel,
    model: AbsorptionModel,
    origins: Sequence[int | None],
    renewal: Renewal,
) -> dict[str, Table]:
    """Return the tables of a model whose components were at ``origins`` in the one before."""
    moved = np.full(len(plan_of(before).components), -1)
    for place, origin in enumerate(origins):
        if origin is not None:
            moved[origin] = place
    part, places = renewal.part, np.array(renewal.places, dtype=int)
    own, totals = tables(part, () if renewal.intervals is None else renewal.intervals)
    components, where = _merged(
        (old["components"], moved[_places(old["components"], before)]),
        (own, places[_places(own, part)]),
        renewal,
    )
    owners = np.array([each.absorber for each in plan_of(model).components], dtype=int)
    components["absorber"] = owners[where]
    components["component"] = [(owners[:place] == owners[place]).sum() for place in where]
    components["component"] = components["component"].astype(int)
    components["velocity"] = velocities(components, model)
    interlopers, _ = _merged(
        (old["interlopers"], moved[_interlopers(before)]),
        (interloper_table(part), places[_interlopers(part)]),
        renewal,
    )
    interlopers.sort("wavelength")
    rows = _totals(old, model, components, totals, renewal)
    systems = _systems(old["systems"], rows, components, renewal.absorbers)
    renewed = {"totals": _like(old["totals"], rows), "systems": _like(old["systems"], systems)}
    return old | renewed | {"components": components, "interlopers": interlopers}


def _places(table: Table, model: AbsorptionModel) -> np.ndarray:
    """Return the place in a model of each row's component."""
    owners = np.array([each.absorber for each in plan_of(model).components], dtype=int)
    order = np.argsort(owners, kind="stable")
    return order[owners[order].searchsorted(table["absorber"]) + np.asarray(table["component"])]


def _interlopers(model: AbsorptionModel) -> np.ndarray:
    """Return the place in a model of each row of its interlopers."""
    places = np.array(plan_of(model).interlopers, dtype=int)
    return places[np.argsort(plan_of(model).rows(values_of(model))[places, Z], kind="stable")]


def _merged(
    old: tuple[Table, np.ndarray], new: tuple[Table, np.ndarray], renewal: Renewal
) -> tuple[Table, np.ndarray]:
    """Return the rows that stay and the fresh ones, with their components' places, by place."""
    stays, fresh = (old[1] >= 0) & ~np.isin(old[1], list(renewal.fresh)), list(renewal.fresh)
    table, taken = old[0][stays], np.isin(new[1], fresh)
    for name in (name for name in table.colnames if f"{name}_err" in table.colnames):
        for place in renewal.rim:
            table[name][old[1][stays] == place] = new[0][name][new[1] == place]
        before = np.full(len(new[0]), math.nan)
        for place in set(fresh).intersection(old[1].tolist()):
            before[new[1] == place] = old[0][f"{name}_err"][old[1] == place]
        errors = new[0][f"{name}_err"]
        errors[taken] = _errors(before[taken], np.array(errors[taken]), renewal)
    table = vstack([table, new[0][taken]], join_type="inner")
    places = np.concatenate([old[1][stays], new[1][taken]])
    order = np.argsort(places, kind="stable")
    return table[order], places[order]


def _errors(before: np.ndarray, now: np.ndarray, renewal: Renewal) -> np.ndarray:
    """Return the errors of refitted values, widened to what they were; or until then the old.

    The search left the continuum and all blends free, and a refit holds them. A value that is new
    is widened as much as the others typically are.
    """
    if renewal.intervals is None:
        return before
    known = (before > 0) & (now > 0)
    factors = np.clip(before[known] / now[known], 1.0, _MOST_WIDER)
    wider = now * (np.median(factors) if factors.size else 1.0)
    wider[known] = now[known] * factors
    return wider


def _totals(
    old: dict[str, Table],
    model: AbsorptionModel,
    components: Table,
    fitted: Table,
    renewal: Renewal,
) -> list[Row]:
    """Return each absorber's totals, with the system that it belongs to."""
    rows = {(row["absorber"], row["ion"]): dict(row) for row in old["totals"]}
    plan = plan_of(model)
    for index in sorted(renewal.absorbers):
        members = {i for i, each in enumerate(plan.components) if each.absorber == index}
        for ion in plan.absorbers[index].ions:
            if (index, ion) not in rows:
                system = _system_at(old["systems"], velocity_zeros(model)[index])
                rows[index, ion] = {"absorber": index, "ion": ion, "system": system}
            row = rows[index, ion]
            own = components[(components["absorber"] == index) & (components["ion"] == ion)]
            if not len(own):
                row |= _ABSENT | {"at_bound": ""}
            elif renewal.intervals is not None and members <= renewal.fresh:
                new = dict(fitted[(fitted["absorber"] == index) & (fitted["ion"] == ion)][0])
                both = np.array([[row.get("log_n_err", math.nan)], [new["log_n_err"]]])
                unproven = _is_unproven(row, len(own), old["systems"])
                row |= new | {"log_n_err": (error := _errors(both[0], both[1], renewal)[0])}
                if error > new["log_n_err"]:
                    row["log_n_low"] = min(row["log_n_low"], row["log_n"] - SIGMAS * error)
                    row["log_n_high"] = max(row["log_n_high"], row["log_n"] + SIGMAS * error)
                if unproven:
                    flags = dict.fromkeys([*TOTAL_FLAGS.split(row["flags"]), "upper_limit"], True)
                    row |= {"log_n_low": -math.inf, "flags": TOTAL_FLAGS.join(flags)}
            elif renewal.intervals is None:
                row |= {"n_components": len(own), "log_n": math.log10((10 ** own["log_n"]).sum())}
                row |= {"log_n_low": math.nan, "log_n_high": math.nan}
                row = rows[index, ion] = _ABSENT | {"flags": "", "at_bound": ""} | row
            else:
                row |= _shifted(row, math.log10((10 ** own["log_n"]).sum()))
                row["n_components"] = len(own)
    return [rows[key] for key in sorted(rows, key=lambda key: key[0])]


def _is_unproven(total: Row, count: int, systems: Table) -> bool:
    """Return whether the search left a total open below, and its verdict on the name still holds.

    A refit takes the name as given, so it cannot close that end.
    """
    own = systems[(systems["system"] == total["system"]) & (systems["ion"] == total["ion"])]
    judged = any(math.isfinite(dict(row).get("evidence", math.nan)) for row in own)
    return judged and total["n_components"] == count and "upper_limit" in total["flags"]


def _shifted(old: Row, log_n: float) -> Row:
    """Return the total of an absorber of which only a part was refitted. It keeps its error."""
    ends = {}
    for name, sign, flag in (("log_n_low", -1, "upper_limit"), ("log_n_high", 1, "lower_limit")):
        reach = math.inf if flag in old["flags"] else SIGMAS * old["log_n_err"]
        known = old[name] + log_n - old["log_n"]
        ends[name] = log_n + sign * reach if math.isnan(known) else known
    return ends | {"log_n": log_n}


def _system_at(systems: Table, z: float) -> int:
    """Return the number of the system that a new absorber joins, or else of a new one."""
    apart = np.abs(velocity(np.clip(z, systems["z_min"], systems["z_max"]), z))
    if apart.min(initial=math.inf) < JOINING_KMS:
        return int(systems["system"][apart.argmin()])
    return int(np.max(systems["system"], initial=-1)) + 1


def _systems(old: Table, totals: list[Row], components: Table, absorbers: set[int]) -> list[Row]:
    """Return each system's ions, renewed where one of some absorbers adds to them."""
    rows = {(row["system"], row["ion"]): dict(row) for row in old}
    touched = [row for row in totals if row["absorber"] in absorbers and row["system"] >= 0]
    for system, ion in dict.fromkeys((row["system"], row["ion"]) for row in touched):
        parts = [
            e for e in totals if (e["system"], e["ion"]) == (system, ion) and e["n_components"]
        ]
        row = rows.setdefault((system, ion), {"system": system, "ion": ion, "notes": ""})
        count = sum(each["n_components"] for each in parts)
        if count != row.get("n_components"):
            notes = dict.fromkeys([*filter(None, row["notes"].split(",")), "edited"])
            row |= _VERDICT | {"rival": "", "notes": ",".join(notes)}
        if not parts:
            row |= _ABSENT | {"absorber": -1}
            continue
        row |= summed(sorted(parts, key=lambda each: -each["log_n"]))
        own = components[np.isin(components["absorber"], [each["absorber"] for each in parts])]
        z, b, log_n = (np.array(own[name][own["ion"] == ion]) for name in ("z", "b", "log_n"))
        reach = (1 + z) * b / C_KMS
        row["z"] = np.average(z, weights=10**log_n)
        row["z_min"], row["z_max"] = (z - reach).min(), (z + reach).max()
    return [rows[key] for key in sorted(rows, key=lambda key: key[0])]


def _like(old: Table, rows: list[Row]) -> Table:
    """Return some rows as a table with the columns of another."""
    kinds = {name: {"U": str, "i": int}.get(old[name].dtype.kind, float) for name in old.colnames}
    columns: Row = {n: np.array([e.get(n, math.nan) for e in rows], k) for n, k in kinds.items()}
    return Table(columns, units={name: old[name].unit for name in kinds})
