import numpy as np
import pytest
from models.truth import MG, transmission

from astroqso import (
    AbsorptionModel,
    GaussianLSF,
    InputError,
    LegendreContinuum,
    Voigt,
    simulate_spectrum,
)

CLOUD, X = (MG, 1.0, 5.0, 13.0), np.arange(5500, 5700, 0.04)
MODEL = AbsorptionModel(Voigt(*CLOUD), GaussianLSF(fwhm=6)) * LegendreContinuum((5500, 5700), c0=3)


@pytest.mark.parametrize("rho", [0.0, 0.6, -0.4])
def test_the_noise_has_its_size_and_correlation(rho):
    spectrum = simulate_spectrum(MODEL, X, snr=30, correlation=rho, seed=1)
    np.testing.assert_allclose(spectrum.uncertainty.array, 0.1)
    noise = (spectrum.flux.value - 3 * transmission(X, [CLOUD])) / 0.1
    products = [np.mean(noise * np.roll(noise, lag)) for lag in range(3)]
    assert products == pytest.approx([1, rho, rho**2], abs=0.07)


def test_a_seed_repeats():
    one, two, other = (simulate_spectrum(MODEL, X[:50], seed=seed).flux for seed in (0, 0, 1))
    assert (one == two).all()
    assert (one != other).all()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"snr": 0}, "snr"),
        ({"correlation": 1}, "correlation"),
        ({"wavelength": 5592.0}, "one-dimensional"),
        ({"wavelength": X[[0, 2, 1]]}, "rising or falling"),
        ({"wavelength": [5592.0, np.nan]}, "positive numbers"),
        ({"wavelength": ["a", "b"]}, "positive numbers"),
        ({"seed": -1}, "seed"),
        ({"model": Voigt(*CLOUD)}, "AbsorptionModel"),
    ],
)
def test_mistakes_are_named(keys, message):
    with pytest.raises(InputError, match=message):
        simulate_spectrum(**{"model": MODEL, "wavelength": X} | keys)
