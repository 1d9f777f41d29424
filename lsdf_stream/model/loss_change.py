"""The change in losses that follows a change in flows, and who supplies it."""

from collections.abc import Callable

import numpy as np
from scipy import sparse

from lsdf_stream.model.arrays import Floats, Indices
from lsdf_stream.model.dc import DcModel
from lsdf_stream.model.learned_network import BranchFlows, LearnedNetwork, half_ends


class LossDrawing:
    """Turns more losses by branch into a balanced change of nodal injections."""

    def __init__(
        self, model: LearnedNetwork, dc: DcModel, injections: Floats, keys: Floats | None = None
    ) -> None:
        nodes, supply = np.arange(dc.node_count), _loss_supply(model, dc, injections, keys)
        self._ends = half_ends(dc)
        self._islands = sparse.csr_array((np.ones(len(nodes)), (dc.island, nodes)))
        self._supply = sparse.csr_array((supply, (nodes, dc.island)))

    def __call__(self, loss: Floats) -> Floats:
        drawn = self._ends @ loss
        return np.asarray(self._supply @ (self._islands @ drawn) - drawn)

    def supplied(self, loss: Floats) -> Floats:
        """The part of it that the meters of the injections see."""
        return np.asarray(self._supply @ (self._islands @ (self._ends @ loss)))


def with_losses(
    flows: BranchFlows,
    lossless: Floats,
    opened: tuple[Indices, Indices],
    spread: Callable[[Floats], Floats],
    drawing: LossDrawing,
) -> tuple[Floats, Floats]:
    """More flow causes more loss, which is drawn at the branch's ends and moves flows again.

    A second round would change that by the marginal loss, which is far less than the model's own error.
    """

    def more_loss(change: Floats) -> Floats:
        loss = change + 2 * flows.middle[:, None]
        loss *= change
        loss *= flows.resistance[:, None]
        loss[opened] = -flows.loss[opened[0]]
        return loss

    change = lossless
    if flows.resistance.any():
        change = spread(drawing(more_loss(change)))
        change += lossless
    return change, more_loss(change)


def _loss_supply(model: LearnedNetwork, dc: DcModel, injections: Floats, keys: Floats | None) -> Floats:
    """Each node's share of its island's losses: by the keys, else the slack buses, else by generation."""
    node = dc.nodes(model.network.buses)
    supply = np.zeros(dc.node_count)
    slack = np.isin(model.network.buses, model.network.slack_buses) * model.has_column * 1.0
    for weights in (slack if keys is None else keys, injections.clip(min=0), np.ones(len(node))):
        unsupplied = np.bincount(dc.island, supply)[dc.island] <= 0
        supply[unsupplied] = np.bincount(node, weights, dc.node_count)[unsupplied]
    return np.asarray(supply / np.bincount(dc.island, supply)[dc.island])
