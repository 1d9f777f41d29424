"""One solve over snapshots of one topology."""

from collections.abc import Iterable
from dataclasses import replace
from math import inf
from os import PathLike
from pathlib import Path

from lsdf_stream.engine.learner import Learner
from lsdf_stream.engine.outcome import LeftOut, Outcome
from lsdf_stream.engine.settings import Settings
from lsdf_stream.errors import InputError
from lsdf_stream.model.factors import FactorSet, Method
from lsdf_stream.model.network import Network
from lsdf_stream.model.snapshots import Snapshots, format_time

File = str | PathLike[str]


def fit(
    data: File | Snapshots | Iterable[Snapshots],
    network: File | Network | None = None,
    *,
    method: Method | None = None,
    grid: str = "grid",
) -> FactorSet:
    """Factors from a file or from blocks of snapshots, screened as the service screens them.

    `method` is `anchored` by default where there is a network, and `plain` where there is none.
    What was left out or mended is in the result's `warnings`. Raises InputError if the data
    holds more than one topology.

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
    left_out = LeftOut()
    for block in _blocks(data):
        _review(learner.learn(block, behind=True), left_out)
    _review(learner.finish(), left_out)
    if learner.factors is None:
        raise InputError(" ".join(["there is no snapshot to learn from.", *left_out.sentences()]))
    warnings = (*learner.factors.warnings, *left_out.sentences(), *learner.status().mended())
    return replace(learner.factors, warnings=warnings, version=1)


def bytes_needed(buses: int, rows: int) -> int:
    """The most memory that a grid of this size takes in one topology. Remembered ones come on top."""
    return Learner.bytes_needed(buses, rows)


def _blocks(data: File | Snapshots | Iterable[Snapshots]) -> Iterable[Snapshots]:
    if isinstance(data, str | PathLike):
        from lsdf_stream.formats.tables.reader import read_snapshots

        yield from read_snapshots(Path(data))
        return
    for block in [data] if isinstance(data, Snapshots) else data:
        if not isinstance(block, Snapshots):
            raise InputError(f"data must be a file's path or Snapshots, not {type(data).__name__}")
        block.check_ids()
        yield block


def _review(outcome: Outcome, left_out: LeftOut) -> None:
    left_out.add(outcome.rejections)
    for event in outcome.events:
        if event.kind == "topology_change":
            raise InputError(
                f"one fit needs one topology, but it changes at {format_time(event.timestamp)}. "
                f"{event.message} Use `lsdf-stream replay`, which follows such changes.",
                reason="topology_change",
            )
