"""The loops of CMA-ES. The equations are in docs/method/cmaes.rst.

An offspring is ``mean + spread * y``, with ``spread`` the step size times the scales, and
``y = A z`` for standard normal ``z``. The covariance C = A Aᵀ takes one of two forms:

- Full: ``cov`` is the matrix, and row k of ``axes`` is the k-th principal axis times
  its length.
- A chain: ``cov[0]`` holds the variances and ``cov[1]`` each covariance with the parameter
  before, and ``y[i] = axes[0, i] z[i] + axes[1, i] y[i - 1]``. Without links it is diagonal.

None of them calls BLAS, so their rounding does not depend on the number of threads.
"""

import math

import numpy as np

from astroqso.jit import inner, kernel

FULL, TRIDIAGONAL, DIAGONAL = 0, 1, 2

# The rows of ``vectors``. One array is passed much faster than a dozen.
MEAN, SPREAD, LOWER, UPPER, FIRST_SPREAD, PATH_C, PATH_SIGMA, LENGTHS, WORK = range(9)
ROWS = WORK + 3

# In a corner of the box an axis may point outwards both ways. After this many draws it is skipped.
MAX_DRAWS = 30


@inner
def _fold(x: float, lower: float, upper: float) -> tuple[float, float]:
    """Return the mirror image of x within the bounds, and the slope of that map."""
    if lower <= x <= upper:
        return x, 1.0
    width = upper - lower
    beyond = lower - x if x < lower else x - upper
    slope = -1.0
    if beyond > width:
        beyond -= 2 * width * np.floor(beyond / (2 * width))
        if beyond > width:
            beyond, slope = 2 * width - beyond, 1.0
    image = lower + beyond if x < lower else upper - beyond
    return (lower if image < lower else upper if image > upper else image), slope


@kernel
def draw(
    form: int, axes: np.ndarray, vectors: np.ndarray, z: np.ndarray, y: np.ndarray, x: np.ndarray
) -> None:
    """Turn normal deviates into offspring, mirrored at the bounds."""
    mean, spread, lower, upper = vectors[MEAN], vectors[SPREAD], vectors[LOWER], vectors[UPPER]
    n = mean.size
    for k in range(z.shape[0]):
        if form == FULL:
            for i in range(n):
                y[k, i] = 0.0
            for j in range(n):
                along = z[k, j]
                for i in range(n):
                    y[k, i] += along * axes[j, i]
        else:
            for i in range(n):
                y[k, i] = axes[0, i] * z[k, i]
            if form == TRIDIAGONAL:
                for i in range(1, n):
                    y[k, i] += axes[1, i] * y[k, i - 1]
        for i in range(n):
            x[k, i] = _fold(mean[i] + spread[i] * y[k, i], lower[i], upper[i])[0]


@kernel
def draw_within(
    form: int,
    axes: np.ndarray,
    vectors: np.ndarray,
    z: np.ndarray,
    y: np.ndarray,
    x: np.ndarray,
    first: int,
    deviates: np.ndarray,
    used: int,
) -> tuple[int, int]:
    """Build offspring an axis at a time, drawing again each step that leaves the bounds.

    Return how many offspring are complete and how many deviates are used: they may run out.
    """
    mean, spread, lower, upper = vectors[MEAN], vectors[SPREAD], vectors[LOWER], vectors[UPPER]
    below, above, step = vectors[WORK], vectors[WORK + 1], vectors[WORK + 2]
    n = mean.size
    for i in range(n):
        below[i] = (lower[i] - mean[i]) / spread[i]
        above[i] = (upper[i] - mean[i]) / spread[i]
    for k in range(first, z.shape[0]):
        if used + n * MAX_DRAWS > deviates.size:
            return k, used
        for i in range(n):
            step[i] = 0.0
        for j in range(n):
            linked = axes[1, j] * step[j - 1] if form == TRIDIAGONAL and j > 0 else 0.0
            along = 0.0
            for _ in range(MAX_DRAWS):
                deviate = deviates[used]
                used += 1
                outside = 0
                if form == FULL:
                    for i in range(n):
                        trial = step[i] + deviate * axes[j, i]
                        outside += (trial < below[i]) | (trial > above[i])
                else:
                    trial = linked + deviate * axes[0, j]
                    outside += (trial < below[j]) | (trial > above[j])
                if outside == 0:
                    along = deviate
                    break
            z[k, j] = along
            if form == FULL:
                for i in range(n):
                    step[i] += along * axes[j, i]
            else:
                step[j] = linked + along * axes[0, j]
        for i in range(n):
            y[k, i] = step[i]
            x[k, i] = _fold(mean[i] + spread[i] * step[i], lower[i], upper[i])[0]
    return z.shape[0], used


@kernel
def adopt(
    form: int,
    axes: np.ndarray,
    vectors: np.ndarray,
    z: np.ndarray,
    y: np.ndarray,
    told: np.ndarray,
    changed: np.ndarray,
) -> None:
    """Find the steps to offspring that the caller has changed, cut to a plausible length."""
    mean, spread, lower, upper = vectors[MEAN], vectors[SPREAD], vectors[LOWER], vectors[UPPER]
    lengths = vectors[LENGTHS]
    n = mean.size
    longest = math.sqrt(n) + 2 * n / (n + 2)
    for k in range(z.shape[0]):
        if not changed[k]:
            continue
        for i in range(n):
            centre, slope = _fold(mean[i], lower[i], upper[i])
            y[k, i] = slope * (told[k, i] - centre) / spread[i]
        square = 0.0
        for j in range(n):
            along = 0.0
            if form == FULL:
                for i in range(n):
                    along += axes[j, i] * y[k, i]
                along /= lengths[j] * lengths[j]
            else:
                along = (y[k, j] - (axes[1, j] * y[k, j - 1] if j > 0 else 0.0)) / axes[0, j]
            z[k, j] = along
            square += along * along
        if square > longest * longest:
            cut = longest / math.sqrt(square)
            for i in range(n):
                y[k, i] *= cut
                z[k, i] *= cut


@inner
def _add_outer(form: int, cov: np.ndarray, weight: float, rows: np.ndarray, k: int) -> None:
    """Add the weighted outer product of row k with itself to the elements that are kept."""
    n = rows.shape[1]
    if form == FULL:
        for i in range(n):
            factor = weight * rows[k, i]
            for j in range(n):  # Whole rows vectorise better than the triangle.
                cov[i, j] += factor * rows[k, j]
        return
    for i in range(n):
        cov[0, i] += weight * rows[k, i] * rows[k, i]
    if form == TRIDIAGONAL:
        for i in range(1, n):
            cov[1, i] += weight * rows[k, i] * rows[k, i - 1]


@kernel
def update(
    form: int,
    axes: np.ndarray,
    vectors: np.ndarray,
    z: np.ndarray,
    y: np.ndarray,
    cov: np.ndarray,
    order: np.ndarray,
    changed: np.ndarray,
    weights: np.ndarray,
    rates: np.ndarray,
    generation: int,
) -> tuple[float, float]:
    """Move the mean and adapt both paths, the covariance and the step size.

    Return the factor on the step size, and the widest standard deviation in units of its first.
    """
    mean, spread, lower, upper = vectors[MEAN], vectors[SPREAD], vectors[LOWER], vectors[UPPER]
    first_spread, lengths = vectors[FIRST_SPREAD], vectors[LENGTHS]
    path_c, path_sigma = vectors[PATH_C], vectors[PATH_SIGMA]
    mean_y, mean_z = vectors[WORK], vectors[WORK + 1]
    mu_eff, c_c, c_sigma, d_sigma = rates[0], rates[1], rates[2], rates[3]
    c_1, c_mu, stall_length, widest_share = rates[4], rates[5], rates[6], rates[7]
    n = mean.size

    for i in range(n):
        mean_y[i] = mean_z[i] = 0.0
    total = 0.0
    for rank in range(order.size):
        k, weight = order[rank], weights[rank]
        if weight > 0:
            for i in range(n):
                mean_y[i] += weight * y[k, i]
                mean_z[i] += weight * z[k, i]
        if weight > 0 or not changed[k]:
            total += weight

    gain = math.sqrt(c_sigma * (2 - c_sigma) * mu_eff)
    for i in range(n):
        mean[i] += spread[i] * mean_y[i]
        path_sigma[i] *= 1 - c_sigma
    for j in range(n):
        if form == FULL:
            along = gain * mean_z[j] / lengths[j]
            for i in range(n):
                path_sigma[i] += along * axes[j, i]
        else:
            path_sigma[j] += gain * mean_z[j]
    square = 0.0
    for i in range(n):
        square += path_sigma[i] * path_sigma[i]
    length = math.sqrt(square) / (math.sqrt(n) * (1 - 1 / (4 * n) + 1 / (21 * n * n)))

    stalled = length > stall_length * math.sqrt(1 - math.pow(1 - c_sigma, 2.0 * generation))
    gain = 0.0 if stalled else math.sqrt(c_c * (2 - c_c) * mu_eff)
    for i in range(n):
        path_c[i] = (1 - c_c) * path_c[i] + gain * mean_y[i]

    keep = 1 - c_1 - c_mu * total + (c_1 * c_c * (2 - c_c) if stalled else 0.0)
    for j in range(cov.shape[0]):
        for i in range(n):
            cov[j, i] *= keep
    _add_outer(form, cov, c_1, vectors, np.int64(PATH_C))
    for rank in range(order.size):
        k, weight = order[rank], weights[rank]
        if weight < 0:
            square = 1e-300
            for i in range(n):
                square += z[k, i] * z[k, i]
            # An offspring that the caller changed is no sample of the distribution, so it gets no
            # negative weight.
            weight = 0.0 if changed[k] else weight * n / square
        if weight != 0:
            _add_outer(form, cov, c_mu * weight, y, k)

    exponent = c_sigma / d_sigma * (length - 1)
    growth = math.exp(exponent if exponent < 1 else 1.0)
    widest = 0.0
    for i in range(n):
        variance = cov[i, i] if form == FULL else cov[0, i]
        deviation = math.sqrt(variance if variance > 1e-300 else 1e-300)
        spread[i] *= growth
        if spread[i] * deviation > widest_share * (upper[i] - lower[i]):
            spread[i] = widest_share * (upper[i] - lower[i]) / deviation
        if spread[i] * deviation > widest * first_spread[i]:
            widest = spread[i] * deviation / first_spread[i]
        if form != FULL:
            axes[0, i] = lengths[i] = deviation
        if form == TRIDIAGONAL and i > 0:
            rho = cov[1, i] / (deviation * lengths[i - 1])
            rho = rho if abs(rho) < 1 - 1e-14 else math.copysign(1 - 1e-14, rho)
            axes[0, i] = deviation * math.sqrt(1 - rho * rho)
            axes[1, i] = rho * deviation / lengths[i - 1]
    return growth, widest
