"""A full disk, a lost standard output, Ctrl-C and a disabled compiler each give one message."""

import errno
import os
import subprocess
import sys
from pathlib import Path

import pytest

import astroqso as q
from astroqso import jit
from astroqso.cli import main
from astroqso.fitting.absorption.residuals import Residuals
from astroqso.pipeline.demo import prepare_demo

FIT = ["fit", "spectrum.txt", "--lines", "MgII", "--z", "1.15", "--fwhm", "6", "--out", "out"]


@pytest.fixture(autouse=True)
def here(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    prepare_demo(tmp_path, seed=1, overwrite=False)


def run(words, **keywords):
    command = [sys.executable, "-m", "astroqso", *words]
    done = subprocess.run(command, stderr=subprocess.PIPE, encoding="utf-8", **keywords)
    errors = [line for line in done.stderr.splitlines() if "compiling" not in line]
    return done.returncode, done.stdout, errors


def test_a_full_disk_still_shows_the_result():
    resource = pytest.importorskip("resource")

    def limit():
        resource.setrlimit(resource.RLIMIT_FSIZE, (20_000, 20_000))

    status, shown, (error,) = run(FIT, stdout=subprocess.PIPE, preexec_fn=limit)
    assert status == 2 and "Cannot write" in error
    assert "Totals" in shown and "The figure is" not in shown
    assert not list(Path("out").iterdir())


class Full:
    def write(self, text):
        raise OSError(errno.ENOSPC, "No space left on device")

    flush = fileno = lambda self: self.write("")


@pytest.mark.parametrize(("stream", "words"), [(None, "closed"), (Full(), "No space")])
def test_the_files_are_written_without_a_standard_output(stream, words, capsys, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setattr(sys, "stdout", stream)
        assert main(FIT) == 2
    (error,) = capsys.readouterr().err.splitlines()
    assert "standard output" in error and words in error
    assert q.Result.read("out").n_components


@pytest.mark.skipif(not Path("/dev/full").exists(), reason="this system has no /dev/full")
def test_python_adds_nothing_as_it_exits():
    with Path("/dev/full").open("w") as full:
        status, _, (error,) = run(["lines", "MgII"], stdout=full)
    assert status == 2 and "standard output" in error


def test_a_disabled_compiler_is_named():
    status, _, (error,) = run(FIT, env=os.environ | {"NUMBA_DISABLE_JIT": "1"})
    assert status == 2 and "NUMBA_DISABLE_JIT" in error


def test_ctrl_c_while_sampling_prints_nothing(monkeypatch, capsys):
    emcee = pytest.importorskip("emcee")
    start = emcee.EnsembleSampler.run_mcmc

    def ctrl_c(*arguments):
        raise KeyboardInterrupt

    def interrupted(*arguments, **keywords):
        monkeypatch.setattr(Residuals, "costs", ctrl_c)
        try:
            return start(*arguments, **keywords)
        finally:
            monkeypatch.undo()

    monkeypatch.setattr(emcee.EnsembleSampler, "run_mcmc", interrupted)
    spectrum = q.read_spectrum("spectrum.txt")
    with pytest.raises(KeyboardInterrupt) as caught:
        q.decompose(spectrum, "MgII", z=1.15, fwhm=6, samples=100, seed=1)
    assert caught.value.result.n_components
    assert capsys.readouterr() == ("", "")


def test_a_kernel_runs_though_it_cannot_be_kept(monkeypatch, tmp_path):
    tried = []

    def full(*arguments):
        tried.append(True)
        raise OSError(errno.ENOSPC, "No space left on device")

    def double(x):
        return 2 * x

    monkeypatch.setattr(jit, "_cache_folder", lambda layer: str(tmp_path))
    monkeypatch.setattr("numba.core.caching.IndexDataCacheFile.save", full)
    assert jit.kernel(double)(21) == 42 and tried
