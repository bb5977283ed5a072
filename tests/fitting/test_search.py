import numpy as np
import pytest
from astropy.table import Table
from models.truth import MG, moved, observed, pixels, spectrum_of, transmission

from astroqso import CMAESFitter, InputError, absorption_model, decompose, find_lines
from astroqso.engine.problem import Problem

pytestmark = pytest.mark.filterwarnings("ignore::astroqso.AstroqsoWarning")
RANGES = {"z": (moved(1.0, -100), moved(1.0, 100)), "b": (1, 15), "log_n": (10, 16)}
THREE = [(MG, moved(1.0, v), b, n) for v, b, n in ((-40, 4, 12.3), (5, 6, 12.5), (50, 3, 12.1))]


def chi2_of(spectrum, seed=1, settings=None, lines=MG, **keys):
    fitter = CMAESFitter(seed, **settings or {})
    fitter(absorption_model(spectrum, lines, **RANGES | keys), spectrum)
    return fitter.fit_info.chi2


def from_truth(spectrum, gas, **keys):
    rows = [(find_lines(names[0])[0].ion, *values) for names, *values in gas]
    return chi2_of(spectrum, start=Table(rows=rows, names=("ion", "z", "b", "log_n")), **keys)


@pytest.mark.parametrize("seed", range(12))
def test_random_blends_and_black_cores(seed):
    random = np.random.default_rng(seed)
    clouds = random.uniform([-80, 2, 11.6], [80, 8, 13.0 + seed % 2], (4 + seed // 2, 3))
    gas = [(MG, moved(1.0, v), b, log_n) for v, b, log_n in clouds]
    spectrum = observed(x := pixels(MG, 1.0, 200), transmission(x, gas), 50, seed, fwhm=6.0)
    assert chi2_of(spectrum, seed, components=len(gas)) < from_truth(spectrum, gas) + 1


def test_a_long_forest():
    random, line = np.random.default_rng(1), ["HI 1215"]
    velocities = 150 * np.arange(-25, 25) + random.uniform(0, 100, 50)
    gas = [(line, moved(2.5, v), *random.uniform([18, 13], [35, 14])) for v in velocities]
    spectrum = observed(x := pixels(line, 2.5, 4200, 3), transmission(x, gas, 8), 40, fwhm=8.0)
    keys = {"z": (moved(2.5, -3900), moved(2.5, 3900)), "b": (10, 100), "log_n": (12, 17)}
    result = decompose(spectrum, line, seed=1, **keys)
    assert result.n_components == 50
    assert result.chi2 < from_truth(spectrum, gas, lines=line, **keys) + 1


@pytest.mark.parametrize("strategy", ["moves", "cmaes"])
def test_each_half_of_the_default_alone(strategy):
    spectrum = spectrum_of(THREE)
    found = chi2_of(spectrum, settings={"strategy": strategy}, components=3)
    assert found == pytest.approx(from_truth(spectrum, THREE), abs=0.05)


@pytest.mark.parametrize("covariance", ["full", "tridiagonal", "diagonal"])
def test_the_paper_s_strategy_finds_the_minimum_without_a_polish(covariance):
    spectrum = spectrum_of(THREE[:1])
    settings = {"strategy": "paper", "covariance": covariance}
    best = from_truth(spectrum, THREE[:1])
    assert chi2_of(spectrum, settings=settings, components=1) == pytest.approx(best, abs=0.05)
    assert chi2_of(spectrum, settings=settings | {"max_evaluations": 400}, components=1) > best + 5


def test_only_moves_can_choose_the_number():
    with pytest.raises(InputError, match="needs moves"):
        decompose(spectrum_of(THREE), MG, z=1.0, strategy="paper")


@pytest.mark.parametrize("seed", range(6))
def test_deuterium_does_not_stand_in_for_hydrogen(seed):
    lines = {ion: [f"{ion} {label}" for label in (1215, 1025, 937)] for ion in ("HI", "DI")}
    gas = [(lines["HI"], 3.0, 15.0, 17.6), (lines["DI"], 3.0, 15 / np.sqrt(2), 13.0)]
    spectrum = spectrum_of(gas, half=400, step=3.0)
    result = decompose(spectrum, lines["HI"] + lines["DI"], z=3.0, broadening="thermal", seed=seed)
    assert result.n_components == 1
    assert result.totals["log_n"].tolist() == pytest.approx([17.6, 13.0], abs=0.05)


def test_no_component_makes_up_for_a_free_parameter_of_the_absorber():
    lines = [*MG, "FeII 2382", "FeII 2600"]
    # Fe II lies 0.2 km/s to the blue, which a second component would explain about as well.
    gas = [(MG, 1.0, 3.0, 12.4), (lines[2:], moved(1.0, -0.2), 3.0, 12.6)]
    for seed in range(3):
        spectrum = spectrum_of(gas, snr=300, seed=seed, step=1.5)
        assert decompose(spectrum, lines, z=1.0, free="delta_alpha", seed=1).n_components == 1


@pytest.mark.parametrize(("free", "most"), [([], 4), (["resolution"], 60)])
def test_the_engine_is_set_up_again_only_while_the_instrument_changes(monkeypatch, free, most):
    spectrum = spectrum_of([(MG, 1.0, 2.0, 12.5), (MG, 1.0001, 3.0, 12.4)])
    built, build = [], Problem.__init__
    monkeypatch.setattr(Problem, "__init__", lambda *given: built.append(build(*given)))
    result = decompose(spectrum, MG, z=1.0, components=2, fwhm=7.0, free=free, seed=1)
    assert 0 < len(built) <= most
    assert result.windows["fwhm"][0] == pytest.approx(6.0 if free else 7.0, abs=0.5)
