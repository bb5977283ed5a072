"""Ties between parameters that can be copied, pickled and saved."""

from __future__ import annotations

import math
from dataclasses import dataclass
from numbers import Real
from typing import Any

from astroqso.errors import InputError


@dataclass(frozen=True)
class Tie:
    """Tie a parameter to another: its value is ``scale`` times the other's, plus ``offset``.

    `~astroqso.CMAESFitter` converts between the two parameters' units. Astropy's fitters do not.

    Parameters
    ----------
    name : str
        The parameter to follow, as the whole model names it.
    scale : float, optional
        The factor on its value.
    offset : float, optional
        What is added, in the unit of the parameter that is tied.

    Examples
    --------
    >>> from astropy.modeling.models import Gaussian1D
    >>> from astroqso import Tie
    >>> doublet = Gaussian1D(3.0, 5008.2) + Gaussian1D(1.0, 4960.3)
    >>> doublet.amplitude_1.tied = Tie("amplitude_0", scale=0.5)
    >>> doublet.amplitude_1.tied(doublet)
    1.5
    """

    name: str
    scale: float = 1.0
    offset: float = 0.0

    def __post_init__(self) -> None:
        if not isinstance(self.name, str):
            raise InputError(f"A Tie takes a parameter's name, like 'mean_0', not {self.name!r}.")
        for number in (self.scale, self.offset):
            if not isinstance(number, Real) or not math.isfinite(number):
                raise InputError(
                    f"A Tie's scale and offset must be finite, plain numbers, not {number!r}."
                )

    def __call__(self, model: Any) -> float:
        """Return the tied parameter's value."""
        return float(self.scale * getattr(model, self.name).value + self.offset)
