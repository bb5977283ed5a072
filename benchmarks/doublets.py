"""Completeness and purity, from doublets planted in real spectra to the red of their forests."""

import argparse
from collections import Counter
from typing import NamedTuple

import numpy as np
from astropy import units as u
from astropy.nddata import StdDevUncertainty
from astropy.table import Table
from problems import DATA_HELP, find
from scipy import ndimage, special
from specutils import Spectrum

import astroqso
from astroqso.constants import C_KMS, FWHM_PER_SIGMA, TAU_SCALE
from astroqso.models.builder.instruments import Observation
from astroqso.models.pixels import Pixels
from astroqso.sightline.arms import position_of
from astroqso.sightline.doublets import DOUBLETS
from astroqso.sightline.search import Knowledge, Search
from astroqso.sightline.species import LYMAN_ALPHA, is_telluric
from astroqso.sightline.unusable import usable_arms

# Each file's FWHM in km/s, quasar redshift and medium. The widths of ESI and MagE are typical ones.
SPECTRA = {
    "q0002m422.txt.gz": (6.0, 2.77, "vacuum"),
    "uves346.dat": (5.5, 1.72, "vacuum"),
    "uves580.dat": (5.5, 1.72, "vacuum"),
    "PH957_f.fits": (50.0, 2.69, "air"),
    "UM184_nF.fits": (70.0, 3.02, "vacuum"),
    "1313_UVB_1d.spec": (37.0, 1.89, "vacuum"),
    "1313_VIS_1d.spec": (25.4, 1.89, "vacuum"),
    "sdss1.fits": (141.0, 3.013, "vacuum"),
}
SPACING_KMS = 15_000.0  # of spectrum, for each planted doublet
MATCH_KMS = 30.0  # how far beyond its range a row may hold a planted doublet
OFFSETS = np.arange(-600, 600.1, 0.5)  # the velocities in km/s at which a profile is computed
LINES = {ion: [astroqso.find_lines(name)[0] for name in names] for ion, names in DOUBLETS.items()}
RESTS = {ion: position_of(np.array([e.wavelength for e in pair])) for ion, pair in LINES.items()}
COLUMNS = ("spectrum", "ion", "z", "significance", "telluric", "blended", "found", "fitted")


class Row(NamedTuple):
    """One ion of one system that a search lists, with the range of c ln(1 + z) that it covers.

    The ``significance`` is that of its weaker line, as fitted.
    """

    ion: str
    low: float
    high: float
    significance: float

    def holds(self, ion, velocity, slack=0.0):
        return self.ion == ion and self.low - slack <= velocity <= self.high + slack


class Host:
    """A real spectrum to the red of its forest, and what a search finds in it untouched."""

    def __init__(self, folder, name, whole):
        self.name, self.whole = name, whole
        self.fwhm, self.z_quasar, medium = SPECTRA[name]
        self.quasar = C_KMS * np.log1p(self.z_quasar)
        self.keys = {"fwhm": self.fwhm, "medium": medium}
        pixels = Pixels.of(astroqso.read_spectrum(find(folder, name)))
        (arm,), _ = usable_arms([Observation.of(pixels, self.keys)], self.z_quasar)
        # The significance of a planted line is reckoned in the noise that the spectrum shows.
        search = Search([arm], self.quasar, Knowledge(), True, lambda *_: None)
        red = arm.x > LYMAN_ALPHA + self.quasar + 1000
        self.x, self.wavelength, self.step = arm.x[red], arm.wavelength[red], arm.step
        self.flux, self.error, self.scatter = arm.flux[red], arm.error[red], arm.scatter[red]
        self.continuum, self.fit = arm.continuum[red], search.fit
        self.rows = self.search(self.flux)

    def search(self, flux):
        spectrum = Spectrum(
            spectral_axis=self.wavelength * u.AA,
            flux=flux * u.one,
            uncertainty=StdDevUncertainty(self.error),
        )
        if self.whole:
            result = astroqso.fit_sightline(spectrum, self.z_quasar, **self.keys)
            table = [
                dict(row) | {"significance": self.fitted_significance(row, result.components)}
                for row in result.systems
                if row["ion"] in DOUBLETS and "upper_limit" not in row["flags"]
            ]
        else:
            table = astroqso.find_doublets(spectrum, z_quasar=self.z_quasar, **self.keys)
        return [
            Row(e["ion"], *C_KMS * np.log1p([e["z_min"], e["z_max"]]), e["significance"])
            for e in table
        ]

    def fitted_significance(self, row, components):
        """Return the significance of the weaker line of a row of a sight line's systems."""
        line, centre = LINES[row["ion"]][1], C_KMS * np.log1p(row["z"])
        z, b, log_n = (np.asarray(components[name]) for name in ("z", "b", "log_n"))
        own = (components["ion"] == row["ion"]) & (row["z_min"] <= z) & (z <= row["z_max"])
        peaks = TAU_SCALE * line.f * line.wavelength * 10 ** log_n[own] / b[own]
        offsets = OFFSETS[:, None] + centre - C_KMS * np.log1p(z[own])
        tau = np.exp(-((offsets / b[own]) ** 2)) @ peaks
        return self.significance(absorbed(tau, self.fwhm), centre + RESTS[row["ion"]][1])

    def significance(self, depth, place):
        """Return the significance that a filter of a line's own shape would give it."""
        depth = np.interp(self.x - place, OFFSETS, depth, 0, 0)
        return float(np.linalg.norm(depth * self.continuum / self.scatter))

    def is_occupied(self, places):
        """Return whether the untouched spectrum has a line of 5 σ at any of some places."""
        area, weight = self.fit.filter(*np.meshgrid(places, [4.0, 15.0, 40.0]))
        return bool((area * np.sqrt(weight)).max() > 5)

    def draw(self, random, taken):
        """Return an ion, its velocity, both lines' depths, and the weaker's significance."""
        while True:
            place = random.choice(self.x) + random.uniform(-0.5, 0.5) * self.step
            possible = [ion for ion, rest in RESTS.items() if 0 < place - rest[0] < self.quasar]
            if not possible:
                continue
            ion = possible[random.integers(len(possible))]
            velocity = place - RESTS[ion][0]
            places = velocity + RESTS[ion]
            if np.abs(places[:, None] - taken).min(initial=np.inf) < 500:
                continue
            if np.abs(self.x - places[1]).min() > self.step:
                continue
            if any(row.holds(ion, velocity, 300) for row in self.rows):
                continue
            shape, (strong, weak) = profile(random, ion), LINES[ion]
            shares = 1, weak.f * weak.wavelength / (strong.f * strong.wavelength)
            wanted, tau = np.exp(random.uniform(np.log(3), np.log(50))), 0.1
            for _ in range(6):
                depths = [absorbed(tau * share * shape, self.fwhm) for share in shares]
                significance = self.significance(depths[1], places[1])
                # Where the noise allows no such line, the strongest possible one is taken.
                tau = min(tau * wanted / significance, 30)
            return ion, velocity, depths, significance

    def plant(self, random):
        """Return the flux with some doublets, and each one's ion, velocity and significance."""
        passed, taken, planted = np.ones(self.x.size), [], []
        for _ in range(round(self.x.size * self.step / SPACING_KMS)):
            ion, velocity, depths, significance = self.draw(random, np.array(taken))
            for centre, depth in zip(velocity + RESTS[ion], depths, strict=True):
                passed *= 1 - np.interp(self.x - centre, OFFSETS, depth, 0, 0)
                taken.append(centre)
            planted.append((ion, velocity, significance))
        # The absorbed light takes its noise with it, so that is put back.
        noise = self.scatter * np.sqrt(1 - passed**2) * random.standard_normal(passed.size)
        return self.flux * passed + noise, planted

    def trial(self, random):
        """Plant doublets. Return a record of each, and the new rows that are none of them."""
        flux, planted = self.plant(random)
        rows, records = self.search(flux), []
        for ion, velocity, significance in planted:
            places, z = velocity + RESTS[ion], np.expm1(velocity / C_KMS)
            hits = [row.significance for row in rows if row.holds(ion, velocity, MATCH_KMS)]
            where = bool(is_telluric(places).any()), self.is_occupied(places)
            records.append((self.name, ion, z, significance, *where, bool(hits), max([0, *hits])))
        false = [
            row
            for row in rows
            if not any(row.holds(ion, velocity, MATCH_KMS) for ion, velocity, _ in planted)
            and not any(row.holds(e.ion, (e.low + e.high) / 2, e.high - e.low) for e in self.rows)
        ]
        return records, false


def profile(random, ion):
    """Return the optical depth of one to three Voigt components, with a peak of 1."""
    line = LINES[ion][0]
    low, high = (8, 25) if ion in ("CIV", "SiIV", "NV", "OVI") else (3, 12)
    tau = np.zeros(OFFSETS.size)
    for index in range(random.integers(1, 4)):
        centre, share = (random.uniform(-60, 60), random.uniform(0.2, 1)) if index else (0, 1)
        sigma = random.uniform(low, high) / np.sqrt(2)
        damping = 1e-13 * line.gamma * line.wavelength / (4 * np.pi)
        tau += share * sigma * special.voigt_profile(OFFSETS - centre, sigma, damping)
    return tau / tau.max()


def absorbed(tau, fwhm):
    return ndimage.gaussian_filter1d(-np.expm1(-tau), fwhm / FWHM_PER_SIGMA / 0.5)


def report(records, false):
    def show(label, chosen):
        found = chosen["found"].sum()
        print(f"  {label:30} {found} of {len(chosen)}, {100 * found / max(len(chosen), 1):.1f} %")

    strong = records[records["significance"] >= 5]
    common = np.isin(strong["ion"], ["CIV", "MgII"])
    for title, chosen in (("All ions", strong), ("C IV and Mg II", strong[common])):
        print(f"{title}, above 5 σ")
        show("all", chosen)
        show("in a band of the air", chosen[chosen["telluric"]])
        show("elsewhere, on a real line", chosen[~chosen["telluric"] & chosen["blended"]])
        show("on clear spectrum", chosen[~chosen["telluric"] & ~chosen["blended"]])
    print("By significance, ion and spectrum")
    for low, high in ((3, 5), (5, 7), (7, 10), (10, 20), (20, np.inf)):
        within = (records["significance"] >= low) & (records["significance"] < high)
        show(f"{low} to {high} σ", records[within])
    for column in ("ion", "spectrum"):
        for group in strong.group_by(column).groups:
            show(group[column][0], group)
    for least in (5, 0):
        true = (records["found"] & (records["fitted"] >= least)).sum()
        wrong = sum(row.significance >= least for row in false)
        print(
            f"Purity from {least} σ: {true} of {true + wrong}, {100 * true / (true + wrong):.1f} %"
        )
    print("  false:", dict(Counter(str(row.ion) for row in false)))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", metavar="DATA", help=DATA_HELP)
    parser.add_argument("--quick", action="store_true", help="use find_doublets")
    parser.add_argument("--seed", type=int, default=1000, help="of the first trial")
    parser.add_argument("--trials", type=int, default=10, help="for each spectrum")
    args = parser.parse_args()
    records, false = [], []
    for index, name in enumerate(SPECTRA):
        host = Host(args.folder, name, not args.quick)
        for seed in range(args.seed, args.seed + args.trials):
            new, wrong = host.trial(np.random.default_rng([seed, index]))
            records, false = records + new, false + wrong
    report(Table(rows=records, names=COLUMNS), false)
