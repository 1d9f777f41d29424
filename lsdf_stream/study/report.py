"""The report of a replay. Its size does not grow with the length of the run."""

from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes

from lsdf_stream.engine.outcome import Event, Score, Status
from lsdf_stream.model.arrays import Floats
from lsdf_stream.model.factors import FactorSet
from lsdf_stream.model.snapshots import format_time
from lsdf_stream.study import page
from lsdf_stream.study.page import Html, element

_MOST_POINTS = 600
_MOST_LISTED = 200
_MOST_MESSAGE_CHARACTERS = 500
_SMALLEST_PLOTTED_MW = 1e-6
_SCORE_TYPE = [("timestamp", "datetime64[us]"), *((name, "f8") for name in Score._fields[1:])]
_MARKS = {
    "topology_change": ("#c01048", "-"),
    "layout_change": ("#7a5af8", "-"),
    "drift": ("#099250", "--"),
    "suspect_meter": (page.MUTED_COLOUR, ":"),
}


def write_report(
    path: Path,
    grid: str,
    scores: Iterable[Score],
    events: Iterable[Event],
    status: Status,
    factors: FactorSet | None,
) -> None:
    """Error over time with events marked, the worst branches, and whatever needs attention."""
    history = np.sort(np.fromiter(map(tuple, scores), dtype=_SCORE_TYPE), order="timestamp")
    notable = [event for event in events if event.kind != "solve"]
    with rc_context({"date.converter": "concise", "timezone": "UTC"}):
        errors = list(_errors(history[np.isfinite(history["mean"])], notable))
    parts = [*_summary(status, factors), *errors, *_branches_and_meters(status), *_events(notable)]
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


def _errors(history: np.ndarray, events: Sequence[Event]) -> Iterator[Html]:
    yield element("h2", "Error over time")
    if not len(history):
        yield element("p", "No snapshot was scored: there were no factors before the last one came.")
        return
    models = [("LSDF", "", page.LSDF_COLOUR)]
    if np.isfinite(history["ptdf_mean"]).any():
        models.append(("DC PTDF", "ptdf_", page.PTDF_COLOUR))
    yield element(
        "p",
        "Each snapshot was scored before it was learned, against its measured flows, so meter noise is "
        "part of the error." + ("" if len(models) > 1 else " With a network, the DC PTDF is shown too."),
    )
    bins = np.array_split(history, min(len(history), _MOST_POINTS))
    times = np.array([part["timestamp"][len(part) // 2] for part in bins])
    figure, (upper, lower) = page.panels(2, height=5.2)
    for panel, field, label in ((upper, "mean", "Mean error (MW)"), (lower, "max", "Worst row (MW)")):
        for name, prefix, colour in models:
            values = np.array([_pooled(part[prefix + field], field) for part in bins])
            marker = "." if len(bins) < 30 else ""
            panel.plot(
                times, values.clip(_SMALLEST_PLOTTED_MW), color=colour, lw=1, marker=marker, label=name
            )
        panel.set(yscale="log", ylabel=label)
    _mark((upper, lower), events)
    lower.set_xlabel("Time (UTC)")
    figure.legend(*upper.get_legend_handles_labels(), loc="outside upper center", ncols=6, frameon=False)
    yield page.chart(figure)
    periods = (("Whole run", history), ("Last tenth", history[len(history) * 9 // 10 :]))
    yield page.table(
        ("Period", "Model", "Mean (MW)", "RMS (MW)", "Maximum (MW)"),
        (
            (period, name, *(_pooled(part[prefix + field], field) for field in ("mean", "rms", "max")))
            for period, part in periods
            for name, prefix, _ in models
        ),
    )


def _pooled(errors: Floats, field: str) -> float:
    known = errors[np.isfinite(errors)]
    if not len(known):
        return float("nan")
    return float({"mean": known.mean(), "rms": np.sqrt(np.mean(known**2)), "max": known.max()}[field])


def _mark(axes: Sequence[Axes], events: Sequence[Event]) -> None:
    for kind, (colour, style) in _MARKS.items():
        times = np.array([e.timestamp for e in events if e.kind == kind], dtype="datetime64[us]")
        if not len(times):
            continue
        # Marks that would fall on one another are drawn once.
        ticks = times.astype(np.int64)
        slots = np.round((ticks - ticks.min()) / (np.ptp(ticks) or 1) * _MOST_POINTS)
        shown = times[np.unique(slots, return_index=True)[1]]
        # A crowd of full lines would hide the curves, and the events that matter.
        height = 1 if len(shown) <= (3 if kind == "suspect_meter" else 30) else 0.06
        look: dict[str, Any] = {
            "colors": colour,
            "linestyles": style,
            "lw": 1,
            "label": kind.replace("_", " "),
        }
        for panel in axes:
            panel.vlines(shown, 1 - height, 1, transform=panel.get_xaxis_transform(), zorder=1, **look)


def _branches_and_meters(status: Status) -> Iterator[Html]:
    if status.worst_branches:
        yield element("h2", "Worst branches")
        yield page.table(("Branch", "Recent mean error (MW)"), status.worst_branches)
    if status.suspect_meters:
        yield element("h2", f"Suspect meters at the end ({len(status.suspect_meters):,})")
        yield page.table(("Meter", "Fault"), list(status.suspect_meters.items())[:_MOST_LISTED])


def _events(events: Sequence[Event]) -> Iterator[Html]:
    yield element("h2", "Events")
    if not events:
        yield element("p", "None but solves.")
        return
    counts = Counter(event.kind for event in events)
    summary = ", ".join(f"{count:,} {kind}" for kind, count in counts.most_common())
    left_out = f" {_MOST_LISTED} are listed, rare kinds first." if len(events) > _MOST_LISTED else ""
    yield element("p", f"{summary}.{left_out} events.jsonl has them all, with the solves.")
    listed = sorted(events, key=lambda event: counts[event.kind])[:_MOST_LISTED]
    yield page.table(
        ("Time", "Kind", "Message"),
        (
            (
                element("time", format_time(event.timestamp)),
                event.kind,
                event.message[:_MOST_MESSAGE_CHARACTERS],
            )
            for event in sorted(listed, key=lambda event: event.timestamp)
        ),
    )
