"""Scores and learns screened snapshots, and does what falls due as their count grows."""

import numpy as np

from lsdf_stream.engine import fitting, opening, publishing
from lsdf_stream.engine.grid import Grid
from lsdf_stream.engine.repair import Repair
from lsdf_stream.engine.scoring import as_scores, summarise
from lsdf_stream.engine.topology import OPENING, Topology
from lsdf_stream.model.arrays import Flags, Floats, Indices


def room(grid: Grid, topology: Topology) -> int:
    """How many snapshots can be learned before the screening model or the factors may change."""
    if topology.opening is not None:
        return 1
    ends = [topology.next_tuning - topology.count]
    if not grid.behind:
        ends.append(grid.settings.every_snapshots - topology.unsolved)
    if topology.count < publishing.CONFIRMED_AT:
        ends.append(publishing.CONFIRMED_AT - topology.count)
    return max(min(ends), 1)


def learn(
    grid: Grid, times: Indices, injections: Floats, flows: Floats, residuals: Floats, estimated: Flags | None
) -> int:
    """Learn up to `room` complete snapshots. Stops early at drift, and returns how many it took."""
    topology, state, settings = grid.state.current, grid.state, grid.settings
    assert topology
    sizes = np.abs(residuals)
    errors = sizes.mean(axis=1)
    taken = slice(topology.drift.first_drift(errors, settings.drift_ratio))
    times, injections, flows, residuals = times[taken], injections[taken], flows[taken], residuals[taken]
    score(
        grid,
        times,
        injections,
        flows,
        None if estimated is None else estimated[taken],
        (residuals, sizes[taken]),
    )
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
    if topology.count == publishing.CONFIRMED_AT and _has_prior(grid, topology):
        publishing.solve(grid, "warm_up")
    elif due and (not grid.behind or topology.fitted_at == topology.count):
        publishing.solve(grid, "count")
    return len(times)


def learn_one(grid: Grid, time: int, readings: Floats, fixed: Repair) -> None:
    """Learn a snapshot that needed a closer look, and hold its faults against its meters."""
    topology, state = grid.state.current, grid.state
    assert topology
    estimated = fixed.missing | fixed.blamed
    snapshot = np.array([time]), fixed.injections[None], fixed.flows[None]
    estimated_flows = estimated[None, len(fixed.injections) :]
    if topology.opening is not None:
        score(grid, *snapshot, estimated_flows, keep_rows=topology.heritage is not None)
        begin(grid, [time], [state.meters.without_known_faults(topology.layout, readings)])
        return
    note_repair(grid, topology, readings, fixed)
    learn(grid, *snapshot, fixed.residuals[None], estimated_flows)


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
    if topology.count >= OPENING:
        opening.conclude(grid, topology)
    elif topology.expected is None or any(before < count <= topology.count for count in opening.REVIEWS):
        opening.review(grid, topology)
    else:
        reason = ""
    if reason and _has_prior(grid, topology):
        publishing.solve(grid, reason)
    elif topology.unsolved >= grid.settings.every_snapshots and not grid.behind:
        publishing.solve(grid, "count")


def score(
    grid: Grid,
    times: Indices,
    injections: Floats,
    flows: Floats,
    estimated: Flags | None,
    screened: tuple[Floats, Floats] | None = None,
    *,
    keep_rows: bool = True,
    keep: bool = True,
) -> None:
    """Score the published factors and the DC PTDF on the measured flows.

    `screened` holds the screening model's residuals and their sizes, which serve if that is the
    published model.
    """
    topology = grid.state.current
    assert topology
    layout, counted = topology.layout, None if estimated is None else ~estimated
    summary, errors = np.full((len(times), 7), np.nan), None
    if solution := topology.solution:
        if screened and topology.expected and solution.model is topology.expected.model:
            residuals, errors = screened
        else:
            residuals = flows - solution.model(injections)
            errors = np.abs(residuals)
        summary[:, :3] = summarise(errors, counted)
        if layout.paired.any():
            summary[:, 3] = np.abs(residuals @ layout.paired.astype(float))
    if physics := grid.baseline(layout, topology.dead):
        if not physics.known_rows.all():
            counted = physics.known_rows if counted is None else counted & physics.known_rows
        missed = physics.dc_flows(injections)
        missed -= flows
        summary[:, 4:] = summarise(np.abs(missed, out=missed), counted)
    if keep:
        topology.scoreboard.record(errors if keep_rows else None, estimated, summary)
    grid.outcome.scores += as_scores(times.astype("datetime64[us]"), summary)


def _has_prior(grid: Grid, topology: Topology) -> bool:
    return grid.method == "anchored" or topology.heritage is not None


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
