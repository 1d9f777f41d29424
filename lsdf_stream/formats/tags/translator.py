"""From values by tag to snapshots: signs, scales, sums and switch states."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lsdf_stream.formats.limits import Limits, check_count, check_ids
from lsdf_stream.formats.tags.targets import TOPOLOGY, TagMap, Target, target_of_column
from lsdf_stream.model.arrays import Floats, Indices, Times
from lsdf_stream.model.snapshots import Snapshots

IGNORED = -1
UNKNOWN = -2
NOT_A_STATUS = (
    "is neither 1 (closed) nor 0 (open); a tag map can give other values as closed_value and open_value"
)


class _Table(NamedTuple):
    """The terms of one of a snapshot's tables, ordered so that those of one id stand together.

    `direct` pairs positions among the ids with the slots that give their values outright.
    """

    ids: tuple[str, ...]
    starts: Indices
    slots: Indices
    factors: Floats
    states: Floats
    direct: Indices


class Translator:
    """Gives each tag a slot, and turns a matrix of values by slot into snapshots.

    A tag is in the tag map, or is a column name such as `injection/A`. Where both give a value, as
    when history is sent to a live feed's topic, that of the column name counts.

    Attributes:
        sort: whether ids come out sorted, and not in the order in which their tags first appeared.
        tags: the tag of each slot.
        plain_switches: the slots of switches that say 1 for closed and 0 for open, or a word.
        label_slot: the slot of the topology label, if there is one.
    """

    def __init__(self, tag_map: TagMap | None, limits: Limits) -> None:
        self.limits = limits
        self.sort = False
        self._slots: dict[str, int] = {}
        self._terms: dict[tuple[str, str], list[tuple[int, Target]]] = {}
        self._direct: dict[tuple[str, str], int] = {}
        self._buses: set[str] = set()
        self._branches: set[str] = set()
        self._controls: set[str] = set()
        self._tables: list[_Table] | None = None
        self._mapped: frozenset[tuple[str, str]] = frozenset()
        self.tags: list[str] = []
        self.plain_switches: set[int] = set()
        self.label_slot: int | None = None
        for tag, targets in (tag_map.targets if tag_map else {}).items():
            self._slots[tag] = self._add(tag, targets) if targets else IGNORED
        self._mapped = frozenset(self._terms)

    @property
    def width(self) -> int:
        """How many values a whole snapshot has."""
        return len(self._terms)

    def slot(self, tag: str) -> int:
        """A tag's slot, or IGNORED or UNKNOWN. A new column name gets the next slot."""
        if (slot := self._slots.get(tag, self._slots.get(tag.strip()))) is not None:
            return slot
        target = target_of_column(tag)
        if target is None:
            return UNKNOWN
        if target.quantity == TOPOLOGY and self.label_slot is not None:
            return self.label_slot
        name = f"{target.quantity}/{target.id}" if target.id else target.quantity
        if name not in self._slots:
            self._slots[name] = self._add(name, (target,))
        return self._slots[name]

    def snapshots(self, times: Times, values: Floats, labels: Sequence[str | None] = ()) -> Snapshots:
        """A sum with a missing term is missing. A branch is open if any of its switches is."""
        buses, rows, switches, controls = self._tables = self._tables or self._plan()
        raw = values[:, switches.slots]
        closed = np.where(
            raw == switches.states[:, 0], 1.0, np.where(raw == switches.states[:, 1], 0.0, np.nan)
        )
        if len(switches.ids) < len(switches.slots):
            any_open = np.logical_or.reduceat(closed == 0, switches.starts, axis=1)
            closed = np.where(any_open, 0.0, np.minimum.reduceat(closed, switches.starts, axis=1))
        injections, flows, settings = (_sums(table, values) for table in (buses, rows, controls))
        for table, result in zip(self._tables, (injections, flows, closed, settings), strict=True):
            columns, given = table.direct[:, 0], values[:, table.direct[:, 1]]
            result[:, columns] = np.where(np.isnan(given), result[:, columns], given)
        return Snapshots(
            times,
            buses.ids,
            injections,
            rows.ids,
            flows,
            switches.ids,
            closed,
            tuple(labels),
            controls.ids,
            settings,
        )

    def _add(self, tag: str, targets: Sequence[Target]) -> int:
        slot = len(self.tags)
        for target in targets:
            if target.quantity == TOPOLOGY:
                self.label_slot = slot
            else:
                self._admit(target)
            if target.quantity == "closed" and target.states == (1, 0):
                self.plain_switches.add(slot)
            if target[:2] in self._mapped:
                self._direct[target[:2]] = slot
            else:
                self._terms.setdefault(target[:2], []).append((slot, target))
        self.tags.append(tag)
        self._tables = None
        return slot

    def _admit(self, target: Target) -> None:
        check_ids([target.id], self.limits)
        if target.quantity == "injection":
            known, most, what = self._buses, self.limits.max_buses, "buses"
        elif target.quantity == "control":
            known, most, what = self._controls, self.limits.max_controls, "controls"
        else:
            known, most, what = self._branches, self.limits.max_branches, "branches"
        if target.id not in known:
            check_count(range(len(known) + 1), most, what)
            known.add(target.id)

    def _plan(self) -> list[_Table]:
        columns = sorted(self._terms) if self.sort else list(self._terms)
        tables = []
        for quantities in (("injection",), ("flow_from", "flow_to"), ("closed",), ("control",)):
            own = [column for column in columns if column[0] in quantities]
            terms = [term for column in own for term in self._terms[column]]
            direct = [(k, self._direct[column]) for k, column in enumerate(own) if column in self._direct]
            tables.append(
                _Table(
                    ids=tuple("/".join(column) if len(quantities) > 1 else column[1] for column in own),
                    starts=np.cumsum([0, *(len(self._terms[column]) for column in own)])[:-1],
                    slots=np.array([slot for slot, _ in terms], dtype=np.intp),
                    factors=np.array([target.factor for _, target in terms]),
                    states=np.array([target.states for _, target in terms]).reshape(-1, 2),
                    direct=np.array(direct, dtype=np.intp).reshape(-1, 2),
                )
            )
        return tables


def _sums(table: _Table, values: Floats) -> Floats:
    terms = np.ascontiguousarray(values[:, table.slots])
    if (table.factors != 1).any():
        terms *= table.factors
    return np.add.reduceat(terms, table.starts, axis=1) if len(table.ids) < len(table.slots) else terms
