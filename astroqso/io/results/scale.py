"""The wavelength scale that a fit or a search used, and how it was known."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

from astroqso.models.access import plan_of
from astroqso.models.spectrum_meta import stated_meta

if TYPE_CHECKING:
    from astroqso.analysis.fit_tables import Fit


class Scale(NamedTuple):
    """A spectrum's medium and frame, each with its source, and the correction in km/s."""

    medium: str
    medium_source: str
    frame: str
    frame_source: str
    heliocentric: float
    order: int | None

    @classmethod
    def of(cls, meta: Mapping[str, Any], medium: str | None = None, kms: float = 0.0) -> Scale:
        """Compare what a spectrum states with the medium and the correction that were used."""
        stated = meta.get("medium") or "vacuum"
        sources = {
            item: meta.get(f"{item}_source", "read") if meta.get(item) else "assumed"
            for item in ("medium", "frame")
        }
        return cls(
            medium or stated,
            sources["medium"] if medium in (None, stated) else "given",
            meta.get("frame") or ("topocentric" if kms else "heliocentric"),
            sources["frame"],
            kms,
            meta["order"] if isinstance(meta.get("order"), int) else None,
        )

    def __str__(self) -> str:
        corrected = f", corrected by {self.heliocentric:+g} km/s" * bool(self.heliocentric)
        return (
            f"{self.medium} ({self.medium_source}), {self.frame} ({self.frame_source}){corrected}"
        )


def scales(fit: Fit) -> list[Scale]:
    """Return the scale of each of a fit's spectra."""
    return [
        Scale.of(stated_meta(spectrum), instrument.medium, instrument.heliocentric)
        for spectrum, instrument in zip(fit.spectra, plan_of(fit.model).instruments, strict=True)
    ]
