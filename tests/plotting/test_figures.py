import io
import subprocess
import sys
from dataclasses import replace

import matplotlib
import numpy as np
import pytest
from astropy import units as u
from astropy.nddata import StdDevUncertainty
from astropy.table import Table
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from specutils import Spectrum

import astroqso as q
from astroqso.analysis.fit_tables import Fit
from astroqso.cli import main
from astroqso.plotting import plot_corner, plot_criterion, plot_fit, plot_overview, plot_spectrum
from astroqso.plotting.canvas import tick_labels
from astroqso.plotting.flux import thinned

pytestmark = pytest.mark.filterwarnings("ignore::astroqso.AstroqsoWarning")

C = 299792.458
DOUBLET = ["MgII 2796", "MgII 2803"]
LSF = q.GaussianLSF(45_000)
GAS = q.Voigt(DOUBLET, 1.0, 5, 12.8) + q.Voigt(DOUBLET, 1.0002, 8, 12.4)
SECOND = C * np.log(2.0002 / 2)


def simulated(tau, low=5570, high=5630, step=2.5):
    wavelength = np.exp(np.arange(np.log(low), np.log(high), step / C))
    return q.simulate_spectrum(q.AbsorptionModel(tau, LSF), wavelength, 50, seed=1)


def decomposed(spectrum, lines=DOUBLET, **keys):
    return q.decompose(spectrum, lines, **{"z": 1.0, "seed": 1, "threads": 1} | keys)


def polished(tau, spectrum):
    fitter = q.CMAESFitter(seed=1, threads=1, strategy="moves")
    return Fit(fitter(q.AbsorptionModel(tau, LSF), spectrum), [spectrum], fitter.fit_info)


def drawn(ax, label):
    return [each for each in (*ax.lines, *ax.collections) if each.get_label() == label]


def names(figure):
    return [ax.texts[-1].get_text() for ax in figure.axes]


def shaded(ax, label):
    (bars,) = drawn(ax, label)
    return [(path.vertices[:, 0].min(), path.vertices[:, 0].max()) for path in bars.get_paths()]


def assert_fits_the_page(figure):
    renderer = FigureCanvasAgg(figure).get_renderer()
    boxes = [
        each.get_tightbbox(renderer) for each in (*figure.axes, *figure.legends, *figure.texts)
    ]
    for index, box in enumerate(boxes):
        assert figure.bbox.contains(*box.p0)
        assert figure.bbox.contains(*box.p1)
        assert not any(box.overlaps(other) for other in boxes[:index])


@pytest.fixture(scope="module")
def fit():
    return decomposed(simulated(GAS))


def test_a_panel_shows_the_data_the_model_and_the_components(fit):
    figure = plot_fit(fit)
    assert names(figure) == DOUBLET
    spectrum, z = fit.spectra[0], fit.components["z"][0]
    for ax, rest in zip(figure.axes, (2796.35379, 2803.530982), strict=True):
        assert drawn(ax, "component")[0].get_xdata() == pytest.approx([0, SECOND], abs=0.5)
        x, y = drawn(ax, "model")[0].get_data()
        assert y == pytest.approx(fit.model.transmission(rest * (1 + z) * np.exp(x / C)), abs=1e-4)
        edges, flux = drawn(ax, "data")[0].get_data()
        wavelength = rest * (1 + z) * np.exp((edges[::2] + edges[1::2]) / 2 / C)
        data = np.interp(wavelength, spectrum.spectral_axis.value, spectrum.flux.value)
        assert flux[::2] == pytest.approx(data / fit.model.continuum(wavelength), abs=0.02)
        pulls = (data - fit.model(wavelength)) * 50
        assert np.corrcoef(drawn(ax, "_residuals")[0].get_ydata()[::2], pulls)[0, 1] > 0.999
        assert len(drawn(ax, "_single")) == 2
    assert_fits_the_page(figure)


def test_pixels_that_were_not_fitted_are_marked():
    spectrum = simulated(GAS)
    velocity = C * np.log(spectrum.spectral_axis.value / (2 * 2796.35379))
    spectrum.mask = (velocity > -40) & (velocity < -30)
    spectrum.flux.value[velocity.searchsorted(60)] += 1
    spectrum.flux.value[(velocity > 100) & (velocity < 150)] += 0.07
    exclude = [2 * 2796.35379 * np.exp(np.array([-25, -15]) / C)]
    figure = plot_fit(decomposed(spectrum, exclude=exclude, components=2, reject_spikes=True))
    ax = figure.axes[0]
    assert shaded(ax, "masked") == [pytest.approx((-40, -30), abs=2)]
    assert shaded(ax, "excluded") == [pytest.approx((-25, -15), abs=2)]
    assert any(low < 125 < high < ax.get_xlim()[1] for low, high in shaded(ax, "poor fit"))
    assert drawn(ax, "rejected")[0].get_xdata() == pytest.approx([61], abs=2)
    assert ax.get_ylim()[1] < 1.8
    legend = {text.get_text() for text in figure.legends[0].get_texts()}
    assert {"masked", "excluded", "rejected", "poor fit"} <= legend
    assert_fits_the_page(figure)


def test_an_interloper_is_marked_and_a_distant_absorber_gets_a_panel():
    z = 2 * 2796.35379 * (1 - 40 / C) / 1548.204 - 1
    tau = GAS + q.Voigt("CIV 1548", z, 12, 13.3) + q.Voigt("FeII 2600", 1.16, 6, 12.9)
    figure = plot_fit(polished(tau, simulated(tau)))
    assert [name.split("\n")[0] for name in names(figure)] == [*DOUBLET, "FeII 2600"]
    assert "z = 1.1600" in names(figure)[2] or "z = 1.1599" in names(figure)[2]
    assert drawn(figure.axes[0], "other absorber")[0].get_xdata() == pytest.approx([-40], abs=1)
    assert not drawn(figure.axes[1], "other absorber")
    assert_fits_the_page(figure)


def test_a_blend_within_an_absorber_has_its_own_mark():
    tau = q.Voigt("OI 988", 4.66, 8, 14.2)
    ax = plot_fit(polished(tau, simulated(tau)), lines="all").axes[2]
    assert drawn(ax, "blend")[0].get_xdata() == pytest.approx([-35.9], abs=0.1)
    assert drawn(ax, "component")[0].get_xdata() == pytest.approx([0], abs=1e-6)


def test_air_wavelengths_put_the_line_at_zero():
    spectrum = simulated(GAS)
    fit = decomposed(spectrum, medium="air", z=1.00055)
    assert fit.components["z"][0] == pytest.approx(1.000555, abs=1e-5)
    for figure in plot_fit(fit), plot_spectrum(spectrum, 1.000555, DOUBLET, medium="air"):
        x, y = drawn(figure.axes[0], "data")[0].get_data()
        assert abs(x[y.argmin()]) < 3


@pytest.mark.parametrize("count", [1, 5, 20])
def test_any_number_of_transitions_fits_the_page(count):
    lines = [q.Transition("FeII", 2700 + 5 * i, f=0.3, gamma=3e8) for i in range(count)]
    tau = q.Voigt(lines, 1.0, 6, 12.8)
    figure = plot_fit(polished(tau, simulated(tau, 5390, 5600)))
    assert names(figure) == [line.name for line in lines]
    assert_fits_the_page(figure)


def test_a_forest_runs_on_over_several_rows():
    tau = [q.Voigt("HI 1215", z, 25, 13.3) for z in np.linspace(2.5, 2.7, 40)]
    figure = plot_fit(polished(tau, simulated(tau, 4245, 4510, 6)))
    limits = np.array([ax.get_xlim() for ax in figure.axes])
    assert len(limits) > 1
    assert limits[1:, 0] == pytest.approx(limits[:-1, 1])
    assert sum(len(drawn(ax, "component")[0].get_xdata()) for ax in figure.axes) == 40
    assert_fits_the_page(figure)


@pytest.mark.parametrize(("low", "high"), [(4150, 4360), (4190, 4450), (4100, 4310)])
def test_a_damped_line_stays_in_one_row(low, high):
    tau = q.Voigt("HI 1215", 2.5, 25, 21)
    tau.b.fixed = True
    figure = plot_fit(polished(tau, simulated(tau, low, high, 20)))
    limits = np.array([ax.get_xlim() for ax in figure.axes])
    assert limits[1:, 0] == pytest.approx(limits[:-1, 1])
    # At 3000 km/s, the wings of this column still take a quarter of the light.
    assert np.abs(limits).min() > 3000
    assert_fits_the_page(figure)


@pytest.mark.parametrize("half", [50, 65, 85, 110, 140, 170])
def test_both_wings_of_a_centred_damped_line_are_cut_alike(half):
    tau = q.Voigt("HI 1215", 2.5, 25, 21)
    tau.b.fixed = True
    centre = 1215.67 * 3.5
    figure = plot_fit(polished(tau, simulated(tau, centre - half, centre + half, 20)))
    limits = np.array([ax.get_xlim() for ax in figure.axes])
    assert (limits[:, 1] < 0).sum() == (limits[:, 0] > 0).sum()


def test_a_long_stack_begins_where_the_data_do():
    tau = q.Voigt("HI 1215", 2.5, 25, 21)
    tau.b.fixed = True
    spectrum = simulated(tau, 4100, 4400, 20)
    spectrum.mask = spectrum.spectral_axis.value < 4180
    start = plot_fit(polished(tau, spectrum)).axes[0].get_xlim()[0]
    assert start == pytest.approx(C * np.log(4180 / 1215.67 / 3.5), abs=50)


def test_a_row_without_data_is_left_out():
    tau = [q.Voigt("HI 1215", z, 25, 13.3) for z in (2.5, 2.7)]
    spectrum = simulated(tau, 4245, 4510, 6)
    spectrum.mask = np.abs(spectrum.spectral_axis.value - 4378) < 100
    figure = plot_fit(polished(tau, spectrum))
    assert len(figure.axes) == 2
    assert sum(len(drawn(ax, "component")[0].get_xdata()) for ax in figure.axes) == 2


def test_a_fit_without_components_shows_its_range():
    figure = plot_fit(decomposed(simulated(q.Voigt(DOUBLET, 1.0, 5, 5))))
    assert names(figure) == DOUBLET
    assert figure.axes[0].get_xlim() == pytest.approx((-450, 450), abs=5)
    assert "0 components" in figure.texts[-1].get_text()


def test_an_unfinished_fit_says_so(fit):
    stopped = replace(fit, fit_info=dict(fit.fit_info) | {"finished": False})
    assert "UNFINISHED" in plot_fit(stopped).texts[-1].get_text()
    assert "UNFINISHED" in names(plot_fit(stopped, axes=Figure().subplots(2)))[0]
    assert "UNFINISHED" not in plot_fit(fit).texts[-1].get_text()


def test_the_users_axes(fit):
    figure = Figure()
    axes = figure.subfigures(1, 2)[0].subplots(3)
    assert plot_fit(fit, axes=axes) is figure
    assert [bool(ax.lines) for ax in axes] == [True, True, False]
    assert plot_criterion(fit, axes[2]) is figure
    with pytest.raises(q.InputError, match=r"2 panels \(MgII 2796, MgII 2803\), but 1"):
        plot_fit(fit, axes=axes[0])
    with pytest.raises(q.InputError, match="Expected matplotlib Axes"):
        plot_fit(fit, axes=figure)


@pytest.mark.parametrize("kind", ["png", "pdf"])
def test_the_users_text_is_no_markup(kind):
    tau = q.Doppler(q.Transition(r"$\oops{$", 2796.0, f=0.5), 1.0, 6, 12.8)
    before, spectrum = dict(matplotlib.rcParams), simulated(tau)
    lines = tau._absorber.lines
    for figure in plot_fit(polished(tau, spectrum)), plot_spectrum(spectrum, 1.0, lines):
        figure.savefig(io.BytesIO(), format=kind)
        assert names(figure) == [r"$\oops{$ 2796"]
    assert dict(matplotlib.rcParams) == before


def test_a_figure_shows_itself_without_pyplot():
    code = """
import sys
from astroqso.plotting.canvas import new_figure
assert new_figure(1, 1)._repr_png_().startswith(b"\\x89PNG")
assert "matplotlib.pyplot" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", code], check=True)


def test_the_criterion(fit):
    figure = plot_criterion(fit)
    numbers, values = figure.axes[0].lines[0].get_data()
    assert numbers[values.argmin()] == 2
    assert values == pytest.approx(fit.criterion["value"] - fit.criterion["value"].min())
    assert_fits_the_page(figure)
    with pytest.raises(q.InputError, match='components = "auto"'):
        plot_criterion(decomposed(fit.spectra[0], components=2))


@pytest.fixture
def sampled(fit):
    info = fit.fit_info
    draws = np.random.default_rng(1).multivariate_normal(
        info["x"], info["param_cov"], 2000, method="cholesky"
    )
    return replace(fit, samples=Table(draws, names=info["param_names"], meta={"converged": True}))


def test_the_corner_plot(sampled):
    pytest.importorskip("corner")
    labels = [ax.get_xlabel() for ax in plot_corner(sampled).axes[-6:]]
    assert labels[:3] == ["Δz_0 (km/s)", "b_0 (km/s)", "log_n_0"]
    (ax,) = plot_corner(sampled, "b_1").axes
    assert ax.lines[-1].get_xdata()[0] == sampled.model.b_1.value
    with pytest.raises(q.InputError, match="Did you mean 'log_n_1'"):
        plot_corner(sampled, ["logn_1"])


def test_the_corner_plot_says_what_it_lacks(fit, sampled, monkeypatch):
    with pytest.raises(q.InputError, match="no samples"):
        plot_corner(fit)
    monkeypatch.setitem(sys.modules, "corner", None)
    with pytest.raises(q.InputError, match=r"sampling.*pip install corner"):
        plot_corner(sampled)


def test_a_bare_spectrum_shows_the_strong_lines_that_it_covers():
    spectrum = simulated(GAS, 5500, 5750)
    figure = plot_spectrum(spectrum, 1.0)
    assert names(figure) == ["MgI 2852", *DOUBLET]
    assert_fits_the_page(figure)
    figure = plot_spectrum(spectrum, 1.0, "MgII", velocity=1e5 * u.m / u.s)
    assert names(figure) == DOUBLET
    assert figure.axes[0].get_xlim() == (-100, 100)


def test_overlapping_orders_of_a_bare_spectrum_are_separate_curves():
    blue, red = np.arange(5585, 5595, 0.05), np.arange(5590.02, 5600, 0.05)
    wavelength, order = np.append(blue, red), np.repeat([101, 100], [blue.size, red.size])
    rising = wavelength.argsort()
    spectrum = Spectrum(
        spectral_axis=wavelength[rising] * u.AA,
        flux=np.where(order == 100, 1.0, 1.2)[rising] * u.one,
        uncertainty=StdDevUncertainty(np.full(order.size, 0.01)),
        meta={"order": order[rising]},
    )
    (ax,) = plot_spectrum(spectrum, 1.0, "MgII 2796").axes
    curves = [line for line in ax.lines if line.get_label() == "data"]
    assert sorted(list(set(line.get_ydata())) for line in curves) == [[1.0], [1.2]]
    assert curves[0].get_color() != curves[1].get_color()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"z": 0.2}, "no commonly strong line.*5570"),
        ({"z": 1.0, "lines": "CIV 1548"}, "CIV 1548 lies outside the data"),
        ({"z": -1}, "above -1"),
        ({"z": "one"}, "finite number"),
        ({"z": 1.0, "velocity": -5}, "above 0"),
        ({"z": 1.0, "medium": "water"}, "Unknown medium"),
    ],
)
def test_a_bare_spectrum_names_a_mistake(keys, message):
    with pytest.raises(q.InputError, match=message):
        plot_spectrum(simulated(GAS), **keys)


def test_ticks_are_numbered_as_in_the_table_from_the_users_zero(fit):
    moved = fit.relative_to(0.9999)
    for ax in plot_fit(moved).axes:
        numbers = {
            each.get_text(): each.xy[0] for each in ax.texts if each.get_label() == "_number"
        }
        table = {str(row["component"]): row["velocity"] for row in moved.components}
        assert numbers == pytest.approx(table)
        assert numbers["0"] == pytest.approx(C * np.log(2 / 1.9999), abs=0.5)


def test_crowded_ticks_share_a_label():
    labels = tick_labels([0, 1, 2, 50, 100, 101], [0, 1, 2, 3, 5, 4], room=3)
    assert labels == {1: "0–2", 50: "3", 100.5: "5,4"}


@pytest.fixture(scope="module")
def with_faint_lines():
    faint = q.Transition("MgII", 2810.0, f=1e-5, gamma=1e8)
    lines = [*q.find_lines(DOUBLET), faint]
    return decomposed(simulated(q.Voigt(lines, 1.0, 5, 12.8)), lines, components=1)


def test_a_line_that_shows_nothing_has_no_panel_unless_asked(with_faint_lines):
    fit, every = with_faint_lines, [*DOUBLET, "MgII 2810"]
    figure = plot_fit(fit)
    assert names(figure) == DOUBLET and "2 of 3 transitions" in figure.texts[-1].get_text()
    assert_fits_the_page(figure)
    assert names(plot_fit(fit, lines="all")) == names(plot_fit(fit, lines="Mg II")) == every
    assert names(plot_fit(fit, axes=Figure().subplots(3))) == every
    assert names(plot_fit(fit, lines=["MgII 2810"], absorber=0)) == ["MgII 2810"]
    with pytest.raises(q.InputError, match=r"no FeII in its windows\. It has lines of MgII"):
        plot_fit(fit, lines="FeII")
    with pytest.raises(q.InputError, match="absorber"):
        plot_fit(fit, absorber=1)


def test_the_command_chooses_panels(with_faint_lines, tmp_path):
    with_faint_lines.write(tmp_path / "result.asdf")
    sizes = []
    for flags in ("--lines MgII 2796", "--relative-to 1", "--lines all"):
        out = tmp_path / "t.png"
        assert main(["plot", str(tmp_path), "--out", str(out), "--overwrite", *flags.split()]) == 0
        sizes.append(matplotlib.image.imread(out).shape[0])
    assert sizes[0] < sizes[1] < sizes[2]


def test_of_very_many_lines_each_ion_shows_its_clearest():
    iron = [q.Transition("FeII", 2700 + 2 * i, f=0.1 + 0.005 * i, gamma=3e8) for i in range(40)]
    weak = q.Transition("MnII", 2790.0, f=0.05, gamma=3e8)
    tau = q.Voigt([*iron, weak], 1.0, 6, 12.8)
    figure = plot_fit(polished(tau, simulated(tau, 5390, 5600)))
    shown = names(figure)
    assert len(shown) == 24 and shown[-1] == "MnII 2790"
    assert {line.name for line in iron[-23:]} == set(shown[:-1])
    assert_fits_the_page(figure)


def test_the_overview_shows_the_raw_flux_and_the_fitted_continuum():
    level = q.LegendreContinuum((5570, 5630), 1, c0=3e-16, c1=4e-17)
    wavelength = np.arange(5570, 5630, 0.05)
    spectrum = q.simulate_spectrum(level * q.AbsorptionModel(GAS, LSF), wavelength, 50, seed=1)
    fit = decomposed(spectrum, components=2, windows=[(5588, 5597), (5603, 5611)])
    figure = fit.plot("overview")
    for ax, window in zip(figure.axes, fit.windows, strict=True):
        x, y = drawn(ax, "continuum")[0].get_data()
        assert x[np.isfinite(y)][[0, -1]] == pytest.approx(
            [window["low"], window["high"]], abs=0.06
        )
        x, y = x[np.isfinite(y)], y[np.isfinite(y)]
        assert y / (3e-16 + 4e-17 * (x - 5600) / 30) == pytest.approx(1, abs=0.015)
        flux = drawn(ax, "data")[0].get_ydata()[::2]
        assert list(flux[np.isfinite(flux)]) == list(
            spectrum.flux.value[wavelength.searchsorted(x)]
        )
        assert drawn(ax, "not fitted") and ax.get_ylim()[0] < 0 < y.max() < ax.get_ylim()[1]
    assert_fits_the_page(figure)
    with pytest.raises(q.InputError, match="2 panels"):
        plot_overview(fit, axes=Figure().subplots())


def test_the_overview_of_a_damped_line_holds_both_wings():
    tau = q.Voigt("HI 1215", 2.5, 25, 21)
    tau.b.fixed = True
    (ax,) = plot_overview(polished(tau, simulated(tau, 4150, 4360, 5))).axes
    assert ax.get_xlim() == pytest.approx((4150, 4360), abs=0.1)


def test_thinning_a_long_curve_keeps_its_deepest_pixel():
    x, y = np.arange(200_000.0), np.ones(200_000)
    y[[5, 123_456]] = np.nan, -3
    few_x, few_y = thinned(x, y)
    assert few_x.size <= 2400 and np.isfinite(few_y).all() and few_y.min() == -3
    assert few_x[few_y.argmin()] == pytest.approx(123_456, abs=200)
