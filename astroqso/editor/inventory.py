"""What there is to see in a result: its systems, its doubts, and the facts of each line."""

from __future__ import annotations

import itertools
from collections import defaultdict
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from astroqso.analysis.measure.features import Feature, features_of
from astroqso.analysis.velocity import JOINING_KMS, velocity, velocity_zeros
from astroqso.editor.change import Change
from astroqso.editor.lines import ranges_of
from astroqso.engine.arrays import Z
from astroqso.io.results.report import cell
from astroqso.io.results.sightline_report import is_doubtful
from astroqso.models.access import plan_of
from astroqso.pipeline.result import Result

# A thick line whose column has a larger error, in dex, is in doubt.
_LOOSE_DEX = 0.3


class Doubt(NamedTuple):
    """Something to look at, between two true wavelengths."""

    text: str
    low: float
    high: float


class Inventory:
    """One result, with all that a window asks of it, worked out once."""

    def __init__(self, result: Result) -> None:
        change = Change(result)
        self.result, self.plan, self.lines = result, plan_of(result.model), change.lines
        self.spectra, self.clouds = change.spectra, change.draft.clouds
        self.features = [features_of(absorber.lines) for absorber in self.plan.named]
        self.zeros = velocity_zeros(result.model)
        self.members: dict[int | None, list[int]] = defaultdict(list)
        for index, cloud in enumerate(self.clouds):
            self.members[cloud.absorber].append(index)
        self.members[None].sort(key=lambda index: self.lines.rows[index, Z])
        # Each component's number in its table, or each interloper's row.
        self.numbers = {i: number for own in self.members.values() for number, i in enumerate(own)}
        self.forests = {
            absorber
            for absorber, own in self.members.items()
            if absorber is not None and self.lines.is_forest(own)
        }

    def feature(self, line: Any) -> Feature | None:
        """Return the transition that one of the `lines` belongs to; None for an interloper."""
        if line["absorber"] >= len(self.features):
            return None
        own = self.plan.absorbers[line["absorber"]].lines[line["line"]]
        found = (each for each in self.features[line["absorber"]] if own in each.lines)
        # A Lyman limit belongs to none.
        return next(found, Feature(own.name, (own,)))

    @cached_property
    def systems(self) -> list[float]:
        """The redshifts of the absorbers, with those that lie together as one, and no forest."""
        if (table := getattr(self.result, "systems", None)) is not None and len(table):
            # A sight line has numbered its own. Each is shown at its first ion that is no H I.
            rows = sorted(table, key=lambda row: (not row["n_components"], row["ion"] == "HI"))
            first = {row["system"]: float(row["z"]) for row in reversed(rows)}
            return [first[number] for number in sorted(first)]
        zeros = [z for index, z in enumerate(self.zeros) if index not in self.forests]
        found: list[float] = []
        for z in filter(np.isfinite, zeros or self.zeros):
            if not found or np.abs(velocity(np.array(found), z)).min() > JOINING_KMS:
                found.append(z)
        return sorted(found)

    def near(self, z: float) -> np.ndarray:
        """Return the named components that belong with a redshift, and all of their systems'."""
        close = np.abs(velocity(self.lines.rows[:, Z], z)) < JOINING_KMS
        found = [
            [i for i in own if close[i]] if absorber in self.forests else own
            for absorber, own in self.members.items()
            if absorber is not None and close[own].any()
        ]
        return np.array([index for own in found for index in own], dtype=int)

    def transitions(self, z: float) -> list[Feature]:
        """Return the transitions at a redshift: each ion's deepest, and then its next."""
        near, depths = self.near(z), defaultdict[Feature, float](float)
        absorbers = {self.plan.components[index].absorber for index in near}
        absorbers |= {i for i, at in enumerate(self.zeros) if abs(velocity(at, z)) < JOINING_KMS}
        for line in self.lines.seen[np.isin(self.lines.seen["component"], near)]:
            if feature := self.feature(line):
                depths[feature] += line["depth"]
        by_ion = defaultdict(list)
        features = dict.fromkeys(each for i in sorted(absorbers) for each in self.features[i])
        for feature in sorted(features, key=lambda each: (-depths[each], -each.f)):
            by_ion[feature.ion].append(feature)
        return [e for turn in itertools.zip_longest(*by_ion.values()) for e in turn if e]

    @cached_property
    def doubts(self) -> list[Doubt]:
        """Poor regions, values at a bound, loose columns or names, and interlopers; worst first."""
        info, found = self.result.fit_info, []
        for spectrum, low, high, chi2 in np.sort(info["poor_regions"], order="reduced_chi2")[::-1]:
            text = f"a poor fit, with a reduced χ² of {chi2:.1f}"
            found.append(Doubt(text, *self.lines.true(spectrum, [low, high])))
        seen = np.sort(self.lines.seen, order="depth")[::-1]
        seen = seen[np.sort(np.unique(seen["component"], return_index=True)[1])]
        bounded, loose, unnamed = [], [], []
        for line, ends in zip(seen, ranges_of(seen).tolist(), strict=True):
            if self.feature(line) is None:
                unnamed.append(Doubt("a line without a name", *ends))
                continue
            row, name = self._row(line), self.title(line)
            if row["at_bound"]:
                bounded.append(Doubt(f"{name} is at a bound ({row['at_bound']})", *ends))
            elif line["depth"] > 1 and (error := row["log_n_err"]) > _LOOSE_DEX:
                loose.append(Doubt(f"{name} has a loose column (± {error:.1f} dex)", *ends))
            elif self._is_doubtful(line):
                loose.append(Doubt(f"{name} has a doubtful name", *ends))
        return found + bounded + loose + unnamed

    @cached_property
    def _doubtful(self) -> set[tuple[int, str]]:
        """The absorber and the ion of each name of which a sight line's search was not sure."""
        if not (tables := self.result.fit_info.get("tables")):
            return set()
        names = {(row["system"], row["ion"]) for row in tables["systems"] if is_doubtful(row)}
        totals = tables["totals"].iterrows("absorber", "system", "ion")
        return {(absorber, ion) for absorber, system, ion in totals if (system, ion) in names}

    def _is_doubtful(self, line: Any) -> bool:
        feature = self.feature(line)
        return feature is not None and (line["absorber"], feature.ion) in self._doubtful

    def title(self, line: Any) -> str:
        """Return which line of which component this is."""
        number, feature = self.numbers[line["component"]], self.feature(line)
        if feature is None:
            return f"Interloper {number}"
        return f"{feature.name} of component {number}, absorber {line['absorber']}"

    @cached_property
    def _rows(self) -> dict[tuple[int, int, str], int]:
        names = ("absorber", "component", "ion")
        keys = zip(*(self.result.components[name].tolist() for name in names), strict=True)
        return {key: row for row, key in enumerate(keys)}

    def _row(self, line: Any) -> Any:
        """Return a line's row among the components or the interlopers."""
        number, feature = self.numbers[line["component"]], self.feature(line)
        if feature is None:
            return self.result.interlopers[number]
        return self.result.components[self._rows[line["absorber"], number, feature.ion]]

    def describe(self, line: Any) -> str:
        """Return a line's name, and its component's values and flags as the tables have them."""
        index, row = int(line["component"]), self._row(line)
        names = {"wavelength": "λ = {} Å", "z": "z = {}", "b": "b = {} km/s", "ew": "W = {} Å"}
        names |= {"log_n": "log N = {}", "temperature": "T = {} K", "flags": "{}"}
        texts = {name: cell(row, name) for name in names if name in row.colnames}
        parts = [names[n].format(text).replace("= <", "<") for n, text in texts.items() if text]
        parts += ["doubtful name"] * self._is_doubtful(line)
        for state in ("fixed", "tied"):
            if own := [k for k, p in self.clouds[index].parameters.items() if getattr(p, state)]:
                parts.append(f"{state}: {', '.join(own)}")
        return f"{self.title(line)}:   {'    '.join(parts)}"
