import numpy as np
import pytest
from astropy import units as u
from astropy.nddata import StdDevUncertainty
from hypothesis import given, settings
from hypothesis import strategies as st
from sightline import sky
from specutils import Spectrum
from specutils.utils.wcs_utils import vac_to_air

from astroqso import AstroqsoWarning, InputError, find_doublets, find_lines
from astroqso.sightline.doublets import DOUBLETS

C = 299792.458
CIV, MGII = ["CIV 1548", "CIV 1550"], ["MgII 2796", "MgII 2803"]


def observe(clouds, low=4500, high=6000, *arguments, **keys):
    """Return a spectrum of (lines, z, b, log N)."""
    lines = [(name, *rest) for names, *rest in clouds for name in names]
    return sky.observe(lines, low, high, *arguments, **keys)


def changed(spectrum, **parts):
    own = {name: getattr(spectrum, name) for name in ("flux", "uncertainty", "meta")}
    return Spectrum(**{"spectral_axis": u.Quantity(spectrum.spectral_axis)} | own | parts)


def found(spectrum, **keys):
    return [(row["ion"], round(row["z"], 3)) for row in find_doublets(spectrum, **keys)]


@pytest.fixture(scope="module")
def pair():
    return observe([(CIV, 2.2, 15, 13.6), (MGII, 0.9, 8, 12.9)])


@pytest.mark.parametrize("doublet", DOUBLETS.values(), ids=list(DOUBLETS))
@pytest.mark.parametrize("fwhm", [7.0, 40.0, 140.0])
def test_each_ion_is_found_and_named(doublet, fwhm):
    line = find_lines(doublet[0])[0]
    z, log_n = 6000 / line.wavelength - 1, np.log10(3e16 / (line.f * line.wavelength))
    # Si IV is not believed where C IV is covered and absent.
    reach = min(6 * fwhm + 80, 600)
    spectrum = observe([(doublet, z, 20, log_n)], 6000 - reach, 6000 + reach, fwhm, snr=60)
    (row,) = find_doublets(spectrum)
    assert row["lines"] == ";".join(doublet)
    assert row["z_min"] < z < row["z_max"]
    assert abs(row["z"] - z) / (1 + z) * C < fwhm / 5


def test_a_strong_line_counts_once():
    spectrum = observe([(CIV, 2.2, 12, 13.5)], 4850, 5050, fwhm=7, snr=80)
    truth = observe([(CIV[1:], 2.2, 12, 13.5)], 4850, 5050, fwhm=7, snr=1e9)
    (row,) = find_doublets(spectrum)
    assert row["significance"] == pytest.approx(80 * np.linalg.norm(1 - truth.flux.value), rel=0.1)


def test_a_thin_doublet_has_the_width_ratio_and_significance_of_theory():
    (row,) = find_doublets(observe([(CIV, 2.2, 20, 12.5)], snr=3000))
    width = 8.8528e-21 * 10**12.5 * 0.1899 * 1548.204**2
    assert row["ew"] == pytest.approx(width, rel=0.08)
    assert row["ratio"] == pytest.approx(2, rel=0.08)
    # A Gaussian of area W and width σ, in pixels Δ wide, has W (S/N) / √(2 √π σ Δ).
    sigma = np.hypot(20 / np.sqrt(2), 30 / 2.3548)
    expected = width / 2 / 1548.2 * C * 3000 / np.sqrt(2 * np.sqrt(np.pi) * sigma * 10)
    assert row["significance"] == pytest.approx(expected, rel=0.15)


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize(("names", "z", "most"), [(MGII, 0.9, 14.5), (CIV, 2.4, 14.8)])
def test_a_saturated_complex_is_one_target(names, z, most, seed):
    random = np.random.default_rng(seed)
    redshifts = z + (1 + z) / C * np.linspace(-170, 170, 12) + random.normal(0, 4e-5, 12)
    clouds = [
        (names, each, random.uniform(4, 14), random.uniform(12.5, most)) for each in redshifts
    ]
    (row,) = find_doublets(observe(clouds, 5150, 5450, fwhm=7, snr=80, seed=seed))
    assert row["lines"] == ";".join(names)
    assert row["z_min"] < redshifts.min() < redshifts.max() < row["z_max"]


@settings(max_examples=15)
@given(st.integers(0, 999), st.sampled_from([0.0, 0.6]), st.sampled_from([0.4, 1.0, 3.0]))
def test_noise_and_emission_lines_give_no_targets(seed, rho, scale):
    def quasar(wavelength):
        return (wavelength / 5000) ** -1.5 + 2 * np.exp(-0.5 * ((wavelength - 5300) / 25) ** 2)

    spectrum = observe([], seed=seed, rho=rho, continuum=quasar)
    errors = StdDevUncertainty(spectrum.uncertainty.array / scale)
    assert found(changed(spectrum, uncertainty=errors)) == []


@pytest.mark.parametrize("factor", [0.25, 4.0])
def test_misstated_errors_leave_the_significance_alone(pair, factor):
    errors = StdDevUncertainty(pair.uncertainty.array * factor)
    wrong = find_doublets(changed(pair, uncertainty=errors))
    assert list(wrong["significance"]) == pytest.approx(
        find_doublets(pair)["significance"], rel=0.03
    )


@pytest.mark.parametrize(
    ("offset", "b", "log_n", "expected"),
    [(0, 15, 13.6, 1), (30, 15, 13.6, 0), (0, 15, 14.3, 0), (0, 15, 13.1, 0), (0, 40, 13.7, 0)],
    ids=["right", "separation", "too strong", "too weak", "too broad"],
)
def test_the_second_line_must_match(offset, b, log_n, expected):
    clouds = [(CIV[:1], 2.2, 15, 13.6), (CIV[1:], 2.2 + 3.2 * offset / C, b, log_n)]
    assert len(found(observe(clouds, snr=100))) == expected


def test_a_blended_doublet_is_found_and_flagged():
    clouds = [(CIV, 2.2, 10, 13.5), (["FeII 2382"], 1550.781 * 3.2003 / 2382.764 - 1, 5, 12.8)]
    (row,) = find_doublets(observe(clouds, 4850, 5050, fwhm=7, snr=80))
    assert (row["ion"], row["flags"]) == ("CIV", "blend")
    (alone,) = find_doublets(observe(clouds[:1], 4850, 5050, fwhm=7, snr=80))
    assert alone["flags"] == ""
    for name in ("ratio", "significance"):
        assert row[name] == pytest.approx(alone[name], rel=0.05)


def test_oxygen_and_silicon_of_a_known_system_are_not_carbon():
    """O I 1302 and Si II 1304 lie 506 km/s apart, and C IV 498."""
    mimic = [(["OI 1302"], 2.6, 20, 14.5), (["SiII 1304"], 2.6, 20, 14.0)]
    rest = [(["SiII 1260", "SiII 1526"], 2.6, 20, 14.0), (["CII 1334"], 2.6, 20, 14.5)]
    rest += [(["AlII 1670"], 2.6, 20, 12.8), (CIV, 2.6, 20, 14.0)]
    assert found(observe(mimic, 4400, 6200, fwhm=70)) == [("CIV", 2.028)]
    assert found(observe(mimic + rest, 4400, 6200, fwhm=70)) == [("CIV", 2.6)]


def test_a_line_serves_one_doublet():
    """A stray line lies where the Mg II 2803 of a C IV 1548 would, but a little off."""
    stray = (["MgII 2803"], 1548.204 * 3.2 / 2796.354 * (1 + 3 / C) - 1, 15, 12.85)
    assert found(observe([(CIV[:1], 2.2, 15, 13.6), stray])) == [("MgII", 0.772)]
    assert found(observe([(CIV, 2.2, 15, 13.6), stray])) == [("CIV", 2.2)]


def test_a_forest_holds_no_chance_doublet():
    random = np.random.default_rng(3)
    forest = [
        (["HI 1215"], z, random.uniform(18, 45), 12.3 + random.exponential(0.7))
        for z in random.uniform(2.3, 2.8, 120)
    ]
    clouds = [(MGII, 0.5, 4, 12.8), (MGII, 0.5001, 3, 12.5)]
    spectrum = observe(forest + clouds, 4000, 4750, fwhm=7)
    wary = find_doublets(spectrum, z_quasar=2.8)
    assert all("forest" in flags for flags in wary["flags"])
    assert 0.5 in wary["z"][wary["ion"] == "MgII"].round(3)
    assert len(wary) == 1


def test_nothing_lies_far_behind_the_quasar(pair):
    assert found(pair, z_quasar=2.19) == [("MgII", 0.9), ("CIV", 2.2)]
    assert found(changed(pair, meta=pair.meta | {"z_quasar": 2.0})) == [("MgII", 0.9)]


def test_a_telluric_band_is_flagged():
    assert list(find_doublets(observe([(MGII, 1.73, 10, 13.3)], 7000, 8000))["flags"]) == [
        "telluric"
    ]


def test_a_band_that_shows_no_lines_hides_little():
    def count(z):
        reach = 2796.35 * (1 + z) * np.array([0.97, 1.03])
        spectra = (observe([(MGII, z, 10, 12.15)], *reach, seed=seed) for seed in range(10))
        return sum(len(found(each)) for each in spectra)

    assert count(1.73) >= max(count(1.4) - 1, 8)


@pytest.mark.parametrize("fwhm", [7.0, 30.0, 70.0])
def test_a_comb_of_like_lines_holds_no_doublet(fwhm):
    """Oxygen's A band has such pairs of lines, and three teeth span C IV's separation."""
    steps = np.arange(12)
    teeth = 7624 + 3.7 * steps + 0.09 * steps**2
    clouds = [
        (["FeII 2382"], (tooth + offset) / 2382.764 - 1, 6, 13.8 - 0.03 * (step - 2) ** 2)
        for step, tooth in enumerate(teeth)
        for offset in (0, 1.1)
    ]
    assert found(observe(clouds, 7400, 7900, fwhm, snr=60)) == []


def test_air_wavelengths_give_the_vacuum_redshift(pair):
    air = changed(pair, spectral_axis=vac_to_air(u.Quantity(pair.spectral_axis)))
    table = find_doublets(air, medium="air")
    assert list(table["z"]) == pytest.approx([0.9, 2.2], abs=2e-5)
    assert set(table["medium"]) == {"air"}


def test_gaps_spikes_and_units_change_nothing(pair):
    wavelength, flux = pair.spectral_axis.value, pair.flux.value.copy()
    flux[(wavelength > 5500) & (wavelength < 5700)] = np.nan
    flux[100::700] += 5
    mask = (np.arange(flux.size) % 11 == 0) | ((wavelength > 4600) & (wavelength < 4610))
    flux[mask] = 0
    spoilt = changed(
        pair,
        spectral_axis=wavelength[::-1] / 10 * u.nm,
        flux=flux[::-1] * 1e-17 * u.Jy,
        uncertainty=StdDevUncertainty(pair.uncertainty.array * 1e-17),
        mask=mask[::-1],
    )
    assert found(spoilt) == [("MgII", 0.9), ("CIV", 2.2)]


@pytest.mark.parametrize("level", [0.0, 1.0, -1.0])
def test_a_blank_spectrum_gives_an_empty_table_with_all_columns(pair, level):
    table = find_doublets(changed(pair, flux=np.full(pair.flux.size, level) * u.one))
    assert len(table) == 0
    assert table.colnames == find_doublets(pair).colnames


def test_the_table_repeats_only_a_resolution_that_was_given(pair):
    first = ["id", "file", "z_min", "z_max", "lines"]
    last = ["ion", "z", "significance", "ratio", "ew", "flags"]
    assert find_doublets(pair).colnames == first + last
    assert list(find_doublets(pair, fwhm=3e4 * u.m / u.s)["fwhm"]) == [30, 30]
    curve = 2 * pair.spectral_axis.value
    table = find_doublets(pair, resolution=curve)
    assert table.colnames == [*first, "resolution", *last]
    assert list(table["resolution"]) == pytest.approx([2 * 5313, 2 * 4954], rel=1e-3)


def test_the_list_can_be_narrowed(pair):
    assert found(pair, ions="C IV") == [("CIV", 2.2)]
    assert found(pair, min_significance=500) == []


def test_doublets_that_the_instrument_cannot_split_are_named():
    with pytest.warns(AstroqsoWarning, match="do not split CIV, NaI"):
        find_doublets(observe([], 4000, 9000, fwhm=400))


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"ions": ["FeII"]}, "ions must be among"),
        ({"ions": []}, "ions must be among"),
        ({"z_quasar": -2}, "z_quasar is -2"),
        ({"z_quasar": np.nan}, "z_quasar"),
        ({"min_significance": 1}, "stops at 3"),
        ({"fwhm": 6, "resolution": 5e4}, "only one"),
        ({"medium": "water"}, "Unknown medium"),
    ],
)
def test_mistakes_are_named(pair, keys, message):
    with pytest.raises(InputError, match=message):
        find_doublets(pair, **keys)


def test_a_spectrum_needs_pixels_and_a_resolution(pair):
    with pytest.raises(InputError, match="too few"):
        find_doublets(pair[:20])
    with pytest.raises(InputError, match="resolution"):
        find_doublets(changed(pair, meta={}))
