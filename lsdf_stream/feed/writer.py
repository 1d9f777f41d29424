"""Writing the feed. The steps of a publication are numbered in `FeedWriter._publish`."""

import hashlib
import time
import uuid
import zlib
from collections.abc import Mapping, Sequence
from datetime import UTC, datetime
from typing import NamedTuple

import msgspec

from lsdf_stream.feed import wire
from lsdf_stream.feed.index import FeedIndex
from lsdf_stream.feed.log import BrokerError, Log, Message, RefusedError, ensure_topic
from lsdf_stream.feed.wire import Entry, File, Manifest, Plan, Source, key_of

_PARTS_AT_ONCE = 16
_SMALLEST_PART = 10_000


class Draft(NamedTuple):
    """A factor file to publish, or with no `data` a withdrawal and its `reason`."""

    grid: str
    version: int
    source: Source
    data: bytes = b""
    reason: str | None = None
    solved_at: float | None = None


class FeedWriter:
    """To publish: `refresh`, then make sure that the grid is still yours, then `publish`.

    In that order, whatever a successor publishes is either seen before ownership is checked, or
    takes the same sequence as the late publication and beats it.
    """

    def __init__(self, log: Log, topic: str) -> None:
        self._log = log
        self._topic = topic
        self._index = FeedIndex(log, topic, patient=False)
        self._part_bytes = wire.PART_BYTES

    @property
    def current(self) -> Mapping[str, Manifest]:
        return self._index.current

    @property
    def expired(self) -> list[str]:
        """The grids whose current set has lost parts to retention."""
        return [grid for grid, manifest in self.current.items() if self._index.has_expired(manifest)]

    def refresh(self) -> None:
        self._index.refresh()
        if self._index.topic is None:
            self._index.refresh(
                ensure_topic(self._log, self._topic, wire.TOPIC_PARTITIONS, wire.TOPIC_SETTINGS)
            )

    def publish(self, drafts: Sequence[Draft]) -> list[Manifest]:
        """Publish drafts of different grids, and return the manifests that became current."""
        assert self._index.topic is not None
        if offline := self._index.topic.offline:
            raise BrokerError(f"no leader answers for topic {self._topic}, partition {min(offline)}")
        while True:
            try:
                return self._publish(drafts)
            except RefusedError as refusal:
                if refusal.reason != "too_large" or self._part_bytes // 2 < _SMALLEST_PART:
                    raise
                self._part_bytes //= 2

    def remove(self, grid: str, source: Source) -> None:
        """Withdraw the grid's set, which tells subscribers, and then tombstone all its records."""
        if current := self.current.get(grid):
            withdrawal = Draft(grid, current.version, source, reason="An operator has removed the grid.")
            if not self.publish([withdrawal]):
                return  # Another writer came first.
        plans = [plan for plan in self._index.plans.values() if plan.grid == grid]
        self._tombstone(plans, [one for one in self._index.manifests.values() if one.grid == grid])
        self.refresh()

    def _publish(self, drafts: Sequence[Draft]) -> list[Manifest]:
        plans = [self._plan(draft) for draft in drafts]
        # 1. Announce the parts, so that they can be found and removed after a crash.
        self._log.append([self._entry(wire.PLAN, plan) for plan in plans if plan.parts])
        # 2. Write the parts. Nothing refers to them yet.
        files = self._write_parts(plans, drafts)
        # 3. Write the manifests. Each makes a whole set current in one step.
        manifests = [
            _manifest(plan, draft, files.get(plan.id)) for plan, draft in zip(plans, drafts, strict=True)
        ]
        offsets = self._log.append([self._entry(wire.MANIFEST, manifest) for manifest in manifests])
        # 4. Read them back, to learn whether another writer came first.
        self._index.read_to(max(offsets) + 1)
        # 5. Tombstone what can never be current again.
        self._sweep({draft.grid for draft in drafts})
        return [manifest for manifest in manifests if self.current.get(manifest.grid) == manifest]

    def _plan(self, draft: Draft) -> Plan:
        assert self._index.topic is not None
        others = len(self._index.topic.ends) - 1
        return Plan(
            id=uuid.uuid4().hex,
            grid=draft.grid,
            sequence=self._index.next_sequence(draft.grid),
            partition=1 + zlib.crc32(draft.grid.encode()) % others if others else wire.INDEX_PARTITION,
            parts=-(-len(draft.data) // self._part_bytes),
        )

    def _write_parts(self, plans: Sequence[Plan], drafts: Sequence[Draft]) -> dict[str, File]:
        data = {plan.id: draft.data for plan, draft in zip(plans, drafts, strict=True)}
        parts = [(plan, part) for plan in plans for part in range(plan.parts)]
        offsets: dict[Plan, list[int]] = {}
        size = self._part_bytes
        for first in range(0, len(parts), _PARTS_AT_ONCE):
            some = parts[first : first + _PARTS_AT_ONCE]
            messages = [
                self._part(plan, part, data[plan.id][part * size : (part + 1) * size]) for plan, part in some
            ]
            for (plan, _), offset in zip(some, self._log.append(messages), strict=True):
                offsets.setdefault(plan, []).append(offset)
        return {
            plan.id: File(
                plan.partition,
                min(written),
                max(written),
                plan.parts,
                len(data[plan.id]),
                hashlib.sha256(data[plan.id]).hexdigest(),
            )
            for plan, written in offsets.items()
        }

    def _sweep(self, grids: set[str]) -> None:
        def beaten(entry: Entry) -> bool:
            current = self.current.get(entry.grid) if entry.grid in grids else None
            return current is not None and entry.sequence <= current.sequence and entry.id != current.id

        plans = [plan for plan in self._index.plans.values() if beaten(plan)]
        self._tombstone(plans, [manifest for manifest in self._index.manifests.values() if beaten(manifest)])

    def _tombstone(self, announced: Sequence[Plan], manifests: Sequence[Manifest]) -> None:
        plans = {plan.id: plan for plan in announced}
        for late in manifests:
            # A paused writer may have added parts after its plan was swept.
            if file := late.file:
                plans[late.id] = Plan(
                    id=late.id, grid=late.grid, sequence=0, partition=file.partition, parts=file.parts
                )
        self._log.append([self._part(plan, n, None) for plan in plans.values() for n in range(plan.parts)])
        keys = [key_of(wire.PLAN, name) for name in plans] + [key_of(wire.MANIFEST, m.id) for m in manifests]
        self._log.append([Message(self._topic, key, None, partition=wire.INDEX_PARTITION) for key in keys])

    def _entry(self, prefix: bytes, entry: Entry) -> Message:
        value = msgspec.json.encode(entry)
        return Message(self._topic, key_of(prefix, entry.id), value, partition=wire.INDEX_PARTITION)

    def _part(self, plan: Plan, part: int, value: bytes | None) -> Message:
        return Message(self._topic, key_of(wire.PART, plan.id, part), value, partition=plan.partition)

    def close(self) -> None:
        self._index.close()


def _manifest(plan: Plan, draft: Draft, file: File | None) -> Manifest:
    return Manifest(
        id=plan.id,
        grid=plan.grid,
        sequence=plan.sequence,
        state="valid" if file else "invalid",
        version=draft.version,
        published_at=datetime.fromtimestamp(draft.solved_at or time.time(), UTC),
        source=draft.source,
        reason=draft.reason,
        file=file,
    )
