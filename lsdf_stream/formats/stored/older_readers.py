"""What a factor file shows to the first release's reader, which ignores all arrays that were added since.

That reader knows nothing of disputes, uncertainty or intercepts. Where they would make its answers wrong,
it is shown less, so that it refuses.
"""

from typing import Any

import numpy as np

from lsdf_stream.model.factors import FactorSet
from lsdf_stream.model.loops import loops_of
from lsdf_stream.model.support import UNSEEN_SHARE, Support

# A `support_floor` so high that no transfer counts as seen. Predictions do not depend on the floor.
NOTHING_SEEN = 1e30
_WRONG = 0.15  # of the power moved


def plain_network(factors: FactorSet) -> dict[str, Any] | None:
    """The network with the impedances in use and its closed switches fused, if answers may rest on it."""
    if factors.network is None or factors._disputes:
        return None
    model = factors._model
    network, guessed = model.network, np.array([each.x_pu is None for each in factors.network.branches])
    if guessed.any():
        guessed &= np.isin(np.arange(len(guessed)), loops_of(model.dc).indices)
    if not model.clearly_supported(guessed[:, None].astype(float))[0]:
        return None
    impedances = zip(network.branches, network.resistances.tolist(), network.reactances.tolist(), strict=True)
    kept = ("id", "from_bus", "to_bus", "shift_degrees", "closed")
    return {
        "branches": [
            {key: getattr(branch, key) for key in kept} | {"r_pu": r, "x_pu": x}
            for branch, r, x in impedances
        ],
        "fused": network.joined,
        "slack_buses": network.slack_buses,
        "internal_buses": network.internal_buses,
    }


def misjudges_transfers(factors: FactorSet, support: Support) -> bool:
    """Whether the reader would say of some wrong transfer that it rests on data."""
    if factors._disputes and factors.method == "anchored":
        return True
    if support.intercept is None or np.ptp(support.intercept) <= _WRONG:
        return False
    unseen = support.whitener.T @ support.whitener * support.floor.astype(np.float32)
    products = unseen @ unseen.T
    lengths = products.diagonal()
    return any(
        np.any((lengths + own - 2 * row <= 2 * UNSEEN_SHARE**2) & (support.intercept > intercept + _WRONG))
        for own, row, intercept in zip(lengths, products, support.intercept, strict=True)
    )
