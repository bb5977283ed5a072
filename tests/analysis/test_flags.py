"""The registry of flags, against the manual and against what tables hold."""

import re
from pathlib import Path

import pytest

from astroqso import Result
from astroqso.analysis import flags

ROOT = Path(__file__).parents[2]
PAGES = {
    "reference/outputs.rst": [flags.COMPONENT_FLAGS, flags.TOTAL_FLAGS, flags.EXCITATION_FLAGS],
    "measurements.rst": [flags.MEASUREMENT_FLAGS],
    "finding.rst": [flags.DOUBLET_FLAGS],
}


def documented(text):
    """Return the names in a page's tables of flags, or else in its list of definitions."""
    tables = re.findall(r"^Flag +Meaning\n[= ]+\n(.*?)^=", text, re.MULTILINE | re.DOTALL)
    if tables:
        return set(re.findall(r"^``(\w+)``", "".join(tables), re.MULTILINE))
    return set(re.findall(r"^``(\w+)``\n {4}", text, re.MULTILINE))


@pytest.mark.parametrize("page", PAGES)
def test_the_manual_lists_the_registered_flags_and_no_others(page):
    registered = {name for each in PAGES[page] for name in each.meanings}
    assert documented((ROOT / "docs" / page).read_text(encoding="utf-8")) == registered


def test_each_set_of_flags_has_a_page():
    registry = [each for each in vars(flags).values() if isinstance(each, flags.Flags)]
    assert len(registry) == sum(map(len, PAGES.values()))


def test_stored_separators_stay():
    assert flags.TOTAL_FLAGS.join({"not_detected": 1, "saturated": 0, "upper_limit": 1}) == (
        "not_detected,upper_limit"
    )
    assert flags.DOUBLET_FLAGS.join({"blend": True, "rival": True}) == "blend;rival"
    assert flags.DOUBLET_FLAGS.split("blend;rival") == ["blend", "rival"]
    assert flags.TOTAL_FLAGS.split("") == []


def test_a_table_cannot_carry_a_flag_that_is_not_registered(monkeypatch):
    monkeypatch.delitem(flags.COMPONENT_FLAGS.meanings, "unresolved")
    with pytest.raises(KeyError, match="unresolved"):
        len(Result.read(ROOT / "tests/data/result.asdf").components)
