"""Solving normal equations by Cholesky decomposition."""

import math

import numpy as np

from astroqso.jit import inner


@inner
def solve(matrix: np.ndarray, solution: np.ndarray, n: int, tiny: float) -> float:
    """Solve A x = y in place, and return xᵀy.

    A is the lower triangle of ``matrix[:n, :n]``, and y enters as ``solution``. Zeros at the start
    of a row cost nothing, so components that do not overlap stay cheap. An unknown whose pivot is
    at most ``tiny`` is not determined, and is set to zero.
    """
    explained = 0.0
    for i in range(n):
        first = 0
        while first < i and matrix[i, first] == 0.0:
            first += 1
        if i:
            # The upper triangle is free to remember where each row starts.
            matrix[0, i] = first
        pivot, right = matrix[i, i], solution[i]
        for j in range(first, i):
            value = matrix[i, j]
            for k in range(np.uint64(max(first, int(matrix[0, j])) if j else 0), np.uint64(j)):
                value -= matrix[i, k] * matrix[j, k]
            value *= matrix[j, j]
            matrix[i, j] = value
            pivot -= value * value
            right -= value * solution[j]
        # The diagonal keeps the inverse, which saves a division for every element below it.
        matrix[i, i] = 1.0 / math.sqrt(pivot) if pivot > tiny else 0.0
        solution[i] = right * matrix[i, i]
        explained += solution[i] * solution[i]
    for i in range(n - 1, -1, -1):
        value = solution[i] * matrix[i, i]
        solution[i] = value
        for k in range(np.uint64(matrix[0, i] if i else 0.0), np.uint64(i)):
            solution[k] -= matrix[i, k] * value
    return explained
