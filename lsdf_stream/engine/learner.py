"""One grid's learner: blocks of snapshots in; events, scores and factor sets out."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from typing import Any, get_args

import numpy as np
from numpy.typing import NDArray

from lsdf_stream.engine import initialisation, pipeline, tuning
from lsdf_stream.engine.estimation import publishing
from lsdf_stream.engine.estimation.accumulator import BLOCK
from lsdf_stream.engine.estimation.scoreboard import FOR_BOUNDS
from lsdf_stream.engine.grid import Grid, as_time
from lsdf_stream.engine.ingest.alignment import Alignment, Sample, declaration, declaring
from lsdf_stream.engine.ingest.completeness import incomplete, what_is_missing
from lsdf_stream.engine.ingest.layout import Layout, in_natural_order
from lsdf_stream.engine.ingest.network_check import adopt_ids
from lsdf_stream.engine.outcome import Outcome, Status
from lsdf_stream.engine.settings import Settings
from lsdf_stream.engine.state import storage
from lsdf_stream.engine.state.codec import Arrays, bytes_held
from lsdf_stream.engine.topology import commissioning, following
from lsdf_stream.errors import InputError
from lsdf_stream.model.arrays import Flags, Floats
from lsdf_stream.model.factors import FactorSet, Method
from lsdf_stream.model.network import Network
from lsdf_stream.model.snapshots import Snapshots
from lsdf_stream.model.spelling import Spellings
from lsdf_stream.model.sums import Sums

_DEFAULTS = Settings()
_REFUSALS = {
    "duplicate": "a snapshot with this timestamp has been seen already",
    "too_old": "it is older than the timestamps that are remembered, and may have been counted already",
}


class Learner:
    """What is learned depends on the stream alone: not on how it is cut into blocks, on `behind`,
    or on when `solve` is called. So a restart that replays the stream ends with the same sums.

    `timer` only measures how long solves take.
    """

    def __init__(
        self,
        grid: str,
        settings: Settings = _DEFAULTS,
        network: Network | None = None,
        timer: Callable[[], float] | None = None,
    ) -> None:
        if settings.method not in (None, *get_args(Method)):
            raise InputError(f"the method is 'plain' or 'anchored', not {settings.method!r}")
        self._grid = Grid(grid, settings, network, timer)
        self._alignment = Alignment(settings.monitored_branches)
        self._spellings = self._known_spellings()
        self._factors: FactorSet | None = None

    def learn(self, block: Snapshots, *, behind: bool = False) -> Outcome:
        """`behind` says that more is waiting, so that solves by count may be put off."""
        self._grid.behind = behind
        self._take(block)
        return self._outcome()

    def solve(self, reason: str) -> Outcome:
        self._factors = None
        initialisation.review(self._grid)
        publishing.solve(self._grid, reason)
        return self._outcome()

    def finish(self) -> Outcome:
        """At the end of a file: decide on the held snapshots, and solve a last time."""
        grid = self._grid
        initialisation.conclude(grid)
        if len(grid.state.held) > 1:
            following.decide(grid)
        following.release(grid)
        if grid.state.current:
            tuning.review_absences(grid, grid.state.current)
        return self.solve("end")

    def warm_start(self, blocks: Iterable[Snapshots]) -> Outcome:
        """Learn older history. In a live grid it counts as late, and so never moves the topology."""
        self._grid.behind = True
        for block in blocks:
            self._take(block)
        return self.solve("warm_start")

    def reset(self) -> Outcome:
        """Forget all that was learned, and which timestamps it came from. Counts and versions go on."""
        grid, old = self._grid, self._grid.state
        for each in old.held:
            grid.reject(each.sample.time, "reset", "it was still under suspicion when the grid was reset")
        grid.outcome.invalidated = bool(old.current and old.current.solution)
        old.counts.resets += 1
        grid.state = replace(grid.new_state(), counts=old.counts, now=old.now)
        grid.report("reset", "All that was learned has been forgotten, on request.")
        return self._outcome()

    @property
    def factors(self) -> FactorSet | None:
        """The newest set of the current topology, or None. Its matrix is built when it is first asked for."""
        if self._factors is None:
            self._factors = publishing.factor_set(self._grid)
        return self._factors

    @property
    def version(self) -> int:
        return self._grid.state.counts.version

    def advance_version(self, at_least: int) -> None:
        """Number the next set above this, as when the feed holds a predecessor's."""
        self._grid.state.counts.version = max(self.version, at_least)

    def status(self) -> Status:
        grid, state, topology = self._grid, self._grid.state, self._grid.state.current
        counts, layout = state.counts, state.layout
        newest = None if state.newest is None else as_time(state.newest)
        solution = topology and topology.solution
        count = len(state.first) if state.first else topology.count if topology else 0
        return Status(
            grid=grid.name,
            method=grid.method,
            buses=len(layout.buses),
            rows=len(layout.rows),
            topology=topology.identity.name if topology else "",
            open_branches=in_natural_order(topology.identity.open_branches) if topology else (),
            snapshots_in_topology=count,
            learned=counts.learned,
            rejected=dict(counts.rejected),
            repaired_values=counts.repaired_values,
            held=len(state.held),
            unsolved=count - (topology.count - topology.unsolved if topology else 0),
            solves=dict(counts.solves),
            resets=counts.resets,
            remembered_topologies=len(state.remembered),
            last_timestamp=newest,
            recent=None if newest is None else state.scoreboard.recent(newest),
            worst_branches=state.scoreboard.worst_branches(layout) if topology else (),
            suspect_meters={
                name: fault
                for name, fault in state.meters.faults(counts.learned).items()
                if not (solution and name in solution.retired)
            },
            warnings=tuple(state.warnings.values()),
            newest=_as_snapshot(layout, state.now, state.last)
            if topology and state.last is not None
            else None,
        )

    def sums(self) -> tuple[tuple[str, ...], tuple[str, ...], Floats, Floats]:
        """Buses, rows, and the paper's A and B for the current topology. Any controls follow the buses."""
        grid = self._grid
        if grid.state.first:
            grid = Grid(grid.name, grid.settings, grid.file, None)
            grid.state = self._grid.state
            initialisation.review(grid)
        layout, topology = grid.state.layout, grid.state.current
        sums = topology.accumulator.read(grid.settings.forgetting) if topology else Sums(0, 0)
        return layout.buses, layout.rows, *sums.uncentred()

    @property
    def nbytes(self) -> int:
        return bytes_held(self._grid.state)

    @staticmethod
    def bytes_needed(buses: int, rows: int) -> int:
        """The peak for one topology, during a solve. Remembered topologies come on top."""
        return 8 * (4 * buses**2 + 6 * rows * buses) + 8 * 6 * BLOCK * (buses + rows) + 8 * FOR_BOUNDS * rows

    def state(self) -> tuple[dict[str, Any], Arrays]:
        """All that `restore` needs. The arrays are the live ones: store them before learning more."""
        return storage.store(self._grid)

    @classmethod
    def restore(
        cls,
        grid: str,
        settings: Settings,
        network: Network | None,
        meta: Mapping[str, Any],
        arrays: Mapping[str, NDArray[Any]],
        timer: Callable[[], float] | None = None,
    ) -> "Learner":
        """The sums hold whatever the method and the network, so those may change between runs."""
        learner = cls(grid, settings, network, timer)
        storage.restore(learner._grid, meta, arrays)
        learner._spellings = learner._known_spellings()
        return learner

    def _take(self, block: Snapshots) -> None:
        block = self._spellings.apply(block)
        for start in range(0, len(block), BLOCK):
            piece, late = self._admit(block[start : start + BLOCK])
            while len(piece):
                state = self._grid.state
                news = declaring(piece, state.declarations.flagged_open, state.declarations.label)
                # A late snapshot may complete the ids of a grid that is only just starting, and nothing else.
                news |= (self._alignment.bringing_ids(state.layout, piece) & ~late) | (
                    state.first is not None
                )
                done = int(np.argmax(np.append(news, True)))
                if done:
                    self._take_run(piece[:done], late[:done])
                else:
                    self._take_news(piece[:1], bool(late[0]))
                piece, late = piece[done or 1 :], late[done or 1 :]

    def _admit(self, block: Snapshots) -> tuple[Snapshots, Flags]:
        """The snapshots that have not been seen before, and which of them are late."""
        times = block.timestamps.astype(np.int64).tolist()
        arrivals = [self._grid.state.timeline.admit(time) for time in times]
        late = np.array([arrival == "late" for arrival in arrivals])
        admitted = np.array([arrival not in _REFUSALS for arrival in arrivals])
        for position in np.flatnonzero(~admitted):
            self._grid.reject(times[position], arrivals[position], _REFUSALS[arrivals[position]])
        return (block, late) if admitted.all() else (block[admitted], late[admitted])

    def _take_run(self, block: Snapshots, late: Flags) -> None:
        """Snapshots with the usual ids, flags and label."""
        grid, state = self._grid, self._grid.state
        times, table, done = block.timestamps.astype(np.int64), self._alignment.table(state.layout, block), 0
        while done < len(times):
            suspect = bool(state.held or state.declarations.waiting)
            if not suspect:
                sound, suspect = pipeline.learn_sound(
                    grid, following.current(grid), times[done:], table[done:]
                )
                done += sound
            if suspect:
                sample = Sample(int(times[done]), table[done].copy())
                (following.take_late if late[done] else following.take)(grid, sample)
                done += 1

    def _take_news(self, snapshot: Snapshots, late: bool) -> None:
        """One snapshot that is among the grid's first, or that brings new ids, flags or a label."""
        grid, state, settings = self._grid, self._grid.state, self._grid.settings
        starting = state.first is not None
        layout = self._alignment.grown(state.layout, snapshot) if starting or not late else state.layout
        if starting:
            adopt_ids(grid, layout)
        readings, said = self._alignment.table(layout, snapshot)[0], state.declarations
        sample = Sample(
            int(snapshot.timestamps[0].astype(np.int64)),
            readings,
            declaration(snapshot, said.flagged_open, said.label),
        )
        if len(layout.buses) > settings.max_buses or len(layout.branches) > settings.max_branches:
            limits = f"{settings.max_buses} buses and {settings.max_branches} branches"
            grid.reject(sample.time, "too_many_ids", f"its ids would take the grid past {limits}")
        elif (starting or layout is not state.layout) and incomplete(layout, readings[None])[0]:
            grid.reject(sample.time, "incomplete", what_is_missing(layout, readings))
        elif starting:
            initialisation.take(grid, sample, layout)
        elif layout is not state.layout:
            commissioning.take_with_new_ids(grid, sample, layout)
        else:
            (following.take_late if late else following.take)(grid, sample)

    def _known_spellings(self) -> Spellings:
        network, layout = self._grid.file, self._grid.state.layout
        ids = (
            (*network.buses, *(each.id for each in network.branches), *(each.id for each in network.switches))
            if network
            else ()
        )
        return Spellings((*layout.buses, *layout.branches, *layout.controls, *ids))

    def _outcome(self) -> Outcome:
        outcome, self._grid.outcome = self._grid.outcome, Outcome()
        if outcome.published or outcome.invalidated:
            self._factors = None
        return outcome


def _as_snapshot(layout: Layout, time: int, readings: Floats) -> Snapshots:
    (inputs, flows), buses = layout.split(readings[None]), len(layout.buses)
    return Snapshots(
        np.array([as_time(time)]),
        layout.buses,
        inputs[:, :buses],
        layout.rows,
        flows,
        controls=layout.controls,
        control_values=inputs[:, buses:],
    )
