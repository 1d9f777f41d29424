"""A grid's branches, switches and impedances, as far as the DC model needs them."""

from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from math import isfinite
from typing import TypeVar

import numpy as np

from lsdf_stream.errors import InputError, name_some
from lsdf_stream.model.arrays import Floats

BASE_MVA = 100.0
TAP_SUFFIX = "_tap"
_COMMON_REACTANCE = 0.05  # per unit. Flows depend on ratios alone, so any value would do.


@dataclass(frozen=True)
class Branch:
    """A line or a transformer winding, per unit on 100 MVA, any tap ratio folded into `x_pu`.

    Its DC flow is `(angle_from - angle_to - shift) / x_pu`, as in MATPOWER. An impedance that is None
    is unknown, and is learned from the flows.

    Attributes:
        transformer: the id of the three-winding transformer of which this is a winding.
        degrees_per_tap: what one tap step adds to a phase shifter's `shift_degrees`.
        tap_position: the position at which the shift is `shift_degrees`.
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
    transformer: str | None = None
    degrees_per_tap: float | None = None
    tap_position: float = 0.0

    def __post_init__(self) -> None:
        if not all(map(isfinite, (self.r_pu or 0.0, self.x_pu or 0.0, self.shift_degrees))):
            raise InputError(f"branch {self.id!r} has an impedance or a phase shift that is not finite")
        if self.x_pu == 0:
            raise InputError(f"branch {self.id!r} has no reactance; give it a small one, such as 1e-5 pu")
        if self.rating_mw is not None and not (isfinite(self.rating_mw) and self.rating_mw > 0):
            raise InputError(f"branch {self.id!r} has a rating of {self.rating_mw:g} MW; it must be above 0")


@dataclass(frozen=True)
class Switch:
    """A breaker, disconnector or bus coupler. While it is closed, its two buses are one node."""

    id: str
    from_bus: str
    to_bus: str
    closed: bool = True
    name: str | None = None


_Element = TypeVar("_Element", Branch, Switch)
_Aliases = tuple[tuple[str, str], ...]


@dataclass(frozen=True)
class Network:
    """Branches and switches, and through them buses.

    Attributes:
        fused: pairs of buses that are always one node.
        slack_buses: where the DC baseline puts each island's losses. An island without one
            spreads them evenly.
        internal_buses: buses that no feed is expected to carry, such as transformer star points
            and the nodes between a substation's switches.
        coordinates: a bus with its x (or longitude) and y (or latitude), where the file has them.
        bus_aliases, branch_aliases: another id that a feed may use, and the id here.
    """

    branches: tuple[Branch, ...]
    fused: tuple[tuple[str, str], ...] = ()
    slack_buses: tuple[str, ...] = ()
    internal_buses: tuple[str, ...] = ()
    switches: tuple[Switch, ...] = ()
    coordinates: tuple[tuple[str, float, float], ...] = ()
    bus_aliases: _Aliases = ()
    branch_aliases: _Aliases = ()

    def __post_init__(self) -> None:
        if not self.branches:
            raise InputError("the network has no branches")
        uses = Counter(self.element_ids)
        if repeated := [name for name, count in uses.items() if count > 1]:
            raise InputError(f"parallel branches need ids of their own; repeated: {name_some(repeated)}")

    @property
    def _elements(self) -> tuple[Branch | Switch, ...]:
        return (*self.branches, *self.switches)

    @cached_property
    def element_ids(self) -> tuple[str, ...]:
        """The ids of the branches, then of the switches."""
        return tuple(each.id for each in self._elements)

    @cached_property
    def buses(self) -> tuple[str, ...]:
        pairs = [*((each.from_bus, each.to_bus) for each in self._elements), *self.fused]
        return tuple(dict.fromkeys(bus for pair in pairs for bus in pair))

    @cached_property
    def open_branches(self) -> frozenset[str]:
        """The ids of the branches and switches that are open."""
        return frozenset(each.id for each in self._elements if not each.closed)

    @cached_property
    def joined(self) -> tuple[tuple[str, str], ...]:
        """The pairs of buses that are one node in this topology."""
        return (*self.fused, *((each.from_bus, each.to_bus) for each in self.switches if each.closed))

    @cached_property
    def windings(self) -> dict[str, tuple[str, ...]]:
        """The branches of each three-winding transformer, by its id. They trip together."""
        windings: dict[str, tuple[str, ...]] = {}
        for branch in self.branches:
            if branch.transformer is not None:
                windings[branch.transformer] = (*windings.get(branch.transformer, ()), branch.id)
        return windings

    @cached_property
    def shift_controls(self) -> dict[str, tuple[str, float]]:
        """The control ids that move a phase shift: its branch, and the degrees for each unit.

        A branch's own id stands for its `shift_degrees`, and `ID_tap` for its tap position.
        """
        taps = {b.id + TAP_SUFFIX: (b.id, b.degrees_per_tap) for b in self.branches if b.degrees_per_tap}
        return taps | {branch.id: (branch.id, 1.0) for branch in self.branches}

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
        """The same network with exactly these branches and switches open."""
        wanted = frozenset(branch_ids)
        if wanted == self.open_branches:
            return self
        return replace(self, branches=_opened(self.branches, wanted), switches=_opened(self.switches, wanted))

    def with_controls(self, values: Mapping[str, float]) -> "Network":
        """The same network with its phase shifters where these controls put them.

        Other controls, and values that are NaN, are passed over.

        >>> shifter = Branch("T", "A", "B", shift_degrees=3.0, degrees_per_tap=1.5, tap_position=2)
        >>> Network((shifter,)).with_controls({"T_tap": 4}).branches[0].shift_degrees
        6.0
        """
        branches = {branch.id: branch for branch in self.branches}
        for control, value in values.items():
            if control in self.shift_controls and isfinite(value):
                name, degrees = self.shift_controls[control]
                branch = branches[name]
                moved = degrees * (value - (branch.shift_degrees if control == name else branch.tap_position))
                steps = moved / branch.degrees_per_tap if branch.degrees_per_tap else 0.0
                branches[name] = replace(
                    branch,
                    shift_degrees=branch.shift_degrees + moved,
                    tap_position=branch.tap_position + steps,
                )
        return replace(self, branches=tuple(branches.values()))

    def renamed(self, buses: Mapping[str, str], elements: Mapping[str, str]) -> "Network":
        """The same network with new ids for some buses, and for some branches and switches."""

        def bus(name: str) -> str:
            return buses.get(name, name)

        def element(old: _Element) -> _Element:
            return replace(
                old, id=elements.get(old.id, old.id), from_bus=bus(old.from_bus), to_bus=bus(old.to_bus)
            )

        if not (buses or elements):
            return self
        return Network(
            branches=tuple(map(element, self.branches)),
            fused=tuple((bus(start), bus(end)) for start, end in self.fused),
            slack_buses=tuple(map(bus, self.slack_buses)),
            internal_buses=tuple(map(bus, self.internal_buses)),
            switches=tuple(map(element, self.switches)),
            coordinates=tuple((bus(name), x, y) for name, x, y in self.coordinates),
            bus_aliases=tuple((alias, bus(name)) for alias, name in self.bus_aliases),
            branch_aliases=tuple((alias, elements.get(name, name)) for alias, name in self.branch_aliases),
        )

    def in_ids_of(self, buses: Iterable[str], elements: Iterable[str]) -> "Network":
        """The same network under its aliases, if a feed with these ids uses them.

        What the feed leaves out is named like the rest. The former ids become the aliases.
        """
        kinds = (
            (_free(self.bus_aliases, self.buses), set(buses)),
            (_free(self.branch_aliases, self.element_ids), set(elements)),
        )
        if all(fed.isdisjoint(aliases.values()) for aliases, fed in kinds):
            return self
        for_buses, for_elements = (_adopted(aliases, fed) for aliases, fed in kinds)
        return replace(
            self.renamed(for_buses, for_elements),
            bus_aliases=_exchanged(self.bus_aliases, for_buses),
            branch_aliases=_exchanged(self.branch_aliases, for_elements),
        )

    def with_reactances(self, multiples: Mapping[str, float]) -> "Network":
        """The same network with some reactances multiplied."""
        branches = tuple(
            replace(branch, x_pu=x * multiples[branch.id]) if branch.id in multiples else branch
            for branch, x in zip(self.branches, self.reactances.tolist(), strict=True)
        )
        return replace(self, branches=branches) if multiples else self


def _opened(elements: tuple[_Element, ...], ids: frozenset[str]) -> tuple[_Element, ...]:
    return tuple(
        each if each.closed != (each.id in ids) else replace(each, closed=not each.closed)
        for each in elements
    )


def _free(aliases: _Aliases, ids: Iterable[str]) -> dict[str, str]:
    """Each id's alias, unless that is the id of something else."""
    taken = set(ids)
    return {name: alias for alias, name in aliases if alias not in taken}


def _adopted(aliases: dict[str, str], fed: set[str]) -> dict[str, str]:
    if fed.isdisjoint(aliases):
        return aliases
    return {name: alias for name, alias in aliases.items() if alias in fed and name not in fed}


def _exchanged(aliases: _Aliases, adopted: Mapping[str, str]) -> _Aliases:
    return tuple((name, alias) if name in adopted else (alias, name) for alias, name in aliases)
