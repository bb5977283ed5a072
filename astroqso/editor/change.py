"""One change to a result: from the result to a draft, and back with all its figures renewed."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
from scipy.optimize import OptimizeResult

from astroqso.analysis.modelled import Modelled, Pieces, modelled
from astroqso.editor.draft import Cloud, Draft, held
from astroqso.editor.lines import Lines, merged, overlaps
from astroqso.editor.stored import Renewal, carried
from astroqso.engine.arrays import Z
from astroqso.errors import InputError
from astroqso.fitting.absorption.fit_info import poor_notes
from astroqso.fitting.absorption.posterior.intervals import INTERVALS
from astroqso.fitting.settings import Settings
from astroqso.io.results.report import EDITED, counted
from astroqso.models.absorption import AbsorptionModel
from astroqso.models.access import plan_of, values_of
from astroqso.models.forward import check_rows
from astroqso.models.numbers import positive, whole
from astroqso.models.pixels import Pixels, angstroms
from astroqso.models.plan import Range
from astroqso.pipeline.result import Result

# In a model's meta: the ranges of true wavelength that have changed since it was last fitted.
CHANGED = "changed"
# Likewise, the places of the components that must be refitted.
MARKED = "changed_components"
# A line of less optical depth hardly affects the fit of its neighbours.
TELLING = 0.05
# Chosen for speed: up to this many components, everything that blends link to a change is refitted.
MOST_LINKED = 150
# Of an absorber with more column densities than the first number, only the nearest few components
# are refitted.
_MOST_COLUMNS, _NEAREST = 150, 6
NOT_REFITTED = "The model was changed and has not been refitted, so errors are missing or outdated."
APPROXIMATE = "Lines were refitted by hand with some blends held, so their errors are approximate."
_BEFORE, _POOR = "Before the edits: ", "The fit is poor at"
# A cache of each result's transmission, piece by piece.
_PIECES = WeakKeyDictionary[Result, Pieces]()


class Change:
    """A result, and the ``draft`` of the next. Note with `touch` where they differ."""

    def __init__(self, result: Result) -> None:
        if not isinstance(result, Result):
            raise InputError(f"Expected a Result, not {type(result).__name__}.")
        self.result, self.data = result, [Pixels.of(each) for each in result.spectra]
        self.draft = Draft(result.model, self.data)
        self.lines = Lines(result.model, [each.window for each in self.draft.stretches])
        self._ranges: list[Range] = list(result.model.meta.get(CHANGED, ()))
        self._clouds: list[Cloud] = []

    @cached_property
    def spectra(self) -> list[Modelled]:
        """The data beside the model as it was."""
        return modelled(self.result.model, self.data, _PIECES.setdefault(self.result, {}))

    def component(self, absorber: Any, component: Any) -> Cloud:
        """Return the component that has these numbers in the table."""
        absorber = whole("absorber", absorber, 0, len(self.draft.absorbers) - 1)
        return _numbered(
            self.draft.members(absorber), component, "component", f"Absorber {absorber}"
        )

    def interloper(self, row: Any) -> Cloud:
        """Return the interloper in one row of its table."""
        return _numbered(self.draft.members(None), row, "interloper", "The result")

    def touch(self, cloud: Cloud) -> None:
        """Note that a component is new, changed or about to go."""
        self._clouds.append(cloud)
        if cloud.origin is not None:
            self.touch_ranges(self.lines.ranges([cloud.origin], TELLING))

    def touch_ranges(self, ranges: Iterable[Any]) -> None:
        """Note that the pixels or the model have changed between some true wavelengths."""
        self._ranges += [(float(low), float(high)) for low, high in ranges]

    def done(self) -> Result:
        """Return the result of the draft, which is still to be refitted."""
        model, renamed = self.draft.build()
        check_rows(plan_of(model), plan_of(model).rows(values_of(model)))
        lines = Lines(model, plan_of(model).windows)
        present = [i for i, cloud in enumerate(self.draft.clouds) if cloud in self._clouds]
        changed = merged([*self._ranges, *lines.ranges(present, TELLING).tolist()])
        model.meta[CHANGED] = changed.tolist()
        model.meta[MARKED] = marked = self._marked(lines)
        info = OptimizeResult(self.result.fit_info)
        concerned = self._concerned(lines, changed, marked)
        info.intervals = without_intervals(info, concerned)
        if "tables" in info:
            renewal = Renewal(self._part(model, present), present, set(present), concerned)
            origins = [cloud.origin for cloud in self.draft.clouds]
            info.tables = carried(info.tables, self.result.model, model, origins, renewal)
            info.param_names = list(plan_of(model).places)
            return renewed(self.result, model, info, self.data)
        # The errors of all else stay in `fit_info`, until a refit puts them on the model again.
        stale = {f"{name}_{c.origin}" for c in self._clouds for name in c.parameters}
        kept = [i for i, n in enumerate(info.param_names) if n in renamed and n not in stale]
        if len(kept) < len(info.param_names):
            info.param_cov = info.param_cov[np.ix_(kept, kept)]
        info.param_names = [renamed[info.param_names[i]] for i in kept]
        return renewed(self.result, model, info, self.data)

    def _part(self, model: AbsorptionModel, places: list[int]) -> AbsorptionModel:
        """Return a model of only some components of another."""
        draft = Draft(model, self.data)
        draft.clouds = [draft.clouds[place] for place in places]
        for cloud in draft.clouds:
            cloud.parameters |= {k: held(p) for k, p in cloud.parameters.items() if p.tied}
        return draft.build()[0]

    def _marked(self, lines: Lines) -> list[int]:
        """Return the components that were edited since the last fit, and those of their systems."""
        earlier, clouds = set(self.result.model.meta.get(MARKED, ())), self.draft.clouds
        found = {i for i, c in enumerate(clouds) if c.origin in earlier or c in self._clouds}
        for cloud in (each for each in self._clouds if each.absorber is not None):
            members = [i for i, each in enumerate(clouds) if each.absorber == cloud.absorber]
            if moves_whole(lines, members):
                found.update(members)
            elif not lines.is_forest(members):
                apart = np.abs(lines.rows[members, Z] - cloud.parameters["z"].value)
                found.update(members[i] for i in np.argsort(apart, kind="stable")[:_NEAREST])
        return sorted(found)

    def _concerned(self, lines: Lines, changed: np.ndarray, marked: list[int]) -> set[int]:
        """Return the named absorbers whose totals may depend on what has changed."""
        plan = lines.plan
        # Of a large model, a refit may leave out some that show there, which keep their totals.
        near = lines.touching(changed) if len(plan.components) <= MOST_LINKED else set()
        found = {plan.components[index].absorber for index in (*near, *marked)}
        found |= {cloud.absorber for cloud in self._clouds if cloud.absorber is not None}
        filled = {component.absorber for component in plan.components}
        for index, gas in enumerate(plan.named):
            # The limit of an absorber without components holds for its whole range.
            if index not in filled and gas.z:
                ranges = np.outer([line.wavelength for line in gas.lines], np.add(1, gas.z))
                found |= {index} if overlaps(ranges, changed).any() else set()
        return found - {len(plan.named)}


def moves_whole(lines: Lines, members: list[int]) -> bool:
    """Return whether an absorber is refitted as one. A forest is not, nor a giant among many."""
    components = lines.plan.components
    columns = sum(len(components[index].ions) for index in members)
    giant = columns > _MOST_COLUMNS and len(components) > MOST_LINKED
    return not (giant or lines.is_forest(members))


def wavelength_of(given: Any) -> float:
    """Return a number or a Quantity in Å."""
    return positive("wavelength", angstroms(given) if hasattr(given, "unit") else given)


def _numbered(clouds: list[Cloud], number: Any, noun: str, owner: str) -> Cloud:
    if whole(noun, number, 0, 10**9) >= len(clouds):
        raise InputError(
            f"{owner} has {counted(len(clouds), noun)}, counted from 0, and so no {noun} {number}."
        )
    return clouds[int(number)]


def without_intervals(info: Any, absorbers: Iterable[int]) -> np.ndarray:
    """Return the totals' intervals, but for those of some absorbers."""
    intervals = info.get("intervals", np.empty(0, INTERVALS))
    return intervals[~np.isin(intervals["absorber"], list(absorbers))]


def settings_of(result: Result) -> dict[str, Any]:
    """Return a result's settings, with the defaults that it was fitted under spelt out."""
    known: dict[str, Any] = {name: result.settings.get(name) for name in ("prior", "reject_spikes")}
    sightline = "tables" in result.fit_info
    used = Settings(**known).resolved(choosing=sightline or len(result.criterion) > 0)
    # Release 0.1.0 had no priors, and no key for them.
    prior = used.prior if sightline or "prior" in result.settings else "flat"
    return result.settings | {"prior": prior, "reject_spikes": used.reject_spikes}


def _notes(old: Result, new: Sequence[str]) -> list[str]:
    """Return the warnings of the search, marked as such, and those of the latest refit."""
    before = old.fit_info["warnings"]
    if not old.model.meta.get(EDITED):
        before = [_BEFORE + note for note in before if not note.startswith(_POOR)]
    kept = [note for note in before if note.startswith(_BEFORE) or note == APPROXIMATE]
    new = [note for note in new if not note.startswith(_POOR) and _BEFORE + note not in kept]
    return list(dict.fromkeys([*kept, *new]))


def renewed(
    old: Result, model: AbsorptionModel, info: Any, data: list[Pixels], notes: Sequence[str] = ()
) -> Result:
    """Return the result of an edited model, without what only described the search."""
    pieces, poor = dict(_PIECES.get(old, {})), info.poor_regions
    spectra = modelled(model, data, pieces)
    model.meta[EDITED] = True
    info.chi2 = info.fun = sum(each.chi2 for each in spectra)
    info.n_pixels = sum(int(each.uses.sum()) for each in spectra)
    info.n_bad_pixels = sum(
        int((~(data[w.spectrum].good | spectra[w.spectrum].excluded))[part].sum())
        for w in plan_of(model).windows
        for part in [data[w.spectrum].between(w.low, w.high)]
    )
    info.x = np.array([getattr(model, name).value for name in info.param_names])
    info.criterion, info.message = info.criterion[:0], "edited by hand"

    def is_fitted(spectrum: int, low: float, high: float) -> bool:
        return bool(spectra[spectrum].uses[data[spectrum].between(low, high)].any())

    info.poor_regions = poor[[is_fitted(*row[:3]) for row in poor.tolist()]]
    spikes = info.rejected[["spectrum", "wavelength"]].tolist()
    info.rejected = info.rejected[[is_fitted(index, at, at) for index, at in spikes]]
    info.warnings = [*[NOT_REFITTED] * (CHANGED in model.meta), *_notes(old, notes)]
    # A whole sight line always has some poor regions, and its report counts them.
    info.warnings += [] if "tables" in info else poor_notes(info.poor_regions, model)
    settings = settings_of(old)
    new = replace(old, model=model, fit_info=info, settings=settings, samples=None, rivals=None)
    _PIECES[new] = pieces
    return new
