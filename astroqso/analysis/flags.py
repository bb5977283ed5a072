"""Every flag that a table can carry, with its meaning.

A table's ``flags`` column is text: the names of the flags that are raised, joined by a separator.
Stored files hold that text, so no name or separator may change.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, NamedTuple


class Flags(NamedTuple):
    """The flags of one kind of table."""

    meanings: Mapping[str, str]
    separator: str = ","

    def join(self, raised: Mapping[str, Any]) -> str:
        """Return the text of a cell, from whether each flag is raised. The order is kept."""
        if unknown := raised.keys() - self.meanings.keys():
            raise KeyError(f"These flags are not registered: {sorted(unknown)}")
        return self.separator.join(name for name, on in raised.items() if on)

    def split(self, cell: Any) -> list[str]:
        """Return the flags in a cell."""
        return [name for name in str(cell).split(self.separator) if name]


COMPONENT_FLAGS = Flags(
    {
        "upper_limit": "The column is optically thin, and within 2 σ of zero.",
        "saturated": "Even the ion's weakest line is optically thick.",
        "at_bound": "A value ended on the edge of its range.",
        "unresolved": "b is less than half the instrument's own.",
        "degenerate": "The column trades with another component's, or the redshift is uncertain.",
    }
)
TOTAL_FLAGS = Flags(
    {
        "not_detected": "The absorber has no component of this ion.",
        "saturated": "Saturated components hold over a tenth of the total, and make it uncertain.",
        "lower_limit": "The interval is open above.",
        "upper_limit": "The interval is open below.",
        "at_bound": "A bound bears on over a tenth of the total.",
    }
)
EXCITATION_FLAGS = Flags(
    {
        "not_detected": "No level has a column or a limit.",
        "lower_limit": "A level's column is a lower limit, and so is the sum.",
        "upper_limit": "Every level's column is an upper limit.",
        "missing_levels": "The sum lacks J = 0, J = 1, or a level below one that is detected.",
        "inverted": "No positive temperature fits.",
        "not_one_temperature": "The levels do not follow one Boltzmann distribution.",
    }
)
MEASUREMENT_FLAGS = Flags(
    {
        "upper_limit": "The equivalent width is within 3 σ of zero.",
        "assumed": "The absorber has no components, so the row is for an assumed line.",
        "saturated": "The apparent optical depth gives only a lower limit.",
        "degenerate": "The absorption is clear, but the fit cannot say how much is this line's.",
        "blended": "Other lines take over 5 % of the light where this one absorbs.",
        "masked": "Over 5 % of the line is in pixels that were not fitted.",
        "truncated": "Over 5 % of the line lies outside the range that was measured.",
        "poor_fit": "Over 5 % of the line is in a poorly fitted region.",
    }
)
# A list of doublets is written as CSV, where a comma would have to be quoted.
DOUBLET_FLAGS = Flags(
    {
        "blend": "Other lines fall on one of its own, or its two lines overlap.",
        "forest": "It lies in the quasar's Lyman-α forest.",
        "rival": "Another identification of one of its lines was almost as good.",
        "telluric": "A line lies in an absorption band of the air.",
    },
    separator=";",
)
