"""The report of a replay. Its size does not grow with the length of the run."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from datetime import UTC, datetime
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lsdf_stream.engine.outcome import Event, Score, Status
from lsdf_stream.model.arrays import Floats, Times
from lsdf_stream.model.factors import FactorSet
from lsdf_stream.model.snapshots import format_time
from lsdf_stream.study import page
from lsdf_stream.study.page import Html, element
from lsdf_stream.study.report_chart import Curve, Marks, error_chart
from lsdf_stream.study.report_grid import describe_grid

_MOST_LISTED = 200
_MOST_MESSAGE_CHARACTERS = 500
_SCORE_TYPE = [("timestamp", "datetime64[us]"), *((name, "f8") for name in Score._fields[1:])]
_MODELS = (
    ("LSDF", "", page.LSDF_COLOUR),
    ("Hot-start DC", "hot_start_", page.HOT_START_COLOUR),
    ("DC PTDF", "ptdf_", page.PTDF_COLOUR),
)
# A chart shrunk to a phone cannot be read, so it is drawn twice: its pixels, and its points.
_CHART_SIZES = {"wide": (1056, 600), "narrow": (360, 150)}
# The colour and dashes of each kind of event, and how many of them are drawn as full lines.
_MARKS = {
    "topology_change": (page.ALARM_COLOUR, "none", 10),
    "layout_change": ("#1d2433", "none", 10),
    "drift": ("#099250", "5 4", 10),
    "suspect_meter": (page.MUTED_COLOUR, "1 3", 3),
}


class _Clock(NamedTuple):
    """UTC, or the local time of the machine that writes the report. The reader chooses, with no script."""

    css: str
    name: str

    def shift(self, times: Times) -> Times:
        if self.css == "utc":
            return times
        return np.array([_local(time).replace(tzinfo=None) for time in times], dtype="datetime64[us]")

    def format(self, time: np.datetime64) -> str:
        return format_time(time) if self.css == "utc" else _local(time).isoformat()


def _local(time: np.datetime64) -> datetime:
    naive: datetime = time.astype("datetime64[us]").item()
    return naive.replace(tzinfo=UTC).astimezone()


def _clocks(times: Sequence[np.datetime64]) -> list[_Clock]:
    """Local time is offered only where it differs."""
    local = [_local(time) for time in times]
    names = "/".join(dict.fromkeys(str(time.tzname()) for time in local))
    return [_Clock("utc", "UTC"), *[_Clock("local", names)] * any(time.utcoffset() for time in local)]


def write_report(
    path: Path,
    grid: str,
    scores: Iterable[Score],
    events: Iterable[Event],
    status: Status,
    factors: FactorSet | None,
) -> None:
    """Error over time with events marked, the grid at its last solve, and whatever needs attention."""
    history = np.sort(np.fromiter(map(tuple, scores), dtype=_SCORE_TYPE), order="timestamp")
    notable = [event for event in events if event.kind != "solve"]
    clocks = _clocks(
        [*history["timestamp"][:: len(history) // 12 + 1], *(each.timestamp for each in notable[:1])]
    )
    parts = list(_summary(status, factors))
    for clock in clocks[1:]:
        parts.append(
            element("label", Html('<input type="checkbox" id="local">'), f" Local time ({clock.name})")
        )
    parts += _errors(history[np.isfinite(history["mean"])], notable, clocks)
    parts += _branches_and_meters(status)
    parts += describe_grid(factors, status) if factors else ()
    parts += _events(notable, clocks)
    page.write_page(path, f"Replay of {grid}", parts)


def _summary(status: Status, factors: FactorSet | None) -> Iterator[Html]:
    yield page.tiles(
        [
            ("Factors", factors.quality if factors else "none"),
            ("Method", status.method),
            ("Buses", status.buses),
            ("Rows", status.rows),
            ("Snapshots learned", status.learned),
            ("In the last topology", status.snapshots_in_topology),
            ("Rejected", sum(status.rejected.values())),
            ("Solves", sum(status.solves.values())),
        ]
    )
    warnings = dict.fromkeys((*status.warnings, *(factors.warnings if factors else ())))
    for warning in list(warnings)[:_MOST_LISTED]:
        yield element("p", warning, css="warning")
    if rejected := [f"{count:,} {reason}" for reason, count in status.rejected.items() if count]:
        yield element("p", f"Rejected snapshots: {', '.join(rejected)}.")


def _errors(history: np.ndarray, events: Sequence[Event], clocks: Sequence[_Clock]) -> Iterator[Html]:
    yield element("h2", "Error over time")
    if not len(history):
        yield element("p", "No snapshot was scored: there were no factors before the last one came.")
        return
    models = [model for model in _MODELS if np.isfinite(history[model[1] + "mean"]).any()]
    baselines = (
        " The cold DC PTDF predicts from the injections alone. Hot-start DC starts from the flows that were "
        "measured at the last solve."
    )
    yield element(
        "p",
        "Each snapshot was scored before it was learned, against its measured flows, so meter noise is "
        "part of the error."
        + (baselines if len(models) > 1 else " With a network, DC models are shown too."),
    )
    for clock in clocks:
        charts = (_chart(history, events, models, clock, size) for size in _CHART_SIZES)
        yield element("div", *charts, css=clock.css)
    periods = (("Whole run", history), ("Last tenth", history[len(history) * 9 // 10 :]))
    yield page.table(
        ("Period", "Model", "Mean (MW)", "RMS (MW)", "Max (MW)"),
        (
            (period, name, *(_pooled(part[prefix + field], field) for field in ("mean", "rms", "max")))
            for period, part in periods
            for name, prefix, _ in models
        ),
    )


def _chart(
    history: np.ndarray,
    events: Sequence[Event],
    models: Sequence[tuple[str, str, str]],
    clock: _Clock,
    size: str,
) -> Html:
    width, points = _CHART_SIZES[size]
    bins = np.array_split(history, min(len(history), points))
    times = clock.shift(np.array([part["timestamp"][len(part) // 2] for part in bins]))
    panels = {
        title: [
            Curve(name, colour, np.array([_pooled(part[prefix + field], field) for part in bins]))
            for name, prefix, colour in models
        ]
        for title, field in (("Mean error (MW)", "mean"), ("Worst row (MW)", "max"))
    }
    return element(
        "div", error_chart(times, panels, list(_marks(events, clock)), clock.name, width), css=size
    )


def _pooled(errors: Floats, field: str) -> float:
    known = errors[np.isfinite(errors)]
    if not len(known):
        return float("nan")
    return float({"mean": known.mean(), "rms": np.sqrt(np.mean(known**2)), "max": known.max()}[field])


def _marks(events: Sequence[Event], clock: _Clock) -> Iterator[Marks]:
    for kind, (colour, dashes, most) in _MARKS.items():
        if times := [event.timestamp for event in events if event.kind == kind]:
            shifted = clock.shift(np.array(times, dtype="datetime64[us]"))
            yield Marks(kind.replace("_", " ").capitalize(), colour, dashes, shifted, most)


def _branches_and_meters(status: Status) -> Iterator[Html]:
    if status.worst_branches:
        yield element("h2", "Worst branches")
        yield page.table(("Branch", "Recent mean error (MW)"), status.worst_branches)
    if status.suspect_meters:
        yield element("h2", f"Suspect meters at the end ({len(status.suspect_meters):,})")
        yield page.table(("Meter", "Fault"), list(status.suspect_meters.items())[:_MOST_LISTED])


def _events(events: Sequence[Event], clocks: Sequence[_Clock]) -> Iterator[Html]:
    yield element("h2", "Events")
    if not events:
        yield element("p", "None but solves.")
        return
    counts = Counter(event.kind for event in events)
    summary = ", ".join(f"{count:,} {kind}" for kind, count in counts.most_common())
    left_out = f" {_MOST_LISTED} are listed, rare kinds first." if len(events) > _MOST_LISTED else ""
    yield element("p", f"{summary}.{left_out} events.jsonl has them all, with the solves.")
    listed = sorted(events, key=lambda event: counts[event.kind])[:_MOST_LISTED]
    table = page.table(
        ("Time", "Kind", "Message"),
        (
            (
                _time(event.timestamp, clocks),
                event.kind,
                event.message[:_MOST_MESSAGE_CHARACTERS],
            )
            for event in sorted(listed, key=lambda event: event.timestamp)
        ),
    )
    yield element("div", table, css="stacked")


def _time(time: np.datetime64, clocks: Sequence[_Clock]) -> Html:
    if len(clocks) == 1:
        return element("time", format_time(time))
    return element("span", *(element("time", clock.format(time), css=clock.css) for clock in clocks))
