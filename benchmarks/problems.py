"""The fits that several benchmarks share: the paper's cases, and jobs on public spectra."""

import warnings
from pathlib import Path

import astroqso
from astroqso.io.job import read_job
from astroqso.pipeline.paper_cases import paper_case

warnings.simplefilter("ignore", astroqso.AstroqsoWarning)

JOBS = {path.stem: path for path in sorted(Path(__file__).with_name("jobs").glob("*.toml"))}
DATA_HELP = "a folder with the files of docs/benchmarks/index.rst somewhere beneath it"


def find(folder, name):
    """Return the file of this name, however deep in the folder it lies."""
    for path in sorted(Path(folder).rglob(name)):
        return path
    raise SystemExit(f"There is no {name} in {folder}. See docs/benchmarks/index.rst.")


def simulated(case):
    """Return the spectra of one of the paper's cases, and the keywords of its model."""
    spectrum, job, _ = paper_case(case)
    return [spectrum], job


def observed(folder, name):
    """Return the spectra of one of `JOBS`, and the keywords of its model."""
    job = read_job(JOBS[name])
    files = [find(folder, Path(keys.pop("file")).name) for keys in job["spectra"]]
    return [astroqso.read_spectrum(file) for file in files], job


def fit(spectra, job, seed, **settings):
    """Build a job's model and fit it on one thread. Return the model and ``fit_info``."""
    fitter = astroqso.CMAESFitter(seed, **{"threads": 1} | settings)
    return fitter(astroqso.absorption_model(spectra, **job), spectra), fitter.fit_info
