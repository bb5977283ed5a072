"""The paper's four cases: what is simulated, and that the search finds each one's minimum."""

import numpy as np
import pytest
from scipy.ndimage import gaussian_filter1d

from astroqso import InputError, decompose, find_lines
from astroqso.pipeline.paper_cases import paper_case

C = 299792.458
CASES = [("A", 6), ("B", 8), ("C", 10), ("D", 12)]


@pytest.mark.parametrize("name", "ABCD")
def test_a_spectrum_is_its_truth_with_the_stated_noise(name):
    spectrum, _, truth = paper_case(name)
    x, (line,) = spectrum.spectral_axis.value, find_lines("CaII 3934")
    z, b, log_n = (truth[key].value[:, None] for key in ("z", "b", "log_n"))
    u = C * (line.wavelength * (1 + z) / x - 1) / b
    tau = 1.49736e-15 * 10**log_n * line.f * line.wavelength / b * np.exp(-(u**2))
    light = gaussian_filter1d(np.exp(-tau.sum(axis=0)), C / 60_000 / 2.35482 / 1.25)
    continuum = np.polynomial.Legendre([1, 0.05, -0.04], x[[0, -1]])(x)
    error = continuum / 50 * np.sqrt(0.2 + 0.8 * light)
    np.testing.assert_allclose(spectrum.uncertainty.array, error, rtol=0.002)
    residuals = (spectrum.flux.value - continuum * light) / error
    assert residuals @ residuals == pytest.approx(896, abs=3 * np.sqrt(2 * 896))
    np.testing.assert_array_equal(paper_case(name).spectrum.flux, spectrum.flux)


@pytest.mark.parametrize(("name", "count"), CASES)
def test_the_search_does_as_well_as_a_descent_from_the_truth(name, count):
    spectrum, keys, truth = paper_case(name)
    least = decompose(spectrum, start=truth, strategy="local", seed=1, **keys).chi2
    for seed in range(3):
        assert decompose(spectrum, seed=seed, **keys).chi2 < least + 0.01

    keys["absorbers"][0]["components"] = "auto"
    chosen = decompose(spectrum, seed=1, **keys)
    assert (chosen.n_components, len(chosen.interlopers)) == (count, 0)
    assert chosen.chi2 < least + 1
    for key in ("z", "b", "log_n"):
        misses = np.abs(chosen.components[key].value - truth[key])
        assert (misses < 4 * chosen.components[f"{key}_err"].value).all()


def test_there_are_only_four():
    with pytest.raises(InputError, match="case"):
        paper_case("E")
