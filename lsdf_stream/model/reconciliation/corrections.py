"""Faults of a network that the bus balances identify, and their corrections.

A correction is made only if it balances the buses at both of its ends, and nothing else does.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import spsolve

from lsdf_stream.errors import name_some
from lsdf_stream.model.arrays import Floats, Indices
from lsdf_stream.model.network import Branch, Network
from lsdf_stream.model.reconciliation.current_law import CLEARLY_BETTER, Balances, gather
from lsdf_stream.model.reconciliation.readings import (
    FEWEST_TO_OUTVOTE,
    SLIP,
    centred,
    filled,
    level,
    move_together,
)


class Correction(NamedTuple):
    """The subject is `switched` if it changes only a status, which the next switching may change again."""

    network: Network
    sentence: str
    subject: str = "corrected"


def next_correction(balances: Balances) -> Correction | None:
    """The first kind of correction that applies, made wherever it does."""
    return next(filter(None, (correct(balances) for correct in _KINDS)), None)


def _swap_ends(balances: Balances) -> Correction | None:
    if not balances.unbalanced.any():
        return None
    areas = balances.end_areas
    # What swapping a branch adds to the residual at its from end, and takes from that at its to end.
    swing = balances.ends[0] - balances.ends[1]
    candidates = balances.metered & ~balances.balanced[areas].all(axis=0) & (areas[0] != areas[1])
    candidates &= balances.levels > balances.tolerances[areas].min(axis=0)
    swapped = _likely_swaps(balances, swing, np.flatnonzero(candidates))
    incidence, ends = _incidence(balances, swapped), areas[:, swapped]
    after = balances.residuals + incidence @ swing[swapped]
    tolerances = balances.tolerances + abs(incidence) @ balances.unknown_losses.sum(axis=0)[swapped]
    sound = np.ones(len(swapped), dtype=bool)
    for area, sign in zip(ends, (1, -1), strict=True):
        unswapped = level(after[area] - sign * swing[swapped])
        sound &= level(after[area]) <= np.minimum(tolerances[area], CLEARLY_BETTER * unswapped)
    swapped = swapped[sound]
    if not len(swapped):
        return None
    branches = balances.network.branches
    network = _with_branches(balances.network, {k: _reversed(branches[k]) for k in swapped.tolist()})
    named = name_some(branches[k].id for k in swapped)
    return Correction(
        network, f"The feed has the ends of branch {named} the other way round: they are swapped."
    )


def _incidence(balances: Balances, branches: Indices) -> sparse.csr_array:
    starts, ends = (gather(areas[branches], len(balances.tolerances)) for areas in balances.end_areas)
    return starts - ends


def _likely_swaps(balances: Balances, swing: Floats, candidates: Indices) -> Indices:
    """Regress the residuals on each candidate's swing, since several may meet at a bus. A swap gets 1."""
    if not len(candidates):
        return candidates
    incidence, swing = _incidence(balances, candidates), filled(swing[candidates])
    # The load of a bus that the feed lacks is unknown, so its balance has little say.
    scales = balances.tolerances + np.where(balances.fed, 0.0, 10 * balances.misfits)
    weighted = incidence.T @ sparse.diags_array(scales**-2.0)
    shared = (weighted @ incidence).tocoo()
    shared.data *= np.einsum("kt,kt->k", swing[shared.row], swing[shared.col])
    gradient = np.einsum("kt,kt->k", weighted @ filled(balances.residuals), swing)
    normal = (shared + sparse.eye_array(len(candidates))).tocsc()
    swapped = spsolve(normal, -gradient) > 0.5
    # Branches whose flows move in proportion, as parallel ones do, share the coefficient that one deserves.
    for _ in candidates:
        gains = -normal.diagonal() - 2 * np.where(swapped, -1, 1) * (gradient + normal @ swapped)
        if gains.max() <= 0:
            break
        swapped[gains.argmax()] ^= True
    return np.asarray(candidates[swapped])


def _reversed(branch: Branch) -> Branch:
    return replace(
        branch,
        from_bus=branch.to_bus,
        to_bus=branch.from_bus,
        shift_degrees=0.0 - branch.shift_degrees,
        degrees_per_tap=branch.degrees_per_tap and -branch.degrees_per_tap,
    )


def _move_ends(balances: Balances) -> Correction | None:
    """An end whose flow is too much at its own bus, and lacking at exactly one other."""
    areas = balances.end_areas
    sides, suspects = np.nonzero(balances.unbalanced[areas] & balances.metered)
    flows, homes = balances.ends[sides, suspects], areas[sides, suspects]
    mends = balances.improved(homes, flows)
    # If it is the bus's only branch, the bus may as well lack the one by which that flow goes on.
    mends &= (np.bincount(homes, mends)[homes] == 1) & (balances.degrees[homes] > 1) & balances.single[homes]
    moved: dict[int, Branch] = {}
    sentences = []
    for side, k, flow, home in zip(sides[mends], suspects[mends], flows[mends], homes[mends], strict=True):
        node = _node_lacking(balances, flow, balances.unknown_losses[side, k])
        if node is None or not balances.fed[[home, balances.area[node]]].any():
            continue
        residuals = balances.residuals[[home, balances.area[node]]] * [[-1], [1]]
        telling = balances.readings.count > 2 * FEWEST_TO_OUTVOTE
        by_chance = telling and not move_together(residuals, flow[None], 2 * SLIP).all()
        if by_chance or node in balances.end_nodes[:, k] or k in moved:
            continue
        branch, bus = balances.network.branches[k], balances.node_names[node]
        moved[k] = replace(branch, to_bus=bus) if side else replace(branch, from_bus=bus)
        stated = branch.to_bus if side else branch.from_bus
        sentences.append(
            f"The feed has branch {branch.id!r} at bus {bus!r}, not {stated!r}: it is moved there."
        )
    return Correction(_with_branches(balances.network, moved), " ".join(sentences)) if moved else None


def _node_lacking(balances: Balances, flow: Floats, allowance: float = 0.0) -> int | None:
    """The node whose residual is this flow, if there is exactly one."""
    areas = np.flatnonzero(balances.unbalanced)
    misfits = level(balances.residuals[areas] - flow)
    matching = areas[
        misfits <= np.minimum(balances.tolerances[areas] + allowance, balances.misfits[areas] / 2)
    ]
    if len(matching) != 1 or not balances.single[matching[0]] or np.isnan(flow).all():
        return None
    return int(np.flatnonzero(balances.area == matching[0])[0])


def _add_branches(balances: Balances) -> Correction | None:
    """A branch of the feed whose flow is lacking at two buses. Its impedance is left unknown."""
    readings, added = balances.readings, []
    for k in balances.foreign_branches if balances.unbalanced.sum() > 1 else ():
        ends = readings.ends[:, k]
        flows = np.where(np.isnan(ends), -ends[::-1], ends)
        losses = np.isnan(ends).any(axis=1) * 0.05 * readings.levels[k]
        start, end = (_node_lacking(balances, *each) for each in zip(flows, losses, strict=True))
        if start is not None and end is not None and start != end:
            added.append(Branch(readings.branches[k], balances.node_names[start], balances.node_names[end]))
    sentences = (
        f"The feed has a branch {branch.id!r} from bus {branch.from_bus!r} to {branch.to_bus!r}: it is added."
        for branch in added
    )
    network = balances.network
    return (
        Correction(replace(network, branches=(*network.branches, *added)), " ".join(sentences))
        if added
        else None
    )


def _place_buses(balances: Balances) -> Correction | None:
    """A bus that the network lacks, and whose injection is lacking at one that it has."""
    pairs = []
    for k in balances.foreign_buses:
        if balances.unbalanced[balances.area[balances.bus_nodes[k]]]:
            node = _node_lacking(balances, -balances.readings.injections[k])
            if node is not None and node < balances.dc.node_count:
                pairs.append((balances.readings.buses[k], balances.node_names[node]))
    sentences = (
        f"The feed's bus {fed!r} injects at the network's {bus!r}: they are joined." for fed, bus in pairs
    )
    network = balances.network
    return (
        Correction(replace(network, fused=(*network.fused, *pairs)), " ".join(sentences)) if pairs else None
    )


def _close_branches(balances: Balances) -> Correction | None:
    """An open branch whose reading a bus needs, or is large and alive."""
    opened = np.flatnonzero(~balances.dc.closed & balances.metered)
    needed, spurious = np.zeros((2, len(opened)), dtype=bool)
    for areas, flows in zip(balances.end_areas[:, opened], balances.ends[:, opened], strict=True):
        needed |= balances.balanced[areas] & ~balances.mended(areas, flows)
        spurious |= balances.improved(areas, flows)
    flows, levels = balances.ends[0, opened], balances.levels[opened]
    variation = level(centred(flows))
    alive = (levels > 0.2 * balances.readings.typical) & (variation > 0) & (variation < levels / 2)
    carrying = opened[(needed | alive) & ~spurious]
    if not len(carrying):
        return None
    ids = [balances.dc.branch_ids[k] for k in carrying]
    network = balances.network.with_open(balances.network.open_branches.difference(ids))
    return Correction(
        network, f"Branch {name_some(ids)} is said to be open, but carries power: it is closed.", "switched"
    )


def _close_switches(balances: Balances) -> Correction | None:
    """An open switch between two areas that balance only together."""
    opened = [switch for switch in balances.network.switches if not switch.closed]
    starts = balances.area[balances.dc.nodes([switch.from_bus for switch in opened])]
    ends = balances.area[balances.dc.nodes([switch.to_bus for switch in opened])]
    joint = level(balances.residuals[starts] + balances.residuals[ends])
    mended = (
        balances.unbalanced[starts] & balances.unbalanced[ends] & balances.fed[starts] & balances.fed[ends]
    )
    mended &= joint <= balances.tolerances[starts] + balances.tolerances[ends]
    ids = list({frozenset((starts[k], ends[k])): opened[k].id for k in np.flatnonzero(mended)}.values())
    if not ids:
        return None
    network = balances.network.with_open(balances.network.open_branches.difference(ids))
    return Correction(
        network, f"Switch {name_some(ids)} is said to be open, but power passes it: it is closed.", "switched"
    )


def _with_branches(network: Network, changed: dict[int, Branch]) -> Network:
    return replace(network, branches=tuple(changed.get(k, each) for k, each in enumerate(network.branches)))


_KINDS: tuple[Callable[[Balances], Correction | None], ...] = (
    _close_switches,
    _swap_ends,
    _add_branches,
    _move_ends,
    _place_buses,
    _close_branches,
)
