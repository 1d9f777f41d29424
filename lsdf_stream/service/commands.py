"""Operator commands. They travel on the snapshots topic, so each takes effect at one place in the
stream: in whichever instance owns the grid, and again at the same place after a crash."""

import time
import uuid
from collections.abc import Iterable
from contextlib import closing, suppress
from typing import Literal

import msgspec

from lsdf_stream.config import Config
from lsdf_stream.errors import InputError, LsdfError
from lsdf_stream.feed.index import FeedIndex
from lsdf_stream.feed.log import Cursor, Log, Message, Record, ensure_topic
from lsdf_stream.formats.limits import check_grid_name
from lsdf_stream.formats.messages.snapshot import encode_binary
from lsdf_stream.model.snapshots import Snapshots
from lsdf_stream.service.inputs import Inputs
from lsdf_stream.service.sender import send_messages

HEADER = "lsdf-kind"
COMMAND, HISTORY = b"command", b"history"

Action = Literal["solve", "reset", "warm_start", "remove"]


class Command(msgspec.Struct, frozen=True):
    format: Literal[1]
    action: Action
    grid: str
    id: str


class _Answer(msgspec.Struct):
    command: str
    done: bool
    message: str


def kind_of(record: Record) -> bytes | None:
    return next((value for name, value in record.headers if name == HEADER), None)


def decode_command(value: bytes | None) -> Command:
    try:
        return msgspec.json.decode(value or b"", type=Command)
    except (msgspec.MsgspecError, UnicodeError, RecursionError) as error:
        raise InputError(f"this is no command: {error!s:.200}", reason="invalid_command") from None


def request(
    config: Config, log: Log, grid: str, action: Action, wait: float, history: Iterable[Snapshots] = ()
) -> str:
    """Send a command, after the `history` that it needs, and return the service's answer."""
    check_grid_name(grid, config.limits)
    kafka, command = config.kafka, Command(1, action, grid, uuid.uuid4().hex)
    topic, partition = _home(config, log, grid, action)

    def message(kind: bytes, value: bytes) -> Message:
        return Message(topic, grid.encode(), value, [(HEADER, kind)], partition)

    send_messages(log, (message(HISTORY, value) for block in history for value in encode_binary(block, grid)))
    ends = ensure_topic(log, kafka.events_topic, need=None).ends
    with closing(log.cursor(kafka.events_topic)) as events:
        events.seek(ends)
        log.append([message(COMMAND, msgspec.json.encode(command))])
        answer = _await_answer(events, command, wait)
    if answer is None:
        raise LsdfError(
            f"no instance has answered in {wait:g} s. The command stays on {topic}, "
            "and takes effect when the service reaches it"
        )
    if not answer.done:
        raise LsdfError(answer.message)
    return answer.message


def _home(config: Config, log: Log, grid: str, action: Action) -> tuple[str, int | None]:
    """The topic and partition that carry the grid, which need not be where its key would put it."""
    inputs = Inputs(config.kafka)
    inputs.refresh(log)
    if config.tags.grid is not None:
        return config.kafka.snapshots_topic, 0
    with closing(FeedIndex(log, config.kafka.factors_topic)) as index:
        index.refresh()
        manifest = index.current.get(grid)
    place = None
    if manifest:
        source = manifest.source
        # A grid that was reset is free to move, but its state still lies where it was read.
        place = inputs.place(
            source, min(source.positions, default=None) if action == "remove" else source.home
        )
    return place or (config.kafka.snapshots_topic, None)


def _await_answer(events: Cursor, command: Command, wait: float) -> _Answer | None:
    deadline = time.monotonic() + wait
    while time.monotonic() < deadline:
        for record in events.read(0.2):
            with suppress(msgspec.MsgspecError, UnicodeError):
                answer = msgspec.json.decode(record.value or b"", type=_Answer)
                if answer.command == command.id:
                    return answer
    return None
