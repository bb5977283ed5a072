"""The experiment of Quast, Baade & Reimers (2005): four cases, from random starts."""

import argparse
import contextlib
from concurrent.futures import ProcessPoolExecutor
from functools import cache
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from problems import fit, simulated
from scipy import optimize

import astroqso
from astroqso.fitting.absorption.free_parameters import Arrangement
from astroqso.fitting.absorption.posterior.likelihood import Objective
from astroqso.models.pixels import Pixels
from astroqso.pipeline.paper_cases import CASES, paper_case

BUDGET = 100_000
SCIPY = {
    "Conjugate gradients": "CG",
    "BFGS": "BFGS",
    "Levenberg-Marquardt": "lm",
    "Powell": "Powell",
    "Simplex": "Nelder-Mead",
}
METHODS = ["Paper's CMA-ES", "Our default", *SCIPY]
PUBLISHED_EVALUATIONS = [18_000, 40_000, 62_000, 82_000]
COMPONENTS = [len(rows) for rows in CASES.values()]


class Spent(Exception):
    """The budget of evaluations is used up."""


class Counted:
    """A case's χ² as a function of angles, which keep the bounds, with its history."""

    def __init__(self, spectra, job):
        model = astroqso.absorption_model(spectra, **job)
        own = Arrangement(model, Objective(model, [Pixels.of(each) for each in spectra]))
        self.problem = own.objective.problem(own.values, own.types, own.coarse_grid())
        self.rows, self.type_ids = own.rows, own.type_ids
        low, high = own.bounds[:, own.type_ids]
        self.places = np.flatnonzero(low < high)
        self.low, self.span = low.flat[self.places], (high - low).flat[self.places]
        self.spent, self.history = 0, [(0, np.inf)]

    def _note(self, chi2, count):
        self.spent += count
        if chi2 < self.history[-1][1]:
            self.history.append((self.spent, chi2))
        if self.spent >= BUDGET:
            raise Spent

    def _values(self, angles):
        return self.low + self.span * np.sin(angles) ** 2

    def cost(self, angles):
        chi2 = self.problem.costs(
            self.rows, self.type_ids, self.places, self._values(angles)[None]
        )[0]
        self._note(chi2, 1)
        return chi2

    def with_gradient(self, angles, step=1e-7):
        trials = self._values(np.vstack([angles, angles + step * np.eye(angles.size)]))
        chi2 = self.problem.costs(self.rows, self.type_ids, self.places, trials)
        self._note(chi2[0], chi2.size)
        return chi2[0], (chi2[1:] - chi2[0]) / step

    def residuals(self, angles):
        self.rows.flat[self.places] = self._values(angles)
        residuals = self.problem.predict(self.rows, self.type_ids)[0]
        self._note(residuals @ residuals, 1)
        return residuals


case_of = cache(simulated)


def from_truth(case):
    """Return χ² of the true components, and that after a descent from them."""
    (spectra, job), truth = case_of(case), paper_case(case).truth
    descended = fit(spectra, job | {"start": truth}, 0, strategy="local")[1].chi2
    truth["fixed"] = "z b log_n"
    return fit(spectra, job | {"start": truth}, 0)[1].chi2, descended


def run(case, method, seed):
    """Return the best χ² against the number of evaluations."""
    spectra, job = case_of(case)
    if method == "Our default":
        info = fit(spectra, job, seed)[1]
        return [(info.nfev + info.njev, info.chi2)]
    if method not in SCIPY:
        history = []

        def progress(stage, fraction, chi2):
            if stage == "CMA-ES":
                history.append((fraction * BUDGET, chi2))

        info = fit(spectra, job, seed, strategy="paper", progress=progress)[1]
        return [*history, (info.nfev, info.chi2)]
    counted, name = Counted(spectra, job), SCIPY[method]
    start = np.arcsin(np.sqrt(np.random.default_rng(seed).random(counted.low.size)))
    with contextlib.suppress(Spent):
        if name == "lm":
            optimize.least_squares(counted.residuals, start, method=name, max_nfev=BUDGET)
        elif name in ("CG", "BFGS"):
            limits = {"maxiter": BUDGET}
            optimize.minimize(counted.with_gradient, start, method=name, jac=True, options=limits)
        else:
            optimize.minimize(counted.cost, start, method=name, options={"maxfev": BUDGET})
    return counted.history[1:]


def to_hit(histories, least):
    """Return the evaluations that each run which hit had spent by then."""
    hits = ([count for count, chi2 in each if chi2 < least + 1] for each in histories)
    return [counts[0] for counts in hits if counts]


def draw(results, truths, least, out):
    figure = Figure(figsize=(9, 8), layout="constrained")
    grid = figure.subplots(len(METHODS), 4, sharex=True, sharey=True)
    edges = np.geomspace(0.9, 50, 41)
    for row, method in zip(grid, METHODS, strict=True):
        row[0].set_ylabel(method.replace(" ", "\n").replace("g-", "g-\n"), fontsize=9)
        for ax, case in zip(row, CASES, strict=True):
            ratios = [each[-1][1] / truths[case] for each in results[method, case]]
            shares = np.full(len(ratios), 100 / len(ratios))
            ax.hist(np.clip(ratios, *edges[[0, -1]]), edges, weights=shares, color="#0072B2")
            ax.set(xscale="log", title=f"Case {case}" if method == METHODS[0] else "")
            ax.set_xticks([1, 3, 10, 30], ["1", "3", "10", "30"])
    figure.supxlabel("RSS / true RSS")
    figure.supylabel("Runs (%)")
    figure.savefig(out / "paper_histograms.png", dpi=80)

    figure = Figure(figsize=(9, 3.8), layout="constrained")
    left, right = figure.subplots(1, 2)
    counts = np.geomspace(300, BUDGET, 120)
    colours = ["#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#555555"]
    for method, colour in zip(METHODS, colours, strict=True):
        runs = [np.array(each) for each in results[method, "D"]]
        if method == "Our default":
            spent, chi2 = np.median([each[-1] for each in runs], axis=0)
            left.plot(spent, chi2 / truths["D"], "o", color=colour, label=method)
        else:
            curves = [each[np.maximum(each[:, 0].searchsorted(counts) - 1, 0), 1] for each in runs]
            left.plot(counts, np.median(curves, axis=0) / truths["D"], color=colour, label=method)
        if method not in SCIPY:
            hits = [to_hit(results[method, case], least[case]) for case in CASES]
            medians = [np.median(each or [np.nan]) for each in hits]
            right.plot(COMPONENTS, medians, "o-", color=colour, label=method)
    right.plot(COMPONENTS, PUBLISHED_EVALUATIONS, "s--", color="black", label="As published")
    left.loglog()
    left.set(xlabel="Evaluations", ylabel="Median RSS / true RSS", title="Case D")
    left.set_yticks([1, 3, 10, 30], ["1", "3", "10", "30"])
    right.set(xlabel="Components", ylabel="Median evaluations to a hit", xticks=COMPONENTS)
    figure.legend(
        *left.get_legend_handles_labels(), loc="outside upper center", ncols=4, fontsize=9
    )
    right.legend(fontsize=9)
    figure.savefig(out / "paper_convergence.png", dpi=80)


def tabulate(results, truths, least):
    print("Least χ² of any run:", *(f"{case} {least[case]:.2f}" for case in CASES))
    print("χ² of the truth:    ", *(f"{case} {truths[case]:.2f}" for case in CASES))
    print("Median RSS / true RSS, hits, median evaluations to a hit")
    for method in METHODS:
        cells = []
        for case in CASES:
            runs = results[method, case]
            hits, ratio = to_hit(runs, least[case]), np.median([r[-1][1] for r in runs])
            cell = f"{ratio / truths[case]:.2f}, {len(hits)} of {len(runs)}"
            cells.append(cell + (f", {np.median(hits):.0f}" if hits else ""))
        print(f"{method:<22}", *(f"{cell:<25}" for cell in cells))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--starts", type=int, default=100)
    parser.add_argument("--local-starts", type=int, help="fewer for SciPy's, which take longest")
    parser.add_argument("--processes", type=int, default=1)
    parser.add_argument("--out", type=Path, default=Path(), help="where the figures go")
    args = parser.parse_args()
    truths, least, results = {}, {}, {}
    with ProcessPoolExecutor(args.processes) as pool:
        for case in CASES:
            truths[case], descended = from_truth(case)
            for method in METHODS:
                starts = args.local_starts if args.local_starts and method in SCIPY else args.starts
                tasks = [pool.submit(run, case, method, seed) for seed in range(starts)]
                results[method, case] = [task.result() for task in tasks]
            ends = [history[-1][1] for method in METHODS for history in results[method, case]]
            least[case] = min(descended, *ends)
            print(f"Case {case} is done", flush=True)
    tabulate(results, truths, least)
    draw(results, truths, least, args.out)
