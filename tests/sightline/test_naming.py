"""What makes a name likely, and what makes it doubtful."""

import numpy as np
import pytest
from sightline.sky import C, detected, forest, observe

from astroqso import find_doublets, fit_sightline
from astroqso.sightline.conclusion import _opened


def test_weak_lines_give_the_column_of_a_cloud_that_is_far_from_resolved():
    spectrum = observe([("FeII", 1.5, 7, 15.0)], 5550, 6600, fwhm=50, snr=80)
    result = fit_sightline(spectrum, 2.5)
    assert detected(result)["FeII", 1.5]["log_n"] == pytest.approx(15.0, abs=0.06)
    assert not len(result.interlopers)


@pytest.mark.parametrize("seed", range(3))
def test_a_doublet_of_hidden_saturated_clouds_is_named(seed):
    # They look like one broad and shallow line, but the doublet's two are nearly equal.
    clouds = [("MgII", 0.9 + 1.9 * v / C, 2.5, 13.0) for v in (-50, -17, 17, 50)]
    rows = detected(fit_sightline(observe(clouds, 5200, 5450, fwhm=45, seed=seed), 2.5))
    assert rows.keys() == {("MgII", 0.9)}
    assert "upper_limit" not in rows["MgII", 0.9]["flags"]


def test_a_damped_system_keeps_its_oxygen_in_the_forest():
    # One black line could as well be H I, but this much Si II and Fe II cannot lack O I.
    metals = [("SiII", 2.3, 12, 15.3), ("FeII", 2.3, 12, 15.0), ("OI", 2.3, 12, 16.3)]
    spectrum = observe([*forest(2.45, 2.6, 15, seed=1), *metals], 4200, 6100, fwhm=40)
    assert ("OI", 2.3) in detected(fit_sightline(spectrum, 2.7))


def test_low_ions_are_less_believed_without_black_lyman_alpha():
    def evidence(log_n):
        clouds = [("MgII", 2.4, 10, 12.8), ("HI", 2.4, 25, log_n)]
        arms = [observe(clouds, 4080, 4200), observe(clouds, 9470, 9560, seed=1)]
        return detected(fit_sightline(arms, 2.6))["MgII", 2.4]["evidence"]

    assert evidence(16.0) > evidence(13.0) + 6


def test_the_interval_of_an_unsure_name_is_open_below():
    rows = [
        row
        for log_n in np.arange(12.5, 13.3, 0.02)
        for row in detected(
            fit_sightline(observe([("CIV", 2.2, 15, log_n)], 4900, 5020), 2.5)
        ).values()
    ]
    sure = [row["evidence"] > 2 * np.log(39) for row in rows]
    assert set(sure) == {True, False}
    assert [np.isfinite(row["log_n_low"]) for row in rows] == sure
    assert ["upper_limit" not in row["flags"] for row in rows] == sure


def test_a_total_with_both_ends_open_quotes_no_limit():
    total = _opened(_opened({"flags": "", "log_n_high": 14.0}, "lower_limit"), "upper_limit")
    assert (total["log_n_low"], total["log_n_high"]) == (-np.inf, np.inf)
    assert np.isnan(total["log_n_limit"])


def test_a_pair_on_sky_lines_counts_for_less():
    def evidence(sky):
        spectrum = observe([("CIV", 2.2, 10, 13.6)], 4850, 5050)
        offsets = spectrum.spectral_axis.value[:, None] - 3.2 * np.array([1548.204, 1550.781])
        spectrum.uncertainty.array *= np.where(np.abs(offsets).min(axis=1) < 1, 2.2, sky)
        return detected(fit_sightline(spectrum, 2.5, noise="stated"))["CIV", 2.2]["evidence"]

    # The errors at the lines are the same. Only in the first are they peaks.
    assert evidence(1.0) < evidence(2.2) - 6


@pytest.mark.parametrize("search", ["whole", "quick"])
def test_the_head_of_the_b_band_is_not_sodium(search):
    # At this resolution the real head takes a quarter of the light, in two dips 300 km/s apart.
    head = [("NaI", 0.1662, 60, 13.3)]
    teeth = [("FeII 2382", (6886 + 4.2 * step) / 2382.764 - 1, 8, 12.7) for step in range(8)]
    spectrum = observe(head + teeth, 6600, 7200, fwhm=70, snr=30)
    if search == "whole":
        assert not detected(fit_sightline(spectrum, 2.5))
    else:
        assert not len(find_doublets(spectrum, z_quasar=2.5))


def test_a_doublet_beside_a_band_of_lines_is_not_held_to_be_crowded():
    def evidence(band):
        spectrum = observe([("MgII", 0.9, 10, 12.6), *band], 5100, 5600)
        return detected(fit_sightline(spectrum, 2.5))["MgII", 0.9]["evidence"]

    places = np.random.default_rng(2).uniform(5360, 5450, 25)
    band = [("AlII 1670", each / 1670.789 - 1, 15, 12.4) for each in places]
    assert evidence(band) == pytest.approx(evidence([]), abs=3)


@pytest.mark.parametrize("hidden", [False, True])
def test_a_saturated_column_is_a_limit_if_an_interloper_sits_on_its_weak_line(hidden):
    clouds = [("HI", 0.1385, 44, 14.4), ("CIV", 0.1385, 30, 14.0)]
    clouds += [("AlII 1670", 1025.722 * 1.1385 / 1670.789 - 1, 30, 13.4)] * hidden
    ranges = (1150, 1200), (1360, 1800)
    arms = [observe(clouds, *ends, fwhm=18, snr=60) for ends in ranges]
    rows = fit_sightline(arms, 0.18).systems
    (row,) = rows[rows["ion"] == "HI"]
    assert ("lower_limit" in row["flags"]) == np.isinf(row["log_n_high"]) == hidden
    assert row["log_n_low"] < 14.4 < row["log_n_high"]
