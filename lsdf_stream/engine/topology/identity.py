"""What tells topologies apart, and a change from one to another."""

from dataclasses import dataclass, replace
from hashlib import sha256
from typing import Literal

from lsdf_stream.model.network import Network

Unnamed = Literal["", "step", "change"]


@dataclass(frozen=True, order=True)
class Split:
    """These branches have left a bus for a section of their own, at which nothing is injected."""

    bus: str
    branches: tuple[str, ...]

    @property
    def section(self) -> str:
        return f"{self.bus} (section with {self.branches[0]})"


@dataclass(frozen=True)
class Change:
    """
    Attributes:
        unnamed: flows have moved in a way that no switching explains: by a `step` such as a tap's, which
            leaves the factors as they are, or by a `change` of the topology.
        near: where that is, as branch ids for a step and bus ids for a change. For an outage, the
            branches in series with it.
    """

    opened: frozenset[str] = frozenset()
    closed: frozenset[str] = frozenset()
    split: Split | None = None
    merged: Split | None = None
    unnamed: Unnamed = ""
    near: tuple[str, ...] = ()

    def __bool__(self) -> bool:
        return self.is_named or bool(self.unnamed)

    @property
    def is_named(self) -> bool:
        return bool(self.opened or self.closed or self.split or self.merged)

    def shared_with(self, later: "Change") -> "Change":
        """What a later snapshot still shows of this change."""
        if self.unnamed and later:
            return self
        split, merged = (
            (self.split == later.split) and self.split,
            (self.merged == later.merged) and self.merged,
        )
        return Change(self.opened & later.opened, self.closed & later.closed, split or None, merged or None)


@dataclass(frozen=True)
class Identity:
    """`variant` keeps apart the topologies before and after a change that nothing names."""

    open_branches: frozenset[str] = frozenset()
    label: str | None = None
    variant: int = 0
    splits: tuple[Split, ...] = ()

    @property
    def name(self) -> str:
        if self.label is not None:
            return self.label
        if self == Identity():
            return "base"
        parts = (
            sorted(self.open_branches),
            self.variant,
            *((each.bus, each.branches) for each in self.splits),
        )
        return sha256(repr(parts).encode()).hexdigest()[:10]

    def after(self, change: Change) -> "Identity":
        splits = sorted(each for each in (*self.splits, change.split) if each and each != change.merged)
        return replace(
            self, open_branches=self.open_branches - change.closed | change.opened, splits=tuple(splits)
        )

    def applied_to(self, network: Network) -> Network:
        network = network.with_open(self.open_branches)
        for split in self.splits:
            ends = {split.bus, *(bus for pair in network.joined if split.bus in pair for bus in pair)}
            branches = tuple(
                replace(branch, **{"from_bus" if branch.from_bus in ends else "to_bus": split.section})  # type: ignore[arg-type]
                if branch.id in split.branches
                else branch
                for branch in network.branches
            )
            network = replace(
                network, branches=branches, internal_buses=(*network.internal_buses, split.section)
            )
        return network
