"""Each option of an absorber recovers what an independent simulation put in."""

from dataclasses import replace

import numpy as np
import pytest
from astropy import units as u
from astropy.table import Table
from engine.hydrogen import true_depth
from models.truth import (
    MG,
    C,
    assert_parameter,
    assert_recovered,
    bell,
    convolved,
    moved,
    observed,
    pixels,
    spectrum_of,
    thermal_b,
    transitions,
    transmission,
)

from astroqso import InputError, Transition, absorption_model, component_table, decompose
from astroqso.models.access import plan_of

Z = (1.0, moved(1.0, 30))
RANGE = (moved(1.0, -80), moved(1.0, 100))
PAIR = [(MG, Z[0], 5.0, 12.5), (MG, Z[1], 3.0, 12.2)]
IONS = {"CII 1334": 13.6, "MgII 2796": 12.5, "FeII 2382": 12.7}


@pytest.fixture(params=["given", "auto"])
def number(request):
    """The key ``components``, from the true number."""
    return lambda count: count if request.param == "given" else "auto"


def mass(name):
    return transitions(name)[0].mass


def ions(*clouds):
    """Return two clouds of three ions, each from a turbulent b and a temperature."""
    return [
        (name, z, np.hypot(b, thermal_b(temperature, mass(name))), log_n)
        for z, (b, temperature) in zip(Z, clouds, strict=True)
        for name, log_n in IONS.items()
    ]


CLOUDS = {
    "turbulent": ions((5, 0), (3, 0)),
    "thermal": ions((0, 4e4), (0, 2e4)),
    "compound": ions((4, 3e4), (2.5, 1e4)),
}


@pytest.mark.parametrize("broadening", CLOUDS)
def test_broadening(broadening, number):
    gas, keys = CLOUDS[broadening], {"broadening": broadening, "z": RANGE, "seed": 1}
    spectrum = spectrum_of(gas)
    result = decompose(spectrum, list(IONS), components=number(2), **keys)
    assert_recovered(result.components, gas)
    if broadening == "compound":
        for row, truth in zip(result.components[::3], [(4, 3e4), (2.5, 1e4)], strict=True):
            for name, value in zip(("b_turb", "temperature"), truth, strict=True):
                assert abs(row[name] - value) < 3.5 * row[f"{name}_err"] < value
    again = absorption_model(spectrum, list(IONS), start=result.components, broadening=broadening)
    np.testing.assert_allclose(component_table(again)["b"], result.components["b"])


def test_fine_structure(number):
    levels = {"CI": 13.4, "CI*": 13.2, "CI**": 12.9}
    names = {"CI": ["CI 1656"], "CI*": ["CI* 1656", "CI* 1657"], "CI**": ["CI** 1657", "CI** 1658"]}
    gas = [(names[ion], z, 3.0, log_n) for z in Z for ion, log_n in levels.items()]
    lines = [name for each in names.values() for name in each]
    result = decompose(spectrum_of(gas), lines, z=RANGE, components=number(2), seed=1)
    assert_recovered(result.components, gas)


def test_deuterium_beside_the_lyman_series(number):
    lines = {
        ion: [f"{ion} {label}" for label in (1215, 1025, 972, 937, 923)] for ion in ("HI", "DI")
    }
    gas = [
        (lines[ion], 3.0, np.hypot(6.0, thermal_b(1.2e4, mass(lines[ion][0]))), log_n)
        for ion, log_n in (("HI", 17.6), ("DI", 13.0))
    ]
    spectrum = spectrum_of(gas, half=400, step=3.0)
    keys = {"z": 3.0, "broadening": "compound", "components": number(1), "seed": 1}
    assert_recovered(decompose(spectrum, lines["HI"] + lines["DI"], **keys).components, gas)


def test_the_lyman_series_to_its_limit(number):
    gas = [("HI", 3.0, 22.0, 16.6), ("HI", moved(3.0, 90), 18.0, 15.5)]
    x = pixels("HI", 3.0, half=600, step=5.0)

    def passed(fine):
        return np.exp(-sum(true_depth("HI", fine, *cloud[1:]) for cloud in gas))

    light = convolved(x, passed, lambda offset: bell(offset, 10.0), 30.0, 2.0)
    spectrum = observed(x, light, snr=50, fwhm=10.0)
    result = decompose(spectrum, "HI", z=3.0, components=number(2), seed=1)
    assert len(plan_of(result.model).absorbers[0].lines) >= 30
    assert_recovered(result.components, gas)


ISOTOPES = [
    Transition("MgII", centre - shift, f * share, 2.6e8, mass)
    for centre, f in ((2796.3551, 0.6155), (2803.5323, 0.3058))
    for shift, share, mass in ((0.0080, 0.11, 25.98), (0.0042, 0.10, 24.99), (0.0, 0.79, 23.99))
]


@pytest.fixture
def atom_dat(tmp_path):
    rows = [f"MgII {t.wavelength:.4f} {t.f} {t.gamma} {t.mass}" for t in ISOTOPES]
    (tmp_path / "atom.dat").write_text("\n".join([*rows, "H2J1 2790.0 0.02 1e9 2.016"]))
    return tmp_path / "atom.dat"


def test_isotopes_report_the_b_of_their_mean_mass(atom_dat, number):
    gas = [(line, 1.0, thermal_b(3e4, line.mass), 12.7) for line in ISOTOPES]
    molecule = (Transition("H2J1", 2790.0, 0.02, 1e9), 1.0, thermal_b(3e4, 2.016), 14.5)
    keys = {"z": RANGE, "broadening": "thermal", "components": number(1), "atomic_data": atom_dat}
    result = decompose(spectrum_of([*gas, molecule], snr=1000), [*MG, "H2J1"], seed=1, **keys)
    assert_recovered(result.components, [(MG, 1.0, thermal_b(3e4, 24.31), 12.7), molecule])


def test_a_rare_isotope_does_not_hide_saturation(atom_dat):
    spectrum = spectrum_of([(ISOTOPES, 1.0, 6.0, 13.6)])
    result = decompose(spectrum, MG, z=RANGE, components=1, atomic_data=atom_dat, seed=1)
    assert "saturated" in result.components["flags"][0]


def test_a_blend_of_two_absorbers(number):
    z = 2796.35379 * 2 * (1 + 12 / C) / 1548.204 - 1
    gas = [PAIR[0], (["CIV 1548", "CIV 1550"], z, 12.0, 13.4)]
    wavelength = pixels(MG, 1.0, 500)
    absorbers = [{"lines": names, "z": z, "components": number(1)} for names, z, *_ in gas]
    spectrum = observed(wavelength, transmission(wavelength, gas), fwhm=6.0)
    result = decompose(spectrum, absorbers=absorbers, seed=1)
    assert_recovered(result.components, gas)
    assert result.components["absorber"].tolist() == [0, 1]


def test_an_unknown_interloper(number):
    z = 2803.531 * 2 * (1 + 15 / C) / 1215.67 - 1
    gas, wavelength = [PAIR[0], ("unknown", z, 14.0, 12.8)], pixels(MG, 1.0, 300)
    absorbers = [{"lines": names, "z": z, "components": number(1)} for names, z, *_ in gas]
    passed = transmission(wavelength, gas)
    spectra = (observed(wavelength, passed, seed=seed, fwhm=6.0) for seed in range(1, 21))
    tables = [decompose(each, absorbers=absorbers, seed=1).components for each in spectra]
    # Noise splits a line now and then, so one draw alone proves nothing of the number.
    right = [table for table in tables if len(table) == len(gas)]
    assert len(right) >= 18
    assert_recovered(right[0], gas)
    pulls = [(table["b"][1] - 14.0) / table["b_err"][1] for table in right]
    assert abs(np.mean(pulls)) < 0.7 and 0.6 < np.std(pulls) < 1.5


def test_a_damped_line_under_a_forest(number):
    forest = [(-4200, 25, 13.6), (-2500, 30, 14.0), (1900, 22, 13.7), (3300, 35, 13.9)]
    forest = [("HI 1215", moved(2.5, v), b, log_n) for v, b, log_n in forest]
    wavelength = pixels("HI 1215", 2.5, 12_000, 12.0)
    flux = transmission(wavelength, [("HI 1215", 2.5, 30.0, 20.3), *forest], 30.0)
    absorbers = [
        {"z": 2.5, "components": number(1)},
        {"z": (moved(2.5, -5000), moved(2.5, 5000)), "components": number(4)},
    ]
    spectrum = observed(wavelength, flux, snr=40, fwhm=30.0)
    table = decompose(spectrum, "HI 1215", absorbers=absorbers, seed=1).components
    (damped,) = table[table["log_n"] > 19]
    assert abs(damped["log_n"] - 20.3) < 3.5 * damped["log_n_err"] < 0.05
    assert_recovered(table[table["log_n"] < 19], forest)


@pytest.mark.parametrize("free", [False, True])
def test_partial_covering(number, free):
    gas, wavelength = [(MG, Z[0], 7.0, 13.3), (MG, Z[1], 5.0, 12.9)], pixels(MG, 1.0)
    spectrum = observed(wavelength, transmission(wavelength, gas, covering=0.6), fwhm=6.0)
    keys = {"free": ["covering"]} if free else {"covering": 0.6}
    result = decompose(spectrum, MG, z=RANGE, components=number(2), seed=1, **keys)
    assert_recovered(result.components, gas)
    if free:
        assert_parameter(result, "covering_0", 0.6, 0.01)


def test_delta_alpha(number):
    names = ["FeII 1608", "FeII 2382", "FeII 2600"]
    lines = [
        replace(t, wavelength=1e8 / (1e8 / t.wavelength + t.q * ((1 + 1e-5) ** 2 - 1)))
        for t in transitions(names)
    ]
    gas = [(lines, Z[0], 3.0, 13.1), (lines, Z[1], 2.5, 13.0)]
    keys = {"z": RANGE, "components": number(2), "free": ["delta_alpha"], "seed": 1}
    result = decompose(spectrum_of(gas, snr=600, step=1.3, half=110), names, **keys)
    assert_recovered(result.components, gas)
    assert_parameter(result, "delta_alpha_0", 10.0, 1.2)


def test_delta_alpha_needs_sensitivities():
    with pytest.raises(InputError, match="sensitivity q of CII 1334"):
        absorption_model(spectrum_of(CLOUDS["turbulent"]), list(IONS), z=1.0, free="delta_alpha")


def start_table(**columns):
    values = {"z": [moved(z, 2) for z in Z], "b": [6.0, 4.0], "log_n": [12.3, 12.0]}
    return Table({"ion": ["Mg II", "MgII"]} | values | columns)


def test_a_start_from_a_file(tmp_path, number):
    start_table(b=[6000, 4000] * u.m / u.s).write(path := tmp_path / "start.ecsv")
    result = decompose(spectrum_of(PAIR), MG, start=path, components=number(2), seed=1)
    assert_recovered(result.components, PAIR)


def test_a_start_is_added_to(number):
    start = start_table(b=[5.0, 4.0], fixed=["b", ""])[:1]
    result = decompose(spectrum_of(PAIR), MG, start=start, components=number(2), seed=1)
    assert_recovered(result.components, PAIR)
    assert result.components["b_err"][0] == 0


def test_an_open_number_gives_a_start_the_ions_that_it_lacks():
    gas = [*PAIR, ("FeII 2382", Z[0], 5.0, 12.6), ("FeII 2382", Z[1], 3.0, 12.3)]
    keys = {"start": start_table(), "components": "auto", "log_n": {"Fe II": (10, 14)}}
    assert_recovered(
        decompose(spectrum_of(gas), [*MG, "FeII 2382"], seed=1, **keys).components, gas
    )


def test_a_start_with_fixed_and_bounded_values(number):
    start = start_table(z=Z, fixed=["z", ""], b_min=[np.nan, 3.1], b_max=[np.nan, 9.0])
    table = decompose(spectrum_of(PAIR), MG, start=start, components=number(2), seed=1).components
    assert (table["z"][0], table["z_err"][0], table["b"][1]) == (1.0, 0, 3.1)
    assert table["flags"].tolist() == ["", "at_bound"]


def test_a_start_with_ties(number):
    gas = [(MG, Z[0], 4.0, 12.5), (MG, Z[1], 4.0, 12.2), (MG, moved(1.0, -40), 6.0, 12.1)]
    start = start_table(b_tie=["a", "a"], log_n_tie=["n", "n"])
    table = decompose(spectrum_of(gas), MG, start=start, components=number(3), seed=1).components
    assert_recovered(table, gas)
    table.sort("z")
    assert table["b"][1] == table["b"][2]
    assert table["log_n"][1] - table["log_n"][2] == pytest.approx(0.3)


def test_a_tie_between_absorbers(number):
    gas = [PAIR[0], ("FeII 2382", 1.0, 3.0, 12.6)]
    start = start_table(ion=["MgII", "FeII"], z=[1.00001] * 2, absorber=[0, 1], z_tie=["a", "a"])
    absorbers = [{"lines": names, "components": number(1)} for names, *_ in gas]
    table = decompose(spectrum_of(gas), absorbers=absorbers, start=start, seed=1).components
    assert_recovered(table, gas)
    assert table["z"][0] == table["z"][1]


@pytest.mark.parametrize(
    ("start", "message"),
    [
        (start_table()["ion", "z", "b"], "no column 'log_n'"),
        (start_table(ion=["MgII", "FeII"]), "has FeII"),
        (start_table(b=[0, 3]), "above 0"),
        (start_table(b_max=[5, 5]), "outside the range"),
        (start_table(fixed=["logn", ""]), "Did you mean 'log_n'"),
        (start_table(absorber=[1, 1]), "no rows of absorber 0"),
        ("absent.ecsv", "absent.ecsv does not exist"),
    ],
)
def test_a_bad_start_is_named(start, message):
    with pytest.raises(InputError, match=message):
        absorption_model(spectrum_of(PAIR), MG, start=start)
