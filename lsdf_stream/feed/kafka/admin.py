"""Questions to the cluster about topics and offsets, which outlast the loss of a broker."""

import time
from collections.abc import Callable, Collection, Iterable, Mapping
from contextlib import suppress
from typing import Any, TypeVar

from kafka import IsolationLevel, KafkaAdminClient, OffsetSpec, TopicPartition, errors
from kafka.admin import ConfigResource

from lsdf_stream.feed.kafka.clients import Clients
from lsdf_stream.feed.log import BrokerError, Numbering, Positions, Topic, TopicSettings

_RETRY_SECONDS = 0.2
_LOOK_SECONDS = 2.0
_NO_LEADER = -1
_PASSING = (
    errors.RetriableError,
    errors.KafkaTimeoutError,
    errors.Cancelled,
    errors.UnknownBrokerIdError,
    OSError,
)

_Answer = TypeVar("_Answer")
_Ranges = dict[int, tuple[int, int]]


class Admin:
    def __init__(self, clients: Clients) -> None:
        self._clients = clients
        self._client: Any = self._start()
        self._leaders: dict[str, dict[int, int]] = {}
        self._leader_changes, self._looked_at = 0, 0.0
        self._ask_alone_at: dict[int, float] = {}

    def _start(self) -> Any:
        self._delays_seen = self._clients.delays
        attempt_ms = int(self._clients.attempt * 1000)
        return self._clients.start(KafkaAdminClient, request_timeout_ms=attempt_ms).client

    def _ask(self, action: str, question: Callable[[Any], _Answer], right: str = "Describe") -> _Answer:
        """A new client after each failure, since the old one keeps to the broker that has failed it."""
        deadline = time.monotonic() + self._clients.timeout
        if self._delays_seen != self._clients.delays:
            self.close()  # The broker that kept another client waiting would do so again.
        with self._clients.trying(action, right):
            while True:
                self._client = self._client or self._start()
                try:
                    return question(self._client)
                except _PASSING:
                    self.close()
                    if time.monotonic() > deadline:
                        raise
                time.sleep(_RETRY_SECONDS)

    def _metadata(self, topic: str) -> Mapping[str, Any] | None:
        """Also notes the leaders of all topics that were asked about before."""
        action, names = f"look up the topic {topic} in", list({topic, *self._leaders})
        topics = {one["name"]: one for one in self._ask(action, lambda admin: admin.describe_topics(names))}
        self._looked_at = time.monotonic()
        for name, one in topics.items():
            leaders = {part["partition_index"]: part["leader_id"] for part in one["partitions"]}
            self._leader_changes += (self._leaders.get(name) or leaders) != leaders
            self._leaders[name] = leaders
        problem = errors.for_code(topics[topic]["error_code"])
        if problem not in (errors.NoError, errors.UnknownTopicOrPartitionError):
            raise self._clients.error(action, problem(topic))
        return topics[topic] if problem is errors.NoError else None

    def leader_changes(self) -> int:
        """Rises when a partition of a topic that was asked about gets another leader.

        A client that was started before may still be waiting for the old one.
        """
        if self._leaders and time.monotonic() - self._looked_at > _LOOK_SECONDS:
            with suppress(BrokerError):  # The client that waits has its own error to give.
                self._metadata(next(iter(self._leaders)))
            self._looked_at = time.monotonic()
        return self._leader_changes

    def leaderless(self, topic: str) -> list[int]:
        """As far as is known."""
        return [part for part, leader in self._leaders.get(topic, {}).items() if leader == _NO_LEADER]

    def describe(self, topic: str, need: Collection[int] | None) -> Topic | None:
        deadline = time.monotonic() + self._clients.timeout
        while found := self._metadata(topic):
            leaders = self._leaders[topic]
            needed = leaders.keys() if need is None else leaders.keys() & need
            with self._clients.trying(f"look up the topic {topic} in"):
                ranges = dict(sorted(self._ranges(topic, leaders, needed).items()))
            if not (lacking := sorted(needed - ranges.keys())):
                starts, ends = ({part: both[side] for part, both in ranges.items()} for side in (0, 1))
                return Topic(str(found.get("topic_id")), starts, ends, frozenset(leaders.keys() - ranges))
            if time.monotonic() > deadline:
                cause = f"no leader answers for partition {lacking[0]}"
                raise self._clients.error(f"read the topic {topic} in", cause)
            time.sleep(_RETRY_SECONDS)
        return None

    def _ranges(self, topic: str, leaders: Mapping[int, int], needed: Collection[int]) -> _Ranges:
        """Ask the leaders together. Once that has failed, ask each alone, and a silent one seldom."""
        doubted, ranges = self._ask_alone_at, {}
        trusted = {part: node for part, node in leaders.items() if node != _NO_LEADER and node not in doubted}
        try:
            ranges = self._offsets(topic, trusted)
        except _PASSING:
            self._metadata(topic)  # The cluster may have replaced the silent leader during the wait.
            leaders = self._leaders[topic]
            doubted |= dict.fromkeys({*leaders.values()} - {_NO_LEADER, *doubted}, 0.0)
        for node in doubted.keys() & leaders.values():
            own = {part for part, leader in leaders.items() if leader == node}
            if (asked_at := time.monotonic()) >= doubted[node] or not own.isdisjoint(needed):
                try:
                    ranges |= self._offsets(topic, own)
                    del doubted[node]
                except _PASSING:
                    now = time.monotonic()
                    doubted[node] = now + 2 * (now - asked_at)
        return ranges

    def _offsets(self, topic: str, partitions: Iterable[int]) -> _Ranges:
        places = [TopicPartition(topic, partition) for partition in partitions]
        try:
            return self._list_offsets(places)
        except errors.UnknownBrokerIdError:
            self.close()  # A client knows only the brokers that were up when it started.
            self._client = self._start()
            return self._list_offsets(places)

    def _list_offsets(self, places: list[Any]) -> _Ranges:
        starts, ends = (
            self._client.list_partition_offsets(dict.fromkeys(places, side), IsolationLevel.READ_COMMITTED)
            for side in (OffsetSpec.EARLIEST, OffsetSpec.LATEST)
        )
        return {place.partition: (starts[place].offset, ends[place].offset) for place in places}

    def settings(self, topic: str) -> TopicSettings:
        action, resource = f"look up the topic {topic} in", ConfigResource("topic", topic)
        partitions = (self._metadata(topic) or {}).get("partitions", ())
        # Without the right DescribeConfigs, the library returns no values and raises nothing.
        found = self._ask(action, lambda admin: admin.describe_configs([resource], config_filter="all"))
        values = {name: entry["value"] for name, entry in found["topic"][topic].items()}
        replicas = min((len(part["replica_nodes"]) for part in partitions), default=0)
        # The library's describe_cluster fails on Kafka 3.0, so the brokers are not counted by it.
        return TopicSettings(self._clients.brokers, replicas, values)

    def create(self, topic: str, partitions: int, replicas: int | None, settings: Mapping[str, str]) -> None:
        wanted = {"num_partitions": partitions, "replication_factor": replicas or -1, "configs": settings}

        def create(admin: Any) -> None:
            with suppress(errors.TopicAlreadyExistsError):
                admin.create_topics({topic: wanted})
            admin.wait_for_topics([topic], self._clients.timeout * 1000)

        self._ask(f"create the topic {topic} in", create, "Create")

    def delete(self, topic: str) -> None:
        def delete(admin: Any) -> None:
            with suppress(errors.UnknownTopicOrPartitionError):
                admin.delete_topics([topic])

        self._ask(f"delete the topic {topic} in", delete, "Delete")

    def committed(self, group: str, numbering: Numbering) -> Positions:
        action = f"read the offsets of group {group} from"
        offsets = self._ask(action, lambda admin: admin.list_group_offsets(group))[group]
        return {
            numbering.number(*at): own.offset for at, own in offsets.items() if at.topic in numbering.topics
        }

    def close(self) -> None:
        if self._client is not None:
            self._client.close()
            self._client = None
