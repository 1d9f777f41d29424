"""What a tag or a column measures."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple

from lsdf_stream.formats.text.words import squeeze

QUANTITIES = {squeeze(name): name for name in ("injection", "flow_from", "flow_to", "closed", "control")}
TOPOLOGY = "topology"
POWERS = ("injection", "flow_from", "flow_to")


class Target(NamedTuple):
    """Where a tag's value goes.

    Attributes:
        states: the values of a switch that mean closed and open.
        parallel, path: a switch's group of parallel paths, and its path in that group.
    """

    quantity: str
    id: str
    factor: float = 1.0
    states: tuple[float, float] = (1.0, 0.0)
    parallel: str = ""
    path: str = ""


class Writing(NamedTuple):
    """What the tag map says of a tag's values.

    Attributes:
        default: stands in until the first reading, and after a reading that equals it.
        worded: the tag is a switch with words of its own for its states.
    """

    unit: str | None = None
    scale: float | None = None
    default: float | None = None
    worded: bool = False


@dataclass(frozen=True)
class TagMap:
    """The targets of each tag. A tag with none is known, and ignored. Tags are in composed Unicode.

    `unfilled` names the ids of the rows that have no tag yet, as in a skeleton.
    """

    targets: Mapping[str, tuple[Target, ...]]
    writing: Mapping[str, Writing] = field(default_factory=dict)
    unfilled: tuple[str, ...] = ()


def tag_of_value(tag: str, value: str) -> str:
    """The tag of one of several values in a row or an object. A column name says already what it is.

    >>> tag_of_value("North", "Demand"), tag_of_value("injection/A", "Demand")
    ('North/Demand', 'injection/A')
    """
    return tag if target_of_column(tag) else f"{tag}/{value}"


def target_of_column(name: str) -> Target | None:
    """What a name such as `injection/A` or `Flow From / L1` stands for."""
    word, slash, identifier = name.partition("/")
    word = squeeze(word)
    if slash and word in QUANTITIES:
        return Target(QUANTITIES[word], identifier.strip())
    return Target(TOPOLOGY, "") if word == TOPOLOGY and not slash else None
