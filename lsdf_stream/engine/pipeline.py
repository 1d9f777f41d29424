"""The way of aligned snapshots through the engine.

    test meters -> test topology -> score -> accumulate -> tune -> solve

Runs of sound snapshots take it together. Any other is diagnosed alone, and is then learned, or held
until the next ones show whether the grid has changed.
"""

import numpy as np

from lsdf_stream.engine import thresholds, tuning
from lsdf_stream.engine.bad_data.detection import Filled
from lsdf_stream.engine.bad_data.identification import Past, Repair, identify
from lsdf_stream.engine.estimation import publishing
from lsdf_stream.engine.estimation.scoring import score
from lsdf_stream.engine.grid import Grid
from lsdf_stream.engine.ingest.alignment import Sample
from lsdf_stream.engine.ingest.completeness import incomplete
from lsdf_stream.engine.state.grid_state import Topology
from lsdf_stream.engine.topology.diagnosis import Diagnosis, diagnose
from lsdf_stream.engine.topology.identity import Change
from lsdf_stream.model.arrays import Flags, Floats, Indices
from lsdf_stream.model.rows import TO


def learn_sound(grid: Grid, topology: Topology, times: Indices, readings: Floats) -> tuple[int, bool]:
    """Learn snapshots up to the first suspect. Returns how many, and whether a suspect comes next."""
    state, settings, branches = grid.state, grid.settings, grid.branch_test(topology)
    count = publishing.room(grid, topology, times[: max(topology.next_tuning - topology.count, 1)])
    readings = readings[:count]
    usable = prepared(grid, topology, readings)
    missing = np.isnan(usable)
    suspect = incomplete(state.layout, readings, state.meters.dead) | state.meters.moving_again(
        state.layout, readings
    ).any(axis=1)
    usable = usable[: int(np.argmax(np.append(suspect, True)))]
    if len(usable):
        filled = branches.test.fill(usable)
        if settings.screening or settings.detect_topology:
            suspect[: len(usable)] = branches.test.alarms(filled).any(axis=1)
        if settings.detect_topology and state.last is not None:
            suspect[: len(usable)] |= branches.hints(filled, state.last)
        suspect[: len(usable)] |= _fits_predecessor(grid, topology, filled)
    if sound := int(np.argmax(np.append(suspect, True))):
        state.meters.streaks = {}
        state.meters.note_readings(readings[:sound])
        _learn(grid, topology, times[:sound], Filled(*(each[:sound] for each in filled)), missing[:sound])
    return sound, sound < count


def examine(grid: Grid, topology: Topology, readings: Floats) -> Diagnosis:
    """What one snapshot shows in this topology, within what the settings allow."""
    branches, usable = grid.branch_test(topology), prepared(grid, topology, readings[None])[0]
    past = past_of(grid, topology)
    held = grid.state.held if topology is grid.state.current else []
    found = diagnose(branches, topology.identity, usable, past, held[-1].change if held else Change())
    if not grid.settings.detect_topology:
        found = found._replace(change=Change(), fits=True)
    elif (
        not found.change.is_named
        and topology is grid.state.current
        and _fits_predecessor(grid, topology, found.repair.filled)[0]
    ):
        found = Diagnosis(
            identify(branches.test, usable, past, any_topology=True), Change(unnamed="change"), False
        )
    if not grid.settings.screening:
        found = found._replace(repair=Repair.of_nothing(branches.test.fill(usable[None])))
    return found


def learn_repaired(grid: Grid, topology: Topology, sample: Sample, repair: Repair | None = None) -> None:
    """Learn one snapshot, and record its meters' faults. It has no `repair` if it began the topology."""
    state, test = grid.state, grid.branch_test(topology).test
    usable, state.now = prepared(grid, topology, sample.readings[None])[0], sample.time
    if repair is None:
        repair = identify(test, usable, past_of(grid, topology), any_topology=True)
    if not grid.settings.screening:
        repair = Repair.of_nothing(test.fill(usable[None]))
    slight = np.abs(usable - repair.readings) < np.minimum(
        thresholds.SLIGHT_MW, thresholds.SLIGHT * test.meter_sizes
    )
    grid.report_meters(
        state.meters.note_repair(state.layout, sample.readings, repair, state.counts.learned, slight)
    )
    state.meters.note_readings(sample.readings[None])
    # A flagged value still counts as noise, up to the limit, so that a limit that is too tight can widen.
    limits = thresholds.ALARM * np.sqrt(test.variance)
    errors = np.where(repair.flagged, usable - repair.readings, 0.0)
    residuals = np.clip(repair.filled.residuals + test.model.matrix @ errors, -limits, limits)
    filled = repair.filled._replace(residuals=residuals) if repair.flagged.any() else repair.filled
    biased = [
        state.layout.position[name]
        for name, streak in state.meters.streaks.items()
        if streak.length >= thresholds.NEW_BIAS
    ]
    _learn(grid, topology, np.array([sample.time]), filled, np.isnan(usable)[None], repair.flagged)
    if biased:
        tuning.recentre(grid, topology, (repair.readings + errors)[None], topology.noise)


def past_of(grid: Grid, topology: Topology) -> Past:
    state = grid.state
    last = state.last if topology is state.current and state.last is not None else topology.noise.centre
    return Past(last, state.meters.known_late(topology.layout))


def prepared(grid: Grid, topology: Topology, readings: Floats) -> Floats:
    """A block with known faults undone. An open branch needs no reading, and a control keeps its last."""
    state, layout = grid.state, topology.layout
    if state.to_ends_turned:
        readings = readings * [-1 if name.startswith(TO) else 1 for name in layout.meters]
    readings = state.meters.corrected(layout, readings)
    unneeded = np.flatnonzero(np.r_[layout.is_control[: layout.inputs], grid.open_rows(topology)])
    if np.isnan(readings[:, unneeded]).any():
        readings = readings.copy()
        last = (topology.noise.centre if state.last is None else state.last)[unneeded] * layout.is_control[
            unneeded
        ]
        for row in readings:
            row[unneeded] = np.where(np.isnan(row[unneeded]), last, row[unneeded])
            last = row[unneeded] * layout.is_control[unneeded]
    return readings


def _learn(
    grid: Grid,
    topology: Topology,
    times: Indices,
    filled: Filled,
    missing: Flags,
    flagged: Flags | None = None,
) -> None:
    state, readings = grid.state, filled.readings
    estimated = missing if flagged is None else missing | flagged
    distinct = state.history.add(times, readings, len(state.layout.buses))
    score(grid, topology, times, readings, estimated, distinct)
    topology.accumulator.add(readings, grid.settings.forgetting)
    topology.tally.add(
        filled.deviations,
        filled.residuals,
        grid.branch_test(topology).model.touched(missing) if missing.any() else None,
    )
    topology.distinct += int(distinct.sum())
    topology.unsolved += len(times)
    state.counts.learned += len(times)
    state.counts.repaired_values += int(np.count_nonzero(estimated))
    state.last, state.refused, state.now = readings[-1].copy(), 0, int(times[-1])
    state.newest = state.timeline.newest(state.newest, times.tolist())
    tuned = topology.count >= topology.next_tuning
    if tuned and tuning.tune(grid, topology):
        publishing.solve(grid, "drift")
    elif not grid.entering:
        publishing.solve_if_due(grid, topology, tuned)


def _fits_predecessor(grid: Grid, topology: Topology, filled: Filled) -> Flags:
    """With no network, a young regression is too vague to show the end of an unnamed change."""
    state, none = grid.state, np.zeros(len(filled.readings), dtype=bool)
    if grid.network or not topology.unnamed or not state.remembered or not grid.settings.detect_topology:
        return none
    before = state.remembered[-1]
    test = grid.branch_test(before).test
    step = test.fill(topology.noise.centre[None]).residuals[0] * test.model.dependent
    return np.asarray(test.fill(filled.readings).residuals @ step < thresholds.FALLEN * step @ step)
