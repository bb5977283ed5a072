"""The result of a whole sight line."""

from __future__ import annotations

import math
import os
from functools import cached_property
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy import units as u
from astropy.table import Table, vstack

from astroqso.errors import InputError
from astroqso.io.files import atomic_write
from astroqso.io.results.sightline_report import sightline_html, sightline_text
from astroqso.models.access import plan_of, values_of
from astroqso.models.lsf import TabulatedLSF
from astroqso.models.numbers import whole
from astroqso.models.pixels import Pixels
from astroqso.pipeline.result import Result

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Sightline(Result):
    """A `Result` of all the absorption towards one quasar, as `fit_sightline` returns it.

    Its model has no covariance matrix, which would be too large. The errors are in the tables.
    """

    @cached_property
    def _tables(self) -> tuple[Table, Table]:
        return self.fit_info["tables"]["components"], self.fit_info["tables"]["totals"]

    @cached_property
    def interlopers(self) -> Table:
        """The ``wavelength``, ``b`` and observed ``ew`` of each line that has no name."""
        return self.fit_info["tables"]["interlopers"]

    @property
    def systems(self) -> Table:
        """One row for each system and ion, with its total column or its upper limit."""
        return self.fit_info["tables"]["systems"]

    @property
    def parameters(self) -> Table:
        """The ``name`` and ``value`` of the instruments' parameters, all of which are fixed."""
        places = plan_of(self.model).places
        rows = [(n, v, 0.0, True) for n, v in values_of(self.model).items() if n not in places]
        names = ("name", "value", "error", "fixed")
        return Table(rows=rows or None, names=names, dtype=(str, float, float, bool))

    @cached_property
    def pixels(self) -> Table:
        """Each pixel's data, ``continuum`` and ``model``, which are NaN if not ``fitted``."""
        plan, parts = plan_of(self.model), []
        for index, spectrum in enumerate(self.spectra):
            pixels, model = Pixels.of(spectrum), self.model.for_spectrum(index)
            windows = [(each.low, each.high) for each in plan.windows if each.spectrum == index]
            fitted = pixels.good & pixels.within(windows)
            fitted &= ~pixels.within(plan.instruments[index].exclude)
            continuum, passed = np.full((2, fitted.size), np.nan)
            continuum[fitted] = model.continuum(pixels.wavelength[fitted])
            passed[fitted] = model.transmission(pixels.wavelength[fitted])
            columns = {
                "spectrum": np.full(fitted.size, index),
                "wavelength": pixels.wavelength * u.AA,
            }
            columns |= {"flux": pixels.flux, "error": pixels.error, "continuum": continuum}
            parts.append(Table(columns | {"model": continuum * passed, "fitted": fitted}))
        return vstack(parts)

    def _doubts(self) -> list[str]:
        # A sight line has dozens of saturated totals, and their flags say so.
        return []

    def absorbers_of(self, system: int) -> list[int]:
        """Return the numbers that a system's absorbers have in the model and in ``components``."""
        count = int(self.systems["system"].max(initial=-1)) + 1
        if not count:
            raise InputError("The sight line has no systems.")
        whole("system", system, 0, count - 1)
        return sorted({int(row["absorber"]) for row in self.totals if row["system"] == system})

    def system_keys(self, system: int) -> dict[str, Any]:
        """Return the keywords with which `decompose` refits one system in windows of its own.

        Parameters
        ----------
        system : int
            Its number in ``systems``.

        Returns
        -------
        dict
            ``spectra`` and ``absorbers``, as in a job. Use them as
            ``decompose(result.spectra, **keys)``.
        """
        plan, values, absorbers = plan_of(self.model), values_of(self.model), []
        for index in self.absorbers_of(system):
            gas, start = (
                plan.absorbers[index],
                self.components[self.components["absorber"] == index],
            )
            seen = [e for e in gas.lines if any(plan.covered(e, z) for z in start["z"])]
            start = start[np.isin(start["ion"], [line.ion for line in seen])]
            if seen:
                absorbers.append(
                    {
                        "lines": list(dict.fromkeys(line.ion for line in seen)),
                        "z": list(gas.z or ()),
                        "components": "auto",
                        "start": start["component", "ion", "z", "b", "log_n"],
                    }
                )
        if not absorbers:
            raise InputError(f"System {system} shows no lines, so there is nothing to refit.")
        spectra = []
        for index, instrument in enumerate(plan.instruments):
            keys: dict[str, Any] = {"medium": instrument.medium}
            keys |= {"heliocentric": instrument.heliocentric, "exclude": list(instrument.exclude)}
            keys["average_pixels"] = instrument.pixel_width is not None
            for name in ("resolution", "shift", "zero_level"):
                keys[name] = values.get(f"{name}_{index}")
            if isinstance(instrument.lsf, TabulatedLSF):
                keys["lsf"] = instrument.lsf
            elif instrument.lsf is not None:
                axis = self.spectra[index].spectral_axis.to_value(u.AA, u.spectral())
                keys["resolution"] = keys["resolution"] * instrument.lsf(axis)
            spectra.append({key: value for key, value in keys.items() if value is not None})
        return {"spectra": spectra, "absorbers": absorbers}

    def plot(self, kind: str = "fit", **keywords: Any) -> Figure:
        """Draw the labelled spectrum, or one system.

        Parameters
        ----------
        kind : {"fit"}, optional
            A sight line has no other.
        **keywords
            ``system``, a number in ``systems``, for its velocity stack. Or else ``wavelengths``,
            the two ends in Å of the range to show; all of it by default.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from astroqso.plotting.atlas import Atlas

        if kind != "fit" or len(keywords) > 1 or keywords.keys() - {"system", "wavelengths"}:
            raise InputError(
                'A sight line draws only its "fit": of one system, or some wavelengths.'
            )
        if "system" in keywords:
            self.absorbers_of(keywords["system"])
            return Atlas(self).system_page(keywords["system"])
        return Atlas(self).overview(keywords.get("wavelengths", (0.0, math.inf)))

    def write_atlas(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Write a PDF of the labelled spectrum, and of each system's velocity stack.

        Parameters
        ----------
        path : path-like
            The file to make, such as ``"atlas.pdf"``.
        overwrite : bool, optional
            Whether a file that exists may be replaced.
        """
        from astroqso.plotting.atlas import Atlas

        with atomic_write(path, overwrite) as temporary:
            Atlas(self).write(temporary)

    def __str__(self) -> str:
        return sightline_text(self, self.systems, self.warnings)

    def _repr_html_(self) -> str:
        figure: Any = self.plot()
        return sightline_html(self, self.systems, figure._repr_png_())
