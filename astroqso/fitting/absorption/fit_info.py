"""The end of an absorption model's fit: its continuum, errors, χ² and warnings."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, field, replace

import numpy as np
from astropy import units as u
from scipy.optimize import OptimizeResult

from astroqso.engine.arrays import LOG_N
from astroqso.engine.problem import Problem
from astroqso.errors import AstroqsoWarning, InputError
from astroqso.fitting.absorption.diagnosis import doubts
from astroqso.fitting.absorption.free_parameters import Arrangement
from astroqso.fitting.absorption.posterior.intervals import INTERVALS, UNSEEN, Intervals
from astroqso.fitting.absorption.posterior.likelihood import Grid
from astroqso.fitting.absorption.posterior.uncertainty import covariance_of_fit
from astroqso.fitting.absorption.posterior.weighting import Weighting
from astroqso.fitting.absorption.search.driver import Alternative
from astroqso.fitting.absorption.search.moves import Moves, State
from astroqso.fitting.absorption.search.rivals import distinct
from astroqso.fitting.constraints import Constraints
from astroqso.fitting.covariance import attach_covariance
from astroqso.models.absorption import AbsorptionModel
from astroqso.models.access import plan_of, set_plan

_CRITERION = [("n_components", int), ("chi2", float), ("value", float)]
_MOST_PLACES = 5
# Chosen: a poorly fitted region gets a warning only if the named lines absorb this share of the
# light in it.
_BEARING = 0.05


@dataclass
class Findings:
    """What the search found besides its best components, to be reported with the fit."""

    message: str
    generations: int = 0
    finished: bool = True
    criterion: list[tuple[int, float, float]] = field(default_factory=list)
    rivals: list[State] = field(default_factory=list)
    notes: list[str] = field(default_factory=list)
    alternatives: list[Alternative] = field(default_factory=list)
    # Minima with a lower χ² that were rejected because the priors make them improbable.
    passed_over: list[Alternative] = field(default_factory=list)


def conclude(
    searched: Arrangement,
    rows: np.ndarray,
    type_ids: np.ndarray,
    weighting: Weighting,
    findings: Findings,
) -> tuple[AbsorptionModel, OptimizeResult]:
    """Return the fitted model and the fitter's ``fit_info``."""
    objective = searched.objective
    final, problem, grid = _completed(searched, rows, type_ids)
    model = final.source
    if model.ineqcons and findings.finished:
        _check_inequalities(final)
    if weighting.plain or not findings.finished:
        weighting.learn(problem, final, final.rows, final.type_ids, spikes=False)
    covariance = covariance_of_fit(final, problem, grid, weighting, findings.notes)
    names = final.constraints.names
    attach_covariance(model, covariance, names)

    intervals = _intervals(searched, rows, type_ids, final, covariance, weighting, findings)
    _note_unseen(final, problem, weighting.noise_scale.chi2_scale)

    noise, criterion = weighting.noise_table(), np.array(findings.criterion, _CRITERION)
    noise["scale"] *= objective.assumed_error
    noise["error_factor"] *= objective.assumed_error
    criterion["chi2"] *= objective.assumed_error**2
    poor = weighting.poor_table()
    bearing = poor if weighting.plain else _bearing(poor, final, problem)
    notes = [*findings.notes, *_cap_notes(searched, type_ids), *_continuum_notes(final, problem)]
    if findings.finished and (searched.auto_types or len(poor)):
        scale = float(np.median(noise["error_factor"]))
        notes += doubts(model, objective.data, scale, weighting.plain)
    notes += _passed_over_notes(findings) + poor_notes(bearing, model)
    if not findings.finished:
        notes.append("The fit was interrupted. It is the best so far, and is unfinished.")
    for note in notes:
        warnings.warn(note, AstroqsoWarning, stacklevel=5)
    info = OptimizeResult(
        success=findings.finished,
        finished=findings.finished,
        message=findings.message if findings.finished else "the fit was interrupted",
        chi2=_plain_chi2(final, problem),
        nfev=objective.counts[0],
        njev=objective.counts[1],
        nit=findings.generations,
        n_pixels=objective.n_pixels,
        n_bad_pixels=objective.n_bad_pixels,
        param_names=names,
        param_cov=covariance,
        x=np.array([getattr(model, name).value for name in names]),
        criterion=criterion,
        noise=noise,
        rejected=weighting.rejected_table(),
        poor_regions=poor,
        intervals=intervals,
        warnings=notes,
    )
    if findings.rivals:
        info.rivals = [(model, info.chi2)]
        for each in distinct([State(rows, type_ids, type_ids, info.chi2), *findings.rivals])[1:]:
            rival, problem, grid = _completed(searched, each.rows, each.type_ids)
            info.rivals.append((rival.source, _plain_chi2(rival, problem)))
    return model, info


def _completed(
    searched: Arrangement, rows: np.ndarray, type_ids: np.ndarray
) -> tuple[Arrangement, Problem, Grid]:
    """Build the final model, with its best continuum. Return its arrangement, problem and grid."""
    objective, model = searched.objective, searched.model(rows, type_ids, close=True)
    # A model that was composed by hand has had no unit of flux so far.
    instruments = tuple(
        own
        if pixels.unit == u.one or pixels.unit.is_equivalent(own.unit)
        else replace(own, unit=pixels.unit)
        for own, pixels in zip(plan_of(model).instruments, objective.data, strict=True)
    )
    set_plan(model, replace(plan_of(model), instruments=instruments))
    final = Arrangement(model, objective)
    grid = final.fine_grid(final.rows, final.type_ids)
    problem = objective.problem(final.values, final.types, grid)
    for name, value in objective.solved_values(problem, final.rows, final.type_ids).items():
        getattr(model, name).value = value
    return final, problem, grid


def _plain_chi2(final: Arrangement, problem: Problem) -> float:
    """Return the sum over the stated errors and all pixels, with no prior in it."""
    objective = final.objective
    residuals = problem.predict(final.rows, final.type_ids).residuals / objective.weights
    return float(residuals @ residuals) * objective.assumed_error**2


def _intervals(
    searched: Arrangement,
    rows: np.ndarray,
    type_ids: np.ndarray,
    final: Arrangement,
    covariance: np.ndarray,
    weighting: Weighting,
    findings: Findings,
) -> np.ndarray:
    """Return the interval of each named absorber's ions."""
    plan, constraints = plan_of(final.source), final.constraints
    chain, names = constraints.derivative(constraints.start), final.source.param_names
    position = {name: index for index, name in enumerate(names)}
    moves = Moves(searched.search_problem(), searched)
    state = moves.polish(moves.state(rows, type_ids), 0.01 * weighting.noise_scale.chi2_scale, 10)
    alternatives = findings.alternatives + findings.passed_over
    intervals, found = Intervals(moves, state, weighting.noise_scale.chi2_scale, alternatives), []
    for index, absorber in enumerate(plan.named):
        for number, ion in enumerate(absorber.ions):
            own = [
                f"{absorber.column(ion)}_{i}"
                for i, each in enumerate(plan.components)
                if each.absorber == index and ion in each.ions
            ]
            columns = 10 ** np.array([final.values[name] for name in own])
            gradient = columns / columns.sum() @ chain[[position[name] for name in own]]
            sigma = float(np.sqrt(max(gradient @ covariance @ gradient, 0.0)))
            found.append((index, number, *intervals.interval(index, number, sigma)))
    return np.array(found, INTERVALS)


def _note_unseen(final: Arrangement, problem: Problem, chi2_scale: float) -> None:
    """Record in the model's meta each column that the data alone show at less than 2 σ.

    The prior on ion ratios gives such a column a small error, so the tables could not tell
    otherwise.
    """
    model, plan = final.source, plan_of(final.source)
    model.meta.pop(UNSEEN, None)
    if not final.objective.physical or plan.width == LOG_N + 1:
        return
    jacobian = problem.jacobian(final.rows, final.type_ids)
    sigmas = np.sqrt(jacobian.multiply(jacobian).sum(axis=0) / chi2_scale) / np.log(10)
    if unseen := {
        name: [final.values[name], float(sigmas[place])]
        for name, place in plan.places.items()
        if name.startswith("log_n")
        and len(plan.components[place // plan.width].ions) > 1
        and 0 < sigmas[place] < 2
    }:
        model.meta[UNSEEN] = unseen


def _check_inequalities(final: Arrangement) -> None:
    """Refuse an inequality that held in the search only because it saw an outdated continuum."""
    before, now = final.constraints, Constraints(final.source)
    if (now.margins(now.start) < np.minimum(before.margins(before.start), 0)).any():
        raise InputError(
            "The continuum is solved exactly, so it cannot be part of an inequality. "
            "Leave its coefficients free, or fix them."
        )


def _cap_notes(searched: Arrangement, type_ids: np.ndarray) -> list[str]:
    """Return a warning for each absorber that has reached ``max_components``."""
    return [
        f"Absorber {index} has reached its cap of "
        f"{plan_of(searched.source).absorbers[index].max_components} components, and may need "
        "more. Raise max_components, or check the lines and the errors."
        for type_id in searched.auto_types
        for index in [searched.types[type_id].component.absorber]
        if np.count_nonzero(type_ids == type_id) >= searched.most[type_id]
    ]


def _continuum_notes(final: Arrangement, problem: Problem) -> list[str]:
    """Return a warning for each window whose continuum is not positive."""
    objective = final.objective
    negative = problem.predict(final.rows, final.type_ids).continuum <= 0
    return [
        f"The continuum falls below zero in the window {window.low:g} to {window.high:g} Å, so "
        "nothing there can be trusted. Leave out lines that have no light, or lower "
        "continuum_degree."
        for window, part in zip(objective.windows, objective.parts, strict=True)
        if negative[part].any()
    ]


def _passed_over_notes(findings: Findings) -> list[str]:
    """Return a warning if the priors rejected a minimum of lower χ²."""
    if not findings.passed_over:
        return []
    fall = -sum(each.rise for each in findings.passed_over)
    return [
        f"A narrow, saturated core of far more column would lower χ² by {fall:.1f}. Such cores are "
        "rare, so the thinner minimum was kept. Give a range of log_n to allow the thicker."
    ]


def _bearing(poor: np.ndarray, final: Arrangement, problem: Problem) -> np.ndarray:
    """Return the poor regions that lie on a named line."""
    objective, named = final.objective, ~final.is_interloper[final.type_ids]
    on_line = problem.transmission(final.rows[named], final.type_ids[named]) < 1 - _BEARING
    spectra, wavelength = objective.spectrum[on_line], objective.wavelength[on_line]
    hit = [((spectra == i) & (a <= wavelength) & (wavelength <= b)).any() for i, a, b, _ in poor]
    return poor[np.array(hit, dtype=bool)]


def poor_notes(poor: np.ndarray, model: AbsorptionModel) -> list[str]:
    """Return a warning that lists the worst of these regions, if there are any."""
    if not len(poor):
        return []
    worst = np.sort(np.sort(poor, order="reduced_chi2")[-_MOST_PLACES:])
    where = ", ".join(f"{low:.2f} to {high:.2f} Å" for _, low, high, _ in worst)
    more = f", and in {len(poor) - len(worst)} more places" if len(poor) > len(worst) else ""
    has_interlopers = any(each.unrelated for each in plan_of(model).absorbers)
    cure = "" if has_interlopers else " set interlopers,"
    return [
        f"The fit is poor at {where}{more}. Check z, the ion and the resolution. If other "
        f"lines lie there, add them as an absorber,{cure} or exclude them."
    ]
