"""From the clouds of a search to an ordinary model, its tables and its ``fit_info``."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from astropy.table import Table, vstack

from astroqso.analysis.flags import TOTAL_FLAGS
from astroqso.analysis.interlopers import interloper_table
from astroqso.analysis.sums import summed
from astroqso.analysis.tables import tables
from astroqso.constants import C_KMS
from astroqso.fitting.absorption.posterior.intervals import INTERVALS
from astroqso.fitting.covariance import attach_covariance
from astroqso.models.absorption import AbsorptionModel
from astroqso.models.access import assemble, plan_of
from astroqso.models.builder.instruments import Observation
from astroqso.models.lsf import Curve
from astroqso.models.parameters import Number, copy_of, parameter
from astroqso.models.pixels import runs
from astroqso.models.plan import Absorber, Component, Plan, Window
from astroqso.sightline.arms import redshift_of
from astroqso.sightline.clouds import Cloud, Family, strong_lines
from astroqso.sightline.continuum import pieces
from astroqso.sightline.decomposition import GALAXY_KMS
from astroqso.sightline.penalties import DETECTED
from astroqso.sightline.search import Search
from astroqso.sightline.species import LYMAN_ALPHA, RARELY_ALONE, is_telluric
from astroqso.sightline.systems import (
    System,
    gather,
    is_opaque,
    may_be_thicker,
    significance,
    upper_limits,
)
from astroqso.sightline.uncertainty import Uncertainty

_BLOCK = 30  # loose clouds whose errors are found together
_MARGIN_KMS = 100.0  # of an absorber's range of z, beyond its clouds
# A name is doubtful below odds of 150 to 1, where Kass & Raftery (1995) call evidence very strong.
_DOUBTFUL = 10.0
_PROXIMATE_KMS = 5000.0
_TOTALS = {"n_components": int, **dict.fromkeys(("log_n", "log_n_err", "log_n_limit"), float)}
_TOTALS |= {"flags": str, "log_n_low": float, "log_n_high": float}
_SYSTEMS = {"system": int, "ion": str, **dict.fromkeys(("z", "z_min", "z_max"), float)}
_SYSTEMS |= {"absorber": int, **_TOTALS, "significance": float, "evidence": float}
_SYSTEMS |= {"rival": str, "rival_evidence": float, "notes": str}

Row = dict[str, Any]


class Conclusion:
    """The end of a search. Each group of clouds becomes one absorber of the ``model``."""

    def __init__(self, search: Search, observations: Sequence[Observation]) -> None:
        self.search, self.fit, self.observations = search, search.fit, observations
        fit = self.fit
        self.systems, forest = gather(fit, search.known)
        self.groups = [group for system in self.systems for group in system.groups]
        for family in dict.fromkeys(cloud.family for cloud in forest):
            self.groups.append([cloud for cloud in forest if cloud.family is family])
        self.unnamed = [cloud for cloud in fit.clouds() if cloud.family.phase == "unknown"]
        self._frame = self._instruments()
        self.model = self._model([*self.groups, *[self.unnamed] * bool(self.unnamed)])
        self._uncertainty = Uncertainty(fit)

    def _instruments(self) -> Plan:
        """Return the plan of the instruments, with their fitted continua, and of the windows."""
        instruments, windows = [each.instrument for each in self.observations], []
        for arm in self.fit.arms:
            own = instruments[arm.number]
            wavelength, first = np.unique(arm.wavelength, return_index=True)
            instruments[arm.number] = replace(
                own,
                continuum=Curve(wavelength, arm.continuum[first]),
                exclude=(*own.exclude, *arm.left_out),
            )
            ends = [arm.wavelength[part][[0, -1]].tolist() for part in pieces(arm)]
            for low, high in arm.observation.windows or ends:
                windows.append(Window(arm.number, low, high, None))
        return Plan((), (), tuple(instruments), tuple(windows))

    def _model(self, groups: Sequence[Sequence[Cloud]]) -> AbsorptionModel:
        """Return the model with one absorber for each group of clouds."""
        absorbers: list[Absorber] = []
        components: list[Component] = []
        parameters: dict[str, Number] = {}
        for index, clouds in enumerate(groups):
            absorbers.append(absorber := _absorber(clouds))
            for cloud in clouds:
                for name, slot in absorber.parameters().items():
                    bounds = tuple(cloud.family.bounds[:, slot].tolist())
                    parameters[f"{name}_{len(components)}"] = parameter(cloud.row[slot], bounds)
                components.append(Component(index, absorber.ions))
        for index, observation in enumerate(self.observations):
            parameters |= {f"{n}_{index}": copy_of(e) for n, e in observation.parameters.items()}
        plan = replace(self._frame, absorbers=tuple(absorbers), components=tuple(components))
        return assemble(plan, parameters)

    def _blocks(self, clouds: Sequence[Cloud]) -> list[AbsorptionModel]:
        """Return models of a few of some clouds each, with their covariances."""
        size, models = len(clouds) if clouds and clouds[0].family.is_metal else _BLOCK, []
        for first in range(0, len(clouds), size):
            models.append(model := self._model([own := clouds[first : first + size]]))
            attach_covariance(model, self._uncertainty.of(own), list(plan_of(model).places))
        return models

    def tables(self) -> dict[str, Table]:
        """Return the components, the totals, the interlopers and the systems."""
        empty = self._model([])
        components, totals = [tables(empty)[0]], []
        owners = [number for number, each in enumerate(self.systems) for _ in each.groups]
        owners += [-1] * (len(self.groups) - len(owners))
        for index, (clouds, system) in enumerate(zip(self.groups, owners, strict=True)):
            parts = [tables(model) for model in self._blocks(clouds)]
            for number, (part, _) in enumerate(parts):
                part["absorber"], part["component"] = index, part["component"] + number * _BLOCK
                components.append(part)
            for ion in clouds[0].family.ions:
                own = [dict(row) for _, part in parts for row in part if row["ion"] == ion]
                total = summed(own) | {"absorber": index, "system": system}
                family = clouds[0].family
                if system >= 0 and may_be_thicker(self.fit, clouds, ion):
                    total = _opened(total, "lower_limit")
                if _evidence(family, ion) < DETECTED and not family.given:
                    total = _opened(total, "upper_limit")
                totals.append(total)
        lines = vstack([interloper_table(e) for e in [empty, *self._blocks(self.unnamed)]])
        lines.sort("wavelength")
        return {
            "components": vstack(components),
            "totals": _table(totals, {"absorber": int, "ion": str} | _TOTALS | {"system": int}),
            "interlopers": lines,
            "systems": _table(self._system_rows(totals), _SYSTEMS),
        }

    def _system_rows(self, totals: Sequence[Row]) -> list[Row]:
        rows = []
        for number, system in enumerate(self.systems):
            own = [row for row in totals if row["system"] == number]
            shared: Row = {"system": number, "rival": "", "notes": ",".join(self._notes(system))}
            ions = sorted(dict.fromkeys(row["ion"] for row in own), key=lambda e: e != "HI")
            # The evidence of such a system rests on a rate that is far above nature's.
            lone = len(ions) == 1 and ions[0] in RARELY_ALONE and system.low > GALAXY_KMS
            for ion in ions:
                parts = sorted((row for row in own if row["ion"] == ion), key=lambda e: -e["log_n"])
                clouds = [cloud for row in parts for cloud in self.groups[row["absorber"]]]
                row = shared | summed(parts) | self._measured(clouds, ion)
                doubts = ["doubtful"] * (
                    row.pop("contested") or row["evidence"] < _DOUBTFUL or lone
                )
                doubts += _places(clouds, ion, self.fit.quasar)
                rows.append(row | {"notes": ",".join(filter(None, [shared["notes"], *doubts]))})
            ends = {"z_min": redshift_of(system.low), "z_max": redshift_of(system.high)}
            ends["z"] = redshift_of((system.low + system.high) / 2)
            unseen = {"absorber": -1, "n_components": 0, "flags": "not_detected,upper_limit"}
            for ion, limit in upper_limits(self.search.stages.phases, system).items():
                limits = {"ion": ion, "log_n_low": -math.inf, "log_n_high": limit}
                rows.append(shared | ends | unseen | limits)
        return rows

    def _notes(self, system: System) -> list[str]:
        """Return what kind of system it is."""
        groups = [group for group in system.groups if group[0].family.phase == "forest"]
        column = sum(10 ** cloud.log_n[0] for group in groups for cloud in group)
        kinds = {"damped": 20.3, "sub_damped": 19.0, "lyman_limit": 17.2}
        notes = [name for name, least in kinds.items() if column >= 10**least][:1]
        # Saturated lines alone do not prove such a column.
        notes *= any(e.family.thick or is_opaque(e) for group in groups for e in group)
        notes += ["galactic"] * (system.low < GALAXY_KMS)
        return notes + ["proximate"] * (GALAXY_KMS < system.high > self.fit.quasar - _PROXIMATE_KMS)

    def _measured(self, clouds: Sequence[Cloud], ion: str) -> Row:
        """Return where an ion of a system lies, and how sure its name is."""
        v, b = np.array([(cloud.velocity, cloud.b) for cloud in clouds]).T
        columns = [10 ** cloud.log_n[cloud.family.ions.index(ion)] for cloud in clouds]
        # A saturated cloud is opaque out to where its optical depth falls to 1.
        tau = strong_lines(ion)[1][0] * np.array(columns) / b
        reach = b * np.sqrt(np.log(np.maximum(tau, math.e)))
        family = clouds[0].family
        evidence = _evidence(family, ion)
        rival, against = family.rivals.get(ion) or ("", math.nan)
        return {
            "z": redshift_of(float(np.average(v, weights=columns))),
            "z_min": redshift_of((v - reach).min()),
            "z_max": redshift_of((v + reach).max()),
            "significance": significance(self.fit, clouds, ion),
            "evidence": evidence,
            "rival": rival,
            "rival_evidence": against,
            "contested": evidence - against < _DOUBTFUL,
        }

    def fit_info(self) -> dict[str, Any]:
        """Return what a fitter would leave, but for its covariance, with the tables."""
        chi2, rejected, poor = 0.0, [], []
        for arm in self.fit.arms:
            passed = self.model.for_spectrum(arm.number).transmission(arm.wavelength)
            chi2 += float((((arm.flux - arm.continuum * passed) / arm.error) ** 2).sum())
            places = arm.observation.pixels.index[arm.index[arm.spikes]]
            rejected += [
                (arm.number, *e) for e in zip(places, arm.wavelength[arm.spikes], strict=True)
            ]
            misfit = arm.misfit(passed)
            for start, end in runs(misfit > 1):
                poor.append(
                    (arm.number, *arm.wavelength[[start, end - 1]], misfit[start:end].mean())
                )
        names = list(plan_of(self.model).places)
        masked = sum(int((~each.pixels.good).sum()) for each in self.observations)
        return {
            "chi2": chi2,
            "nfev": self.fit.evaluations,
            "njev": self.fit.jacobians,
            "nit": 0,
            "n_pixels": sum(arm.size for arm in self.fit.arms),
            "n_bad_pixels": masked,
            "param_names": names,
            "param_cov": None,
            "x": np.array([getattr(self.model, name).value for name in names]),
            "criterion": np.empty(0, [("n_components", int), ("chi2", float), ("value", float)]),
            "noise": _records(
                [e.noise_row() for e in self.fit.arms], "scale correlation error_factor"
            ),
            "rejected": np.array(
                rejected, [("spectrum", int), ("pixel", int), ("wavelength", float)]
            ),
            "poor_regions": _records(poor, "low high reduced_chi2"),
            "intervals": np.empty(0, INTERVALS),
            "tables": self.tables(),
        }


def _records(rows: Sequence[tuple[Any, ...]], names: str) -> np.ndarray:
    return np.array(rows, [("spectrum", int), *((name, float) for name in names.split())])


def _absorber(clouds: Sequence[Cloud]) -> Absorber:
    """Return the absorber of some clouds of one family, with the lines that reach the data."""
    family: Family = clouds[0].family
    if family.phase == "unknown":
        return family.absorber
    v = [cloud.velocity for cloud in clouds]
    z = redshift_of(min(v) - _MARGIN_KMS), redshift_of(max(v) + _MARGIN_KMS)
    if not family.is_metal:
        return replace(family.absorber, z=z)
    kept = set(family.lines["wavelength"].tolist())
    seen = {line.ion for line in family.absorber.lines if line.wavelength in kept}
    lines = [e for e in family.absorber.lines if e.wavelength in kept or e.ion not in seen]
    return replace(family.absorber, lines=tuple(lines), z=z)


def _places(clouds: Sequence[Cloud], ion: str, quasar: float) -> list[str]:
    """Return whether all that shows of a metal lies in the forest, or in bands of the air."""
    family = clouds[0].family
    if not family.is_metal:
        return []
    own = [(e.f * e.wavelength, e.wavelength) for e in family.absorber.lines if e.ion == ion]
    strength, wavelength = np.transpose(own)
    x = C_KMS * np.log(wavelength) + clouds[0].velocity
    strength *= family.coverage.holds(x)
    x = x[strength >= strength.max() / 10]
    places = {"forest": (x < LYMAN_ALPHA + quasar).all(), "telluric": is_telluric(x).all()}
    return [name for name, on in places.items() if on]


def _opened(total: Row, flag: str) -> Row:
    """Return a total that is only an ``upper_limit`` or a ``lower_limit``."""
    flags = dict.fromkeys([*TOTAL_FLAGS.split(total["flags"]), flag], True)
    ends = {"log_n_high": math.inf}
    if flag == "upper_limit":
        # With both ends open, there is no limit to quote.
        high = total["log_n_high"]
        ends = {"log_n_low": -math.inf, "log_n_limit": high if high < math.inf else math.nan}
    return total | ends | {"flags": TOTAL_FLAGS.join(flags)}


def _evidence(family: Family, ion: str) -> float:
    """Return 2 ln of the odds for an ion's name, against lines without one. That of H I is NaN."""
    return min(family.evidence, family.ion_evidence.get(ion, math.inf))


def _table(rows: Sequence[Row], types: dict[str, type]) -> Table:
    return Table({n: np.array([row.get(n, np.nan) for row in rows], t) for n, t in types.items()})
