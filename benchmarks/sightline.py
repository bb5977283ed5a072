"""Sight lines: a whole UVES spectrum, thick hydrogen, time against length, and the quick search."""

import argparse
import resource
import time

import numpy as np
from doublets import SPECTRA
from problems import DATA_HELP, find

import astroqso
from astroqso import AbsorptionModel, GaussianLSF, Voigt

# The files, the quasar's redshift, and the spectra's keys.
THICK = [
    ("UM184_nF.fits", 3.02, {"fwhm": 70}),
    ("PH957_f.fits", 2.69, {"fwhm": 50, "medium": "air"}),
    ("1313_UVB_1d.spec", 1.89, {"fwhm": 37}),
    ("Q2000-330a_b_F.fits", 3.78, {"fwhm": 11}),
]
UVES = "q0002m422.txt.gz"


def timed(function, *arguments, **keys):
    began = time.process_time()
    return function(*arguments, **keys), time.process_time() - began


def whole(data):
    """Fit all of Q0002-422, and compare the continuum with the file's, which the fit ignores."""
    path = find(data, UVES)
    result, seconds = timed(astroqso.fit_sightline, astroqso.read_spectrum(path), 2.76, fwhm=6)
    print(f"{seconds:.0f} s, {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB")
    pixels = result.pixels[result.pixels["fitted"]]
    wavelength, poor = np.asarray(pixels["wavelength"]), np.zeros(len(pixels), dtype=bool)
    for row in result.poor_regions:
        poor |= (row["low"] <= wavelength) & (wavelength <= row["high"])
    print(f"Poor regions hold {poor.mean():.1%} of the pixels")
    theirs = np.interp(wavelength, *np.loadtxt(path, usecols=(0, 3), unpack=True))
    close = np.abs(pixels["continuum"] / theirs - 1) < 0.03
    for label, end in (("above 3500 Å", np.inf), ("in the forest there", 1215.67 * 3.76)):
        share = close[(wavelength > 3500) & (wavelength < end)].mean()
        print(f"The continuum is within 3 % on {share:.1%} of the pixels {label}")
    for z in (2.4641, 0.8366):
        rows = result.systems[np.abs(result.systems["z"] - z) < 0.002]
        print(z, ", ".join(f"{e['ion']} {e['log_n']:.2f}" for e in rows if e["n_components"]))


def thick(data):
    for file, z, keys in THICK:
        spectrum = astroqso.read_spectrum(find(data, file))
        result, seconds = timed(astroqso.fit_sightline, spectrum, z, **keys)
        rows = result.systems[(result.systems["ion"] == "HI") & (result.systems["log_n"] > 17.2)]
        found = ", ".join(f"{row['log_n']:.2f} at z = {row['z']:.4f}" for row in rows)
        print(f"{file}: {found}; {seconds:.0f} s", flush=True)


def scaling(_):
    """Time a simulated forest with metals beyond it, and one with ten times as much of each."""
    seconds = []
    for count in (1, 4, 40):
        random, length = np.random.default_rng(1), 1000.0 * count  # km/s, of each half
        z_quasar, edge = 2.5, 1215.67 * 3.5

        def redshifts(rest, low, high, number, random=random, edge=edge):
            return edge / rest * np.exp(random.uniform(low, high, number) / 3e5) - 1

        tau = [
            Voigt("HI 1215", z, random.uniform(20, 40), random.uniform(12.7, 14.5))
            for z in redshifts(1215.67, -length, 0, 6 * count)
        ] + [
            Voigt("CIV", z, random.uniform(8, 25), random.uniform(13, 14))
            for z in redshifts(1548.2, 200, length - 600, max(count // 2, 1))
        ]
        wavelength = edge * np.exp(np.arange(-length, length, 2.5) / 3e5)
        truth = AbsorptionModel(tau, GaussianLSF(45_000))
        spectrum = astroqso.simulate_spectrum(truth, wavelength, 30, seed=1)
        seconds.append(timed(astroqso.fit_sightline, spectrum, z_quasar)[1])
    print(
        f"{seconds[1]:.2f} s; ten times the spectrum takes {seconds[2] / seconds[1]:.1f} times that"
    )


def quick(data):
    """Time `find_doublets` on each whole spectrum. The first search only loads the kernels."""
    total = 0.0
    for index, name in enumerate(["sdss1.fits", *SPECTRA]):
        fwhm, z, medium = SPECTRA[name]
        spectrum = astroqso.read_spectrum(find(data, name))
        rows, seconds = timed(
            astroqso.find_doublets, spectrum, z_quasar=z, fwhm=fwhm, medium=medium
        )
        if index:
            total += seconds
            print(f"{name}: {len(rows)} rows, {seconds:.2f} s", flush=True)
    print(f"In all {total:.1f} s")


if __name__ == "__main__":
    parts = {each.__name__: each for each in (whole, thick, scaling, quick)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("data", nargs="?", metavar="DATA", help=DATA_HELP)
    args = parser.parse_args()
    parts[args.part](args.data)
