"""Flows after an outage, and line outage distribution factors (LODF), with a network or without."""

from collections.abc import Callable, Mapping, Sequence
from itertools import compress
from math import copysign
from typing import TYPE_CHECKING

import numpy as np

from lsdf_stream.errors import InputError, IslandingError, UnsupportedError
from lsdf_stream.model.answers import Answer, Basis, weakest
from lsdf_stream.model.arrays import Flags, Floats
from lsdf_stream.model.contingency import Contingency
from lsdf_stream.model.learned_network import LearnedNetwork
from lsdf_stream.model.prediction import State, state_of
from lsdf_stream.model.rows import FROM, TO, branch_of
from lsdf_stream.model.support import UNSEEN_SHARE
from lsdf_stream.model.switching import Switched

if TYPE_CHECKING:
    from lsdf_stream.model.factors import FactorSet

Ends = tuple[str, str] | Mapping[str, tuple[str, str]]
"""A branch's from and to buses, or those of several branches by their ids."""


def post_outage_flows(
    factors: "FactorSet", state: State, outage: Contingency, ends: Ends | None, extrapolate: bool
) -> Answer:
    if factors.network is None:
        flows, basis = rerouted_by_data(factors, state.flows, outage, ends, extrapolate)
        return Answer(by_row(factors.rows, flows), None, weakest(basis, state.basis))
    model = factors._model
    before = model.flows_in(state)
    switched = Switched(model, outage, before.injections)
    basis = network_basis(lambda: switched.require_support(0, before), extrapolate)
    return Answer(
        rows_after(model, switched, state.flows, *switched.change(before)), None, weakest(basis, state.basis)
    )


def outage_factors(
    factors: "FactorSet", branch: str, ends: Ends | None, extrapolate: bool
) -> dict[str, float]:
    if not isinstance(branch, str):
        raise InputError("outage factors are those of one branch; post_outage_flows takes several")
    outage = Contingency(branch)
    if factors.network is None:
        carried = _signs(factors, branch)
        return by_row(
            factors.rows, rerouted_by_data(factors, carried, outage, ends, extrapolate)[0] - carried
        )
    model, state = factors._model, operating_state(factors)
    switched = Switched(model, outage, None)
    if branch not in model.position:
        raise InputError(f"{branch!r} is not one branch, so it has no outage factors; use post_outage_flows")
    before, own = model.flows_in(state), model.position[branch]
    # The change in losses grows with the square of the flow, so the factors are taken at the present one.
    before.middle[own] = copysign(max(abs(before.middle[own]), 1.0), before.middle[own])
    before.loss[own] = before.resistance[own] * before.middle[own] ** 2
    network_basis(lambda: switched.require_support(0, before), extrapolate)
    change = model.at_rows(*switched.change(before))[:, 0] / (before.middle[own] + before.loss[own] / 2)
    return by_row(factors.rows, change, model.known_rows)


def operating_state(factors: "FactorSet") -> State:
    """Where linear factors are taken: at the operating point, or with no flow at all if there is none."""
    if factors.operating_injections is None or factors.operating_flows is None:
        return State(np.zeros(len(factors.buses)), np.zeros(len(factors.rows)), "data")
    return state_of(factors)


def network_basis(require_support: Callable[[], None], extrapolate: bool) -> Basis:
    try:
        require_support()
    except UnsupportedError:
        if extrapolate:
            return "unsupported"
        raise
    return "network"


def rows_after(
    model: LearnedNetwork, switched: Switched, flows: Floats, middle: Floats, loss: Floats
) -> dict[str, float]:
    """The rows that the network has, with those of whatever has opened or closed, after this change."""
    opened = np.array([branch_of(row) in switched.opening for row in model.rows])
    after = np.where(opened, 0.0, flows + model.at_rows(middle, loss)[:, 0])
    answer = by_row(model.rows, after, model.known_rows | opened)
    for branch in switched.closing:
        if (position := model.position.get(branch)) is not None:
            answer[FROM + branch] = float(loss[position, 0] / 2 + middle[position, 0])
            answer[TO + branch] = float(loss[position, 0] / 2 - middle[position, 0])
    return answer


def rerouted_by_data(
    factors: "FactorSet", flows: Floats, outage: Contingency, ends: Ends | None, extrapolate: bool
) -> tuple[Floats, Basis]:
    """Without a network: transfers between the branches' ends that cancel their flows stand in."""
    if outage.close or outage.plants:
        raise UnsupportedError("closing a branch or losing a plant needs a network, and this set has none")
    signs = np.array([_signs(factors, branch) for branch in outage.open])
    if ends is not None and not hasattr(ends, "items"):
        ends = {outage.open[0]: ends} if len(outage.open) == 1 else None
    ends_of = dict(ends.items()) if ends is not None else {}  # type: ignore[union-attr]
    for branch in outage.open:
        if branch not in ends_of:
            raise UnsupportedError(f"this set has no network, so the end buses of {branch!r} must be given")
    transfers = [factors.transfer(*ends_of[branch], extrapolate=extrapolate) for branch in outage.open]
    response = np.array([list(transfer.flows.values()) for transfer in transfers]).T
    middles = signs / np.count_nonzero(signs, axis=1)[:, None]
    around = np.eye(len(signs)) - middles @ response
    # A parallel path that is weaker than the error which the response may have cannot be told from none.
    if np.abs(np.linalg.eigvals(around)).min() < UNSEEN_SHARE:
        raise IslandingError(f"the outage of {outage.name!r} splits the grid, as far as the data shows")
    after = flows + response @ np.linalg.solve(around, middles @ flows)
    after[signs.any(axis=0)] = 0
    return after, weakest(*(transfer.basis for transfer in transfers))


def by_row(rows: Sequence[str], values: Floats, only: Flags | None = None) -> dict[str, float]:
    pairs = zip(rows, values.tolist(), strict=True)
    return dict(pairs if only is None else compress(pairs, only))


def _signs(factors: "FactorSet", branch: str) -> Floats:
    signs = np.array([{FROM + branch: 1.0, TO + branch: -1.0}.get(row, 0.0) for row in factors.rows])
    if not signs.any():
        raise InputError(f"grid {factors.grid!r} has no factors for branch {branch!r}")
    return signs
