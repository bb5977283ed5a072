"""Whole sight lines against published line lists: those of XQR-30, and of four COS spectra."""

import argparse
import re
import time

import numpy as np
from astropy.table import Table
from problems import DATA_HELP, find
from xqr30 import sight_lines

import astroqso
from astroqso.constants import C_KMS

COS = ("h1821", "he0226", "pg1116", "tons210")
COS_COLUMNS = (
    *("wavelength", "line", "z", "sigma", "snr", "ew", "ew_err", "b", "b_err", "lower_limit"),
    *("log_n", "log_n_err", "poor_fit", "depth", "ism", "intrinsic"),
)
# How near a match must lie, in km/s. The COS lists put all of the Galaxy's lines at z = 0.
NEAR, NEAR_IN_GALAXY = 50, 250


def search(spectra, z_quasar, resolution, seconds):
    """Return the result of a sight line, and add its CPU time to a list."""
    began = time.process_time()
    result = astroqso.fit_sightline(spectra, z_quasar, resolution=resolution, seed=1, threads=1)
    seconds.append(time.process_time() - began)
    return result


def detected(table):
    return table[["upper_limit" not in flags for flags in table["flags"]]]


def xqr30(folder):
    found, clear, listed, seconds = [], [], [], []
    for z_quasar, spectra, resolutions, entries in sight_lines(folder):
        result = search([*spectra.values()], z_quasar, [*resolutions.values()], seconds)
        rows = detected(result.systems[result.systems["ion"] != "HI"])
        in_catalogue = np.zeros(len(rows), dtype=bool)
        for entry in entries:
            low, high = entry.span(NEAR)
            same = (rows["ion"] == entry.ion) & (rows["z_max"] >= low) & (rows["z_min"] <= high)
            in_catalogue |= same
            if "U" not in entry.flag:
                found.append(same.any())
                clear.append(entry.clear)
        listed += in_catalogue.tolist()
    share("Entries of 10 σ and more that are found", np.array(found)[clear])
    share("All entries that are found", found)
    share("Rows that are in the catalogue", listed)
    print(f"Median time: {np.median(seconds):.0f} s")


def cos(folder):
    named, offsets, seconds = {"Intervening": [], "Galactic": []}, [], []
    for name in COS:
        text = find(folder, f"*{name}*_linelist.txt").read_text()
        z_quasar = float(re.search(r"TARG_ZEM= *(\S+)", text)[1])
        lines = Table.read(text, format="ascii.no_header", names=COS_COLUMNS, guess=False)
        lines = lines[
            (lines["sigma"] >= 10) & (lines["line"] != "NULL") & (lines["intrinsic"] == 0)
        ]
        spectrum = astroqso.read_spectrum(find(folder, f"*{name}*_spec.fits"))
        ours = detected(search(spectrum, z_quasar, 17_000, seconds).components)
        for line in lines:
            galactic, label = line["z"] == 0, line["line"].split()[0]
            apart = C_KMS * np.abs(ours["z"] - line["z"]) / (1 + line["z"])
            same = ours["ion"] == ("HI" if label.startswith("Ly") else label)
            same &= apart < (NEAR_IN_GALAXY if galactic else NEAR)
            named["Galactic" if galactic else "Intervening"].append(same.any())
            # Only an unsaturated, well fitted line outside the Galaxy's trough has a firm column.
            firm = 12 < line["log_n"] < 14 and not (line["lower_limit"] or line["poor_fit"])
            if label == "Lya" and line["z"] > 0.002 and firm and same.any():
                offsets.append(np.log10((10 ** ours["log_n"][same]).sum()) - line["log_n"])
    for kind, alike in named.items():
        share(f"{kind} lines with the same name", alike)
    share("Lyman-α columns within 0.15 dex", np.abs(offsets) <= 0.15)
    print(f"Median time: {np.median(seconds):.0f} s")


def share(title, outcomes):
    print(f"{title}: {np.sum(outcomes)} of {len(outcomes)}, {np.mean(outcomes):.1%}")


if __name__ == "__main__":
    parts = {"xqr30": xqr30, "cos": cos}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", help=DATA_HELP)
    parser.add_argument("part", choices=parts)
    args = parser.parse_args()
    parts[args.part](args.data)
