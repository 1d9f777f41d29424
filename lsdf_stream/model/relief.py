"""The buses whose injection relieves a branch most."""

from collections.abc import Iterable
from math import copysign
from typing import TYPE_CHECKING

import numpy as np

from lsdf_stream.errors import InputError, UnsupportedError
from lsdf_stream.model.answers import Relief, Remedy, weakest
from lsdf_stream.model.arrays import Flags, Floats
from lsdf_stream.model.by_id import vector
from lsdf_stream.model.contingency import Contingency
from lsdf_stream.model.learned_network import ptdf_row
from lsdf_stream.model.outages import post_outage_flows
from lsdf_stream.model.prediction import State
from lsdf_stream.model.rows import FROM, TO
from lsdf_stream.model.switching import Switched
from lsdf_stream.model.transfers import during, unit_transfer

if TYPE_CHECKING:
    from lsdf_stream.model.factors import FactorSet

_LEAST_RELIEF = 1e-3  # MW for each MW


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
    """Each bus is moved against the generating buses of its island, which share by their output."""
    if count < 1:
        raise InputError(f"count must be at least 1, not {count}")
    flows, basis, switched = dict(zip(factors.rows, state.flows.tolist(), strict=True)), state.basis, None
    if outage:
        after = post_outage_flows(factors, state, outage, None, extrapolate)
        flows, basis = after.flows, after.basis
        switched = Switched(factors._model, outage, factors._model.at_buses(state.injections))
    ends = [row for row in (FROM + str(branch), TO + str(branch)) if row in flows and row in factors.rows]
    if not ends or not isinstance(branch, str):
        raise InputError(f"grid {factors.grid!r} has no factors for branch {branch!r} (ids are text)")
    row = max(ends, key=lambda end: abs(flows[end]))
    size, direction = abs(flows[row]), copysign(1.0, flows[row])

    reachable = _same_island(factors, switched, branch)
    output = state.injections.clip(min=0) * reachable
    if not output.any():
        raise UnsupportedError(f"no bus in the island of branch {branch!r} is generating")
    others = {factors.buses[bus]: float(output[bus]) for bus in np.flatnonzero(output)}
    if among is not None:
        chosen = [among] if isinstance(among, str) else among
        reachable &= vector(dict.fromkeys(chosen, 1), factors.buses, "bus", factors.grid) > 0
    rough = _rough_factors(factors, switched, row, branch)
    rough = -direction * (rough - rough @ output / output.sum()) * reachable

    remedies = []
    order = np.argsort(rough, kind="stable")
    for bus in dict.fromkeys((*order[:count], *order[::-1][:count])):
        if abs(rough[bus]) >= _LEAST_RELIEF:
            unit = unit_transfer(factors, factors.buses[bus], others, extrapolate=True)
            factor, own_basis = unit.flows[factors.rows.index(row)], unit.basis
            if switched:
                rerouted, own_basis = during(factors._model, switched, state, unit, extrapolate=True)
                factor = rerouted[row]
            relieved = float(-direction * factor)
            needed = (size - rating) / relieved if rating and size > rating and relieved else None
            remedies.append(Remedy(factors.buses[bus], relieved, needed, own_basis))
    remedies.sort(key=lambda each: -abs(each.relief))
    mw = flows[row] if row.startswith(FROM) else -flows[row]
    basis = weakest(basis, *(remedy.basis for remedy in remedies[:1]))
    return Relief(branch, mw, rating, size / rating if rating else None, tuple(remedies), basis)


def _same_island(factors: "FactorSet", switched: Switched | None, branch: str) -> Flags:
    if factors.network is None or branch not in factors._model.position:
        return np.ones(len(factors.buses), dtype=bool)
    dc = switched.dc if switched else factors._model.dc
    nodes, island = dc.nodes(factors.buses), dc.island[dc.from_node[factors._model.position[branch]]]
    return np.asarray((nodes >= 0) & (dc.island[nodes] == island))


def _rough_factors(factors: "FactorSet", switched: Switched | None, row: str, branch: str) -> Floats:
    """The row's learned factors, plus what the outage changes in the DC model. Good enough to choose by."""
    learned: Floats = factors.factors[factors.rows.index(row)]
    if switched is None:
        return learned
    model = factors._model
    change = ptdf_row(switched.dc, model.position[branch]) - ptdf_row(model.dc, model.position[branch])
    return learned + (1 if row.startswith(FROM) else -1) * change[model.column_bus]
