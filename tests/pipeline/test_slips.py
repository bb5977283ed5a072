"""A slip of the unit brings a warning, and the right unit brings none."""

import numpy as np
import pytest
from astropy.io import fits

import astroqso as q

TRUTH = q.AbsorptionModel(q.Voigt("MgII 2796", 1.0, 20, 12.8), q.GaussianLSF(fwhm=50))
SPECTRUM = q.simulate_spectrum(TRUTH, np.arange(5500, 5700, 0.3), seed=1)


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({"fwhm": 5300}, ["mixed up"]),
        ({"resolution": 50}, ["mixed up"]),
        ({"fwhm": 50, "exclude": [(559.0, 559.1)]}, ["559 to 559.1 Å"]),
        ({"fwhm": 50, "exclude": [(5590, 5591), (7600, 7700)]}, []),
        ({"resolution": 6000}, []),
    ],
)
def test_only_a_slip_is_named(keys, words, recwarn):
    q.absorption_model(SPECTRUM, "MgII 2796", z=1.0, **keys)
    for note, word in zip(recwarn, words, strict=True):
        assert word in str(note.message)


@pytest.mark.parametrize(
    ("frame", "keys", "warned"),
    [
        ("TOPOCENT", {}, True),
        ("TOPOCENT", {"heliocentric": -12.5}, False),
        ("TOPOCENT", {"heliocentric": 0}, False),
        ("BARYCENT", {}, False),
    ],
)
def test_wavelengths_that_move_with_the_earth(tmp_path, frame, keys, warned, recwarn):
    cards = {"PRODCATG": "SCIENCE.SPECTRUM", "SPECSYS": frame, "SPEC_RES": 6000}
    header = fits.Header(cards | {"HIERARCH ESO QC VRAD BARYCOR": -12.5})
    arrays = SPECTRUM.spectral_axis.value, SPECTRUM.data, SPECTRUM.uncertainty.array
    table = fits.BinTableHDU(np.rec.fromarrays(arrays, names="WAVE,FLUX,ERR"))
    fits.HDUList([fits.PrimaryHDU(header=header), table]).writeto(tmp_path / "q.fits")
    spectra = [{"file": tmp_path / "q.fits"} | keys]
    result = q.fit_job({"spectra": spectra, "absorbers": [{"lines": "MgII", "z": 1.0}]}, seed=1)
    for notes in (result.warnings, [str(each.message) for each in recwarn]):
        assert sum("BARYCOR is -12.5" in note for note in notes) == warned


def test_the_result_keeps_the_warning():
    with pytest.warns(q.AstroqsoWarning, match="exclude leaves out nothing"):
        result = q.decompose(SPECTRUM, "MgII 2796", z=1.0, fwhm=50, exclude=[(559, 560)], seed=1)
    assert sum("exclude leaves out nothing" in note for note in result.warnings) == 1


@pytest.mark.parametrize("interlopers", [False, True])
def test_a_poor_fit_suggests_interlopers_only_if_they_are_off(interlopers):
    # Nothing can mend a line that is far sharper than the stated resolution.
    truth = q.AbsorptionModel(q.Voigt("MgII", 1.0, 6, 13.3), q.GaussianLSF(fwhm=7))
    spectrum = q.simulate_spectrum(truth, np.arange(5580, 5620, 0.04), snr=100, seed=1)
    with pytest.warns(q.AstroqsoWarning) as caught:
        q.decompose(spectrum, "MgII", z=1.0, fwhm=40, components=1, interlopers=interlopers, seed=1)
    (note,) = [str(each.message) for each in caught if "The fit is poor" in str(each.message)]
    assert ("set interlopers" in note) != interlopers
