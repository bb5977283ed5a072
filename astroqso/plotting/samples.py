"""The corner plot of a fit's samples."""

from __future__ import annotations

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.figure import Figure

from astroqso.constants import C_KMS
from astroqso.errors import InputError, unknown
from astroqso.models.access import plan_of, values_of
from astroqso.plotting import canvas
from astroqso.plotting.canvas import PLAIN, SIZE

if TYPE_CHECKING:
    from astroqso.analysis.fit_tables import Fit

_DEFAULT_COUNT = 9
_UNITS = {"b": "km/s", "shift": "km/s", "temperature": "K", "delta_alpha": "ppm"}


def plot_corner(fit: Fit, parameters: Sequence[str] | None = None) -> Figure:
    """Draw a fit's samples, each parameter against each other. It needs the ``corner`` package.

    Parameters
    ----------
    fit : Result
        One that has samples.
    parameters : list of str, optional
        Columns of ``fit.samples``. By default the first nine, leaving out the continuum's.

    Returns
    -------
    matplotlib.figure.Figure
    """
    samples = fit.samples
    if samples is None:
        raise InputError("This fit has no samples. Fit with samples = 2000, for example.")
    try:
        import corner
    except ImportError:
        raise InputError(
            "A corner plot needs the corner package, from astroqso's sampling extra. Run "
            '`pip install corner`, or `pip install ".[sampling]"` in astroqso\'s source folder.'
        ) from None
    plan = plan_of(fit.model)
    moving = [name for name in samples.colnames if np.ptp(samples[name]) > 0]
    notes = [] if samples.meta.get("converged", True) else ["The samples have not converged."]
    if parameters is None:
        continuum = {name for i in range(len(plan.windows)) for name in plan.coefficients(i)}
        wanted = [name for name in moving if name in fit.model.param_names]
        wanted = [name for name in wanted if name not in continuum] or wanted
        parameters = wanted[:_DEFAULT_COUNT]
        if len(wanted) > len(parameters):
            notes.append(f"The first {len(parameters)} of {len(wanted)} parameters")
    names = [parameters] if isinstance(parameters, str) else list(parameters)
    for name in names:
        if name not in moving:
            raise unknown("sampled parameter", name, moving)
    if not names or len(samples) <= len(names):
        raise InputError("A corner plot needs a parameter, and more samples than parameters.")

    columns, truths, labels = zip(*(_column(fit, name) for name in names), strict=True)
    side = 1.6 + 1.25 * max(len(names), 2)
    figure = canvas.new_figure(side, side)
    corner.corner(
        np.column_stack(columns),
        fig=figure,
        labels=labels,
        label_kwargs=PLAIN,
        # With one parameter, corner fails on the best value, so it is drawn below.
        truths=truths if len(names) > 1 else None,
        truth_color=canvas.VERMILION,
        color=canvas.BLUE,
        # The contours that hold as much as 1 σ and 2 σ do in one dimension.
        levels=(0.683, 0.954),
        quantiles=(0.159, 0.841),
        plot_datapoints=False,
        smooth=1.0,
        max_n_ticks=3,
        labelpad=0.15,
        quiet=True,
    )
    if len(names) == 1 and truths[0] is not None:
        figure.axes[0].axvline(truths[0], color=canvas.VERMILION)
    near, far = 1.0 / side, 1 - 0.2 / side
    figure.subplots_adjust(near, near, far, far, 0.06, 0.06)
    for ax in figure.axes:
        ax.tick_params(labelsize=SIZE - 1)
    figure.text(far, far, "\n".join(notes), ha="right", va="top", **PLAIN)
    return figure


def _column(fit: Fit, name: str) -> tuple[np.ndarray, float | None, str]:
    """Return a parameter's samples, its best value and its label. A redshift turns to velocity."""
    assert fit.samples is not None
    values, best = np.array(fit.samples[name], dtype=float), values_of(fit.model).get(name)
    kind = name.rpartition("_")[0]
    if kind == "z" and best is not None:
        return C_KMS * (values - best) / (1 + best), 0.0, f"Δ{name} (km/s)"
    return values, best, f"{name} ({_UNITS[kind]})" if kind in _UNITS else name
