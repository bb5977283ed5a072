"""The output folder: a record for each target, and the tables that are made from the records."""

from __future__ import annotations

import csv
import hashlib
import json
import math
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
from astropy.table import Column, Table

from astroqso import __version__
from astroqso.errors import InputError
from astroqso.io.files import atomic_write
from astroqso.pipeline.survey.messages import Record

FORMAT = 1
CATALOGUE, TOTALS, STATUS = "catalogue.ecsv", "totals.ecsv", "status.ecsv"

# Each column's type and unit.
_Layout = dict[str, tuple[str, str | None]]

_TYPES = {"int": np.int64, "float": np.float64, "bool": np.bool_, "str": np.str_}
_WHOLE = r"(0|[1-9]\d{0,14})"
# How a cell of a user's column shows its type.
_FORMS = {
    "bool": "True|False",
    "int": rf"[+-]?{_WHOLE}",
    "float": rf"(?i)[+-]?(({_WHOLE}(\.\d*)?|\.\d+)(e[+-]?\d+)?|nan|inf)",
}
# A catalogue has these columns even if no target was fitted.
_CATALOGUE: _Layout = {
    "id": ("str", None),
    **dict.fromkeys(("absorber", "component"), ("int", None)),
    "ion": ("str", None),
    **dict.fromkeys(("z", "z_err"), ("float", None)),
    **dict.fromkeys(("b", "b_err"), ("float", "km / s")),
    **dict.fromkeys(("log_n", "log_n_err"), ("float", None)),
}
_TOTALS: _Layout = {
    **dict.fromkeys(("id", "ion"), ("str", None)),
    "n_components": ("int", None),
    **dict.fromkeys(("log_n", "log_n_err", "log_n_low", "log_n_high"), ("float", None)),
    "flags": ("str", None),
}
_STATUS: _Layout = {
    **dict.fromkeys(("id", "status", "message"), ("str", None)),
    "n_components": ("int", None),
    "chi2": ("float", None),
    **dict.fromkeys(("n_pixels", "seed"), ("int", None)),
    "figure": ("str", None),
}


def file_name(name: str) -> str:
    """Return a relative path, without a suffix, that is safe for any id and is no other's.

    The digest tells apart ids that differ only in case or in signs, and spreads a million files
    over 256 folders.
    """
    digest = hashlib.sha256(name.encode()).hexdigest()
    return f"{digest[:2]}/{re.sub(r'[^A-Za-z0-9+]+', '_', name)[:60]}-{digest[:20]}"


class Store:
    """The records in one output folder."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder

    @contextmanager
    def locked(self) -> Iterator[None]:
        """Make the folder, and keep a second survey out of it. A killed run leaves no lock."""
        import locket

        for table in (self.folder / name for name in (CATALOGUE, TOTALS, STATUS)):
            if not _is_ours(table):
                raise InputError(f"{table} is not a survey's. Move it, or choose another folder.")
        try:
            (self.folder / "targets").mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise InputError(f"Cannot make the folder {self.folder}: {error.strerror}.") from None
        lock = locket.lock_file(str(self.folder.resolve() / "targets" / "lock"), timeout=0)
        try:
            with suppress(OSError):  # Some clusters' file systems have no locks.
                lock.acquire()
        except locket.LockError:
            raise InputError(
                f"Another survey is writing to {self.folder}. Wait, or choose another folder."
            ) from None
        try:
            yield
        finally:
            with suppress(locket.LockError):
                lock.release()

    def _path(self, name: str) -> Path:
        return self.folder / f"targets/{file_name(name)}.json"

    def read(self, name: str) -> Record | None:
        """Return a target's record, or None if it is missing or damaged."""
        path = self._path(name)
        try:
            stored = json.loads(path.read_bytes())
            if stored["format"] <= FORMAT:
                record = stored["record"]
                return record if stored["checksum"] == _checksum(record) else None
        except (OSError, ValueError, LookupError, TypeError):
            return None
        raise InputError(
            f"{path} is in format {stored['format']}, from a later astroqso than {__version__}. "
            "Upgrade, or choose another folder."
        )

    def fingerprint(self, name: str, figures: bool) -> str | None:
        """Return the fingerprint of a target's fit, if that is stored with all that is wanted."""
        record = self.read(name) or {}
        if figures and not (self.folder / record.get("figure", "")).is_file():
            return None
        return record.get("fingerprint")

    def write(self, record: Record, figure: bytes | None = None) -> None:
        """Store a record and its figure, in an order that never pairs those of different fits."""
        record, path = record | {"version": __version__}, self._path(record["id"])
        picture = f"figures/{file_name(record['id'])}.png"
        with suppress(OSError):
            path.unlink()
        with suppress(OSError):
            (self.folder / picture).unlink()
        if figure is not None:
            record["figure"] = picture
            with atomic_write(self.folder / picture, overwrite=True) as temporary:
                temporary.write_bytes(figure)
        stored = {"format": FORMAT, "checksum": _checksum(record), "record": record}
        with atomic_write(path, overwrite=True) as temporary:
            temporary.write_text(json.dumps(stored), encoding="ascii")

    def _records(self, ids: Sequence[str]) -> Iterator[Record]:
        for name in ids:
            if (record := self.read(name)) is None:
                raise InputError(
                    f"{self._path(name)} was removed or damaged while the survey ran. "
                    "Run the same command again."
                )
            yield record

    def write_tables(
        self, ids: Sequence[str], names: Sequence[str] = (), cells: Mapping[str, list[str]] = {}
    ) -> None:
        """Write the catalogue, the totals and the status of these targets, one record at a time.

        The user's own columns, with these ``names`` and each id's ``cells``, go into all three.
        """
        layouts, versions = {"components": dict(_CATALOGUE), "totals": dict(_TOTALS)}, set()
        for record in self._records(ids):
            versions.add(record["version"])
            for name, layout in layouts.items():
                for key, column in record.get(name, {}).items():
                    layout.setdefault(key, (column["type"], column["unit"]))
        taken, own = set(_STATUS).union(*layouts.values()), dict[str, tuple[str, str | None]]()
        for index, name in enumerate(names):
            while name in taken or name in own:
                name = f"target_{name}"
            own[name] = _kind(row[index] for row in cells.values()), None
        meta = {"astroqso_survey": FORMAT, "versions": sorted(versions)}
        with (
            _ecsv(self.folder / STATUS, _STATUS | own, meta) as status,
            _ecsv(self.folder / CATALOGUE, layouts["components"] | own, meta) as catalogue,
            _ecsv(self.folder / TOTALS, layouts["totals"] | own, meta) as totals,
        ):
            for record in self._records(ids):
                record["message"] = " ".join(record["message"].split())
                passed = cells.get(record["id"], [])
                status.writerow([*(record.get(key, "") for key in _STATUS), *passed])
                rows = _rows(record, record.get("components", {}), layouts["components"])
                catalogue.writerows([*row, *passed] for row in rows)
                if record["status"] == "ok":
                    rows = _rows(record, _totals_of(record), layouts["totals"])
                    totals.writerows([*row, *passed] for row in rows)


def _totals_of(record: Record) -> dict[str, Any]:
    """Return a record's totals, or else one row that says why it has none."""
    if "totals" not in record:  # Release 0.1.0 stored none.
        return {"flags": {"values": ["not_stored"]}}
    if record["totals"]["ion"]["values"]:
        return record["totals"]
    return {"flags": {"values": ["not_detected"]}, "n_components": {"values": [0]}}


def _rows(record: Record, stored: dict[str, Any], layout: _Layout) -> Iterator[tuple[Any, ...]]:
    columns = {key: each["values"] for key, each in stored.items()}
    count = max(map(len, columns.values()), default=0)
    columns["id"] = [record["id"]] * count
    cells = [
        columns.get(key, [math.nan if kind == "float" else ""] * count)
        for key, (kind, _) in layout.items()
    ]
    return zip(*cells, strict=True)


def _kind(cells: Iterable[str]) -> str:
    """Return the type of a user's column. Numbers such as 007, and long ones, stay text."""
    kinds = set()
    for cell in filter(None, cells):
        kinds.add(next((k for k, form in _FORMS.items() if re.fullmatch(form, cell)), "str"))
    if kinds == {"int", "float"}:
        return "float"
    return kinds.pop() if len(kinds) == 1 else "str"


def _checksum(record: Record) -> str:
    return hashlib.sha256(json.dumps(record).encode()).hexdigest()[:16]


def _is_ours(table: Path) -> bool:
    """Return whether a survey may replace this file."""
    try:
        with table.open("rb") as file:
            return b"astroqso_survey" in file.read(20_000)
    except (FileNotFoundError, NotADirectoryError):
        return True
    except OSError:
        return False


@contextmanager
def _ecsv(path: Path, layout: _Layout, meta: dict[str, Any]) -> Iterator[Any]:
    """Yield a writer of rows below astropy's header. Astropy itself writes only whole tables."""
    columns = [Column([], key, _TYPES[kind], unit=unit) for key, (kind, unit) in layout.items()]
    with (
        atomic_write(path, overwrite=True) as temporary,
        temporary.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file,
    ):
        Table(columns, meta=meta).write(file, format="ascii.ecsv")
        yield csv.writer(file, delimiter=" ", quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
