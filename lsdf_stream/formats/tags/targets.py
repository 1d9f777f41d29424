"""What a tag or a column measures."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

from lsdf_stream.formats.text.words import squeeze

QUANTITIES = {squeeze(name): name for name in ("injection", "flow_from", "flow_to", "closed", "control")}
TOPOLOGY = "topology"


class Target(NamedTuple):
    """Where a tag's value goes. For `closed`, `states` holds the values that mean closed and open."""

    quantity: str
    id: str
    factor: float = 1.0
    states: tuple[float, float] = (1.0, 0.0)


@dataclass(frozen=True)
class TagMap:
    """The targets of each tag. A tag with none is known, and ignored."""

    targets: Mapping[str, tuple[Target, ...]]


def target_of_column(name: str) -> Target | None:
    """What a name such as `injection/A` or `Flow From / L1` stands for."""
    word, slash, identifier = name.partition("/")
    word = squeeze(word)
    if slash and word in QUANTITIES:
        return Target(QUANTITIES[word], identifier.strip())
    return Target(TOPOLOGY, "") if word == TOPOLOGY and not slash else None
