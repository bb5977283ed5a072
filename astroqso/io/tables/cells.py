"""How a table's cell spells a value. Each reader raises a ValueError that gives the cure."""

import re
from collections.abc import Callable

from astroqso.io.tables.numerals import MISSING, to_float

# The marks between thousands that cannot be decimal marks.
_THOUSANDS = re.compile(r"(?<=\d)[' \xa0\u202f\u2009](?=\d{3}(?!\d))")


def is_empty(cell: str) -> bool:
    """Tell whether a cell gives no value."""
    return cell.lower() in MISSING


def large_number(cell: str) -> float:
    """Read a number that may have its thousands parted."""
    if re.fullmatch(r"[1-9]\d{0,2}([,.]\d{3})+", cell):
        raise ValueError("That mark may part thousands or decimals. Write the number without it.")
    return to_float(_THOUSANDS.sub("", cell))


def whole(cell: str) -> int:
    """Read a whole number from 0."""
    # A column with empty cells is often saved as floats.
    if not (match := re.fullmatch(r"(\d+)(?:[.,]0{1,2})?", _THOUSANDS.sub("", cell), re.ASCII)):
        raise ValueError("Write a whole number.")
    return int(match[1])


def count(cell: str) -> int | str:
    """Read a number of components."""
    return "auto" if cell.lower() == "auto" else whole(cell)


def truth(cell: str) -> bool:
    """Read true or false."""
    if cell.lower() not in ("true", "yes", "1", "false", "no", "0"):
        raise ValueError("Write true or false.")
    return cell.lower() in ("true", "yes", "1")


def names(cell: str) -> list[str]:
    """Read names that semicolons or commas part."""
    return [" ".join(name.split()) for name in re.split("[;,]", cell) if name.strip()]


def ranges(cell: str, read: Callable[[str], float] = to_float) -> list[list[float]]:
    """Read pairs of numbers."""
    ends = cell.replace(";", " ").split()
    if len(ends) % 2:
        raise ValueError(
            "Write each range as two numbers, as in '2 30'. "
            "If the column holds something else, rename it."
        )
    return [[read(low), read(high)] for low, high in zip(ends[::2], ends[1::2], strict=True)]


def one_range(cell: str, read: Callable[[str], float] = to_float) -> list[float]:
    """Read one pair of numbers."""
    found = ranges(cell, read)
    if len(found) != 1:
        raise ValueError("Write one range, as in '2 30'.")
    return found[0]


def roles(cell: str) -> dict[str, str | int]:
    """Read the name or the number of the column for each role."""
    pairs = [[word.strip() for word in pair.split("=")] for pair in names(cell)]
    if not all(len(pair) == 2 for pair in pairs):
        raise ValueError("Write roles and columns as in 'wavelength=1;flux=FLUX'.")
    return {role: int(column) if column.isdecimal() else column for role, column in pairs}
