"""One solve over snapshots of one topology."""

from collections.abc import Iterable, Iterator
from dataclasses import replace
from itertools import chain
from math import inf
from os import PathLike
from pathlib import Path

from lsdf_stream.engine.learner import Learner
from lsdf_stream.engine.outcome import Event, LeftOut, Outcome
from lsdf_stream.engine.settings import Settings
from lsdf_stream.errors import InputError, counted, name_some
from lsdf_stream.formats.options import Notes
from lsdf_stream.formats.time_range import Moment, between
from lsdf_stream.model.factors import FactorSet, Method
from lsdf_stream.model.network import Network
from lsdf_stream.model.snapshots import Snapshots, format_time

File = str | PathLike[str]
Data = File | Iterable[File] | Snapshots | Iterable[Snapshots]


def fit(
    data: Data,
    network: File | Network | None = None,
    *,
    method: Method | None = None,
    grid: str = "grid",
    start: Moment | None = None,
    end: Moment | None = None,
) -> FactorSet:
    """Factors from files or from blocks of snapshots, screened as the service screens them.

    Several files are merged by time. Only the snapshots from `start` on and before `end` are used;
    a time that names no zone is UTC. `method` is `anchored` by default where there is a network, and
    `plain` where there is none. What was left out or mended is in the result's `warnings`. Raises
    InputError if the data holds more than one topology.

    >>> import numpy as np
    >>> times = np.array(["2026-03-01T12:00", "2026-03-01T12:05"], dtype="datetime64[us]")
    >>> two = Snapshots(times, ("A", "B"), [[100, -90], [50, -48]], ("flow_from/L1",), [[100], [50]])
    >>> fit(two).factors.round(9) + 0
    array([[1., 0.]])
    """
    if isinstance(network, str | PathLike):
        from lsdf_stream.formats.networks.reader import read_network

        network = read_network(Path(network))
    # Drift would make the learner forget, and here every snapshot counts alike.
    learner = Learner(grid, Settings(method=method, drift_ratio=inf), network)
    notes, review = Notes(), _Review()
    for block in between(_blocks(data, notes), start, end):
        review.add(learner.learn(block, behind=True))
    review.add(learner.finish())
    if learner.factors is None:
        raise InputError(" ".join(["there is no snapshot to learn from.", *review.left_out.sentences()]))
    factors, status = learner.factors, learner.status()
    warnings = (
        *factors.warnings,
        *_of_the_reader(notes),
        *review.sentences(unused=status.learned - factors.snapshots),
        *status.mended(),
    )
    return replace(factors, warnings=tuple(dict.fromkeys(warnings)), version=1)


def bytes_needed(buses: int, rows: int) -> int:
    """The most memory that a grid of this size takes in one topology. Remembered ones come on top."""
    return Learner.bytes_needed(buses, rows)


def _blocks(data: Data, notes: Notes) -> Iterator[Snapshots]:
    whole = isinstance(data, str | PathLike | Snapshots) or not isinstance(data, Iterable)
    parts: Iterator[object] = iter([data] if whole else data)  # type: ignore[arg-type]
    paths: list[File] = []
    for number, part in enumerate(parts):
        if isinstance(part, str | PathLike) and len(paths) == number:
            paths.append(part)
        elif isinstance(part, Snapshots) and not paths:
            part.check_ids()
            yield part
        elif isinstance(part, str | PathLike | Snapshots):
            raise InputError("data must be paths or Snapshots, not a mixture of both")
        else:
            raise InputError(f"data must be a file's path or Snapshots, not {type(data).__name__}")
    if paths:
        from lsdf_stream.formats.tables.reader import read_snapshots

        yield from read_snapshots(paths, notes=notes)


def _of_the_reader(notes: Notes) -> list[str]:
    skipped = [f"skipped as no data: {', '.join(notes.skipped)}"] * bool(notes.skipped)
    return [f"In reading: {warning}." for warning in (*notes.warnings, *skipped)]


class _Review:
    """What the learner has said along the way that the factor set itself does not show."""

    def __init__(self) -> None:
        self.left_out = LeftOut()
        self._steps: list[Event] = []
        self._taken_out: list[Event] = []
        self._switched: list[str] = []
        self._new_ids: Event | None = None

    def add(self, outcome: Outcome) -> None:
        self.left_out.add(outcome.rejections)
        for event in outcome.events:
            if event.kind == "topology_change":
                raise InputError(
                    f"one fit needs one topology, but it changes at {format_time(event.timestamp)}. "
                    f"{event.message} Use `lsdf-stream replay`, which follows such changes, or fit a "
                    "time range on one side of it.",
                    reason="topology_change",
                )
            if event.kind == "drift":
                self._steps.append(event)
            elif event.kind == "layout_change" and "rows" in event.details:
                self._new_ids = event
            elif event.details.get("subject") == "switched":
                self._switched.append(event.message)  # as a standing warning it soon lapses
            elif event.details.get("subject") == "first_snapshots":
                self._taken_out.append(event)

    def sentences(self, unused: int) -> Iterator[str]:
        """`unused` snapshots were accepted, and are not among those that the factors count."""
        yield from self._switched
        yield from self.left_out.sentences()
        if self._taken_out:
            yield f"First snapshots left out: {len(self._taken_out):,}. {self._taken_out[0].message}"
        if self._new_ids:
            earlier = counted(unused - len(self._taken_out), "earlier snapshot")
            yield (
                f"{self._new_ids.message} So the fit starts again at {format_time(self._new_ids.timestamp)}, "
                f"and the {earlier} only serve as its prior."
            )
        if self._steps:
            branches = dict.fromkeys(chain.from_iterable(step.details["branches"] for step in self._steps))
            times = format_time(self._steps[0].timestamp)
            times += f" and at {counted(len(self._steps) - 1, 'later time')}" * (len(self._steps) > 1)
            yield (
                f"The flows step at {times}, near branch {name_some(branches)}, as when a tap moves. The "
                "snapshots on both sides count. Feed the tap as a control, or fit a time range."
            )
