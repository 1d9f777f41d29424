"""What the service needs of its process: logs, and a clean stop on a signal."""

import json
import logging
import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from datetime import UTC, datetime

from lsdf_stream.config import LoggingConfig

_FIELDS = ("grid", "kind", "reason")
_SIGNALS = (signal.SIGINT, signal.SIGTERM)


def _time(record: logging.LogRecord) -> str:
    return (
        datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds").replace("+00:00", "Z")
    )


class _Text(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        grid = f"[{record.grid}] " if hasattr(record, "grid") else ""
        return f"{_time(record)} {record.levelname:<7} {grid}{super().format(record)}"


class _Json(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        line = {"time": _time(record), "level": record.levelname.lower(), "message": record.getMessage()}
        line |= {name: getattr(record, name) for name in _FIELDS if hasattr(record, name)}
        if record.exc_info:
            line["exception"] = self.formatException(record.exc_info)
        return json.dumps(line)


def start_logging(config: LoggingConfig) -> None:
    """Log to standard error."""
    handler = logging.StreamHandler()
    handler.setFormatter(_Json() if config.format == "json" else _Text())
    logging.basicConfig(handlers=[handler], level=logging.WARNING, force=True)
    logging.captureWarnings(True)
    logging.getLogger("lsdf_stream").setLevel(config.level.upper())
    # The client logs every retry as an error, and below warnings it logs its requests, passwords too.
    logging.getLogger("kafka").propagate = config.level == "debug"


@contextmanager
def stop_on_signals() -> Iterator[threading.Event]:
    stop = threading.Event()
    # A handler runs between two steps of the main thread, which may then hold the event's lock.
    before = [
        signal.signal(number, lambda *_: threading.Thread(target=stop.set).start()) for number in _SIGNALS
    ]
    try:
        yield stop
    finally:
        for number, handler in zip(_SIGNALS, before, strict=True):
            signal.signal(number, handler)
