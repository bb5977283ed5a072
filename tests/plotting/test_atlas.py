"""How a sight line is shown: in its atlas, its report, its exports and the editor."""

import copy
import math
from dataclasses import replace

import numpy as np
import pytest
from astropy.table import Table
from matplotlib.backends.backend_agg import FigureCanvasAgg
from sightline.sky import observe

from astroqso import InputError, decompose, fit_sightline
from astroqso import editor as ed
from astroqso.cli import main
from astroqso.editor.inventory import Inventory
from astroqso.plotting.atlas import _spread

pytestmark = pytest.mark.filterwarnings("ignore::astroqso.AstroqsoWarning")
CLOUDS = [("CIV", 2.2, 14, 13.9), ("SiIV", 2.2, 14, 13.1)]
DOUBLET = (4940, 4980)


@pytest.fixture(scope="module")
def result():
    return fit_sightline(observe(CLOUDS, 4400, 5100), 2.5, seed=1)


def altered(result, **info):
    return replace(result, fit_info=type(result.fit_info)(copy.deepcopy(result.fit_info), **info))


def opened(result, **cells):
    """Return the result with the lower end of C IV open, as for a name with weak evidence."""
    result = altered(result)
    for table in (result.totals, result.systems):
        for name, value in ({"log_n_low": -math.inf, "flags": "upper_limit"} | cells).items():
            table[name] = np.where(table["ion"] == "CIV", value, table[name])
    return result


def row_of(table, ion="CIV"):
    (row,) = table[table["ion"] == ion]
    return row


def texts(figure):
    return [text.get_text() for ax in figure.axes for text in ax.texts]


def test_labels_stay_within_their_frame(result):
    figure = opened(result).plot(wavelengths=(4954.2, 4962.6))
    FigureCanvasAgg(figure).draw()
    (ax,) = figure.axes
    assert len(ax.texts) == 2
    for text in ax.texts:
        assert ax.bbox.count_contains(text.get_window_extent().corners()) == 4


def test_crowded_labels_keep_apart_and_in_range():
    assert _spread([2, 9.8, 9.9, 10], 0, 10, 1) == [2, 7.5, 8.5, 9.5]


def test_only_a_doubtful_name_has_a_question_mark(result):
    assert texts(result.plot(wavelengths=DOUBLET)) == ["CIV 1548 [0]", "CIV 1550 [0]"]
    assert texts(opened(result).plot(wavelengths=DOUBLET)) == ["CIV 1548 [0] ?", "CIV 1550 [0] ?"]
    assert {"CIV 1548 ?", "SiIV 1393"} <= set(texts(opened(result).plot(system=0)))


def test_a_line_that_is_lost_in_the_noise_has_no_label(result):
    noise = result.fit_info["noise"].copy()
    noise["error_factor"] = 100
    assert texts(altered(result, noise=noise).plot(wavelengths=DOUBLET)) == ["CIV 1548 [0]"]


def test_poor_regions_are_shaded(result):
    poor = np.array([(0, 4954.0, 4955.0, 9.0)], result.fit_info["poor_regions"].dtype)
    shown = altered(result, poor_regions=poor)

    def shaded(figure):
        found = [e for ax in figure.axes for e in ax.collections if e.get_label() == "poor fit"]
        return [end for each in found for end in each.get_paths()[0].get_extents().intervalx]

    assert shaded(shown.plot(wavelengths=DOUBLET)) == pytest.approx([4954, 4955], abs=0.1)
    velocities = 299792.458 * np.log(np.array([4954, 4955]) / (1548.204 * 3.2))
    assert shaded(shown.plot(system=0)) == pytest.approx(velocities, abs=7)


def test_a_noisy_spectrum_does_not_hide_a_good_one():
    spectra = [observe(CLOUDS, 4900, 5000), observe(CLOUDS, 4900, 5100, snr=4, seed=1)]
    both = fit_sightline(spectra, 2.5, seed=1)

    def scatter(wavelengths):
        lines = both.plot(wavelengths=wavelengths).axes[0].lines
        return max(np.nanmax(np.append(line.get_ydata(), 1)) for line in lines) - 1

    assert scatter((4910, 4940)) < 0.15 < 0.4 < scatter((5030, 5060))


def test_an_open_lower_end_shows_the_limit_and_the_fitted_column(result):
    row, weak = row_of(result.systems), opened(result)
    for text in (str(weak), " ".join(texts(weak.plot(system=0)))):
        assert f"< {row['log_n_high']:.2f}" in text and f"{row['log_n']:.2f} if real" in text
    assert "if real" not in str(result)
    (line,) = [e for e in str(opened(result, log_n_high=math.inf)).split("\n") if "CIV" in e]
    assert "—" in line and "±" not in line


def test_a_refit_does_not_prove_a_name(result):
    edited = ed.refit(ed.fix_component(opened(result), 0, 0, "b", 14))
    for table in (edited.totals, edited.systems):
        assert (row_of(table)["log_n_low"], row_of(table)["flags"]) == (-math.inf, "upper_limit")
        assert row_of(table, "SiIV")["log_n_low"] > 13
    inventory = Inventory(edited)
    told = [inventory.describe(line) for line in inventory.lines.seen]
    assert {text.split()[0] for text in told if "doubtful name" in text} == {"CIV"}
    assert any("doubtful name" in doubt.text for doubt in inventory.doubts)


def test_the_systems_are_exported(result, tmp_path, capsys):
    result.write(tmp_path / "result.asdf")
    for name in ("s.csv", "s.ecsv", "s.fits"):
        assert not main(["export", f"{tmp_path}", "--table=systems", f"--out={tmp_path / name}"])
        assert row_of(Table.read(tmp_path / name))["log_n"] == row_of(result.systems)["log_n"]
    assert not main(["export", f"{tmp_path}", "--table=systems", "--format=latex"])
    assert r"$0$ & C\,\textsc{iv} & $2.20000$ & $1$ & $13." in capsys.readouterr().out
    plain = decompose(result.spectra[0], "CIV", z=2.2, components=1, seed=1)
    with pytest.raises(InputError, match="Only a whole sight line"):
        plain.export(tmp_path / "t.csv", table="systems")


def test_a_notebook_shows_the_spectrum(result):
    assert "<img" in (page := result._repr_html_()) and "CIV" in page
