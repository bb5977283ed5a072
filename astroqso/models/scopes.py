"""Which model a tie was written for: the whole, as in astropy, or the part that carries it.

``Tie("b_0")`` and ``lambda model: model[0].b`` are written for an absorption model, and must still
hold when that becomes one factor of a product. So must the ties within a continuum.
"""

from __future__ import annotations

import operator
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

from astropy.modeling import CompoundModel, Model

from astroqso.models.astropy_continuum import PREFIX, leaves_of
from astroqso.models.parts import GAS, Factor, factors_of
from astroqso.models.ties import Tie

Path = tuple[Callable[[Model], Model], ...]


@dataclass(frozen=True)
class ScopedTie:
    """A tie's function, with the way from the whole model to the one that it reads."""

    function: Callable[[Model], Any]
    path: Path
    reads_components: bool = True

    def __call__(self, model: Model) -> Any:
        """Return the tied parameter's value."""
        for step in self.path if model is not None else ():
            model = step(model)
        return self.function(model)


def scoped_tie(model: Model, name: str) -> Any:
    """Return a parameter's tie as one that reads the whole model."""
    tie = getattr(model, name).tied
    if not tie or (isinstance(tie, ScopedTie) and not isinstance(model, CompoundModel)):
        return tie
    if isinstance(tie, Tie) and tie.name in model.param_names and not name.startswith(PREFIX):
        return tie
    if not any(hasattr(leaf, "_plan") for leaf in leaves_of(model)):
        return tie
    for path, part, names, gas in _scopes(model, name):
        if isinstance(tie, Tie):
            if tie.name in names:
                return replace(tie, name=names[tie.name])
            continue
        try:
            tie(part)
        except (AttributeError, LookupError, TypeError):
            continue
        return ScopedTie(tie, path, gas) if path else tie
    return tie


def _scopes(model: Model, name: str) -> Iterator[tuple[Path, Model, dict[str, str], bool]]:
    """Yield each model that a parameter's tie may read, the likeliest first.

    Each item is: the steps from the whole model to that part, the part, the whole's names for the
    part's parameters, and whether the part has absorption components.
    """
    own = {each: each for each in model.param_names}
    if isinstance(model, CompoundModel):
        yield (), model, own, True
        count, position = len(model.left.param_names), model.param_names.index(name)
        side, first = ("left", 0) if position < count else ("right", count)
        part = getattr(model, side)
        outer = dict(zip(part.param_names, model.param_names[first:], strict=False))
        for path, inner, names, _ in _scopes(part, part.param_names[position - first]):
            gas = any(hasattr(leaf, "_plan") for leaf in leaves_of(inner))
            renamed = {key: outer[each] for key, each in names.items()}
            yield (operator.attrgetter(side), *path), inner, renamed, gas
        return
    if not hasattr(model, "_plan"):
        yield (), model, own, False
        return
    if name.startswith(PREFIX):
        factor = Factor("spectrum", int(name.rpartition("_")[2]))
        part, step = model._part(factor), operator.methodcaller("_part", factor)
        whole = model._plan.astropy_continua[factor.position].names(factor.position)
        outer = dict(zip(part.param_names, whole, strict=True))
        for path, inner, names, _ in _scopes(part, part.param_names[whole.index(name)]):
            yield (step, *path), inner, {key: outer[each] for key, each in names.items()}, False
    yield (), model, own, True
    if factors_of(model._plan) != [GAS]:
        yield (operator.methodcaller("_part", GAS),), model._part(GAS), {}, True
