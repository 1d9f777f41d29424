"""The change in flows when power moves between buses or zones, also during an outage (OTDF)."""

from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from lsdf_stream.errors import UnsupportedError, name_some
from lsdf_stream.model.answers import Answer, Basis, weakest
from lsdf_stream.model.arrays import Flags, Floats, positions
from lsdf_stream.model.by_id import ById, shares, vector
from lsdf_stream.model.contingency import Contingency
from lsdf_stream.model.dc import DcModel
from lsdf_stream.model.learned_network import BranchFlows, LearnedNetwork
from lsdf_stream.model.outages import (
    Ends,
    by_row,
    network_basis,
    operating_state,
    rerouted_by_data,
    rows_after,
)
from lsdf_stream.model.prediction import State
from lsdf_stream.model.support import Support
from lsdf_stream.model.switching import Switched, Trips
from lsdf_stream.model.uncertainty import beyond_dc

if TYPE_CHECKING:
    from lsdf_stream.model.factors import FactorSet

_STEP_MW = 0.01  # over which the losses are differentiated


class Transfer(NamedTuple):
    """One MW moved in the grid as it is.

    Attributes:
        injections: by the network's buses. Empty without a network.
        flows: by row, with the marginal losses. Only the rows in `answered` mean anything.
        networked: whether the network has all of its buses.
    """

    injections: Floats
    flows: Floats
    answered: Flags
    basis: Basis
    question: str
    networked: bool


def transfer(
    factors: "FactorSet",
    source: str | ById,
    sink: str | ById,
    mw: float,
    outage: Contingency | None,
    ends: Ends | None,
    extrapolate: bool,
) -> Answer:
    unit = unit_transfer(factors, source, sink, extrapolate)
    if outage is None:
        if unit.networked:
            linear = by_row(factors.rows, unit.flows, unit.answered)
            return _at_size(factors, factors._intact, unit, mw, linear, unit.basis)
        return Answer(by_row(factors.rows, mw * unit.flows, unit.answered), None, unit.basis)
    if factors.network is None:
        rerouted, basis = rerouted_by_data(factors, mw * unit.flows, outage, ends, extrapolate)
        return Answer(by_row(factors.rows, rerouted), None, weakest(basis, unit.basis))
    during = DuringOutage(factors, outage)
    return _at_size(factors, during, unit, mw, *during.factors_of(unit, extrapolate))


def zonal_factors(
    factors: "FactorSet", zones: dict[str, ById], outage: Contingency | None, extrapolate: bool
) -> dict[str, dict[str, float]]:
    hub = next(iter(zones.values()), {})
    units = {zone: unit_transfer(factors, keys, hub, extrapolate) for zone, keys in zones.items()}
    if outage is None:
        return {zone: by_row(factors.rows, unit.flows, unit.answered) for zone, unit in units.items()}
    during = DuringOutage(factors, outage)
    return {zone: during.factors_of(unit, extrapolate)[0] for zone, unit in units.items()}


def unit_transfer(factors: "FactorSet", source: str | ById, sink: str | ById, extrapolate: bool) -> Transfer:
    raised, lowered = shares(source), shares(sink)
    question = f"a transfer from {name_some(raised, 3)} to {name_some(lowered, 3)}"
    change = {bus: raised.get(bus, 0.0) - lowered.get(bus, 0.0) for bus in raised | lowered}
    network_buses = factors.network.buses if factors.network else ()
    buses = tuple(dict.fromkeys((*factors.buses, *network_buses)))
    everywhere = vector(change, buses, "bus", factors.grid)
    columns, injections = everywhere[: len(factors.buses)], everywhere[positions(network_buses, buses)]
    at_junctions = everywhere[len(columns) :].any()
    networked = bool(factors.network) and not columns[factors._model.column_bus < 0].any()
    if networked:
        require_one_island(factors._model.dc, injections)
        columns = columns + _marginal_supply(factors, injections)

    flows, every_row = factors.factors @ columns, np.ones(len(factors.rows), dtype=bool)
    # The data's correction spreads what a dispute leaves unexplained over all buses that move alike.
    by_network = at_junctions or (factors.method == "anchored" and bool(factors._disputes))
    support = None if by_network else _own_support(factors)
    if support and support.covers_change(columns):
        return Transfer(injections, flows, every_row, "data", question, networked)
    if networked and (factors.method == "anchored" or at_junctions):
        model = factors._model
        basis = _basis_in(model, model.dc, injections, question, extrapolate)
        flows = _network_flows(factors, injections) if by_network else flows
        return Transfer(injections, flows, model.known_rows, basis, question, networked)
    if extrapolate and not at_junctions:
        return Transfer(injections, flows, every_row, "unsupported", question, networked)
    raise UnsupportedError(
        f"the snapshots of {factors.grid!r} have not shown {question}, and no network stands in for them"
    )


def _own_support(factors: "FactorSet") -> Support | None:
    """After a switching that no network describes, the earlier topology's data vouches for no transfer."""
    support = factors._support
    if support is None or factors.quality == "insufficient":
        return None
    # A set from a file of the first format has no operating point, and answers as it always has.
    carried_over = support.weight > factors.snapshots + 1 and factors.operating_flows is not None
    return None if carried_over and factors.network is None else support


class DuringOutage:
    """The grid during one outage, or intact with None, at this state or else at the operating point."""

    def __init__(self, factors: "FactorSet", outage: Contingency | None, state: State | None = None) -> None:
        known = state is not None or factors.operating_injections is not None
        self._model, self._state = factors._model, state or operating_state(factors)
        self.before = self._model.flows_in(self._state)
        self.switched = Switched(self._model, outage, self.before.injections if known else None)

    @cached_property
    def change(self) -> tuple[Floats, Floats]:
        return self.switched.change(self.before)

    def factors_of(self, unit: Transfer, extrapolate: bool) -> tuple[dict[str, float], Basis]:
        model, switched = self._model, self.switched
        require_in_network(unit)
        require_one_island(switched.dc, unit.injections)
        change = rerouting(switched, self.change, stepped(model, self._state, self.before, unit))
        question = f"{unit.question} during the outage of {switched.names[0]!r}"
        basis = _basis_in(model, switched.dc, unit.injections, question, extrapolate)
        return rows_after(model, switched, unit.flows, *change), weakest(basis, unit.basis)


def stepped(model: LearnedNetwork, state: State, before: BranchFlows, unit: Transfer) -> BranchFlows:
    """The state after a small step of the transfer."""
    injections, flows = before.injections + _STEP_MW * unit.injections, state.flows + _STEP_MW * unit.flows
    return model.branch_flows(injections, flows, before.resistance)._replace(shifted=before.shifted)


def rerouting(
    outages: Switched | Trips, change: tuple[Floats, Floats], step: BranchFlows
) -> tuple[Floats, Floats]:
    """What outages add to a transfer's factors: how much their `change` differs after its `step`."""
    middle, loss = outages.change(step)
    return (middle - change[0]) / _STEP_MW, (loss - change[1]) / _STEP_MW


def require_in_network(unit: Transfer) -> None:
    if abs(unit.injections.sum()) > 1e-9:
        raise UnsupportedError(f"{unit.question} names a bus that the network lacks")


def require_one_island(dc: DcModel, injections: Floats) -> None:
    moved = np.bincount(dc.island[dc.nodes(dc.network.buses)], injections)
    if np.abs(moved).max() > 1e-9:
        raise UnsupportedError("no power can move between these buses: they lie in different islands")


def _basis_in(
    model: LearnedNetwork, dc: DcModel, injections: Floats, question: str, extrapolate: bool
) -> Basis:
    nodal, flows = _dc_flows(dc, injections)
    return network_basis(lambda: model.require_support(dc, nodal, flows, question), extrapolate)


def _dc_flows(dc: DcModel, injections: Floats) -> tuple[Floats, Floats]:
    nodal = dc.placement(dc.network.buses) @ injections
    return nodal, dc.flows(nodal[:, None])[:, 0]


def _network_flows(factors: "FactorSet", injections: Floats) -> Floats:
    """The rows' factors by the network alone, with its marginal losses."""
    intact = factors._intact
    stepped = intact.switched.change(intact.before, _STEP_MW * injections)
    middle, loss = (after - before for after, before in zip(stepped, intact.change, strict=True))
    return factors._model.at_rows(middle, loss)[:, 0] / _STEP_MW


def _marginal_supply(factors: "FactorSet", injections: Floats) -> Floats:
    """By the set's buses, what makes up for the losses that one MW of the transfer adds.

    The factors have only seen injections that cover the losses, so a change must cover them too.
    """
    model, intact = factors._model, factors._intact
    loss = 2 * intact.before.resistance * intact.before.middle * _dc_flows(model.dc, injections)[1]
    return model.at_columns(intact.switched.drawing.supplied(loss))


def _at_size(
    factors: "FactorSet",
    grid: DuringOutage,
    unit: Transfer,
    mw: float,
    linear: dict[str, float],
    basis: Basis,
) -> Answer:
    """The `linear` factors times `mw`, plus the losses that grow with its square, and the bounds."""
    model, dc, rows = factors._model, grid.switched.dc, tuple(linear)
    branch, sign = dc.row_branches(rows)
    nodal, flows = _dc_flows(dc, mw * unit.injections)
    loss = grid.before.resistance * flows**2
    drawn = dc.flows(grid.switched.drawing(loss[:, None]))[:, 0]
    change = mw * np.array(list(linear.values())) + sign * drawn[branch] + np.abs(sign) * loss[branch] / 2
    if model.uncertainty is None:
        return Answer(by_row(rows, change), None, basis)
    bounds = model.uncertainty.bounds(dc, flows, np.abs(nodal).sum() / 2)
    bounds = np.where(branch >= 0, beyond_dc(bounds[branch], change - sign * flows[branch]), np.inf)
    return Answer(by_row(rows, change), by_row(rows, bounds), basis)
