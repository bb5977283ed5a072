"""A doublet is judged against the lines and flaws that lie around it."""

import numpy as np
import pytest
from sightline.sky import C, detected, observe

from astroqso import find_doublets, fit_sightline
from astroqso.models.builder.instruments import Observation
from astroqso.models.pixels import Pixels
from astroqso.sightline import penalties
from astroqso.sightline.arms import Arm
from astroqso.sightline.crowding import clutter_depth

SEARCHES = pytest.mark.parametrize("search", ["whole", "quick"])


def names(spectrum, search, z_quasar=2.5):
    if search == "quick":
        rows = find_doublets(spectrum, z_quasar=z_quasar)
    else:
        rows = detected(fit_sightline(spectrum, z_quasar)).values()
        rows = [row for row in rows if "upper_limit" not in row["flags"]]
    return {(str(row["ion"]), round(float(row["z"]), 3)) for row in rows}


def arm_of(spectrum):
    return Arm(0, Observation.of(Pixels.of(spectrum), {}), [])


def water(seed):
    """Return a band of unrelated lines, one in 110 km/s, that each take a fifth of the light."""
    random = np.random.default_rng(seed)
    places = random.uniform(8130, 8370, 80)
    return [("FeII 2382", each / 2382.764 - 1, 6, random.normal(12.4, 0.1)) for each in places]


@pytest.mark.parametrize("snr", [10, 100])
def test_noise_alone_is_no_clutter(snr):
    arm = arm_of(observe([], 5000, 6000, snr=snr))
    assert clutter_depth(arm, np.ones(arm.size)).mean() < 0.05 / snr


def test_the_clutter_of_a_ripple_is_its_upper_quartile_unless_it_is_known():
    def ripple(wavelength):
        return 1 - 0.1 * np.sin(C * np.log(wavelength) / 120)

    arm = arm_of(observe([], 5000, 6000, snr=2000, continuum=ripple))
    quartile = np.sqrt(2) * 0.1 * np.sin(0.75 * np.pi / 2)
    assert np.median(clutter_depth(arm, np.ones(arm.size))) == pytest.approx(quartile, rel=0.03)
    assert clutter_depth(arm, ripple(arm.wavelength)).max() < 1e-3


@SEARCHES
@pytest.mark.parametrize(
    ("ion", "z", "log_n"), [("CaII", 0.35, 12.1), ("NaI", 0.02, 11.9), ("AlIII", 1.95, 12.6)]
)
def test_a_clean_doublet_of_a_rare_ion_is_named_even_alone(ion, z, log_n, search):
    assert names(observe([(ion, z, 10, log_n)], 4400, 6200), search) == {(ion, z)}


def test_a_rare_ion_is_doubtful_alone_but_not_in_the_galaxy_or_beside_magnesium():
    clouds = [("CaII", z, 10, 12.4) for z in (0.0, 0.2, 0.5)] + [("MgII", 0.5, 10, 13.8)]
    rows = detected(fit_sightline(observe(clouds, 3900, 6100), 1.0))
    assert ["doubtful" in rows["CaII", z]["notes"] for z in (0.0, 0.2, 0.5)] == [False, True, False]


def test_clutter_keeps_most_chance_pairs_of_a_band_of_water_from_being_named(monkeypatch):
    def count():
        bands = (observe(water(seed), 7900, 8600, snr=60, seed=seed) for seed in range(8))
        return sum(len(names(band, "quick")) for band in bands)

    wary = count()
    monkeypatch.setattr(penalties, "clutter_depth", lambda arm, _: np.zeros(arm.size))
    assert wary < count() / 5


def test_a_doublet_that_is_much_deeper_than_the_clutter_is_mostly_named():
    doublet = [("MgII", 1.95, 14, 13.3)]
    spectra = (observe(water(seed) + doublet, 7900, 8600, snr=60, seed=seed) for seed in range(6))
    found = [("MgII", 1.95) in names(spectrum, "whole") for spectrum in spectra]
    assert sum(found) >= 4


@SEARCHES
def test_a_broad_doublet_just_beyond_the_forest_is_not_left_to_hydrogen(search):
    # Its lines lie 1500 and 2000 km/s to the red of the quasar's Lyman-α.
    spectrum = observe([("CIV", 1.762, 28, 13.9)], 4265, 4500)
    assert names(spectrum, search) == {("CIV", 1.762)}
