"""Flows set against the branches' ratings."""

from collections.abc import Sequence

import numpy as np

from lsdf_stream.errors import InputError, name_some
from lsdf_stream.model.answers import Loading, Loadings
from lsdf_stream.model.arrays import Floats
from lsdf_stream.model.by_id import ById, numbers
from lsdf_stream.model.network import Network
from lsdf_stream.model.prediction import State
from lsdf_stream.model.rows import FROM, branch_of


def ratings_of(network: Network | None, rows: Sequence[str], given: ById | None) -> dict[str, float]:
    """MW by branch: the network's ratings, with the caller's in their place."""
    branches = network.branches if network else ()
    ratings = numbers({} if given is None else given, "branch")
    if unknown := ratings.keys() - {branch.id for branch in branches} - set(map(branch_of, rows)):
        raise InputError(f"there is no branch {name_some(sorted(unknown, key=str))} (ids are text)")
    if wrong := [branch for branch, mw in ratings.items() if mw <= 0]:
        raise InputError(f"the rating of branch {name_some(wrong)} must be above 0 MW")
    return {branch.id: branch.rating_mw for branch in branches if branch.rating_mw} | ratings


def loadings(rows: Sequence[str], state: State, ratings: dict[str, float]) -> Loadings:
    found = [
        Loading(branch, mw, ratings.get(branch), abs(mw) / ratings[branch] if branch in ratings else None)
        for branch, mw in busier_ends(rows, state.flows).items()
    ]
    found.sort(key=lambda each: (each.loading is None, -(each.loading or 0.0), -abs(each.mw)))
    return Loadings(tuple(found), state.basis)


def busier_ends(rows: Sequence[str], flows: Floats) -> dict[str, float]:
    """Each branch's flow at the end where it is larger, positive from the from bus."""
    busier = dict.fromkeys(map(branch_of, rows), 0.0)
    for position in np.argsort(np.abs(flows)):
        row = rows[position]
        busier[branch_of(row)] = float(flows[position] if row.startswith(FROM) else -flows[position]) + 0.0
    return busier
