"""Migrates the state of format 1, which knew neither the noise of the constraints nor the impedances.

Each of its topologies kept its latest snapshots. They are replayed in a grid of their own, which measures
what is missing on them. Then the stored sums take the place of the replayed ones.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lsdf_stream.engine import initialisation, pipeline, thresholds
from lsdf_stream.engine.bad_data.meters import Meters
from lsdf_stream.engine.estimation import publishing
from lsdf_stream.engine.estimation.accumulator import Accumulator
from lsdf_stream.engine.estimation.scoreboard import Scoreboard
from lsdf_stream.engine.estimation.solving import find_solution
from lsdf_stream.engine.estimation.window import Window
from lsdf_stream.engine.grid import Grid
from lsdf_stream.engine.ingest.alignment import Declaration, Sample
from lsdf_stream.engine.ingest.layout import Layout
from lsdf_stream.engine.ingest.network_check import adopt_ids
from lsdf_stream.engine.ingest.timeline import Timeline
from lsdf_stream.engine.state.codec import Decoder
from lsdf_stream.engine.state.grid_state import Counts, Topology
from lsdf_stream.engine.state.schema import SCHEMA
from lsdf_stream.engine.topology import following
from lsdf_stream.engine.topology.declarations import Declarations
from lsdf_stream.engine.topology.identity import Change, Identity, Split
from lsdf_stream.model.arrays import Floats
from lsdf_stream.model.ridge import Prior
from lsdf_stream.model.rows import TO
from lsdf_stream.model.sums import Sums

Record = Mapping[str, Any]


class _Stored:
    """Format 1's records. Those that today's schema decodes have kept their keys."""

    def __init__(self, records: list[Any], arrays: Mapping[str, NDArray[Any]]) -> None:
        self.records, self.arrays, self.root = records, arrays, records[-1]
        self.decode = Decoder(SCHEMA, records, arrays).decode
        self.layout: Layout = self.decode(Layout, self.root["layout"])
        self.timeline: Timeline = self.decode(Timeline, self.root["timeline"])
        # Readings were stored with their to ends turned, and today's samples are as they were read.
        turned = [self.root["to_ends_turned"] and name.startswith(TO) for name in self.layout.meters]
        self.signs = np.where(turned, -1.0, 1.0)
        held = (records[number] for number in self.root["held"])
        self.held = [Sample(each["time"], arrays[each["readings"]] * self.signs) for each in held]
        self._times = sorted(set(self.timeline.heap).difference(each.time for each in self.held))

    def identity(self, topology: Record) -> Identity:
        """Format 1 followed a flag that the flows contradict. Its `dead` branches are the open ones."""
        stored: Identity = self.decode(Identity, topology["identity"])
        return replace(stored, open_branches=frozenset(topology["dead"]))

    def readings(self, topology: Record) -> Floats:
        """The latest snapshots: as they came if they are the topology's first, and otherwise repaired."""
        if topology["opening"] is not None:
            return np.array([self.arrays[name] for name in topology["opening"]])
        windows = (self.decode(Window, topology[name]) for name in ("injections", "flows"))
        return np.hstack([window.last(len(window)) for window in windows])

    def samples(self, readings: Floats) -> list[Sample]:
        """Their own times were not kept, so they get the newest."""
        return [Sample(*each) for each in zip(self._times[-len(readings) :], readings, strict=True)]


def migrate(grid: Grid, records: list[Any], arrays: Mapping[str, NDArray[Any]]) -> None:
    old = _Stored(records, arrays)
    adopt_ids(grid, old.layout)
    root, current = old.root, None if old.root["current"] is None else records[old.root["current"]]
    if current and (current["opening"] is None or root["changed_at"] is not None):
        _replay(grid, old, current)
        _restore_meters(grid, old)
    elif current:
        grid.state.first = _declaring(grid, old.samples(old.readings(current) * old.signs), old, current)
        grid.state.meters.absent = np.zeros(len(old.layout.meters))
    state = grid.state
    state.counts, state.layout, state.timeline = old.decode(Counts, -1), old.layout, old.timeline
    state.now, state.newest, state.variants = root["now"], root["newest"], root["variants"]
    if current is None:
        return
    flagged = frozenset(root["flagged_open"])
    state.declarations = Declarations(
        flagged,
        root["label"],
        contradicted=flagged.difference(current["dead"]),
        label_ahead=root["label_ahead"],
        changed_at=root["changed_at"],
    )
    initialisation.review(grid)
    if current["solution"] is not None:
        publishing.solve(grid, "resume")
    for sample in old.held:
        if grid.state.first is None:
            following.take(grid, sample)
        else:
            initialisation.take(grid, sample, old.layout)


def _declaring(grid: Grid, samples: list[Sample], old: _Stored, topology: Record) -> list[Sample]:
    """The same, with the first one saying which topology they are of."""
    identity, usual = old.identity(topology), grid.new_state().declarations.flagged_open
    declared = Declaration(identity.open_branches - usual, usual - identity.open_branches, identity.label)
    return [replace(samples[0], declared=declared), *samples[1:]]


def _replay(grid: Grid, old: _Stored, current: Record) -> None:
    """The sums of an earlier layout cannot grow, so such topologies are not remembered."""
    stored = [old.records[number] for number in old.root["remembered"]]
    stored = [each for each in stored if each["layout"] == old.root["layout"] and each["count"]] + [current]
    settings = replace(grid.settings, detect_topology=False, screening=False, drift_ratio=np.inf)
    scratch = Grid(grid.name, settings, grid.file, None)
    scratch.behind, scratch.state.layout = True, old.layout
    scratch.state.timeline = old.timeline
    # The network is checked against the topology that it is most likely to describe.
    best = max(
        stored, key=lambda each: (each["opening"] is None, not old.identity(each).variant, each["count"])
    )
    scratch.state.first = _declaring(grid, old.samples(old.readings(best)[: thresholds.FIRST]), old, best)
    initialisation.conclude(scratch)
    done: list[Topology] = []
    splits: dict[int, tuple[Split, ...]] = {}
    for each in stored:
        identity = old.identity(each)
        if identity.variant and not splits.get(identity.variant):
            scratch.settings = grid.settings
            splits[identity.variant] = _located(scratch, done, identity, old.readings(each))
        if splits.get(identity.variant):
            identity = replace(identity, variant=0, splits=splits[identity.variant])
        scratch.settings = replace(
            settings,
            screening=grid.settings.screening and each["opening"] is not None,
            carry_over=bool(done) and each["heritage"] is not None,
        )
        scratch.state.remembered = []
        done.append(_replayed(scratch, identity, old.samples(old.readings(each))))
        _graft(scratch, old, each)
        # Anchored factors are solved when their topology returns. Plain ones are published as they were.
        keep = each is not current and each["solution"] is not None and scratch.method == "plain"
        done[-1].solution, done[-1].trial = find_solution(scratch, done[-1], None) if keep else None, None
    grid.state = scratch.state
    grid.state.remembered, grid.state.scoreboard = done[:-1], _scoreboard(old, stored)
    found, grid.state.warnings = grid.state.warnings, {}
    for subject, message in found.items():
        if subject in dict(old.root["warnings"]):
            grid.state.warnings[subject] = message
        grid.warn(subject, message)


def _located(grid: Grid, known: list[Topology], identity: Identity, readings: Floats) -> tuple[Split, ...]:
    """Format 1 could not name a bus split. Its snapshots may show it, against those of the whole bus."""
    for whole in (*known, following.current(grid)) if grid.network else ():
        if whole.identity == replace(identity, variant=0, label=whole.identity.label):
            latest = readings[-thresholds.CONFIRMING :]
            split, *others = {pipeline.examine(grid, whole, each).change.split for each in latest}
            return (split,) if split and not others else ()
    return ()


def _replayed(grid: Grid, identity: Identity, samples: list[Sample]) -> Topology:
    before = following.current(grid)
    first, done = samples[: thresholds.CONFIRMING], thresholds.CONFIRMING
    unnamed = grid.settings.carry_over and identity.variant > before.identity.variant
    filled = grid.branch_test(before).test.fill(np.array([each.readings for each in first])).readings
    following.switch(grid, identity, Change(unnamed="change" if unnamed else ""), "", first, filled)
    topology = following.current(grid)
    times, readings = np.array([each.time for each in samples]), np.array([each.readings for each in samples])
    while done < len(samples):
        sound, suspect = pipeline.learn_sound(grid, topology, times[done:], readings[done:])
        if suspect:
            following.take(grid, samples[done + sound])
        done += sound + suspect
    return topology


def _graft(grid: Grid, old: _Stored, stored: Record) -> None:
    """Give the replayed topology its stored sums, and move its schedules to the stored count."""
    topology = following.current(grid)
    if stored["opening"] is None:
        more = stored["count"] - topology.count
        topology.distinct = topology.distinct * stored["count"] // topology.count
        topology.next_tuning, topology.next_fit = topology.next_tuning + more, 0
        pending = [old.readings(stored)[-stored["pending"] :]] if stored["pending"] else []
        sums = old.decode(Sums, stored["sums"])
        topology.accumulator = Accumulator(old.layout, sums, pending, stored["count"])
    topology.unsolved = stored["unsolved"]
    if stored["heritage"] is not None and not grid.network and not topology.prior:
        heritage = old.records[stored["heritage"]]
        buses, rows, tripped = (old.arrays[heritage[key]] for key in ("sound_buses", "sound_rows", "tripped"))
        factors = old.arrays[old.records[heritage["model"]]["factors"]]
        topology.prior = Prior(factors, buses, rows & ~tripped.any())
        topology.carried_until = heritage["snapshots"]


def _scoreboard(old: _Stored, stored: list[Record]) -> Scoreboard:
    """Format 1 had one for each topology, and no scores of hot-start DC."""
    board = Scoreboard.empty(len(old.layout.rows))
    for each in stored:
        own = old.decode(Scoreboard, each["scoreboard"])
        errors, scores = (window.last(len(window)) for window in (own.by_row, own.by_snapshot))
        board.record_rows(errors, (errors < 0) | old.layout.rows_of(frozenset(each["dead"])))
        more = board.by_snapshot.values.shape[1] - scores.shape[1]
        board.by_snapshot.extend(np.pad(scores, ((0, 0), (0, more)), constant_values=np.nan))
    return board


def _restore_meters(grid: Grid, old: _Stored) -> None:
    state, stored = grid.state, old.records[old.root["meters"]]
    absent = dict(stored["absent"])
    meters = state.meters = Meters(
        state.meters.previous * old.signs,
        np.array([absent.get(name, 0) for name in old.layout.meters], float),
    )
    for name, number in stored["records"]:
        if (fault := old.records[number]["fault"]) != "gross_error":
            meters.convict(name, fault, old.records[number]["reading"] * old.signs[old.layout.position[name]])
    meters.shown = {name: (fault, until) for name, (fault, until) in stored["shown"]}
    if old.root["to_ends_turned"]:
        state.to_ends_turned, state.warnings["ends"] = True, dict(old.root["warnings"])["ends"]
