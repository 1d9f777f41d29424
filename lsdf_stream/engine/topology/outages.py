"""Which of the branches that read nothing are open: those whose flow has gone elsewhere."""

import numpy as np

from lsdf_stream.engine import thresholds
from lsdf_stream.engine.bad_data.constraints import Kirchhoff
from lsdf_stream.engine.bad_data.detection import Filled
from lsdf_stream.engine.topology.branches import BranchTest, Falls
from lsdf_stream.model.arrays import Flags, Floats, positions

_CLEAR_FALL = 5.0  # zero bands from which a radial flow must fall, since no loop bears its outage out
_DISAGREEMENT = 15.0  # the weight of the noise between a branch's ends, against a flow through both


def outages(branches: BranchTest, filled: Filled, last: Floats, suspected: Flags, alarmed: bool) -> Flags:
    """The branches that are open in this one snapshot. `alarmed` says that it does not fit the topology.

    Those that were `suspected` in the snapshots before need only go on reading nothing.
    """
    model, falls = branches.model, Falls(*(each[0] for each in branches.falls(filled, last)))
    found = (suspected | branches.overlooked) & branches.silent(falls.flows)
    if (falls.fallen | falls.exact & alarmed).any():
        if isinstance(model, Kirchhoff):
            found = found | _by_angles(branches, model, falls, filled, found, alarmed)
        else:
            found = found | _by_prediction(branches, falls, filled, alarmed)
    # Where open branches read exactly zero, one that reads a little is closed, and in series.
    return np.asarray(found & (falls.exact | ~model.metered) if (found & falls.exact).any() else found)


def in_series(branches: BranchTest, opened: frozenset[str], readings: Floats) -> frozenset[str]:
    """Those of the `opened` branches that lost their flow only because one in series with them is open.

    The loops cannot tell them apart. But power shows at both ends alike, and an open branch's noise does not.
    """
    model = branches.model
    if len(opened) < 2 or not isinstance(model, Kirchhoff):
        return frozenset()
    which = positions(sorted(opened), model.branches)
    through, apart = (
        model.branch_flows(readings),
        (branches.ends @ readings.T).T * (model.physics.metering.ends == 2),
    )
    power = (np.mean(through**2, axis=0) - _DISAGREEMENT * apart.var(axis=0))[which]
    loops = abs(model.steps[:, which]).toarray().T > 0
    same = (loops[:, None] == loops).all(axis=2) & loops.any(axis=1)
    return frozenset(model.branches[k] for k in which[(same & (power < power[:, None] - 1e-12)).any(axis=1)])


def _by_angles(
    branches: BranchTest, model: Kirchhoff, falls: Falls, filled: Filled, known: Flags, alarmed: bool
) -> Flags:
    """Take the likeliest angle step out of the loops, until none is significant.

    A step that new voltages could have made counts only if it stands for just the flow that is gone.
    """
    dc, root = model.physics.dc, 1 / np.sqrt(branches.test.variances(filled.deviations)[0])
    which = np.flatnonzero((falls.fallen | falls.exact & alarmed | known) & (branches.usual_information > 0))
    signatures, residuals = model.steps[:, which].toarray() * root[:, None], filled.residuals[0] * root
    # With an angle a across it, a closed branch would carry a / (x + the rest of the grid's).
    unit = np.equal.outer(np.arange(len(known)), which).astype(float)
    conductance = -dc.loop_flows(unit)[which, np.arange(len(which))] * dc.susceptance[which]
    whole, gone = np.sum(signatures**2, axis=0), (falls.before - falls.flows)[which]
    plants, found = _cut_off(branches, model, falls, filled)
    blind = np.abs(gone) * np.sqrt(whole) < 2 * thresholds.OUTAGE * np.abs(conductance)
    found[which] |= blind & (falls.exact & falls.abrupt & ~plants)[which]
    least = (thresholds.OUTAGE * (np.abs(falls.flows) + branches.noise) * ~falls.exact)[which]
    while len(which):
        information = np.sum(signatures**2, axis=0)
        information = np.where(information > 1e-6 * whole, information, np.inf)
        ratios = (residuals @ signatures) ** 2 / information
        lost = conductance * (residuals @ signatures) / information
        by_voltages = 1 + (model.voltage_steps * root) ** 2 @ signatures**2 / information
        matches = np.abs(lost - gone) < thresholds.FALLEN * np.abs(gone) + np.abs(conductance) * 2 / np.sqrt(
            information
        )
        alone = ratios > np.sum(np.maximum(residuals[model.dependent] ** 2 - thresholds.OUTAGE, 0)) / 2
        believed = (
            (ratios > thresholds.OUTAGE**2 * by_voltages)
            | matches & (alone | falls.exact[which])
            | (falls.exact & falls.abrupt)[which]
        )
        ratios *= believed & (np.abs(lost) > least) | falls.exact[which] & alarmed
        if ratios.max() < thresholds.OUTAGE**2:
            break
        best = ratios > (1 - 1e-6) * ratios.max()
        found[which[best]] = True
        direction = signatures[:, best.argmax()] / np.sqrt(information[best.argmax()])
        residuals = residuals - direction * (direction @ residuals)
        signatures = signatures - np.outer(direction, direction @ signatures)
    return found


def _cut_off(branches: BranchTest, model: Kirchhoff, falls: Falls, filled: Filled) -> tuple[Flags, Flags]:
    """Of the branches that fell and were all that led to some buses: those to plants, and those to loads.

    A plant that stops reads just as the outage of its branch does, and is far more common.
    """
    test, dc, inputs = branches.test, model.physics.dc, slice(model.layout.inputs)
    gone = falls.abrupt | falls.exact & falls.fallen
    if not gone.any():
        return gone, gone.copy()
    part = dc.islands(dc.closed & ~gone)
    size, largest = np.bincount(part)[part] + part / len(part), np.zeros(len(part))
    np.maximum.at(largest, dc.island, size)
    cut = size < largest[dc.island]
    drawing = test.noise.centre[inputs] < -thresholds.OUTAGE * test.meter_noise[inputs]
    had_load, lost_load = (
        np.bincount(part, model.physics.metering.placement @ each)[part] > 0
        for each in (drawing, branches.stopped_inputs(filled)[0])
    )
    border = gone & (cut[dc.from_node] != cut[dc.to_node])
    far = np.where(cut[dc.from_node], dc.from_node, dc.to_node)
    clear = (np.bincount(part[far], border)[part[far]] == 1) & (
        np.abs(falls.before) > _CLEAR_FALL * branches.zero_band
    )
    to_loads = border & falls.abrupt & (lost_load[far] & clear | had_load[far] & falls.exact)
    return gone & cut[far] & ~had_load[far], to_loads


def _by_prediction(branches: BranchTest, falls: Falls, filled: Filled, alarmed: bool) -> Flags:
    """With no network, an open branch is one that reads nothing although the regression expects a flow."""
    model, weights = branches.model, 1 / branches.test.variances(filled.deviations)[0]
    evidence, information = branches.evidence(filled.residuals[0], weights), weights @ model.steps.power(2)
    lost = -evidence / information / np.diff(model.averaging.indptr)
    gone = np.abs(lost) > thresholds.OUTAGE * np.abs(falls.flows) + branches.zero_band * ~falls.exact
    significant = evidence**2 > thresholds.OUTAGE**2 * information
    # No branch takes over more than the open one carried, but a closure can take all of a neighbour's flow.
    largest = np.abs(lost) > thresholds.EXPLAINS * np.abs(filled.residuals[0, model.dependent]).max()
    largest &= not branches.carrying(falls.flows).any()
    found = falls.fallen & gone & (significant & largest | falls.exact & alarmed)
    found |= falls.exact & falls.abrupt & (np.abs(lost) > thresholds.FALLEN * np.abs(falls.before))
    # A flow that stops with an injection of its size was that injection's.
    loads, plants = branches.stopped_inputs(filled)
    flow, injection = np.abs(branches.usual), np.abs(branches.test.noise.centre[: len(loads)])
    stopped = injection * (loads | plants)
    behind = (
        falls.abrupt
        & (flow < 1.2 * stopped.sum())
        & (flow @ falls.abrupt > thresholds.EXPLAINS * stopped.max())
    )
    found &= ~behind
    if loads.any() and (radial := behind & (flow > 0.95 * injection @ loads)).any():
        found[np.argmax((flow * radial).astype(np.float32))] = True
    return np.asarray(found)
