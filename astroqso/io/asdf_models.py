"""Models as trees of plain values and arrays, and back.

Each stored field is named here, so that no rename elsewhere changes what old files mean.
"""

from __future__ import annotations

import io
from collections.abc import Mapping
from typing import Any

import asdf
import numpy as np
from astropy import units as u
from astropy.modeling import Model

from astroqso.atomic import Transition
from astroqso.errors import InputError
from astroqso.fitting.covariance import attach_covariance
from astroqso.models.absorption import AbsorptionModel
from astroqso.models.access import (
    absorber_of,
    assemble,
    assemble_component,
    assemble_continuum,
    plan_of,
    spectrum_index,
    window_of,
)
from astroqso.models.astropy_continuum import AstropyContinuum, leaves_of
from astroqso.models.components import Doppler, OpticalDepth, PseudoVoigt, Voigt
from astroqso.models.continuum import LegendreContinuum
from astroqso.models.lsf import Curve, GaussianLSF, TabulatedLSF
from astroqso.models.parameters import Number
from astroqso.models.plan import Absorber, Component, Instrument, Plan, Window
from astroqso.models.ties import Tie

Tree = dict[str, Any]
Node = Mapping[str, Any]

_PROFILES = {"doppler": Doppler, "voigt": Voigt, "pseudo_voigt": PseudoVoigt}
_LINE_FIELDS = ("ion", "wavelength", "f", "gamma", "mass", "q", "source")


def to_tree(model: Any) -> Tree:
    """Return all that makes up one of the package's models."""
    if isinstance(model, TabulatedLSF):
        return {
            "offsets": model.offsets.value,
            "offset_unit": model.offsets.unit.to_string(),
            "weights": model.weights,
            "wavelengths": model.wavelengths,
        }
    if model.ineqcons or model.eqcons:
        raise InputError(
            "The model cannot be saved with its ineqcons or eqcons, which are functions. "
            "Use bounds or a Tie, or clear them first with model.ineqcons.clear()."
        )
    # In a compound, astropy's schema takes a name only if it is text.
    tree = {} if model.name is None else {"name": model.name}
    tree |= {
        "meta": dict(model.meta),
        "parameters": [_parameter_tree(model, name) for name in model.param_names],
        "covariance": _covariance_tree(model),
    }
    if isinstance(model, AbsorptionModel):
        tree |= _plan_tree(plan_of(model)) | {"spectrum": spectrum_index(model)}
    elif isinstance(model, OpticalDepth):
        tree["absorber"] = _absorber_tree(absorber_of(model))
    elif isinstance(model, LegendreContinuum):
        tree["window"] = _window_tree(window_of(model))
    return tree


def from_tree(kind: str, tree: Node) -> Any:
    """Return the model of this kind that `to_tree` described."""
    if kind == "tabulated_lsf":
        offsets = np.array(tree["offsets"]) * u.Unit(tree["offset_unit"])
        wavelengths = None if tree["wavelengths"] is None else np.array(tree["wavelengths"])
        return TabulatedLSF(offsets, tree["weights"], wavelengths)
    parameters = {each["name"]: _parameter(each) for each in tree["parameters"]}
    keywords = {"name": tree.get("name"), "meta": dict(tree["meta"])}
    if kind == "absorption_model":
        model = assemble(_plan(tree), parameters, tree["spectrum"], **keywords)
        for spectrum, continuum in plan_of(model).astropy_continua.items():
            for name, own in zip(
                continuum.names(spectrum), continuum.model.param_names, strict=True
            ):
                getattr(model, name).stand_for(getattr(continuum.model, own))
    elif kind == "gaussian_lsf":
        stored = parameters["resolution"]
        model = GaussianLSF(stored.value, **keywords)
        own = model.resolution
        own.bounds, own.fixed, own.tied = stored.bounds, stored.fixed, stored.tied
    elif kind == "legendre_continuum":
        model = assemble_continuum(_window(tree["window"]), parameters, **keywords)
    else:
        absorber = _absorber(tree["absorber"])
        model = assemble_component(_PROFILES[kind], absorber, parameters, **keywords)
    if (covariance := tree["covariance"]) is not None:
        attach_covariance(model, np.array(covariance["matrix"]), covariance["names"])
    return model


def unit_of(text: str) -> u.UnitBase:
    """Return a stored unit, even one that was defined only where it was stored."""
    return u.Unit(text, parse_strict="silent")


def _parameter_tree(model: Model, name: str) -> Tree:
    each = getattr(model, name)
    low, high = (None if end is None else float(end) for end in each.bounds)
    tree = {"name": name, "value": float(each.value), "min": low, "max": high}
    tree["fixed"] = bool(each.fixed)
    # A subclass may compute anything.
    if type(tie := each.tied) is Tie:
        tree["tie"] = {"name": tie.name, "scale": float(tie.scale), "offset": float(tie.offset)}
    elif tie:
        raise InputError(
            f"The model cannot be saved, because {name} is tied by a function. Use "
            "astroqso.Tie(name, scale, offset) instead, or set its tied to False first."
        )
    return tree


def _parameter(tree: Node) -> Number:
    tie = tree.get("tie")
    tied = Tie(tie["name"], tie["scale"], tie["offset"]) if tie else False
    bounds = tree["min"], tree["max"]
    return Number(default=tree["value"], bounds=bounds, fixed=tree["fixed"], tied=tied)


def _covariance_tree(model: Model) -> Tree | None:
    if model.cov_matrix is None:
        return None
    return {"names": list(model.cov_matrix.param_names), "matrix": model.cov_matrix.cov_matrix}


def _plan_tree(plan: Plan) -> Tree:
    return {
        "absorbers": list(map(_absorber_tree, plan.absorbers)),
        "components": [
            {"absorber": int(each.absorber), "ions": list(each.ions), "placed": bool(each.placed)}
            | {"name": each.name}
            for each in plan.components
        ],
        "instruments": list(map(_instrument_tree, plan.instruments)),
        "windows": list(map(_window_tree, plan.windows)),
    }


def _plan(tree: Node) -> Plan:
    return Plan(
        absorbers=tuple(map(_absorber, tree["absorbers"])),
        components=tuple(
            Component(each["absorber"], tuple(each["ions"]), each["placed"], each.get("name"))
            for each in tree["components"]
        ),
        instruments=tuple(map(_instrument, tree["instruments"])),
        windows=tuple(map(_window, tree["windows"])),
    )


def _absorber_tree(absorber: Absorber) -> Tree:
    return {
        # The atomic data go along, since a later release's table may differ.
        "lines": [{name: getattr(line, name) for name in _LINE_FIELDS} for line in absorber.lines],
        "profile": absorber.profile,
        "broadening": absorber.broadening,
        "ranges": None if absorber.ranges is None else np.array(absorber.ranges).tolist(),
        "max_components": absorber.max_components,
        "z": None if absorber.z is None else list(map(float, absorber.z)),
        "unrelated": absorber.unrelated,
    }


def _absorber(tree: Node) -> Absorber:
    return Absorber(
        lines=tuple(Transition(**{n: line[n] for n in _LINE_FIELDS}) for line in tree["lines"]),
        profile=tree["profile"],
        broadening=tree["broadening"],
        ranges=None if tree["ranges"] is None else _pairs(tree["ranges"]),
        max_components=tree["max_components"],
        z=None if tree["z"] is None else _pairs([tree["z"]])[0],
        unrelated=tree.get("unrelated", False),
    )


def _window_tree(window: Window) -> Tree:
    ends = {"low": float(window.low), "high": float(window.high)}
    series = {"degree": window.degree, "name": window.name, "rank": window.rank}
    return ends | {"spectrum": window.spectrum} | series


def _window(tree: Node) -> Window:
    return Window(
        spectrum=tree["spectrum"],
        low=tree["low"],
        high=tree["high"],
        degree=tree["degree"],
        name=tree.get("name"),
        rank=tree.get("rank", -1),
    )


def _instrument_tree(instrument: Instrument) -> Tree:
    lsf = instrument.lsf
    return {
        "lsf": to_tree(lsf) if isinstance(lsf, TabulatedLSF) else None,
        "relative_resolution": _curve_tree(lsf if isinstance(lsf, Curve) else None),
        "pixel_width": _curve_tree(instrument.pixel_width),
        "continuum": _curve_tree(instrument.continuum),
        "exclude": [list(each) for each in instrument.exclude],
        "medium": instrument.medium,
        "heliocentric": instrument.heliocentric,
        "flux_unit": instrument.unit.to_string(),
        "astropy_continuum": _continuum_tree(instrument.astropy_continuum),
    }


def _continuum_tree(continuum: AstropyContinuum | None) -> dict[str, Any] | None:
    """Return an astropy continuum as the bytes of an ASDF file of its own.

    So the tree around it stays plain, and opens without the extensions that astropy's models need.
    """
    if continuum is None:
        return None
    content, model = io.BytesIO(), continuum.model
    try:
        asdf.AsdfFile({"model": model}).write_to(content)
    except (asdf.exceptions.AsdfSerializationError, asdf.ValidationError):
        kinds = ", ".join(dict.fromkeys(type(leaf).__name__ for leaf in leaves_of(model)))
        raise InputError(
            f"The continuum cannot be saved: ASDF does not know one of its models ({kinds}). "
            "Compose it of astropy's own, or pickle the result."
        ) from None
    return {"description": repr(model), "asdf": np.frombuffer(content.getvalue(), np.uint8)}


def _continuum(tree: Node | None) -> AstropyContinuum | None:
    if tree is None:
        return None
    with asdf.open(io.BytesIO(np.array(tree["asdf"]).tobytes()), lazy_load=False) as file:
        return AstropyContinuum(file["model"])


def _instrument(tree: Node) -> Instrument:
    table = tree["lsf"]
    return Instrument(
        lsf=from_tree("tabulated_lsf", table) if table else _curve(tree["relative_resolution"]),
        pixel_width=_curve(tree["pixel_width"]),
        continuum=_curve(tree["continuum"]),
        exclude=_pairs(tree["exclude"]),
        medium=tree["medium"],
        heliocentric=tree["heliocentric"],
        unit=unit_of(tree["flux_unit"]),
        astropy_continuum=_continuum(tree.get("astropy_continuum")),
    )


def _curve_tree(curve: Curve | None) -> Tree | None:
    return None if curve is None else {"wavelength": curve.wavelength, "values": curve.values}


def _curve(tree: Node | None) -> Curve | None:
    return None if tree is None else Curve(np.array(tree["wavelength"]), np.array(tree["values"]))


def _pairs(ranges: Any) -> tuple[tuple[float, float], ...]:
    return tuple((low, high) for low, high in ranges)
