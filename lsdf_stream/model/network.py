"""A grid's branches and impedances, as far as the DC model needs them."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from math import isfinite

from lsdf_stream.errors import InputError, name_some

BASE_MVA = 100.0


@dataclass(frozen=True)
class Branch:
    """A line or a transformer winding, per unit on 100 MVA, any tap ratio folded into `x_pu`.

    Its DC flow is `(angle_from - angle_to - shift) / x_pu`, as in MATPOWER.
    """

    id: str
    from_bus: str
    to_bus: str
    r_pu: float
    x_pu: float
    shift_degrees: float = 0.0
    closed: bool = True

    def __post_init__(self) -> None:
        if not all(map(isfinite, (self.r_pu, self.x_pu, self.shift_degrees))):
            raise InputError(f"branch {self.id!r} has an impedance or a phase shift that is not finite")
        if self.x_pu == 0:
            raise InputError(f"branch {self.id!r} has no reactance; give it a small one, such as 1e-5 pu")


@dataclass(frozen=True)
class Network:
    """Branches, and through them buses.

    Attributes:
        fused: pairs of buses that a closed switch makes one node.
        slack_buses: where the DC baseline puts each island's losses. An island without one
            spreads them evenly.
        internal_buses: buses that no feed is expected to carry, such as transformer star points.
    """

    branches: tuple[Branch, ...]
    fused: tuple[tuple[str, str], ...] = ()
    slack_buses: tuple[str, ...] = ()
    internal_buses: tuple[str, ...] = ()

    def __post_init__(self) -> None:
        if not self.branches:
            raise InputError("the network has no branches")
        repeated = [name for name, count in Counter(b.id for b in self.branches).items() if count > 1]
        if repeated:
            raise InputError(f"parallel branches need ids of their own; repeated: {name_some(repeated)}")

    @cached_property
    def buses(self) -> tuple[str, ...]:
        pairs = [*((branch.from_bus, branch.to_bus) for branch in self.branches), *self.fused]
        return tuple(dict.fromkeys(bus for pair in pairs for bus in pair))

    @cached_property
    def open_branches(self) -> frozenset[str]:
        return frozenset(branch.id for branch in self.branches if not branch.closed)

    def with_open(self, branch_ids: Iterable[str]) -> "Network":
        """The same network with exactly these branches open."""
        wanted = frozenset(branch_ids)
        if wanted == self.open_branches:
            return self
        branches = tuple(
            branch if branch.closed != (branch.id in wanted) else replace(branch, closed=not branch.closed)
            for branch in self.branches
        )
        return replace(self, branches=branches)

    def with_reactances(self, multiples: Mapping[str, float]) -> "Network":
        """The same network with some reactances multiplied."""
        branches = tuple(
            replace(branch, x_pu=branch.x_pu * multiples[branch.id]) if branch.id in multiples else branch
            for branch in self.branches
        )
        return replace(self, branches=branches) if multiples else self
