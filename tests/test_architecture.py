"""The architecture page names only files that exist."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
PACKAGE = ROOT / "astroqso"
PAGE = ROOT / "docs/architecture.rst"
PATH = re.compile(r"[\w/]+(/\w*|\.(py|csv|rst|md|asdf))")


def missing(text):
    """Return the paths in a text that do not exist, and how many it names."""
    absent, count = [], 0
    # A bare name lies beside the path before it, within one paragraph or row of a table.
    for passage in re.split(r"\n\n|\* - ", text):
        beside = None
        for name in filter(PATH.fullmatch, re.findall(r"``(.+?)``", passage)):
            folders = [beside] if beside and "/" not in name else [PACKAGE, ROOT]
            found = [each / name for each in folders if (each / name).exists()]
            count += 1
            if found:
                beside = found[0] if found[0].is_dir() else found[0].parent
            else:
                absent.append(name)
    return absent, count


def test_each_path_on_the_page_exists():
    absent, count = missing(PAGE.read_text(encoding="utf-8"))
    assert absent == []
    assert count > 100


def test_a_wrong_path_is_noticed():
    text = "``plotting/fit.py``, ``panels.py``, ``limits.py``, ``plotting/ticks.py``, ``gone/``"
    assert missing(text) == (["limits.py", "plotting/ticks.py", "gone/"], 5)
