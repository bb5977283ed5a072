"""Fits of Lyman breaks that were computed without the engine."""

import numpy as np
import pytest
from astropy import units as u
from astropy.nddata import StdDevUncertainty
from engine.hydrogen import observed, true_depth
from specutils import Spectrum

from astroqso import Result, Voigt, absorption_model, decompose, find_lines
from astroqso.atomic import is_limit
from astroqso.models.access import plan_of


@pytest.mark.parametrize("log_n", [16.5, 17.2, 17.8])
@pytest.mark.parametrize("components", [1, "auto"])
def test_a_partial_break_measures_the_column(log_n, components):
    spectrum = observed([(3.0, 25, log_n)], 3550, 3800)
    result = decompose(spectrum, "HI", z=3.0003, fwhm=20, components=components, seed=1)
    (total,) = result.totals
    assert total["log_n"] == pytest.approx(log_n, abs=0.02)
    assert total["log_n_low"] < total["log_n"] < total["log_n_high"] < log_n + 0.1


def test_a_break_is_fitted_where_no_line_is_covered():
    x = np.linspace(3400, 3630, 2000)
    flux = np.exp(-true_depth("HI", x, 3.0, 25, 17.3))
    flux += np.random.default_rng(1).normal(0, 0.02, x.size)
    error = StdDevUncertainty(np.full(x.size, 0.02))
    spectrum = Spectrum(spectral_axis=x * u.AA, flux=flux * u.one, uncertainty=error)
    result = decompose(spectrum, "HI", z=3.0, fwhm=20, continuum="normalized", seed=1)
    assert result.totals["log_n"][0] == pytest.approx(17.3, abs=0.02)


def test_a_black_break_gives_a_lower_limit():
    spectrum = observed([(3.0, 25, 18.6)], 3550, 3720, snr=15)
    (total,) = decompose(spectrum, "HI", z=3.0, fwhm=20, seed=1).totals
    assert 17.7 < total["log_n_low"] < 18.6
    assert total["log_n_high"] == np.inf and "lower_limit" in total["flags"]


def test_two_breaks_and_a_doublet_below_both():
    spectrum = observed([(3.0, 25, 16.9), (2.8, 30, 17.1)], 3300, 3780)
    doublet, x = ["CIV 1548", "CIV 1550"], spectrum.spectral_axis.value
    spectrum.flux[:] *= np.exp(-Voigt(doublet, 1.15, 60, 14.2)(x))
    gas = [{"lines": "HI", "z": 3.0}, {"lines": "HI", "z": 2.8}, {"lines": doublet, "z": 1.15}]
    totals = decompose(spectrum, absorbers=gas, fwhm=20, seed=1).totals
    np.testing.assert_allclose(totals["log_n"], [16.9, 17.1, 14.2], atol=0.04)


def test_the_series_stays_whole_beside_its_break():
    model = absorption_model(observed([(3.0, 25, 16.6)], 3550, 3800), "HI", z=3.0, fwhm=20)
    (absorber,) = plan_of(model).absorbers
    assert is_limit(absorber.lines[0]) and list(absorber.lines[1:26]) == find_lines("HI")[:25]
    assert plan_of(model).windows[0].low < 3615 and plan_of(model).windows[0].high > 3715


@pytest.mark.parametrize(("lines", "passed"), [("HI", 0.38), (["HI 930", "HI 937"], 1.0)])
def test_a_saved_result_keeps_its_break_or_its_lack_of_one(tmp_path, lines, passed):
    spectrum = observed([(3.0, 25, 17.2)], 3550, 3800, snr=200)
    keys = {"b": 25, "log_n": 17.2, "components": 1, "fwhm": 20}
    decompose(spectrum, lines, z=3.0, seed=1, **keys).write(tmp_path / "result.asdf")
    again = Result.read(tmp_path)
    assert again.model.transmission([3620.0]) == pytest.approx(passed, abs=0.01)
    assert "HI 911" not in again.measurements["line"]
    assert again.plot("windows").axes
