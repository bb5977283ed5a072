"""A model taken apart, so that components and windows can come and go."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

from astroqso.atomic import UNKNOWN_ION, find_lines
from astroqso.errors import InputError
from astroqso.fitting.absorption.posterior.intervals import UNSEEN
from astroqso.fitting.absorption.posterior.likelihood import windows_of
from astroqso.models.absorption import AbsorptionModel
from astroqso.models.access import plan_of, rebuilt
from astroqso.models.parameters import Number, copy_of, parameter
from astroqso.models.pixels import Pixels
from astroqso.models.plan import Absorber, Component, Plan, Window
from astroqso.models.ties import Tie


@dataclass(eq=False)
class Cloud:
    """A component and its parameters, by their names without a position.

    An interloper has no ``absorber``. ``origin`` is the position that it had, unless it is new.
    """

    absorber: int | None
    ions: tuple[str, ...]
    parameters: dict[str, Number]
    origin: int | None = None
    placed: bool = False


@dataclass(eq=False)
class Stretch:
    """A window and its continuum's coefficients, with the position that it had."""

    window: Window
    parameters: dict[str, Number]
    origin: int | None = None


class Draft:
    """The parts of a model. They share its parameters, so replace those and never change them."""

    def __init__(self, model: AbsorptionModel, data: list[Pixels]) -> None:
        self.source, plan = model, plan_of(model)
        own = {name: getattr(model, name) for name in model.param_names}
        if model.ineqcons or any(e.tied and type(e.tied) is not Tie for e in own.values()):
            raise InputError(
                "A model with ineqcons, or with a tie that is a function, cannot be edited, since "
                "an edit renames its parameters. Use bounds and astroqso.Tie."
            )

        def take(names: list[str]) -> dict[str, Number]:
            return {name.rpartition("_")[0]: own.pop(name) for name in names}

        self.absorbers = [replace(each, ranges=None, spans=()) for each in plan.named]
        self.instruments = list(plan.instruments)
        self.clouds = [
            Cloud(
                None if plan.absorbers[each.absorber].unrelated else each.absorber,
                each.ions,
                take(list(plan.slots(index))),
                index,
                each.placed,
            )
            for index, each in enumerate(plan.components)
        ]
        self.stretches = [
            Stretch(window, take(plan.coefficients(index) if plan.windows else []), index)
            for index, window in enumerate(windows_of(plan, data))
        ]
        self.others = own
        self.meta = dict(model.meta)

    def members(self, absorber: int | None) -> list[Cloud]:
        """Return an absorber's components, or the interlopers, in the order of their table."""
        own = [cloud for cloud in self.clouds if cloud.absorber == absorber]
        return own if absorber is not None else sorted(own, key=lambda c: c.parameters["z"].value)

    def insert(self, cloud: Cloud) -> None:
        """Add a component before the first of its absorber that has a higher z."""
        z = cloud.parameters["z"].value
        own = [index for index, each in enumerate(self.clouds) if each.absorber == cloud.absorber]
        later = [index for index in own if self.clouds[index].parameters["z"].value > z]
        self.clouds.insert(later[0] if later else own[-1] + 1 if own else len(self.clouds), cloud)

    def remove(self, cloud: Cloud) -> None:
        """Take a component out. Of the parameters that followed one of its own, the first leads."""
        self.clouds.remove(cloud)
        for name, gone in cloud.parameters.items():
            followers = [
                (each, key, number.tied)
                for each in self.clouds
                for key, number in each.parameters.items()
                if number.tied and number.tied.name == f"{name}_{cloud.origin}"
            ]
            for position, (each, key, tie) in enumerate(followers):
                head, head_key, lead = followers[0]
                if position and lead.scale:
                    scale = tie.scale / lead.scale
                    tie = Tie(f"{head_key}_{head.origin}", scale, tie.offset - scale * lead.offset)
                elif gone.tied:
                    up = gone.tied
                    tie = Tie(up.name, tie.scale * up.scale, tie.offset + tie.scale * up.offset)
                else:
                    tie = False
                old = each.parameters[key]
                each.parameters[key] = parameter(old.value, old.bounds, gone.fixed and not tie, tie)

    def build(self) -> tuple[AbsorptionModel, dict[str, str]]:
        """Return the model, and the new name of each parameter that it had before."""
        last = len(self.absorbers)
        self.clouds.sort(key=lambda cloud: cloud.absorber is None)
        components = tuple(
            Component(last if each.absorber is None else each.absorber, each.ions, each.placed)
            for each in self.clouds
        )
        absorbers = list(self.absorbers)
        if any(cloud.absorber is None for cloud in self.clouds):
            known = [each for each in plan_of(self.source).absorbers if each.unrelated]
            absorbers.append(replace([*known, interloper_gas()][0], ranges=None, spans=()))
        parameters: dict[str, Number] = {}
        renamed: dict[str, str] = {}

        def adopt(parts: Sequence[Cloud | Stretch]) -> None:
            for index, part in enumerate(parts):
                for name, each in part.parameters.items():
                    parameters[f"{name}_{index}"] = copy_of(each)
                    if part.origin is not None:
                        renamed[f"{name}_{part.origin}"] = f"{name}_{index}"

        adopt(self.clouds)
        parameters |= {name: copy_of(each) for name, each in self.others.items()}
        renamed |= {name: name for name in self.others}
        adopt(self.stretches)
        for each in parameters.values():
            if each.tied:
                each.tied = replace(each.tied, name=renamed[each.tied.name])
        windows = tuple(each.window for each in self.stretches)
        plan = Plan(tuple(absorbers), components, tuple(self.instruments), windows)
        model = rebuilt(self.source, plan, parameters)
        unseen = self.meta.get(UNSEEN, {})
        model.meta = self.meta | {UNSEEN: {renamed[n]: unseen[n] for n in unseen if n in renamed}}
        return model, renamed


def interloper_gas() -> Absorber:
    """Return the absorber whose components are interlopers."""
    return Absorber(tuple(find_lines(UNKNOWN_ION)), "doppler", unrelated=True)


def held(number: Number) -> Number:
    """Return a parameter that stays at another's value."""
    return parameter(float(number.value), fixed=True)
