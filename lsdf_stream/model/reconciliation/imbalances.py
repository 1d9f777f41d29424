"""Which of the residuals that no correction explains are the network's fault.

A bad meter or an unmetered load upsets one bus. A fault of the network only puts power in the wrong
place, so what is too much at one bus is lacking at another.
"""

import numpy as np

from lsdf_stream.model.arrays import Flags, Floats, Indices
from lsdf_stream.model.reconciliation.current_law import Balances, gather
from lsdf_stream.model.reconciliation.readings import FEWEST_TO_OUTVOTE, centred, filled, level

_MOST_LOSS = 0.1  # of the flow on a branch that the network lacks


def contradicted_areas(balances: Balances) -> Flags:
    """The areas between which power moves in a way that the network does not have."""
    disputed = np.zeros(len(balances.tolerances), dtype=bool)
    left = balances.unbalanced.copy()
    left[balances.area[balances.bus_nodes[balances.foreign_buses]]] = False
    for pair in _opposite_pairs(balances, np.flatnonzero(left)):
        left[pair] = False
        disputed[pair] |= not _one_bad_meter(balances, pair)
    # Faults that meet at a bus leave no pairs, but their residuals still add up to nothing.
    for group in (left & balances.fed, left):
        if group.sum() > 2 and (group & balances.fed).any() and _cancel(balances, group):
            return disputed | group
    # A flow that is out of place at one bus belongs at any other that does not balance.
    if left.sum() > 1 and _has_stray_flow(balances, left):
        return disputed | left
    return disputed


def _opposite_pairs(balances: Balances, areas: Indices) -> Indices:
    """Pairs of areas (pairs x 2) whose residuals are each other's negative."""
    if len(areas) < 2:
        return np.empty((0, 2), dtype=np.intp)
    series = filled(balances.residuals[areas])
    distances = 2 * series @ series.T + np.einsum("kt,kt->k", series, series)
    np.fill_diagonal(distances, np.inf)
    pairs = np.column_stack([areas, areas[distances.argmin(axis=1)]])
    first, second = balances.residuals[pairs.T]
    tolerances, gaps = balances.tolerances[pairs].sum(axis=1), level(first + second)
    exact = (gaps <= tolerances) & balances.fed[pairs].all(axis=1)
    close = gaps <= tolerances + _MOST_LOSS * balances.misfits[areas]
    return np.asarray(pairs[exact | (close & _move_together(first, -second))])


def _move_together(first: Floats, second: Floats) -> Flags:
    """Whether each row follows its counterpart more closely than two loads follow the time of day."""
    enough = (~np.isnan(first + second)).sum(axis=1) > 2 * FEWEST_TO_OUTVOTE
    return np.asarray(enough & (level(centred(first - second)) < 0.15 * level(centred(first))))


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


def _has_stray_flow(balances: Balances, left: Flags) -> bool:
    """Whether some area's residual is the flow of a branch that is not there, is reversed, or is lacking."""
    areas, count = balances.end_areas, len(left)
    suspect = (left & balances.fed)[areas] & balances.metered & (areas[0] != areas[1])
    # At the end of a spur, a dead injection meter would look the same.
    meshed = gather(areas.ravel(), count) @ np.tile(balances.metered, 2).astype(float) > 1
    lacking = balances.readings.ends[:, balances.foreign_branches].reshape(-1, balances.readings.count)
    fed = np.flatnonzero(left & balances.fed)
    hypotheses = [
        *(
            (areas[kept], -times * balances.ends[kept])
            for times, kept in (
                (1, suspect & meshed[areas]),
                (2, suspect & left[areas[::-1]]),
            )
        ),
        *((fed, sign * flow[None]) for flow in lacking if not np.isnan(flow).all() for sign in (1, -1)),
    ]
    for places, flows in hypotheses:
        residuals = balances.residuals[places]
        matching = level(residuals - flows) <= balances.tolerances[places]
        if (matching & _move_together(residuals, flows)).any():
            return True
    return False
