"""Which of the residuals that no correction explains are the network's fault.

A bad meter or an unmetered load upsets one bus. A fault of the network only puts power in the wrong
place, so what is too much at one bus is lacking at another.
"""

import numpy as np

from lsdf_stream.model.arrays import Flags, Floats, Indices
from lsdf_stream.model.reconciliation.current_law import Balances
from lsdf_stream.model.reconciliation.readings import (
    FEWEST_TO_OUTVOTE,
    SLIP,
    centred,
    level,
    move_together,
    nearest,
)

_USUAL_LOSS, _MOST_LOSS = 0.02, 0.1  # of the flow on a branch that the network lacks


def contradicted_areas(balances: Balances) -> Flags:
    """The areas between which power moves in a way that the network does not have."""
    disputed = np.zeros(len(balances.tolerances), dtype=bool)
    left = balances.unbalanced.copy()
    for pair in _opposite_pairs(balances, np.flatnonzero(left)):
        left[pair] = False
        disputed[pair] |= not _one_bad_meter(balances, pair)
    left[balances.area[balances.bus_nodes[balances.foreign_buses]]] = False
    # Faults that meet at a bus leave no pairs, but their residuals still add up to nothing.
    for group in (left & balances.fed, left):
        if group.sum() > 2 and (group & balances.fed).any() and _cancel(balances, group):
            return disputed | group
    return disputed | _stray_flows(balances, left) | _borrowed_flows(balances, left)


def _opposite_pairs(balances: Balances, areas: Indices) -> Indices:
    """Pairs of areas (pairs x 2) whose residuals are each other's negative."""
    if len(areas) < 2:
        return np.empty((0, 2), dtype=np.intp)
    pairs = np.column_stack([areas, areas[nearest(-balances.residuals[areas], balances.residuals[areas])]])
    pairs = pairs[pairs[:, 0] != pairs[:, 1]]
    first, second = balances.residuals[pairs.T]
    tolerances, gaps = balances.tolerances[pairs].sum(axis=1), level(first + second)
    sizes = balances.misfits[pairs[:, 0]]
    exact = (gaps <= tolerances + _USUAL_LOSS * sizes) & balances.fed[pairs].all(axis=1)
    close = gaps <= tolerances + _MOST_LOSS * sizes
    # Among many unmetered plants and loads, two may be much alike by chance.
    slip = np.where(balances.fed[pairs].any(axis=1), SLIP, SLIP / 5)
    return np.asarray(pairs[exact | (close & move_together(first, -second, slip))])


def _one_bad_meter(balances: Balances, pair: Indices) -> bool:
    """Whether a branch between the two has meters that are dead, frozen, or too little read to trust."""
    areas = balances.end_areas
    between = np.flatnonzero(balances.metered & np.isin(areas, pair).all(axis=0) & (areas[0] != areas[1]))
    if balances.readings.count < FEWEST_TO_OUTVOTE:
        return not balances.paired[between].all()
    dead = balances.levels[between] < 0.05 * balances.misfits[pair].min()
    frozen = level(centred(balances.ends[0, between])) == 0
    return bool((dead | frozen).any())


def _cancel(balances: Balances, group: Flags) -> bool:
    total = level(balances.residuals[group].sum(axis=0, keepdims=True))[0]
    fed = balances.misfits[group & balances.fed].max()
    return bool(total <= _MOST_LOSS * fed + np.linalg.norm(balances.tolerances[group]) and total < fed / 3)


def _stray_flows(balances: Balances, left: Flags) -> Flags:
    """Areas that balance without one of their branches, or with it reversed, and where it may belong."""
    found, everywhere = np.zeros_like(left), np.arange(len(left))
    areas = balances.end_areas
    sides, branches = np.nonzero((left & balances.fed)[areas] & balances.metered & (areas[0] != areas[1]))
    homes, others, flows = areas[sides, branches], areas[1 - sides, branches], balances.ends[sides, branches]
    # At the end of a spur, a dead injection meter would look the same.
    for k in np.flatnonzero(_explains(balances, homes, -flows) & (balances.degrees[homes] > 1)):
        hosts = left | balances.mended(everywhere, -flows[[k]])
        hosts[[homes[k], others[k]]] = False
        found |= hosts
        found[homes[k]] |= hosts.any()
    turned = _explains(balances, homes, -2 * flows) & (left[others] | balances.mended(others, -2 * flows))
    found[homes[turned]] = True
    return found


def _borrowed_flows(balances: Balances, left: Flags) -> Flags:
    """Areas that lack the very flow of some branch, and the area that can spare it."""
    found, areas = np.zeros_like(left), np.flatnonzero(left & balances.fed)
    homes, flows = balances.end_areas.ravel(), np.vstack(list(balances.ends))
    spare = np.tile(balances.metered, 2) & (left[homes] | balances.mended(homes, flows))
    if spare.any():
        ends = np.flatnonzero(spare)[nearest(balances.residuals[areas], flows[spare])]
        at_own_branch = (balances.end_areas[:, ends % len(balances.metered)] == areas).any(axis=0)
        lacking = _explains(balances, areas, flows[ends]) & ~at_own_branch
        found[areas[lacking]] = found[homes[ends[lacking]]] = True
    for flow in np.vstack(list(balances.readings.ends[:, balances.foreign_branches])):
        if any(_explains(balances, areas, sign * flow[None]).any() for sign in (1, -1)):
            found |= left & (left.sum() > 1)
    return found


def _explains(balances: Balances, areas: Indices, flows: Floats) -> Flags:
    return balances.mended(areas, -flows) & move_together(balances.residuals[areas], flows)
