import json
import shutil
import sys
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
from astropy.table import Table

from astroqso import Result
from astroqso.cli import flags, main
from astroqso.io.job import TABLE_KEYS, TOP_KEYS, read_job
from astroqso.models.access import plan_of
from astroqso.pipeline.demo import prepare_demo

FIT = ["fit", "spectrum.txt", "--lines", "MgII", "--z", "1.15", "--fwhm", "6"]
OUT = Path("spectrum_fit")


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    prepare_demo(tmp_path, seed=1, overwrite=False)


def summary(folder=OUT):
    return json.loads(Path(folder, "summary.json").read_text())


def test_a_fit_writes_its_files_and_the_job_that_repeats_it(capsys, tmp_path):
    assert main([*FIT, "--log_n", "10", "15", "--windows", "6005", "6018", "6021", "6034"]) == 0
    shown = capsys.readouterr()
    assert "Totals" in shown.out and "Noise: " in shown.out
    assert "\x1b" not in shown.out + shown.err
    assert {path.name for path in OUT.iterdir()} == {
        *("components.ecsv", "totals.ecsv", "measurements.ecsv", "summary.json", "result.asdf"),
        *("fit.png", "overview.png", "criterion.png", "job.toml", "interlopers.ecsv"),
    }
    assert (OUT / "fit.png").read_bytes().startswith(b"\x89PNG")
    found, truth = Table.read(OUT / "components.ecsv"), Table.read("truth.ecsv")
    assert (np.abs(found["log_n"] - truth["log_n"]) < 4 * found["log_n_err"]).all()
    assert Result.read(OUT).chi2 == summary()["chi2"]

    # The job holds the seed that was drawn, and moves with the data.
    (moved := tmp_path / "moved").mkdir()
    shutil.move("spectrum.txt", moved)
    shutil.copytree(OUT, moved / OUT)
    assert main(["fit", str(moved / OUT / "job.toml"), "--out", "again"]) == 0
    assert Path("again/components.ecsv").read_bytes() == (OUT / "components.ecsv").read_bytes()


def test_a_named_set_of_atomic_data_is_no_path():
    assert main([*FIT, "--components", "1", "--atomic-data", "murphy2014"]) == 0
    assert read_job(OUT / "job.toml")["atomic_data"] == "murphy2014"
    assert main(["fit", str(OUT / "job.toml"), "--out", "again"]) == 0
    (absorber,) = plan_of(Result.read("again").model).absorbers
    assert len(absorber.lines) == 8


def test_a_repeated_range_replaces_and_a_repeated_list_adds():
    words = "--z 1.149 1.151 --b 3 --b 5 --exclude 6008 6009 --exclude 6030 6031 --components 2"
    assert main([*FIT, *words.split()]) == 0
    job = read_job(OUT / "job.toml")
    assert job["absorbers"][0]["z"] == [1.149, 1.151]
    assert job["spectra"][0]["exclude"] == [[6008, 6009], [6030, 6031]]
    assert Result.read(OUT).components["b"].tolist() == [5, 5]


def test_flags_replace_a_jobs_keys_and_the_job_is_left_alone(capsys):
    text = (
        '# mine\n[[spectra]]\nfile = "spectrum.txt"\nresolution = 20000\n'
        "windows = [[6005, 6022], [6020, 6034]]\n"
        '[[absorbers]]\nlines = "MgII"\nz = 1.15\nmax_components = 2\n'
    )
    Path("job.toml").write_text(text)
    Path("criterion.png").write_text("of an earlier fit")
    words = ["--fwhm", "6", "--components", "5", "--seed", "0", "--free", "resolution"]
    assert main(["fit", "job.toml", "--out", ".", "--overwrite", *words]) == 0
    assert Path("job.toml").read_text() == text and not Path("criterion.png").exists()
    found = summary(".")
    assert (found["seed"], found["n_components"]) == (0, 5)
    assert found["parameters"][0]["value"] == pytest.approx(50_000, rel=0.2)
    (warning,) = found["warnings"]
    assert "overlap" in warning and capsys.readouterr().err == f"Warning: {warning}\n"


@pytest.mark.parametrize("name", ["fit.png", "job.toml"])
def test_existing_files_are_found_before_the_fit(name, capsys, monkeypatch):
    monkeypatch.setattr("astroqso.cli.fit.fitted", lambda *_: pytest.fail("it began to fit"))
    OUT.mkdir()
    (OUT / name).write_text("mine")
    assert main(FIT) == 2
    assert "--overwrite" in capsys.readouterr().err
    assert [path.read_text() for path in OUT.iterdir()] == ["mine"]


def test_ctrl_c_keeps_the_best_fit_so_far(capsys, monkeypatch):
    reports = []

    def progress(*report):
        reports.append(report)
        if len(reports) == 3:
            raise KeyboardInterrupt

    monkeypatch.setattr(
        "astroqso.cli.running.progress_bar", contextmanager(lambda: (yield progress))
    )
    assert main([*FIT, "--seed", "1"]) == 130
    shown = capsys.readouterr()
    assert shown.out.startswith("UNFINISHED") and shown.err.count("unfinished") == 1
    assert summary()["finished"] is False and not Result.read(OUT).finished
    assert Table.read(OUT / "components.ecsv").meta == {"finished": False}


def test_samples_and_rivals_are_kept(capsys):
    pytest.importorskip("emcee"), pytest.importorskip("corner")
    words = "--z 1.1504 1.1506 --windows 6013 6015 --fwhm 6 --seed 1 --samples 40 --rivals 2"
    assert main([*FIT[:4], *words.split()]) == 0
    shown = capsys.readouterr().out
    assert "Totals among the rivals" in shown and "not converged" in shown
    assert (OUT / "corner.png").exists() and summary()["samples"]["converged"] is False
    assert len(Table.read(OUT / "samples.ecsv")) == len(Result.read(OUT).samples) > 0
    assert Table.read(OUT / "rivals.ecsv").meta == summary()["rivals"]


def test_a_terminal_gets_a_progress_bar(capsys, monkeypatch):
    from astroqso.cli.console import progress_bar

    with progress_bar() as progress:
        assert progress is None
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    monkeypatch.setenv("TERM", "xterm")
    with progress_bar() as progress:
        progress("adding", None, 123.4)
    assert "χ² = 123.4, adding" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (["fit"], "required: FILE"),
        (["fit", "absent.toml"], "absent.toml does not exist"),
        (["fit", "spectrum.txt", "--lines", "MgII"], "give --lines and --z"),
        (["fit", "a.toml", "spectrum.txt"], "either one job file"),
        (FIT[:-2], "resolution"),
        ([*FIT, "--resolutoin", "5"], "did you mean --resolution"),
        ([*FIT, "--resolution", "5e4"], "only one of"),
        ([*FIT, "--z", "1.15", "1.1"], "reversed"),
        ([*FIT, "--b", "0", "9"], "b must stay above 0"),
        ([*FIT, "--lines", "MgII 2896"], "Nearest"),
        ([*FIT, "--lines", "CIV"], "outside the data"),
        ([*FIT, "--components", "many"], "a number or"),
        ([*FIT, "--windows", "6005"], "pairs"),
        ([*FIT, "--columns", "flux"], "ROLE=COLUMN"),
        ([*FIT, "--heliocentric", "-2e400"], "finite"),
        ([*FIT, "--seed", "-1"], "seed"),
        ([*FIT, "--out", "truth.ecsv/out"], "is not a folder"),
        ([*FIT, "--out", "x" * 300], "too long"),
        ([*FIT, "--start", f"{OUT}/components.ecsv", "--overwrite"], "would replace it"),
        (["fit", "\x1b[2J.txt", *FIT[2:]], "does not exist"),
        (["fti"], "invalid choice"),
    ],
)
def test_a_mistake_gives_one_message_and_leaves_nothing(words, message, capsys):
    assert main(words) == 2
    shown = capsys.readouterr()
    assert message in shown.err and shown.err[:-1].isprintable() and not shown.out
    assert {path.name for path in Path().iterdir()} == {"spectrum.txt", "truth.ecsv"}


@pytest.mark.parametrize(
    "words", ["MgII 2796|MgII 2803", "MgII|2796|2803", "Mg|II|2796|2803", "MgII 2796, MgII 2803"]
)
def test_lines_need_no_quotes(words):
    assert flags.line_names(words.split("|")) == ["MgII 2796", "MgII 2803"]


def test_every_key_of_a_job_is_a_flag():
    keys = {*TOP_KEYS, *TABLE_KEYS["spectra"], *TABLE_KEYS["absorbers"]}
    named = {*flags.ABSORBER, *flags.SPECTRUM, *flags.SEARCH}
    assert named == keys - {"spectra", "absorbers", "file", "transitions", "result", "edits"}


def test_the_demo_finds_its_truth_and_runs_again(capsys):
    assert main(["demo"]) == 0
    assert "Found 5 components; the truth has 5" in capsys.readouterr().out
    assert main(["demo", "--seed", "2"]) == 0
    seeds = [read_job(f"{name}/job.toml")["seed"] for name in ("astroqso_demo", "astroqso_demo_2")]
    assert seeds == [1, 2]
