"""Errors over time, as plain SVG. A plotting library would take longer to load than a short replay to run."""

from collections.abc import Iterator, Sequence
from html import escape
from typing import NamedTuple

import numpy as np

from lsdf_stream.model.arrays import Floats, Times
from lsdf_stream.study.page import MUTED_COLOUR, Html, element

_LEFT, _RIGHT, _TOP, _HEIGHT, _BOTTOM = 52, 8, 38, 170, 40  # pixels around a panel, and its height
_SMALLEST_MW = 1e-6
_MINUTE = 60_000_000
# The minutes between two ticks that a clock or a calendar makes easy to read.
_STEPS = (1, 5, 15, 30, 60, 180, 360, 720, *(1440 * days for days in (1, 2, 7, 14, 30, 91, 182, 365)))
_TICK_PIXELS = 85


class Curve(NamedTuple):
    name: str
    colour: str
    mw: Floats


class Marks(NamedTuple):
    """Events of one kind. More than `most` are drawn short, since a crowd of lines would hide the curves."""

    name: str
    colour: str
    dashes: str
    times: Times
    most: int


def error_chart(
    times: Times, panels: dict[str, list[Curve]], marks: Sequence[Marks], zone: str, width: int
) -> Html:
    """Panels above one another, by their titles, with a common time axis and logarithmic scales."""
    ticks = np.concatenate([times, *(each.times for each in marks)]).astype(np.int64)
    axis = _TimeAxis(int(ticks.min()) - _MINUTE, int(ticks.max()) + _MINUTE, width)
    parts: list[str] = []
    for number, (title, curves) in enumerate(panels.items()):
        top = _TOP + number * (_TOP + _HEIGHT)
        parts.append(_text(0, top - 12, title, "start"))
        parts += (_marks(axis, each, top) for each in marks)
        parts += _panel(axis, axis.x(times), curves, top)
    bottom = len(panels) * (_TOP + _HEIGHT)
    for x, label in axis.ticks():
        parts += _path(f"M{x:.0f},{bottom}v4", MUTED_COLOUR), _text(x, bottom + 17, label, "middle")
    first = np.datetime_as_string(times[0], "D")
    parts.append(_text(width - _RIGHT, bottom + 35, f"Time ({zone}), from {first}", "end"))
    looks = [(each.name, each.colour, "none") for each in next(iter(panels.values()))]
    keys = (
        element("span", Html(f'<svg viewBox="0 0 24 12">{_path("M2,6h20", colour, dashes)}</svg>'), name)
        for name, colour, dashes in (*looks, *(each[:3] for each in marks))
    )
    head = f'<svg role="img" aria-label="Flow error over time" viewBox="0 0 {width} {bottom + _BOTTOM}">'
    return element("div", element("p", *keys, css="keys"), Html(f"{head}{''.join(parts)}</svg>"))


class _TimeAxis(NamedTuple):
    """`start` and `end` are microseconds since the epoch."""

    start: int
    end: int
    width: int

    def x(self, times: Times) -> Floats:
        share = (times.astype(np.int64) - self.start) / (self.end - self.start)
        return np.asarray(_LEFT + share * (self.width - _LEFT - _RIGHT))

    def ticks(self) -> Iterator[tuple[float, str]]:
        least = (self.end - self.start) / _MINUTE * _TICK_PIXELS / self.width
        step = _MINUTE * next(
            (each for each in _STEPS if each >= least), _STEPS[-1] * int(least / _STEPS[-1] + 1)
        )
        times = np.arange(-(-self.start // step) * step, self.end, step).astype("datetime64[us]")
        for x, time in zip(self.x(times).tolist(), times.tolist(), strict=True):
            day = f"{time:%b %Y}" if step > 30 * 1440 * _MINUTE else f"{time.day} {time:%b}"
            if x < self.width - 25:
                yield x, f"{time:%H:%M}" if time.hour or time.minute else day


def _panel(axis: _TimeAxis, x: Floats, curves: Sequence[Curve], top: int) -> Iterator[str]:
    powers = np.log10(np.array([each.mw for each in curves]).clip(_SMALLEST_MW))
    known = powers[np.isfinite(powers)]
    low = int(np.floor(known.min())) if len(known) else 0
    high = max(int(np.ceil(known.max(initial=low))), low + 1)
    scale = _HEIGHT / (high - low)
    for power in range(low, high + 1):
        y = top + (high - power) * scale
        yield _path(f"M{_LEFT},{y:.0f}H{axis.width - _RIGHT}", "#e4e7ec")
        yield _text(_LEFT - 5, y + 4, f"{10.0**power:g}", "end")
    for curve, heights in reversed(list(zip(curves, top + (high - powers) * scale, strict=True))):
        shown = np.isfinite(heights)
        # A gap lifts the pen. `h0` leaves a dot where a point stands alone.
        pens = np.where(np.r_[False, shown[:-1]], "L{:.1f},{:.1f}", "M{:.1f},{:.1f}h0")
        moves = "".join(map(str.format, pens[shown], x[shown], heights[shown]))
        yield _path(moves, curve.colour, thickness=1.2 if shown.sum() > 1 else 5)


def _marks(axis: _TimeAxis, marks: Marks, top: int) -> str:
    places = np.unique(axis.x(marks.times).round())
    length = _HEIGHT if len(places) <= marks.most else 10
    return _path("".join(f"M{x:.0f},{top}v{length}" for x in places), marks.colour, marks.dashes)


def _path(moves: str, colour: str, dashes: str = "none", thickness: float = 1) -> str:
    stroke = f'stroke="{colour}" stroke-width="{thickness}" stroke-dasharray="{dashes}"'
    return f'<path d="{moves}" fill="none" stroke-linecap="round" {stroke}/>'


def _text(x: float, y: float, text: str, anchor: str) -> str:
    look = f'text-anchor="{anchor}" font-size="12" fill="{MUTED_COLOUR}"'
    return f'<text x="{x:.0f}" y="{y:.0f}" {look}>{escape(text)}</text>'
