"""A refit of the part of a model that has changed, with all else held."""

from __future__ import annotations

import warnings
from collections import Counter, defaultdict
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.polynomial import Legendre
from scipy.optimize import OptimizeResult

from astroqso.analysis.modelled import reaching
from astroqso.constants import C_KMS
from astroqso.editor.change import (
    APPROXIMATE,
    CHANGED,
    MARKED,
    MOST_LINKED,
    TELLING,
    Change,
    moves_whole,
    renewed,
    settings_of,
    without_intervals,
)
from astroqso.editor.draft import Draft, Stretch, held
from astroqso.editor.lines import Lines, merged, overlaps, ranges_of
from astroqso.editor.stored import Renewal, carried
from astroqso.errors import AstroqsoWarning, InputError
from astroqso.fitting.absorption.posterior.intervals import UNSEEN
from astroqso.fitting.covariance import attach_covariance
from astroqso.fitting.fitter import CMAESFitter
from astroqso.models.absorption import AbsorptionModel
from astroqso.models.access import plan_of
from astroqso.models.forward import transmission
from astroqso.models.lsf import Curve
from astroqso.models.orders import ORDERS
from astroqso.models.parameters import parameter
from astroqso.models.plan import Instrument, Window
from astroqso.pipeline.result import Result

# Where too much is linked, so many lines beside a change are refitted, and so many beside those.
_MOST_NEAR, _MOST_AT_RIM = 50, 30
# Beside an absorber of more ions they are fewer, since each then costs the engine more.
_FEW_IONS = 4
# The pixels of a refit reach so many km/s beyond its lines, which gives them room to move.
_MARGIN_KMS = 100.0
# The ε of `_dimmed`: below this transmission, the free lines hide what the others do.
_DARK = 0.02
_KEPT = ("noise", "prior", "reject_spikes")


def refit(result: Result) -> Result:
    """Polish what has changed since the last fit, and renew its errors.

    The number of components stays, and so do the priors and the treatment of the noise. An
    absorber is refitted as a whole, and a forest line by line; see :doc:`/editing`. A result
    without changes is polished throughout, if it has no more than 150 components and interlopers.

    Parameters
    ----------
    result : Result

    Returns
    -------
    Result
    """
    change = Change(result)
    if CHANGED not in result.model.meta and len(change.draft.clouds) > MOST_LINKED:
        raise InputError("Nothing has changed since the last fit.")
    changed = np.reshape(result.model.meta.get(CHANGED, change.lines.spans), (-1, 2))
    free, rim, is_closed = _free(change, changed)
    whole, _ = change.draft.build()
    whole.meta = {key: each for key, each in whole.meta.items() if key not in (CHANGED, MARKED)}
    info = OptimizeResult(result.fit_info)
    (part, names), notes = _part(change, free, changed), []
    if part is not None:
        keys = {k: v for k, v in settings_of(result).items() if k in _KEPT}
        fitter = CMAESFitter(result.seed, strategy="local", interlopers=False, **keys)
        with warnings.catch_warnings(action="ignore", category=AstroqsoWarning):
            fitted = fitter(part, result.spectra)
        for name, own in names.items():
            getattr(whole, name).value = getattr(fitted, own).value
        if plan_of(part).windows == plan_of(whole).windows:
            info.noise, notes = fitter.fit_info.noise, fitter.fit_info.warnings
        notes = [*notes, *[APPROXIMATE] * (not is_closed or "tables" in info)]
        # Each entry holds the value that it is true of, so those that are outdated do no harm.
        unseen, own_names = fitted.meta.get(UNSEEN, {}), names.items()
        fresh = {name: unseen[own] for name, own in own_names if own in unseen}
        whole.meta[UNSEEN] = whole.meta.get(UNSEEN, {}) | fresh
        _merge_findings(info, fitter.fit_info, fitted, whole, free)
        if "tables" in info:
            places = [int(name[2:]) for name in names if name.startswith("z_")]
            owners = {change.draft.clouds[index].absorber for index in free}
            absorbers = {each for each in owners if each is not None}
            renewal = Renewal(fitted, places, free - rim, absorbers, rim, fitter.fit_info.intervals)
            origins = range(len(change.draft.clouds))
            info.tables = carried(info.tables, result.model, whole, origins, renewal)
        else:
            kept = {name for i in rim for name in plan_of(whole).slots(i)} & {*info.param_names}
            renew = {own: name for name, own in names.items() if name not in kept}
            _merge_errors(info, fitter.fit_info, renew, whole)
    if "tables" not in info:
        attach_covariance(whole, info.param_cov, info.param_names)
    return renewed(result, whole, info, change.data, notes)


def _groups(change: Change) -> list[set[int]]:
    """Return for each component those that move with it: its absorber's, and any tied to it.

    The error of a total needs the covariance of all its components from one fit.
    """
    clouds, by_absorber = change.draft.clouds, defaultdict(list)
    links = []
    for index, cloud in enumerate(clouds):
        by_absorber[cloud.absorber].append(index)
        for tie in (each.tied for each in cloud.parameters.values() if each.tied):
            if tie.name in change.lines.plan.places:
                links.append([index, int(tie.name.rpartition("_")[2])])
    by_absorber.pop(None, None)
    links += [members for members in by_absorber.values() if moves_whole(change.lines, members)]
    groups = [{index} for index in range(len(clouds))]
    for link in links:
        joined = set().union(*(groups[index] for index in link))
        for index in joined:
            groups[index] = joined
    return groups


def _free(change: Change, changed: np.ndarray) -> tuple[set[int], set[int], bool]:
    """Return the components to refit, those at their rim, and whether no blend of any is held.

    Those at the rim keep their old errors, since with their blends held new ones are too small.
    """
    lines, groups = change.lines, _groups(change)
    fitted = [any(not p.fixed for p in each.parameters.values()) for each in change.draft.stretches]

    def touching(ranges: np.ndarray) -> set[int]:
        return set().union(*(groups[index] for index in lines.touching(ranges)))

    def around(components: set[int]) -> np.ndarray:
        """Return where some components show, with the windows whose continuum they bear on."""
        ranges = np.vstack([changed, lines.ranges(components)])
        return np.vstack([ranges, lines.spans[overlaps(lines.spans, ranges) & fitted]])

    core = set().union(*(groups[i] for i in change.result.model.meta.get(MARKED, ())))
    linked = core | touching(changed)
    while len(linked) <= MOST_LINKED:
        if (wider := linked | touching(around(linked))) == linked:
            return linked, set(), True
        linked = wider
    if not core and (there := _telling(lines, changed)).size:
        core = set(groups[there["component"][there["depth"].argmax()]])
    ions = max((len(change.draft.clouds[index].ions) for index in core), default=1)
    share = min(_FEW_IONS / ions, 1.0)
    core |= _likeliest(lines, changed, [each - core for each in groups], share * _MOST_NEAR)
    # Another system is held by its other lines, but an interloper or a forest's line is not.
    clouds = change.draft.clouds
    sizes = Counter(cloud.absorber for cloud in clouds)
    loose = [cloud.absorber is None or sizes[cloud.absorber] > 1 for cloud in clouds]
    single = [
        e - core if on and len(e) == 1 else set() for e, on in zip(groups, loose, strict=True)
    ]
    rim = _likeliest(lines, lines.ranges(core, TELLING), single, share * _MOST_AT_RIM)
    return core | rim, rim, False


def _telling(lines: Lines, ranges: np.ndarray) -> np.ndarray:
    """Return the lines in some ranges that are deep enough to matter there."""
    return lines.seen[overlaps(ranges_of(lines.seen), ranges) & (lines.seen["depth"] > TELLING)]


def _likeliest(lines: Lines, ranges: np.ndarray, groups: list[set[int]], most: float) -> set[int]:
    """Return groups that show in some ranges, with ``most`` lines: the small and deep first."""
    own, counts = (
        _telling(lines, ranges),
        np.bincount(lines.seen["component"], minlength=len(groups)),
    )
    sizes = np.array([counts[list(groups[i])].sum() for i in own["component"]], dtype=int)
    found: set[int] = set()
    for index in own["component"][np.argsort(sizes / np.minimum(own["depth"], 1), kind="stable")]:
        if counts[list(found | groups[index])].sum() <= most:
            found |= groups[index]
    return found


def _part(
    change: Change, free: set[int], changed: np.ndarray
) -> tuple[AbsorptionModel | None, dict[str, str]]:
    """Return the model of the pixels that some components show in, and its parameters' names."""
    lines, draft = change.lines, Draft(change.result.model, change.data)
    room = np.exp(np.array([-1, 1]) * _MARGIN_KMS / C_KMS)
    ranges = merged(np.vstack([changed, lines.ranges(free)]) * room)
    stretches, complete = [], lines.touching(lines.spans) <= free
    for stretch, span in zip(draft.stretches, lines.spans, strict=True):
        near = ranges[overlaps(ranges, [span])]
        if len(near) and stretch.parameters and lines.touching([span]) <= free:
            stretches.append(stretch)
        else:
            ends = lines.stated(stretch.window.spectrum, near)
            stretches += filter(None, (_cut(change, stretch, *each) for each in ends))
    # The instrument's parameters answer to all pixels, and so are free only if all is.
    if complete:
        stretches = draft.stretches
    else:
        draft.others = {name: held(each) for name, each in draft.others.items()}
    if not stretches:
        return None, {}
    draft.stretches = stretches
    draft.clouds = [cloud for cloud in draft.clouds if cloud.origin in free]
    for cloud in draft.clouds:
        cloud.placed = True  # Each keeps its number, even if it passes another.
    for index in {each.window.spectrum for each in stretches}:
        windows = [each.window for each in stretches if each.window.spectrum == index]
        draft.instruments[index] = _dimmed(change, free, windows)
    # Each row of the engine is as long as the most ions of any absorber, even of an empty one.
    for index in set(range(len(draft.absorbers))) - {cloud.absorber for cloud in draft.clouds}:
        gas = draft.absorbers[index]
        draft.absorbers[index] = replace(gas, lines=gas.lines[:1])
    draft.meta.pop(ORDERS, None)
    return draft.build()


def _dimmed(change: Change, free: set[int], windows: list[Window]) -> Instrument:
    """Return the instrument of some windows, with the light that held lines take as its continuum.

    That is far faster than to compute them in each step. The factor is (T + ε H) / (F + ε), from
    the transmission T of all, F of the free and H of the held. It leaves the model as it is at the
    start, where the product F H would not, since the instrument does not smooth factor by factor.
    """
    lines, index = change.lines, windows[0].spectrum
    own, instrument = change.spectra[index], change.draft.instruments[index]
    ends = [(each.low, each.high) for each in windows]
    near = reaching(change.result.model, lines.true(index, ends), lines.fwhm.max())
    if not (others := sorted(set().union(*near) - free)):
        return instrument
    inside = np.flatnonzero(own.pixels.within(ends))
    wavelength, first = np.unique(own.pixels.wavelength[inside], return_index=True)
    where = lines.plan, lines.values, index, wavelength
    moving, staying = transmission(*where, sorted(free)), transmission(*where, others)
    factor = (own.transmission[inside[first]] + _DARK * staying) / (moving + _DARK)
    factor *= 1.0 if instrument.continuum is None else instrument.continuum(wavelength)
    return replace(instrument, continuum=Curve(wavelength, factor))


def _cut(change: Change, stretch: Stretch, low: float, high: float) -> Stretch | None:
    """Return a part of a window, with its continuum held; None if it has too few pixels."""
    whole, pixels = stretch.window, change.data[stretch.window.spectrum]
    window = replace(whole, low=max(whole.low, low), high=min(whole.high, high))
    usable = pixels.good & ~pixels.within(change.draft.instruments[whole.spectrum].exclude)
    if usable[pixels.between(window.low, window.high)].sum() <= (whole.degree or 0) + 1:
        return None
    terms = [each.value for each in stretch.parameters.values()]
    if terms:
        series = Legendre(terms, [whole.low, whole.high]).convert([window.low, window.high])
        terms = np.pad(series.coef, (0, len(terms) - series.coef.size)).tolist()
    return Stretch(window, {f"c{i}": parameter(at, fixed=True) for i, at in enumerate(terms)})


def _merge_errors(info: Any, new: Any, names: dict[str, str], model: AbsorptionModel) -> None:
    """Put the covariance of the refitted parameters beside that of the others."""
    taken = [index for index, name in enumerate(new.param_names) if name in names]
    fresh = [names[new.param_names[index]] for index in taken]
    rank = {name: index for index, name in enumerate(model.param_names)}
    old = {name: index for index, name in enumerate(info.param_names)}
    order = sorted({*old, *fresh}, key=rank.__getitem__)
    place = {name: index for index, name in enumerate(order)}
    rows = np.array([old.get(name, 0) for name in order], dtype=int)
    covariance = info.param_cov[np.ix_(rows, rows)] if old else np.zeros((len(order), len(order)))
    block = [place[name] for name in fresh]
    covariance[block] = covariance[:, block] = 0.0
    covariance[np.ix_(block, block)] = new.param_cov[np.ix_(taken, taken)]
    info.param_names, info.param_cov = order, covariance


def _merge_findings(
    info: Any, new: Any, part: AbsorptionModel, whole: AbsorptionModel, free: set[int]
) -> None:
    """Take the refit's intervals, and its poor regions and spikes in the pixels that it saw."""
    owners = [component.absorber for component in plan_of(whole).components]
    moved = {owners[index] for index in free}
    partly = {owner for index, owner in enumerate(owners) if index not in free}
    fresh = new.intervals[np.isin(new.intervals["absorber"], list(moved - partly))]
    info.intervals = np.concatenate([without_intervals(info, moved), fresh])
    for name, ends in (("poor_regions", ("low", "high")), ("rejected", ("wavelength",) * 2)):
        old, seen = info[name], np.zeros(len(info[name]), dtype=bool)
        for window in plan_of(part).windows:
            inside = (window.low <= old[ends[0]]) & (old[ends[1]] <= window.high)
            seen |= inside & (old["spectrum"] == window.spectrum)
        both = np.concatenate([old[~seen], new[name].astype(old.dtype)])
        info[name] = np.sort(both, order=["spectrum", ends[0]])
