"""The optical depth of one component, as an astropy model."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, ClassVar

import numpy as np

from astroqso.constants import C_KMS
from astroqso.engine.arrays import LOG_N, PLACEMENT, Z
from astroqso.engine.forward import optical_depth
from astroqso.engine.simd import WIDTH, blocks
from astroqso.errors import InputError
from astroqso.models.forward import check_rows, line_records, widths_and_depths
from astroqso.models.lines import default_ranges, named_lines
from astroqso.models.parameters import DynamicModel, value_or_range
from astroqso.models.pixels import angstroms
from astroqso.models.plan import Absorber, Component, Plan

_NEAR = 20.0  # in units of b
_PARAMETERS = """
    Add components with ``+``, and give the sum to `AbsorptionModel`. Each of ``z``, ``b``,
    ``log_n`` and ``temperature`` is a value to start from, or a range ``(low, high)`` that bounds
    it. Without a range, b and log N get bounds that suit the ion.

    Parameters
    ----------
    lines : str, Transition, or list of them
        All the component's transitions, such as ``["MgII 2796", "MgII 2803"]``.
    z : float or (float, float)
        The redshift.
    b : float, Quantity, or a pair
        The Doppler parameter in km/s: the first ion's if the broadening is thermal, and the
        turbulent part if it is compound.
    log_n : float, a pair, or dict
        log₁₀ of the column density in cm⁻², or one for each ion by name. With several ions the
        parameters are named as in ``log_n_MgII`` and ``log_n_CI_star``.
    broadening : {"turbulent", "thermal", "compound"}, optional
        How the ions share b.
    temperature : float, Quantity, or a pair, optional
        In K, for compound broadening.
    **keywords
        Astropy's usual ones, such as ``bounds``, ``fixed`` and ``tied``.
    """


class OpticalDepth(DynamicModel):
    """One component, with all its transitions."""

    profile: ClassVar[str]

    def __init__(
        self,
        lines: Any,
        z: Any,
        b: Any = None,
        log_n: Any = None,
        *,
        broadening: str = "turbulent",
        temperature: Any = None,
        **keywords: Any,
    ) -> None:
        absorber = self._absorber = Absorber(named_lines(lines), self.profile, broadening)
        if temperature is not None and broadening != "compound":
            raise InputError('A temperature needs broadening = "compound".')
        given = {"z": z, "b": b, "temperature": temperature}
        if isinstance(log_n, Mapping) and set(log_n) != set(absorber.ions):
            raise InputError(f"log_n must name each of the ions {', '.join(absorber.ions)}.")
        for ion in absorber.ions:
            given[absorber.column(ion)] = log_n[ion] if isinstance(log_n, Mapping) else log_n
        parameters = {"z": value_or_range("z", z)}
        for name, (low, high) in default_ranges(absorber, fwhm=0.0).items():
            each = value_or_range(name, (low, high) if given[name] is None else given[name])
            if each.bounds == (None, None) and not each.fixed:
                each.bounds = (
                    min(low, each.value / 2 if name == "b" else each.value),
                    max(high, 2 * each.value if name == "b" else each.value),
                )
            parameters[name] = each
        self._adopt(parameters, **keywords)

    @property
    def lines(self) -> tuple[Any, ...]:
        """The transitions."""
        return self._absorber.lines

    def evaluate(self, wavelength: Any, *parameters: Any) -> np.ndarray:
        """Return the optical depth at observed vacuum wavelengths."""
        absorber, wavelength = self._absorber, angstroms(wavelength)
        plan = Plan((absorber,), (Component(0, absorber.ions),), (), ())
        row = plan.rows({f"{name}_0": value for name, value in self._named(parameters).items()})
        check_rows(plan, row)
        lines = line_records(absorber, absorber.ions)
        placements = np.zeros(len(lines), PLACEMENT)
        placements["b"], placements["tau"] = widths_and_depths(
            lines, row[0, : LOG_N + len(absorber.ions)]
        )
        placements["centre"] = lines["wavelength"] * (1 + row[0, Z])
        placements["damping"] = lines["damping"] / placements["b"]
        tau = np.zeros(wavelength.shape)
        for placement, line in zip(placements, lines, strict=True):
            # A block of points takes one formula, and the core's fails far out in the wings.
            near = np.abs(placement["centre"] / wavelength - 1) * C_KMS < _NEAR * placement["b"]
            for chosen in (near, ~near):
                points = wavelength[chosen]
                placement["fine_end"] = count = -(-points.size // WIDTH)
                wavenumber, part = blocks(count), blocks(1, count)
                wavenumber.flat[: points.size] = 1 / points
                optical_depth(placement, line, wavenumber, part)
                tau[chosen] += part.ravel()[: points.size]
        return tau

    def __repr__(self) -> str:
        return self._format_repr(args=[[line.name for line in self.lines]])


class Doppler(OpticalDepth):
    """The optical depth of a component with Gaussian lines."""

    __doc__ += "\n" + _PARAMETERS
    profile = "doppler"


class Voigt(OpticalDepth):
    """The optical depth of a component with Voigt lines."""

    __doc__ += "\n" + _PARAMETERS
    profile = "voigt"


class PseudoVoigt(OpticalDepth):
    """The optical depth of a component with extended pseudo-Voigt lines, whose wings are off."""

    __doc__ += "\n" + _PARAMETERS
    profile = "pseudo-voigt"


PROFILE_CLASSES = {each.profile: each for each in (Doppler, Voigt, PseudoVoigt)}
