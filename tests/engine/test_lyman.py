"""The Lyman continuum, in the kernels."""

import numpy as np
import pytest
from astropy import units as u
from astropy.nddata import StdDevUncertainty
from engine.hydrogen import NUCLEI, PI_R, cross_section, limit_of, observed, true_depth
from scipy import integrate
from specutils import Spectrum

from astroqso import (
    AbsorptionModel,
    GaussianLSF,
    Transition,
    Voigt,
    absorption_model,
    find_lines,
)
from astroqso.atomic import is_limit
from astroqso.engine.arrays import LOG_N, TEMPERATURE, B, Z
from astroqso.fitting.absorption.free_parameters import Arrangement
from astroqso.fitting.absorption.posterior.likelihood import Grid, Objective
from astroqso.models.access import plan_of
from astroqso.models.pixels import Pixels


@pytest.mark.parametrize("ion", NUCLEI)
def test_the_cross_section_is_the_exact_one(ion):
    rest = np.geomspace(5, 910, 200)
    tau = Voigt(f"{ion} limit", 2.0, 20, 17)(3 * rest)
    np.testing.assert_allclose(tau, 1e17 * cross_section(ion, rest), rtol=1e-4)
    (limit,) = find_lines(f"{ion} limit")
    assert limit.wavelength == pytest.approx(limit_of(ion)[0], rel=1e-7)
    f = integrate.quad(lambda x: cross_section(ion, x) / x**2, 0, limit_of(ion)[0])[0] * 1e8 / PI_R
    assert limit.f == pytest.approx(f, rel=1e-4)


def test_the_cross_section_meets_the_fit_of_verner_et_al_1996():
    x = np.geomspace(13.7, 500, 30) / 0.4298
    fitted = 5.475e-14 * (x - 1) ** 2 * x ** (2.963 / 2 - 5.5) * (1 + (x / 32.88) ** 0.5) ** -2.963
    tau = Voigt("HI limit", 0.0, 20, 17)(12398.42 / (0.4298 * x))
    np.testing.assert_allclose(tau, 1e17 * fitted, rtol=0.01)


@pytest.mark.parametrize("ion", NUCLEI)
@pytest.mark.parametrize(("b", "error"), [(15, 0.02), (25, 0.005), (40, 0.002)])
def test_the_series_joins_the_continuum(ion, b, error):
    wavelength = 4 * np.linspace(909, 913.2, 1000)
    tau = Voigt(ion, 3.0, b, 17.2)(wavelength)
    np.testing.assert_allclose(tau, true_depth(ion, wavelength, 3.0, b, 17.2), rtol=error)


def test_a_longer_series_of_the_users_is_not_counted_twice():
    n = np.arange(32.0, 61)
    f = 2**8 / 3 * n**5 * ((n - 1) / (n + 1)) ** (2 * n) / (n * n - 1) ** 4
    own = [Transition("HI", *each, 0) for each in zip(911.7535 / (1 - n**-2), f, strict=True)]
    wavelength = np.linspace(911, 913, 500)
    tau = Voigt(["HI", *own], 0.0, 25, 17)(wavelength)
    np.testing.assert_allclose(tau, true_depth("HI", wavelength, 0.0, 25, 17), rtol=0.003)


def test_only_a_bare_ion_or_its_name_brings_the_limit():
    assert not any(map(is_limit, find_lines("HI")))
    assert Voigt(find_lines("HI"), 0.0, 20, 18)(900.0) < 1e-4
    for name in ("HI", "H I limit", "HI 911", "Lyman limit"):
        assert Voigt(name, 0.0, 20, 18)(900.0) == pytest.approx(6.096, abs=0.002)


def test_breaks_add_up_and_dim_the_lines_below_them():
    gas = [(3.0, 20, 16.9), (2.8, 30, 17.1)]
    metal = Voigt("SiIII 1206", 1.8, 10, 13)
    model = AbsorptionModel([*(Voigt("HI", *each) for each in gas), metal], GaussianLSF(3e5))
    wavelength = np.append(np.linspace(3377, 3379, 30), np.linspace(3440, 3660, 300))
    tau = metal(wavelength) + sum(true_depth("HI", wavelength, *each) for each in gas)
    np.testing.assert_allclose(model(wavelength), np.exp(-tau), atol=2e-3)


def problem_of(spectrum, lines, **keys):
    model = absorption_model(spectrum, lines, z=(2.999, 3.001), fwhm=20, components=2, **keys)
    own = Arrangement(model, Objective(model, [Pixels.of(spectrum)]))
    return own.objective.problem(own.values, own.types, Grid(1.0, 1e-12)), own


@pytest.mark.parametrize("lines", [["HI limit"], ["HI", "DI"]])
@pytest.mark.parametrize("keys", [{}, {"broadening": "compound", "covering": 0.7}])
def test_jacobian_against_finite_differences(lines, keys):
    spectrum = observed([(3.0, 25, 17)], 3600, 3670)
    problem, own = problem_of(spectrum, lines, log_n=(16, 17.5), **keys)
    rows, type_ids = own.rows, own.type_ids
    jacobian, level = problem.jacobian(rows, type_ids).toarray(), problem.predict(rows, type_ids)[1]
    for place in plan_of(own.source).places.values():
        change = np.zeros(rows.shape)
        change.flat[place] = {Z: 1e-8, B: 1e-3, TEMPERATURE: 1.0}.get(place % rows.shape[1], 1e-5)
        more, less = (problem.transmission(rows + sign * change, type_ids) for sign in (1, -1))
        expected = level * (more - less) / (2 * change.flat[place])
        assert np.abs(jacobian[:, place] - expected).max() < 2e-4 * np.abs(expected).max()


def test_the_matched_filter_measures_a_faint_break():
    x = np.linspace(3400, 3600, 2000)
    flux = np.exp(-true_depth("HI", x, 3.0, 25, 15.5)) * u.one
    error = StdDevUncertainty(np.full(x.size, 0.01))
    spectrum = Spectrum(spectral_axis=x * u.AA, flux=flux, uncertainty=error)
    problem, own = problem_of(spectrum, "HI", continuum="normalized", windows=[(3400, 3600)])
    chi2 = problem.freeze(own.rows[:0], own.type_ids[:0])
    trial = np.array([[3.0, 25, 0, 0]])
    gains, _ = problem.scan(0, trial)
    assert trial[0, LOG_N] == pytest.approx(15.5, abs=0.01)
    assert gains[0] == pytest.approx(chi2, rel=1e-3)
