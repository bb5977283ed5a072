import numpy as np
import pytest
from astropy.table import QTable, Table

import astroqso as q

pytestmark = pytest.mark.filterwarnings("error::astroqso.errors.AstroqsoWarning")

TRUTH = q.AbsorptionModel(q.Voigt("MgII 2796", 1.0, 5, 12.5), q.GaussianLSF(5e4))
SPECTRUM = q.simulate_spectrum(TRUTH, np.arange(5580, 5605, 0.04), seed=1)
PLAIN = "absorber,ion,z,b,log_n,fixed,b_max\n0,MgII,1.0,5.5,12.5,z,9\n1,MgII,1.001,4,12,,\n"


def model(start):
    return q.absorption_model(SPECTRUM, "MgII 2796", start=start, absorbers=[{}, {}])


def check(found):
    assert found.n_components == 2
    assert (found.z_0.value, found.b_0.value, found.log_n_1.value) == (1.0, 5.5, 12)
    assert (found.z_0.fixed, found.z_1.fixed, found.b_0.max) == (True, False, 9)


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (PLAIN, "utf-8"),
        (PLAIN, "utf-8-sig"),
        (PLAIN.replace(",", "\t"), "utf-16"),
        (PLAIN.replace(",", ";").replace(".", ","), "utf-8"),
        (PLAIN.replace("absorber", "Absorber").replace("fixed,b_max", "FIXED,b max"), "utf-8"),
        ("First guess\n\n" + PLAIN + ",,,,,,\n", "utf-8"),
    ],
)
def test_a_start_table_reads_the_same_however_it_was_saved(tmp_path, text, encoding):
    (tmp_path / "start").write_bytes(text.encode(encoding))
    check(model(tmp_path / "start"))


@pytest.mark.parametrize("suffix", [".ecsv", ".fits", None])
def test_astropy_tables(tmp_path, suffix):
    table = QTable(Table.read(PLAIN.replace("fixed", "Fixed"), format="csv"))
    table["b"], table["z_err"] = 1000 * table["b"], 0.0
    table["b"].unit = "m/s"
    if suffix:
        table.write(tmp_path / f"start{suffix}")
    check(model(tmp_path / f"start{suffix}" if suffix else table))


@pytest.mark.parametrize(("right", "wrong"), [("b_max", "bmax"), ("fixed", "fixd")])
def test_a_misspelt_constraint_is_not_dropped_in_silence(tmp_path, right, wrong):
    (tmp_path / "start.csv").write_text(PLAIN.replace(right, wrong))
    with pytest.warns(q.AstroqsoWarning, match=f"{wrong} is ignored. Did you mean {right}"):
        model(tmp_path / "start.csv")


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (PLAIN.replace("5.5", "ca. 5"), "Line 2 .* 'ca. 5' for b"),
        (PLAIN.replace("log_n", "N"), "no column log_n"),
        (PLAIN.replace("b_max", "B"), "two columns b"),
        ("SIMPLE  = T", "as a FITS table"),
    ],
)
def test_a_broken_table_is_refused(tmp_path, text, message):
    (tmp_path / "start.csv").write_text(text)
    with pytest.raises(q.InputError, match=message):
        model(tmp_path / "start.csv")
