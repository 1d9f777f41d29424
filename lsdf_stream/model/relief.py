"""The buses whose injection moves a branch's flow most, and so can relieve it."""

from collections.abc import Iterable
from math import copysign
from typing import TYPE_CHECKING

import numpy as np

from lsdf_stream.errors import InputError
from lsdf_stream.model.answers import Answer, Basis, Relief, Remedy, weakest
from lsdf_stream.model.arrays import Flags, Floats
from lsdf_stream.model.by_id import vector
from lsdf_stream.model.contingency import Contingency
from lsdf_stream.model.learned_network import ptdf_row
from lsdf_stream.model.outages import by_row, post_outage_flows
from lsdf_stream.model.prediction import State
from lsdf_stream.model.rows import FROM, TO, branch_of
from lsdf_stream.model.switching import Switched
from lsdf_stream.model.transfers import DuringOutage, unit_transfer

if TYPE_CHECKING:
    from lsdf_stream.model.factors import FactorSet

_LEAST_FACTOR = 1e-3  # MW for each MW


def relief(
    factors: "FactorSet",
    state: State,
    branch: str,
    rating: float | None,
    outage: Contingency | None,
    among: Iterable[str] | None,
    count: int,
    extrapolate: bool,
) -> Relief:
    if count < 1:
        raise InputError(f"count must be at least 1, not {count}")
    now = Answer(by_row(factors.rows, state.flows), None, state.basis)
    start = post_outage_flows(factors, state, outage, None, extrapolate) if outage else now
    ends = [row for row in (f"{FROM}{branch}", f"{TO}{branch}") if row in start.flows and row in now.flows]
    if not ends or not isinstance(branch, str):
        raise InputError(f"grid {factors.grid!r} has no factors for branch {branch!r} (ids are text)")
    row = max(ends, key=lambda end: abs(start.flows[end]))
    flow = start.flows[row]
    during = DuringOutage(factors, outage, state) if outage else None
    excess = abs(flow) - rating if rating else 0.0
    remedies = []
    for bus, factor, basis in largest_of_row(factors, state.injections, row, during, among, count):
        relieved = -copysign(1.0, flow) * factor
        remedies.append(Remedy(bus, relieved, excess / relieved if excess > 0 else None, basis))
    return Relief(
        branch=branch,
        mw=flow if row.startswith(FROM) else -flow,
        rating_mw=rating,
        loading=abs(flow) / rating if rating else None,
        buses=tuple(remedies),
        basis=weakest(start.basis, *(best.basis for best in remedies[:1])),
    )


def largest_factors(factors: "FactorSet", branch: str, count: int = 3) -> dict[str, float]:
    """The MW more from a branch's from bus for a MW more at a bus. Guesses are left out."""
    injections = factors.operating_injections
    if injections is None:
        injections = factors._support.mean if factors._support else np.zeros(len(factors.buses))
    row, sign = (FROM + branch, 1) if FROM + branch in factors.rows else (TO + branch, -1)
    found = largest_of_row(factors, injections, row, None, None, count)
    return {bus: sign * factor for bus, factor, basis in found if basis != "unsupported"}


def largest_of_row(
    factors: "FactorSet",
    injections: Floats,
    row: str,
    during: DuringOutage | None,
    among: Iterable[str] | None,
    count: int,
) -> list[tuple[str, float, Basis]]:
    """The `count` largest factors of each sign, the largest first.

    Each bus is moved against the generating buses of the branch's island, which share by their output.
    """
    switched = during.switched if during else None
    candidates = _same_island(factors, switched, branch_of(row))
    output = injections.clip(min=0) * candidates
    if among is not None:
        chosen = dict.fromkeys([among] if isinstance(among, str) else among, 1)
        candidates &= vector(chosen, factors.buses, "bus", factors.grid) > 0
    if not output.any():
        return []
    others = {factors.buses[bus]: float(output[bus]) for bus in np.flatnonzero(output)}
    rough = _rough_factors(factors, switched, row)
    rough = (rough - rough @ output / output.sum()) * candidates
    order, found = np.argsort(rough, kind="stable"), []
    for bus in dict.fromkeys((*order[:count], *order[::-1][:count])):
        if abs(rough[bus]) >= _LEAST_FACTOR:
            unit = unit_transfer(factors, factors.buses[bus], others, extrapolate=True)
            flows, basis = (
                during.factors_of(unit, True) if during else (by_row(factors.rows, unit.flows), unit.basis)
            )
            found.append((factors.buses[bus], flows[row], basis))
    return sorted((each for each in found if each[1]), key=lambda each: -abs(each[1]))


def _same_island(factors: "FactorSet", switched: Switched | None, branch: str) -> Flags:
    if factors.network is None or branch not in factors._model.position:
        return np.ones(len(factors.buses), dtype=bool)
    dc = switched.dc if switched else factors._model.dc
    nodes, island = dc.nodes(factors.buses), dc.island[dc.from_node[factors._model.position[branch]]]
    return np.asarray((nodes >= 0) & (dc.island[nodes] == island))


def _rough_factors(factors: "FactorSet", switched: Switched | None, row: str) -> Floats:
    """The row's learned factors, plus what the outage changes in the DC model. Good enough to choose by."""
    learned: Floats = factors.factors[factors.rows.index(row)]
    if switched is None:
        return learned
    model, branch = factors._model, branch_of(row)
    change = ptdf_row(switched.dc, model.position[branch]) - ptdf_row(model.dc, model.position[branch])
    return learned + (1 if row.startswith(FROM) else -1) * change[model.column_bus]
