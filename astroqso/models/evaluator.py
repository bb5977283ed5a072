"""Any astropy model's values at fixed inputs, for many values of its parameters."""

from __future__ import annotations

from typing import Any

import numpy as np
from astropy import units as u
from astropy.modeling import Model

from astroqso.errors import InputError


class Evaluator:
    """A model's values as plain numbers in ``unit``, for each row of values of all its parameters.

    Calling a model costs far more than most formulas. The shortcut gives its ``evaluate`` all rows
    at once, and is taken only if that gives what calling it does.
    """

    def __init__(self, model: Model, inputs: list[Any], unit: u.UnitBase | None) -> None:
        self._model, self._inputs, self._unit = model.copy(), inputs, unit
        self._parameters = [getattr(self._model, name) for name in model.param_names]
        self._units = [parameter.unit for parameter in self._parameters]
        self._size = inputs[0].size
        self.shortcut = False

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        """Return a row of values for each row of parameters: NaN, if the model refuses them."""
        if self.shortcut:
            try:
                return self._evaluate(rows)
            except (ValueError, ArithmeticError):
                pass
        return np.array([self._call_or_nan(row) for row in rows])

    def call(self, values: np.ndarray) -> np.ndarray:
        """Call the model itself. Any error is the user's to see."""
        for parameter, value in zip(self._parameters, values, strict=True):
            parameter.value = value
        try:
            return np.broadcast_to(self._numbers(self._model(*self._inputs)), self._size)
        except u.UnitsError as mismatch:
            raise InputError(f"The model's units do not suit the data's: {mismatch}") from None

    def agrees(self, rows: np.ndarray) -> bool:
        """Return whether the shortcut gives the model's own values."""
        called = np.array([self._call_or_nan(row) for row in rows])
        try:
            evaluated = self._evaluate(rows)
        except Exception:  # Nothing obliges `evaluate` to take several rows.
            return False
        return np.allclose(evaluated, called, rtol=1e-11, atol=0, equal_nan=True)

    def _evaluate(self, rows: np.ndarray) -> np.ndarray:
        columns = [
            column if unit is None else column << unit
            for column, unit in zip(rows.T[:, :, None], self._units, strict=True)
        ]
        values = self._numbers(self._model.evaluate(*self._inputs, *columns))
        shape = len(rows), self._size
        return values if values.shape == shape else np.broadcast_to(values, shape)

    def _call_or_nan(self, values: np.ndarray) -> np.ndarray:
        try:
            return self.call(values)
        except (ValueError, ArithmeticError):  # A search tries values that a model may refuse.
            return np.full(self._size, np.nan)

    def _numbers(self, output: Any) -> np.ndarray:
        if isinstance(output, u.Quantity) and output.unit != u.dimensionless_unscaled:
            return output.to_value(self._unit or u.dimensionless_unscaled)
        return np.asarray(output, dtype=float)


def trial_points(start: np.ndarray) -> np.ndarray:
    """Return a start and two points around it, at which to try the shortcut."""
    shifts = np.outer([0.0, 1e-3, -0.2], np.linspace(0.5, 1.0, start.size))
    return start + shifts * np.where(start != 0, start, 1.0)
