"""One snapshot that needs a closer look: are some meters bad, or has the grid changed?"""

from typing import NamedTuple

import numpy as np

from lsdf_stream.engine import thresholds
from lsdf_stream.engine.bad_data.constraints import Kirchhoff
from lsdf_stream.engine.bad_data.identification import Past, Repair, identify
from lsdf_stream.engine.topology.branches import BranchTest
from lsdf_stream.engine.topology.buses import hidden_closure, split_or_step
from lsdf_stream.engine.topology.identity import Change, Identity
from lsdf_stream.engine.topology.outages import outages
from lsdf_stream.model.arrays import Flags, Floats


class Diagnosis(NamedTuple):
    """`fits` says that the repaired snapshot raises no alarm in the present topology."""

    repair: Repair
    change: Change
    fits: bool


def diagnose(
    branches: BranchTest, identity: Identity, readings: Floats, past: Past, suspected: Change
) -> Diagnosis:
    """`suspected` is what the snapshots that are being held show."""
    test, model, last = branches.test, branches.model, past.readings
    repair = identify(test, readings, past)
    if isinstance(model, Kirchhoff):
        if not repair.explained or repair.flagged.any() or test.alarms(repair.filled).any():
            unrepaired = Repair.of_nothing(test.fill(readings[None]))
            if closure := hidden_closure(test, model, unrepaired.filled, identity):
                return Diagnosis(unrepaired, closure, fits=False)
        if not repair.explained or repair.faults > (not test.alarms(repair.filled).any()):
            # If the grid has switched, the loops mislead the choice of meters, and the estimates.
            other = identify(test, readings, past, any_topology=True)
            repair = min(repair, other, key=lambda each: (not each.explained, each.faults))
    elif not repair.explained or _may_be_an_outage(branches, readings, last, repair):
        repair = identify(test, _vanished_as_zero(branches, readings), past, any_topology=True)
    if not repair.explained:
        return Diagnosis(repair, Change(), fits=False)

    alarmed = bool(test.alarms(repair.filled).any())
    held_open = (
        np.isin(model.branches, list(suspected.opened)) if suspected.opened else branches.is_open & False
    )
    change = Change(
        _ids(branches, outages(branches, repair.filled, last, held_open, alarmed)),
        _ids(branches, _closures(branches, repair, alarmed)),
    )
    if alarmed and not change:
        change = (
            split_or_step(branches, model, repair.filled, last)
            if isinstance(model, Kirchhoff)
            else _unnamed(branches, repair)
        )
    return Diagnosis(repair, change, fits=not (alarmed or (change and test.significant(repair.filled).any())))


def _closures(branches: BranchTest, repair: Repair, alarmed: bool) -> Flags:
    """An idle branch that begins to carry power was open only if the other flows make room for it."""
    carrying = branches.carrying(branches.model.branch_flows(repair.filled.readings)[0])
    return carrying if alarmed else carrying & branches.is_open


def _may_be_an_outage(branches: BranchTest, readings: Floats, last: Floats, repair: Repair) -> bool:
    """Without a network, whether flagged flow meters may be right after all.

    A branch that falls silent has dead meters only if the other flows would have shown its outage.
    """
    model, test = branches.model, branches.test
    if repair.flagged.sum() > 1 and branches.falls(repair.filled, last).abrupt.any():
        return True  # An outage moves the flows just as two wrong injections at its ends would.
    ends = abs(model.averaging)
    flagged = ends @ repair.flagged > 0
    read, expected = np.abs(
        model.branch_flows(np.array([np.where(repair.flagged, readings, repair.readings), repair.readings]))
    )
    wholly = ends @ (repair.flagged | np.isnan(readings)) > 0.9
    silent = flagged & wholly & (read <= np.minimum(thresholds.FALLEN * expected, branches.zero_band))
    woken = flagged & wholly & (branches.is_open | branches.is_idle)
    noise = np.sqrt(np.median(test.variances(repair.filled.deviations)[0, model.dependent]))
    moved = np.abs(repair.filled.residuals[0, model.dependent]).max()
    unseen = expected[silent] < max(2 * thresholds.ALARM * noise, moved / thresholds.FALLEN)
    return bool(
        woken.any() or (silent.any() and ((repair.flagged & (silent @ ends == 0)).any() or unseen.any()))
    )


def _vanished_as_zero(branches: BranchTest, readings: Floats) -> Floats:
    """When the flows move and one branch has lost both of its readings, it has been taken out."""
    ends = abs(branches.model.averaging)
    vanished = (ends @ np.isnan(readings) > 0.9) & ~branches.is_open
    return np.where(vanished @ ends > 0, 0.0, readings) if vanished.sum() == 1 else readings


def _unnamed(branches: BranchTest, repair: Repair) -> Change:
    model, test = branches.model, branches.test
    shares = (np.abs(repair.filled.residuals[0]) / test.sizes)[model.dependent]
    if shares.max() > thresholds.TOPOLOGY_STEP:
        return Change(unnamed="change")
    moved = model.layout.row_branch[shares > shares.max() / 2]
    return Change(unnamed="step", near=tuple(model.branches[k] for k in np.unique(moved)))


def _ids(branches: BranchTest, which: Flags) -> frozenset[str]:
    return frozenset(branches.model.branches[k] for k in np.flatnonzero(which))
