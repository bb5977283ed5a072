"""The weight of each pixel in a fit, and the prior of each window's continuum."""

from __future__ import annotations

import math

import numpy as np

from astroqso.engine.arrays import B
from astroqso.engine.problem import Problem
from astroqso.engine.profiles import LYMAN_LIMIT
from astroqso.fitting.absorption.free_parameters import Arrangement
from astroqso.fitting.absorption.posterior.criterion import NoiseScale
from astroqso.fitting.absorption.posterior.likelihood import Objective
from astroqso.fitting.absorption.posterior.noise import Noise
from astroqso.fitting.absorption.posterior.outliers import find_spikes, local_misfit, tail_variances
from astroqso.fitting.absorption.posterior.surroundings import Surroundings
from astroqso.fitting.settings import Settings
from astroqso.models import forward
from astroqso.models.access import plan_of, values_of
from astroqso.models.pixels import runs
from astroqso.models.plan import Values

# A spike keeps a trace of weight, so that its residual can still be read.
_REJECTED = 1e-8
# Weights that change by less than this share, as an rms, move a penalty by about 2.
_SETTLED = 0.06
# Until its lines are fitted, a window that loses more than this share of its light would drag its
# continuum down. So the continuum is then held so many times as firmly.
_CROWDED, _FIRMLY = 0.03, 100.0
# A line that takes more than this share of the light is strong.
_STRONG = 0.5
# No model is exact: the instrument's profile, the zero level and the ties between ions are all
# slightly off. So each pixel's error grows by this share of the light that lines take from it. It
# was chosen on UVES data of S/N over 100, where less has interlopers patch up the named lines.
_FAULT = 0.01
# From this central optical depth on, a cloud may have damping wings or a Lyman break. These are as
# broad as the continuum's own features, so the envelope follows them unless they are divided out.
_THICK = 300.0
# Where no strong line is covered, a break counts from this optical depth on.
_BREAK = 0.01


class Weighting:
    """What is known of the noise of an objective's pixels.

    Unless the fit is ``plain`` least squares, each pixel is weighted so that its noise is 1.
    """

    def __init__(
        self, objective: Objective, values: Values, settings: Settings, plain: bool
    ) -> None:
        self.objective, self.plain = objective, plain
        self.estimating = settings.noise == "estimate"
        self.rejecting = bool(settings.reject_spikes)
        self.spikes = np.zeros(objective.n_pixels, dtype=bool)
        self.misfit, self._inflation = np.ones((2, objective.n_pixels))
        self._spectra = {
            index: Surroundings(objective, index, values, wide=not plain)
            for index in dict.fromkeys(window.spectrum for window in objective.windows)
        }
        self.around = [self._spectra[window.spectrum] for window in objective.windows]
        self._largest = int(np.bincount(objective.window).argmax())
        self._firmness = np.ones(len(objective.windows))  # of each continuum's prior
        self._b = 0.0  # of a typical line
        self._absorbed = np.zeros(objective.n_pixels)  # the light that lines take, over the error

    def noise(self, window: int) -> Noise:
        """Return the noise of a window."""
        return self.around[window].noise[window]

    def _variance(self, window: int) -> float:
        return self.noise(window).variance(self.around[window].line_sigma(window, self._b))

    @property
    def noise_scale(self) -> NoiseScale:
        """The level of the noise in the weighted χ²."""
        window = self._largest
        fine = self.noise(window).fine_share(self.around[window].line_sigma(window, self._b))
        return NoiseScale(self._variance(window) if self.plain else 1.0, fine)

    def _measured(self) -> list[Surroundings]:
        return [each for each in self._spectra.values() if self.estimating or not each.stated]

    def guess(self, b: float) -> None:
        """Weigh the pixels from the data alone, for lines of about this b."""
        objective, self._b = self.objective, b
        for each in self._measured():
            each.guess_noise()
        continuum = np.concatenate(
            [
                np.full(p.stop - p.start, np.quantile(objective.flux[p], 0.75))
                for p in objective.parts
            ]
        )
        if not self.plain:
            for each in self._spectra.values():
                each.find_continuum()
            for each in self._measured():
                each.find_sky()
                each.measure_noise(b)
            for index, each in self._spectra.items():
                continuum[objective.spectrum == index] = each.in_windows()[0]
            self._hold_continua(firmly=True)
            objective.line_densities = [each.line_density(i) for i, each in enumerate(self.around)]
        excess = (objective.flux - continuum) / objective.error
        self._find_outliers(np.maximum(excess, 0), excess, self.rejecting)
        self.misfit[:] = 1.0
        self._absorbed = np.maximum(-excess, 0.0)
        objective.weights = self._weights()

    def _hold_continua(self, firmly: bool) -> bool:
        """Give each fitted continuum its prior. Return whether any changed."""
        objective, changed = self.objective, False
        for index, around in enumerate(self.around):
            if objective.physical and objective.has_free_continuum(index):
                prior = around.continuum_prior(index, first=firmly)
                prior[1] *= _FIRMLY if firmly and around.mean_depth(index) > _CROWDED else 1.0
                prior[1] *= self._firmness[index]
                changed |= bool(np.any(prior != objective.continuum_priors[index]))
                objective.continuum_priors[index] = prior
        return changed

    def learn(
        self,
        problem: Problem,
        arrangement: Arrangement,
        rows: np.ndarray,
        type_ids: np.ndarray,
        spikes: bool = True,
    ) -> None:
        """Measure the noise again, and find poor regions and ``spikes``, from a fit's residuals."""
        objective = self.objective
        residuals, continuum = np.array(problem.predict(rows, type_ids)[:2]) / objective.weights
        named = ~arrangement.unrelated[type_ids]
        self._b = float(np.median(rows[named, B])) if named.any() else self._b
        parameters = arrangement.n_others + arrangement.sizes[type_ids].sum()
        excess = objective.flux / objective.error - continuum
        if objective.physical:
            self._redraw_envelopes(arrangement, rows[named], type_ids[named])
            # No source has a negative flux.
            self._firmness[np.unique(objective.window[continuum <= 0])] *= _FIRMLY
        # Within strong lines the residuals show the faults of the model and of the zero level.
        self._absorbed = residuals - excess
        strong = (self._absorbed > _STRONG * continuum) & (not self.plain)
        for each in self._measured():
            each.measure_noise(self._b, np.where(strong, np.nan, residuals), parameters)
        self._find_outliers(residuals, excess, self.rejecting and spikes)

    def _redraw_envelopes(
        self, arrangement: Arrangement, rows: np.ndarray, type_ids: np.ndarray
    ) -> None:
        """Draw the envelopes again, without the absorption of the thickest of some components."""
        plan, values = plan_of(arrangement.source), arrangement.values
        thick = np.zeros(len(type_ids), dtype=bool)
        for type_id in np.unique(type_ids):
            lines = forward.component_lines(plan, values, arrangement.types[type_id].component)
            depths = forward.widths_and_depths(lines, rows[type_ids == type_id])[1]
            limits = lines["profile"] == LYMAN_LIMIT
            thick[type_ids == type_id] = (depths > np.where(limits, _BREAK, _THICK)).any(axis=1)
        if thick.any():
            model = arrangement.model(rows[thick], type_ids[thick])
            for index, each in self._spectra.items():
                where = plan_of(model), values_of(model), index, each.wavelength
                each.find_continuum(forward.transmission(*where))

    def _find_outliers(self, residuals: np.ndarray, excess: np.ndarray, spikes: bool) -> None:
        """Renew the poor regions, and perhaps the ``spikes`` and the pixels in the tails."""
        objective = self.objective
        sky = np.ones(objective.n_pixels)
        for index, each in self._spectra.items():
            sky[objective.spectrum == index] = each.in_windows()[1]
        for index, part in enumerate(objective.parts):
            noise, sigma = self.noise(index), self.around[index].lsf_sigma(index)
            scale = noise.scale * np.sqrt(sky[part])
            scaled, above = residuals[part] / scale, excess[part] / scale
            if spikes:
                self.spikes[part] = find_spikes(scaled, above, sigma)
            if spikes and not self.plain:
                flux = objective.flux[part] / objective.error[part] / scale
                self._inflation[part] = sky[part] * tail_variances(above, flux)
            if not self.plain:
                scaled = residuals[part] * self._weight(index) * math.sqrt(self._variance(index))
                scaled /= noise.scale
            self.misfit[part] = local_misfit(np.where(self.spikes[part], 0, scaled), noise, sigma)

    def reweigh(self) -> bool:
        """Give the objective the weights and priors that follow. Return whether they are new."""
        weights = self._weights()
        change = np.sqrt(np.mean(np.log(weights / self.objective.weights) ** 2))
        if (not self.plain and self._hold_continua(firmly=False)) | (change > _SETTLED):
            self.objective.weights = weights
            return True
        return False

    def _weight(self, window: int) -> np.ndarray:
        """Return 1/σ of a window's pixels, in units of their stated errors."""
        part = self.objective.parts[window]
        return (self._variance(window) * self._inflation[part] + self._faults(part) ** 2) ** -0.5

    def _faults(self, part: slice) -> np.ndarray:
        """Return the model's own error at some pixels, in units of the stated one."""
        return _FAULT * self._absorbed[part] * self.estimating

    def _weights(self) -> np.ndarray:
        weights = np.where(self.spikes, _REJECTED, 1.0)
        for index, part in enumerate(() if self.plain else self.objective.parts):
            weights[part] *= self._weight(index)
        return weights

    def variances(self) -> np.ndarray:
        """Return the variance of each weighted residual; in a poor region, that of its misfit."""
        scales = np.array([self.noise(i).scale for i in range(len(self.around))])
        variances = scales[self.objective.window] ** 2 * self._inflation
        variances += 0.0 if self.plain else self._faults(slice(None)) ** 2
        variances *= self.objective.weights**2
        return variances * (self.misfit if self.estimating else 1.0)

    def noise_table(self) -> np.ndarray:
        """Return each spectrum's scale, its neighbours' correlation, and the factor on errors."""
        objective, rows = self.objective, []
        for index in range(len(objective.data)):
            windows = self._spectra[index].windows if index in self._spectra else []
            each = [
                (self.noise(i).scale, (*self.noise(i).correlations, 0.0)[0], self._variance(i))
                for i in windows
            ]
            scale, correlation, variance = np.median(each or [(1.0, 0.0, 1.0)], axis=0)
            rows.append((index, scale, correlation, math.sqrt(variance)))
        names = ("scale", "correlation", "error_factor")
        return np.array(rows, dtype=[("spectrum", int), *((name, float) for name in names)])

    def rejected_table(self) -> np.ndarray:
        """Return the spikes, with their places in the spectra as given."""
        objective = self.objective
        columns = (
            a[self.spikes] for a in (objective.spectrum, objective.index, objective.wavelength)
        )
        rows = sorted(set(zip(*columns, strict=True)))
        return np.array(rows, dtype=[("spectrum", int), ("pixel", int), ("wavelength", float)])

    def poor_table(self) -> np.ndarray:
        """Return the poor regions, each with its residuals' mean square over the noise's."""
        objective, rows = self.objective, []
        for index, (window, part) in enumerate(
            zip(objective.windows, objective.parts, strict=True)
        ):
            wavelength, misfit = objective.wavelength[part], self.misfit[part]
            # Regions within about four FWHM of each other are reported as one.
            gap = 10 * max(self.around[index].lsf_sigma(index), 1)
            spans: list[list[int]] = []
            for start, end in runs(misfit > 1):
                if spans and start - spans[-1][1] < gap:
                    start = spans.pop()[0]
                spans.append([start, end])
            for start, end in spans:
                rows.append(
                    (window.spectrum, *wavelength[[start, end - 1]], misfit[start:end].mean())
                )
        names = ("low", "high", "reduced_chi2")
        return np.array(rows, dtype=[("spectrum", int), *((name, float) for name in names)])
