"""A grid's branches and impedances, as far as the DC model needs them."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from math import isfinite

import numpy as np

from lsdf_stream.errors import InputError, name_some
from lsdf_stream.model.arrays import Floats

BASE_MVA = 100.0
_COMMON_REACTANCE = 0.05  # per unit. Flows depend on ratios alone, so any value would do.


@dataclass(frozen=True)
class Branch:
    """A line or a transformer winding, per unit on 100 MVA, any tap ratio folded into `x_pu`.

    Its DC flow is `(angle_from - angle_to - shift) / x_pu`, as in MATPOWER. An impedance that is None
    is unknown, and is learned from the flows.
    """

    id: str
    from_bus: str
    to_bus: str
    r_pu: float | None = None
    x_pu: float | None = None
    shift_degrees: float = 0.0
    closed: bool = True
    rating_mw: float | None = None
    name: str | None = None

    def __post_init__(self) -> None:
        if not all(map(isfinite, (self.r_pu or 0.0, self.x_pu or 0.0, self.shift_degrees))):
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

    @property
    def joined(self) -> tuple[tuple[str, str], ...]:
        """The pairs of buses that are one node in this topology."""
        return self.fused

    @cached_property
    def shift_controls(self) -> dict[str, tuple[str, float]]:
        """The control ids that move a phase shift: its branch, and the degrees for each unit."""
        return {branch.id: (branch.id, 1.0) for branch in self.branches}

    @cached_property
    def reactances(self) -> Floats:
        """Each branch's x. The median of the others stands in for one that is unknown."""
        known = [abs(branch.x_pu) for branch in self.branches if branch.x_pu]
        common = float(np.median(known)) if known else _COMMON_REACTANCE
        return np.array([branch.x_pu or common for branch in self.branches])

    @cached_property
    def resistances(self) -> Floats:
        """Each branch's r, and zero where it is unknown."""
        return np.array([branch.r_pu or 0.0 for branch in self.branches])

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
            replace(branch, x_pu=x * multiples[branch.id]) if branch.id in multiples else branch
            for branch, x in zip(self.branches, self.reactances.tolist(), strict=True)
        )
        return replace(self, branches=branches) if multiples else self
