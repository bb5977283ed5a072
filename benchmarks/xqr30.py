"""The X-shooter spectra of XQR-30, with their catalogue of metals (Davies et al. 2023)."""

import csv
from dataclasses import dataclass, field

import numpy as np
from problems import find

import astroqso
from astroqso.constants import C_KMS

# Half of the published spectra. The catalogue shortens the first name.
QUASARS = (
    *("ATLASJ029.9915-36.5658", "J0923+0402", "J1535+1943", "J2250-5015", "PSOJ009-10"),
    *("PSOJ025-11", "PSOJ060+24", "PSOJ065-26", "PSOJ108+08", "PSOJ183-12", "PSOJ217-16"),
    *("PSOJ239-07", "PSOJ308-27", "PSOJ359-06", "SDSSJ2310+1855"),
)
ARMS = ("VIS", "NIR")


@dataclass
class Entry:
    """One ion of one system. Its flag is U for an upper limit, S if saturated, and - for none."""

    quasar: str
    ion: str
    log_n: str
    flag: str
    redshifts: list[float]
    sigmas: list[float] = field(default_factory=list)

    @property
    def clear(self):
        """Whether its lines together reach 10 σ."""
        return np.linalg.norm(self.sigmas) >= 10

    def span(self, margin):
        """Return the range of z that passes its outermost components by a margin in km/s."""
        ends = np.array([min(self.redshifts), max(self.redshifts)])
        return ((1 + ends) * (1 + np.array([-margin, margin]) / C_KMS) - 1).tolist()


def catalogue(folder):
    """Return the entries. Each has a row for every line, and then for every component."""
    entries = {}
    with find(folder, "XQR30_absorber_catalog.csv").open() as file:
        rows = [[cell.strip() for cell in row] for row in csv.reader(file) if row[0][:1] not in "#"]
    for quasar, system, component, z, line, width, error, _, log_n, _, flag, *_ in rows:
        ion = line.partition("_")[0]
        if system != "-":
            current = entries[quasar, system, ion] = Entry(quasar, ion, log_n, flag, [float(z)])
        if component == "-":
            measured = "-" not in (width, error) and float(error)
            current.sigmas.append(float(width) / float(error) if measured else 0)
        elif (key := (quasar, "".join(filter(str.isdigit, component)), ion)) in entries:
            entries[key].redshifts.append(float(z))
    return list(entries.values())


def sight_lines(folder):
    """Yield each quasar's redshift, its spectrum and resolution by arm, and its entries."""
    with find(folder, "redshifts_and_spectral_resolutions.csv").open() as file:
        facts = {row["Quasar"]: row for row in csv.DictReader(file)}
    entries = catalogue(folder)
    for stem in QUASARS:
        name = stem.replace("029.9915-36.5658", "029-36")
        spectra = {arm: astroqso.read_spectrum(find(folder, f"{stem}_{arm}.fits")) for arm in ARMS}
        resolutions = {arm: float(facts[name][f"R({arm})"]) for arm in ARMS}
        own = [entry for entry in entries if entry.quasar == name]
        yield float(facts[name]["Redshift"]), spectra, resolutions, own
