import contextlib

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_array_equal

from astroqso import limits
from astroqso.errors import AstroqsoWarning, InputError
from astroqso.io.tables.text import decode, parse_numbers, read_text

ROWS = [[4000.5, 1.25, 0.5], [4001.5, -0.002, 0.25]]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("end", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "latin-1"]
)
def test_encodings_and_line_ends(tmp_path, encoding, end):
    (tmp_path / "a").write_bytes(f"# in Å{end}b = 1{end}".encode(encoding))
    assert read_text(tmp_path / "a") == "# in Å\nb = 1\n"


@pytest.mark.parametrize(
    "content",
    [
        "波长".encode("gbk"),
        "星".encode("gbk"),
        "波長".encode("big5"),
        "ソ".encode("cp932"),
        "파장".encode("cp949"),
        "поток".encode("cp1251"),
        "Å".encode("cp850"),
        "Å".encode() + "é".encode("latin-1"),
    ],
)
def test_another_encoding_is_not_misread_in_silence(content):
    with pytest.warns(AstroqsoWarning, match="line 2 has .* save it as UTF-8"):
        decode(b"id\n" + content + b",1\n", "a")


@pytest.mark.filterwarnings("error")
def test_western_text_brings_no_warning():
    text = "Müller’s spectrum, ±2 Ångström,\xa0à 1 µm"
    assert decode(text.encode("cp1252"), "a") == text


@pytest.mark.parametrize("content", [b"\0\0\0\1\2", "text".encode("utf-16")[:-1]])
def test_what_is_not_text(content):
    with pytest.raises(InputError, match=r"not a text file|cut short"):
        decode(content, "a")


@pytest.mark.parametrize(
    "text",
    [
        "4000.5 1.25 0.5\n4001.5 -0.002 0.25",
        "4000.5,1.25,0.5\n4001.5,-0.002,0.25\n",
        "4000.5 , 1.25 , 0.5\n4001.5 , -0.002 , 0.25\n",
        "4000,5;1,25;0,5\n;;\n4001,5;-0,002;0,25\n",
        "4000,5 1,25 0,5\n\n4001,5 -2,0E-003 0,25\n",
        "4000.5\t\t1.25\t0.5\t\n4001.5\t-0.002\t\t0.25\n",
        '"4000,5","1,25","0,5"\n"4001,5","-0,002","0,25"\n',
        '"4,000.5",1.25,0.5\n"4,001.5",-0.002,0.25\n',
        "4.000,5;1,25;0,5\n4\xa0001,5;−0,002;0,25\n",
        "4.0005D+03 1.25d0 .5\n4001.5 -2.0-003 +0.25 ! note\n",
        "| 4000.5 | 1.25 | 0.5 |\n|---|---|---|\n| 4001.5 | -0.002 | 0.25 |\n",
        "Night 2 of 3\n2\nw f e\n4000.5 1.25 0.5 # note\nw f e\n4001.5 -0.002 0.25\n",
    ],
)
def test_spellings_of_one_table(text):
    assert_array_equal(parse_numbers(text, "a").values, ROWS)


@pytest.mark.parametrize("separator", [",", ";", "\t"])
@pytest.mark.parametrize("cell", ["", "NaN", "#N/A", "INDEF", "*****"])
def test_a_missing_cell_keeps_its_place(separator, cell):
    rows = [["1.5", "2.5", "3.5"]] * 200
    rows[101] = ["1.5", cell, "3.5"]
    values = parse_numbers("\n".join(map(separator.join, rows)), "a").values
    assert_array_equal(values[100:102], [[1.5, 2.5, 3.5], [1.5, np.nan, 3.5]])


def test_empty_columns_and_first_cells_keep_their_place():
    values = parse_numbers("a\tb\tc\n1\t\t3\n#DIV/0!\t\t3\n1\t\t3\n", "a").values
    assert_array_equal(values, [[1, np.nan, 3], [np.nan, np.nan, 3], [1, np.nan, 3]])


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("1 2 3\n1 2 3\n1 2\n", "Line 3 .* 2 columns"),
        ("1 2 x3\n1 2 3\n1 2 3\n", "Line 1 .* 'x3'"),
        ("4,000\t1.5\n4,001\t1.5\n", "thousands"),
        ("only words\n", "no table"),
        ("", "is empty"),
        ("ca 1\t2\t3\n1\t2\t3\n1\t2\t3\n", "Line 1 "),
        ("ca.1,2,3\n1,2,3\n1,2,3\n", "Line 1 .* 'ca.1'"),
        ("1 2\n" * 300, "more than 100 rows"),
        ("1 " * 60_000, "its own row"),
    ],
    ids=lambda text: text[:12],
)
def test_faults_are_named(monkeypatch, text, message):
    monkeypatch.setattr(limits, "MAX_PIXELS", 100)
    with pytest.raises(InputError, match=message):
        parse_numbers(text, "a")


@given(
    st.lists(st.tuples(*[st.floats(allow_nan=False, allow_infinity=False)] * 3), min_size=1),
    st.sampled_from([(" ", "."), (",", "."), (", ", "."), (";", ","), ("\t", ","), (" ", ",")]),
    st.sampled_from("eED"),
)
def test_any_numbers_come_back_exactly(rows, marks, exponent):
    separator, point = marks
    cells = [[repr(x).replace(".", point).replace("e", exponent) for x in row] for row in rows]
    assert_array_equal(parse_numbers("\n".join(map(separator.join, cells)), "a").values, rows)


@given(st.text('0123456789 \t\n\n,;.|"#!-+eDn', max_size=60))
def test_any_text_gives_a_table_or_our_error(text):
    with contextlib.suppress(InputError):
        assert parse_numbers(text, "a").values.ndim == 2


@pytest.mark.parametrize("mark", [",", ";"])
def test_a_mark_at_the_end_of_each_row_costs_no_column(mark):
    text = "".join(f"{x} {flux} {error}{mark}\n" for x, flux, error in ROWS)
    assert_array_equal(parse_numbers(text, "a").values, ROWS)
