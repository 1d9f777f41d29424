"""What else can put an angle into the loops: a bus split, a tap step, or a link that has no meter."""

from itertools import combinations

import numpy as np

from lsdf_stream.engine import thresholds
from lsdf_stream.engine.bad_data.constraints import Kirchhoff
from lsdf_stream.engine.bad_data.detection import Filled, ResidualTest
from lsdf_stream.engine.ingest.layout import in_natural_order
from lsdf_stream.engine.topology.branches import BranchTest
from lsdf_stream.engine.topology.identity import Change, Identity, Split
from lsdf_stream.model.arrays import Floats, Indices
from lsdf_stream.model.metering import losses

_CANDIDATES = 8  # buses that are tried for a split
_MOST_BRANCHES = 12  # at a bus whose sections are all tried
_BY_CHANCE = 0.01  # of what the coupler carried
_SECTION_LOSSES = 0.02  # of its flows, by which a section may seem out of balance


def split_or_step(branch_test: BranchTest, model: Kirchhoff, filled: Filled, last: Floats) -> Change:
    """The likeliest cause of loop residuals that no outage explains.

    A tap puts an angle across one branch. A split puts the same angle across all branches of a section,
    and their flows then balance by themselves. A branch that wakes was open, with too little flow to show it.
    """
    test = branch_test.test
    dc, weights = model.physics.dc, model.dependent / test.variances(filled.deviations)[0]
    residuals = filled.residuals[0]
    energy = weights @ np.maximum(residuals**2 - 1 / (weights + 1e-300), 0)
    evidence = (weights * residuals) @ model.steps
    taps = evidence**2 / (weights @ model.steps.power(2) + 1e-300)
    flows, before, usual = model.branch_flows(np.array([filled.readings[0], last, test.noise.centre]))
    noise, loss = (
        thresholds.OUTAGE * branch_test.noise,
        losses(model.physics.resistances, flows[:, None])[:, 0],
    )
    woken = branch_test.silent(np.abs(usual) + np.abs(before)) & (np.abs(flows) > 2 * branch_test.zero_band)
    if (taps * woken).max() > thresholds.EXPLAINS * energy:
        return Change(closed=frozenset([model.branches[np.argmax((taps * woken).astype(np.float32))]]))
    best, located = (thresholds.EXPLAINS * max(taps.max(), energy / 2), Change()), (2 * taps.max(), Change())
    for node in np.argsort(-(abs(dc.incidence).T @ taps).astype(np.float32), kind="stable")[:_CANDIDATES]:
        branches = np.flatnonzero(dc.closed & ((dc.from_node == node) != (dc.to_node == node)))
        if not 3 <= len(branches) <= _MOST_BRANCHES:
            continue
        sections = _sections(len(branches)) * np.where(dc.from_node[branches] == node, 1, -1)
        own = model.steps[:, branches].toarray()
        information, swayed = (
            np.einsum("si,ij,sj->s", sections, own.T @ (each[:, None] * own), sections)
            for each in (weights, (weights * model.voltage_steps) ** 2)
        )
        ratios = (
            (sections @ evidence[branches]) ** 2 / (information + 1e-9 * information.max() + 1e-300)
        ).astype(np.float32)
        limit = np.abs(sections) @ (_SECTION_LOSSES * np.abs(flows) + noise)[branches]
        now = np.abs(sections @ flows[branches] + np.abs(sections) @ loss[branches] / 2)
        coupled = np.abs(sections @ before[branches])
        balanced = (now < np.minimum(limit, thresholds.FALLEN * coupled)) & (coupled > limit)
        # A step that new voltages could have made counts only with a balance that is too good for chance.
        balanced &= (ratios * information > thresholds.OUTAGE**2 * swayed) | (now < _BY_CHANCE * coupled)
        if (ratios * balanced).max() > best[0]:
            moved = branches[sections[np.argmax(ratios * balanced)] != 0]
            names = in_natural_order(dc.branch_ids[k] for k in moved)
            best = (ratios * balanced).max(), Change(split=Split(_bus_at(model, node, branches), names))
        if ratios.max() > max(located[0], thresholds.EXPLAINS * energy):
            located = ratios.max(), Change(unnamed="change", near=(_bus_at(model, node, branches),))
    if best[1]:
        return best[1]
    large = (np.abs(residuals) > thresholds.TOPOLOGY_STEP * test.sizes)[model.dependent].any()
    if large and taps.max() < thresholds.EXPLAINS * energy:
        return located[1] or Change(unnamed="change")
    return Change(unnamed="step", near=stepped_branches(model, taps))


def stepped_branches(model: Kirchhoff, ratios: Floats) -> tuple[str, ...]:
    """The likeliest, with those in series with it."""
    return in_natural_order(model.branches[k] for k in np.flatnonzero(ratios > (1 - 1e-6) * ratios.max()))


def hidden_closure(test: ResidualTest, model: Kirchhoff, filled: Filled, identity: Identity) -> Change:
    """A coupler or an unmetered branch that has closed takes power from one node to another unseen."""
    dc = model.physics.dc
    links = [(Change(merged=each), *dc.nodes([each.bus, each.section])) for each in identity.splits]
    for branch in np.flatnonzero(~dc.closed & ~model.metered):
        links.append(
            (Change(closed=frozenset([dc.branch_ids[branch]])), dc.from_node[branch], dc.to_node[branch])
        )
    if not links:
        return Change()
    changes, starts, ends = zip(*links, strict=True)
    signatures = model.nodal[:, list(starts)] - model.nodal[:, list(ends)]
    weights = 1 / test.variances(filled.deviations)[0]
    weighted = weights * filled.residuals[0]
    ratios = (weighted @ signatures) ** 2 / (weights @ signatures.power(2) + 1e-300)
    by_meter = model.project(weighted) ** 2 / (model.information(weights) + 1e-300)
    best = int(np.argmax(ratios.astype(np.float32)))
    likeliest = ratios[best] > max(thresholds.ALARM**2, thresholds.EXPLAINS * by_meter.max())
    return changes[best] if likeliest else Change()


def _sections(count: int) -> Floats:
    """Every choice of two or more of a bus's branches that leaves one behind, the smallest first."""
    chosen = (each for size in range(2, count) for each in combinations(range(count), size))
    return np.array([np.bincount(each, minlength=count) for each in chosen], dtype=float)


def _bus_at(model: Kirchhoff, node: int, branches: Indices) -> str:
    dc = model.physics.dc
    first = dc.network.branches[int(branches[0])]
    return first.from_bus if dc.from_node[branches[0]] == node else first.to_bus
