"""A finished fit, and the tables that follow from it."""

from __future__ import annotations

import math
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
from astropy import units as u
from astropy.table import Table
from astropy.wcs import WCS
from specutils import Spectrum

from astroqso.analysis.excitation import excitation_table
from astroqso.analysis.interlopers import interloper_table
from astroqso.analysis.tables import full_covariance, tables
from astroqso.models.absorption import AbsorptionModel
from astroqso.models.access import plan_of, values_of
from astroqso.models.builder.line_choice import LEFT_OUT
from astroqso.models.forward import fwhm_at
from astroqso.models.lsf import TabulatedLSF
from astroqso.models.numbers import KMS

# Real errors are seldom understated by more than this.
_IMPLAUSIBLE_NOISE = 3.0


@dataclass(eq=False, repr=False)
class Fit:
    """A fitted model, with the spectra, the fitter's ``fit_info`` and the settings.

    ``settings`` holds the job's top-level keys that are numbers or text, the seed among them.
    """

    model: AbsorptionModel
    spectra: list[Any]
    fit_info: dict[str, Any]
    settings: dict[str, Any] = field(default_factory=dict)
    fit_seconds: float = 0.0
    samples: Table | None = None
    rivals: Table | None = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"spectra": list(map(_arguments_of, self.spectra))}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, spectra=[Spectrum(**each) for each in state["spectra"]])
        # A pickle of an earlier release holds these without the columns that have come since.
        vars(self).pop("_tables", None)

    @cached_property
    def _tables(self) -> tuple[Table, Table]:
        return tables(self.model, self.fit_info.get("intervals", ()))

    @property
    def components(self) -> Table:
        """One row for each component and ion, as `component_table` gives."""
        return self._tables[0]

    @property
    def totals(self) -> Table:
        """Each ion's total column in each absorber, with its error and its 95 % interval."""
        return self._tables[1]

    @cached_property
    def interlopers(self) -> Table:
        """The ``wavelength``, ``b`` and observed ``ew`` of each unrelated line, with errors."""
        return interloper_table(self.model)

    @cached_property
    def excitation(self) -> Table:
        """Each molecule's total column and excitation temperatures. Atoms have no row."""
        return excitation_table(self.totals)

    @property
    def left_out(self) -> Table:
        """Each ``line`` of a bare ion that was not fitted, with its ``absorber`` and ``reason``."""
        rows = self.model.meta.get(LEFT_OUT) or None
        return Table(rows=rows, names=("absorber", "line", "reason"), dtype=(int, str, str))

    @property
    def total_spread(self) -> Table | None:
        """Each total's ``log_n_min`` and ``log_n_max`` among the ``rivals``, if sought."""
        if self.rivals is None:
            return None
        spread, rivals = self.totals["absorber", "ion", "log_n"], self.rivals
        ends = []
        for row in spread:
            own = rivals[(rivals["absorber"] == row["absorber"]) & (rivals["ion"] == row["ion"])]
            sums = np.bincount(own["rival"], 10 ** own["log_n"], rivals.meta["n_rivals"])
            ends.append([math.log10(end) if end else math.nan for end in (sums.min(), sums.max())])
        spread["log_n_min"], spread["log_n_max"] = np.transpose(ends)
        return spread

    @property
    def chi2(self) -> float:
        """The plain sum over the stated errors and all good pixels of the windows."""
        return self.fit_info["chi2"]

    @property
    def n_pixels(self) -> int:
        """The number of good pixels in the windows."""
        return self.fit_info["n_pixels"]

    @property
    def n_components(self) -> int:
        """The number of components in all absorbers."""
        return self.model.n_components

    @property
    def seed(self) -> int:
        """The seed that repeats the fit."""
        return self.fit_info["seed"]

    @property
    def finished(self) -> bool:
        """False if the fit was interrupted."""
        return self.fit_info["finished"]

    @property
    def criterion(self) -> Table:
        """The criterion's ``value`` at each ``n_components`` tried, if the number was chosen."""
        return Table(self.fit_info["criterion"])

    @property
    def noise(self) -> Table:
        """Each spectrum's ``scale`` of noise, neighbours' ``correlation`` and ``error_factor``."""
        return Table(self.fit_info["noise"])

    @property
    def rejected(self) -> Table:
        """The ``spectrum``, ``pixel`` and ``wavelength`` of each spike that was left out."""
        return Table(self.fit_info["rejected"], units={"wavelength": u.AA})

    @property
    def poor_regions(self) -> Table:
        """Where the fit is poor: ``spectrum``, ``low``, ``high`` and ``reduced_chi2``."""
        return Table(self.fit_info["poor_regions"], units={"low": u.AA, "high": u.AA})

    @property
    def windows(self) -> Table:
        """Each window's ``spectrum``, ``low``, ``high``, ``fwhm``, ``medium`` and ``lsf``."""
        plan, values, rows = plan_of(self.model), values_of(self.model), []
        for each in plan.windows:
            instrument = plan.instruments[each.spectrum]
            fwhm = fwhm_at(plan, values, each.spectrum, (each.low + each.high) / 2)
            kind = "tabulated" if isinstance(instrument.lsf, TabulatedLSF) else "gaussian"
            rows.append((each.spectrum, each.low, each.high, fwhm, instrument.medium, kind))
        names = ("spectrum", "low", "high", "fwhm", "medium", "lsf")
        return Table(rows=rows, names=names, units={"low": u.AA, "high": u.AA, "fwhm": KMS})

    @property
    def parameters(self) -> Table:
        """The ``name``, ``value`` and ``error`` of the instruments' and absorbers' parameters."""
        model, plan = self.model, plan_of(self.model)
        errors = np.sqrt(full_covariance(model).diagonal())
        skipped = {name for i in range(len(plan.windows)) for name in plan.coefficients(i)}
        rows = [
            (name, getattr(model, name).value, error, getattr(model, name).fixed)
            for name, error in zip(model.param_names, errors, strict=True)
            if name not in plan.places and name not in skipped
        ]
        names = ("name", "value", "error", "fixed")
        return Table(rows=rows or None, names=names, dtype=(str, float, float, bool))

    @property
    def warnings(self) -> list[str]:
        """What to know before trusting the numbers."""
        return [*self.fit_info["warnings"], *self._doubts()]

    def _doubts(self) -> list[str]:
        notes = [
            f"The column of {row['ion']} in absorber {row['absorber']} is uncertain: its lines are "
            f"saturated. Quote log N > {row['log_n_low']:.2f}; the truth may be lower than the "
            "fitted value, or far higher. Add a weaker line if there is one."
            for row in self.totals
            if "saturated,lower_limit" in row["flags"] and math.isfinite(row["log_n_low"])
        ]
        notes += [
            f"The residuals of spectrum {index} are {scale:.1f} times its stated errors, and are "
            "taken for noise. If the errors are right, look for blends, a wrong resolution or a "
            "range of z that is too narrow."
            for index, scale in self.fit_info["noise"][["spectrum", "scale"]].tolist()
            if scale > _IMPLAUSIBLE_NOISE
        ]
        for row in self.parameters:
            low, high = getattr(self.model, row["name"]).bounds
            if row["fixed"] or None in (low, high):
                continue
            if min(row["value"] - low, high - row["value"]) < 1e-4 * (high - low):
                notes.append(f"{row['name']} ended at a bound, {row['value']:g}.")
        if self.samples is not None and not self.samples.meta["converged"]:
            notes.append("The samples have not converged. Ask for more, or fix what is degenerate.")
        if self.rivals is not None and self.rivals.meta["n_rivals"] > 1:
            notes.append(
                f"{self.rivals.meta['n_rivals']} different decompositions fit about equally "
                "well. Trust the totals as far as they agree, and not the single components."
            )
        return notes


def _arguments_of(spectrum: Spectrum) -> dict[str, Any]:
    """Return what makes a spectrum again. The WCS that specutils derives does not pickle."""
    errors = spectrum.uncertainty
    return {
        "spectral_axis": spectrum.spectral_axis,
        "flux": spectrum.flux,
        # An uncertainty would take its spectrum along.
        "uncertainty": type(errors)(errors.array, unit=errors.unit, copy=False),
        "mask": spectrum.mask,
        "meta": spectrum.meta,
        "wcs": spectrum.wcs if isinstance(spectrum.wcs, WCS) else None,
    }
