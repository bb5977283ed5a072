"""The reference problems and real spectra, scored by the oracle or held to published values."""

import tomllib

import numpy as np
import pytest
from models.truth import C

from astroqso import Transition, decompose, find_lines, fit_job, read_spectrum
from astroqso.io.job import read_job

pytestmark = pytest.mark.filterwarnings("ignore::astroqso.AstroqsoWarning")


def load(path):
    job = tomllib.loads(path.read_text())
    return [read_spectrum(path.parent / each.pop("file")) for each in job["spectra"]], job


@pytest.fixture
def scored(shared, oracle):
    """Fit a problem, and return the result with the oracle's χ² and totals."""

    def scored(name, auto=False):
        path = shared / "problems" / f"{name}.toml"
        spectra, job = load(path)
        for absorber in job["absorbers"] if auto else ():
            absorber["components"] = "auto"
        keys = {"seed": 1, "atomic_data": "morton2003"}  # The oracle's values.
        result = decompose(spectra, **keys, **job) if auto else fit_job(read_job(path) | keys)
        score = oracle.score(path, [dict(row) for row in result.components])
        assert result.n_pixels == score["n_pixels"]
        if len(result.interlopers):  # The oracle scores the named components alone.
            assert result.chi2 < score["chi2"] - 10 * len(result.interlopers)
        else:
            assert result.chi2 == pytest.approx(score["chi2"], rel=0.002)
        return result, score["chi2"], score["log_n_total"]

    return scored


@pytest.mark.parametrize("auto", [False, True])
@pytest.mark.parametrize(
    ("case", "count", "best"),
    [("a", 6, 898.84), ("b", 8, 826.45), ("c", 10, 823.89), ("d", 12, 844.01)],
)
def test_the_paper_s_cases(scored, case, count, best, auto):
    result, chi2, _ = scored(f"paper_{case}", auto)
    assert (result.n_components, len(result.interlopers)) == (count, 0)
    assert chi2 < best + 1


def test_fe_ii_towards_he0515(scored):
    _, chi2, totals = scored("he0515_feii", auto=True)
    assert chi2 <= 2010
    assert totals["FeII"] == pytest.approx(14.30, abs=0.02)


def test_the_sub_damped_line(scored):
    result, chi2, _ = scored("he0515_subdla")
    assert chi2 <= 504
    assert result.components["log_n"][0] == pytest.approx(19.97, abs=0.06)
    assert "saturated" not in result.components["flags"][0]
    assert np.isfinite(result.totals["log_n_low"]).all()


def test_fine_structure_of_c_i(scored):
    _, chi2, totals = scored("he0515_ci")
    assert chi2 <= 426
    assert totals == pytest.approx({"CI": 13.72, "CI*": 13.45, "CI**": 12.81}, abs=0.03)


def test_low_ions_agree_with_vpfit(scored):
    _, chi2, totals = scored("q0002_low_ions")
    assert chi2 <= 460
    assert totals == pytest.approx({"MgII": 13.25, "CII": 14.10, "SiII": 13.15}, abs=0.05)


@pytest.mark.parametrize(
    ("lines", "z", "saturated"),
    [
        (["CIV 1548", "CIV 1550"], (2.1670, 2.1690), False),
        (["CIV 1548", "CIV 1550"], (2.2995, 2.3045), True),
        # Its bluer lines lie in the Lyman-α forest.
        (["FeII 2600", "FeII 2586"], (0.8345, 0.8385), False),
    ],
)
def test_systems_from_lines_a_range_and_a_width(shared, lines, z, saturated):
    spectrum = read_spectrum(shared / "data/linetools/q0002m422.txt.gz")
    result = decompose(spectrum, lines, z=z, fwhm=6.0, seed=1)
    (strong,), (weak,) = map(find_lines, lines)
    wavelength = spectrum.spectral_axis.to_value("AA")
    inside = (wavelength > strong.wavelength * (1 + z[0])) & (
        wavelength < strong.wavelength * (1 + z[1])
    )
    x = wavelength[inside]
    misfit = (spectrum.flux.value[inside] - result.model(x)) / result.model.continuum(x)
    assert misfit.std() < 0.02
    if saturated:
        assert any("CIV in absorber 0 is uncertain" in note for note in result.warnings)
        return
    # The apparent column of the weaker line (Savage & Sembach 1991, ApJ 379, 245).
    x *= weak.wavelength / strong.wavelength
    tau = -np.log(np.interp(x, wavelength, spectrum.flux.value) / result.model.continuum(x))
    column = 3.768e14 / weak.f / weak.wavelength * (tau @ np.gradient(C * np.log(x)))
    assert result.totals["log_n"][0] == pytest.approx(np.log10(column), abs=0.05)


def test_free_resolutions_and_delta_alpha_agree_with_especia(shared):
    spectra, job = load(shared / "problems/he0515_feii.toml")
    atomic = [
        (1608.4508, 0.058, -1300),
        (2344.2130, 0.114, 1210),
        (2374.4603, 0.0313, 1590),
        (2382.7642, 0.32, 1460),
        (2586.6496, 0.06918, 1490),
        (2600.1725, 0.23878, 1330),
    ]
    result = decompose(
        spectra,
        start=shared / "problems/known/he0515_feii_especia.ecsv",
        transitions=[Transition("FeII", wavelength, f, q=q) for wavelength, f, q in atomic],
        free=["resolution", "delta_alpha"],
        noise="stated",
        seed=1,
        **job,
    )
    values = dict(result.parameters["name", "value"].iterrows())
    assert [values["resolution_0"], values["resolution_1"]] == pytest.approx([52310, 54580], 0.02)
    assert values["delta_alpha_0"] == pytest.approx(0.15, abs=0.5)


def test_galactic_si_ii_with_the_cos_function(shared):
    result = decompose(
        read_spectrum(shared / "data/rbvfit/test.fits"),
        lsf=shared / "data/linetools/fuv_G130M_lp1.txt",
        absorbers=[
            {"lines": ["SiII 1190", "SiII 1193", "SiII 1526"], "z": (-5e-4, 3e-4)},
            {"lines": "HI 1025", "z": (0.161, 0.163)},
        ],
        seed=1,
    )
    silicon, hydrogen = result.components
    assert result.chi2 < 1.1 * result.n_pixels
    # The tutorial of rbvfit gets 14.42 ± 0.04.
    assert abs(silicon["log_n"] - 14.42) < 2 * np.hypot(silicon["log_n_err"], 0.04) < 0.2
    assert silicon["flags"] == "saturated"
    assert hydrogen["z"] == pytest.approx(0.162, abs=1e-4)


def test_two_arms_of_x_shooter_agree(shared):
    arms = [read_spectrum(shared / f"data/VoigtFit/1313_{arm}_1d.spec") for arm in ("UVB", "VIS")]
    red = ["FeII 2249", "FeII 2260", "FeII 2374"]
    keys = {"z": 1.7941, "fwhm": [37.0, 25.4], "free": ["shift"], "seed": 1}
    joint = decompose(arms, ["FeII 1608", "FeII 1611", "SiII 1808", *red], **keys)
    alone = decompose(arms[1], red, z=1.7941, fwhm=25.4, seed=1)
    assert set(joint.windows["spectrum"]) == {0, 1}
    assert joint.totals["log_n"][0] == pytest.approx(alone.totals["log_n"][0], abs=0.05)
    # Fe II 1608 and 2374 are about equally strong, so their centroids show the shift.
    velocities = []
    for arm, rest in zip(arms, (1608.4509, 2374.4601), strict=True):
        v = C * (arm.spectral_axis.to_value("AA") / rest / 2.7941 - 1)
        v, flux = v[abs(v) < 230], arm.flux.value[abs(v) < 230]
        continuum = np.interp(v, v[[1, -2]], [flux[:3].mean(), flux[-3:].mean()])
        velocities.append(np.average(v, weights=1 - flux / continuum))
    assert joint.model.shift_1.value == pytest.approx(np.diff(velocities)[0], abs=5)
