"""Speed and memory, as ratios from one run: one thread, and a warm cache."""

import argparse
import copy
import os
import resource
import subprocess
import sys
import tempfile
import time
from functools import partial
from pathlib import Path

import choosing
import numba
import numpy as np
import peers
from ensembles import calcium, forest, velocities
from problems import DATA_HELP, fit, observed, simulated
from threadpoolctl import threadpool_limits

import astroqso
from astroqso.engine.arrays import LINE, PLACEMENT
from astroqso.engine.forward import optical_depth
from astroqso.engine.profiles import DOPPLER
from astroqso.engine.simd import WIDTH, blocks, spread, total
from astroqso.fitting.absorption.free_parameters import Arrangement
from astroqso.fitting.absorption.posterior.likelihood import Objective
from astroqso.models.pixels import Pixels

# Vector instructions for one block of a Doppler line: 10 for the series, and 9 around it.
DOPPLER_INSTRUCTIONS = 19


def seconds(function, *arguments, clock=time.process_time, **keywords):
    began = clock()
    function(*arguments, **keywords)
    return clock() - began


def alternate(functions, rounds, clock=time.process_time):
    """Return each function's median time, taking turns so that all meet the same noise."""
    return np.median([[seconds(f, clock=clock) for f in functions] for _ in range(rounds)], axis=0)


def against_peer(args):
    spectra, job = simulated("D")
    fit(spectra, job, 0), fit(spectra, job, 0, strategy="paper", max_evaluations=1000)
    name = "Especia" if args.especia else "pycma with a NumPy model (no Especia was given)"
    theirs, paper, default = [], [], []
    for seed in range(3):
        peer = (peers.especia, args.especia) if args.especia else (peers.pycma,)
        theirs.append(peer[0](*peer[1:], spectra[0], job, seed))
        began = time.process_time()
        evaluations = fit(spectra, job, seed, strategy="paper")[1].nfev
        paper.append((time.process_time() - began) / evaluations)
        default += [seconds(fit, spectra, job, 20 * seed + k) for k in range(20)]
    run, each = np.mean(theirs), np.mean(theirs) / (peers.OFFSPRING * peers.GENERATIONS)
    print(f"Against {name}: {run:.1f} s a run, {each * 1e6:.0f} µs an evaluation")
    print(f"  an evaluation, paper's strategy: {each / np.mean(paper):.1f} × as fast")
    print(f"  a default fit of case D: {run / np.mean(default):.0f} × ({np.mean(default):.3f} s)")


def against_example(args):
    spectra, job = observed(args.data, "he0515_feii")
    fit(*simulated("A"), 0)
    ours = [seconds(fit, spectra, job, seed) for seed in range(5)]
    theirs = peers.especia_example(*args.example)
    ours += [seconds(fit, spectra, job, seed) for seed in range(5, 10)]
    print(f"he0515_feii: {theirs / np.mean(ours):.0f} × ({np.mean(ours):.1f} s and {theirs:.0f} s)")


def population_of(spectra, job, threads=1, size=200):
    """Return a function that evaluates random values within a job's ranges."""
    model = astroqso.absorption_model(spectra, **job)
    own = Arrangement(model, Objective(model, [Pixels.of(each) for each in spectra], threads))
    problem = own.objective.problem(own.values, own.types, own.coarse_grid())
    low, high = own.bounds[:, own.type_ids]
    places = np.flatnonzero(low < high)
    members = np.random.default_rng(1).uniform(
        low.flat[places], high.flat[places], (size, places.size)
    )
    return lambda: problem.costs(own.rows, own.type_ids, places, members)


def in_turn(population, processors):
    """Evaluate 20 populations in a row, as a search does, from some processors."""
    everywhere = os.sched_getaffinity(0)
    os.sched_setaffinity(0, processors)
    for _ in range(20):
        population()
    os.sched_setaffinity(0, everywhere)


def kernels(args):
    # A virtual machine's processors may differ in speed, so one thread is timed on each of two.
    both = sorted(os.sched_getaffinity(0))[:2]
    problems = {"Case D": (*simulated("D"), 200)}
    if args.data:
        problems["he0515_feii"] = *observed(args.data, "he0515_feii"), 20
    for name, (spectra, job, rounds) in problems.items():
        pair = [population_of(spectra, job, threads) for threads in (1, 2)]
        turns = [partial(in_turn, pair[0], [each]) for each in both]
        *one, two = alternate([*turns, partial(in_turn, pair[1], both)], rounds, time.perf_counter)
        voigt = copy.deepcopy(job)
        voigt["absorbers"][0]["profile"] = "voigt"
        plain, damped = alternate([pair[0], population_of(spectra, voigt)], 100)
        gains = " and ".join(f"{each / two:.2f}" for each in one)
        print(f"{name}: two threads {gains} ×; Voigt costs {damped / plain:.2f} ×")


# Independent chains fill the processor's pipes. Ten overflow the registers of AVX2, and five leave
# those of AVX-512 idle, so the faster counts.
@numba.njit
def five_chains(count, x):
    a, b, c, d, e = spread(0.1), spread(0.2), spread(0.3), spread(0.4), spread(0.5)
    for _ in range(count // 5):
        a, b, c, d, e = a * x + x, b * x + x, c * x + x, d * x + x, e * x + x
    return total(a + b + c + d + e)


@numba.njit
def ten_chains(count, x):
    a, b, c, d, e = spread(0.1), spread(0.2), spread(0.3), spread(0.4), spread(0.5)
    f, g, h, i, j = spread(0.6), spread(0.7), spread(0.8), spread(0.9), spread(1.1)
    for _ in range(count // 10):
        a, b, c, d, e = a * x + x, b * x + x, c * x + x, d * x + x, e * x + x
        f, g, h, i, j = f * x + x, g * x + x, h * x + x, i * x + x, j * x + x
    return total(a + b + c + d + e + f + g + h + i + j)


def peak():
    size, repeats = 4096, 200
    piece, line = np.zeros(1, PLACEMENT)[0], np.zeros(1, LINE)[0]
    piece["fine_end"], piece["centre"], piece["b"], piece["tau"] = size, 1.0, 5.0, 1.0
    line["profile"], tau, wavenumber = DOPPLER, blocks(1, size), blocks(size)
    wavenumber.flat[:] = 1 + np.linspace(-5e-5, 5e-5, size * WIDTH)
    count = size * repeats * DOPPLER_INSTRUCTIONS
    *bare, ours = alternate(
        [
            *(partial(chains, count, 0.5) for chains in (five_chains, ten_chains)),
            lambda: [optical_depth(piece, line, wavenumber, tau) for _ in range(repeats)],
        ],
        15,
    )
    print(f"The Doppler loop runs at {min(bare) / ours:.0%} of the peak multiply-add rate")


def scaling():
    for name, draw in (
        ("Ca II", lambda r, k: calcium(r, velocities(r, 12 * k, 180 * k, 8), stretch=k)),
        ("Lyman-α forest", forest),
    ):
        short, long = (
            [draw(np.random.default_rng([factor, t]), factor) for t in range(trials)]
            for factor, trials in ((1, 30), (10, 6))
        )
        long[0].fit(0)  # Many components need one more kernel.
        # The sizes take turns, so that both meet the same noise.
        turns = [
            (np.mean([seconds(each.fit, 0) for each in short[turn::6]]), seconds(case.fit, 0))
            for turn, case in enumerate(long)
        ]
        one, ten = np.mean(turns, axis=0)
        print(f"{name}, ten times as long: {ten / one:.1f} × the time ({ten:.1f} s)")
    print(
        f"  peak memory so far: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB"
    )


def choice():
    for noise in choosing.NOISES:
        times = []
        for trial in range(100):
            random = np.random.default_rng([1, trial])
            case = choosing.draw(random, noise, random.integers(3, 13))
            numbers = "auto", len(case.truth)
            times.append([seconds(choosing.decompose, case, trial, each) for each in numbers])
        auto, given = np.sum(times, axis=0)
        print(f"Choosing the number, {noise} noise: {auto / given:.2f} × the time with it given")


def start_up():
    with tempfile.TemporaryDirectory() as folder:

        def command(*words, **environment):
            program = [Path(sys.executable).with_name("astroqso"), *words]
            keywords = {"cwd": folder, "env": os.environ | environment, "capture_output": True}
            return seconds(subprocess.run, program, check=True, clock=time.perf_counter, **keywords)

        command("demo")
        hint, warm = (np.median([command(word) for _ in range(5)]) for word in ("--help", "demo"))
        cold = command("demo", NUMBA_CACHE_DIR=folder)
    print(f"--help {hint:.2f} s; demo {warm:.1f} s; first compilation {cold - warm:.0f} s")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", nargs="?", help=f"{DATA_HELP}; for he0515_feii")
    parser.add_argument("--especia", help="the path of Especia's program curcuma")
    parser.add_argument(
        "--example",
        nargs=3,
        metavar=("AZAFRAN", "FE_MD", "FOLDER"),
        help="time Especia's Fe II example instead: its program, model file and data folder",
    )
    args = parser.parse_args()
    if args.example and not args.data:
        parser.error("--example needs the folder of data")
    with threadpool_limits(1):
        if args.example:
            against_example(args)
        else:
            against_peer(args)
            kernels(args)
            peak()
            scaling()
            choice()
            start_up()
