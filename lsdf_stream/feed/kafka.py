"""The log protocol on Apache Kafka, through kafka-python."""

import logging
import ssl
import threading
import time
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager, suppress
from functools import cached_property
from pathlib import Path
from typing import Any, Self

from kafka import (
    ConsumerRebalanceListener,
    KafkaAdminClient,
    KafkaConsumer,
    KafkaProducer,
    OffsetAndMetadata,
    OffsetSpec,
    TopicPartition,
    errors,
)
from kafka.coordinator.assignors.sticky.sticky_assignor import StickyPartitionAssignor

from lsdf_stream.errors import InputError
from lsdf_stream.feed.log import LONGEST_TURN_SECONDS, BrokerError, Message, Positions, Record, Topic

_FETCH_BYTES = 16 << 20
_LARGEST_REQUEST = 64 << 20
_GROUP_POLL_MS = 60_000
_NOT_A_MEMBER = (
    errors.CommitFailedError,
    errors.IllegalGenerationError,
    errors.RebalanceInProgressError,
    errors.UnknownMemberIdError,
)


def tls_context(ca: Path | None, certificate: Path | None, key: Path | None, password: str) -> ssl.SSLContext:
    """A context that always checks the broker's certificate and name."""
    try:
        context = ssl.create_default_context(cafile=ca)
    except OSError as error:
        raise InputError(f"kafka.tls_ca cannot be used: {error.strerror}", place=str(ca)) from None
    if certificate is not None:
        try:
            context.load_cert_chain(certificate, key, password)
        except OSError as error:
            raise InputError(
                f"kafka.tls_certificate, tls_key and tls_key_password make no usable pair: {error.strerror}",
                place=str(certificate),
            ) from None
    return context


class _Failures(logging.Handler):
    """kafka-python raises a bare timeout for a refused password or certificate, and only logs why."""

    def __init__(self) -> None:
        super().__init__(logging.WARNING)
        self._causes: list[str] = []

    def emit(self, record: logging.LogRecord) -> None:
        arguments = record.args if isinstance(record.args, tuple) else ()
        self._causes += [str(each) for each in arguments if isinstance(each, Exception)]

    def cause(self) -> str:
        first = next(iter(self._causes), "")
        if "disconnected" not in first:
            return first
        refusals = (cause for cause in self._causes if "Authentication" in cause or "SSL" in cause)
        return next(refusals, "it hangs up; check kafka.security_protocol and the credentials")


class KafkaLog:
    """One thread's connection to a cluster."""

    def __init__(self, options: Mapping[str, Any], timeout: float, session_timeout: float) -> None:
        self.timeout_ms = int(timeout * 1000)
        self._session_ms = int(session_timeout * 1000)
        self._options = {
            **options,
            "client_id": "lsdf-stream",
            "bootstrap_timeout_ms": self.timeout_ms,
            "request_timeout_ms": self.timeout_ms,
            "reconnect_backoff_max_ms": 1000,
        }
        self._admin = self._start(KafkaAdminClient)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()

    @contextmanager
    def trying(self, action: str) -> Iterator[None]:
        try:
            yield
        except errors.MessageSizeTooLargeError as error:
            raise self.error(action, "a message is larger than the topic's max.message.bytes") from error
        except (errors.KafkaError, OSError) as error:
            raise self.error(action, str(error)) from error

    def error(self, action: str, cause: str) -> BrokerError:
        return BrokerError(f"cannot {action} Kafka at {self._options['bootstrap_servers']}: {cause}")

    def _start(self, kind: Any, **options: Any) -> Any:
        # A constructor that fails leaves its I/O thread running, so keep hold of the object.
        client = kind.__new__(kind)
        failure = _Failures()
        logger = logging.getLogger("kafka.net.manager")
        logger.addHandler(failure)
        try:
            client.__init__(**self._options, **options)
        except (errors.KafkaError, OSError) as error:
            with suppress(AttributeError):
                client._client.close()
            raise self.error("connect to", failure.cause() or str(error)) from error
        finally:
            logger.removeHandler(failure)
        return client

    @cached_property
    def _producer(self) -> Any:
        return self._start(
            KafkaProducer,
            allow_auto_create_topics=False,
            batch_size=256 << 10,
            linger_ms=5,
            max_block_ms=self.timeout_ms,
            delivery_timeout_ms=3 * self.timeout_ms,
            max_request_size=_LARGEST_REQUEST,
            metrics_enabled=False,
        )

    def _consumer(self, **options: Any) -> Any:
        return self._start(
            KafkaConsumer,
            allow_auto_create_topics=False,
            auto_offset_reset="earliest",
            enable_auto_commit=False,
            metrics_enabled=False,
            **options,
        )

    def describe(self, topic: str) -> Topic | None:
        with self.trying(f"look up the topic {topic} in"):
            (found,) = self._admin.describe_topics([topic])
            problem = errors.for_code(found["error_code"])
            if problem is errors.UnknownTopicOrPartitionError:
                return None
            if problem is not errors.NoError:
                raise problem(topic)
            partitions = [TopicPartition(topic, part["partition_index"]) for part in found["partitions"]]
            starts = self._offsets(partitions, OffsetSpec.EARLIEST)
            return Topic(str(found.get("topic_id")), starts, self._offsets(partitions, OffsetSpec.LATEST))

    def _offsets(self, partitions: list[Any], which: Any) -> Positions:
        found = self._admin.list_partition_offsets(dict.fromkeys(partitions, which))
        return {partition.partition: at.offset for partition, at in sorted(found.items())}

    def create(self, topic: str, partitions: int, settings: Mapping[str, str]) -> None:
        with self.trying(f"create the topic {topic} in"):
            with suppress(errors.TopicAlreadyExistsError):
                self._admin.create_topics({topic: {"num_partitions": partitions, "configs": dict(settings)}})
            self._admin.wait_for_topics([topic], self.timeout_ms)

    def delete(self, topic: str) -> None:
        with self.trying(f"delete the topic {topic} in"), suppress(errors.UnknownTopicOrPartitionError):
            self._admin.delete_topics([topic])

    def append(self, messages: Sequence[Message]) -> list[int]:
        topics = " and ".join(sorted({message.topic for message in messages}))
        with self.trying(f"write to {topics} in"):
            futures = [
                self._producer.send(topic, value, key, list(headers), partition)
                for topic, key, value, headers, partition in messages
            ]
            # Each future is asked, since flush() also returns when messages have expired.
            return [future.get(timeout=self.timeout_ms / 1000).offset for future in futures]

    def cursor(self, topic: str) -> "_Cursor":
        consumer = self._consumer(
            isolation_level="read_committed",
            fetch_max_wait_ms=100,
            fetch_max_bytes=2 * _FETCH_BYTES,
            max_partition_fetch_bytes=_FETCH_BYTES,
            max_poll_records=20_000,
        )
        return _Cursor(self, consumer, topic)

    def join(self, group: str, topic: str) -> "_Membership":
        consumer = self._consumer(
            group_id=group,
            session_timeout_ms=self._session_ms,
            heartbeat_interval_ms=min(self._session_ms // 4, 1000),
            max_poll_interval_ms=2 * self._session_ms + self.timeout_ms,
            metadata_max_age_ms=self._session_ms,
            partition_assignment_strategy=(StickyPartitionAssignor,),
        )
        return _Membership(self, consumer, topic, 4 * (self._session_ms + self.timeout_ms) / 1000)

    def committed(self, group: str, topic: str) -> Positions:
        with self.trying(f"read the offsets of group {group} from"):
            offsets = self._admin.list_group_offsets(group)[group]
        return {part.partition: at.offset for part, at in offsets.items() if part.topic == topic}

    def close(self) -> None:
        if producer := self.__dict__.pop("_producer", None):
            # With messages unconfirmed, close() raises before it stops the thread that retries them.
            producer._sender.force_close()
            producer._sender.join()
            with suppress(errors.KafkaError):
                producer.close(timeout=0)
        self._admin.close()


class _Reader:
    def __init__(self, log: KafkaLog, consumer: Any, topic: str) -> None:
        self._log = log
        self._consumer = consumer
        self._topic = topic

    def _at(self, partition: int) -> Any:
        return TopicPartition(self._topic, partition)

    def close(self) -> None:
        try:
            self._consumer.close(timeout_ms=1000)
        except errors.KafkaError:
            self._consumer._client.close()


class _Cursor(_Reader):
    def seek(self, positions: Positions) -> None:
        self._consumer.assign([self._at(partition) for partition in positions])
        for partition, offset in positions.items():
            self._consumer.seek(self._at(partition), offset)

    def pause(self, partitions: set[int]) -> None:
        paused = {self._at(partition) for partition in partitions}
        self._consumer.resume(*self._consumer.paused() - paused)
        self._consumer.pause(*paused)

    def read(self, timeout: float) -> list[Record]:
        with self._log.trying(f"read {self._topic} from"):
            batches = self._consumer.poll(timeout_ms=timeout * 1000)
        return [
            Record(r.partition, r.offset, r.key, r.value, r.headers, r.timestamp)
            for batch in batches.values()
            for r in batch
        ]

    def position(self, partition: int) -> int:
        with self._log.trying(f"read {self._topic} from"):
            offset: int | None = self._consumer.position(self._at(partition), self._log.timeout_ms)
            if offset is None:
                raise errors.KafkaTimeoutError(f"partition {partition} does not answer")
            return offset

    def end(self, partition: int) -> int:
        return self._consumer.highwater(self._at(partition)) or 0


class _Assignment(ConsumerRebalanceListener):  # type: ignore[misc]
    """Called on the I/O thread, where waiting would stall heartbeats: it only takes a note."""

    def __init__(self, consumer: Any) -> None:
        self._consumer = consumer
        self.partitions: frozenset[int] | None = None

    def on_partitions_revoked(self, revoked: Any) -> None:
        self.partitions = None

    def on_partitions_assigned(self, assigned: Any) -> None:
        for partition in assigned:
            self._consumer.seek(partition, 0)
        self._consumer.pause(*assigned)
        self.partitions = frozenset(partition.partition for partition in assigned)


class _Membership(_Reader):
    """Polls on a thread of its own, so that a rebalance never waits for a solve.

    The polls are long, because kafka-python loses a join that completes between two of them.
    """

    def __init__(self, log: KafkaLog, consumer: Any, topic: str, patience: float) -> None:
        super().__init__(log, consumer, topic)
        self._assignment = _Assignment(consumer)
        self._reported: frozenset[int] | None = None
        self._patience = patience
        self._asked_at = self._settled_at = time.monotonic()
        self._failure: Exception | None = None
        with suppress(errors.KafkaError):
            consumer.partitions_for_topic(topic)  # Or else a leader's first assignment may be empty.
        consumer.subscribe([topic], listener=self._assignment)
        threading.Thread(target=self._poll, name="group", daemon=True).start()

    def _poll(self) -> None:
        try:
            # A loop that hangs for good must lose its partitions.
            while time.monotonic() - self._asked_at < LONGEST_TURN_SECONDS:
                self._consumer.poll(timeout_ms=_GROUP_POLL_MS)
            raise errors.KafkaTimeoutError("this instance has not taken part for too long")
        except Exception as error:  # also how `close` ends this thread
            self._failure = error

    def partitions(self) -> frozenset[int] | None:
        now, was_settled = time.monotonic(), self._reported is not None
        self._asked_at, self._reported = now, self._assignment.partitions
        if was_settled or self._reported is not None:
            self._settled_at = now
        if self._failure or now - self._settled_at > self._patience:
            cause = str(self._failure or "the group does not settle")
            raise self._log.error("join the consumer group in", cause) from self._failure
        return self._reported

    def commit(self, positions: Positions) -> bool:
        offsets = {self._at(part): OffsetAndMetadata(offset, "", -1) for part, offset in positions.items()}
        with self._log.trying("commit offsets to"):
            try:
                self._consumer.commit(offsets, self._log.timeout_ms)
            except _NOT_A_MEMBER:
                return False
        # The broker vouches for the generation, so the assignment must be the one that was reported.
        return self._reported is not None and self._assignment.partitions is self._reported
