import copy

import numpy as np
import pytest

from astroqso import InputError, fit_job
from astroqso.io.job import job_text
from astroqso.pipeline.demo import prepare_demo


@pytest.fixture
def job(tmp_path):
    return prepare_demo(tmp_path, seed=4, overwrite=False)[0]


def test_a_file_and_a_dict_give_the_same_fit(job, tmp_path):
    (tmp_path / "job.toml").write_text(job_text(job, tmp_path))
    before, stages = copy.deepcopy(job), []
    from_file = fit_job(tmp_path / "job.toml", progress=lambda *report: stages.append(report))
    assert (from_file.seed, from_file.chi2) == (4, fit_job(job).chi2)
    assert stages and job == before
    assert fit_job(job, seed=0).seed == 0


def test_the_readers_keys_reach_it(job, tmp_path):
    x, flux, error = np.loadtxt(tmp_path / "spectrum.txt").T
    np.savetxt(tmp_path / "odd.dat", np.column_stack([error**-2, x / 10, flux]))
    expected = fit_job(job).chi2
    job["spectra"][0] |= {
        "file": tmp_path / "odd.dat",
        "format": "text",
        "columns": {"ivar": 1, "wavelength": 2, "flux": 3},
        "wavelength_unit": "nm",
    }
    assert fit_job(job).chi2 == pytest.approx(expected, abs=0.01)


def test_the_medium_reaches_the_model(job):
    job["spectra"][0]["medium"] = "air"
    result = fit_job(job)
    # Air's refractive index at 6000 Å is 1.000277.
    assert result.components["z"][1] == pytest.approx(2.1498494 * 1.000277 - 1, abs=5e-6)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"spectra": [{"fwhm": 6}]}, "each with a file"),
        ({"absorbers": []}, r"needs \[\[absorbers"),
        ({"absorbers": [{"lines": "MgII"}]}, "Absorber 0 needs z"),
        ({"seed": "1"}, "seed"),
        ({"sead": 1}, "Did you mean 'seed'"),
    ],
)
def test_an_incomplete_job_is_refused(job, change, message):
    with pytest.raises(InputError, match=message):
        fit_job(job | change)
