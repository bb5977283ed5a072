"""Line shapes H(a, u), and their derivatives.

Each returns H, ∂H/∂u and K = H + u ∂H/∂u + a ∂H/∂a, which is −∂(H/b)/∂ln b times b.
"""

import math
from typing import Any

import numpy as np

from astroqso.engine.simd import Vector, any_below, decay, polynomial, spread, sqrt
from astroqso.jit import inline, inner

# The last is no line: its shape is in lyman.py.
DOPPLER, VOIGT, PSEUDO_VOIGT, LYMAN_LIMIT = range(4)
PROFILES = {"doppler": DOPPLER, "voigt": VOIGT, "pseudo-voigt": PSEUDO_VOIGT}

ROOT_PI = math.sqrt(math.pi)
# The series in a holds up to here, which covers nearly every real line.
_SMALL_DAMPING = 0.04
# Beyond this u² the asymptotic series holds, and the Gaussian core is below 1e-21.
_WING = 49.0

# The derivative of Dawson's integral, D′(u) = P(u²)/Q(u²): a minimax fit, good to 4e-8.
_P = (
    1.0, -1.22382653163006, 0.078229329730531, -0.0182006821426495, -0.000845012387181879,
    -0.000178613779865716, -3.72244993497188e-06, -2.98609248437399e-06, 1.42865105419049e-07,
    -1.72091619595667e-08,
)  # fmt: skip
_Q = (
    1.0, 0.776170764037899, 0.297283018920252, 0.0745676659218629, 0.0140805299128401,
    0.00183141999258762, 0.000321878651002528, -1.06890298925106e-06, 6.34792431775908e-06,
    -3.37354720990216e-07, 3.44183227255935e-08,
)  # fmt: skip
# D′ = 1 − 2uD then gives D = u R(u²)/Q(u²).
_R = tuple((q - p) / 2 for p, q in zip((*_P[1:], 0.0), _Q[1:], strict=True))


def _weideman_series(terms: int) -> tuple[float, np.ndarray]:
    """Return the scale and coefficients of Weideman's (1994) series for w(z), highest first."""
    scale = math.sqrt(terms / math.sqrt(2))
    angle = np.arange(1 - 2 * terms, 2 * terms) * math.pi / (2 * terms)
    t2 = (scale * np.tan(angle / 2)) ** 2
    waves = np.cos(np.arange(terms, 0, -1)[:, None] * angle)
    return scale, waves @ (np.exp(-t2) * (scale**2 + t2)) / (4 * terms)


_SCALE, _SERIES = _weideman_series(32)

# Ida, Ando & Toraya (2000, J. Appl. Cryst. 33, 1311), table 1: series in ρ for the widths of the
# Gaussian, Lorentzian, irrational and hyperbolic parts, then for the shares of the last three.
_MIXTURE = np.array([
    [0.66000, 0.15021, -1.24984, 4.74052, -9.48291, 8.48252, -2.95553],
    [-0.42179, -1.25693, 10.30003, -23.45651, 29.14158, -16.50453, 3.19974],
    [1.19913, 1.43021, -15.36331, 47.06071, -73.61822, 57.92559, -17.80614],
    [1.10186, -0.47745, -0.68688, 2.76622, -4.55466, 4.05475, -1.26571],
    [-0.30165, -1.38927, 9.31550, -24.10743, 34.96491, -21.18862, 3.70290],
    [0.25437, -0.14107, 3.23653, -11.09215, 22.10544, -24.12407, 9.76947],
    [1.01579, 1.50429, -9.21815, 23.59717, -39.71134, 32.83023, -10.02142],
])  # fmt: skip
_HALF_WIDTHS = (
    math.sqrt(math.log(2)),
    1.0,
    math.sqrt(2 ** (2 / 3) - 1),
    math.log(1 + math.sqrt(2)),
)
_PEAKS = (1.0, 1 / ROOT_PI, ROOT_PI / 2, ROOT_PI / 2)


@inline
def shape(profile: int, u: Vector, a: float, mixture: np.ndarray) -> tuple[Vector, Vector, Vector]:
    """Return a profile at ``u``. A pseudo-Voigt needs ``mixture`` filled by `mix`."""
    s = u * u
    if profile == DOPPLER:
        h = decay(s)
        return h, -2.0 * u * h, (1.0 - 2.0 * s) * h
    if profile == PSEUDO_VOIGT:
        return _pseudo_voigt(u, mixture)
    if a > _SMALL_DAMPING:
        return _voigt_damped(u, a)
    if any_below(s, _WING):
        return _voigt_core(u, a)
    return _voigt_wing(u, a)


@inline
def _voigt_core(u: Vector, a: float) -> tuple[Vector, Vector, Vector]:
    """Expand w(z) = exp(−z²) + 2i D(z)/√π in powers of a."""
    s, a2 = u * u, a * a
    gauss = decay(s)
    scale = (2 / ROOT_PI) / polynomial(s, _Q)
    d0 = u * polynomial(s, _R) * scale
    d1 = polynomial(s, _P) * scale
    d3 = 4 / ROOT_PI + (4.0 * s - 6.0) * d1
    second, fourth = 1.0 - 2.0 * s, polynomial(s, (0.5, -2.0, 2 / 3))
    h = gauss * (1.0 + a2 * (second + a2 * fourth)) + a * (a2 / 6 * d3 - d1)
    imaginary = d0 + a2 * (d0 + u * d1) - 2 * a * u * gauss * (1.0 + a2 * (1.0 - 2 / 3 * s))
    h_u = 2.0 * (a * imaginary - u * h)
    h_a = 2 * a * gauss * (second + 2 * a2 * fourth) + a2 / 2 * d3 - d1
    return h, h_u, h + u * h_u + a * h_a


@inline
def _voigt_wing(u: Vector, a: float) -> tuple[Vector, Vector, Vector]:
    """Expand in powers of 1/u²."""
    t, a2 = 1.0 / (u * u), a * a
    c1, c2 = 1.5 - a2, 3.75 - 5 * a2
    lorentz = a / ROOT_PI * t
    h = lorentz * polynomial(t, (1.0, c1, c2, 105 / 8, 945 / 16))
    h_u = lorentz * t * u * polynomial(t, (-2.0, -4 * c1, -6 * c2, -105.0, -4725 / 8))
    k = lorentz * t * polynomial(t, (-3.0, -15.0 + 10 * a2, -315 / 4, -945 / 2))
    return h, h_u, k


@inner
def _voigt_damped(u: Vector, a: float) -> tuple[Vector, Vector, Vector]:
    """Sum Weideman's series, w = 2 p(Z) r² + r/√π with r = 1/(L − iz) and Z = 2Lr − 1."""
    norm = 1.0 / (u * u + (_SCALE + a) ** 2)
    r_re, r_im = (_SCALE + a) * norm, u * norm
    z_re, z_im = 2 * _SCALE * r_re - 1.0, 2 * _SCALE * r_im
    p_re = p_im = spread(0.0)
    for coefficient in _SERIES:
        p_re, p_im = p_re * z_re - p_im * z_im + coefficient, p_re * z_im + p_im * z_re
    q_re = 2.0 * (p_re * r_re - p_im * r_im) + 1 / ROOT_PI
    q_im = 2.0 * (p_re * r_im + p_im * r_re)
    h, imaginary = q_re * r_re - q_im * r_im, q_re * r_im + q_im * r_re
    h_u = 2.0 * (a * imaginary - u * h)
    h_a = 2.0 * (u * imaginary + a * h) - 2 / ROOT_PI
    return h, h_u, h + u * h_u + a * h_a


@inner
def _series(row: int, rho: complex) -> complex:
    value = 0j
    for power in range(6, -1, -1):
        value = value * rho + _MIXTURE[row, power]
    return value


@inner
def mix(a: float, mixture: np.ndarray) -> None:
    """Set each pseudo-Voigt part's height and inverse width, and their derivatives by ln a."""
    # A step along the imaginary axis gives a derivative that is exact to rounding.
    step = 1e-20
    lorentz = max(a, 1e-12) * complex(1.0, step)
    half_width = lorentz + _HALF_WIDTHS[0]
    rho = lorentz / half_width
    both = rho * (1.0 - rho)
    widths = (
        1.0 - rho * _series(0, rho),
        1.0 - (1.0 - rho) * _series(1, rho),
        _series(2, rho),
        _series(3, rho),
    )
    others = (rho + both * _series(4, rho), both * _series(5, rho), both * _series(6, rho))
    shares = (1.0 - others[0] - others[1] - others[2], others[0], others[1], others[2])
    for part in range(4):
        inverse = _HALF_WIDTHS[part] / (widths[part] * half_width)
        height = _PEAKS[part] * shares[part] * inverse
        mixture[part, 0], mixture[part, 1] = height.real, height.imag / step
        mixture[part, 2], mixture[part, 3] = inverse.real, inverse.imag / step


@inner
def _pseudo_voigt(u: Vector, mixture: np.ndarray) -> tuple[Vector, Vector, Vector]:
    h = h_u = h_log_a = spread(0.0)
    for part in range(4):
        height, inverse = mixture[part, 0], mixture[part, 2]
        x = u * inverse
        f, f_x = _part(part, x)
        h += height * f
        h_u += height * inverse * f_x
        h_log_a += mixture[part, 1] * f + height * mixture[part, 3] * u * f_x
    return h, h_u, h + u * h_u + h_log_a


@inline
def _part(part: int, x: Vector) -> tuple[Any, Any]:
    """Return one part of the pseudo-Voigt, of unit height, and its derivative."""
    if part == 0:
        f = decay(x * x)
        return f, -2.0 * x * f
    lorentz = 1.0 / (1.0 + x * x)
    if part == 1:
        return lorentz, -2.0 * x * lorentz * lorentz
    if part == 2:
        f = lorentz * sqrt(lorentz)
        return f, -3.0 * x * lorentz * f
    size = sqrt(x * x + 1e-30)
    e = decay(2.0 * size)
    f = 4.0 * e / ((1.0 + e) * (1.0 + e))
    return f, -2.0 * f * x * (1.0 - e) / (size * (1.0 + e))
