"""The stages of the search that work on one system at a time."""

from __future__ import annotations

import math
from collections.abc import Iterator, Sequence

from astroqso.sightline.audit import Audit
from astroqso.sightline.claims import Claims
from astroqso.sightline.components import Components
from astroqso.sightline.decomposition import Decomposition
from astroqso.sightline.naming import Naming
from astroqso.sightline.phases import Phases
from astroqso.sightline.proposals import Proposals
from astroqso.sightline.single_lines import SingleLines

_MOST_ROUNDS = 3


class Stages:
    """All the moves on one decomposition, and the stages that are made of them.

    A stage yields before each family, so that the search can report its progress.
    """

    def __init__(self, fit: Decomposition, known: Sequence[float], quick: bool) -> None:
        self.fit, self.singles = fit, SingleLines(fit)
        self.claims = Claims(fit, self.singles)
        self.components = Components(self.claims)
        self.phases = Phases(self.components, quick)
        self.naming = Naming(self.phases, Proposals(fit, known))
        self.audit = Audit(self.naming)

    def complete(self) -> Iterator[None]:
        """Give each family the clouds and the ions that it needs."""
        for family in self.fit.metals:
            yield
            if family in self.fit.members:
                self.components.thicken(family)
                self.components.refine(family)
                self.claims.tidy(self.phases.complete(family))
        self.audit.join_families()

    def resolve(self) -> Iterator[None]:
        """Give each family the further clouds that the data show, with the names as they are."""
        for family in self.fit.metals:
            yield
            self.singles.polish(self.fit.clouds(family))
            self.phases.forget()
            self.components.thicken(family)
            self.phases.extend(family)
            self.components.refine(family)
            self.claims.tidy(family)

    def weigh(self, last: bool) -> Iterator[None]:
        """Weigh each name against loose lines in its place; the weakest first.

        Only the ``last`` time is the evidence measured even of families that are beyond doubt.
        """
        for family in self.fit.metals:
            family.evidence = math.nan
        yield from self._weigh_new(last)

    def name_blends(self) -> Iterator[None]:
        """Seek the systems that only the shape of a blend gives away, and weigh those alone."""
        self.naming.forget()
        for family in self.naming.run():
            family.evidence = math.nan
            yield
        yield from self._weigh_new(last=True)

    def _weigh_new(self, last: bool) -> Iterator[None]:
        fit = self.fit
        # A name that gives way to a rival leaves a new family, which is weighed in its turn.
        # None may do so in the final round, or it would be left without its evidence.
        for turn in range(1, _MOST_ROUNDS + 1 if last else 2):
            waiting = [family for family in fit.metals if math.isnan(family.evidence)]
            for family in sorted(waiting, key=lambda e: len(fit.members[e]) * len(e.ions)):
                yield
                if family in fit.members:
                    self.audit.weigh(family, last, yields=turn < _MOST_ROUNDS)
