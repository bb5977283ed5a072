import copy
from pathlib import Path

import numpy as np
import pytest
from astropy import units as u
from astropy.modeling.models import Linear1D
from astropy.table import Table

import astroqso as q
from astroqso import editor as ed
from astroqso.analysis.modelled import modelled
from astroqso.editor import refitting
from astroqso.editor.inventory import Inventory
from astroqso.io.results.report import cell
from astroqso.models.access import plan_of

pytestmark = pytest.mark.filterwarnings("ignore::astroqso.AstroqsoWarning")
MGII = ["MgII 2796", "MgII 2803"]
LSF = q.GaussianLSF(45_000)


def direct_chi2(result):
    """Return χ² and the number of pixels, from a call of the model."""
    (spectrum,) = result.spectra
    x, used = spectrum.spectral_axis.value, False
    for low, high in result.windows["low", "high"]:
        used = used | ((low <= x) & (x <= high))
    for low, high in plan_of(result.model).instruments[0].exclude:
        used &= (x < low) | (high < x)
    pulls = ((spectrum.flux.value - result.model(x)) / spectrum.uncertainty.array)[used]
    return pytest.approx(pulls @ pulls, rel=1e-6), used.sum()


def values(table, names=("z", "b", "log_n", "z_err", "b_err", "log_n_err")):
    return np.array([table[name] for name in names])


def test_a_deleted_component_can_be_put_back(result):
    before = copy.deepcopy(result.fit_info), result.model.parameters.copy()
    fewer = ed.delete_component(result, 0, 0)
    assert (fewer.chi2, fewer.n_pixels) == direct_chi2(fewer) and fewer.chi2 > 10 * result.chi2
    # Until it is refitted, it claims no errors and no interval.
    assert np.isnan(fewer.components["b_err"]).all() and np.isnan(fewer.totals["log_n_low"][0])
    assert "not been refitted" in fewer.warnings[0] and "Edited by hand" in str(fewer)
    again = ed.refit(ed.add_component(fewer, "MgII 2796", 1.00002))
    assert (again.chi2, again.n_pixels) == direct_chi2(again)
    assert again.chi2 == pytest.approx(result.chi2, abs=0.5) and not again.warnings
    assert values(again.components)[:3] == pytest.approx(values(result.components)[:3], rel=2e-3)
    assert values(again.components)[3:] == pytest.approx(values(result.components)[3:], rel=0.05)
    assert list(again.totals["log_n_low"]) == pytest.approx(result.totals["log_n_low"], abs=0.003)
    assert list(result.model.parameters) == list(before[1]) and not result.model.meta.get("edited")
    assert result.fit_info["param_names"] == before[0]["param_names"]


def test_a_refit_leaves_alone_what_did_not_change(result):
    moved = ed.refit(ed.exclude(result, 5592.6, 5592.8))
    assert (moved.chi2, moved.n_pixels) == direct_chi2(moved) and moved.n_pixels < result.n_pixels
    assert (values(moved.components[2:]) == values(result.components[2:])).all()
    assert tuple(moved.totals[1]["log_n_low", "log_n_high"]) == tuple(
        result.totals[1]["log_n_low", "log_n_high"]
    )
    assert moved.components["log_n_err"][0] > 1.05 * result.components["log_n_err"][0]
    back = ed.refit(ed.include(moved, 559.2 * u.nm, 559.3 * u.nm))
    assert (back.chi2, back.n_pixels) == (pytest.approx(result.chi2, abs=0.5), result.n_pixels)


def test_naming_one_line_of_a_doublet_claims_both(result):
    named = ed.refit(ed.name_interloper(result, 1, "CIV 1550"))
    assert len(named.interlopers) == 0 and list(named.totals["ion"]) == ["MgII", "FeII", "CIV"]
    row = named.components[-1]
    for name, truth in (("z", 2.6095), ("b", 12), ("log_n", 13.4)):
        assert abs(row[name] - truth) < 3 * row[f"{name}_err"] < 0.1 * truth
    assert named.chi2 == pytest.approx(result.chi2, abs=12)
    unnamed = ed.unname_component(named, 2, 0)
    assert unnamed.chi2 == pytest.approx(named.chi2, abs=1)
    unnamed = ed.refit(unnamed)
    assert list(unnamed.interlopers["ew"]) == pytest.approx(result.interlopers["ew"], rel=0.01)
    assert "not_detected" in unnamed.totals["flags"][2]


def test_an_interloper_can_go_and_come(result):
    fewer = ed.refit(ed.delete_interloper(result, 0))
    (poor,) = fewer.poor_regions
    assert poor["low"] < 1548.2 * 3.6095 < poor["high"] and "fit is poor" in fewer.warnings[0]
    again = ed.refit(ed.add_interloper(fewer, 1548.2 * 3.6095 + 0.05))
    assert again.chi2 == pytest.approx(result.chi2, abs=0.5)
    assert not len(again.poor_regions) and not again.warnings


def test_a_fixed_value_stays_until_it_is_freed(result):
    held = ed.refit(ed.fix_component(result, 0, 1, "b", 10 * u.km / u.s))
    assert tuple(held.components[1]["b", "b_err"]) == (10, 0) and held.chi2 > result.chi2 + 10
    assert held.components["log_n_err"][1] > 0
    whole = ed.refit(ed.fix_component(result, 0, 1))
    assert not values(whole.components)[3:, 1].any()
    freed = ed.refit(ed.free_component(held, 0, 1))
    assert values(freed.components) == pytest.approx(values(result.components), rel=0.05)


def test_a_window_can_shrink_go_and_be_made(result):
    narrow = ed.refit(ed.set_window(result, 5590, 5596))
    assert narrow.windows["low", "high"].as_array().tolist() == [(5590, 5596), (5714, 5727)]
    assert (narrow.chi2, narrow.n_pixels) == direct_chi2(narrow)
    assert narrow.model.continuum(5593.0) == pytest.approx(40 + 3 * (5593 - 5660) / 100, rel=0.005)
    assert len(ed.refit(ed.exclude(result, 5700, 5730)).windows) == 1
    more = ed.refit(ed.set_window(narrow, 5650, 5660))
    assert more.chi2 - narrow.chi2 == pytest.approx(more.n_pixels - narrow.n_pixels, rel=0.3)


def test_a_new_window_brings_the_lines_that_fall_in_it(spectrum):
    one = q.decompose(spectrum, MGII[0], z=1.0001, windows=[(5590, 5596)], components=2, seed=1)
    both = ed.refit(ed.set_window(one, 5604, 5611))
    joint = q.decompose(
        spectrum, MGII, z=1.0001, windows=[(5590, 5596), (5604, 5611)], components=2, seed=1
    )
    assert both.chi2 == pytest.approx(joint.chi2, abs=0.01)
    assert values(both.components) == pytest.approx(values(joint.components), rel=0.01)


@pytest.mark.parametrize("broadening", ["thermal", "compound"])
def test_a_component_has_all_ions_of_its_absorber(broadening):
    lines = [*MGII, "FeII 2600"]
    tau = [q.Voigt(MGII, z, 6, 12.6) + q.Voigt(lines[2], z, 4, 12.7) for z in (1.0, 1.0003)]
    spectrum = q.simulate_spectrum(q.AbsorptionModel(tau, LSF), np.arange(5190, 5620, 0.05), seed=1)
    full = q.decompose(spectrum, lines, z=1.0, components=2, seed=1, broadening=broadening)
    again = ed.refit(ed.add_component(ed.delete_component(full, 0, 1), "FeII", 1.0003))
    assert again.chi2 == pytest.approx(full.chi2, abs=0.5)
    held = ed.refit(ed.fix_component(again, 0, 0, "log_n_FeII"))
    assert list(held.components["log_n_err"] == 0) == [False, True, False, False]


def test_ties_survive_a_change_of_numbers_and_the_loss_of_their_leader():
    rows = [("MgII", 1 + 4e-4 * i, 6.0, 12.5, "one" * (i > 0)) for i in range(4)]
    truth = q.AbsorptionModel([q.Voigt(MGII, *row[1:4]) for row in rows], LSF)
    spectrum = q.simulate_spectrum(truth, np.arange(5585, 5620, 0.04), seed=1)
    start = Table(rows=rows, names=("ion", "z", "b", "log_n", "b_tie"))
    fit = q.decompose(spectrum, MGII, start=start, seed=1)
    fewer = ed.refit(ed.delete_component(fit, 0, 0))
    assert fewer.model.b_2.tied == q.Tie("b_0") and len(set(fewer.components["b"])) == 1
    fewer = ed.refit(ed.delete_component(fewer, 0, 0))
    assert fewer.model.b_1.tied == q.Tie("b_0") and fewer.components["b_err"].min() > 0
    assert len(set(ed.refit(ed.free_component(fewer, 0, 1, "b")).components["b"])) == 2


def test_two_spectra_with_a_free_shift_and_air(spectrum):
    keys = {"windows": [[(5590, 5596)], [(5604, 5611)]], "medium": "air", "components": 2}
    spectra = [{"free": []}, {"free": ["shift"]}]
    fit = q.decompose([spectrum, spectrum], MGII, z=1.0007, seed=1, spectra=spectra, **keys)
    z = fit.components["z"][1]
    again = ed.refit(ed.add_component(ed.delete_component(fit, 0, 1), MGII[0], z))
    assert again.chi2 == pytest.approx(fit.chi2, abs=0.01)
    assert values(again.parameters, ("error",)) == pytest.approx(
        values(fit.parameters, ("error",)), rel=0.02
    )


def test_a_forest_is_refitted_only_around_the_change(forest, monkeypatch):
    monkeypatch.setattr(refitting, "MOST_LINKED", 10)
    again = ed.refit(ed.add_component(ed.delete_component(forest, 0, 20), "HI 1215", 2.5241))
    assert (again.chi2, again.n_pixels) == direct_chi2(again)
    assert again.chi2 == pytest.approx(forest.chi2, abs=0.01)
    moved = np.flatnonzero(again.components["b"] != forest.components["b"])
    assert 20 in moved and 3 <= moved.size <= 7 and "approximate" in again.warnings[0]
    assert values(again.components)[3:] == pytest.approx(values(forest.components)[3:], rel=0.15)
    assert again.totals["log_n_err"][0] > 0


def test_pointing_tells_what_the_tables_do(result, forest):
    for fit in (result, forest):
        inventory = Inventory(fit)
        for line in inventory.lines.seen[:6]:
            number, text = inventory.numbers[line["component"]], inventory.describe(line)
            if inventory.feature(line) is None:
                row, names = fit.interlopers[number], ("wavelength", "b", "ew")
            else:
                row = fit.components[fit.components["absorber"] == line["absorber"]][number]
                names = ("z", "b", "log_n", "flags")
            assert all(cell(row, name) in text for name in names), text


def test_an_edit_that_is_not_yet_refitted_can_be_saved_and_taken_up(result, tmp_path):
    edited = ed.exclude(ed.delete_interloper(result, 0), 5587, 5589.5)
    edited.write(tmp_path / "result.asdf")
    first, second = ed.refit(edited), ed.refit(q.Result.read(tmp_path))
    assert first.chi2 == second.chi2
    assert (values(first.components) == values(second.components)).all()


def test_a_result_of_the_first_release_can_be_edited():
    old = q.Result.read(Path(__file__).parents[1] / "data" / "result.asdf")
    again = ed.refit(ed.free_component(old, 0, 0, "log_n"))
    assert again.n_pixels == old.n_pixels and again.settings["prior"] == "flat"
    assert values(again.components) == pytest.approx(values(old.components), rel=1e-3)
    assert again.samples is again.rivals is None
    assert again.fit_info["n_bad_pixels"] == old.fit_info["n_bad_pixels"] == 1


def test_a_model_that_was_composed_by_hand_can_be_edited():
    tau = q.Voigt(MGII, 1.0, 5, 12.8) + q.Voigt(MGII, 1.0003, 8, 12.4)
    spectrum = q.simulate_spectrum(q.AbsorptionModel(tau, LSF), np.arange(5585, 5615, 0.04), seed=1)
    fitter = q.CMAESFitter(seed=1, strategy="local")
    fit = q.Result(fitter(q.AbsorptionModel(tau, LSF), spectrum), [spectrum], fitter.fit_info)
    again = ed.refit(ed.add_component(ed.delete_component(fit, 0, 1), "MgII", 1.0003))
    assert again.chi2 == pytest.approx(fit.chi2, abs=0.01)
    fit.model.b_1.tied = lambda model: model.b_0
    with pytest.raises(q.InputError, match="cannot be edited"):
        ed.refit(fit)


@pytest.mark.parametrize(
    ("edit", "arguments", "message"),
    [
        (ed.delete_component, (0, 2), "Absorber 0 has 2 components.*no component 2"),
        (ed.delete_component, (2, 0), "absorber"),
        (ed.delete_component, (0, -1), "component"),
        (ed.delete_interloper, (2,), "2 interlopers"),
        (ed.add_component, ("MgII 2796", 1.02), "outside the pixels that are fitted"),
        (ed.add_component, ("CaII 3934", 1.0), "outside the pixels that are fitted"),
        (ed.add_component, ("MgX 2796", 1.0), "Unknown line"),
        (ed.add_component, ("MgII 2796", float("nan")), "finite"),
        (ed.add_interloper, (5650,), "outside the pixels that are fitted"),
        (ed.name_interloper, (0, "CIV"), "Name one, such as CIV 1548"),
        (ed.fix_component, (0, 0, "width"), "Unknown parameter"),
        (ed.fix_component, (0, 0, None, 5.0), "one parameter"),
        (ed.fix_component, (0, 0, "b", -5.0), "above 0"),
        (ed.exclude, (5600, 5590), "must rise"),
        (ed.exclude, (5650, 5660), "No pixel"),
        (ed.exclude, (5000, 6000), "no pixel to fit"),
        (ed.include, (5590, 5600), "Nothing is excluded"),
        (ed.set_window, (6000, 6010), "too few good pixels"),
    ],
)
def test_a_mistake_is_named(result, edit, arguments, message):
    with pytest.raises(q.InputError, match=message):
        edit(result, *arguments)


def test_a_long_spectrum_is_modelled_in_pieces_that_are_used_again():
    tau = [q.Voigt("HI 1215", z, 25, 14) for z in np.linspace(2.31, 2.69, 30)]
    model = q.AbsorptionModel([q.Voigt("HI 1215", 2.4, 25, 20), *tau], LSF)
    wavelength = np.arange(4000, 4500, 0.03)
    spectrum, known = q.simulate_spectrum(model, wavelength, seed=1), {}
    assert modelled(model, [spectrum], known)[0].model == pytest.approx(model(wavelength), abs=1e-5)
    before = set(known)
    model.log_n_20 = 13.0
    again = modelled(model, [spectrum], known)[0].model
    assert len(before) == 5 and len(before - set(known)) == 1
    assert (again == modelled(model, [spectrum])[0].model).all()


def test_a_refit_of_a_lyman_limit_system_sees_its_break(monkeypatch):
    truth = q.AbsorptionModel(q.Voigt("HI", 3.0, 25, 17.2), q.GaussianLSF(5000))
    spectrum = q.simulate_spectrum(truth, np.arange(3550, 3700, 0.25), seed=1)
    keys = {"z": 3.0, "components": 1, "continuum": "normalized", "windows": [(3550, 3700)]}
    fit = q.decompose(spectrum, "HI", seed=1, **keys)
    # With a held line beside it, only the pixels of the system itself are refitted.
    monkeypatch.setattr(refitting, "MOST_LINKED", 0)
    fit = ed.refit(ed.add_interloper(fit, 3560))
    again = ed.refit(ed.free_component(ed.fix_component(fit, 0, 0, "log_n", 17.0), 0, 0))
    assert again.components["log_n"][0] == pytest.approx(17.2, abs=0.01)
    assert again.components["log_n_err"][0] < 0.005
    inventory = Inventory(again)
    assert all(inventory.describe(line) for line in inventory.lines.seen) and inventory.transitions(
        3.0
    )


def test_an_astropy_continuum_is_refitted_too(spectrum):
    keys = {"windows": [(5590, 5596), (5604, 5611)], "continuum": Linear1D(0.03, -130)}
    fit = q.decompose(spectrum, MGII, z=1.0001, components=2, seed=1, **keys)
    fewer = ed.refit(ed.delete_component(fit, 0, 1))
    assert fewer.model.continuum(5593.0) < 0.99 * fit.model.continuum(5593.0)
    again = ed.refit(ed.add_component(fewer, "MgII", 1.0003))
    assert again.chi2 == pytest.approx(fit.chi2, abs=0.01)
    wider = ed.set_window(again, 5600, 5620)
    assert wider.chi2 / wider.n_pixels == pytest.approx(1, abs=0.2)
