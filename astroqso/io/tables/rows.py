"""Tables that people type: a header of known names, above rows of text."""

from __future__ import annotations

import csv
import difflib
import re
import warnings
from collections.abc import Collection, Iterator, Sequence

from astropy.table import Table

from astroqso.errors import AstroqsoWarning, InputError
from astroqso.io.tables.separators import BLANKS, dialect, sniff, split_cells


class NoHeader(InputError):
    """No line names all the required columns. The ``nearest`` line has these names."""

    def __init__(self, message: str, nearest: Sequence[str] = ()) -> None:
        super().__init__(message)
        self.nearest = nearest


class Rows:
    """The rows of a text, below the first line that names all ``required`` columns.

    Attributes
    ----------
    name : str
        What messages call the table.
    columns : list of str
        The header's names, as `column_name` spells them.
    skipped : set of int
        The lines read so far that start with #, but look like rows.
    """

    def __init__(self, text: str, name: str, required: Sequence[str]) -> None:
        self._text, self.name, self._required = text, name, required
        self._header_line, self._separator, self.columns = self._header()
        self.skipped: set[int] = set()

    def _lines(self) -> Iterator[tuple[int, str]]:
        # A list of all lines would take several times the memory of the text.
        for number, match in enumerate(re.finditer(r"[^\n]*\n|[^\n]+", self._text), 1):
            yield number, match[0]

    def _header(self) -> tuple[int, str, list[str]]:
        """Return the header's line, separator and names. A title may stand above it."""
        required, nearest = set(self._required), list[str]()
        for number, line in self._lines():
            if number > 200:
                break
            separator, names = self._as_header(line.lstrip("# ")[:100_000])
            if required <= set(names):
                return number, separator, names
            if len(required & {*names}) > len(required & {*nearest}):
                nearest = names
        missing = ", ".join(name for name in self._required if name not in nearest)
        found = f" It has {', '.join(nearest)[:200]}." if nearest else ""
        raise NoHeader(
            f"There is no column {missing} in {self.name}.{found} "
            f"Start it with the header {','.join(self._required)}.",
            nearest,
        )

    def _as_header(self, line: str) -> tuple[str, list[str]]:
        """Return the separator that shows most of the required names in a line, and its names."""

        def names(separator: str) -> list[str]:
            return list(map(column_name, split_cells(line.rstrip("\n"), separator)))

        # Blanks come last, since a cell between tabs may hold them, as "MgII 2796" does.
        best = sniff(lambda each: (len({*self._required} & {*names(each)}), each != BLANKS))
        return best, names(best)

    def __iter__(self) -> Iterator[tuple[int, dict[str, str]]]:
        """Yield each row's line and cells."""
        width, needed = len(self.columns), 1 + max(map(self.columns.index, self._required))
        number, within_row = 0, False

        def lines() -> Iterator[str]:
            nonlocal number, within_row
            for index, line in self._lines():
                if index <= self._header_line:
                    continue
                if within_row or not line.lstrip().startswith("#"):
                    number, within_row = number if within_row else index, True
                    yield line
                elif re.match(r"#\S", line) and self._separator in line:
                    self.skipped.add(index)

        try:
            for cells in csv.reader(lines(), **dialect(self._separator)):
                within_row, cells = False, [_trimmed(cell) for cell in cells]
                # Joined files repeat their header.
                if not any(cells) or {cell.lower() for cell in cells} >= {*self._required}:
                    continue
                # A cell with a line break and a row's worth of separators holds the next rows.
                if any(c.partition("\n")[2].count(self._separator) >= needed - 1 for c in cells):
                    raise csv.Error("a quotation mark is not closed")
                if len(cells) < needed or any(cells[width:]):
                    raise InputError(
                        f"Line {number} of {self.name} has {len(cells)} cells, but the header has "
                        f"{width}. Put a cell that holds {self._separator!r} in quotation marks, "
                        "or start the line with # to skip it."
                    )
                yield number, dict(zip(self.columns, cells + [""] * width, strict=False))
        except csv.Error as error:
            raise InputError(f"Cannot read line {number} of {self.name}: {error}.") from None


def column_name(cell: str) -> str:
    """Return a column's name in lower case, with underscores between its words."""
    return re.sub(r"[\s-]+", "_", _trimmed(cell).lower())


def check_columns(names: list[str], known: Collection[str], table: str) -> None:
    """Refuse a known column that is there twice, and warn of one that is nearly known."""
    for name in names:
        if name not in known:
            # A unit may follow the name, as in "fwhm (km/s)".
            stem = re.split(r"_?[(\[]", name)[0]
            for key in difflib.get_close_matches(stem, known, n=1, cutoff=0.8):
                note(table, f"The column {name} is ignored. Did you mean {key}?")
        elif names.count(name) > 1:
            raise InputError(f"There are two columns {name} in {table}. Keep one.")


def note(table: str, message: str) -> None:
    """Warn of something in a table."""
    warnings.warn(f"In {table}: {message}", AstroqsoWarning, stacklevel=2)


def read_ecsv(text: str, name: str) -> Table:
    """Return the table in a text that was read from the file ``name``."""
    try:
        return Table.read(text.split("\n"), format="ascii.ecsv")
    except Exception as error:  # Astropy's readers raise many kinds.
        raise InputError(f"Cannot read {name} as ECSV: {error}") from None


def _trimmed(cell: str) -> str:
    return cell.replace("\u200b", "").strip()
