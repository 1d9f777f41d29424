"""A grid's first snapshots, which define it.

Nothing is known of its noise or its meters yet. So the snapshots are kept, and as they double, the
engine starts again: it measures the noise on them by medians, and then takes them like any others.
Until there are enough, what it finds is provisional, and only its factors are given out.
"""

from dataclasses import replace

import numpy as np

from lsdf_stream.engine import pipeline, thresholds
from lsdf_stream.engine.bad_data.lasting import frozen_meters, wrong_from_the_start
from lsdf_stream.engine.bad_data.noise import Tally, first_noise
from lsdf_stream.engine.estimation import publishing
from lsdf_stream.engine.estimation.accumulator import Accumulator
from lsdf_stream.engine.estimation.history import History
from lsdf_stream.engine.estimation.scoreboard import Scoreboard
from lsdf_stream.engine.grid import Grid
from lsdf_stream.engine.ingest.alignment import Declaration, Sample
from lsdf_stream.engine.ingest.layout import Layout
from lsdf_stream.engine.ingest.network_check import AGAIN_AT, check_network
from lsdf_stream.engine.outcome import Outcome
from lsdf_stream.engine.state.grid_state import Counts, Topology
from lsdf_stream.engine.topology import following
from lsdf_stream.engine.topology.identity import Identity
from lsdf_stream.model.arrays import Flags, Floats
from lsdf_stream.model.snapshots import format_time

_RESTARTS = (1, 2, 4, 8)  # counts at which a set is wanted, unless more snapshots are waiting
_STILL = 8  # snapshots through which a frozen meter must stand still


def take(grid: Grid, sample: Sample, layout: Layout) -> None:
    state, first = grid.state, grid.state.first
    assert first is not None
    if layout is not state.layout:
        first[:] = [replace(each, readings=layout.widened(state.layout, each.readings)) for each in first]
        state.layout, state.current = layout, None
        state.meters.absent = np.zeros(len(layout.meters))
    first.append(sample)
    state.declarations.note(sample.declared)
    state.counts.learned += 1
    state.now, state.newest = sample.time, state.timeline.newest(state.newest, [sample.time])
    due = len(first) % grid.settings.every_snapshots == 0 and not grid.behind
    if len(first) >= thresholds.FIRST:
        conclude(grid, patient=len(first) < thresholds.FIRST + thresholds.CONFIRMING)
        if grid.method == "anchored" or due:
            publishing.solve(grid, "warm_up" if grid.method == "anchored" else "count")
    elif due or (len(first) in _RESTARTS and not grid.behind and grid.method == "anchored"):
        review(grid)
        publishing.solve(grid, "count" if due else "warm_up")


def review(grid: Grid) -> None:
    """Bring the provisional state up to date, and say nothing of what was found."""
    first = grid.state.first
    if first:
        _start_again(grid, first)
        grid.state.first = first


def conclude(grid: Grid, *, patient: bool = False) -> None:
    """End the initialisation, and report its findings. If `patient`, let a change be confirmed first."""
    if not (first := grid.state.first):
        return
    found, counts, undecided = _start_again(grid, first)
    if patient and undecided:
        grid.state.first = first
        return
    grid.state.counts.repaired_values += counts.repaired_values
    grid.state.counts.resets += counts.resets
    grid.outcome.events += [event for event in found.events if event.kind != "solve"]
    grid.outcome.scores += found.scores
    for time, _, why in found.rejections:
        message = (
            f"The snapshot of {format_time(time)} was counted as learned, and is taken out again: {why}."
        )
        grid.report("warning", message, subject="first_snapshots")


def _start_again(grid: Grid, first: list[Sample]) -> tuple[Outcome, Counts, bool]:
    old, outcome = grid.state, grid.outcome
    layout, had_factors = old.layout, bool(old.current and old.current.solution)
    state = grid.state = replace(grid.new_state(), layout=layout, timeline=old.timeline, first=None)
    state.history, state.scoreboard = History.empty(layout), Scoreboard.empty(len(layout.rows))
    state.meters.previous, state.meters.absent = (
        np.full(len(layout.meters), np.nan),
        np.zeros(len(layout.meters)),
    )
    state.now, state.reconcile_at, grid.outcome = first[0].time, AGAIN_AT, Outcome()
    _calibrate(grid, first)
    stuck, values = [layout.position[name] for name in state.meters.stuck], list(state.meters.stuck.values())
    for sample in (replace(first[0], declared=Declaration()), *first[1:]):
        readings = sample.readings.copy()
        readings[stuck] = values  # A meter that is stuck now must not seem to recover in its own past.
        following.take(grid, replace(sample, readings=readings))
    undecided = bool(state.held)
    if len(state.held) > 1:
        following.decide(grid)
    following.release(grid)
    found, counts = grid.outcome, state.counts
    state.counts, grid.outcome, state.now = old.counts, outcome, old.now
    if (changed_at := state.declarations.changed_at) is not None:
        state.declarations.changed_at = changed_at + state.counts.learned - counts.learned
    topology = following.current(grid)
    topology.solution, topology.unsolved = None, topology.count
    outcome.invalidated |= had_factors and bool(counts.resets)
    return found, counts, undecided


def _calibrate(grid: Grid, first: list[Sample]) -> None:
    """Find the first topology, its noise, and the meters that were wrong from the start."""
    state, layout, said = grid.state, grid.state.layout, grid.state.declarations
    readings = np.array([sample.readings for sample in first])
    silent = abs(layout.averaging) @ np.abs(np.nan_to_num(readings, nan=1.0)).T == 0
    same = (silent == silent[:, :1]).all(axis=0) & (
        np.cumsum([bool(each.declared) for each in first]) == bool(first[0].declared)
    )
    said.note(first[0].declared)
    said.waiting = frozenset()
    carrying = np.abs(layout.averaging @ np.nan_to_num(readings[0])) > thresholds.OPEN_READING
    live = {
        name
        for name, mw in zip(layout.branches, carrying, strict=True)
        if mw and grid.settings.detect_topology
    }
    said.contradicted = first[0].declared.opened & live
    identity = check_network(grid, Identity(said.flagged_open - live, said.label), readings[same])
    topology = _first_topology(grid, identity, readings, same)
    if not grid.settings.screening or len(first) < 4:
        return
    test = grid.branch_test(topology).test
    usable = pipeline.prepared(grid, topology, readings)
    reverse, dead = wrong_from_the_start(test.model, usable[same], test.meter_sizes)
    frozen = frozen_meters(test, usable[-_STILL:]) if len(first) >= _STILL else []
    for meter in dict.fromkeys([*reverse, *dead, *frozen]):
        value = 0.0 if meter in dead else float(readings[-1, meter])
        fault = "reversed" if meter in reverse else "frozen" if value else "dead"
        grid.report_meters(state.meters.convict(layout.meters[meter], fault, value))  # type: ignore[arg-type]
    if reverse or dead or frozen:
        readings[:, [layout.position[name] for name in state.meters.stuck]] = np.nan
        usable = pipeline.prepared(grid, topology, readings)
        _first_topology(grid, check_network(grid, topology.identity, usable[same]), readings, same)


def _first_topology(grid: Grid, identity: Identity, readings: Floats, same: Flags) -> Topology:
    layout, model = grid.state.layout, grid.constraints(identity, grid.state.layout)
    noise = first_noise(model, readings, same)
    topology = Topology(identity, Accumulator(layout), noise, Tally.of(noise), np.zeros(len(layout.meters)))
    readings = pipeline.prepared(grid, topology, readings)
    topology.noise = first_noise(model, readings, same)
    topology.idle_noise[layout.inputs :] = np.sqrt(np.mean(layout.split(readings[same])[1] ** 2, axis=0))
    topology.idle_noise = np.where(
        np.r_[np.zeros(layout.inputs, dtype=bool), grid.open_rows(topology)], topology.idle_noise, 0.0
    )
    topology.next_tuning = thresholds.FIRST
    grid.state.current = topology
    return topology
