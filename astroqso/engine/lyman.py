"""The shape of the Lyman continuum, and its derivatives.

Lines beyond the last of the series overlap, and absorb as the continuum does when it is carried on
past the limit. So the continuum begins there, at an edge that is as soft as a line is wide. See
docs/method/model.rst.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial

from astroqso.constants import C_KMS
from astroqso.engine.profiles import ROOT_PI
from astroqso.engine.simd import Vector, decay, polynomial, sqrt
from astroqso.jit import inline, inner

# The edge ends at this u, where 1e-17 of the depth is left.
EDGE_REACH = 6.0
# Below the limit the cross-section falls at least as fast as this power of the wavelength.
LEAST_POWER = 8 / 3


def _exact_ratio(s: float) -> float:
    """Return σ / σ₀ of hydrogen's ground state over s⁷, where s² = λ / λ at the limit."""
    k = math.sqrt(1 / s**2 - 1)  # the freed electron's wavenumber, in units of 1/a₀
    return s * math.exp(4 - 4 * math.atan(k) / k) / -math.expm1(-2 * math.pi / k)


def _scaled_erfc(t: float) -> float:
    """Return ½ erfc(x) exp(x²), where t = 2 / (2 + x)."""
    x = 2 / t - 2
    return math.erfc(x) * math.exp(x * x) / 2


def _fitted(function: Callable[[float], float], degree: int, low: float) -> Polynomial:
    """Return the polynomial through a function's Chebyshev points between ``low`` and 1."""
    return Chebyshev.interpolate(np.vectorize(function), degree, (low, 1)).convert(kind=Polynomial)


# Good to 2e-6 and 1e-7 of their values.
_RATIO_FIT = _fitted(_exact_ratio, 12, 0.0)
_RATIO, _RATIO_SLOPE = tuple(_RATIO_FIT.coef.tolist()), tuple(_RATIO_FIT.deriv().coef.tolist())
_ERFC = tuple(_fitted(_scaled_erfc, 9, 0.2).coef.tolist())


@inline
def _soft_step(x: Vector) -> tuple[Vector, Vector]:
    """Return ½ erfc(−x), and its derivative."""
    size, gauss = sqrt(x * x + 1e-60), decay(x * x)
    tail = gauss * polynomial(2.0 / (2.0 + size), _ERFC)
    side = x / size
    return 0.5 * (1.0 + side) - side * tail, gauss * (1 / ROOT_PI)


@inner
def continuum_shape(u: Vector, b: float, join: float) -> tuple[Vector, Vector, Vector]:
    """Return σ / σ₀ at ``u`` from an edge at the level ``join``, its ∂/∂u and its −∂/∂ln b."""
    ratio = u + C_KMS / b
    y = C_KMS / b / (1.0 - 1.0 / join**2) / ratio  # λ over that of the limit
    s = sqrt(y)
    power, series = y * y * y * s, polynomial(s, _RATIO)
    sigma = power * series
    sigma_log_y = 3.5 * sigma + 0.5 * power * s * polynomial(s, _RATIO_SLOPE)
    # A row of lines that are Δ = 2c/n³ apart begins more sharply than a smear of them would.
    coarseness = (2 * C_KMS / join**3 / b) ** 2 / 6
    sharpness = math.sqrt(1.0 + coarseness)
    step, step_x = _soft_step(u * sharpness)
    h_u = sigma * step_x * sharpness - step * sigma_log_y / ratio
    return sigma * step, h_u, sigma * step_x * u * (sharpness + coarseness / sharpness)
