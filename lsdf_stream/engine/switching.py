"""What a branch's own meters say: that it has gone dead, or come alive."""

from dataclasses import dataclass

import numpy as np

from lsdf_stream.engine.repair import Repair
from lsdf_stream.engine.topology import BLOCK, Topology
from lsdf_stream.model.arrays import Flags, Floats

_NOTHING = 1e-5  # of a typical flow
_TRANSFORMER_LOSS = 0.006  # of its flow, at most


@dataclass(frozen=True)
class Switching:
    opened: frozenset[str] = frozenset()
    closed: frozenset[str] = frozenset()

    def __bool__(self) -> bool:
        return bool(self.opened or self.closed)

    def __and__(self, other: "Switching") -> "Switching":
        return Switching(self.opened & other.opened, self.closed & other.closed)

    def applied_to(self, open_branches: frozenset[str]) -> frozenset[str]:
        return (open_branches - self.closed) | self.opened


def hints_at_switching(
    topology: Topology, idlers: Flags, injections: Floats, flows: Floats, residuals: Floats
) -> Flags:
    """For a block, cheaply: which snapshots may show a switching although they are within tolerance."""
    expected, dead = topology.screen, topology.dead_rows
    carrying = (expected.magnitude > _NOTHING * expected.typical) & ~(idlers | dead)
    hints = ((flows == 0) & carrying).any(axis=1) | expected.vanished(injections).any(axis=1)
    hints |= (np.abs(flows[:, dead]) > topology.wake_level[dead]).any(axis=1)
    weak = np.flatnonzero((expected.magnitude < 4 * expected.tolerance) & ~dead)
    flows, residuals = flows[:, weak], residuals[:, weak]
    faded = (np.abs(residuals) > np.abs(flows)) & (np.abs(flows - residuals) > least_visible(topology)[weak])
    faded &= np.abs(flows) <= _quiet_level(topology)[weak]
    return np.asarray(hints | faded.any(axis=1))


def _quiet_level(topology: Topology) -> Floats:
    """The most that the meter of an open branch would read."""
    return 4 * topology.screen.meter_noise(topology.layout) + 1e-3 * topology.screen.size


def least_visible(topology: Topology) -> Floats:
    """The smallest flow whose loss can be told from noise. Two ends that agree can tell a smaller one."""
    deviations = np.where(topology.layout.paired, 3.5, 6.0)
    return deviations * topology.screen.scatter.rows + 1e-3 * topology.screen.size


def read_switching(topology: Topology, idlers: Flags, readings: Floats, fixed: Repair) -> Switching:
    """From one snapshot. The neighbours may yet contradict it."""
    layout, expected, dead = topology.layout, topology.screen, topology.dead_rows
    (injections, flows), due = np.split(readings, [len(layout.buses)]), np.abs(fixed.predicted)
    size, measured = np.abs(flows), ~np.isnan(flows)
    quiet = (size <= _quiet_level(topology)) & ~dead
    visible = np.minimum(least_visible(topology), np.where(flows == 0, 0.5 * expected.size, np.inf))
    collapsed = quiet & (2 * np.abs(layout.through(flows)) < due) & (due > visible)
    if (faint := collapsed & (flows != 0)).any():
        # A flow that glides through zero, where the model is a little off, was small already.
        before = np.fmax.reduce(np.abs(topology.latest_readings(3)[:, len(layout.buses) :]))
        collapsed &= ~faint | ((due > visible + expected.novelty(fixed.injections)) & (before > 0.7 * due))
    opened = layout.at_every_end(collapsed, measured)
    if (unusual := layout.at_every_end(flows == 0, measured) & ~(dead | idlers)).any():
        opened |= layout.at_either_end(unusual & _fell_abruptly(topology))
    # Noisy meters never read zero, so there a radial outage shows only in what it has cut off.
    if (lost := expected.vanished(injections) & (injections != 0)).any():
        opened |= layout.at_every_end(quiet & ~idlers & _fed(topology, lost, size), measured)
    if opened.any():
        opened &= ~_plant_stopped(topology, injections, flows, due)
    # A flow that a trip has pushed close to zero is not a second trip.
    if (exact := opened & layout.at_either_end(flows == 0)).any():
        opened = exact
    awake = (size > topology.wake_level) & (np.abs(layout.through(flows)) > topology.wake_level)
    return Switching(
        layout.branches_of(opened), layout.branches_of(dead & layout.at_every_end(awake, measured))
    )


def _fed(topology: Topology, lost: Flags, size: Floats) -> Flags:
    """Rows that carried as much as the lost injections, and have lost it too: a radial outage."""
    injections, flows = np.split(np.abs(np.nan_to_num(topology.latest_readings(1)[0])), [len(lost)])
    matches = (flows > 0.85 * injections[lost].min()) & (flows < 1.15 * injections[lost].sum())
    return np.asarray(matches & (size < 0.2 * flows) & (flows > least_visible(topology)))


def _fell_abruptly(topology: Topology) -> Flags:
    """Rows on which a zero would be no mere step of a rounded flow."""
    flows = np.nan_to_num(topology.latest_readings(1)[0, len(topology.layout.buses) :])
    return np.abs(flows) > max(3 * topology.resolution, _NOTHING * topology.screen.typical)


def _plant_stopped(topology: Topology, injections: Floats, flows: Floats, due: Floats) -> Flags:
    """Rows that may be the step-up transformer of a plant that has stopped.

    That can read just as the transformer's outage would, and changes no factor. It is taken for an
    outage only if both ends read exactly zero, on a grid whose plants have not lately started or stopped.
    """
    layout = topology.layout
    generation, carried = np.hsplit(np.nan_to_num(topology.latest_readings(BLOCK)), [len(injections)])
    before, last = generation[-1], np.abs(carried[-1])
    stopped = before[(before > 0) & (np.abs(injections) < 0.1 * before)].sum()
    if not stopped:
        return np.zeros(len(flows), dtype=bool)
    foreseen = (due < 0.3 * last + topology.screen.tolerance) | (topology.support is None)
    is_line = np.median(layout.pair_sums(carried), axis=0) > _TRANSFORMER_LOSS * np.abs(
        np.median(carried, axis=0)
    )
    cycling = ((generation == 0).any(axis=0) & (generation > 0.2 * topology.screen.typical).any(axis=0)).any()
    cut_off = layout.paired & (flows == 0) & (flows[layout.other_end] == 0) & ~cycling
    return layout.at_either_end((last < 1.2 * stopped) & foreseen & ~is_line & ~cut_off)
