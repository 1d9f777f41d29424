"""How flows change in the learned network when it is switched, with the change in losses.

Both classes give `change(flows)`: the change of each branch's midpoint flow and of its loss
(branches x cases). `Trips` does many single outages on one factorisation. `Switched` factorises the
network anew, and so takes any one contingency.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from lsdf_stream.errors import InputError, IslandingError, UnsupportedError, name_some
from lsdf_stream.model.arrays import Flags, Floats, Indices, positions
from lsdf_stream.model.contingency import Contingency
from lsdf_stream.model.dc import DcModel
from lsdf_stream.model.learned_network import BranchFlows, LearnedNetwork
from lsdf_stream.model.loss_change import LossDrawing, with_losses

_IDLE_MW = 0.5  # a bus that injects less may be cut off without harm
# A transfer between a branch's ends that finds less than this share of another path has none.
_ONLY_PATH = 1e-8
_ROUNDING_MW = 1e-6


class Trips:
    """The outages of single closed branches, each on its own. Those that split the grid are set apart."""

    def __init__(
        self, model: LearnedNetwork, branches: Indices, names: Sequence[str], drawing: LossDrawing
    ) -> None:
        self._model, self._drawing = model, drawing
        response = model.dc.flows(model.dc.incidence[branches].toarray().T)
        around = 1 - response[branches, np.arange(len(branches))]
        meshed = np.abs(around) > _ONLY_PATH
        self.names = [name for name, kept in zip(names, meshed, strict=True) if kept]
        self.splitting = [name for name, kept in zip(names, meshed, strict=True) if not kept]
        self._branches = branches[meshed]
        self.opened = self._branches, np.arange(len(self._branches))
        self.lodf: Floats = np.ascontiguousarray(response[:, meshed] / around[meshed])
        self.lodf[self.opened] = -1

    def change(self, flows: BranchFlows) -> tuple[Floats, Floats]:
        dc = self._model.dc

        def spread(injections: Floats) -> Floats:
            intact = dc.flows(injections)
            intact += self.lodf * intact[self.opened]
            return intact

        lossless = self.lodf * flows.middle[self._branches]
        return with_losses(flows, lossless, self.opened, spread, self._drawing)

    def require_support(self, case: int, _: BranchFlows) -> None:
        if self._clearly_supported[case]:
            return
        dc, branch = self._model.dc, int(self._branches[case])
        change = np.zeros(dc.node_count)
        change[dc.from_node[branch]] += 1
        change[dc.to_node[branch]] -= 1
        lodf = self.lodf[:, case].copy()
        after = _Without(dc, branch, lodf)
        self._model.require_support(after, change, lodf * after.closed, _question(self.names[case]))

    @cached_property
    def _clearly_supported(self) -> Flags:
        taken_over = self.lodf.copy()
        taken_over[self.opened] = 0
        return self._model.clearly_supported(taken_over)


class _Without(DcModel):
    """A DC model with one branch out, on the factorisation of the intact one."""

    def __init__(self, intact: DcModel, branch: int, lodf: Floats) -> None:
        vars(self).update(vars(intact))
        self.closed = intact.closed.copy()
        self.closed[branch] = False
        self._intact, self._branch, self._lodf = intact, branch, lodf

    def flows(self, injections: Floats) -> Floats:
        intact = self._intact.flows(injections)
        return np.asarray(intact + np.outer(self._lodf, intact[self._branch]))


class Switched:
    """The network after one contingency, or as it is with None. `injections` are by the network's buses.

    They size the lost plants, and tell which buses may be cut off. Without them none may.
    """

    def __init__(self, model: LearnedNetwork, outage: Contingency | None, injections: Floats | None) -> None:
        self._model = model
        network, base = model.network, model.dc
        self.names = [outage.name if outage else ""]
        self.opening = _elements(model, outage.open if outage else (), closed=True)
        self.closing = _elements(model, outage.close if outage else (), closed=False)
        after = network.with_open(network.open_branches.union(self.opening).difference(self.closing))
        self.dc = base if after is network else DcModel(after)
        opened = np.flatnonzero(base.closed & ~self.dc.closed)
        self.opened = opened, np.zeros_like(opened)
        self._placement = self.dc.placement(network.buses)
        self.island: Indices = self.dc.island[self.dc.nodes(network.buses)]
        self._require_whole(injections)
        injections = np.zeros(len(network.buses)) if injections is None else injections
        self._plants, supply = np.zeros(len(injections)), None
        if outage and (outage.plants or outage.pickup):
            self._plants, supply = self._lose_plants(outage, injections)
        self.drawing = LossDrawing(model, self.dc, injections, supply)

    def change(self, flows: BranchFlows, more: Floats | float = 0.0) -> tuple[Floats, Floats]:
        """`more` is a further change of injections, by the network's buses."""
        return with_losses(flows, self._lossless(flows, more), self.opened, self.dc.flows, self.drawing)

    def require_support(self, _: int, flows: BranchFlows) -> None:
        base = self._model.dc
        staying = self._lossless(flows)[:, 0] * (self.dc.closed & base.closed)
        # To the branches that stay, a switching is a transfer. What closes drives it through the old grid.
        for dc in (self.dc, base) if self.closing else (self.dc,):
            if np.abs(change := dc.incidence.T @ staying).sum() > _ROUNDING_MW:
                moved = dc.flows(change[:, None])[:, 0]
                self._model.require_support(dc, change, moved, _question(self.names[0]))

    def _lossless(self, flows: BranchFlows, more: Floats | float = 0.0) -> Floats:
        """The model's flows after the switching, plus the loop flows that it did not explain before."""
        model, base, dc = self._model, self._model.dc, self.dc
        leaving = base.incidence.T @ flows.middle
        driving = leaving - base.incidence.T @ (flows.shifted * base.closed)
        loops = flows.middle - base.flows(driving[:, None])[:, 0] - base.shift_flows
        loops = np.where(base.closed, loops, flows.shifted) * dc.closed
        # A coupler that opens divides a node, so what leaves the node is traced back to its buses.
        net = flows.injections - model.bus_ends @ flows.loss
        net += self._mismatch_share * (model.placement.T @ (leaving - model.placement @ net))
        nodal = self._placement @ (net + self._plants + more) - dc.incidence.T @ loops
        return np.asarray(dc.flows(nodal[:, None]) + (loops + dc.shift_flows - flows.middle)[:, None])

    @cached_property
    def _mismatch_share(self) -> Floats:
        """Meters disagree a little. Within a node, that is laid on the buses that have a meter."""
        weight, placement = self._model.has_column + 1e-9, self._model.placement
        return np.asarray(weight / (placement.T @ (placement @ weight)))

    def _require_whole(self, injections: Floats | None) -> None:
        """Only buses that carry nothing may be cut off, such as a transformer's star point."""
        model, base = self._model, self._model.dc
        node = base.nodes(model.network.buses)
        active = ~np.isin(model.network.buses, model.network.internal_buses) | model.has_column
        if len(self.opening) > 1:
            junction = (np.bincount(np.r_[base.from_node, base.to_node], minlength=base.node_count) > 1)[node]
            idle: Flags | bool = False if injections is None else np.abs(injections) < _IDLE_MW
            active &= ~np.where(model.has_column, idle, junction)
        pieces = np.unique(np.c_[base.island[node], self.island][active], axis=0)
        if len(pieces) > len(np.unique(pieces[:, 0])):
            raise IslandingError(f"{_question(self.names[0])} splits the grid")

    def _lose_plants(self, outage: Contingency, injections: Floats) -> tuple[Floats, Floats]:
        """The change of injections, and the weights of the buses that pick it up."""
        lost = np.zeros(len(injections))
        for position, (bus, mw) in zip(self._buses(outage.plants), outage.plants, strict=True):
            lost[position] = injections[position] if mw is None else mw
            if lost[position] < 0:
                raise InputError(f"bus {bus!r} draws power, so give the MW that its plant loses")
        weights = injections.clip(min=0) * (lost == 0)
        if outage.pickup:
            weights = np.bincount(self._buses(outage.pickup), [w for _, w in outage.pickup], len(lost))
        needed, offered = (np.bincount(self.island, each)[self.island] for each in (lost, weights))
        if (offered[needed > 0] <= 0).any():
            raise UnsupportedError(f"no bus in its island makes up for {_question(self.names[0])}")
        return needed * weights / np.where(offered > 0, offered, 1) - lost, weights

    def _buses(self, pairs: Sequence[tuple[str, object]]) -> Indices:
        found = positions((bus for bus, _ in pairs), self._model.network.buses)
        if unknown := [bus for (bus, _), position in zip(pairs, found, strict=True) if position < 0]:
            raise InputError(f"the network has no bus {name_some(unknown)} (ids are text)")
        return found


def _elements(model: LearnedNetwork, ids: Sequence[str], *, closed: bool) -> tuple[str, ...]:
    """The branches and switches behind these ids, which must now be `closed`, or open if that is False."""
    network, found = model.network, []
    for name in ids:
        if name in model.position or any(switch.id == name for switch in network.switches):
            parts: Sequence[str] = (name,)
        elif not (parts := network.windings.get(name, ())):
            raise InputError(f"the network has no branch {name!r}")
        if not (moving := [part for part in parts if (part not in network.open_branches) == closed]):
            raise InputError(f"branch {name!r} is {'open' if closed else 'closed'} already")
        found += moving
    return tuple(dict.fromkeys(found))


def _question(outage: str) -> str:
    return f"the outage of {outage!r}"
