"""One thread's connection to a cluster. A client that fails is replaced, and the others are kept."""

import time
from collections.abc import Collection, Mapping, Sequence
from contextlib import suppress
from typing import Any, Self

from kafka import KafkaProducer, errors

from lsdf_stream.feed.kafka.admin import Admin
from lsdf_stream.feed.kafka.clients import Clients
from lsdf_stream.feed.kafka.consumers import KafkaCursor, KafkaMembership
from lsdf_stream.feed.kafka.internals import abandon
from lsdf_stream.feed.log import BrokerError, Message, Numbering, Positions, Topic, TopicSettings

_LARGEST_REQUEST = 64 << 20
_RETRY_MS = 100
_WAIT_SECONDS = 1.0


class KafkaLog:
    """`replicas` is for the topics that it creates. None leaves that to the broker."""

    def __init__(self, clients: Clients, session_timeout: float, replicas: int | None) -> None:
        self._clients, self._session_timeout, self._replicas = clients, session_timeout, replicas
        self._admin = Admin(clients)
        self._producer: Any = None
        self._changes_seen = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    def describe(self, topic: str, need: Collection[int] | None = None) -> Topic | None:
        return self._admin.describe(topic, need)

    def settings(self, topic: str) -> TopicSettings:
        return self._admin.settings(topic)

    def create(self, topic: str, partitions: int, settings: Mapping[str, str]) -> None:
        self._admin.create(topic, partitions, self._replicas, settings)

    def delete(self, topic: str) -> None:
        self._admin.delete(topic)

    def append(self, messages: Sequence[Message]) -> list[int]:
        offsets = []
        for result in self.offer(messages):
            if isinstance(result, BrokerError):
                raise result
            offsets.append(result)
        return offsets

    def offer(self, messages: Sequence[Message]) -> list[int | BrokerError]:
        if not messages:
            return []
        if self._changes_seen != self._admin.leader_changes():
            self._close_producer()
        self._producer = self._producer or self._start_producer()
        with self._clients.timing():
            results = self._send(messages)
        if not all(isinstance(result, int) for result in results):
            self._close_producer()  # Its sequence numbers have a gap, and it may still be retrying.
        return [
            result if isinstance(result, int) else self._not_written(message.topic, result)
            for message, result in zip(messages, results, strict=True)
        ]

    def _send(self, messages: Sequence[Message]) -> list[int | Exception]:
        futures = []
        unsent: list[Exception] = []
        try:
            for topic, key, value, headers, partition in messages:
                futures.append(self._producer.send(topic, value, key, list(headers), partition))
        except Exception as error:
            unsent = [error] + [errors.Cancelled()] * (len(messages) - len(futures) - 1)
        results: list[int | Exception] = []
        patient = True
        # Each future is asked, since flush() also returns when messages have expired.
        for future in futures:
            patient = patient and self._wait_for(future)
            try:
                results.append(future.get(timeout=0).offset)
            except Exception as error:
                results.append(error)
        return [*results, *unsent]

    def _wait_for(self, future: Any) -> bool:
        """False once the time is up, which is cut short when the producer may await a former leader."""
        deadline = time.monotonic() + self._clients.timeout
        while not future.is_done and (left := deadline - time.monotonic()) > 0:
            with suppress(Exception):  # `_send` takes it from the future.
                future.get(timeout=min(left, _WAIT_SECONDS))
            if not future.is_done and self._changes_seen != self._admin.leader_changes():
                deadline = min(deadline, time.monotonic() + _WAIT_SECONDS)
        return bool(future.is_done)

    def _not_written(self, topic: str, error: Exception) -> BrokerError:
        cause: str | Exception = error
        if isinstance(error, errors.KafkaTimeoutError):
            if leaderless := self._admin.leaderless(topic):
                cause = f"partition {leaderless[0]} has no leader"
            elif self._changes_seen != self._admin.leader_changes():
                cause = "a leader was replaced while the write was waiting"
        return self._clients.error(f"write to {topic} in", cause, "Write")

    def _start_producer(self) -> Any:
        self._changes_seen = self._admin.leader_changes()
        timeout_ms = int(self._clients.timeout * 1000)
        return self._clients.start(
            KafkaProducer,
            allow_auto_create_topics=False,
            batch_size=256 << 10,
            linger_ms=5,
            max_block_ms=timeout_ms,
            delivery_timeout_ms=3 * timeout_ms,
            # The retries end well before we stop waiting, so that the broker's own error comes through.
            retry_backoff_ms=_RETRY_MS,
            retries=timeout_ms // (3 * _RETRY_MS),
            max_request_size=_LARGEST_REQUEST,
            metrics_enabled=False,
        ).client

    def _close_producer(self) -> None:
        if self._producer is not None:
            abandon(self._producer)
            self._producer = None

    def cursor(self, *topics: str) -> KafkaCursor:
        return KafkaCursor(self._clients, Numbering(topics), self._admin.leader_changes)

    def join(self, group: str, *topics: str) -> KafkaMembership:
        return KafkaMembership(self._clients, Numbering(topics), group, self._session_timeout)

    def committed(self, group: str, *topics: str) -> Positions:
        return self._admin.committed(group, Numbering(topics))

    def close(self) -> None:
        self._close_producer()
        self._admin.close()
