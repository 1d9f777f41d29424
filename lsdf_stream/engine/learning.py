"""Learns screened snapshots, and does what falls due as their count grows."""

import numpy as np

from lsdf_stream.engine import fitting, opening, publishing
from lsdf_stream.engine.grid import Grid, Unscored
from lsdf_stream.engine.repair import Repair
from lsdf_stream.engine.scoring import score_waiting
from lsdf_stream.engine.solving import CONFIRMED_AT, has_prior
from lsdf_stream.engine.topology import OPENING, Topology
from lsdf_stream.model.arrays import Flags, Floats, Indices


def room(grid: Grid, topology: Topology) -> int:
    """How many snapshots can be learned before the screening model or the factors may change."""
    if topology.opening is not None:
        return 1
    ends = [topology.next_tuning - topology.count]
    if not grid.behind:
        ends.append(grid.settings.every_snapshots - topology.unsolved)
    if topology.count < CONFIRMED_AT:
        ends.append(CONFIRMED_AT - topology.count)
    return max(min(ends), 1)


def learn(
    grid: Grid, times: Indices, injections: Floats, flows: Floats, residuals: Floats, estimated: Flags | None
) -> int:
    """Learn up to `room` complete snapshots. Stops early at drift, and returns how many it took."""
    topology, state, settings = grid.state.current, grid.state, grid.settings
    assert topology
    errors = np.abs(residuals).mean(axis=1)
    taken = slice(topology.drift.first_drift(errors, settings.drift_ratio))
    times, injections, flows, residuals = times[taken], injections[taken], flows[taken], residuals[taken]
    estimated = np.zeros(flows.shape, dtype=bool) if estimated is None else estimated[taken]
    same_model = topology.solution and topology.solution.model is topology.screen.model
    grid.unscored.append(Unscored(times, injections, flows, estimated, residuals if same_model else None))
    topology.absorb(injections, flows, residuals, settings.forgetting)
    topology.drift.add(errors[taken], settings.drift_ratio)
    state.learned += len(times)
    state.refused = 0
    _reach(grid, times)

    if fitting.follow_drift(grid, topology):
        publishing.solve(grid, "drift")
        return len(times)
    if topology.count >= topology.next_tuning:
        fitting.tune(grid, topology)
    due = topology.unsolved >= settings.every_snapshots
    if topology.count == CONFIRMED_AT and has_prior(grid, topology):
        publishing.solve(grid, "warm_up")
    elif due and (not grid.behind or topology.fitted_at == topology.count):
        publishing.solve(grid, "count")
    return len(times)


def learn_one(grid: Grid, time: int, readings: Floats, fixed: Repair) -> None:
    """Learn a snapshot that needed a closer look, and hold its faults against its meters."""
    topology, state = grid.state.current, grid.state
    assert topology
    snapshot = as_unscored(time, fixed)
    if topology.opening is not None:
        grid.unscored.append(snapshot)
        score_waiting(grid)
        begin(grid, [time], [state.meters.without_known_faults(topology.layout, readings)])
        return
    note_repair(grid, topology, readings, fixed)
    # A value that only just failed still counts as scatter, so that tight tolerances can widen.
    as_read = readings[len(fixed.injections) :] - fixed.predicted
    marginal = np.abs(as_read) < 2 * topology.screen.tolerance
    residuals = np.where(marginal, as_read, fixed.residuals)
    learn(grid, snapshot.times, snapshot.injections, snapshot.flows, residuals[None], snapshot.estimated)


def as_unscored(time: int, fixed: Repair) -> Unscored:
    estimated = (fixed.missing | fixed.blamed)[None, len(fixed.injections) :]
    return Unscored(np.array([time]), fixed.injections[None], fixed.flows[None], estimated)


def note_repair(grid: Grid, topology: Topology, readings: Floats, fixed: Repair) -> None:
    state = grid.state
    if state.meters.records or fixed.blamed.any():
        state.meters.note_repair(
            topology.layout, readings, topology.latest_readings(1)[0], fixed, state.learned
        )
    state.repaired_values += int((fixed.missing | fixed.blamed).sum())
    state.idlers |= topology.layout.at_every_end(fixed.flows == 0, ~topology.dead_rows)


def begin(grid: Grid, times: list[int], snapshots: list[Floats], reason: str = "warm_up") -> None:
    """Add snapshots, as they came, to the current topology's opening."""
    topology, state = grid.state.current, grid.state
    assert topology
    assert topology.opening is not None
    before = topology.count
    topology.opening.extend(readings.copy() for readings in snapshots)
    topology.count += len(times)
    topology.unsolved += len(times)
    state.learned += len(times)
    state.refused = 0
    _reach(grid, np.array(times))
    audited, reviewing = None, any(before < count <= topology.count for count in opening.REVIEWS)
    if topology.count >= OPENING:
        opening.conclude(grid, topology)
    elif reviewing or topology.expected is None:
        audited = opening.review(grid, topology)
    # Behind, nobody would read the warm-up's sets. A change of topology must leave some set, though.
    wanted = reason != "warm_up" or topology.opening is None or (reviewing and not grid.behind)
    if wanted and has_prior(grid, topology):
        publishing.solve(grid, reason, audited)
    elif topology.unsolved >= grid.settings.every_snapshots and not grid.behind:
        publishing.solve(grid, "count", audited)


def _reach(grid: Grid, times: Indices) -> None:
    """Move the stream's own clock on. A stray timestamp far ahead does not drag it along."""
    state = grid.state
    state.now = int(times[-1])
    credible = times[times <= (state.timeline.front or 0)]
    if len(credible):
        earlier = (
            state.newest if state.newest is not None and state.newest <= (state.timeline.front or 0) else None
        )
        state.newest = max(int(credible.max()), earlier or int(credible.max()))
