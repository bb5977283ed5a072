"""How the layers above ``models`` read a model's structure, and make a model from one.

The models are public classes, so a plain attribute on them would be a promise to users. These
functions are internal, and are the only code outside the classes that touches their private state.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from astropy.modeling import Model

from astroqso.models.absorption import AbsorptionModel
from astroqso.models.components import OpticalDepth
from astroqso.models.continuum import LegendreContinuum
from astroqso.models.parameters import Number
from astroqso.models.plan import Absorber, Plan, Window

Parameters = Mapping[str, Number]


def plan_of(model: AbsorptionModel) -> Plan:
    """Return a model's structure: its absorbers, components, instruments and windows."""
    return model._plan


def values_of(model: AbsorptionModel) -> dict[str, float]:
    """Return the value of each parameter, by name."""
    return model._values


def spectrum_index(model: AbsorptionModel) -> int:
    """Return which spectrum of a joint fit the model gives when it is called."""
    return model._spectrum


def some_wavelength(model: AbsorptionModel, spectrum: int) -> float:
    """Return a wavelength at which a spectrum's continuum is likely to be defined."""
    return model._some_wavelength(spectrum)


def absorber_of(component: OpticalDepth) -> Absorber:
    """Return the lines, profile and broadening of a single component."""
    return component._absorber


def window_of(continuum: LegendreContinuum) -> Window:
    """Return the window that a Legendre series spans."""
    return continuum._window


def set_plan(model: AbsorptionModel, plan: Plan) -> None:
    """Give a model another plan, which must have the same parameters."""
    model._plan = plan


def assemble(
    plan: Plan, parameters: Parameters, spectrum: int = 0, **keywords: Any
) -> AbsorptionModel:
    """Return a model of this plan. It takes over the parameters, which no other model may own."""
    model = AbsorptionModel._of(plan, parameters, **keywords)
    model._spectrum = spectrum
    return model


def rebuilt(model: AbsorptionModel, plan: Plan, parameters: Parameters) -> AbsorptionModel:
    """Return a model as `assemble` does, with another's name, meta and inequalities."""
    return model._rebuilt(plan, parameters)


def with_continuum(model: AbsorptionModel, continuum: Model, spectrum: int) -> AbsorptionModel:
    """Return a copy in which an astropy model multiplies one spectrum."""
    return model._with_continuum(continuum, spectrum)


def assemble_component(
    profile: type[OpticalDepth], absorber: Absorber, parameters: Parameters, **keywords: Any
) -> OpticalDepth:
    """Return a single component that takes over these parameters."""
    component = profile.__new__(profile)
    component.__dict__["_absorber"] = absorber
    component._adopt(parameters, **keywords)
    return component


def assemble_continuum(
    window: Window, parameters: Parameters, **keywords: Any
) -> LegendreContinuum:
    """Return a Legendre series that takes over these coefficients."""
    continuum = LegendreContinuum.__new__(LegendreContinuum)
    continuum.__dict__["_window"] = window
    continuum._adopt(parameters, **keywords)
    return continuum
