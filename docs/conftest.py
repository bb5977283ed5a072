"""Run the manual's examples in a scratch folder, with the one real spectrum that they read."""

import shutil
from pathlib import Path

import pytest

REAL_SPECTRUM = Path(__file__).resolve().parents[2] / "shared/data/linetools/q0002m422.txt.gz"


@pytest.fixture(autouse=True)
def _in_scratch_folder(request, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    if request.path.name == "real_spectrum.rst":
        if not REAL_SPECTRUM.is_file():
            pytest.skip("the spectrum of Q0002-422 in ../shared is absent")
        shutil.copy(REAL_SPECTRUM, tmp_path)
