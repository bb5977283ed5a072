"""The result of a fit, as users see it."""

from __future__ import annotations

import copy
import os
import warnings
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING, Any

from astropy.table import Table

from astroqso import __version__
from astroqso.analysis.fit_tables import Fit
from astroqso.analysis.velocity import velocities, with_zero
from astroqso.errors import AstroqsoWarning, InputError, unknown
from astroqso.io.files import atomic_write, expanded
from astroqso.io.results import export
from astroqso.io.results.report import headline, report_html, report_text
from astroqso.models.access import plan_of
from astroqso.pipeline.from_fit import result_arguments

if TYPE_CHECKING:
    from astropy.modeling import Model
    from matplotlib.figure import Figure

    from astroqso.fitting.fitter import CMAESFitter

TABLES = ("components", "totals", "measurements", "interlopers", "excitation")
FIGURES = ("fit", "overview", "windows", "excitation", "criterion", "corner")
_MOST_STACKS = 12


class Result(Fit):
    """A fit, as `decompose`, `fit_job` and `Result.read` return it.

    Print it for a report. :doc:`/reference/outputs` describes each table's columns.

    Attributes
    ----------
    model : AbsorptionModel
        The fitted model, with its bounds, ties and covariance.
    spectra : list of specutils.Spectrum
        The data.
    fit_info : dict
        As `CMAESFitter` left it.
    settings : dict
        The seed, the strategy and the other keywords of `decompose` that steer the fit.
    fit_seconds : float
        How long the fit took.
    samples : astropy.table.Table or None
        Draws from the posterior, with a column for each parameter, if they were asked for.
    rivals : astropy.table.Table or None
        The components of the decompositions that fit about equally well, if they were asked for.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> import numpy as np
    >>> from astroqso import AbsorptionModel, GaussianLSF, Result, Voigt
    >>> from astroqso import decompose, simulate_spectrum
    >>> truth = AbsorptionModel(Voigt("MgII 2796", 1.0, 5, 12.5), GaussianLSF(50_000))
    >>> spectrum = simulate_spectrum(truth, np.arange(5586, 5600, 0.04), seed=1)
    >>> result = decompose(spectrum, "MgII 2796", z=1.0, seed=1)
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     result.write(pathlib.Path(folder, "result.asdf"))
    ...     again = Result.read(folder)
    >>> again.n_components, again.chi2 == result.chi2
    (1, True)
    """

    @cached_property
    def measurements(self) -> Table:
        """Each line's equivalent width and the like, measured on the data."""
        from astroqso.analysis.measure.table import measure

        return measure(self)

    def write(self, path: str | os.PathLike[str], *, overwrite: bool = False) -> None:
        """Save the whole result as ASDF, for `read`.

        Parameters
        ----------
        path : path-like
            The file to make, such as ``"result.asdf"``.
        overwrite : bool, optional
            Whether a file that exists may be replaced.

        Raises
        ------
        InputError
            If the model has an inequality, or a tie that is a function and not a `Tie`.
        """
        from astroqso.io.results.asdf_file import write_result

        write_result(self, path, overwrite)

    @classmethod
    def from_fit(cls, fitter: CMAESFitter, fitted: Model) -> Result:
        """Return the result of a fitter's last fit, as `decompose` would.

        Parameters
        ----------
        fitter : CMAESFitter
            It has fitted an absorption model, or its product with a continuum.
        fitted : astropy.modeling.Model
            What it returned.

        Returns
        -------
        Result
        """
        return cls(**result_arguments(fitter, fitted))

    @classmethod
    def read(cls, path: str | os.PathLike[str]) -> Result:
        """Open a saved result.

        Parameters
        ----------
        path : path-like
            A file from `write`, or the folder that ``astroqso fit`` wrote.

        Returns
        -------
        Result
            Its ``model`` and ``spectra`` can go to `CMAESFitter` again.

        Raises
        ------
        InputError
            If the file is damaged, or has the format of a later release.
        """
        from astroqso.io.results.asdf_file import read_result

        stored = read_result(path)
        if "tables" in stored["fit_info"]:
            from astroqso.pipeline.sightline_result import Sightline

            return Sightline(**stored)
        return cls(**stored)

    def export(
        self,
        path: str | os.PathLike[str],
        format: str | None = None,
        *,
        table: str = "components",
        overwrite: bool = False,
    ) -> None:
        """Write a table for another program, or the model for VPFIT.

        Parameters
        ----------
        path : path-like
            The file to make.
        format : {"csv", "ecsv", "fits", "latex", "fort.13", "fort.26"}, optional
            By default, that of the file's suffix.
        table : str, optional
            ``"components"``, ``"totals"``, ``"measurements"``, ``"interlopers"``, ``"excitation"``,
            or a sight line's ``"systems"``. VPFIT's formats hold only the components.
        overwrite : bool, optional
            Whether a file that exists may be replaced.
        """
        content = self._exported(export.chosen_format(expanded(path), format), table)
        with atomic_write(path, overwrite) as temporary:
            temporary.write_bytes(content)

    def _exported(self, format: str, name: str) -> bytes:
        known = (*TABLES, *["systems"] * hasattr(self, "systems"))
        if name == "systems" and name not in known:
            raise InputError("Only a whole sight line has systems. This fit has totals.")
        if name not in known:
            raise unknown("table", name, known)
        table = getattr(self, name)
        if not self.finished:
            warnings.warn(
                "The fit was interrupted, and is unfinished.", AstroqsoWarning, stacklevel=3
            )
            table = Table(table, meta={"finished": False})
        if format == "fits":
            header = {"CREATOR": f"astroqso {__version__}", "CHI2": self.chi2}
            header |= {"N_PIXELS": self.n_pixels, "FINISHED": self.finished}
            return export.fits_bytes(table, name, header)
        if format.startswith("fort"):
            from astroqso.io.vpfit import fort13_text, fort26_text

            if name != "components":
                raise InputError(f"A {format} holds the components, not the {name}.")
            text = fort13_text(self) if format == "fort.13" else fort26_text(self)
        elif format == "latex":
            text = export.latex_text(table, headline(self).replace("χ²", "chi2"))
        else:
            text = export.csv_text(table) if format == "csv" else export.ecsv_text(table)
        return text.encode(errors="backslashreplace")

    def relative_to(self, z: float) -> Result:
        """Return this result with another zero of velocity, in its tables and its figures.

        Parameters
        ----------
        z : float
            The redshift of zero velocity, for each absorber within 2000 km/s of it. By default,
            an absorber's zero is its component with the largest column.

        Returns
        -------
        Result
        """
        moved = replace(self, model=with_zero(self.model, z), fit_info=copy.copy(self.fit_info))
        # A whole sight line stores its tables.
        if tables := self.fit_info.get("tables"):
            components = tables["components"].copy()
            components["velocity"] = velocities(components, moved.model)
            moved.fit_info["tables"] = tables | {"components": components}
        return moved

    def plot(self, kind: str = "fit", **keywords: Any) -> Figure:
        """Draw the result.

        Parameters
        ----------
        kind : {"fit", "overview", "windows", "excitation", "criterion", "corner"}, optional
            A velocity stack, the observed flux with its continuum, the normalised fit against
            wavelength, a molecule's excitation diagram, the criterion against the number of
            components, or the samples.
        **keywords
            For the function of that name, as `~astroqso.plotting.plot_fit` takes the ``axes`` to
            draw on.

        Returns
        -------
        matplotlib.figure.Figure
        """
        from astroqso import plotting

        if kind not in FIGURES:
            raise unknown("kind of figure", kind, FIGURES)
        return getattr(plotting, f"plot_{kind}")(self, **keywords)

    def edit(self, out: str | os.PathLike[str] | None = None, *, overwrite: bool = False) -> Any:
        """Open the result in a window, to look at it and correct it by hand (:doc:`/editing`).

        A script waits until the window is closed. Jupyter needs ``%matplotlib widget``.

        Parameters
        ----------
        out : path-like, optional
            The folder to save into. By default it is a new one, ``result_edited``.
        overwrite : bool, optional
            Whether a result in that folder may be replaced.

        Returns
        -------
        object
            The window. Its ``result`` is the edited one, and this one stays as it is.

        Raises
        ------
        InputError
            If no window can be shown. The message says what to do.
        """
        from astroqso.editor.window import show

        return show(self, out=out, overwrite=overwrite)

    def __repr__(self) -> str:
        return f"<Result: {headline(self)}>"

    def __str__(self) -> str:
        return report_text(self, self.warnings)

    def _repr_html_(self) -> str:
        # The stacks of many absorbers would not suit one figure.
        kind = "fit" if len(plan_of(self.model).named) <= _MOST_STACKS else "overview"
        try:
            figure: Any = self.plot(kind)
        except InputError:
            return report_html(self)
        return report_html(self, figure._repr_png_())
