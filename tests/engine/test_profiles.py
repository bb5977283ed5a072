import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import wofz

from astroqso import Transition, Voigt
from astroqso.constants import C_KMS
from astroqso.engine.arrays import LINE, PLACEMENT
from astroqso.engine.forward import optical_depth
from astroqso.engine.profiles import PROFILES
from astroqso.engine.simd import WIDTH, blocks

U = np.concatenate([np.linspace(-12, 12, 4800), np.geomspace(5, 1e5, 800)])


def shape(profile, a, u=U):
    """Return H(a, u). With b = c and a centre of 1, u is the wavenumber less 1."""
    piece, line = np.zeros(1, PLACEMENT)[0], np.zeros(1, LINE)[0]
    count = u.size // WIDTH
    piece["fine_end"], piece["centre"], piece["b"] = count, 1.0, C_KMS
    piece["tau"], piece["damping"], line["profile"] = 1.0, a, PROFILES[profile]
    wavenumber, tau = blocks(count), blocks(1, count)
    wavenumber.flat[:] = u + 1
    optical_depth(piece, line, wavenumber, tau)
    return tau.ravel()


def test_doppler():
    near = np.linspace(-10, 10, 800)
    np.testing.assert_allclose(shape("doppler", 0.0, near), np.exp(-(near**2)), rtol=1e-11)


@pytest.mark.parametrize("a", [1e-9, 1e-6, 1e-4, 1e-2, 0.04, 0.0401, 0.3, 1, 10, 100])
def test_voigt_at_the_seams_of_its_series(a):
    np.testing.assert_allclose(shape("voigt", a), wofz(U + 1j * a).real, rtol=1e-5)


@settings(derandomize=True, deadline=None, max_examples=60)
@given(st.floats(-9, 2), st.integers(0, 100))
def test_the_voigt_model_with_core_and_wing_side_by_side(log_a, seed):
    u, a = np.random.default_rng(seed).permutation(U), 10**log_a
    line = Transition("HI", 1000.0, f=1.0, gamma=a * 4 * np.pi * 1e10)
    tau = Voigt(line, z=0.0, b=1.0, log_n=12.0)(1000.0 / (1 + u / C_KMS))
    np.testing.assert_allclose(tau / 1.49736, wofz(u + 1j * a).real, rtol=1e-5)


@pytest.mark.parametrize("a", [1e-4, 1e-2, 0.1, 0.5, 1, 3, 30])
def test_pseudo_voigt_is_as_near_as_its_authors_state(a):
    # Ida, Ando & Toraya (2000) give 0.12 % of the peak.
    u = np.linspace(-8, 8, 1600) * (1 + a)
    exact = wofz(u + 1j * a).real
    assert np.abs(shape("pseudo-voigt", a, u) - exact).max() < 0.0013 * exact.max()
