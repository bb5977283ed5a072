"""Only the models' own layer touches their private attributes."""

import ast
from pathlib import Path

import astroqso

PACKAGE = Path(astroqso.__file__).parent
# These are astropy's, and belong to every model.
ASTROPYS = {"_cov_matrix"}


def private_uses(source):
    """Yield each private attribute in some code, and whether it is read from self or cls."""
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.Attribute) and node.attr[0] == "_" and node.attr[1] != "_":
            yield node.attr, getattr(node.value, "id", None) in ("self", "cls")


def test_the_layers_above_use_the_access_functions():
    sources = {path: path.read_text(encoding="utf-8") for path in PACKAGE.rglob("*.py")}
    inside = {path for path in sources if PACKAGE / "models" in path.parents}
    private = {name for path in inside for name, own in private_uses(sources[path]) if own}
    assert {"_plan", "_values", "_spectrum", "_rebuilt", "_of", "_adopt"} <= private
    found = {
        f"{path.relative_to(PACKAGE)}: {name}"
        for path in sources.keys() - inside
        for name, own in private_uses(sources[path])
        if name in private - ASTROPYS and not own
    }
    assert not found
