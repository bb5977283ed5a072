"""Which panels a fit's velocity stack has, and what each spans."""

from __future__ import annotations

import itertools
import math
from dataclasses import dataclass, field

import numpy as np

from astroqso.analysis.measure.features import Feature, Sightline, Strip, measured_half_widths
from astroqso.constants import C_KMS
from astroqso.engine.arrays import LOG_N, B, Z
from astroqso.plotting.transitions import Seen

# A panel is cut into rows if it would hold more line widths than this, up to so many panels.
_WIDTHS_IN_A_ROW, _MOST_PANELS = 150, 12
# Panels grow to about so many km/s to take in a poor region, unless they are very many.
_POOR_KMS = 1000.0


@dataclass(frozen=True, eq=False)
class Panel:
    """One transition of an absorber in one spectrum, between two velocities."""

    absorber: int
    feature: Feature
    centre: float  # the true wavelength of zero velocity
    limits: tuple[float, float]
    strip: Strip
    detail: float  # how many line widths it spans

    def velocity(self, true: np.ndarray) -> np.ndarray:
        """Return the velocities of true wavelengths."""
        return C_KMS * np.log(true / self.centre)


@dataclass
class _Frame:
    """The panels that share an absorber's redshift and a range of velocity."""

    absorber: int
    low: float = math.inf
    high: float = -math.inf
    shown: list[tuple[Feature, int, float, list[int]]] = field(default_factory=list)


def panels_of(sightline: Sightline, seen: list[Seen]) -> list[Panel]:
    """Return the panels of some transitions. An absorber within another's panels gets none."""
    frames: list[_Frame] = []
    for absorber, own in itertools.groupby(seen, lambda each: each.absorber):
        frame, hosts = _Frame(absorber), []
        for _, feature, spectrum, ends, strip in own:
            centre = feature.wavelength * (1 + sightline.redshifts[absorber])
            windows = sightline.windows_at(spectrum, *ends)
            frame.shown.append((feature, spectrum, centre, windows))
            _widen(frame, C_KMS * np.log(strip.true[[0, -1]] / centre))
            hosts.append(_host(frames, feature, windows, strip.true[[0, -1]]))
        if all(hosts):
            for host in filter(None, hosts):
                _widen(*host)
        else:
            frames.append(frame)
    room = _MOST_PANELS // max(sum(len(frame.shown) for frame in frames), 1)
    return [panel for frame in frames for panel in _cut(sightline, frame, max(room, 1))]


def _widen(frame: _Frame, velocities: np.ndarray) -> None:
    frame.low, frame.high = min(frame.low, velocities.min()), max(frame.high, velocities.max())


def _host(
    frames: list[_Frame], feature: Feature, windows: list[int], ends: np.ndarray
) -> tuple[_Frame, np.ndarray] | None:
    """Return a frame that can show a line too, and the line's velocities there."""
    for frame in frames:
        for other, _, centre, own in frame.shown:
            velocities = C_KMS * np.log(ends / centre)
            span = max(frame.high, velocities[1]) - min(frame.low, velocities[0])
            near = span < 3 * (frame.high - frame.low)
            forest = other == feature and len({each[0] for each in frame.shown}) == 1
            if set(own) & set(windows) and (near or forest):
                return frame, velocities
    return None


def _limits(sightline: Sightline, frame: _Frame, fwhm: float) -> tuple[float, float]:
    """Return a frame's velocities, with room for the continuum and for poor regions nearby."""
    spans = [C_KMS * np.log(sightline.spans[each] / centre) for *_, centre, each in frame.shown]
    starts, stops = [each.min() for each in spans], [each.max() for each in spans]
    if not sightline.members(frame.absorber):
        return min(max(starts), frame.low), max(min(stops), frame.high)
    margin = max(0.15 * (frame.high - frame.low), 5 * fwhm, 30.0)
    low, high = frame.low - margin, frame.high + margin
    farthest = max(margin, (_POOR_KMS - (high - low)) / 2)
    wanted = [low, high]
    for region in sightline.poor if len(frame.shown) <= _MOST_PANELS else ():
        ends = sightline.true(region["spectrum"], [region["low"], region["high"]])
        centres = [centre for _, own, centre, _ in frame.shown if own == region["spectrum"]]
        velocities = [C_KMS * np.log(ends / centre) for centre in centres]
        if not any(low < start and end < high for start, end in velocities):
            for start, end in velocities:
                if low - farthest < end and start < high + farthest:
                    start, end = max(start, low - 2 * farthest), min(end, high + 2 * farthest)
                    wanted += [start - 3 * fwhm, end + 3 * fwhm]
    return max(min(wanted), min(starts)), min(max(wanted), max(stops))


def _with_data(sightline: Sightline, frame: _Frame, low: float, high: float) -> tuple[float, float]:
    """Return velocities without their ends that are masked in every panel."""
    seen = []
    for _, spectrum, centre, _ in frame.shown:
        strip = sightline.strip(spectrum, *centre * np.exp(np.array([low, high]) / C_KMS))
        if strip is not None:
            seen += (C_KMS * np.log(strip.true[~strip.masked] / centre)).tolist()
    return (max(low, min(seen)), min(high, max(seen))) if len(seen) > 1 else (low, high)


def _cut(sightline: Sightline, frame: _Frame, most_rows: int) -> list[Panel]:
    """Return a frame's panels, each in several rows if it would be crowded."""
    fwhm = [sightline.fwhm(spectrum, centre) for _, spectrum, centre, _ in frame.shown]
    low, high = _limits(sightline, frame, max(fwhm))
    centres = [each[2] for each in frame.shown]
    near = [
        row[B]
        for each, row in zip(sightline.plan.components, sightline.rows, strict=True)
        if each.absorber < len(sightline.features)
        and any(
            low < C_KMS * math.log(line.wavelength * (1 + row[Z]) / centres[0]) < high
            for line in sightline.features[each.absorber]
        )
    ]
    width = math.hypot(min(fwhm), 1.665 * np.median(near or [high - low]))
    if high - low > _WIDTHS_IN_A_ROW * width:
        low, high = _with_data(sightline, frame, low, high)
    detail = (high - low) / width
    rows = min(math.ceil(detail / _WIDTHS_IN_A_ROW), most_rows)
    edges, panels = _edges(low, high, rows, _trough(sightline, frame)), []
    for start, end in itertools.pairwise(edges):
        for feature, spectrum, centre, _ in frame.shown:
            strip = sightline.strip(spectrum, *centre * np.exp(np.array([start, end]) / C_KMS))
            # One row among several is not worth its room without data.
            if strip is not None and (strip.in_window & ~(strip.masked & (rows > 1))).any():
                widths = detail * (end - start) / (high - low)
                panels.append(Panel(frame.absorber, feature, centre, (start, end), strip, widths))
    return panels


def _trough(sightline: Sightline, frame: _Frame) -> float:
    """Return the km/s to either side of zero velocity that a damped line's trough takes."""
    if not sightline.members(frame.absorber):
        return 0.0
    reach = 0.0
    for feature, *_ in frame.shown:
        lines, rows = sightline.gas(frame.absorber, feature)
        reach = max(reach, measured_half_widths(lines, rows)[rows[:, LOG_N].argmax()].max())
    # Wings fall as the square of the velocity: from 0.01 in optical depth to 0.16 at a quarter.
    return reach / 4


def _edges(low: float, high: float, rows: int, trough: float) -> list[float]:
    """Return the velocities at which rows begin and end, with none in a wide trough at zero."""
    width = (high - low) / rows
    if rows == 1 or trough < width / 10 or not low < 0 < high:
        return np.linspace(low, high, rows + 1).tolist()
    half = max(trough, width / 2)
    # What is left on either side gets rows of its own, if it fills most of one. A centred line
    # leaves whole or half rows, so rounding at a half would cut off one wing and not the other.
    before, after = (max(math.floor((end - half) / width + 0.25), 0) for end in (-low, high))
    return [
        *np.linspace(low, -half, before + 1).tolist(),
        *np.linspace(high, half, after + 1).tolist()[::-1],
    ]
