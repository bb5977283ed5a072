from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from astropy import units as u
from astropy.nddata import StdDevUncertainty
from models.truth import MG, pixels
from scipy.optimize import least_squares
from specutils import Spectrum

from astroqso import absorption_model, simulate_spectrum
from astroqso.engine.arrays import LOG_N, TEMPERATURE, B, Z
from astroqso.engine.cholesky import solve
from astroqso.fitting.absorption.free_parameters import Arrangement
from astroqso.fitting.absorption.posterior.likelihood import Grid, Objective
from astroqso.models.access import plan_of
from astroqso.models.pixels import Pixels

LINES = [*MG, "FeII 2600"]
OPTIONS = [
    {"profile": "doppler"},
    {"profile": "voigt", "broadening": "thermal"},
    {"profile": "pseudo-voigt"},
    {"broadening": "compound", "covering": 0.7, "zero_level": 0.05},
    {"log_n": (15, 17), "b": (1, 2)},
]


def set_up(count=3, threads=1, **keys):
    """Return a problem with noise about its own rows, and its arrangement."""
    x = pixels(LINES, 1.0, 200)
    ones = np.ones(x.size)
    flat = Spectrum(spectral_axis=x * u.AA, flux=ones * u.one, uncertainty=StdDevUncertainty(ones))
    keys = {"z": (0.9998, 1.0002), "log_n": (11, 14), "fwhm": 6, "components": count} | keys
    model = absorption_model(flat, LINES, **keys)
    spectrum = simulate_spectrum(model, x, seed=1)
    own = Arrangement(model, Objective(model, [Pixels.of(spectrum)], threads))
    return own.objective.problem(own.values, own.types, Grid(0.25, 1e-12)), own


@pytest.mark.parametrize("keys", OPTIONS)
def test_jacobian_against_finite_differences(keys):
    problem, own = set_up(**keys)
    rows, type_ids = own.rows, own.type_ids
    jacobian, level = problem.jacobian(rows, type_ids).toarray(), problem.predict(rows, type_ids)[1]
    for place in plan_of(own.source).places.values():
        step = {Z: 1e-9, B: 1e-4, TEMPERATURE: 1.0}.get(place % rows.shape[1], 1e-5)
        change = np.zeros(rows.shape)
        change.flat[place] = step
        more, less = (problem.transmission(rows + sign * change, type_ids) for sign in (1, -1))
        expected = level * (more - less) / (2 * step)
        assert np.abs(jacobian[:, place] - expected).max() < 2e-4 * np.abs(expected).max()


def test_the_continuum_is_that_of_linear_least_squares():
    problem, own = set_up()
    objective, passed = own.objective, problem.transmission(own.rows, own.type_ids)
    chi2 = 0.0
    for part in objective.parts:
        x = objective.wavelength[part] - objective.wavelength[part].mean()
        basis = np.vander(x, 3) * (passed / objective.error)[part, None]
        chi2 += np.linalg.lstsq(basis, (objective.flux / objective.error)[part], rcond=None)[1][0]
    assert problem.freeze(own.rows, own.type_ids) == pytest.approx(chi2, rel=1e-9)


def test_descent_ends_where_scipy_does():
    problem, own = set_up()
    start = own.rows.copy()
    start[:, Z] += 1e-5
    start[:, LOG_N:] -= 0.3
    low, high = own.bounds[:, own.type_ids]
    free = low < high

    def residuals(x):
        rows = start.copy()
        rows[free] = low[free] + x * (high - low)[free]
        return problem.predict(rows, own.type_ids)[0]

    found = least_squares(residuals, (start - low)[free] / (high - low)[free], bounds=(0, 1))
    assert problem.minimize(start, own.type_ids, own.bounds, 1e-8) == pytest.approx(
        2 * found.cost, 1e-7
    )


def test_a_population_on_a_background_and_on_threads():
    costs = []
    for threads in (1, 2):
        problem, own = set_up(4, threads)
        members = np.random.default_rng(1).uniform([0.9998, 2], [1.0002, 20], (600, 2))
        problem.freeze(own.rows[2:], own.type_ids[2:])
        costs.append(problem.costs(own.rows[:2], own.type_ids[:2], np.array([Z, B]), members))
    assert costs[0].tobytes() == costs[1].tobytes()
    own.rows[0, [Z, B]] = members[-1]
    residuals = problem.predict(own.rows, own.type_ids)[0]
    assert costs[0][-1] == pytest.approx(residuals @ residuals, rel=1e-9)


@pytest.mark.parametrize("threads", [2, 5])
def test_populations_in_quick_turn_and_from_several_callers(threads):
    members = np.random.default_rng(1).uniform([0.9998, 2], [1.0002, 20], (40, 450, 2))

    def costs(pair):
        problem, own = pair
        return np.array(
            [problem.costs(own.rows, own.type_ids, np.array([Z, B]), m) for m in members]
        )

    alone = costs(set_up(4))
    with ThreadPoolExecutor(2) as callers:
        for shared in callers.map(costs, [set_up(4, threads), set_up(4, threads)]):
            np.testing.assert_array_equal(shared, alone)


def test_a_background_made_from_an_earlier_one_equals_one_made_afresh():
    problem, own = set_up(60, log_n=(9, 12), z=(0.999, 1.001))
    random, rows = np.random.default_rng(2), own.rows.copy()
    for _ in range(40):
        changed = random.choice(len(rows), 3)
        rows[changed, B] = random.uniform(2, 20, 3)
        # Rows come in any order, go missing, and may be there twice.
        chosen = np.append(random.permutation(60)[:57], np.arange(random.integers(2)))
        residuals = problem.predict(rows[chosen], own.type_ids[chosen])[0]
        chi2 = problem.freeze(rows[chosen], own.type_ids[chosen])
        assert chi2 == pytest.approx(residuals @ residuals, rel=1e-9)


def test_cholesky_with_a_band_and_an_unknown_that_is_left_open():
    random = np.random.default_rng(3)
    root = np.triu(np.tril(random.normal(size=(9, 9)), 2)) + 3 * np.eye(9)
    matrix, right = root.T @ root, random.normal(size=9)
    matrix[4] = matrix[:, 4] = 0
    others, solution = np.arange(9) != 4, right.copy()
    explained = solve.py_func(matrix.copy(), solution, 9, 1e-13)
    expected = np.linalg.solve(matrix[np.ix_(others, others)], right[others])
    np.testing.assert_allclose(solution[others], expected)
    assert solution[4] == 0 and explained == pytest.approx(expected @ right[others])
