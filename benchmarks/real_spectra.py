"""Totals on real spectra from lines and one redshift: published, catalogued and planted ones."""

import argparse
import time
import warnings
from collections import defaultdict

import numpy as np
from astropy import units as u
from astropy.nddata import StdDevUncertainty
from problems import DATA_HELP, find
from specutils import Spectrum
from xqr30 import sight_lines

import astroqso
from astroqso.constants import C_KMS

warnings.simplefilter("ignore")

Q0002 = "q0002m422.txt.gz"
# The file, its FWHM, the lines, z, and the totals of others. docs/benchmarks/real.rst names them.
PUBLISHED = [
    (Q0002, 6, "SiII", 2.4641, {"SiII": 13.15}),
    (Q0002, 6, "CII SiII MgII AlII", 2.4641, {"CII": 14.12, "MgII": 13.27, "AlII": 12.04}),
    (Q0002, 6, "CIV SiIV", 2.4641, {"CIV": 14.78, "SiIV": 14.21}),
    (Q0002, 6, "OVI", 2.4641, {"OVI": 14.79}),
    (Q0002, 6, "HI", 2.4641, {"HI": 16.93}),
    ("PH957_f.fits", 45, "CrII ZnII", 2.309, {"CrII": 13.43}),
    ("UM184_nF.fits", 70, "HI", 2.6146, {"HI": 21.2}),
]
DOUBLETS = {"CIV": (1548, 1550), "MgII": (2796, 2803), "SiIV": (1393, 1402), "NV": (1238, 1242)}
ARMS_MEET = 10_200  # Å
# Each planted kind's lines, typical b, and each ion's log N in a typical component.
PLANTED = [
    ("CIV 1548, CIV 1550, SiIV 1393, SiIV 1402", 12, {"CIV": 13.3, "SiIV": 12.8}),
    ("SiII 1260, SiII 1304, SiII 1526, CII 1334", 7, {"SiII": 12.9, "CII": 13.6}),
    ("MgII 2796, MgII 2803, FeII 2382, FeII 2600", 6, {"MgII": 12.6, "FeII": 12.3}),
]
# What is taken away in turn.
VARIANTS = {
    "default": {},
    "no CMA-ES": {"strategy": "moves"},
    "flat priors": {"prior": "flat"},
    "no interlopers": {"interlopers": False},
}


def offsets(spectra, lines, truths, **keys):
    """Return each total, and the ends of its interval, less the truth; and the CPU seconds."""
    began = time.process_time()
    totals = astroqso.decompose(spectra, lines, seed=1, threads=1, **keys).totals
    rows = [row for row in totals if row["ion"] in truths]
    ends = [
        [row[n] - truths[row["ion"]] for n in ("log_n", "log_n_low", "log_n_high")] for row in rows
    ]
    return np.array(ends), time.process_time() - began


def published(folder):
    for file, fwhm, ions, z, truths in PUBLISHED:
        spectrum = astroqso.read_spectrum(find(folder, file))
        ends, seconds = offsets(spectrum, ions.split(), truths, z=z, fwhm=fwhm)
        print(file, dict(zip(truths, ends.round(2).tolist(), strict=True)), f"{seconds:.1f} s")


def xqr30(folder, variants):
    found = defaultdict(list)
    for _, arms, resolutions, entries in sight_lines(folder):
        for entry in (each for each in entries if each.ion in DOUBLETS and each.flag == "-"):
            z, rests = entry.span(100), DOUBLETS[entry.ion]
            used = sorted({"NIR" if rest * (1 + z[1]) > ARMS_MEET else "VIS" for rest in rests})
            spectra, lines = [arms[a] for a in used], [f"{entry.ion} {rest}" for rest in rests]
            keys = {"z": z, "resolution": [resolutions[arm] for arm in used]}
            truth = {entry.ion: float(entry.log_n)}
            for variant in variants:
                ends, seconds = offsets(spectra, lines, truth, **keys, **VARIANTS[variant])
                found[variant].append((ends[0, 0], entry.clear, seconds))
    for variant, rows in found.items():
        offset, is_clear, seconds = np.transpose(rows)
        clear, fitted = offset[is_clear == 1], offset[np.isfinite(offset)]
        print(
            f"{variant}: of {clear.size} clear doublets {np.isnan(clear).mean():.1%} empty, "
            f"{np.mean(abs(clear) <= 0.1):.1%} within 0.1 dex; of {fitted.size} fitted "
            f"{np.mean(abs(fitted) > 0.3):.1%} off by 0.3; median {np.median(seconds):.3f} s"
        )


def plant(host, lines, b, columns, random):
    """Return the host with an absorber of up to five components, its z and its totals."""
    x, flux, error = host
    rest = np.array([astroqso.find_lines(name)[0].wavelength for name in lines])
    near = np.zeros((1, 1), dtype=bool)
    while not all(each.sum() > 100 and np.median(flux[each] / error[each]) > 5 for each in near):
        z = random.uniform(0.2, 2.75)
        near = (np.abs(x / (rest[:, None] * (1 + z)) - 1) < 400 / C_KMS) & (error > 0)
    clouds, sums = [], dict.fromkeys(columns, 0.0)
    for velocity in random.normal(0, 35, random.integers(1, 6)):
        common = random.uniform(-0.5, 0.5)
        log_n = {ion: each + common + random.normal(0, 0.15) for ion, each in columns.items()}
        clouds.append(
            astroqso.Voigt(
                lines, z + (1 + z) * velocity / C_KMS, random.lognormal(np.log(b), 0.35), log_n
            )
        )
        sums = {ion: each + 10 ** log_n[ion] for ion, each in sums.items()}
    passed, inside = np.ones(x.size), near.any(axis=0)
    passed[inside] = astroqso.AbsorptionModel(clouds, astroqso.GaussianLSF(fwhm=6))(x[inside])
    # The absorber dims the host's noise too, which is made up for.
    flux = flux * passed + np.sqrt(np.maximum(1 - passed**2, 0)) * error * random.normal(
        size=x.size
    )
    spectrum = Spectrum(
        spectral_axis=x * u.AA, flux=flux * u.one, uncertainty=StdDevUncertainty(error)
    )
    return spectrum, z, {ion: np.log10(each) for ion, each in sums.items()}


def planted(folder, variants, trials, seed):
    host, found = np.loadtxt(find(folder, Q0002), usecols=(0, 1, 2)).T, defaultdict(list)
    for trial in range(trials):
        names, b, columns = PLANTED[trial % len(PLANTED)]
        lines, random = names.split(", "), np.random.default_rng([seed, trial])
        spectrum, z, truths = plant(host, lines, b, columns, random)
        for variant in variants:
            ends, seconds = offsets(spectrum, lines, truths, z=z, fwhm=6, **VARIANTS[variant])
            found[variant] += [(*each, seconds) for each in ends]
    for variant, rows in found.items():
        offset, low, high, seconds = np.transpose(rows)
        print(
            f"{variant}: of {offset.size} totals {np.mean(abs(offset) <= 0.1):.1%} within 0.1 dex, "
            f"{np.mean((low < 0.02) & (high > -0.02)):.1%} in their interval, "
            f"{np.mean((low > 0.1) | (high < -0.1)):.1%} over 0.1 dex outside it; "
            f"median width {np.median(high - low):.3f} dex, median {np.median(seconds):.2f} s"
        )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", help=DATA_HELP)
    parser.add_argument("part", choices=("published", "xqr30", "planted"))
    parser.add_argument("--variants", nargs="+", choices=VARIANTS, default=["default"])
    parser.add_argument("--trials", type=int, default=90)
    parser.add_argument("--seed", type=int, default=2026)
    args = parser.parse_args()
    if args.part == "published":
        published(args.folder)
    elif args.part == "xqr30":
        xqr30(args.folder, args.variants)
    else:
        planted(args.folder, args.variants, args.trials, args.seed)
