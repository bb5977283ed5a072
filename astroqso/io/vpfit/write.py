"""A result as the text of a fort.13 or a fort.26."""

import math
import re
import string
from collections import Counter
from collections.abc import Hashable, Iterator
from pathlib import Path
from typing import NamedTuple

from scipy.special import chdtrc

from astroqso.analysis.fit_tables import Fit
from astroqso.atomic import UNKNOWN_ION
from astroqso.errors import InputError
from astroqso.io.vpfit.regions import MARKER_WAVELENGTH
from astroqso.io.vpfit.ties import COLD
from astroqso.models.access import plan_of
from astroqso.models.ties import Tie

# Not d or e, which look like exponents, s, which marks what is fixed, or the special w to z.
_LETTERS = [first + second for first in "abcfghijklmnopqrtuv" for second in string.ascii_lowercase]
_FIXED = "SF"


class _Cell(NamedTuple):
    """A value and its error. Cells of one column with the same `tie` are tied; None is fixed."""

    value: float
    error: float = 0.0
    tie: Hashable = None


class _Row(NamedTuple):
    ion: str
    z: _Cell
    b: _Cell
    log_n: _Cell
    alpha: _Cell = _Cell(0.0)
    b_turb: float = 0.0
    temperature: float = 0.0
    region: int = 0


def fort13_text(result: Fit) -> str:
    """Return a result as a fort.13, from which VPFIT can start.

    Parameters
    ----------
    result : Result
        What `fit_job` or `decompose` returned.

    Returns
    -------
    str
        The regions, and the components with their ties and fixed values. Comments at the top name
        whatever VPFIT's format cannot hold.
    """
    export = _Export(result)
    lines = [*export.comments, "  *", *(f"  {region}" for region in export.regions), "  *"]
    for number, (row, (z, b, log_n, alpha)) in enumerate(export.labelled(), start=1):
        lines.append(
            f"   {row.ion:<7} {row.log_n.value:9.5f}{log_n} {row.z.value:12.8f}{z}"
            f" {row.b.value:9.4f}{b}"
            + f" {row.alpha.value:9.3f}{alpha}" * export.has_alpha
            + f" {row.b_turb:9.4f} {row.temperature:11.4E} {row.region:2d} ! {number:4d}"
        )
    return "\n".join(lines) + "\n"


def fort26_text(result: Fit) -> str:
    """Return a result as a fort.26, VPFIT's summary with errors.

    Parameters
    ----------
    result : Result
        As for `fort13_text`.

    Returns
    -------
    str
        The same content, with this package's errors. As in VPFIT, that of a value which is fixed
        or follows another is 0.
    """
    export = _Export(result)
    model = result.model
    free = sum(not (getattr(model, n).fixed or getattr(model, n).tied) for n in model.param_names)
    freedom = max(result.n_pixels - free, 1)
    lines = [f"%% {region} ! {number:4d}" for number, region in enumerate(export.regions, start=1)]
    lines.append(
        f"! Stats:   0 {result.chi2 / freedom:13.7f} {result.n_pixels:4d} {freedom:4d}"
        f" {chdtrc(freedom, result.chi2):6.3f}  0"
    )
    lines += export.comments
    for row, labels in export.labelled():
        cells = zip(row[1:5], labels, (8, 4, 5, 3), strict=True)
        columns = [
            f"{cell.value:{digits + 5}.{digits}f}{label}"
            f" {0.0 if label.isupper() else cell.error:{digits + 4}.{digits}f}"
            for cell, label, digits in cells
        ]
        lines.append(
            f" {row.ion:<7} {' '.join(columns[: 3 + export.has_alpha])} {row.region:2d}"
            f" [ {row.b_turb:8.4f}   0.000 {row.temperature:.4E} 0.000E+00"
        )
    return "\n".join(lines) + "\n"


class _Export:
    """A result's regions and rows in VPFIT's terms, and what is lost on the way."""

    def __init__(self, result: Fit) -> None:
        self.result, self.model, self.plan = result, result.model, plan_of(result.model)
        self.errors = {row["name"]: row["error"] for row in result.parameters}
        self.notes: list[str] = [] if result.finished else ["The fit was interrupted."]
        self.regions: list[str] = []
        adjustments = list(self._regions())
        self.rows = [*self._components(), *self._interlopers(), *adjustments]
        self.has_alpha = any(name.startswith("delta_alpha") for name in self.errors)
        if self.has_alpha:
            self.notes.append("vp_setup.dat needs 'novars 4' and 'daoaunit 1e-6'.")
        if any(name.startswith("covering") for name in self.errors):
            self.notes.append("Partial covering is left out.")
        if any(absorber.profile != "voigt" for absorber in self.plan.named):
            self.notes.append("Some profiles were not Voigt profiles, as they are in VPFIT.")
        if len(result.rejected):
            self.notes.append("The pixels that were rejected as spikes are not masked.")
        self.comments = [f"! {note}" for note in dict.fromkeys(self.notes)]

    def labelled(self) -> Iterator[tuple[_Row, tuple[str, ...]]]:
        """Yield each row with the letters of its z, b, log N and Δα/α."""
        columns = [
            _labels([getattr(row, name).tie for row in self.rows])
            for name in ("z", "b", "log_n", "alpha")
        ]
        return zip(self.rows, zip(*columns, strict=True), strict=True)

    def _tie(self, name: str) -> str | None:
        """Return the free parameter that a parameter is or follows, or None if it is fixed."""
        own = getattr(self.model, name)
        if not own.tied:
            return None if own.fixed else name
        tie, stem = own.tied, "log_n" if name.startswith("log_n") else name.rstrip(string.digits)
        same_kind = isinstance(tie, Tie) and tie.name.startswith(stem) and tie.scale == 1
        # VPFIT keeps the ratio of tied columns, and gives other tied values the leader's.
        if same_kind and (stem == "log_n" or tie.offset == 0):
            return self._tie(tie.name)
        self.notes.append(f"The tie of {name} is left out.")
        return name

    def _optional(self, name: str) -> _Cell | None:
        if name not in self.errors:
            return None
        return _Cell(getattr(self.model, name).value, self.errors[name], self._tie(name))

    def _regions(self) -> Iterator[_Row]:
        """Collect the regions, and yield the rows that adjust them."""
        for window, described in zip(self.plan.windows, self.result.windows, strict=True):
            instrument, index = self.plan.instruments[window.spectrum], window.spectrum
            name = Path(self.result.spectra[index].meta.get("file") or f"spectrum{index}").name
            name = re.sub(r"[^\w.+-]", "_", name)
            if window.degree is not None or instrument.astropy_continuum:
                self.notes.append(f"{name}: the fitted continuum is left out. VPFIT needs one.")
            if described["lsf"] == "tabulated":
                self.notes.append(f"{name}: a Gaussian stands in for the line-spread function.")
            if instrument.medium == "air" or instrument.heliocentric:
                self.notes.append(f"{name}: VPFIT needs vacuum heliocentric wavelengths.")
            zero, shift = (self._optional(f"{key}_{index}") for key in ("zero_level", "shift"))
            for low, high in _without(window.low, window.high, instrument.exclude):
                self.regions.append(
                    f"{name}  1 {low:11.4f} {high:11.4f}  vfwhm={described['fwhm']:.4f}"
                )
                place, region = _Cell((low + high) / 2 / MARKER_WAVELENGTH - 1), len(self.regions)
                if zero:
                    yield _Row("__", place, _Cell(0.0), zero, region=region)
                if shift:
                    yield _Row(">>", place, shift, _Cell(1.0), region=region)

    def _components(self) -> Iterator[_Row]:
        plan = self.plan
        members = [
            [index for index, each in enumerate(plan.components) if each.absorber == absorber]
            for absorber in range(len(plan.absorbers))
        ]
        for row in self.result.components:
            absorber, member = row["absorber"], members[row["absorber"]][row["component"]]
            column = plan.absorbers[absorber].column(row["ion"])
            tie, b_turb, temperature = self._width(member)
            leads = row["ion"] == plan.components[member].ions[0]
            yield _Row(
                _species(row["ion"]),
                _Cell(row["z"], row["z_err"], self._tie(f"z_{member}")),
                _Cell(row["b"], row["b_err"], tie),
                _Cell(row["log_n"], row["log_n_err"], self._tie(f"{column}_{member}")),
                self._optional(f"delta_alpha_{absorber}") or _Cell(0.0),
                b_turb * leads,
                temperature * leads,
            )

    def _interlopers(self) -> Iterator[_Row]:
        """Yield them as VPFIT's unidentified lines, which are Lyman-α in all but name."""
        for index in self.plan.interlopers:
            own = {name: getattr(self.model, name) for name in self.plan.slots(index)}
            z, b, log_n = (_Cell(p.value, p.std or 0.0, self._tie(name)) for name, p in own.items())
            yield _Row(_species(UNKNOWN_ION), z, b, log_n, temperature=COLD)

    def _width(self, member: int) -> tuple[Hashable, float, float]:
        """Return the tie of a component's b, and the b_turb and T that tell VPFIT its law."""
        component = self.plan.components[member]
        law, name = self.plan.absorbers[component.absorber].broadening, f"b_{member}"
        tie = self._tie(name)
        if law == "turbulent":
            return (tie and (law, tie)), 0.0, COLD
        if getattr(self.model, name).tied or any(
            isinstance(other, Tie) and other.name == name for other in self.model.tied.values()
        ):
            self.notes.append(f"The tie between {name} and another component's b is left out.")
        if law == "thermal":
            return (tie and name), 0.0, 0.0
        temperature = f"temperature_{member}"
        is_free = self._tie(temperature) is not None
        if tie is None:
            return (name if is_free else None), getattr(self.model, name).value, 0.0
        if is_free and len(component.ions) > 1:
            self.notes.append("Each temperature is held at its fitted value.")
        return name, 0.0, max(getattr(self.model, temperature).value, COLD)


def _species(ion: str) -> str:
    """Return an ion as VPFIT spells it, with a space after an element of one letter."""
    return "??" if ion == UNKNOWN_ION else re.sub(r"^([A-Z])(?=[IVX])", r"\1 ", ion)


def _labels(ties: list[Hashable]) -> list[str]:
    """Return the letters of one column: lower case leads, upper case follows."""
    shared = [tie for tie, count in Counter(ties).items() if count > 1 and tie is not None]
    if len(shared) > len(_LETTERS):
        raise InputError(f"VPFIT's letters can mark {len(_LETTERS)} ties, not {len(shared)}.")
    letters = dict(zip(shared, _LETTERS, strict=False)) | {None: _FIXED}
    labels = []
    for tie in ties:
        labels.append(letters.get(tie, "  "))
        letters[tie] = labels[-1].upper()
    return labels


def _without(
    low: float, high: float, gaps: tuple[tuple[float, float], ...]
) -> Iterator[tuple[float, float]]:
    """Yield the parts of a range that lie between its gaps."""
    for start, end in [*sorted(gaps), (math.inf, math.inf)]:
        if low < min(start, high):
            yield low, min(start, high)
        low = max(low, end)
