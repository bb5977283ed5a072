import tomllib

import numpy as np
import pytest
from matplotlib.backend_bases import CloseEvent, KeyEvent, MouseEvent
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

import astroqso as q
from astroqso import editor as ed
from astroqso.cli import main
from astroqso.editor import display
from astroqso.editor.session import Session
from astroqso.editor.window import KEYS, Window
from astroqso.models.access import plan_of

pytestmark = pytest.mark.filterwarnings("ignore::astroqso.AstroqsoWarning")
SECOND = 299792.458 * np.log(2.0003 / 2)


class Canvas(FigureCanvasAgg):
    def draw_idle(self):
        """Wait, as a real window does, and spare the tests a picture after each event."""


class Hand:
    """A user at a window, who sends it the events that a screen would."""

    def __init__(self, session):
        self.canvas = Canvas(Figure(display.SIZE))
        self.window, self.place = Window(session, self.canvas.figure), (0, 0)
        self.view = self.window.view

    def mouse(self, name, **more):
        MouseEvent(name, self.canvas, *self.place, **more)._process()

    def point(self, x, panel=0):
        ax = self.view.panels[panel].ax
        self.place = ax.get_xaxis_transform().transform((x, 0.3)).round()
        assert ax.bbox.contains(*self.place)
        self.mouse("motion_notify_event")
        return self

    def press(self, *keys):
        for key in keys:
            KeyEvent("key_press_event", self.canvas, key, *self.place)._process()
        return self.view.message.get_text()


@pytest.fixture(autouse=True)
def in_a_folder_of_its_own(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_add_exclude_refit_undo_and_save_and_the_job_repeats_it(result, tmp_path, capsys):
    lacking = ed.refit(ed.delete_component(result, 0, 1))
    hand = Hand(Session(lacking, name="quasar"))
    window = hand.window
    assert "System 0 (2 in all): MgII" in hand.press("g")
    assert "Added MgII 2796" in hand.point(SECOND + 3).press("a")
    assert window.result.n_components == 3 and "not refitted" in hand.view.title.get_text()
    hand.point(-90, 1).press("x")
    assert "Excluded" in hand.point(-40, 1).press("x")
    assert window.result.n_pixels == result.n_pixels - 20
    before = window.result.chi2
    said = hand.press("r")
    refitted = window.result
    assert f"{before:.1f} → {refitted.chi2:.1f}" in said and f"{lacking.chi2:.1f}" in said
    assert refitted.chi2 == pytest.approx(result.chi2 - 20, abs=20)
    assert refitted.components["log_n"][1] == pytest.approx(12.4, abs=0.02)
    assert "Deleted" in hand.point(0).press("d") and window.result.n_components == 2
    assert "Undid delete_component" in hand.press("u") and window.result is refitted
    assert "Saved" in hand.press("s") and "unsaved" not in hand.view.title.get_text()
    hand.canvas.draw()

    moved = (tmp_path / "quasar_edited").rename(tmp_path / "elsewhere")
    edits = tomllib.loads((moved / "job.toml").read_text())["edits"]
    assert [edit["action"] for edit in edits] == ["add_component", "exclude", "refit"]
    assert q.Result.read(moved).chi2 == q.fit_job(moved / "job.toml").chi2 == refitted.chi2
    assert main(["fit", str(moved / "job.toml"), "--out", "again"]) == 0
    assert q.Result.read("again").chi2 == q.fit_job("again/job.toml").chi2 == refitted.chi2
    assert main(["fit", str(moved / "job.toml"), "--fwhm", "3"]) == 2
    assert "cannot change" in capsys.readouterr().err


def test_moving_about(result):
    hand = Hand(Session(result))
    view = hand.view
    assert view.z is None and view.limits == pytest.approx((5584, 5727))
    hand.point(5593).mouse("scroll_event", step=1)
    share = (hand.place[0] - view.panels[0].ax.bbox.x0) / view.panels[0].ax.bbox.width
    hand.press("up", "up", "up", "up")
    low, high = view.limits
    assert high - low < 20 and low + share * (high - low) == pytest.approx(5584 + share * 143)
    hand.point(5600).mouse("button_press_event", button=1)
    hand.point(5603).mouse("button_release_event", button=1)
    assert view.limits == pytest.approx((low - 3, high - 3), abs=0.03)
    hand.point(5592.7).press("v")
    assert [panel.name for panel in view.panels] == ["MgII 2796", "MgII 2803"]
    assert "MgII 2803 of component 1" in (hand.point(SECOND, 1), view.facts.get_text())[1]
    hand.point(-80, 1)
    assert view.facts.get_text() == ""
    assert "FeII" in hand.press("g") and view.z == pytest.approx(1.2, abs=1e-5)
    assert "MgII" in hand.press("G")
    assert "Doubt 1 of 2" in hand.press("t")
    assert np.mean(view.limits) == pytest.approx(1548.2 * 3.6095, abs=0.1)
    hand.press("h", "down", "left")
    assert view.limits == pytest.approx(view.whole)
    assert not hand.window.session.unsaved


def test_naming_fixing_and_windows(result):
    hand = Hand(Session(result))
    window = hand.window
    hand.press("t")
    assert "cannot be fixed" in hand.point(1548.2 * 3.6095).press("f")
    hand.press("n")
    assert hand.view.menu.get_text().startswith("1  CIV 1548")
    assert "Named it CIV 1548" in hand.press("1") and not plan_of(window.result.model).interlopers
    assert "Fixed b" in hand.press("b") and "fixed: b" in hand.view.facts.get_text()
    assert "Fixed all" in hand.press("f") and "Freed log_n" in hand.press("c")
    assert "Took the name" in hand.press("n") and len(window.result.interlopers) == 2
    assert "Unknown line" in hand.press("n", *"Xq 12", "enter")
    assert "SiIV 1393" in hand.press("n", *"SiIV 13933", "backspace", "enter")
    hand.point(5586).press("w")
    hand.press("right")
    assert "Set a window" in hand.point(5596).press("w")
    assert tuple(window.result.windows[0]["low", "high"]) == pytest.approx((5586, 5596), abs=0.02)
    assert "Added an interloper" in hand.point(5595).press("i")


def test_undo_goes_back_beyond_the_results_that_are_kept(result):
    session, chi2 = Session(result), []
    for step in range(9):
        chi2.append(session.result.chi2)
        session.apply("exclude", low=5600 + step, high=5600.5 + step)
    while chi2:
        session.undo()
        assert session.result.chi2 == chi2.pop()
    assert session.result is result and not session.unsaved
    with pytest.raises(q.InputError, match="nothing to undo"):
        session.undo()


def test_closing_loses_nothing_and_replaces_nothing(result, tmp_path, capsys, monkeypatch):
    (tmp_path / "result_edited").mkdir()
    hand = Hand(Session(result))
    CloseEvent("close_event", hand.canvas)._process()
    assert [each.name for each in tmp_path.iterdir()] == ["result_edited"]
    hand.point(5592.7).press("d")
    CloseEvent("close_event", hand.canvas)._process()
    assert "result_edited_2" in capsys.readouterr().err
    assert q.Result.read("result_edited_2").n_components == 2
    with pytest.raises(q.InputError, match="exists"):
        Session(result, out="result_edited_2")

    # The folder is lost while the window is open.
    monkeypatch.setattr("tempfile.tempdir", str(tmp_path))
    hand = Hand(Session(result, out="gone"))
    (tmp_path / "gone").write_text("a file")
    assert "Cannot write" in hand.point(5592.7).press("d", "s")
    hand.press("q")
    (rescued,) = tmp_path.glob("astroqso_*")
    assert q.fit_job(rescued / "job.toml").chi2 == hand.window.result.chi2


@pytest.fixture
def file(spectrum, tmp_path):
    columns = spectrum.spectral_axis.value, spectrum.flux.value, spectrum.uncertainty.array
    np.savetxt(tmp_path / "quasar.txt", np.transpose(columns))
    return str(tmp_path / "quasar.txt")


def test_a_bare_spectrum_is_fitted_from_a_line_and_its_name(file, monkeypatch):
    def use(figure):
        hand.press("r")
        assert "Nothing is fitted" in hand.view.message.get_text()
        hand.point(5607.1).press(*["up"] * 6)
        hand.point(5607.1).press("a")
        assert hand.view.menu.get_text().startswith("1  MgII 2803")
        assert "Fitted MgII" in hand.press("enter")
        hand.point(SECOND).press("b", "r")
        return True

    def opened(session, figure):
        nonlocal hand
        hand = Hand(session)
        return hand.window

    hand = None
    monkeypatch.setattr("astroqso.editor.window.Window", opened)
    monkeypatch.setattr(display, "new_figure", lambda name: None)
    monkeypatch.setattr(display, "show", use)
    assert main(["edit", file, "--resolution", "45000", "--seed", "1"]) == 0
    saved = q.Result.read("quasar_edited")
    assert list(saved.components["log_n"]) == pytest.approx([12.8, 12.4], abs=0.03)
    assert saved.components["b_err"][1] == 0
    assert q.fit_job("quasar_edited/job.toml").chi2 == saved.chi2


def test_the_command_says_what_to_do(result, file, capsys):
    result.write("fit/result.asdf")
    for words, advice in (
        ("fit", "ssh -X"),
        (f"{file} --fwhm 6", "ssh -X"),
        (file, "does not state its resolution"),
        ("fit --fwhm 6", "suits a spectrum"),
        ("fit --out fit", "exists"),
        ("job.toml", "astroqso fit job.toml"),
    ):
        assert main(["edit", *words.split()]) == 2
        assert advice in capsys.readouterr().err
    with pytest.raises(q.InputError, match="%matplotlib widget"):
        result.edit()


@pytest.mark.parametrize(
    ("job", "message"),
    [
        ({"edits": [{"action": "eval"}]}, "Edit 0.*Unknown action"),
        ({"edits": [{"action": "refit"}, {"action": "exclude", "low": 1}]}, "Edit 1.*'high'"),
        ({"edits": ["refit"]}, r"\[\[edits\]\]"),
        ({"prior": "flat"}, "prior cannot change"),
        ({"seed": 2}, "seed cannot change"),
    ],
)
def test_a_job_with_edits_names_its_mistake(result, job, message):
    result.write("result.asdf")
    with pytest.raises(q.InputError, match=message):
        q.fit_job({"result": "result.asdf"} | job)


def test_each_key_is_on_the_screen(result):
    hand = Hand(Session(result))
    listed = {key for column in KEYS for row in column for key in row.split("   ")[0].split()}
    assert {key for key in hand.window._actions if key.isalpha() and len(key) == 1} <= listed
    hand.canvas.draw()
    for text in hand.canvas.figure.texts:
        assert hand.canvas.figure.bbox.padded(1).contains(*text.get_window_extent().p1)
