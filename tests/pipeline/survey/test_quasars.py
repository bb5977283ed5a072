import numpy as np
import pytest
from sightline.sky import observe

from astroqso import InputError, fit_survey

TABLE = """id,file,z_quasar,fwhm,ra,plate
a,blue.txt,2.7,40,10.5,007
b,empty.txt,2.7,40,11,12
a,red.txt,2.7,20,10.5,007
c,blue.txt,2.7,40,,
c,red.txt,2.8,20,,
"""


@pytest.fixture
def folder(tmp_path):
    clouds = [("SiIV", 2.5, 15, 13.6)]
    for name, spectrum in {
        "blue": observe(clouds, 4700, 4893, fwhm=40),
        "red": observe(clouds, 4895, 5100, fwhm=20, seed=1),
        "empty": observe([], 4700, 4900, fwhm=40),
    }.items():
        columns = spectrum.spectral_axis.value, spectrum.flux.value, spectrum.uncertainty.array
        np.savetxt(tmp_path / f"{name}.txt", np.column_stack(columns))
    (tmp_path / "quasars.csv").write_text(TABLE)
    return tmp_path


def test_quasars_are_fitted_whole_and_resumed(folder, client):
    def run():
        return fit_survey(folder / "quasars.csv", None, folder / "out", client=client)

    survey = run()
    assert (survey.total, survey.fitted, survey.failed) == (3, 2, 1)
    assert "differ in z_quasar" in survey.first_failure
    (row,) = survey.totals[survey.totals["n_components"] > 0]
    assert (row["id"], row["ion"], row["ra"], row["plate"]) == ("a", "SiIV", 10.5, "007")
    assert row["log_n_low"] < 13.6 < row["log_n_high"]
    (empty,) = survey.totals[survey.totals["id"] == "b"]
    assert (empty["flags"], empty["z_quasar"]) == ("not_detected", 2.7)
    (cloud,) = survey.catalogue
    assert (cloud["system"], cloud["ra"], cloud["plate"]) == (row["system"], 10.5, "007")
    assert run().reused == 2
    with (folder / "red.txt").open("a") as file:
        file.write("5101 1 0.025\n")
    assert run().fitted == 1


def test_a_template_of_absorbers_is_refused(folder, client):
    with pytest.raises(InputError, match="takes no absorbers"):
        fit_survey(folder / "quasars.csv", {"absorbers": [{"lines": "CIV"}]}, folder, client=client)


def test_absorbers_have_totals_and_their_own_columns(tmp_path, make_sample, client):
    sample = make_sample(tmp_path, 2)
    sample.simulate("1.txt", sample.z[1], 8.0, seed=1)
    for row, ion in zip(sample.rows, ("one", "two"), strict=True):
        row["ion"] = ion
    sample.rows[0] |= {"velocity": ".5", "bal": "True"}
    sample.save()
    survey = fit_survey(sample.table, sample.job, tmp_path / "out", client=client)
    totals, (cloud,) = survey.totals, survey.catalogue
    assert (cloud["ion"], cloud["target_ion"], cloud["target_velocity"]) == ("MgII", "one", 0.5)
    assert totals["bal"].tolist() == [True, None] and totals["bal"].dtype == bool
    assert survey.status["target_velocity"].tolist() == [0.5, None]
    assert list(totals["target_ion"]) == ["one", "two"]
    assert totals["log_n"][0] == pytest.approx(sample.log_n[0], abs=0.06)
    assert "upper_limit" in totals["flags"][1]
