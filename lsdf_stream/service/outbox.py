"""Events and dead letters, kept until the broker has confirmed them."""

import logging
from collections import Counter

import msgspec

from lsdf_stream.config import KafkaConfig
from lsdf_stream.engine.outcome import Event
from lsdf_stream.errors import InputError
from lsdf_stream.feed.log import BrokerError, Log, Message, Numbering, Record, RefusedError, ensure_topic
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
        self._doubt_topics = False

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
                self._send(log, topic, messages)
        self._doubt_topics = False
        if (letters := self._reasons.total()) > len(self._reasons):
            _log.warning("%d messages went to %s", letters, self._kafka.dead_letter_topic)
        self._reasons.clear()

    def _send(self, log: Log, topic: str, messages: list[Message]) -> None:
        """Leaves in `messages` what is to be sent again."""
        doubted, self._doubt_topics = self._doubt_topics, True
        try:
            if doubted:
                ensure_topic(log, topic)
            results = log.offer(messages)
        except RefusedError as error:
            results = [error] * len(messages)
        failed = [(one, r) for one, r in zip(messages, results, strict=True) if isinstance(r, BrokerError)]
        if topic == self._kafka.dead_letter_topic:
            self._board.count("dead_letters", len(messages) - len(failed))
        messages[:] = [message for message, _ in failed]
        if any(isinstance(error, RefusedError) for _, error in failed):
            messages[:] = self._mend_or_drop(topic, failed)
        elif failed:
            raise failed[0][1]
        self._doubt_topics = False

    def _mend_or_drop(self, topic: str, failed: list[tuple[Message, BrokerError]]) -> list[Message]:
        """One refusal fails the messages behind it too, so what it shows is applied to them at once."""
        refused = [(message, error) for message, error in failed if isinstance(error, RefusedError)]
        reasons = {error.reason: error for _, error in refused}
        too_large = min((_size(one) for one, error in refused if error.reason == "too_large"), default=None)
        kept, cause = [], reasons.get("denied")
        for message, error in () if cause else failed:
            mended = self._shorter(message) if too_large and _size(message) >= too_large else message
            if "invalid" in reasons and mended.key is None:  # A compacted topic demands a key.
                mended = mended._replace(key=_place_of(mended))
            if mended != message or not isinstance(error, RefusedError):
                kept.append(mended)
            else:
                cause = error
        if cause:
            self._board.count("dropped_records", len(failed) - len(kept))
            self._board.notice(f"Records for {topic} are being dropped: {cause}.", once=True)
        return kept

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
