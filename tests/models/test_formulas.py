"""The models against the textbook formulas."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from models.truth import KMS, MG, C, bell, depth, moved, pixels, thermal_b, transmission
from scipy.interpolate import CubicSpline
from scipy.special import roots_legendre

from astroqso import (
    AbsorptionModel,
    Doppler,
    GaussianLSF,
    LegendreContinuum,
    PseudoVoigt,
    TabulatedLSF,
    Voigt,
    find_lines,
)


def model_of(gas, fwhm, profile=Voigt):
    return AbsorptionModel([profile(*cloud) for cloud in gas], GaussianLSF(fwhm=fwhm))


@pytest.mark.parametrize("profile", [Voigt, Doppler])
@pytest.mark.parametrize(
    ("lines", "b", "log_n", "fwhm", "half"),
    [
        (MG, 0.5, 11.0, 5.5, 60),
        (MG, 0.5, 13.0, 5.5, 60),
        (MG, 0.5, 16.0, 5.5, 150),
        (MG, 3.0, 15.0, 5.5, 150),
        (MG, 2.0, 14.0, 150.0, 600),
        (["CI* 1560"], 1.0, 14.0, 2.5, 60),
        (["HI 1215"], 20.0, 17.0, 7.0, 600),
        (["HI 1215"], 10.0, 20.3, 7.0, 8000),
        (["HI 1215", "HI 1025"], 30.0, 22.0, 30.0, 40_000),
    ],
)
def test_flux(profile, lines, b, log_n, fwhm, half):
    gas, wavelength = [(lines, 2.0, b, log_n)], pixels(lines, 2.0, half, max(2.5, half / 500))
    expected = transmission(wavelength, gas, fwhm, damped=profile is Voigt)
    assert expected.min() < 0.99
    assert np.abs(model_of(gas, fwhm, profile)(wavelength) - expected).max() < 1e-4


@settings(max_examples=40)
@given(
    clouds=st.lists(
        st.tuples(st.floats(-80, 80), st.floats(0.5, 40), st.floats(10, 22)), min_size=1, max_size=3
    ),
    line=st.sampled_from(["HI 1215", "FeII 2374", "MgII 2796"]),
    z=st.floats(0, 6),
    fwhm=st.floats(3, 30),
)
def test_flux_of_any_blend(clouds, line, z, fwhm):
    gas = [(line, moved(z, v), b, log_n) for v, b, log_n in clouds]
    wavelength = pixels(line, z, 200)
    difference = model_of(gas, fwhm)(wavelength) - transmission(wavelength, gas, fwhm)
    assert np.abs(difference).max() < 1e-4


@pytest.mark.parametrize(("profile", "damped"), [(Voigt, True), (Doppler, False)])
def test_optical_depth(profile, damped):
    wavelength, cloud = pixels(MG, 1.0, 500, 1.0), (MG, 1.0, 4.0, 14.0)
    expected = depth(wavelength, [cloud], damped)
    np.testing.assert_allclose(profile(*cloud)(wavelength), expected, rtol=3e-5, atol=1e-12)


def test_pseudo_voigt_is_good_in_the_core():
    wavelength, cloud = pixels("HI 1215", 2.0, 60, 1.0), ("HI 1215", 2.0, 20.0, 14.0)
    expected = depth(wavelength, [cloud])
    assert np.abs(PseudoVoigt(*cloud)(wavelength) - expected).max() < 2e-3 * expected.max()


@pytest.mark.parametrize("broadening", ["turbulent", "thermal", "compound"])
def test_each_ion_has_its_own_b(broadening):
    lines, columns = ["CII 1334", "FeII 2382"], {"CII": 13.5, "FeII": 12.8}
    masses = np.array([find_lines(name)[0].mass for name in lines])
    widths = {
        "turbulent": [4.0, 4.0],
        "thermal": 4.0 * np.sqrt(masses[0] / masses),
        "compound": np.hypot(4.0, thermal_b(2e4, masses)),
    }[broadening]
    temperature = 2e4 if broadening == "compound" else None
    tau = Voigt(lines, 1.0, 4.0, columns, broadening=broadening, temperature=temperature)
    gas = list(zip(lines, [1.0, 1.0], widths, columns.values(), strict=True))
    wavelength = pixels(lines, 1.0, 50)
    np.testing.assert_allclose(tau(wavelength), depth(wavelength, gas), rtol=1e-4)


def test_continuum_multiplies_each_window():
    gas, wavelength = [(MG, 1.0, 5.0, 12.5)], pixels(MG, 1.0)
    windows = [(5589.0, 5596.0), (5603.0, 5611.0)]
    model = model_of(gas, 6.0) * LegendreContinuum(windows[0], 2, c0=2, c1=0.3, c2=-0.1)
    model = LegendreContinuum(windows[1], 1, c0=3, c1=-0.2) * model
    blue = np.polynomial.Legendre([2, 0.3, -0.1], windows[0])(wavelength)
    red = np.polynomial.Legendre([3, -0.2], windows[1])(wavelength)
    continuum = np.where(wavelength < 5600, blue, red)
    np.testing.assert_allclose(model.continuum(wavelength), continuum)
    assert np.abs(model(wavelength) / continuum - transmission(wavelength, gas)).max() < 1e-4


def test_an_asymmetric_function_moves_light_to_where_its_offsets_say():
    def kernel(offset):
        return bell(offset, 6.0) + 0.4 * bell(offset - 8, 8.0)

    gas, wavelength = [(MG, 1.0, 2.0, 12.5)], pixels("MgII 2796", 1.0, 60)
    expected = transmission(wavelength, gas, 12.0, kernel=kernel)
    offsets = np.arange(-30, 30.1, 0.5)
    for unit in (KMS, 2 * find_lines(MG[0])[0].wavelength / C * Voigt(*gas[0]).input_units["x"]):
        flux = AbsorptionModel(Voigt(*gas[0]), TabulatedLSF(offsets * unit, kernel(offsets)))
        assert np.abs(flux(wavelength) - expected).max() < 1e-4
        assert np.average(wavelength, weights=1 - flux(wavelength)) > 5592.7076 * (1 + 2 / C)


@pytest.mark.parametrize(
    ("offsets", "weights"),
    [([-8, -3, 0, 4, 12], [0, 2, 4, 2, 0]), ([-6, -3, 0, 3, 6], [0.2, 2, 4, 2, 0.2])],
)
@pytest.mark.parametrize("b", [5.0, 20.0])
def test_a_coarse_table_is_integrated_as_finely_as_its_corners_need(offsets, weights, b):
    gas, spline = [(MG[0], 1.0, b, 13.0)], CubicSpline(offsets, weights)
    wavelength = pixels(MG[0], 1.0, 60)
    nodes, widths = roots_legendre(200)
    shifts = offsets[0] + (nodes + 1) / 2 * np.ptp(offsets)
    passed = np.exp(-depth(np.outer(wavelength, np.exp(-shifts / C)), gas))
    expected = np.average(passed, axis=1, weights=widths * spline(shifts))
    model = AbsorptionModel(Voigt(*gas[0]), TabulatedLSF(offsets * KMS, weights))
    assert np.abs(model(wavelength) - expected).max() < 3e-4


def test_pixels_in_any_order_and_shape():
    model, wavelength = model_of([(MG, 1.0, 3.0, 13.0)], 6.0), pixels(MG, 1.0)[:240]
    order = np.random.default_rng(1).permutation(240).reshape(12, 20)
    np.testing.assert_allclose(model(wavelength[order]), model(wavelength)[order])
    assert model(wavelength[60]) == pytest.approx(model(wavelength)[60], abs=1e-5)
    assert model(np.array([])).shape == (0,)
    assert np.isnan(model([np.nan, 5592.0])).tolist() == [True, False]
