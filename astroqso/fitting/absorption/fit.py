"""The fit of an absorption model, stage by stage. `_Fit.run` gives the order.

The engine's moves change only the components' own (*inner*) parameters. The *outer* ones, such as a
free resolution or a tied b, are fitted in turn with the moves. So are the noise and the pixels'
weights. See docs/method/search.rst.
"""

from __future__ import annotations

import os
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.optimize import OptimizeResult

from astroqso.errors import InputError, Interrupted
from astroqso.fitting.absorption.continuum_polish import polish_continua, start_continua
from astroqso.fitting.absorption.fit_info import Findings, conclude
from astroqso.fitting.absorption.free_parameters import Arrangement
from astroqso.fitting.absorption.interlopers import with_interlopers
from astroqso.fitting.absorption.posterior.intervals import PLAUSIBLE
from astroqso.fitting.absorption.posterior.likelihood import Grid, Objective, windows_of
from astroqso.fitting.absorption.posterior.priors import typical_b
from astroqso.fitting.absorption.posterior.sampling import require_emcee, sample_posterior
from astroqso.fitting.absorption.posterior.weighting import Weighting
from astroqso.fitting.absorption.residuals import Residuals
from astroqso.fitting.absorption.search.driver import Search
from astroqso.fitting.absorption.search.greedy import Greedy
from astroqso.fitting.absorption.search.moves import Moves, State
from astroqso.fitting.absorption.search.rivals import (
    find_rivals,
    most_probable_minimum,
)
from astroqso.fitting.minimize import minimize, polish
from astroqso.fitting.settings import Settings
from astroqso.models.absorption import AbsorptionModel
from astroqso.models.access import plan_of
from astroqso.models.pixels import Pixels

# Chosen: the most rounds in which the search alternates with a fit of the outer parameters, and
# with a new estimate of the noise.
_MOST_ROUNDS, _WEIGHING_ROUNDS = 5, 2
# Chosen: the default budget in evaluations, for a fit with priors or an open number of components,
# and for plain least squares. The second is mostly spent by CMA-ES, whose evaluations are cheaper.
_BUDGETS = (400_000, 5_000_000)
# Chosen: the most quick searches that alternate with the outer parameters before the full search.
_OPENING_ROUNDS = 4
# Derived: a smaller fall in χ², in units of the noise, moves no parameter by more than 0.01 σ.
_NEGLIGIBLE_GAIN = 1e-4
_JOINT_EVALUATIONS = 3000  # chosen: CMA-ES's budget for each parameter, where moves follow
# Chosen: these parameters can have several minima, so this many values across their bounds are
# tried first.
_SCAN = {"shift": 9, "covering": 5, "zero_level": 3}


def fit_absorption(
    model: AbsorptionModel, data: Sequence[Pixels], settings: Settings
) -> tuple[AbsorptionModel, OptimizeResult]:
    """Return a fitted copy of the model, and the fitter's ``fit_info``."""
    if settings.samples:
        require_emcee()
    fit = _Fit(model, data, settings)
    try:
        fit.run()
        fitted, info = fit.conclude()
        if settings.samples:
            info.samples = sample_posterior(fitted, fit.weighting, settings)
    except KeyboardInterrupt:
        fit.findings.finished = False
        fitted, info = fit.conclude()
        raise Interrupted((fitted, OptimizeResult(info, seed=settings.seed))) from None
    return fitted, info


class _Fit:
    """The state of one fit. ``rows`` and ``type_ids`` are the best components so far."""

    def __init__(self, model: AbsorptionModel, data: Sequence[Pixels], settings: Settings) -> None:
        self.choosing_number = any(absorber.ranges for absorber in plan_of(model).named)
        self.settings = settings = settings.resolved(self.choosing_number)
        self.random = np.random.default_rng(settings.seed)
        self.uses_moves = settings.strategy in ("default", "moves")
        for wanted, what in (
            (self.choosing_number, 'components = "auto"'),
            (settings.interlopers, "interlopers"),
            (settings.rivals, "rivals"),
        ):
            if wanted and not self.uses_moves:
                raise InputError(f'{what} needs moves, which strategy "{settings.strategy}" lacks.')
        if settings.interlopers:
            model = with_interlopers(model, windows_of(plan_of(model), data))
        physical = settings.prior == "physical"
        self.objective = Objective(model, data, settings.threads or _processors(), physical)
        self._adopt(model)
        arrangement, pixels = self.arrangement, self.objective.n_pixels
        self.uses_moves &= not all(each.component.placed for each in arrangement.types)
        needed = len(arrangement.constraints.names)
        needed += max(arrangement.sizes[arrangement.auto_types], default=0)
        if needed > pixels:
            raise InputError(
                f"The model has more free parameters ({needed}) than good pixels ({pixels}). "
                "Widen the windows, or use fewer components or a lower continuum_degree."
            )
        plain = not (arrangement.auto_types or physical)
        self.weighting = Weighting(self.objective, arrangement.values, settings, plain)
        message = "no move lowers χ² any further" if self.uses_moves else "the polish converged"
        self.findings = Findings(message)
        self._budget = settings.budget or _BUDGETS[plain] * (1 + settings.rivals)

    def _adopt(self, model: AbsorptionModel) -> None:
        """Go on from this model. Any search that was under way is dropped."""
        arrangement = Arrangement(model, self.objective)
        self.arrangement = arrangement
        self.rows = arrangement.rows
        self.type_ids = arrangement.type_ids
        self._search: Search | None = None

    def _note(self, stage: str, state: State) -> None:
        """Report progress, and keep the state unless it lacks components that were asked for."""
        counts = np.bincount(state.type_ids, minlength=len(self.arrangement.least))
        if (counts >= self.arrangement.least).all():
            self.rows, self.type_ids = state.rows, state.type_ids
        self.settings.report(stage, None, state.cost)

    @property
    def _chi2_scale(self) -> float:
        return self.weighting.noise_scale.chi2_scale

    @property
    def search(self) -> Search:
        """The search at the present weights and outer parameters."""
        if self._search is None:
            arrangement, settings = self.arrangement, self.settings
            moves = Moves(arrangement.search_problem(), arrangement)
            state = moves.state(self.rows, self.type_ids)
            noise_scale = None if self.weighting.plain else self.weighting.noise_scale
            budget = self._budget - self.objective.counts[0]
            greedy = Greedy(moves, state, settings.criterion, noise_scale, budget, self._note)
            self._search = Search(greedy, settings, self.random)
        return self._search

    def run(self) -> None:
        """Alternate between the search, the outer parameters and the noise, until all settle."""
        strategy, weighting = self.settings.strategy, self.weighting
        weighing = weighting.rejecting or not weighting.plain
        if weighing:
            gas = plan_of(self.arrangement.source).absorbers[:1]
            weighting.guess(typical_b(gas[0], gas[0].ions[0], 0.0) if gas else 0.0)
        if strategy not in ("paper", "local"):
            start_continua(self.arrangement, self.random)
        if strategy in ("paper", "cmaes"):
            self._search_jointly(self.arrangement.inner + self.arrangement.outer)
        if strategy == "paper":
            return
        if self.uses_moves:
            self._open_search()
        # The thorough moves and CMA-ES cost most, so they wait until the rest has settled.
        for _ in range(_WEIGHING_ROUNDS if weighing else 0):
            if self.uses_moves:
                self.search.run(blends=False, thorough=False)
            self._polish_outer()
            if not self._update_noise():
                break
        for blends in [False, True] if self.uses_moves and self.arrangement.outer else [True]:
            for _ in range(_MOST_ROUNDS):
                if self.uses_moves:
                    self.search.run(blends and strategy == "default")
                if not (self._polish_outer() > self._chi2_scale and self.uses_moves):
                    break
                blends = False
        if self.choosing_number and self.arrangement.held_in_search:
            self._drop_compensating()
        if self.settings.rivals:
            self._compare()
            if self.objective.astropy_continua:
                self._polish_outer()
        if self.uses_moves:
            self._record_findings()
        self._polish()

    def _record_findings(self) -> None:
        """Record what the search found besides its best state, for the result."""
        greedy, findings = self.search.greedy, self.findings
        if greedy.exhausted:
            findings.message = "the budget ran out"
            findings.notes.append(
                f"The search spent its budget of {self._budget} evaluations, and may have missed a "
                "better fit. Check the lines and z, narrow the ranges, or raise budget."
            )
        if self.choosing_number:
            for number, state, score in greedy.numbers():
                residuals = greedy.moves.problem.predict(state.rows, state.type_ids).residuals
                stated = (residuals / self.objective.weights)[~self.weighting.spikes]
                findings.criterion.append((number, stated @ stated, score))
        findings.alternatives = self.search.alternatives(PLAUSIBLE * greedy.chi2_scale)

    def _open_search(self) -> None:
        """Place a given number of components by CMA-ES, and find rough outer parameters."""
        arrangement = self.arrangement
        plan = plan_of(arrangement.source)
        if self.settings.strategy == "default":
            linked = [name for name in arrangement.outer if name in plan.places]
            if any(not plan.components[plan.places[n] // plan.width].placed for n in linked):
                self._search_jointly(arrangement.inner + linked)
            else:
                self.search.open()
        if self.choosing_number and any(name in plan.places for name in arrangement.outer):
            # No move shifts a tied value, so new components would pile up around a poor start.
            self._polish_outer()
        if any(name not in plan.places for name in arrangement.held_in_search):
            self._scan()
            for _ in range(_OPENING_ROUNDS):
                count = len(self.type_ids)
                self._quick_search()
                if not self._polish_outer() and len(self.type_ids) == count:
                    break

    def _quick_search(self) -> float:
        """Search quickly, adding at most two components of each type, and return the cost.

        No interlopers are added, since they could make up for any value of an outer parameter.
        """
        self._search = None
        search, more = self.search, np.where(self.arrangement.is_interloper, 0, 2)
        counts = np.bincount(self.type_ids, minlength=more.size)
        search.greedy.most = np.minimum(search.greedy.most, counts + more)
        search.run(thorough=False)
        self._search = None
        return search.greedy.state.cost

    def _scan(self) -> None:
        """Try several values of each parameter that can have more than one minimum."""
        values, constraints = self.arrangement.values, self.arrangement.constraints
        start = self.rows, self.type_ids
        for index, name in enumerate(constraints.names):
            if count := _SCAN.get(name.rpartition("_")[0]):
                edges = np.linspace(constraints.lower[index], constraints.upper[index], count + 1)
                found = []
                for value in (values[name], *((edges[1:] + edges[:-1]) / 2).tolist()):
                    values[name], (self.rows, self.type_ids) = value, start
                    found.append((self._quick_search(), value, self.rows, self.type_ids))
                _, values[name], self.rows, self.type_ids = min(found, key=lambda each: each[0])

    def _drop_compensating(self) -> None:
        """Drop components that only make up for a wrong outer parameter.

        The moves cannot find these, since the drop pays only once that parameter is fitted again.
        """
        while True:
            greedy = self.search.greedy
            state = greedy.after_best_drop(
                greedy.state, [k for k in greedy.auto_types if k in greedy.named]
            )
            if state is greedy.state:
                return
            kept = self.arrangement.model(self.rows, self.type_ids)
            score = greedy.score(greedy.state)
            self.rows, self.type_ids = state.rows, state.type_ids
            self._polish_outer()
            if self.search.greedy.score(self.search.greedy.state) >= score:
                self._adopt(kept)
                return

    def _search_jointly(self, names: list[str]) -> None:
        """Run CMA-ES on these parameters together, without moves."""
        function = Residuals(self.arrangement, self.arrangement.coarse_grid(), names)
        best = np.inf

        def costs(population: np.ndarray) -> np.ndarray:
            nonlocal best
            chi2 = function.costs(population)
            if chi2.min() < best:
                best, self.rows = chi2.min(), function.rows(population[chi2.argmin()])
            return chi2

        settings = self.settings
        if self.uses_moves and settings.max_evaluations is None:
            settings = replace(settings, max_evaluations=_JOINT_EVALUATIONS * len(names))
        found = minimize(
            function.residuals,
            function.constraints,
            settings,
            costs=costs,
            jacobian=function.jacobian,
        )
        self.findings.message, self.findings.generations = found.message, found.nit
        self._adopt(function.model(found.x))

    def _polish_outer(self) -> float:
        """Fit the outer parameters together with the components, and return the fall in χ²."""
        if not self.arrangement.outer:
            return 0.0
        if not self.arrangement.held_in_search:
            return self._polish_continua()
        self._adopt(self.arrangement.model(self.rows, self.type_ids))
        arrangement = self.arrangement
        function = Residuals(
            arrangement,
            arrangement.fine_grid(self.rows, self.type_ids),
            arrangement.outer,
            project=True,
        )
        start, negligible = function.constraints.start, _NEGLIGIBLE_GAIN * self._chi2_scale
        before = function.residuals(start)
        self.settings.report("polishing", None, before @ before)
        # Each trial value of an outer parameter needs a new engine problem, so look before trying.
        if (
            not function.constraints.has_inequalities
            and function.predicted_gain(before) < negligible
        ):
            self._adopt(function.model(start))
            return 0.0
        found = polish(
            function.residuals,
            function.constraints,
            jacobian=function.jacobian,
            max_steps=60 + 10 * len(arrangement.outer),
            tolerance=1e-7,
        )
        if not found.feasible:
            raise InputError("No parameters were found that satisfy the inequalities and bounds.")
        self._adopt(function.model(found.x))
        return before @ before - found.chi2

    def _polish_continua(self) -> float:
        """Fit the astropy continua, and return how far they moved from the search's, in χ²."""
        chi2_scale, error = self._chi2_scale, np.inf
        seen = (
            self._search and self._search.moves.problem.predict(self.rows, self.type_ids).continuum
        )
        self.rows, self.type_ids, continuum = polish_continua(
            self.arrangement, self.rows, self.type_ids, chi2_scale
        )
        if seen is None or (error := float(np.square(continuum - seen).sum())) > chi2_scale:
            self._search = None
        return error

    def _polish(self) -> None:
        """Converge to the minimum, refining the grid until it suits the final components."""
        arrangement, step = self.arrangement, np.inf
        while (grid := arrangement.fine_grid(self.rows, self.type_ids)).step < 0.8 * step:
            moves = Moves(
                self.objective.problem(arrangement.values, arrangement.types, grid), arrangement
            )
            step = grid.step
            state = moves.finish(moves.state(self.rows, self.type_ids))
            if self.uses_moves and self.weighting.plain:
                state = self._most_probable(moves, state, grid)
            self._note("polishing", state)

    def _most_probable(self, moves: Moves, state: State, grid: Grid) -> State:
        """Let the priors choose between thick and thin minima, in a fit that otherwise has none."""
        arrangement = self.arrangement

        def chi2_scale() -> float:
            self.weighting.learn(
                moves.problem, arrangement, state.rows, state.type_ids, spikes=False
            )
            return self._chi2_scale

        probable = partial(
            self.objective.problem, arrangement.values, arrangement.types, grid, physical=True
        )
        chosen, passed = most_probable_minimum(moves, probable, state, chi2_scale)
        self.findings.passed_over += passed
        return chosen

    def _update_noise(self) -> bool:
        """Measure the noise on the residuals. Return whether the weights or priors changed."""
        if not self.uses_moves:
            self._polish()
        weighting = self.weighting
        weighting.learn(self.search.moves.problem, self.arrangement, self.rows, self.type_ids)
        if changed := weighting.reweigh():
            self._search = None
        elif not weighting.plain:
            self.search.greedy.known_scale = weighting.noise_scale
        return changed

    def _compare(self) -> None:
        """Search again from other starts, and keep the best and those that are about as good."""
        search = self.search
        if self.weighting.plain:
            self.weighting.learn(
                search.moves.problem, self.arrangement, self.rows, self.type_ids, False
            )
        states = find_rivals(search, self.weighting.noise_scale, self.settings.rivals)
        self._note("comparing rivals", states[0])
        self.findings.rivals = states

    def conclude(self) -> tuple[AbsorptionModel, OptimizeResult]:
        """Return the model and the report of the best components so far."""
        return conclude(self.arrangement, self.rows, self.type_ids, self.weighting, self.findings)


def _processors() -> int:
    """Return how many threads to use, by the usual settings or else the processors at hand."""
    for name in ("NUMBA_NUM_THREADS", "OMP_NUM_THREADS"):
        if os.environ.get(name, "").isdigit() and int(os.environ[name]):
            return int(os.environ[name])
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
