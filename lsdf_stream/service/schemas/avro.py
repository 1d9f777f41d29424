"""Avro values as JSON, so that the readers of snapshots and tags take them as they take any other."""

from collections.abc import Iterator, Mapping, Sequence
from io import BytesIO
from math import inf
from typing import Any

import msgspec

from lsdf_stream.errors import InputError, LsdfError


class NoAvroError(LsdfError):
    """The extra is not installed."""


class AvroSchema:
    """`referenced` are the schemas whose names this one uses, each after those that it needs itself."""

    def __init__(self, text: str, referenced: Sequence[str], max_nesting: int) -> None:
        try:
            import fastavro
        except ImportError:
            raise NoAvroError("Avro needs the extra avro: pip install 'lsdf-stream[avro]'") from None
        named: dict[str, Any] = {}
        try:
            *_, self._schema = (
                fastavro.parse_schema(msgspec.json.decode(one), named) for one in (*referenced, text)
            )
        except Exception as error:  # The library raises whatever a wrong schema leads it into.
            raise InputError(f"this is no Avro schema: {error!s:.200}", reason="unknown_format") from None
        _Bounds(named, max_nesting).depth(self._schema, max_nesting)
        self._read: Any = fastavro.schemaless_reader

    def decode(self, payload: bytes) -> Any:
        stream = BytesIO(payload)
        try:
            value = self._read(stream, self._schema)
        except Exception as error:
            cause = f"{type(error).__name__} {error}"
            raise InputError(
                f"the message does not fit its schema: {cause:.200}", reason="malformed"
            ) from None
        if left := len(payload) - stream.tell():
            raise InputError(f"the message has {left:,} bytes more than its schema reads", reason="malformed")
        return value


class _Bounds:
    """Refuses a schema under which a short message could exhaust the stack or the memory."""

    def __init__(self, named: Mapping[str, Any], max_nesting: int) -> None:
        self._named, self._max_nesting = named, max_nesting
        self._depths: dict[int, int] = {}

    def depth(self, schema: Any, room: float = inf) -> int:
        schema = self._resolved(schema)
        if id(schema) not in self._depths:
            inner = list(_children(schema))
            own = bool(inner) and not isinstance(schema, list)
            if room >= own:
                self._depths[id(schema)] = own + max(
                    (self.depth(one, room - own) for one in inner), default=0
                )
            if (
                isinstance(schema, dict)
                and "items" in schema
                and room >= own
                and self._takes_no_bytes(inner[0])
            ):
                raise InputError("the schema has an array whose items hold nothing", reason="unknown_format")
        if self._depths.get(id(schema), inf) > room:
            raise InputError(f"the schema nests deeper than {self._max_nesting} levels", reason="too_deep")
        return self._depths[id(schema)]

    def _takes_no_bytes(self, schema: Any) -> bool:
        schema = self._resolved(schema)
        if not isinstance(schema, dict):
            return bool(schema == "null")
        if "fields" in schema:
            return all(map(self._takes_no_bytes, _children(schema)))
        return bool(schema["type"] == "null" or schema.get("size") == 0)

    def _resolved(self, schema: Any) -> Any:
        return self._named.get(schema, schema) if isinstance(schema, str) else schema


def _children(schema: Any) -> Iterator[Any]:
    if isinstance(schema, list):
        yield from schema
    elif isinstance(schema, dict):
        yield from (field["type"] for field in schema.get("fields", ()))
        yield from (schema[name] for name in ("items", "values") if name in schema)
