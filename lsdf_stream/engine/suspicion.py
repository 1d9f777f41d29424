"""Snapshots that do not fit at first sight: mend them, hold them, or find where they belong."""

from dataclasses import replace

import numpy as np

from lsdf_stream.engine import learning
from lsdf_stream.engine.grid import Grid, Sample
from lsdf_stream.engine.naming import (
    dead_meters,
    is_faint,
    is_lasting_change,
    is_possible,
    is_redispatch,
    is_side_effect,
    name_change,
    stepped_branch,
    without_bystanders,
)
from lsdf_stream.engine.recognition import credit_to_remembered, look, looks_undone, recognised, unmended
from lsdf_stream.engine.repair import Repair
from lsdf_stream.engine.scoring import score_waiting
from lsdf_stream.engine.switching import Switching
from lsdf_stream.engine.topology import Identity, Topology
from lsdf_stream.engine.transitions import change_topology
from lsdf_stream.errors import name_some
from lsdf_stream.model.arrays import Floats

HOLD = 3  # snapshots that must agree before a change is believed
_GIVE_UP = 32  # snapshots in a row that fit nothing, after which the model is the one in doubt


def examine(grid: Grid, sample: Sample, *, late: bool = False, predicted: Floats | None = None) -> None:
    """Decide on one snapshot. A late one may be learned, but never moves the topology."""
    topology, state = grid.state.current, grid.state
    assert topology
    if topology.expected is None:
        learning.begin(grid, [sample.time], [sample.readings])
        return
    fixed, switching = look(grid, topology, sample.readings, predicted)
    freshly_blamed = state.held and (fixed.blamed & ~state.meters.suspects(topology.layout)).any()
    strained = (
        fixed.doubtful
        or freshly_blamed
        or (state.held and fixed.stretched)
        or looks_undone(grid, sample, fixed)
    )
    if not switching and (fixed.explained if late else not strained):
        if state.held and not late:
            release(grid)
            examine(grid, sample)
        else:
            learning.learn_one(grid, sample.time, sample.readings, fixed)
    elif late:
        place_elsewhere(grid, sample, "late", "it is late, and fits no known topology")
    else:
        state.held.append(replace(sample, readings=sample.readings.copy()))
        if len(state.held) >= HOLD:
            decide(grid)


def release(grid: Grid) -> None:
    """What the held snapshots showed did not last. Credit each to where it fits, or to nothing."""
    held, grid.state.held = grid.state.held, []
    for sample in held:
        assert grid.state.current
        fixed, switching = look(grid, grid.state.current, sample.readings)
        if switching and credit_to_remembered(grid, sample):
            continue
        if fixed.sure if switching else fixed.explained:
            learning.learn_one(grid, sample.time, sample.readings, fixed)
        elif switching:
            branches = name_some(sorted(switching.opened | switching.closed))
            grid.reject(sample.time, "transient", f"it shows a switching of {branches} that did not last")
        else:
            place_elsewhere(grid, sample, "implausible", _misfit(grid.state.current, fixed))


def place_elsewhere(grid: Grid, sample: Sample, reason: str, message: str) -> None:
    if not credit_to_remembered(grid, sample):
        grid.reject(sample.time, reason, message)


def decide(grid: Grid) -> None:
    """Act on held snapshots that have lasted: a switching, dead meters, or an unnamed change."""
    topology, state = grid.state.current, grid.state
    assert topology
    seen, switchings = zip(*(look(grid, topology, sample.readings) for sample in state.held), strict=True)
    lasting = switchings[0]
    for later in switchings[1:]:
        lasting &= later
    # In a cascade the later snapshots show more than the first. They will be looked at again.
    alike = next((count for count, each in enumerate(switchings) if count and each != lasting), len(seen))
    readings = np.array([sample.readings for sample in state.held])
    raw = [unmended(grid, topology, each, lasting.opened) for each in readings]
    if lasting and is_side_effect(topology, lasting, readings[:alike], raw[:alike]):
        lasting = Switching()
    strange = not lasting and all(fixed.doubtful or fixed.blamed.any() or fixed.stretched for fixed in seen)
    undone = all(looks_undone(grid, *each) for each in zip(state.held, seen, strict=True))
    unsure = strange or is_faint(topology, lasting, readings)
    if (lasting or strange or undone) and (known := recognised(grid, topology, lasting)):
        _move(grid, known.identity, known.dead, len(state.held))
    elif unsure and is_possible(topology, raw) and is_redispatch(grid, topology, raw):
        _learn_as_they_are(grid, topology, [unmended(grid, topology, each, frozenset()) for each in readings])
    elif lasting:
        lasting = without_bystanders(grid, topology, lasting, readings[:alike], raw[:alike])
        if not lasting.closed and (carrying := dead_meters(grid, topology, lasting.opened, raw[:alike])):
            _convict_and_retry(grid, topology, carrying)
        else:
            _enter(grid, lasting, alike)
    elif strange and grid.settings.detect_topology and is_lasting_change(topology, raw):
        _enter_unnamed(grid, topology, raw)
    else:
        state.held, rest = state.held[:1], state.held[1:]
        refused = state.refused
        release(grid)
        state.refused += state.refused == refused
        state.held = rest
        if state.refused >= _GIVE_UP:
            _start_afresh(grid, topology)


def _learn_as_they_are(grid: Grid, topology: Topology, seen: list[Repair]) -> None:
    """The model was the one at fault, so it is refitted on these snapshots."""
    held, grid.state.held = grid.state.held, []
    topology.next_fit = topology.next_tuning = topology.count + len(held)
    for sample, fixed in zip(held, seen, strict=True):
        learning.learn_one(grid, sample.time, sample.readings, fixed)


def _enter_unnamed(grid: Grid, topology: Topology, seen: list[Repair]) -> None:
    state = grid.state
    readings = np.array([sample.readings for sample in state.held])
    if switching := name_change(grid, topology, readings, seen):
        # A branch that was never seen to carry power turns out to have been open all along.
        topology.dead |= switching.closed
        topology.identity = replace(
            topology.identity, open_branches=topology.identity.open_branches | switching.closed
        )
        _enter(grid, switching, len(state.held))
    elif branch := stepped_branch(grid, topology, seen):
        message = (
            f"The flow on {branch!r} has stepped, as after a tap change; older snapshots now count for less."
        )
        grid.report("drift", message, time=state.held[0].time, forgot=True, branches=[branch])
        _move(grid, topology.identity, topology.dead, len(state.held))
    else:
        state.variants += 1
        _move(grid, replace(topology.identity, variant=state.variants), topology.dead, len(state.held))


def _enter(grid: Grid, switching: Switching, count: int) -> None:
    topology = grid.state.current
    assert topology
    layout, buses = topology.layout, len(topology.layout.buses)
    before, now = topology.latest_readings(1)[0, :buses], grid.state.held[0].readings[:buses]
    if ((before > 0) & ((now == 0) | topology.screen.vanished(now))).any():
        # A plant that stops looks like an outage of its own line, which is reported only once.
        grid.state.idlers |= layout.rows_of(switching.opened)
    identity = replace(topology.identity, open_branches=switching.applied_to(topology.identity.open_branches))
    _move(grid, identity, switching.applied_to(topology.dead), count)


def _move(grid: Grid, identity: Identity, dead: frozenset[str], count: int) -> None:
    held, grid.state.held = grid.state.held, []
    enter_with(grid, identity, dead, "measurements", held[:count])
    for sample in held[count:]:
        examine(grid, sample)


def enter_with(
    grid: Grid, identity: Identity, dead: frozenset[str], source: str, samples: list[Sample]
) -> None:
    """Change topology, and credit the snapshots that showed the change to the new one."""
    state, old = grid.state, grid.state.current
    assert old
    score_waiting(grid)
    first_scores = len(grid.outcome.scores)
    if old.expected and old.layout is state.layout:
        grid.unscored = [
            learning.as_unscored(each.time, unmended(grid, old, each.readings, frozenset()))
            for each in samples
        ]
        score_waiting(grid, keep=False)
    change_topology(grid, identity, dead, source, samples[0].time)
    assert state.current
    if state.current.expected is None:
        reason = "drift" if identity == old.identity else "topology_change"
        usable = [state.meters.without_known_faults(state.layout, sample.readings) for sample in samples]
        learning.begin(grid, [sample.time for sample in samples], usable, reason)
        return
    # The restored factors score these snapshots themselves.
    del grid.outcome.scores[first_scores:]
    for sample in samples:
        fixed, switching = look(grid, state.current, sample.readings)
        if fixed.explained and not switching:
            learning.learn_one(grid, sample.time, sample.readings, fixed)
        elif source == "measurements":
            grid.reject(sample.time, "implausible", _misfit(state.current, fixed))
            state.refused += 1
        else:
            state.held.append(sample)


def _convict_and_retry(grid: Grid, topology: Topology, branches: frozenset[str]) -> None:
    layout, held = topology.layout, grid.state.held
    for row in np.flatnonzero(layout.rows_of(branches)):
        reading = float(held[-1].readings[len(layout.buses) + row])
        grid.state.meters.convict(layout.rows[row], "dead", 0.0 if np.isnan(reading) else reading)
    grid.state.held = []
    for sample in held:
        sample.readings[len(layout.buses) :][layout.rows_of(branches)] = np.nan
        examine(grid, sample)


def _start_afresh(grid: Grid, topology: Topology) -> None:
    """Nothing fits any more. Keep what was learned as a topology of its own, and begin another."""
    state = grid.state
    state.variants += 1
    _move(grid, replace(topology.identity, variant=state.variants), topology.dead, len(state.held))


def _misfit(topology: Topology, fixed: Repair) -> str:
    row = int(np.argmax(np.abs(fixed.residuals) / topology.screen.tolerance))
    imbalance = float(topology.layout.imbalance(fixed.injections, fixed.flows))
    return (
        f"no few bad meters explain it: {topology.layout.rows[row]} is off by {fixed.residuals[row]:.4g} MW, "
        f"and the power balance by {imbalance - topology.screen.scatter.mean_imbalance:.4g} MW"
    )
