"""Equivalent widths, apparent columns, velocity widths and limits, from a fit and its data."""

from __future__ import annotations

import math
from typing import TYPE_CHECKING, Any

import numpy as np
from astropy import units as u
from astropy.table import Table
from scipy.special import ndtr

from astroqso.analysis.flags import MEASUREMENT_FLAGS
from astroqso.analysis.measure.features import Feature, Sightline, Strip, edges_of
from astroqso.analysis.measure.normalized import ModelParts
from astroqso.analysis.tables import LN_10, full_covariance
from astroqso.constants import C_KMS, FWHM_PER_SIGMA, TAU_SCALE
from astroqso.engine.arrays import Z
from astroqso.engine.profiles import ROOT_PI
from astroqso.models.forward import widths_and_depths
from astroqso.models.numbers import KMS

if TYPE_CHECKING:
    from astroqso.analysis.fit_tables import Fit

_SIGMAS = 3.0
# Absorption so far beyond the noise is there, even if the fit cannot share it out among the lines.
_PLAIN_SIGMAS = 10.0
# The model has no shape to offer for a line narrower than this equivalent width, in km/s.
_ABSENT = 1e-3
# Where other lines pass less than this, the data say too little of the line that is measured.
_HIDDEN = 0.2
# A flaw is flagged if it touches more than this share of a line.
_SHARE = 0.05
# An apparent column is a lower limit if it misses so many dex of the model's own.
_MISSED_DEX = 0.05

_LABELS = {"absorber": int, "line": str, "spectrum": int, "ion": str}
_UNITS = {
    **{"wavelength": u.AA, "f": None, "z": None, "v_low": KMS, "v_high": KMS},
    **dict.fromkeys(("ew", "ew_err", "ew_model", "ew_model_err", "ew_limit"), u.AA),
    **dict.fromkeys(("log_n_aod", "log_n_aod_err", "log_n_limit")),
    **dict.fromkeys(("dv90", "dv90_err"), KMS),
}


def measure(fit: Fit) -> Table:
    """Measure each transition of a fit in each spectrum that shows it.

    Parameters
    ----------
    fit : Fit

    Returns
    -------
    astropy.table.Table
        A row for each absorber, transition and spectrum: the rest equivalent width of the data
        (``ew``) and of the model (``ew_model``), the apparent column (``log_n_aod``), Δv90
        (``dv90``), their 1 σ errors, 3 σ limits for a line that is not detected, and ``flags``.
        What does not apply is NaN. See :doc:`/measurements`.
    """
    sightline, covariance = Sightline(fit), full_covariance(fit.model)
    if not len(fit.fit_info["param_names"]):  # Nothing was free, so only the data are uncertain.
        covariance = np.zeros(covariance.shape)
    parts = ModelParts(sightline, covariance.diagonal())
    rows = []
    for absorber, features in enumerate(sightline.features):
        for feature in features:
            for spectrum in range(len(sightline.data)):
                strip = sightline.strip(spectrum, *sightline.extent(absorber, feature, spectrum))
                if strip is not None and strip.fitted.any():
                    rows.append(_Line(parts, covariance, absorber, feature, strip).row())
    types = _LABELS | dict.fromkeys(_UNITS, float) | {"flags": str}
    columns = {n: np.array([row.get(n, np.nan) for row in rows], t) for n, t in types.items()}
    return Table(columns, units={name: unit for name, unit in _UNITS.items() if unit})


class _Line:
    """One transition in one spectrum.

    ``passed`` is the data as they would be with this line alone: its model, plus the residuals
    over the continuum and the other lines. Where there is no residual to add, the model stands.
    """

    def __init__(
        self,
        parts: ModelParts,
        covariance: np.ndarray,
        absorber: int,
        feature: Feature,
        strip: Strip,
    ) -> None:
        self.parts, self.covariance, self.strip = parts, covariance, strip
        self.absorber, self.feature = absorber, feature
        sightline = parts.sightline
        self.z = sightline.redshifts[absorber]
        self.edges = edges_of(C_KMS * np.log(strip.true / (feature.wavelength * (1 + self.z))))
        self.steps = np.diff(self.edges)

        self.flux, self.own, others = parts.on_strip(strip, absorber, feature)
        self.others = others.values
        self.used = strip.fitted & (self.others > _HIDDEN) & (strip.continuum > 0)
        zero_level = sightline.values.get(f"zero_level_{strip.spectrum}", 0.0)
        continuum = strip.continuum * (1 - zero_level) * self.others
        self.gain = self.used / np.where(self.used, continuum, 1.0)
        residuals = np.where(self.used, strip.flux - self.flux.values, 0.0)
        self.passed = self.own.values + self.gain * residuals

        noise = sightline.noise[strip.spectrum]
        self.sigma = np.where(self.used, strip.error, 0.0)
        self.pixel_noise = self.gain * self.sigma * noise["scale"]
        self.sigma *= noise["error_factor"]
        if sightline.fit.settings.get("noise") != "stated":
            self.sigma *= np.sqrt(strip.misfit)

    def _variance(self, gradient: np.ndarray) -> float:
        return float(np.maximum(gradient @ self.covariance @ gradient, 0))

    def error(self, weights: np.ndarray) -> float:
        """Return the error of ``weights @ passed``.

        A fit's residuals are independent of its parameters, and have the data's variance less the
        model's. That accounts for the continuum and the blends, though they share these pixels.
        """
        by_flux = weights * self.gain
        left = np.sum((by_flux * self.sigma) ** 2) - self._variance(by_flux @ self.flux.jacobian)
        return math.sqrt(self._variance(weights @ self.own.jacobian) + np.maximum(left, 0))

    def row(self) -> dict[str, Any]:
        """Return all that is measured."""
        feature, angstroms = self.feature, self.feature.wavelength / C_KMS
        width, error = float(self.steps @ (1 - self.passed)), self.error(self.steps)
        whole, gradient = self.parts.width(self.absorber, feature)
        cells = {
            **{"absorber": self.absorber, "line": feature.name, "spectrum": self.strip.spectrum},
            **{"ion": feature.ion, "wavelength": feature.wavelength, "f": feature.f, "z": self.z},
            **{"v_low": self.edges[0], "v_high": self.edges[-1]},
            **{"ew": width * angstroms, "ew_err": error * angstroms},
        }
        if self.parts.sightline.members(self.absorber, feature.ion):
            cells["ew_model"] = whole * angstroms
            cells["ew_model_err"] = math.sqrt(self._variance(gradient)) * angstroms
        modelled = whole > _ABSENT
        shares = self.steps * ((1 - self.own.values) / whole if modelled else self._assumed())
        seen = min(shares.sum(), 1.0)

        noise = np.linalg.norm(self.steps * self.gain * self.sigma)
        plain = (self.steps * self.used) @ (1 - self.passed) > _PLAIN_SIGMAS * noise
        weak, saturated = width <= _SIGMAS * error, False
        if plain or not weak:
            measured, saturated = self._apparent(seen)
            cells |= measured
        # Only a model can speak, with its own error, for the pixels that are not used.
        elif (share := seen if modelled else shares @ self.used) > _SHARE and error > 0:
            limit = (max(width, 0.0) + _SIGMAS * error) / share
            cells["ew_limit"] = limit * angstroms
            cells["log_n_limit"] = self.parts.column(self.absorber, feature, limit)
        flags = {
            "upper_limit": weak and not plain,
            "assumed": not self.parts.sightline.members(self.absorber),
            "saturated": saturated,
            "degenerate": weak and plain,
            "blended": shares @ (1 - self.others) > _SHARE,
            "masked": shares @ ~self.strip.fitted > _SHARE,
            "truncated": seen < 1 - _SHARE,
            "poor_fit": shares @ (self.strip.misfit > 1) > _SHARE,
        }
        return cells | {"flags": MEASUREMENT_FLAGS.join(flags)}

    def _assumed(self) -> np.ndarray:
        """Return the profile of equal thin lines at the components' places, with unit area."""
        sightline, true = self.parts.sightline, self.strip.true
        lines, rows = sightline.gas(self.absorber, self.feature)
        lsf_width = sightline.fwhm(self.strip.spectrum, true.mean()) / FWHM_PER_SIGMA
        b = np.hypot(widths_and_depths(lines, rows)[0][:, :1], math.sqrt(2) * lsf_width)
        offsets = C_KMS * np.log(true / (self.feature.wavelength * (1 + rows[:, [Z]])))
        return (np.exp(-((offsets / b) ** 2)) / (ROOT_PI * b)).mean(axis=0)

    def _apparent(self, seen: float) -> tuple[dict[str, float], bool]:
        """Return the apparent column and Δv90, and whether the line is saturated."""
        if not self.used.any():
            return {}, False
        floor = np.where(self.used, self.pixel_noise, np.median(self.pixel_noise[self.used]))
        floor = np.minimum(floor, 0.5)
        depth = -np.log(np.maximum(self.passed, floor)) * self.steps
        expected = -np.log(np.maximum(self.own.values, floor)) * self.steps
        total = depth.sum()
        if not total > 0:
            return {}, False
        # Slopes from the model, which has no noise. A pixel counts only when above the floor.
        gradient = (
            self.steps * ndtr(self.own.values / floor - 1) / np.maximum(self.own.values, floor)
        )
        per_column = TAU_SCALE * ROOT_PI * self.feature.f * self.feature.wavelength
        cells = {
            "log_n_aod": math.log10(total / per_column),
            "log_n_aod_err": self.error(gradient) / total / LN_10,
        }
        cells["dv90"], cells["dv90_err"] = self._dv90(depth, expected, gradient)
        lines, rows = self.parts.sightline.gas(self.absorber, self.feature)
        true = per_column * (10 ** rows[:, lines["slot"][0]]).sum() * seen
        black = (np.maximum(self.passed, self.own.values - 2 * floor) < floor).any()
        return cells, bool(black or (expected.any() and expected.sum() < true / 10**_MISSED_DEX))

    def _dv90(
        self, depth: np.ndarray, expected: np.ndarray, gradient: np.ndarray
    ) -> tuple[float, float]:
        """Return the velocities that hold the middle 90 % of the optical depth, and the error."""

        def velocity(depths: np.ndarray, shares: Any) -> np.ndarray:
            # Noise can cross a share several times. Sorting gives the crossings' mean effect.
            below = np.sort(np.concatenate([[0.0], np.cumsum(depths)])) / depths.sum()
            return np.interp(shares, below, self.edges)

        profile = expected if expected.any() else depth
        weights = np.zeros(depth.size)
        for sign, share in ((-1, 0.05), (1, 0.95)):
            before = (velocity(profile, share) - self.edges[:-1]) / np.maximum(self.steps, 1e-9)
            change = (np.clip(before, 0, 1) - share) * gradient / depth.sum()
            # A chord over ±2 σ, so that a leap across a gap between components is noticed.
            spread = 2 * self.error(change)
            low, high = velocity(profile, [share - spread, share + spread])
            weights += sign * change * (high - low) / (2 * spread or 1.0)
        low, high = velocity(depth, [0.05, 0.95])
        return float(high - low), self.error(weights)
