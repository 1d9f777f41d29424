"""From values by tag to snapshots: signs, scales, sums and switch states."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lsdf_stream.errors import InputError
from lsdf_stream.formats.limits import Limits, check_count, check_ids, shorten
from lsdf_stream.formats.tags.silent import SilentTags
from lsdf_stream.formats.tags.switches import Switchgear
from lsdf_stream.formats.tags.targets import POWERS, TOPOLOGY, TagMap, Target, Writing, target_of_column
from lsdf_stream.formats.tags.units import megawatts
from lsdf_stream.model.arrays import Floats, Indices, Times
from lsdf_stream.model.snapshots import Snapshots
from lsdf_stream.model.spelling import Spellings, composed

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
    direct: Indices


class Translator:
    """Gives each tag a slot, and turns a matrix of values by slot into snapshots.

    A tag is in the tag map, or is a column name such as `injection/A`. Where both give a value, as
    when history is sent to a live feed's topic, that of the column name counts.

    Attributes:
        sort: whether ids come out sorted, and not in the order in which their tags first appeared.
        tags: the tag of each slot.
        plain_switches: the slots of switches that say 1 for closed and 0 for open, or a word.
        coded_switches, worded_switches: the slots of those with numbers, or words, of their own.
        defaults: the tag map's default values, by slot.
        silent: the tags that have kept a bus's sum missing.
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
        self._powers: set[int] = set()
        self._spellings = Spellings()
        self._writing = tag_map.writing if tag_map else {}
        self._tables: list[_Table] | None = None
        self._switchgear = Switchgear([])
        self._mapped: frozenset[tuple[str, str]] = frozenset()
        self.tags: list[str] = []
        self.plain_switches: set[int] = set()
        self.coded_switches: set[int] = set()
        self.label_slot: int | None = None
        for tag, targets in (tag_map.targets if tag_map else {}).items():
            self._slots[tag] = self._add(tag, targets) if targets else IGNORED
        self._mapped = frozenset(self._terms)
        self._mapped_tags = frozenset(self._slots)
        writing = {self._slots[tag]: own for tag, own in self._writing.items()}
        self.worded_switches = {slot for slot, own in writing.items() if own.worded}
        self.coded_switches -= self.worded_switches
        self.defaults = {slot: own.default for slot, own in writing.items() if own.default is not None}
        buses = {bus: terms for (quantity, bus), terms in self._terms.items() if quantity == "injection"}
        self.silent = SilentTags(
            {bus: [slot for slot, _ in terms] for bus, terms in buses.items()}, self.tags
        )

    @property
    def width(self) -> int:
        """How many values a whole snapshot has."""
        return len(self._terms)

    def maps(self, tag: str) -> bool:
        """Whether the tag map lists this tag, if only to ignore it."""
        return composed(tag.strip()) in self._mapped_tags

    def measures(self, tag: str) -> bool:
        """Whether this tag feeds a value. Unlike `slot`, asking changes nothing."""
        if self.maps(tag):
            return self._slots[composed(tag.strip())] not in (IGNORED, self.label_slot)
        return (target := target_of_column(tag)) is not None and target.quantity != TOPOLOGY

    def slot(self, tag: str) -> int:
        """A tag's slot, or IGNORED or UNKNOWN. A new column name gets the next slot."""
        if (slot := self._slots.get(tag)) is not None:
            return slot
        if self.maps(tag):
            return self._slots[composed(tag.strip())]
        target = target_of_column(tag)
        if target is None:
            return UNKNOWN
        if target.quantity == TOPOLOGY and self.label_slot is not None:
            return self.label_slot
        name = f"{target.quantity}/{target.id}" if target.id else target.quantity
        if composed(name) not in self._slots:
            self._slots[composed(name)] = self._add(name, (target,))
        return self._slots[composed(name)]

    def conversion(self, slot: int, unit: str) -> float | None:
        """What to multiply a tag's values by, if the data says that they are in `unit`.

        None if the tag is a power and that is no unit of power. Raises if the tag map says otherwise.
        """
        if slot not in self._powers or not unit:
            return 1.0
        tag, size = self.tags[slot], megawatts(unit)
        said = self._writing.get(tag, Writing())
        if size is None:
            return None if said.scale is None else 1.0
        if said.scale in (None, 1, -1):
            if said.unit is None:
                return size
            if megawatts(said.unit) == size:
                return 1.0
        elif size == 1 or 0.01 <= abs(said.scale or 0) / size <= 10:  # it may hold a share of a plant too
            return 1.0
        stated = f"the unit {said.unit}" if said.scale in (None, 1, -1) else f"the scale {said.scale:g}"
        cause = f"the data gives {tag!r} in {shorten(unit)}, but the tag map gives it {stated}"
        raise InputError(cause, reason="invalid_field")

    def snapshots(self, times: Times, values: Floats, labels: Sequence[str | None] = ()) -> Snapshots:
        """A sum with a missing term is missing."""
        buses, rows, switches, controls = self._tables = self._tables or self._plan()
        closed = self._switchgear.closed(values)
        injections, flows, settings = (_sums(table, values) for table in (buses, rows, controls))
        for table, result in zip(self._tables, (injections, flows, closed, settings), strict=True):
            columns, given = table.direct[:, 0], values[:, table.direct[:, 1]]
            result[:, columns] = np.where(np.isnan(given), result[:, columns], given)
        self.silent.watch(values, buses.ids, injections)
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
        for written in targets:
            if written.quantity == TOPOLOGY:
                self.label_slot = slot
            else:
                self._admit(written)
            target = written._replace(id=self._spellings.spell(written.id))
            if target.quantity in POWERS:
                self._powers.add(slot)
            if target.quantity == "closed":
                (self.plain_switches if target.states == (1, 0) else self.coded_switches).add(slot)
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
        if composed(target.id) not in known:
            check_count(range(len(known) + 1), most, what)
            known.add(composed(target.id))

    def _plan(self) -> list[_Table]:
        columns = sorted(self._terms) if self.sort else list(self._terms)
        self._switchgear = Switchgear([self._terms[column] for column in columns if column[0] == "closed"])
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
                    direct=np.array(direct, dtype=np.intp).reshape(-1, 2),
                )
            )
        return tables


def _sums(table: _Table, values: Floats) -> Floats:
    terms = np.ascontiguousarray(values[:, table.slots])
    if (table.factors != 1).any():
        terms *= table.factors
    return np.add.reduceat(terms, table.starts, axis=1) if len(table.ids) < len(table.slots) else terms
