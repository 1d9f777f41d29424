"""Follows the grid from one topology to the next, one suspect snapshot at a time."""

from dataclasses import replace

import numpy as np

from lsdf_stream.engine import pipeline, thresholds, tuning
from lsdf_stream.engine.bad_data.identification import identify
from lsdf_stream.engine.estimation import publishing
from lsdf_stream.engine.estimation.solving import find_solution, is_anchored
from lsdf_stream.engine.grid import Grid
from lsdf_stream.engine.ingest.alignment import Declaration, Sample
from lsdf_stream.engine.ingest.completeness import incomplete, what_is_missing
from lsdf_stream.engine.ingest.layout import in_natural_order
from lsdf_stream.engine.ingest.network_check import needs_verifying, newly_built, verify_network
from lsdf_stream.engine.state.grid_state import Topology
from lsdf_stream.engine.topology import switches, transitions
from lsdf_stream.engine.topology.confirmation import Held, before_the_next, lasting_change
from lsdf_stream.engine.topology.diagnosis import Diagnosis
from lsdf_stream.engine.topology.identity import Change, Identity
from lsdf_stream.engine.topology.outages import in_series
from lsdf_stream.errors import name_some
from lsdf_stream.model.arrays import Floats

_UNNAMED = "The grid has changed in a way that the network does not show, so the factors lean on the data."


def take(grid: Grid, sample: Sample) -> None:
    """Learn the snapshot, hold it, or begin a new topology with it."""
    state, topology = grid.state, current(grid)
    state.now = sample.time
    if not _is_complete(grid, topology, sample):
        return
    found = pipeline.examine(grid, topology, sample.readings)
    if (sample.declared or state.declarations.waiting) and _follow_declared(grid, topology, sample, found):
        return
    sample = replace(sample, declared=Declaration())
    if (not found.fits or found.repair.flagged.any()) and (
        built := newly_built(grid, topology, sample.readings)
    ):
        release(grid)
        identity = topology.identity
        _suppose_open(topology, built)
        switch(grid, identity, Change(closed=built), "measurements", [sample], found.repair.readings[None])
    elif found.change:
        state.held.append(Held(sample, found.repair.readings, found.change, found.fits))
        if len(state.held) >= thresholds.CONFIRMING:
            decide(grid)
    elif not found.repair.explained:
        _refuse(grid, topology, sample, found)
    elif state.held:
        release(grid)
        take(grid, sample)
    else:
        pipeline.learn_repaired(grid, topology, sample, found.repair)


def take_late(grid: Grid, sample: Sample) -> None:
    """A snapshot from the past never moves the topology. It counts for the one that it fits."""
    state = grid.state
    if not _is_complete(grid, current(grid), sample):
        return
    for topology in (current(grid), *state.remembered[::-1]):
        named_otherwise = sample.declared.label not in (None, topology.identity.label)
        if (
            topology.layout is not state.layout
            or named_otherwise
            or (sample.declared and topology is state.current)
        ):
            continue
        found = pipeline.examine(grid, topology, sample.readings)
        if found.change.is_named or not found.fits:
            continue
        if topology is state.current:
            pipeline.learn_repaired(grid, topology, sample, found.repair)
        else:
            topology.accumulator.add(found.repair.filled.readings, grid.settings.forgetting)
            state.counts.learned += 1
        return
    grid.reject(sample.time, "late", "it is late, and fits no known topology")


def decide(grid: Grid) -> None:
    """Believe what the held snapshots agree on. If that is nothing, the first of them was a transient."""
    state, topology = grid.state, current(grid)
    change = lasting_change(state.held)
    count = before_the_next(state.held, change) if change else 1
    first, rest, state.held = state.held[:count], state.held[count:], []
    samples, repaired = [each.sample for each in first], np.array([each.repaired for each in first])
    if not change:
        _let_go(grid, first[0])
    elif change.unnamed == "step":
        _follow_step(grid, topology, change, samples, repaired)
    else:
        if idle := in_series(grid.branch_test(topology), change.opened, repaired):
            change = replace(change, opened=change.opened - idle, near=in_natural_order(idle))
        identity = (
            _after_unnamed(grid, topology, samples[-1]) if change.unnamed else topology.identity.after(change)
        )
        _suppose_open(topology, change.closed)
        switch(grid, identity, change, "measurements", samples, repaired)
    for each in rest:
        take(grid, each.sample)


def release(grid: Grid) -> None:
    held, grid.state.held = grid.state.held, []
    for each in held:
        _let_go(grid, each)


def switch(
    grid: Grid, identity: Identity, change: Change, source: str, samples: list[Sample], repaired: Floats
) -> None:
    """Enter a topology with its first snapshots, and publish its factors at once."""
    state, old, declarations = grid.state, current(grid), grid.state.declarations
    announced = declarations.label_ahead and source != "topology" and old.count <= thresholds.LEADING + 2
    if identity != old.identity and not announced:
        transitions.announce(grid, old.identity, identity, change, source, samples[0].time)
    declarations.label_ahead, declarations.changed_at = False, state.counts.learned
    if old.layout is state.layout:
        tuning.end_segment(grid, old)
        if needs_verifying(grid, change.closed):
            readings = pipeline.prepared(grid, old, np.array([sample.readings for sample in samples]))
            if verify_network(grid, identity, readings):
                repaired = np.where(np.isnan(readings), repaired, readings)
    new = transitions.enter(grid, identity, repaired)
    new.unnamed |= bool(change.unnamed) and not new.count
    grid.warn("unnamed", _UNNAMED if new.unnamed and grid.network else None)
    known = new.solution
    _learn_first(grid, new, samples)
    if known and is_anchored(grid, new) and known.method == grid.method == "anchored":
        publishing.publish(
            grid,
            new,
            find_solution(
                grid, new, known.correction if known.correction and known.correction.support else None
            ),
        )
    elif known:
        publishing.publish(grid, new, known)
    elif is_anchored(grid, new):
        shared = (
            old.solution
            and old.solution.correction
            and old.solution.correction.slopes.dense is None
            and old.layout is new.layout
            and grid.network
        )
        publishing.solve(
            grid,
            "topology_change" if old.identity != identity else "layout_change",
            old.solution if shared else None,
        )


def current(grid: Grid) -> Topology:
    assert grid.state.current
    return grid.state.current


def _learn_first(grid: Grid, topology: Topology, samples: list[Sample]) -> None:
    solution, topology.solution, topology.trial, grid.entering = topology.solution, None, None, True
    for sample in samples:
        pipeline.learn_repaired(grid, topology, sample)
    topology.solution, grid.entering = solution, False


def _follow_step(
    grid: Grid, topology: Topology, change: Change, samples: list[Sample], repaired: Floats
) -> None:
    test = grid.branch_test(topology).test
    residuals = np.abs(test.fill(repaired).residuals.mean(axis=0)) * test.model.dependent
    worst = residuals.argmax()
    tuning.report_step(
        grid, change.near, residuals[worst], float(np.sqrt(test.variance[worst])), samples[0].time
    )
    tuning.end_segment(grid, topology)
    noise = topology.noise
    if topology.unnamed:
        # Where the model lacks a change, such steps go on, and are the noise of its loops.
        noise = replace(noise, variance=np.maximum(noise.variance, residuals**2))
    tuning.recentre(grid, topology, repaired, noise)
    _learn_first(grid, topology, samples)
    publishing.solve(grid, "drift")


def _follow_declared(grid: Grid, topology: Topology, sample: Sample, found: Diagnosis) -> bool:
    """Whether the feed's flags or label began a new topology with this snapshot."""
    state, said, old = grid.state, grid.state.declarations, topology.identity
    label, unlabelled = sample.declared.label, said.label is None
    trailing = said.just_changed(state.counts.learned) and any(
        each.identity.label == said.label for each in state.remembered[-1:]
    )
    said.note(sample.declared)
    branches = grid.branch_test(topology)
    flagged = said.due(old, branches if grid.settings.detect_topology else None, found.repair.readings)
    usable = pipeline.prepared(grid, topology, sample.readings[None])[0]
    unrepaired = np.where(np.isnan(usable), found.repair.readings, usable)
    if by_switch := switches.switches_in(grid, flagged):
        may_wait = grid.settings.detect_topology and said.waited <= thresholds.LEADING
        if may_wait and switches.is_ahead_of_the_flows(grid, topology, flagged, unrepaired):
            said.waiting, flagged = said.waiting | flagged.opened | flagged.closed, Change()
        else:
            flagged = switches.with_their_lines(grid, topology, flagged, unrepaired)
    if said.contradicted:
        named = name_some(sorted(said.contradicted))
        grid.warn(
            "status", f"Branch {named} is flagged open and carries power, so its flags are not followed."
        )
    relabelled = label not in (None, old.label)
    if relabelled and not flagged and (unlabelled or trailing):
        topology.identity, relabelled = replace(old, label=label), False
        if topology.solution:
            publishing.publish(grid, topology, topology.solution)
    if not flagged and not relabelled:
        return False

    shown = found.change if found.change.is_named else Change()
    if by_switch:
        shown = replace(shown, split=None)  # The switch is what has split the bus.
    change = replace(shown, opened=flagged.opened | shown.opened, closed=flagged.closed | shown.closed)
    # Snapshots that showed the change before the feed declared it belong to the new topology.
    early = [each for each in state.held if found.change and each.change == found.change]
    state.held = [each for each in state.held if each not in early]
    release(grid)
    _suppose_open(topology, change.closed)
    identity = replace(topology.identity.after(change), label=label if relabelled else old.label)
    known = transitions.labelled(grid, identity, label) if relabelled and label is not None else None
    # A label that comes ahead of its switching must wait for the flows, where they can show it.
    awaited = known and (known.open_branches ^ identity.open_branches) & set(topology.layout.branches)
    if known and not (awaited and (change or grid.settings.detect_topology)):
        identity = known
    repaired = identify(branches.test, usable, pipeline.past_of(grid, topology), any_topology=True).readings
    if by_switch:
        # The old topology's balances no longer hold, so they cannot repair anything.
        identity, repaired = switches.as_now_explained(grid, topology, identity), unrepaired
        for each in early:
            raw = pipeline.prepared(grid, topology, each.sample.readings[None])[0]
            np.copyto(each.repaired, raw, where=~np.isnan(raw))
    samples, source = [*(each.sample for each in early), sample], "closed" if flagged else "topology"
    switch(grid, identity, change, source, samples, np.array([*(each.repaired for each in early), repaired]))
    said.label_ahead = relabelled and not change and identity is not known
    return True


def _suppose_open(topology: Topology, closing: frozenset[str]) -> None:
    """A branch that closes was open, also if nothing showed that."""
    topology.identity = replace(topology.identity, open_branches=topology.identity.open_branches | closing)


def _after_unnamed(grid: Grid, topology: Topology, sample: Sample) -> Identity:
    """A remembered topology that the snapshot fits, since the change may be the end of an earlier one."""
    state, identity = grid.state, topology.identity
    for each in state.remembered[::-1]:
        same = replace(each.identity, variant=identity.variant) == identity and each.layout is state.layout
        if same and pipeline.examine(grid, each, sample.readings).fits:
            return each.identity
    state.variants += 1
    return replace(identity, variant=state.variants)


def _let_go(grid: Grid, held: Held) -> None:
    # A step that did not last was noise, and the tests must learn of it.
    if held.fits or held.change.unnamed == "step":
        pipeline.learn_repaired(grid, current(grid), held.sample)
    elif held.change.is_named:
        grid.reject(held.sample.time, "transient", "it shows a switching that did not last")
    else:
        grid.reject(held.sample.time, "implausible", "it fits no known topology")


def _refuse(grid: Grid, topology: Topology, sample: Sample, found: Diagnosis) -> None:
    """A feed that goes on fitting nothing has changed, and is taken as it is."""
    state = grid.state
    state.refused += 1
    if state.refused < thresholds.DEAD:
        grid.reject(sample.time, "implausible", "no few bad meters explain it")
        return
    release(grid)
    identity = _after_unnamed(grid, topology, sample)
    switch(grid, identity, Change(unnamed="change"), "measurements", [sample], found.repair.filled.readings)


def _is_complete(grid: Grid, topology: Topology, sample: Sample) -> bool:
    if not incomplete(topology.layout, sample.readings[None], grid.state.meters.dead)[0]:
        return True
    grid.reject(sample.time, "incomplete", what_is_missing(topology.layout, sample.readings))
    grid.state.declarations.note(replace(sample.declared, label=None))
    grid.state.meters.note_readings(sample.readings[None])
    tuning.review_absences(grid, topology)
    return False
