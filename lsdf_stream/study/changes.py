"""The script of a simulation: what changes, and the state of grid and meters that results."""

import csv
import re
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, field, replace
from hashlib import sha256
from itertools import pairwise
from math import isfinite

from lsdf_stream.errors import InputError, name_some
from lsdf_stream.formats.networks.ac_case import AcCase
from lsdf_stream.model.rows import FROM, INJECTION, TO
from lsdf_stream.study.power_flow import Switching

_BRANCH_KINDS = ("open", "close", "commission", "retire", "tap")
_BUS_KINDS = ("island", "split", "merge", "plant", "load")
METER_KINDS = ("freeze", "zero", "lose", "reverse", "repair")
_KINDS = (*_BRANCH_KINDS, *_BUS_KINDS, *METER_KINDS)
_KINDS_WITH_VALUE = ("tap", "plant", "load")


@dataclass(frozen=True)
class Change:
    """Something that holds from snapshot `at` on, counted from 0. See docs/simulate.md for the kinds."""

    at: int
    kind: str
    ids: tuple[str, ...]
    value: float | None = None

    def __post_init__(self) -> None:
        if self.kind not in _KINDS:
            raise InputError(f"{self.kind!r} is not a kind of event; there are {', '.join(_KINDS)}")
        if self.at < 0 or not self.ids or isinstance(self.ids, str):
            raise InputError("an event needs a snapshot number from 0 and a list of ids")
        if self.kind in _KINDS_WITH_VALUE and not (self.value is not None and isfinite(self.value)):
            raise InputError(f"a {self.kind} event needs a number, as in {self.at}:{self.kind}:ID=1.02")
        if self.kind == "tap" and not (self.value or 0) > 0:
            raise InputError("a tap's ratio must be positive")

    @staticmethod
    def parse(text: str) -> "Change":
        """
        >>> Change.parse("500:tap:trafo_0=1.025")
        Change(at=500, kind='tap', ids=('trafo_0',), value=1.025)
        """
        match = re.fullmatch(r"(\d+):(\w+):(.+)", text.strip())
        if match is None:
            raise InputError(
                f"the event {text!r} is not of the form SNAPSHOT:KIND:IDS, as in 500:open:line_3"
            )
        at, kind, ids, value = int(match[1]), match[2], match[3], None
        if kind in _KINDS_WITH_VALUE and "=" in ids:
            ids, _, number = ids.rpartition("=")
            try:
                value = float(number)
            except ValueError:
                raise InputError(f"the event {text!r} must end in a number") from None
        return Change(
            at, kind, tuple(name.strip() for name in next(csv.reader([ids], skipinitialspace=True))), value
        )


@dataclass(frozen=True)
class State:
    """
    Attributes:
        absent: branches that the feed does not carry: not yet commissioned, or retired.
        plants: the capacity in MW of each new plant, by bus.
        loads: the multiple of its usual load that a bus draws.
        faults: what is wrong with a meter, by column name: `freeze`, `zero`, `lose` or `reverse`.
    """

    switching: Switching
    absent: frozenset[str] = frozenset()
    plants: Mapping[str, float] = field(default_factory=dict)
    loads: Mapping[str, float] = field(default_factory=dict)
    faults: Mapping[str, str] = field(default_factory=dict)

    @property
    def label(self) -> str:
        """What an EMS might call this topology. The same switching gives the same label."""
        described = repr((sorted(self.switching.open), sorted(self.switching.splits)))
        return sha256(described.encode()).hexdigest()[:8]


def timeline(case: AcCase, changes: Iterable[Change]) -> dict[int, State]:
    """The state from snapshot 0 and from each change on, in order."""
    return {change.at if change else 0: state for change, state in _steps(case, changes)}


def without_effect(case: AcCase, changes: Iterable[Change]) -> list[Change]:
    """The changes that leave all as it was, such as closing a closed branch."""
    steps = pairwise(_steps(case, changes))
    return [change for (_, before), (change, after) in steps if change and after == before]


def _steps(case: AcCase, changes: Iterable[Change]) -> Iterator[tuple[Change | None, State]]:
    """The first state, and then each change with the state that it leads to."""
    ordered = [_with_known_ids(case, change) for change in sorted(changes, key=lambda change: change.at)]
    first_kind: dict[str, str] = {}
    for change in ordered:
        if change.kind in ("commission", "retire"):
            first_kind = dict.fromkeys(change.ids, change.kind) | first_kind
    unbuilt = frozenset(branch for branch, kind in first_kind.items() if kind == "commission")
    state = State(Switching(case.network.open_branches | unbuilt), absent=unbuilt)
    yield None, state
    for change in ordered:
        yield change, (state := _apply(case, state, change))


def _with_known_ids(case: AcCase, change: Change) -> Change:
    """Refuse ids that the case lacks. One that ends in * stands for all that begin as it does."""
    branches = [branch.id for branch in case.network.branches]
    if change.kind in _BRANCH_KINDS:
        noun, known = "branch", branches
    elif change.kind in _BUS_KINDS:
        noun, known = "bus", list(case.buses)
    else:
        noun, known = "meter", [end + branch for end in (FROM, TO) for branch in branches]
        known += [INJECTION + bus for bus in case.buses]
    splits = change.kind == "split"  # which names one bus, and then branches
    ids, exact = [], set(known)
    for name in change.ids[:1] if splits else change.ids:
        is_pattern = name.endswith("*") and name not in exact and not splits
        ids += [one for one in known if is_pattern and one.startswith(name[:-1])] or [name]
    if unknown := [name for name in ids if name not in exact]:
        raise InputError(
            f"there is no {noun} {name_some(unknown)}; the case has {name_some(known, most=3)}",
            place=f"the event at snapshot {change.at}",
        )
    return change if splits else replace(change, ids=tuple(ids))


def _apply(case: AcCase, state: State, change: Change) -> State:
    ids = frozenset(change.ids)
    if change.kind in METER_KINDS:
        faults = {**state.faults, **dict.fromkeys(ids, change.kind)}
        return replace(state, faults={meter: kind for meter, kind in faults.items() if kind != "repair"})
    values = dict.fromkeys(change.ids, change.value or 0.0)
    if change.kind == "plant":
        return replace(state, plants={**state.plants, **values})
    if change.kind == "load":
        return replace(state, loads={**state.loads, **values})
    absent = {"commission": state.absent - ids, "retire": state.absent | ids}.get(change.kind, state.absent)
    switching = _switch(case, state.switching, change)
    return replace(state, switching=replace(switching, open=switching.open | absent), absent=absent)


def _switch(case: AcCase, now: Switching, change: Change) -> Switching:
    ids = frozenset(change.ids)
    match change.kind:
        case "open" | "retire":
            return replace(now, open=now.open | ids)
        case "close" | "commission":
            return replace(now, open=now.open - ids)
        case "island":
            border = {b.id for b in case.network.branches if (b.from_bus in ids) != (b.to_bus in ids)}
            return replace(now, open=now.open | border)
        case "split":
            return replace(now, splits=now.splits | _moved(case, now, change))
        case "merge":
            return replace(now, splits=frozenset(pair for pair in now.splits if pair[0] not in ids))
        case _:
            taps = dict(now.taps) | dict.fromkeys(ids, change.value or 1.0)
            return replace(now, taps=frozenset(taps.items()))


def _moved(case: AcCase, now: Switching, change: Change) -> set[tuple[str, str]]:
    """The branches named after the bus, or else every second one, so that both busbars carry flow."""
    bus, *named = change.ids
    attached = [b.id for b in case.network.branches if bus in (b.from_bus, b.to_bus) and b.id not in now.open]
    place = f"the event at snapshot {change.at}"
    if stray := [branch for branch in named if branch not in attached]:
        raise InputError(f"{name_some(stray)} is not a closed branch at bus {bus!r}", place=place)
    if not named and len(attached) < 4:
        raise InputError(f"bus {bus!r} has fewer than four branches, so name those that move", place=place)
    return {(bus, branch) for branch in named or attached[1::2]}
