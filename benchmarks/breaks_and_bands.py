"""Totals and CPU time of two Lyman limits and of H₂, each from the ion and the redshift alone."""

import argparse
import time

import numpy as np
from problems import DATA_HELP, find

import astroqso

# The file, the ion, z, the FWHM in km/s, and the published log N.
SYSTEMS = {
    "q2000": ("Q2000-330a_b_F.fits", "HI", 3.548, 11, "18.03 ± 0.23"),
    "q0002": ("q0002m422.txt.gz", "HI", 2.4641, 6, "16.93"),
    "h2": ("C.txt", "H2", 0.5572, 17, "J = 0 to 3: 16.08, 17.01, 16.29, 15.87"),
}

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", help=DATA_HELP)
    parser.add_argument("names", nargs="*", default=list(SYSTEMS), help=", ".join(SYSTEMS))
    parser.add_argument("--lsf", help="a table to use in place of the Gaussian")
    args = parser.parse_args()
    # The first fit loads the kernels.
    truth = astroqso.AbsorptionModel(astroqso.Voigt("Lya", 2, 25, 13.5), astroqso.GaussianLSF(3e4))
    spectrum = astroqso.simulate_spectrum(truth, np.arange(3630, 3660, 0.05), seed=1)
    astroqso.decompose(spectrum, "Lya", z=2, seed=1, threads=1)
    for name in args.names:
        file, ion, z, fwhm, published = SYSTEMS[name]
        spectrum = astroqso.read_spectrum(find(args.data, file))
        keys = {"lsf": args.lsf} if args.lsf else {"fwhm": fwhm}
        start = time.process_time()
        result = astroqso.decompose(spectrum, ion, z=z, seed=1, threads=1, **keys)
        print(f"{name}: {time.process_time() - start:.1f} CPU s; published {published}")
        for row in result.totals:
            print("  {ion} {log_n:.2f} ({log_n_low:.2f} to {log_n_high:.2f})".format(**row))
