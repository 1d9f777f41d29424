"""Events and dead letters, kept until the broker has confirmed them."""

import logging
from collections import Counter

import msgspec

from lsdf_stream.config import KafkaConfig
from lsdf_stream.engine.outcome import Event
from lsdf_stream.errors import InputError
from lsdf_stream.feed.log import (
    BrokerError,
    Log,
    Message,
    Numbering,
    Record,
    Refusal,
    RefusedError,
    ensure_topic,
)
from lsdf_stream.feed.wire import PART_BYTES
from lsdf_stream.service.board import Board

# Reading waits while this much is unconfirmed, which bounds the memory.
FULL_MESSAGES, FULL_BYTES = 10_000, 16 << 20
_SHORT_BYTES = 1000
_KEY_BYTES = 1000
_CAUSE_CHARACTERS = 2000
_EVENT_CORE = ("kind", "grid", "timestamp", "action", "command", "done")

_log = logging.getLogger(__name__)


class Outbox:
    """`muted` is set while the shard reads again what it, or an earlier owner, has reported on."""

    def __init__(self, kafka: KafkaConfig, board: Board) -> None:
        self.muted = False
        self._kafka, self._board = kafka, board
        self._numbering = Numbering(kafka.input_topics)
        self._waiting: dict[str, list[Message]] = {kafka.events_topic: [], kafka.dead_letter_topic: []}
        self._reasons: Counter[str] = Counter()
        self._failed_topics: set[str] = set()

    def __len__(self) -> int:
        return sum(map(len, self._waiting.values()))

    @property
    def full(self) -> bool:
        size = sum(_size(message) for messages in self._waiting.values() for message in messages)
        return len(self) >= FULL_MESSAGES or size >= FULL_BYTES

    def tell(self, event: Event) -> None:
        if self.muted:
            return
        action = f"Command {event.details['action']}: " if event.kind == "command" else ""
        _log.info("%s%s", action, event.message, extra={"grid": event.grid, "kind": event.kind})
        message = Message(self._kafka.events_topic, event.grid.encode(), msgspec.json.encode(event.as_json()))
        self._waiting[message.topic].append(
            self._shorter(message) if _size(message) > PART_BYTES else message
        )

    def bury(self, record: Record, error: InputError) -> None:
        """The message as it came, as far as a broker with default limits takes it."""
        if self.muted:
            return
        topic, partition = self._numbering.place(record.partition)
        if not self._reasons[error.reason]:
            place = f"topic {topic}, partition {partition}, offset {record.offset}"
            _log.warning("%s: %s", place, error.cause, extra={"reason": error.reason})
        self._reasons[error.reason] += 1
        headers = {
            "reason": error.reason,
            "cause": error.cause[:_CAUSE_CHARACTERS],
            "topic": topic,
            "partition": partition,
            "offset": record.offset,
            "size": len(record.value or b""),
        }
        # kafka-python sends nothing that has neither key nor value.
        value = b"" if record.key is record.value is None else record.value
        self._waiting[self._kafka.dead_letter_topic].append(
            Message(
                self._kafka.dead_letter_topic,
                record.key and record.key[:_KEY_BYTES],
                value and value[:PART_BYTES],
                [(f"lsdf-{name}", str(text).encode(errors="replace")) for name, text in headers.items()],
            )
        )

    def flush(self, log: Log) -> None:
        """Raises only for what may yet succeed. What is refused is mended, or counted and dropped."""
        for topic, messages in self._waiting.items():
            while messages:
                failures = self._send(log, topic, len(messages))
                if any(isinstance(failure, RefusedError) for failure in failures):
                    # A refusal also fails the messages beside it, so only that of a lone one is believed.
                    failures = self._send(log, topic, 1)
                if failures:
                    if not isinstance(failures[0], RefusedError):
                        raise failures[0]
                    self._mend_or_drop(topic, failures[0])
        if (letters := self._reasons.total()) > len(self._reasons):
            _log.warning("%d messages went to %s", letters, self._kafka.dead_letter_topic)
        self._reasons.clear()

    def _send(self, log: Log, topic: str, count: int) -> list[BrokerError]:
        """Send the first `count` messages. Those that fail stay first, and their errors are returned."""
        some = self._waiting[topic][:count]
        results: list[int | BrokerError]
        try:
            if topic in self._failed_topics:
                ensure_topic(log, topic)
            results = log.offer(some)
        except BrokerError as error:
            results = [error] * count
        failed = [(one, r) for one, r in zip(some, results, strict=True) if isinstance(r, BrokerError)]
        self._waiting[topic][:count] = [message for message, _ in failed]
        (self._failed_topics.add if failed else self._failed_topics.discard)(topic)
        if topic == self._kafka.dead_letter_topic:
            self._board.count("dead_letters", count - len(failed))
        return [error for _, error in failed]

    def _mend_or_drop(self, topic: str, refusal: RefusedError) -> None:
        """Deal with the first message, and at once with all that would meet the same refusal."""
        messages = self._waiting[topic]
        kept = [one for message in messages if (one := self._mended(message, messages[0], refusal.reason))]
        if dropped := len(messages) - len(kept):
            self._board.count("dropped_records", dropped)
            self._board.notice(f"Records for {topic} are being dropped: {refusal}.", once=True)
        messages[:] = kept

    def _mended(self, message: Message, refused: Message, reason: Refusal) -> Message | None:
        if reason == "too_large" and _size(message) >= _size(refused):
            shorter = self._shorter(message)
            return shorter if _size(shorter) < _size(message) else None
        if reason == "invalid" and refused.key is message.key is None:
            return message._replace(key=_place_of(message))  # A compacted topic demands a key.
        return None if reason == "denied" or message is refused else message

    def _shorter(self, message: Message) -> Message:
        if message.topic == self._kafka.dead_letter_topic:
            return message._replace(value=message.value and message.value[:_SHORT_BYTES])
        event = msgspec.json.decode(message.value or b"")
        short = {name: event[name] for name in _EVENT_CORE if name in event}
        short |= {"message": event["message"][:_SHORT_BYTES], "truncated": True}
        return message._replace(value=msgspec.json.encode(short))


def _size(message: Message) -> int:
    return len(message.key or b"") + len(message.value or b"") + sum(len(text) for _, text in message.headers)


def _place_of(letter: Message) -> bytes:
    headers = dict(letter.headers)
    return b"/".join(headers[f"lsdf-{name}"] for name in ("topic", "partition", "offset"))
