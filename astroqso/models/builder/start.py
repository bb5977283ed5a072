"""Components that start from an earlier table."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from astropy import units as u
from astropy.table import Table

from astroqso.atomic.elements import spell_ion, split_ion
from astroqso.errors import InputError, unknown
from astroqso.models.numbers import number
from astroqso.models.parameters import Number, parameter
from astroqso.models.plan import Absorber, Component, Range
from astroqso.models.ties import Tie

Row = dict[str, Any]
# For each tie's column and label: the leading parameter, its value, and its factor to the row's.
Leaders = dict[tuple[str, str], tuple[str, float, float]]
_FIXABLE = ("z", "b", "log_n", "temperature")
_NUMBERS = (*_FIXABLE, "b_turb")


class Start:
    """One absorber's rows of a component table, grouped by component."""

    def __init__(self, table: Any, absorber: int) -> None:
        if not isinstance(table, Table):
            raise InputError(f"start must be a component table or its path, not {table!r}.")
        for name in ("ion", "z", "b", "log_n"):
            if name not in table.colnames:
                raise InputError(f"The start table has no column {name!r}.")
        self._absorber = absorber
        groups: dict[Any, list[Row]] = {}
        for position, row in enumerate(_rows(table)):
            if row.get("absorber", absorber) != absorber:
                continue
            if missing := {"ion", "z", "b", "log_n"} - row.keys():
                raise InputError(f"Row {position} of the start table has no {missing.pop()}.")
            row["ion"] = spell_ion(str(row["ion"]))
            # Without numbers, the ions at one redshift are one component.
            group = groups.setdefault(row.get("component", row["z"]), [])
            if any(other["ion"] == row["ion"] for other in group):
                if "component" in row:
                    raise InputError(f"Component {row['component']} has {row['ion']} twice.")
                group = groups[position, "again"] = []
            group.append(row)
        if len(table) and not groups:
            raise InputError(
                f"The start table has no rows of absorber {absorber}. To use all its rows, "
                "remove its absorber column."
            )
        self._groups = list(groups.values())

    def __len__(self) -> int:
        return len(self._groups)

    @property
    def redshifts(self) -> Range:
        """The lowest and the highest z."""
        if not self._groups:
            raise InputError("The start table is empty, so z must be given.")
        values = [rows[0]["z"] for rows in self._groups]
        return min(values), max(values)

    def widened(
        self, absorber: Absorber, ranges: Mapping[str, Range], keys: Mapping[str, Any]
    ) -> dict[str, Range]:
        """Return the ranges, with the default ones widened to include the starting values."""
        ranges = dict(ranges)
        for rows in self._groups:
            rows = _with_ions_of(absorber, rows)
            for name, (key, value, _, _) in _values(absorber, rows).items():
                low, high = ranges[name]
                if key == "b" and key not in keys:
                    ranges[name] = (min(low, max(value / 2, min(value, 0.2))), max(high, 2 * value))
                elif key != "z" and key not in keys and not low <= value <= high:
                    ranges[name] = (min(low, value), max(high, value + 1))
        return ranges

    def components(
        self,
        absorber: Absorber,
        ranges: Mapping[str, Range],
        first: int,
        leaders: Leaders,
        movable: bool,
    ) -> list[tuple[Component, dict[str, Number]]]:
        """Return each component and its parameters. The unconstrained may be ``movable``."""
        components = []
        for index, rows in enumerate(self._groups, first):
            rows, parameters, plain = _with_ions_of(absorber, rows), {}, True
            for name, (key, value, scale, sources) in _values(absorber, rows).items():
                fixed = any(key in _fixed(row) for row in sources)
                low, high = ranges[name]
                ends = [_first(sources, f"{key}_{end}") for end in ("min", "max")]
                label = _first(sources, f"{key}_tie")
                plain &= not fixed and label is None and ends == [None, None]
                low = low if ends[0] is None else ends[0] / scale
                high = high if ends[1] is None else ends[1] / scale
                tie: Tie | bool = False
                if label is not None:
                    own = f"{name}_{index}", value, scale
                    leader = leaders.setdefault((key, str(label)), own)
                    if leader is not own and key == "log_n":
                        tie = Tie(leader[0], offset=value - leader[1])
                    elif leader is not own:
                        tie = Tie(leader[0], leader[2] / scale)
                        value = leader[1] * leader[2] / scale
                slack = 1e-9 * abs(value)
                if tie or fixed:
                    parameters[name] = parameter(value, fixed=not tie, tied=tie)
                elif low - slack <= value <= high + slack:
                    parameters[name] = parameter(min(max(value, low), high), (low, high))
                else:
                    raise InputError(
                        f"The start table has {key} = {value * scale:.8g}, outside the range "
                        f"[{low * scale:.8g}, {high * scale:.8g}]."
                    )
            ions = tuple(ion for ion in absorber.ions if any(row["ion"] == ion for row in rows))
            if movable and plain:
                # Where the number of components is chosen, each has every ion. Those that the table
                # lacks start faint.
                ions = absorber.ions
                faint = {name: parameter(min(a + 2, b), (a, b)) for name, (a, b) in ranges.items()}
                parameters = faint | parameters
            components.append(
                (Component(self._absorber, ions, not (movable and plain)), parameters)
            )
        return components


def _rows(table: Table) -> list[Row]:
    """Return each row's cells, without the empty ones, with numbers in our units."""
    rows: list[Row] = [{} for _ in range(len(table))]
    for name in table.colnames:
        column = table[name]
        key = name.removesuffix("_min").removesuffix("_max")
        blank = np.broadcast_to(getattr(column, "mask", False), column.shape)
        for row, cell, empty in zip(rows, np.asarray(column).tolist(), blank.tolist(), strict=True):
            if empty or cell is None or cell == "" or cell != cell:
                continue
            if key in _NUMBERS:
                is_log = key == "log_n" and column.unit != u.cm**-2
                unit = None if is_log else column.unit
                cell = number(key.removesuffix("_turb"), cell if unit is None else cell * unit)
            row[name] = cell.decode() if isinstance(cell, bytes) else cell
    return rows


def _with_ions_of(absorber: Absorber, rows: list[Row]) -> list[Row]:
    """Return a component's rows with ions such as MGII spelt as the absorber spells them."""
    spelt: list[Row] = []
    for row in rows:
        same = [ion for ion in absorber.ions if ion.lower() == row["ion"].lower()]
        # SIII is S III as it stands, and must not turn into Si II.
        if len(same) == 1 and not split_ion(row["ion"]):
            row = row | {"ion": same[0]}
        if any(other["ion"] == row["ion"] for other in spelt):
            raise InputError(f"The start table has {row['ion']} twice at z = {row['z']}.")
        spelt.append(row)
    return spelt


def _first(rows: list[Row], column: str) -> Any:
    return next((row[column] for row in rows if column in row), None)


def _fixed(row: Row) -> list[str]:
    names = str(row.get("fixed", "")).lower().replace(",", " ").split()
    for name in names:
        if name not in _FIXABLE:
            raise unknown("name in the start table's column fixed:", name, _FIXABLE)
    return names


def _values(absorber: Absorber, rows: list[Row]) -> dict[str, tuple[str, float, float, list[Row]]]:
    """Return each parameter's column, its value, the factor to the table's, and its rows."""
    by_ion = {row["ion"]: row for row in rows}
    for ion, row in by_ion.items():
        if ion not in absorber.ions:
            raise InputError(
                f"The start table has {ion}, but the absorber has lines only of "
                f"{', '.join(absorber.ions)}."
            )
        if row["b"] <= 0:
            raise InputError(f"The start table has b = {row['b']:g}, but b must be above 0.")
    terms = np.array([absorber.width_terms(ion) for ion in by_ion])
    scale = math.sqrt(terms[0, 0])
    values = {"z": ("z", rows[0]["z"], 1.0, rows), "b": ("b", rows[0]["b"] / scale, scale, rows)}
    if absorber.broadening == "compound":
        squares = np.array([row["b"] ** 2 for row in rows])
        temperature, turbulent = _first(rows, "temperature"), _first(rows, "b_turb")
        if temperature is None and np.ptp(terms[:, 1]):
            temperature = max(np.polyfit(terms[:, 1], squares, 1)[0], 10.0)
        elif temperature is None:
            temperature = squares[0] / 2 / terms[0, 1]
        if turbulent is None:
            turbulent = math.sqrt(max(np.mean(squares - terms[:, 1] * temperature), 0.0))
        # A purely thermal component still needs a turbulent b above 0.
        values["b"] = ("b", turbulent or 0.01 * rows[0]["b"], 1.0, rows)
        values["temperature"] = ("temperature", float(temperature), 1.0, rows)
    for ion in absorber.ions:
        if ion in by_ion:
            values[absorber.column(ion)] = ("log_n", by_ion[ion]["log_n"], 1.0, [by_ion[ion]])
    return values
