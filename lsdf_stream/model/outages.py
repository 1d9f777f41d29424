"""Line outage distribution factors (LODF) from a matrix of factors and the network under it."""

from collections.abc import Sequence

import numpy as np

from lsdf_stream.errors import InputError, IslandingError
from lsdf_stream.model.arrays import Floats
from lsdf_stream.model.dc import DcModel

# A branch that carries this much of a transfer between its own ends has no path in parallel.
_ONLY_PATH = 1e-3


def outage_shares(dc: DcModel, branch: int) -> Floats | None:
    """What each branch takes over of this one's flow. None if it is the only path between its ends."""
    response = dc.flows(dc.incidence[[branch]].toarray().T)[:, 0]
    if abs(1 - response[branch]) < _ONLY_PATH and dc.splits_without(branch):
        return None
    shares = response / (1 - response[branch])
    shares[branch] = -1
    return np.asarray(shares)


def network_outage_factors(dc: DcModel, rows: Sequence[str], branch: str) -> Floats:
    """Each row's change for every MW that flowed through `branch`, from its from end."""
    if branch not in dc.branch_ids:
        raise InputError(f"the network has no branch {branch!r}")
    position = dc.branch_ids.index(branch)
    if not dc.closed[position]:
        raise InputError(f"branch {branch!r} is open already")
    shares = outage_shares(dc, position)
    if shares is None:
        raise IslandingError(f"the outage of branch {branch!r} splits the grid")
    row_branch, sign = dc.row_branches(rows)
    return sign * shares[row_branch]


def learned_outage_factors(response: Floats, own_signs: Floats, branch: str, doubt: float) -> Floats:
    """The same from the rows' `response` to a transfer between the branch's ends.

    `own_signs` is 1 for the branch's from row, -1 for its to row and 0 elsewhere. `doubt` is the
    error that the response may have: a parallel path weaker than that cannot be told from none.
    """
    around = 1 - float(response @ own_signs) / np.count_nonzero(own_signs)
    if abs(around) < max(doubt, _ONLY_PATH):
        raise IslandingError(f"the outage of branch {branch!r} splits the grid, as far as the data shows")
    return np.where(own_signs != 0, -own_signs, response / around)
