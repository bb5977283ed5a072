import codecs
import contextlib
import gzip
import inspect
import re
import tomllib
from pathlib import Path

import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from astroqso import InputError, decompose
from astroqso.io.job import (
    FIT_KEYS,
    TOP_KEYS,
    checked_job,
    job_text,
    read_job,
)

TEXT = """\
# Mg II, in Å
seed = 3

[[spectra]]
file = "data/qsö.txt"
windows = [[6005.0, 6018.5]]

[[absorbers]]
lines = ["MgII 2796"]
z = [-0.001, 0.001]
"""


def read(folder, content):
    path = folder / "job.toml"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_job(path)


@pytest.mark.parametrize(
    "content",
    [
        TEXT,
        codecs.BOM_UTF8 + TEXT.encode(),
        TEXT.encode("utf-16"),
        TEXT.encode("utf-16-le"),
        TEXT.encode("latin-1"),
        gzip.compress(TEXT.encode(), mtime=0),
        TEXT.replace("\n", "\r\n"),
        TEXT.replace("\n", "\r"),
        re.sub(r'"(.*)"', r"“\1”", TEXT).replace("-", "−").replace(" =", "\xa0="),
        TEXT.replace("[[absorbers]]", "[absorbers]"),
    ],
    ids=range(10),
)
def test_a_job_reads_the_same_however_it_was_saved(tmp_path, content):
    assert read(tmp_path, content) == {
        "seed": 3,
        "spectra": [{"file": str(tmp_path / "data" / "qsö.txt"), "windows": [[6005.0, 6018.5]]}],
        "absorbers": [{"lines": ["MgII 2796"], "z": [-0.001, 0.001]}],
    }


def test_every_path_is_taken_from_the_jobs_folder(tmp_path, monkeypatch):
    (folder := tmp_path / "jobs").mkdir()
    (folder / "job.toml").write_text(
        'atomic_data = "atom.dat"\n[[spectra]]\nfile = "../q.fits[2]"\nerror_file = "~/e.fits"\n'
        'lsf = "l’s.txt"\n[[absorbers]]\nstart = "s.ecsv"\n',
        encoding="utf-8",
    )
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("HOME", str(tmp_path / "home"))
    job = read_job("jobs/job.toml")
    assert job["atomic_data"] == str(folder / "atom.dat")
    assert job["absorbers"] == [{"start": str(folder / "s.ecsv")}]
    assert list(map(Path, job["spectra"][0].values())) == [
        *(tmp_path / "q.fits[2]", tmp_path / "home" / "e.fits", folder / "l’s.txt")
    ]


def test_a_windows_path_is_found(tmp_path):
    (tmp_path / "data").mkdir()
    (tmp_path / "data" / "q.txt").touch()
    job = read(tmp_path, "[[spectra]]\nfile = 'data\\q.txt'")
    assert Path(job["spectra"][0]["file"]) == tmp_path / "data" / "q.txt"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[[spectra]]\nresolutoin = 1", "'resolutoin'. Did you mean 'resolution'"),
        ("[[absorber]]\nz = 1", "Did you mean 'absorbers'"),
        ("[[absorbers]]\nlogN = 1", "Did you mean 'log_n'"),
        ("[[absorbers]]\nseed = 1", "belongs at the top"),
        ("fwhm = 6", r"belongs in \[\[spectra\]\]"),
        ("atomic_data = 2020-01-01", "must be one path"),
        ("spectra = 3", "must be a table"),
        ("[[spectra]]\nfile = 3", "file must be one path"),
        ('[[spectra]]\nfile = ""', "file is empty"),
        ('[[spectra]]\nfile = "C:\\Users\\q.fits"', "line 2.*single quotes"),
        ('[[spectra]]\nfile = "data\\new.fits"', "single quotes"),
        ("reject_spikes = True", "lower case"),
        ("[[absorbers]]\nz = 1,15", "decimal point"),
        ("[[absorbers]]\nz = .5", "both sides"),
        ("[[absorbers]]\nlines = [MgII]", "in quotes"),
        ("seed: 1", "Write ="),
        ("```toml\nseed = 1\n```", "Remove the marks"),
        ("# nothing\n", "is empty"),
        ("seed = " + "[" * 5000, "not valid TOML"),
    ],
    ids=range(19),
)
def test_a_slip_is_named_with_its_cure(tmp_path, text, message):
    with pytest.raises(InputError, match=f"job.toml.*{message}"):
        read(tmp_path, text)


def test_the_keys_of_a_fit_are_those_that_decompose_takes():
    others = {"spectrum", "lines", "threads", "progress", "keys"}
    assert set(FIT_KEYS) == inspect.signature(decompose).parameters.keys() - others


@settings(suppress_health_check=[HealthCheck.function_scoped_fixture])
@given(st.integers(0, len(TEXT)), st.integers(0, 9), st.binary(max_size=6))
def test_any_damage_gives_a_job_or_our_error(tmp_path, place, lost, noise):
    content = TEXT.encode()
    with contextlib.suppress(InputError):
        assert set(read(tmp_path, content[:place] + noise + content[place + lost :])) <= {*TOP_KEYS}


@given(st.text(), st.floats(allow_nan=False))
def test_written_values_read_back_exactly(text, number):
    job = {
        "noise": text,
        "transitions": [{"ion": text, "f": number}],
        "absorbers": [{"log_n": {text: [number, 14]}}, {}],
    }
    assert tomllib.loads(job_text(job, ".")) == job


def test_a_written_job_finds_its_files_near_and_far(tmp_path):
    files = [tmp_path / "q.txt", Path(tmp_path.anchor, "archive", "q.txt")]
    job = checked_job({"spectra": [{"file": each} for each in files]})
    (out := tmp_path / "out").mkdir()
    text = job_text(job, out)
    assert '"../q.txt"' in text and text.count("..") == 1
    assert read(out, text) == job


def test_choices_may_be_in_any_case(tmp_path):
    path = tmp_path / "job.toml"
    path.write_text('noise = "Stated"\n[[spectra]]\ncontinuum = "FIT"\nfree = ["Shift"]\n')
    assert read_job(path) == {
        "noise": "stated",
        "spectra": [{"continuum": "fit", "free": ["shift"]}],
    }


def test_the_action_of_an_edit_may_be_in_any_case():
    edit = {"action": "Fix_Component", "absorber": 0, "component": 1, "names": "log_n_FeII"}
    expected = edit | {"action": "fix_component"}
    assert checked_job({"edits": [edit]}) == checked_job({"edits": edit}) == {"edits": [expected]}
    with pytest.raises(InputError, match="Edit 1 needs an action"):
        checked_job({"edits": [edit, {"low": 1.0}]})
