import copy
import dataclasses
import pickle
from pathlib import Path

import asdf
import numpy as np
import pytest
from astropy import units as u
from astropy.nddata import InverseVariance
from astropy.table import Table
from astropy.wcs import WCS
from specutils import Spectrum

from astroqso import (
    AbsorptionModel,
    CMAESFitter,
    GaussianLSF,
    InputError,
    Result,
    TabulatedLSF,
    Tie,
    Voigt,
    decompose,
    simulate_spectrum,
)

STORED = Path(__file__).parents[1] / "data" / "result.asdf"
LSF = TabulatedLSF([-8, -3, 0, 4, 12] * u.km / u.s, [0, 2, 4, 2, 0])


@pytest.fixture(scope="module")
def result():
    """A joint fit that uses every part of an instrument, with a tie and a fixed value."""
    tau = Voigt("MgII 2796", 1.0, 5, 12.5) + Voigt("MgII 2796", 1.0002, 5, 12.2)
    x = np.arange(5589, 5597, 0.04)
    first, second = (
        simulate_spectrum(AbsorptionModel(tau, lsf), x, seed=seed)
        for seed, lsf in enumerate([GaussianLSF(5e4), LSF])
    )
    unit = u.Unit("1e-17 erg / (s cm2 AA)")
    first = Spectrum(
        spectral_axis=x[::-1] / 10 * u.nm,
        flux=3 * first.flux.value[::-1] * unit,
        uncertainty=InverseVariance((3 * first.uncertainty.array) ** -2),
        mask=np.arange(x.size) == 30,
        redshift=1.0,
        meta={
            "fwhm": np.linspace(5900, 6100, x.size) * u.m / u.s,
            "continuum": np.full(x.size, 3.0) * unit,
            "file": Path("q.fits"),
            "header": object(),
        },
    )
    start = Table({"ion": ["MgII"] * 2, "z": [1.0, 1.0002], "b": [5, 5], "log_n": [12.5, 12.2]})
    own = [
        {"continuum": "file", "average_pixels": True, "exclude": [[5590, 5590.2]]},
        {"heliocentric": 0.2, "free": ["shift"]},
    ]
    fit = decompose([first, second], "MgII 2796", start=start, spectra=own, seed=1)
    fit.model.b_1.tied, fit.model.z_0.fixed = Tie("b_0"), True
    fitter = CMAESFitter(seed=1)
    fit = Result(fitter(fit.model, fit.spectra), fit.spectra, fitter.fit_info, fit.settings, 1.5)
    fit.samples = Table({"z_1": [1.1, 1.2], "b_0": [4.0, 5.0]}, meta={"converged": np.True_})
    fit.rivals = Table(fit.components)
    fit.rivals["rival"], fit.rivals["chi2"] = 0, fit.chi2
    fit.rivals.meta["n_rivals"] = 1
    return fit


@pytest.fixture(scope="module")
def saved(result, tmp_path_factory):
    result.write(path := tmp_path_factory.mktemp("saved") / "result.asdf")
    return path


def assert_same_table(found, expected, rtol=0.0):
    assert found.colnames == expected.colnames and found.meta == expected.meta
    for name, column in expected.columns.items():
        assert found[name].unit == column.unit
        if column.dtype.kind == "f":
            np.testing.assert_allclose(found[name], column, rtol=rtol)
        else:
            assert found[name].tolist() == column.tolist()


def test_all_of_a_result_comes_back(result, saved):
    opened = Result.read(saved.parent)
    assert str(opened) == str(result) and str(opened.model) == str(result.model)
    assert (opened.settings, opened.fit_seconds) == (result.settings, 1.5)
    for name in ("components", "totals", "windows", "parameters", "noise", "samples", "rivals"):
        assert_same_table(getattr(opened, name), getattr(result, name))
    assert_same_table(opened.measurements, result.measurements, rtol=1e-9)
    meta = opened.spectra[0].meta
    assert (meta["file"], meta["fwhm"][0], opened.spectra[0].redshift) == ("q.fits", 5.9, 1.0)
    assert opened.spectra[0].flux.unit == result.spectra[0].flux.unit
    assert opened.spectra[1].meta["lsf"].weights.tolist() == LSF.weights.tolist()


def pickled(result):
    return pickle.loads(pickle.dumps(result))


@pytest.mark.parametrize("copied", [pickled, copy.deepcopy])
def test_a_result_goes_to_another_process_whole(result, copied):
    other = copied(result)
    assert type(other) is Result and str(other) == str(result)
    assert str(other.model) == str(result.model) and other.model.b_1.tied == Tie("b_0")
    np.testing.assert_equal(dict(other.fit_info), dict(result.fit_info))
    # The tables are made anew, and not taken from the copy's cache.
    anew = dataclasses.replace(other)
    for name in ("components", "totals", "measurements", "windows", "samples", "rivals"):
        assert_same_table(getattr(anew, name), getattr(result, name))
    for found, spectrum in zip(other.spectra, result.spectra, strict=True):
        for part in ("spectral_axis", "flux", "mask", "redshift"):
            assert repr(getattr(found, part)) == repr(getattr(spectrum, part))
        assert repr(found.uncertainty) == repr(spectrum.uncertainty)
        assert found.uncertainty.unit == spectrum.uncertainty.unit
        assert found.meta.keys() == spectrum.meta.keys()
        assert not np.shares_memory(found.data, spectrum.data)
        assert spectrum.uncertainty.parent_nddata is spectrum


def test_a_pickled_result_keeps_a_fits_wcs(result):
    wcs = WCS({"CTYPE1": "WAVE", "CUNIT1": "Angstrom", "CRVAL1": 5589, "CDELT1": 0.04, "CRPIX1": 1})
    old = result.spectra[1]
    spectrum = Spectrum(flux=old.flux, wcs=wcs, uncertainty=copy.deepcopy(old.uncertainty))
    (found,) = pickled(dataclasses.replace(result, spectra=[spectrum])).spectra
    assert found.wcs.to_header() == spectrum.wcs.to_header()
    np.testing.assert_array_equal(found.spectral_axis, spectrum.spectral_axis)


def test_a_seed_of_128_bits_is_stored(result, tmp_path):
    seed = 2**127 + 1
    decompose(result.spectra[1], "MgII 2796", z=1.0, seed=seed).write(tmp_path / "result.asdf")
    opened = Result.read(tmp_path)
    assert opened.seed == opened.settings["seed"] == seed


def test_each_field_of_a_result_is_stored(result, saved):
    """A new field needs a place in io/results/asdf_file.py, with a default for older files."""
    np.testing.assert_equal(dict(Result.read(saved).fit_info), dict(result.fit_info))
    with asdf.open(saved) as file:
        assert {field.name for field in dataclasses.fields(Result)} <= file["astroqso"].keys()


def test_refitting_gives_the_same_constraints_and_chi2(result, saved):
    opened, fitter = Result.read(saved), CMAESFitter(seed=2)
    refitted = fitter(opened.model, opened.spectra)
    assert (refitted.b_1.tied, refitted.z_0.fixed) == (Tie("b_0"), True)
    assert dict(refitted.bounds) == dict(result.model.bounds)
    assert fitter.fit_info["n_pixels"] == result.n_pixels
    assert fitter.fit_info["chi2"] == pytest.approx(result.chi2, abs=1e-3)


def test_a_result_without_components(tmp_path):
    nothing = AbsorptionModel(Voigt("MgII 2796", 1.0, 5, 5), GaussianLSF(5e4))
    spectrum = simulate_spectrum(nothing, np.arange(5585, 5600, 0.04), seed=1)
    decompose(spectrum, "MgII 2796", z=1.0, seed=1).write(tmp_path / "result.asdf")
    opened = Result.read(tmp_path)
    assert (opened.n_components, list(opened.totals["flags"])) == (0, ["not_detected,upper_limit"])


def test_a_failed_save_leaves_the_old_file(result, tmp_path):
    (path := tmp_path / "result.asdf").write_text("old")
    with pytest.raises(InputError, match="exists"):
        result.write(path)
    other = dataclasses.replace(result, model=result.model.copy())
    other.model.meta["thing"] = object()
    with pytest.raises(InputError, match="meta cannot be saved"):
        other.write(path, overwrite=True)
    other.model.b_1.tied = lambda model: model.b_0
    with pytest.raises(InputError, match="b_1 is tied by a function"):
        other.write(path, overwrite=True)
    assert [each.read_text() for each in tmp_path.iterdir()] == ["old"]


def flipped(content):
    place = content.index(b"\xd3BLK") + 56
    return content[:place] + bytes([content[place] ^ 1]) + content[place + 1 :]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda c: c.replace(b"format_version: 2", b"format_version: 3"), "format 3.*Upgrade"),
        (lambda c: c.replace(b"\nastroqso:", b"\nother:"), "holds no result"),
        (lambda c: c.replace(b"  fit_info:", b"  fit_data:"), "damaged"),
        (lambda c: c[:2000], "damaged|holds no result"),
        (lambda c: c[: len(c) * 3 // 4], "damaged"),
        (flipped, "damaged"),
        (lambda c: b"5000 1 0.1", "not a saved result"),
    ],
)
def test_a_file_that_cannot_be_opened_says_why(saved, tmp_path, change, message):
    (tmp_path / "result.asdf").write_bytes(change(saved.read_bytes()))
    with pytest.raises(InputError, match=message):
        Result.read(tmp_path)


def test_a_file_of_format_1_opens_whole():
    """Never write this file again: it stands for those that users keep."""
    opened = Result.read(STORED)
    model, (first, second) = opened.model, opened.spectra
    assert (opened.seed, opened.n_pixels, opened.finished) == (1, 156, True)
    assert opened.chi2 == pytest.approx(144.83715, abs=1e-5)
    assert (model.b_1.tied, model.z_0.fixed, model.b_0.bounds) == (Tie("b_0"), True, (1, 40))
    assert list(opened.components["log_n"]) == pytest.approx([12.495889, 12.191838], abs=1e-6)
    assert opened.totals["log_n_err"][0] == pytest.approx(0.0060381, abs=1e-7)
    assert list(opened.windows["lsf"]) == ["gaussian", "tabulated"]
    assert first.mask.nonzero()[0].tolist() == [9] and first.meta["resolution"][0] == 49_000
    assert second.meta["lsf"].weights.tolist() == LSF.weights.tolist()
    assert len(opened.samples) == 192 and opened.samples.meta["converged"] is False
    assert opened.total_spread["log_n_max"][0] == pytest.approx(12.671, abs=1e-3)
    assert "not converged" in str(opened) and len(opened.measurements) == 2
    assert opened.plot().axes
    fitter = CMAESFitter(seed=1)
    fitter(model, opened.spectra)
    # The stored χ² came from too coarse a grid for this table. A step of 0.004 km/s gives 145.10.
    assert fitter.fit_info["chi2"] == pytest.approx(145.10, abs=0.05)
