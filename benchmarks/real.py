"""χ² and total columns of the jobs in benchmarks/jobs, over several seeds."""

import argparse
from collections import Counter

from problems import DATA_HELP, JOBS, observed

import astroqso

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", help=DATA_HELP)
    parser.add_argument("--only", nargs="+", choices=JOBS, default=list(JOBS))
    parser.add_argument("--seeds", type=int, default=10)
    parser.add_argument("--auto", action="store_true", help="choose the number of components")
    args = parser.parse_args()
    for name in args.only:
        spectra, job = observed(args.data, name)
        for keys in job["absorbers"] if args.auto else ():
            keys["components"] = "auto"
        outcomes = Counter()
        for seed in range(args.seeds):
            # The known χ² and totals rest on these oscillator strengths.
            job.setdefault("atomic_data", "morton2003")
            result = astroqso.decompose(spectra, seed=seed, threads=1, **job)
            totals = ", ".join(f"{row['ion']} {row['log_n']:.2f}" for row in result.totals)
            outcomes[round(result.chi2, 1), result.n_components, totals] += 1
        for (chi2, number, totals), count in sorted(outcomes.items()):
            print(f"{name}: {count} × χ² {chi2}, {number} components, {totals}", flush=True)
