"""Kirchhoff's current law: what a bus injects, its branches carry away. It needs no impedances."""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from lsdf_stream.model.arrays import Flags, Floats, Indices, positions
from lsdf_stream.model.dc import DcModel
from lsdf_stream.model.network import BASE_MVA, Network
from lsdf_stream.model.reconciliation.readings import Readings, filled, level

SIGNIFICANT = 2.0  # tolerances. A residual between one and two is neither sound nor evidence.
CLEARLY_BETTER = 0.6  # of a residual: the most that a correction may leave of it
_TOLERANCES = (1e-4, 0.1)  # of the readings round a bus: for a state estimator, and for the worst meters
_UNKNOWN_LOSS = 0.02  # of the flow, on a branch whose resistance is unknown


def gather(places: Indices, count: int) -> sparse.csr_array:
    """The matrix that adds up rows by their place. A row whose place is -1 is dropped."""
    rows = np.flatnonzero(places >= 0)
    return sparse.csr_array((np.ones(len(rows)), (places[rows], rows)), shape=(count, len(places)))


class Balances:
    """The power balance of each area: a node, or nodes that unmetered branches join.

    A bus that the network lacks is a node of its own. An area with a bus that the feed lacks is not
    `fed`: its residual may simply be that bus's load.

    Attributes:
        ends: the flow into each of the network's branches at each end (2 x branches x snapshots).
            An end without a meter follows from the other, and an unmetered branch has zeros.
        end_areas: the areas at those ends (2 x branches).
        residuals: injection less the flows that leave (areas x snapshots).
        tolerances: the usual residual that meters and unknown losses can explain, in MW.
    """

    def __init__(self, network: Network, readings: Readings) -> None:
        self.network, self.readings = network, readings
        self.dc = dc = DcModel(network)
        self.bus_nodes = dc.nodes(readings.buses)
        self.foreign_buses = np.flatnonzero(self.bus_nodes < 0)
        self.bus_nodes[self.foreign_buses] = dc.node_count + np.arange(len(self.foreign_buses))
        nodes = dc.node_count + len(self.foreign_buses)
        self.end_nodes = np.array([dc.from_node, dc.to_node])
        self._read_branches()

        self.unmetered = dc.closed & ~self.metered
        links = sparse.coo_array(
            (np.ones(self.unmetered.sum()), tuple(self.end_nodes[:, self.unmetered])), shape=(nodes, nodes)
        )
        count, self.area = connected_components(links, directed=False)
        self.end_areas: Indices = self.area[self.end_nodes]
        self.to_areas = gather(self.area, count)
        self.single: Flags = np.bincount(self.area) == 1
        self.fed_nodes = self._fed_nodes(nodes)
        self.fed: Flags = self.to_areas @ (~self.fed_nodes).astype(float) == 0

        at_buses, at_ends = gather(self.bus_nodes, nodes), gather(self.end_nodes.ravel(), nodes)
        self.node_injections: Floats = at_buses @ readings.injections
        self.node_residuals: Floats = self.node_injections - at_ends @ np.vstack(list(self.ends))
        self.residuals: Floats = self.to_areas @ self.node_residuals
        self.known: Flags = ~np.isnan(self.residuals).all(axis=1)
        self.misfits = level(self.residuals)

        squares = at_buses @ level(readings.injections) ** 2 + at_ends @ np.tile(self.levels**2, 2)
        squares += (0.2 * readings.typical) ** 2 + 1e-12  # dead bands do not shrink with the flow
        self.unknown_losses = self._unknown_losses()
        sizes, losses = np.sqrt(self.to_areas @ squares), at_ends @ self.unknown_losses.ravel()
        self.accuracy = self._accuracy(sizes)
        # Rounding, and the noise of idle meters, are the same at small buses as at large ones.
        rounding = (0.4 * readings.resolution) ** 2
        floors = at_buses.sum(axis=1) * rounding
        floors = floors + at_ends @ np.tile(self.metered * (rounding + (2 * self.noise) ** 2), 2)
        self.node_tolerances: Floats = np.sqrt(self.accuracy**2 * squares + floors) + losses
        self.tolerances: Floats = np.sqrt((self.accuracy * sizes) ** 2 + self.to_areas @ floors)
        self.tolerances += self.to_areas @ losses
        self.balanced: Flags = self.known & (self.misfits <= self.tolerances)
        self.unbalanced: Flags = self.misfits > SIGNIFICANT * self.tolerances

    def _read_branches(self) -> None:
        readings = self.readings
        found = positions(self.dc.branch_ids, readings.branches)
        ends = np.concatenate([readings.ends, np.full((2, 1, readings.count), np.nan)], axis=1)[:, found]
        levels, self.paired = np.r_[readings.levels, 0][found], np.r_[readings.paired, False][found]
        self.noise: Floats = np.r_[readings.noise, 0][found]
        self._loss_factors = np.abs(self.network.resistances) / BASE_MVA
        # Ends that disagree show a bad meter, and a branch that reads zero may have dead ones.
        most_loss = 0.25 * levels + 2 * self._loss_factors * levels**2 + 0.1 * readings.typical
        self.metered: Flags = (levels > 1e-6 * readings.typical) & (level(ends.sum(axis=0)) <= most_loss)
        self.levels: Floats = levels * self.metered
        # Half the loss is close enough both for a real feed and for a lossless one, as from a market model.
        opposite = self.network.resistances[:, None] / BASE_MVA * ends[::-1] ** 2 / 2 - ends[::-1]
        self.ends: Floats = np.where(self.metered[:, None], np.where(np.isnan(ends), opposite, ends), 0.0)
        self._unread_ends = np.isnan(ends).mean(axis=2) > 0.25

    def _fed_nodes(self, count: int) -> Flags:
        internal = set(self.network.internal_buses)
        fed = np.ones(count, dtype=bool)
        fed[self.dc.nodes([bus for bus in self.network.buses if bus not in internal])] = False
        fed[self.bus_nodes] = True
        return fed

    def _unknown_losses(self) -> Floats:
        """How far each end may be off for want of a meter there (2 x branches)."""
        flows = np.where(self.unmetered, level(self.modelled_flows), self.levels)
        typical = self.readings.typical
        unknown = np.array([branch.r_pu is None for branch in self.network.branches])
        # Reactive power and iron cause losses too, whatever the active flow.
        losses = self._loss_factors * (flows**2 + typical**2) + 0.002 * (flows + typical)
        losses += unknown * _UNKNOWN_LOSS * flows
        return np.asarray(np.where(self.unmetered, losses / 2, self._unread_ends * self.metered * losses))

    def _accuracy(self, sizes: Floats) -> float:
        """The tolerance as a share of the readings, from the areas that balance best."""
        usable = self.fed & self.known & (self.degrees > 0)
        if not usable.any():
            return _TOLERANCES[1]
        # The lower quartile stands even if most buses are wrong. From few values it can be small by chance.
        margin = 5 + 8 / self.readings.count + 20 / usable.sum()
        return float(np.clip(margin * np.quantile((self.misfits / sizes)[usable], 0.25), *_TOLERANCES))

    @cached_property
    def modelled_flows(self) -> Floats:
        """The DC model's flows (branches x snapshots), with the loads that the residuals reveal."""
        unfed = ~self.fed_nodes
        shares = unfed / np.maximum(self.to_areas @ unfed.astype(float), 1)[self.area]
        injections = filled(self.node_injections) - shares[:, None] * filled(self.residuals)[self.area]
        injections, island = injections[: self.dc.node_count], self.dc.island
        # Every bus takes its part of the losses, so that no slack bus bears them all.
        sizes, by_island = np.abs(injections) + 1e-9, gather(island, island.max() + 1)
        injections -= sizes * ((by_island @ injections) / (by_island @ sizes))[island]
        return np.asarray(self.dc.flows(injections) + self.dc.shift_flows[:, None])

    @cached_property
    def foreign_branches(self) -> Indices:
        """The positions, among the readings, of branches that carry power and that the network lacks."""
        unknown = positions(self.readings.branches, self.network.element_ids) < 0
        return np.flatnonzero(unknown & (self.readings.levels > 0))

    @cached_property
    def confirmed(self) -> Flags:
        """Branches whose flow is needed, at the very nodes that the network names, to balance both."""
        sound = (self.single & self.balanced)[self.end_areas]
        needed = self.levels > SIGNIFICANT * self.tolerances[self.end_areas]
        return np.asarray((sound & needed).all(axis=0))

    @cached_property
    def turned(self) -> Flags:
        """Areas that would balance if their injections had the other sign."""
        mended = level(self.residuals - 2 * (self.to_areas @ self.node_injections)) <= self.tolerances
        return np.asarray(self.fed & self.unbalanced & mended)

    @cached_property
    def node_names(self) -> list[str]:
        """A bus for each node: one of the feed's if possible, and an internal one only if need be."""
        internal = set(self.network.internal_buses)
        buses = sorted(self.network.buses, key=internal.__contains__)[::-1]
        names = dict(zip(self.dc.nodes(buses).tolist(), buses, strict=True))
        names.update(zip(self.bus_nodes[::-1].tolist(), self.readings.buses[::-1], strict=True))
        return [names[node] for node in range(len(names))]

    def buses_in(self, areas: Flags) -> tuple[str, ...]:
        return tuple(self.node_names[node] for node in np.flatnonzero(areas[self.area]))

    def mended(self, areas: Indices, change: Floats) -> Flags:
        """Whether each of these areas balances once its row of `change` is added to its residual."""
        after = self.residuals[areas] + change
        return np.asarray((level(after) <= self.tolerances[areas]) & ~np.isnan(after).all(axis=1))

    def improved(self, areas: Indices, change: Floats) -> Flags:
        """Whether it then balances, and clearly better than before."""
        return self.mended(areas, change) & (
            level(self.residuals[areas] + change) < CLEARLY_BETTER * self.misfits[areas]
        )

    @cached_property
    def degrees(self) -> Indices:
        """How many metered branches carry power at each area."""
        carrying = self.levels > 0.02 * self.readings.typical
        return np.bincount(self.end_areas[:, carrying].ravel(), minlength=len(self.single))
