"""Text files as people save them: where encodings, line ends and separators are settled."""

import codecs
import os
import re
import warnings
from collections import Counter
from typing import NamedTuple

import numpy as np

from astroqso import limits
from astroqso.errors import AstroqsoWarning, InputError
from astroqso.io.files import read_bytes
from astroqso.io.tables.numerals import MISSING, parse_number
from astroqso.io.tables.separators import BLANKS, sniff, split_cells

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_FALLBACKS = ("cp1252", "latin-1")
# Other encodings give runs of odd signs in Windows-1252, which Western text seldom has.
_NOT_WESTERN = re.compile(r"[^\0-\x7f\xa0]{2}|[^\0-\x7f\xa0À-ÿ°±µ²³¹·–—‘’“”…]")
_COMMENTS = ("#", "!", "%", "//")
# Fortran drops the letter from an exponent of three digits.
_BARE_EXPONENT = re.compile(r"([+-]?\d*\.\d+)([+-]\d{3})", re.ASCII)
# Thousands separators, as in 1,234.5: the decimal mark after them shows what they are.
_GROUPED = re.compile(r"[+-]?\d{1,3}(?:(?:[, ']\d{3})+\.|(?:[. ']\d{3})+,)\d+", re.ASCII)
_WORDS = dict.fromkeys(MISSING, np.nan) | {"true": 1.0, "false": 0.0}
_WORDS |= {
    sign + word: float(sign + word) for sign in ("", "+", "-") for word in ("inf", "infinity")
}
_TYPOGRAPHY = {"−": "-", "\xa0": " ", "\u202f": " ", "\u2009": " ", "\u200b": ""}
_SPREADSHEET_ERROR = re.compile(r"#(?:N/A|DIV/0!|NUM!|VALUE!|REF!|NAME\?)")
_LAST_DIGITS = set("0123456789.")
_MAX_LINE = 100_000


class Numbers(NamedTuple):
    """A text table: the lines above its first row, and its values as (rows, columns)."""

    preamble: list[str]
    values: np.ndarray


def read_text(path: str | os.PathLike[str]) -> str:
    r"""Return a file's text, with ``\n`` for every line end and no byte-order mark.

    Parameters
    ----------
    path : path-like
        Plain or gzipped text in UTF-8, UTF-16, UTF-32, Windows-1252 or Latin-1.

    Raises
    ------
    InputError
        If the file is missing, too large, or not text.

    Warns
    -----
    AstroqsoWarning
        If the text seems to be in another encoding.
    """
    return decode(read_bytes(path), path)


def decode(content: bytes, path: str | os.PathLike[str]) -> str:
    """Return the text of bytes that were read from `path`."""
    for encoding in _encodings(content):
        try:
            text = content.decode(encoding)
            break
        except UnicodeDecodeError:
            continue
    else:
        raise InputError(f"{path} starts as {encoding.upper()} text, but is damaged or cut short.")
    if "\0" in text:
        raise InputError(f"{path} is not a text file: it holds NUL bytes.")
    if "\r" in text:
        # Windows makes \r\r\n of a \r\n that is written in text mode.
        text = text.replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")
    if encoding in _FALLBACKS and (odd := _NOT_WESTERN.search(text)):
        line = text.count("\n", 0, odd.start()) + 1
        excerpt = text[odd.start() : odd.start() + 20].partition("\n")[0]
        warnings.warn(
            f"{path} is not in UTF-8, so it is read as Western European text, in which line {line} "
            f"has {excerpt!r}. If that is wrong, save it as UTF-8.",
            AstroqsoWarning,
            stacklevel=2,
        )
    # Joined files have marks in the middle, and DOS ends a file with Ctrl-Z.
    return text.replace("\ufeff", "").removesuffix("\x1a")


def _encodings(content: bytes) -> tuple[str, ...]:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return (encoding,)
    # Without a mark, UTF-16 shows as a zero in every other byte.
    even, odd = content[0:400:2], content[1:400:2]
    for high, low, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if 2 * high.count(0) > len(high) and 0 not in low[:8]:
            return (encoding,)
    return ("utf-8", *_FALLBACKS)


def parse_numbers(text: str, path: str | os.PathLike[str]) -> Numbers:
    """Return the table of numbers in a text that was read from `path`.

    Blanks, tabs, commas, semicolons or bars part the columns. Empty cells and columns of words
    become NaN. Any other row that does not fit raises an `InputError` that names its line.
    """
    if not text.isascii():
        text = re.sub(r"(?<=\d)[\xa0\u202f\u2009](?=\d{3}[.,])", "'", text)
        for fancy, plain in _TYPOGRAPHY.items():
            text = text.replace(fancy, plain)
    # Twice the limit leaves room for a blank line after each row.
    if text.count("\n") > 2 * limits.MAX_PIXELS:
        raise InputError(f"{path} has more than {limits.MAX_PIXELS} rows, which is the limit.")
    if not text.strip():
        raise InputError(f"{path} is empty.")
    lines = _SPREADSHEET_ERROR.sub("nan", text).split("\n")
    if max(map(len, lines)) > _MAX_LINE:
        raise InputError(
            f"{path} has a line of more than {_MAX_LINE} characters. Give each pixel its own row."
        )
    separator, numeric = _layout(lines, path)
    start = next(i for i, line in enumerate(lines) if _starts_table(line, separator, numeric))
    if separator == BLANKS and start:
        # Splitting at blanks loses a column that is empty throughout. Tabs in the header show it.
        names, cells = lines[start - 1].split("\t"), _cells(lines[start], "\t")
        if all(names) and len(names) == len(cells) > len(numeric):
            separator, numeric = "\t", _shape(cells)
    values = _read_quickly(lines[start:], separator)
    if values is None or values.shape[1] != len(numeric):
        values = _read_row_by_row(lines, start, separator, numeric, path)
    return Numbers([line.strip(" ") for line in lines[:start] if line.strip(" \t,;")], values)


def _value(cell: str) -> float | None:
    """Return the number that a cell spells, or None."""
    if (value := parse_number(cell)) is not None:
        return value
    if _GROUPED.fullmatch(cell):
        whole, fraction = re.split(r"[.,](?=\d+$)", cell)
        return float(re.sub("[., ']", "", whole) + "." + fraction)
    if match := _BARE_EXPONENT.fullmatch(cell):
        return float("e".join(match.groups()))
    # Fortran fills a field that is too narrow with stars.
    return _WORDS.get(cell.lower().strip("*"))


def _cells(line: str, separator: str) -> list[str]:
    """Return a row's cells: none for a comment, a rule or an empty row."""
    if line.lstrip(' \t"').startswith(_COMMENTS) or not line.strip(' \t,;|"-=+`'):
        return []
    if "#" in line or "!" in line:
        line = re.split(r"\s[#!]", line)[0]
    if separator == BLANKS:
        # A mark at the end of each row would make words of the last column.
        line = line.rstrip().rstrip(",;")
    return split_cells(line.strip().strip("|") if separator == "|" else line, separator)


def _layout(lines: list[str], path: object) -> tuple[str, tuple[bool, ...]]:
    """Return the separator, and which columns hold numbers, that most rows agree on."""
    # Sample the lines. The stride is odd, since every second line may be blank.
    for stride in (len(lines) // 30 | 1, len(lines) // 3000 | 1):
        sample = [line for line in lines[::-stride] if _cells(line, BLANKS)]
        if len(sample) > 10:
            break

    def commonest(separator: str) -> tuple[tuple[bool, ...], int]:
        """Return which cells are numbers in most rows, and in how many rows that is so."""
        rows = [_cells(line, separator) for line in sample if separator.strip(BLANKS) in line]
        shapes = Counter(_shape(cells) for cells in rows if _is_row(cells))
        return (shapes.most_common(1) or [((), 0)])[0]

    def rate(separator: str) -> tuple[int, int]:
        numeric, count = commonest(separator)
        return count, -numeric.count(False)

    separator = sniff(rate)
    numeric, count = commonest(separator)
    if not count:
        example = f" It has lines such as {sample[0].strip()[:60]!r}." if sample else ""
        raise InputError(
            f"{path} holds no table of numbers.{example} Part the columns by blanks, tabs, commas "
            "or semicolons."
        )
    return separator, numeric


def _shape(cells: list[str]) -> tuple[bool, ...]:
    return tuple(_value(cell) is not None for cell in cells)


def _is_row(cells: list[str]) -> bool:
    """Tell whether cells are mostly numbers, as a title's or a header's are not."""
    words = _shape(cells).count(False)
    numbers = sum(_value(cell) is not None and cell[-1:] in _LAST_DIGITS for cell in cells)
    return numbers > words or numbers == words > 1


def _starts_table(line: str, separator: str, numeric: tuple[bool, ...]) -> bool:
    cells = _cells(line, separator)
    if _shape(cells) == numeric:
        return _is_row(cells)
    # A damaged first row must not be skipped as a title. A line with one number is no row.
    if separator == BLANKS and "\t" in line:
        cells = _cells(line, "\t")
    if len(cells) < 2 or not _is_row(cells):
        return False
    damaged = len(cells) == len(numeric) and any(map(str.isdigit, cells[0]))
    return damaged or parse_number(cells[0]) is not None


def _read_quickly(lines: list[str], separator: str) -> np.ndarray | None:
    """Return the values if NumPy's parser takes them, at once or after a change of spelling."""
    delimiter = None if separator == BLANKS else separator
    for respell in (False, True):
        if respell:
            body = "\n".join(lines).replace("D", "e").replace("d", "e")
            if separator != "," and "." not in body:
                body = body.replace(",", ".")
            lines = [line for line in body.split("\n") if line.strip(" \t,;")]
        try:
            return np.loadtxt(lines, delimiter=delimiter, quotechar='"', ndmin=2)
        except ValueError:
            continue
    return None


def _read_row_by_row(
    lines: list[str], start: int, separator: str, numeric: tuple[bool, ...], path: object
) -> np.ndarray:
    rows, marks = [], {}
    # Joined files repeat their header.
    headers = set(lines[:start])
    for number, line in enumerate(lines[start:], start + 1):
        cells = [] if line in headers else _cells(line, separator)
        if not cells:
            continue
        if separator == BLANKS and len(cells) < len(numeric) and "\t" in line:
            cells = _cells(line, "\t")  # Tabs keep the place of an empty cell.
        if not any(cells[len(numeric) :]):
            cells = cells[: len(numeric)]
        if len(cells) != len(numeric):
            raise InputError(
                f"Line {number} of {path} has {len(cells)} columns where most have {len(numeric)}: "
                f"{line.strip()[:60]!r}. Mend it, or start it with # to skip it."
            )
        row = []
        for cell, is_number in zip(cells, numeric, strict=True):
            value = _value(cell) if is_number else np.nan
            if value is None:
                raise InputError(
                    f"Line {number} of {path} has {cell[:30]!r} where a number belongs. "
                    "Mend it, or start the line with # to skip it."
                )
            if value == value and ("," in cell or "." in cell):
                marks[cell.rfind(",") > cell.rfind(".")] = f"{cell!r} in line {number}"
            row.append(value)
        rows.append(row)
    if len(marks) > 1:
        raise InputError(
            f"{path} has both {marks[True]} and {marks[False]}, so either mark may part thousands. "
            "Save it with one decimal mark and no thousands separators."
        )
    return np.array(rows)
