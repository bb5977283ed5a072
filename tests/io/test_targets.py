import csv
import io

import pytest
from astropy import units as u
from astropy.table import MaskedColumn, Table
from hypothesis import given, settings
from hypothesis import strategies as st

from astroqso.errors import AstroqsoWarning, InputError
from astroqso.io.job import TABLE_KEYS, TOP_KEYS
from astroqso.io.tables.targets import COLUMNS, Target, Targets

pytestmark = pytest.mark.filterwarnings("error::astroqso.errors.AstroqsoWarning")

HEADER = "id,file,z_min,z_max"
PLAIN = f"{HEADER},lines,resolution\n007,Jé.txt,1.5,1.625,MgII 2796;MgII 2803,45000\n"


@pytest.fixture
def read(tmp_path):
    def read(text, encoding="utf-8"):
        (tmp_path / "t.csv").write_bytes(text.encode(encoding))
        return list(Targets(tmp_path / "t.csv"))

    return read


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (PLAIN, "utf-8"),
        (PLAIN, "utf-8-sig"),
        (PLAIN, "cp1252"),
        (PLAIN.replace(",", "\t").replace("\n", "\r\n"), "utf-16"),
        (PLAIN.replace(",", " , ").rstrip(), "utf-8"),
        (PLAIN.replace(HEADER, "ID,File,Z min,z-max"), "utf-8"),
        (PLAIN.replace("45000", "45\u202f000"), "utf-8"),
        (PLAIN.replace("45000", "4.5e4,,"), "utf-8"),
        ("Mg II sample, 2026\n\n" + PLAIN + ",,,,,\n# the end\n" + PLAIN.split("\n")[0], "utf-8"),
        ("# " + PLAIN, "utf-8"),
        (
            "sep=;\nid;file;z_min;z_max;lines;resolution\n"
            '007;Jé.txt;1,5;1,625;"MgII 2796;MgII 2803";45000\n',
            "utf-8",
        ),
        (
            "resolution  id   file    z_min z_max  lines\n"
            '45000       007  Jé.txt  1.5   1.625  "MgII 2796;MgII 2803"\n',
            "utf-8",
        ),
    ],
)
def test_a_table_reads_the_same_however_it_was_saved(read, tmp_path, text, encoding):
    keys = {"file": str(tmp_path / "Jé.txt"), "z": [1.5, 1.625], "resolution": 45000}
    assert read(text, encoding) == [Target("007", keys | {"lines": ["MgII 2796", "MgII 2803"]})]


def test_every_key_that_fits_in_a_cell_has_a_column():
    keys = {*TOP_KEYS, *TABLE_KEYS["spectra"], *TABLE_KEYS["absorbers"]}
    assert keys - COLUMNS.keys() == {"z", "transitions", "result", "edits", *TABLE_KEYS}
    assert COLUMNS.keys() - keys == {"z_min", "z_max"}


@pytest.mark.parametrize(
    ("column", "cell", "value"),
    [
        ("b", "2 30", [2, 30]),
        ("log_n", "11.5;14", [11.5, 14]),
        ("windows", "950.125 960; 5000 5010", [[950.125, 960], [5000, 5010]]),
        ("components", "3.0", 3),
        ("components", "Auto", "auto"),
        ("lines", '"MgII 2796, FeII"', ["MgII 2796", "FeII"]),
        ("medium", "AIR", "air"),
        ("columns", "wavelength=1; flux = FLUX", {"wavelength": 1, "flux": "FLUX"}),
        ("heliocentric", "−12.5", -12.5),
        ("average_pixels", "FALSE", False),
        ("fwhm", "", None),
        ("fwhm", "nan", None),
    ],
)
def test_cells_become_job_keys(read, column, cell, value):
    (target,) = read(f"{HEADER},{column}\na,f,1,2,{cell}\n")
    assert (target.keys.get(column), target.fault) == (value, "")


@pytest.mark.parametrize(
    ("column", "cell"),
    [
        ("resolution", "120.000"),
        ("resolution", '"120,000"'),
        ("fwhm", "6 km/s"),
        ("fwhm", "inf"),
        ("b", "45.2"),
        ("components", "2.5"),
    ],
)
def test_a_bad_cell_is_the_fault_of_its_row_alone(read, column, cell):
    bad, empty, good = read(f"{HEADER},{column}\na,f,1,2,{cell}\nb,f,,2\nc,f,1,2\n")
    assert f"for {column}." in bad.fault
    assert (empty.fault, good.fault) == ("The table gives no z_min.", "")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "no column id, file, z_min, z_max"),
        ("id,file,zmin,z_max\n", "no column z_min"),
        (f"{HEADER},fwhm,FWHM\n", "two columns fwhm"),
        (f"{HEADER}\na,f,1,2\nb,f,1,2\n\na ,g,1,2\n", "Duplicate id 'a' in lines 2 and 5"),
        (f"{HEADER}\n,f,1,2\n", "Line 2 .* has the id ''"),
        (f"{HEADER}\na,f,1,5,1,6\n", "Line 2 .* has 6 cells"),
        (f"{HEADER}\na,f,1\n", "Line 2 .* has 3 cells"),
        (f'{HEADER},note\na,f,1,2,"odd\nb,f,1,2,\n', "line 2 .* not closed"),
        (f'{HEADER},note\na,f,1,2,"odd\nb,f,1,2\n', "line 2 .* not closed"),
    ],
)
def test_a_broken_table_is_refused(read, text, message):
    with pytest.raises(InputError, match=message):
        read(text)


def test_other_columns_are_ignored_with_a_note_for_a_near_miss(read):
    others = "ion,z,significance,ratio,ew,flags,ra,dec,snr,name"
    (target,) = read(f"{HEADER},{others}\na,f,1,2,CIV,1.5,9,2,0.1,,1,2,3,x\n")
    assert target.keys.keys() == {"file", "z"}
    for name, key in (("resolutoin", "resolution"), ("FWHM (km/s)", "fwhm"), ("line", "lines")):
        with pytest.warns(AstroqsoWarning, match=f"Did you mean {key}"):
            read(f"{HEADER},{name}\n")


def test_a_row_that_starts_with_a_hash_is_not_dropped_silently(read):
    with pytest.warns(AstroqsoWarning, match="Line 2 starts with #"):
        assert [each.id for each in read(f'{HEADER}\n#1,f,1,2\n"#2",f,1,2\n')] == ["#2"]


def test_astropy_tables_and_ecsv(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    table = Table({"id": ["007", "8"], "file": ["f", "g"], "z_min": [0.1, 1], "z_max": [0.3, 2]})
    table["fwhm"] = MaskedColumn([6.5, 0], mask=[False, True], unit=u.km / u.s)
    table["ra"] = [1, 2] * u.deg
    table.write("t.ecsv")
    expected = [
        Target("007", {"file": str(tmp_path / "f"), "z": [0.1, 0.3], "fwhm": 6.5}),
        Target("8", {"file": str(tmp_path / "g"), "z": [1, 2]}),
    ]
    assert list(Targets(table)) == list(Targets("t.ecsv")) == expected
    table["fwhm"].unit = u.AA
    with pytest.raises(InputError, match="fwhm is in Angstrom"):
        Targets(table)


@settings(max_examples=60)
@given(st.sets(st.text().map(str.strip).filter(str.isprintable).filter(bool), max_size=5))
def test_any_printable_id_is_kept(tmp_path_factory, ids):
    text, path = io.StringIO(), tmp_path_factory.getbasetemp() / "ids.csv"
    rows = [HEADER.split(","), *([name, "f", 1, 2] for name in ids)]
    csv.writer(text, quoting=csv.QUOTE_ALL).writerows(rows)
    path.write_text(text.getvalue(), encoding="utf-8")
    assert Targets(path).ids == sorted(ids)


def test_a_non_breaking_space_in_an_id_is_a_blank(tmp_path):
    path = tmp_path / "targets.csv"
    path.write_text("id,file,z_min,z_max\nQ\xa00002,a.txt,1,2\n", encoding="utf-8")
    assert Targets(path).ids == [target.id for target in Targets(path)] == ["Q 0002"]


@pytest.mark.parametrize(
    ("column", "cell", "value"),
    [("budget", "200\xa0000", 200_000), ("interlopers", "Yes", True), ("interlopers", "no", False)],
)
def test_cells_as_spreadsheets_show_them(read, column, cell, value):
    (target,) = read(f"{HEADER},{column}\na,f,1,2,{cell}\n")
    assert target.keys[column] == value


@pytest.mark.parametrize(
    ("header", "message"),
    [
        ("id,file,z_min,zmax,z_quasar", "no column z_max in"),
        ("name,file,z_quasar", "no column id in"),
        ("id,file,z_qso", "no column z_min, z_max in .* id,file,z_quasar"),
    ],
)
def test_a_slip_in_the_header_is_named_for_the_kind_of_table(read, header, message):
    with pytest.raises(InputError, match=message):
        read(f"{header}\n")


def test_a_key_that_a_sight_line_lacks_is_not_passed_over_in_silence(read):
    with pytest.warns(AstroqsoWarning, match="prior has no effect") as caught:
        read("id,file,z_quasar,prior,b\nq,f,2.5,flat,-41.2\n")
    assert len(caught) == 1


def test_any_row_of_a_quasar_may_fill_a_column():
    rows = [("q", "blue", "", "1.5"), ("q", "red", "2.5", "")]
    targets = Targets(Table(rows=rows, names=["id", "file", "z_quasar", "ra"]))
    assert targets.others() == (["z_quasar", "ra"], {"q": ["2.5", "1.5"]})
