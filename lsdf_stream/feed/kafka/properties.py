"""The further client properties that `kafka.properties` passes on to kafka-python."""

from collections.abc import Mapping
from difflib import get_close_matches
from typing import Any

from kafka import KafkaAdminClient, KafkaConsumer, KafkaProducer

_DEFAULTS = KafkaAdminClient.DEFAULT_CONFIG | KafkaProducer.DEFAULT_CONFIG | KafkaConsumer.DEFAULT_CONFIG
# Names that start so have a key of their own, take an object, or would void a guarantee.
_RESERVED = (
    "acks",
    "allow_auto_create_topics",
    "api_version",
    "auto_",
    "bootstrap_",
    "enable_auto_commit",
    "enable_idempotence",
    "group_id",
    "isolation_level",
    "key_",
    "retries",
    "sasl_",
    "security_protocol",
    "session_timeout_ms",
    "ssl_",
    "transaction",
    "value_",
)


def typed_properties(given: Mapping[str, str]) -> dict[str, Any]:
    """Names may have Java's dots. Raises ValueError, which never quotes a value."""
    return dict(_typed(written, text) for written, text in given.items())


def _typed(written: str, text: str) -> tuple[str, Any]:
    name = written.replace(".", "_")
    if name not in _DEFAULTS:
        hint = "".join(f" (is it {close}?)" for close in get_close_matches(name, _DEFAULTS, n=1))
        raise ValueError(f"kafka-python has no property {written}{hint}")
    default = _DEFAULTS[name]
    if name.startswith(_RESERVED) or not isinstance(default, int | float | str | None):
        raise ValueError(f"{written} is set by lsdf-stream, or by another key of the kafka section")
    if isinstance(default, bool):
        if text.lower() not in ("true", "false"):
            raise ValueError(f"{written} must be true or false")
        return name, text.lower() == "true"
    if isinstance(default, int | float) or name.endswith("_bytes"):
        if not text.isdecimal():
            raise ValueError(f"{written} must be a whole number")
        return name, int(text)
    return name, None if (name, text) == ("compression_type", "none") else text
