"""The astropy fitter."""

from __future__ import annotations

import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
from astropy import units as u
from astropy.modeling import Model
from astropy.modeling.fitting import Fitter
from scipy.optimize import OptimizeResult

from astroqso.errors import AstroqsoWarning, InputError, Interrupted
from astroqso.fitting.absorption.fit import fit_absorption
from astroqso.fitting.any_model import fit_any_model, take_units
from astroqso.fitting.covariance import attach_covariance
from astroqso.fitting.inputs import Data, are_pieces, joined, spectra_in
from astroqso.fitting.products import Product, has_absorption, why_no_product
from astroqso.fitting.settings import Settings
from astroqso.models.absorption import AbsorptionModel
from astroqso.models.access import plan_of
from astroqso.models.astropy_continuum import leaves_of
from astroqso.models.orders import spectra_of
from astroqso.models.pixels import Pixels, angstroms
from astroqso.optimize.blas import one_blas_thread
from astroqso.optimize.strategy import check_count

_FIT_INFO = (
    *("success", "message", "nfev", "nit", "chi2", "fun", "n_pixels", "n_bad_pixels"),
    *("seed", "param_names", "param_cov", "x"),
)


class LastFit(NamedTuple):
    """A fit of absorption: the flat model, its spectra or else pixels, and the returned values."""

    model: AbsorptionModel
    data: list[Any]
    info: OptimizeResult
    settings: Settings
    seconds: float
    values: np.ndarray


class CMAESFitter(Fitter):
    """Find the least χ² of a model by an evolution strategy, without a good first guess.

    An absorption model runs in the compiled engine, by itself or times any astropy model, and
    `Result.from_fit` then gives its tables. Any other fittable model takes the path that
    :doc:`/any_model` describes. ``fixed``, ``tied``, ``bounds`` and ``ineqcons`` are honoured.

    Parameters
    ----------
    seed : int, optional
        The same seed gives the same fit, on any number of threads. Without one, each fit draws
        its own and records it in ``fit_info``.
    strategy : {"default", "paper", "cmaes", "moves", "local"}, optional
        "default" joins CMA-ES, the component moves of an absorption model, and a polish by least
        squares. "cmaes" leaves out the moves, "moves" leaves out CMA-ES, and "local" only
        polishes. "paper" is the pure strategy of Quast, Baade & Reimers (2005), from a random
        start.
    threads : int, optional
        How many threads may evaluate an absorption model.
    progress : callable, optional
        Called now and then with the stage's name, the fraction done or None, and the best χ².
    criterion : {"bic", "aicc"}, optional
        What chooses the number of an absorption model's components, where that is open.
    noise : {"estimate", "stated"}, optional
        Whether that choice and the errors allow for the noise that the spectrum shows, or trust
        the errors that it states.
    reject_spikes : bool, optional
        Whether an absorption model's fit leaves out spikes. By default it does so only where it
        chooses the number of components.
    interlopers : bool, optional
        Whether unrelated lines in the windows are fitted too. By default they are where the number
        of components is chosen.
    prior : {"physical", "flat"}, optional
        Whether what is known of b, N, the ion ratios and the continuum enters the fit
        (:doc:`/method/posterior`). By default it does where the number of components is chosen.
    samples : int, optional
        Sample an absorption model's posterior with emcee, until the chains converge or for at most
        so many steps. The table is ``fit_info.samples``.
    rivals : int, optional
        Search an absorption model again from so many random starts. ``fit_info.rivals`` lists the
        model and χ² of each decomposition that fits about as well as the best.
    max_evaluations : int, optional
        The most evaluations that CMA-ES may spend; before the moves, in an absorption model.
    budget : int, optional
        The most evaluations that the search of an absorption model may spend on moves and blends.
        A warning says if it ran out.
    **cmaes_options
        Any options of `~astroqso.optimize.CMAES`.

    Attributes
    ----------
    fit_info : scipy.optimize.OptimizeResult
        The last fit's ``success``, ``message``, ``chi2`` (also ``fun``), ``nfev``, ``nit``,
        ``n_pixels``, ``n_bad_pixels`` and ``seed``, and its free parameters' ``param_names``,
        values ``x`` and covariance ``param_cov``.

    Examples
    --------
    >>> import numpy as np
    >>> from astropy.modeling.models import Gaussian1D
    >>> from astroqso import CMAESFitter
    >>> x = np.linspace(0, 100, 200)
    >>> y = Gaussian1D(2.0, 71.0, 1.5)(x)
    >>> fitted = CMAESFitter(seed=1)(Gaussian1D(bounds={"mean": (0, 100)}), x, y)
    >>> fitted.parameters.round(6)
    array([ 2. , 71. ,  1.5])
    """

    supported_constraints: ClassVar[list[str]] = ["fixed", "tied", "bounds", "ineqcons"]
    _last: LastFit | None = None

    def __init__(
        self,
        seed: int | None = None,
        *,
        strategy: str = "default",
        threads: int | None = None,
        progress: Callable[[str, float | None, float], Any] | None = None,
        criterion: str = "bic",
        noise: str = "estimate",
        reject_spikes: bool | None = None,
        interlopers: bool | None = None,
        prior: str | None = None,
        samples: int = 0,
        rivals: int = 0,
        max_evaluations: int | None = None,
        budget: int | None = None,
        **cmaes_options: Any,
    ) -> None:
        # The base class's constructor wants an optimiser and a statistic, which do not apply.
        self.settings = Settings(
            seed=seed,
            strategy=strategy,
            threads=threads,
            progress=progress,
            criterion=criterion,
            noise=noise,
            reject_spikes=reject_spikes,
            samples=samples,
            rivals=rivals,
            max_evaluations=max_evaluations,
            options=cmaes_options,
            interlopers=interlopers,
            prior=prior,
            budget=budget,
        )
        self.fit_info = OptimizeResult(dict.fromkeys(_FIT_INFO))

    def __call__(
        self,
        model: Model,
        x: Any,
        y: Any = None,
        z: Any = None,
        weights: Any = None,
        *,
        maxiter: int | None = None,
        filter_non_finite: bool = False,
        inplace: bool = False,
        equivalencies: Any = None,
    ) -> Model:
        """Fit a model to a spectrum, to several at once, or to arrays.

        Points that are masked or not finite, or whose error or weight is not positive and finite,
        are left out and counted.

        Parameters
        ----------
        model : astropy.modeling.Model
            A fittable model with one or two inputs and one output.
        x : specutils.Spectrum, list of them, or array_like
            The spectra, or the first coordinate. The regions of one spectrum may come as a list.
        y, z : array_like, optional
            The values; or the second coordinate, and the values.
        weights : array_like, optional
            1/σ for each value. Without them, the covariance follows the scatter about the fit.
        maxiter : int, optional
            The most generations in one CMA-ES search.
        filter_non_finite : bool, optional
            Accepted as by astropy's fitters. Such points are left out in any case.
        inplace : bool, optional
            Whether to change and return ``model`` itself.
        equivalencies : list or dict, optional
            How to convert the coordinates to the units that the model expects.

        Returns
        -------
        astropy.modeling.Model
            A fitted copy, with ``cov_matrix`` and ``stds``.
        """
        self.fit_info, self._last = OptimizeResult(dict.fromkeys(_FIT_INFO)), None
        settings = self.settings.seeded()
        if maxiter is not None:
            limit = {"max_generations": check_count("maxiter", maxiter, 1)}
            settings = replace(settings, options=settings.options | limit)
        spectra = spectra_in(x)
        _check_call(model, spectra, y, z, weights)
        *inputs, values = (x, y) if z is None else (x, y, z)
        given = spectra or Data.from_arrays(tuple(inputs), values, weights)

        with one_blas_thread:
            if _is_compiled(model, settings):
                fitted, result = self._fit_absorption(model, given, settings)
            else:
                data = given if isinstance(given, Data) else Data.from_spectra(given)
                fitted, result = fit_any_model(model, data, settings, equivalencies)
        result.update(seed=settings.seed, fun=result.chi2)
        self.fit_info = result
        return _copy_fit(fitted, model) if inplace else fitted

    def _fit_absorption(
        self, model: Model, given: list[Any] | Data, settings: Settings
    ) -> tuple[Model, OptimizeResult]:
        """Fit an absorption model or its product with a continuum, and keep what a result needs."""
        began, product = time.perf_counter(), None
        if not isinstance(model, AbsorptionModel):
            product = Product(model, lambda: _arguments(given))
            model = product.flat
        if isinstance(given, Data):
            spectra, pixels, axis = [], [given.pixels()], given.inputs[0][given.good]
        else:
            spectra, axis = spectra_of(model, given), given[0].spectral_axis
            if len(spectra) > len(plan_of(model).instruments) == 1 and (
                product or are_pieces(spectra)
            ):
                spectra = [joined(spectra)]
            pixels = [Pixels.of(each) for each in spectra]

        def kept(flat: AbsorptionModel, info: OptimizeResult) -> tuple[Model, OptimizeResult]:
            info.update(seed=settings.seed, fun=info.chi2)
            fitted, shown = (flat, info) if product is None else product.restored(flat, info)
            if product is not None:
                plain = isinstance(given, Data) and given.unit is None
                middle = angstroms(axis[axis.size // 2 :][:1])
                middle = middle * u.AA if isinstance(axis, u.Quantity) else middle
                unit = None if plain else plan_of(flat).instruments[0].unit
                take_units(fitted, product.model, middle, unit)
            seconds, values = time.perf_counter() - began, fitted.parameters.copy()
            self._last = LastFit(flat, spectra or pixels, info, settings, seconds, values)
            return fitted, shown

        try:
            flat, info = fit_absorption(model, pixels, settings)
        except Interrupted as interrupt:
            raise Interrupted(kept(*interrupt.result)) from None
        for note in _doubts(flat, info):
            warnings.warn(note, AstroqsoWarning, stacklevel=3)
        return kept(flat, info)

    def __getstate__(self) -> dict[str, Any]:
        return {key: value for key, value in vars(self).items() if key != "_last"}


def _is_compiled(model: Model, settings: Settings) -> bool:
    """Return whether the engine can fit a model. If it has absorption and cannot, say why."""
    reason = why_no_product(model) if has_absorption(model) else ""
    if reason is None:
        return True
    cure = f" This model is no continuum times an AbsorptionModel: {reason}." * bool(reason)
    if settings.samples or settings.rivals:
        raise InputError(f"samples and rivals need an AbsorptionModel.{cure}")
    plans = (plan_of(leaf) for leaf in leaves_of(model) if isinstance(leaf, AbsorptionModel))
    if any(absorber.ranges for plan in plans for absorber in plan.absorbers):
        raise InputError(f'components = "auto" needs the compiled engine.{cure} Give their number.')
    if reason and (settings.interlopers or settings.prior == "physical"):
        raise InputError(f"Interlopers and priors need the compiled engine.{cure}")
    if reason:
        warnings.warn(
            f"The model is fitted outside the compiled engine, because {reason}. That is far "
            "slower, and has no moves to place components. The engine takes a continuum times one "
            "AbsorptionModel.",
            AstroqsoWarning,
            stacklevel=3,
        )
    return False


def _arguments(given: list[Any] | Data) -> tuple[Any, ...]:
    """Return what astropy gives an inequality after the model: the weights, x and y."""
    data = given if isinstance(given, Data) else Data.from_spectra(given)
    weights = data.weights[data.good] if data.weighted else None
    return weights, angstroms(data.inputs[0][data.good]), data.values[data.good]


def _doubts(model: AbsorptionModel, info: OptimizeResult) -> list[str]:
    """Return the warnings that only the tables of a fit show."""
    # They are a layer above the fit. This is the one import that leads upwards.
    from astroqso.analysis.fit_tables import Fit
    from astroqso.analysis.tables import rival_table

    rivals = rival_table(info.rivals) if "rivals" in info else None
    return Fit(model, [], info, samples=info.get("samples"), rivals=rivals)._doubts()


def _check_call(model: Any, spectra: list[Any], y: Any, z: Any, weights: Any) -> None:
    if not isinstance(model, Model):
        raise InputError(
            f"The first argument must be an astropy model, not {type(model).__name__}. "
            "Call fitter(model, spectrum) or fitter(model, x, y)."
        )
    if not getattr(model, "fittable", False):  # A model from `fix_inputs` does not say.
        raise InputError(f"{type(model).__name__} is not a fittable model.")
    if model.n_outputs != 1 or model.n_inputs > 2:
        raise InputError(
            f"The model has {model.n_inputs} inputs and {model.n_outputs} outputs. "
            "Only one or two inputs and one output can be fitted."
        )
    if spectra and not (y is None and z is None and weights is None):
        raise InputError("A spectrum brings its own flux and errors: give no y, z or weights.")
    if not spectra and y is None:
        raise InputError("Give a specutils Spectrum, a list of them, or both x and y.")
    if model.n_inputs == 2 and z is None:
        raise InputError("The model has two inputs. Call fitter(model, x, y, z).")
    if model.n_inputs == 1 and z is not None:
        raise InputError("The model has one input, but z was given. Pass weights by name.")


def _copy_fit(fitted: Model, model: Model) -> Model:
    """Put a fit's values, units and errors on the model that it was made from."""
    if fitted.param_names != model.param_names:
        raise InputError(
            "The fit chose the number of components, so the model cannot be changed in place. "
            "Leave out inplace, and use the model that is returned."
        )
    for name in model.param_names:
        source, target = getattr(fitted, name), getattr(model, name)
        if target.unit != source.unit:
            target._set_unit(source.unit, force=True)
        target.value = source.value
    if fitted.cov_matrix is None:  # Those of an earlier fit must not stay.
        attach_covariance(model, np.empty((0, 0)), [])
    else:
        attach_covariance(model, fitted.cov_matrix.cov_matrix, fitted.cov_matrix.param_names)
    return model
