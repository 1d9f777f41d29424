"""From a key or value in Schema Registry's wire format to the plain bytes that the decoders read.

A frame is a zero byte and the schema's id in four bytes. Newer serializers can put the id, or a
one and the schema's 16-byte GUID, in a header instead. No JSON or MessagePack map starts with zero.
"""

from collections.abc import Sequence
from contextlib import suppress
from typing import Literal
from uuid import UUID

import msgspec

from lsdf_stream.config import Config
from lsdf_stream.errors import InputError
from lsdf_stream.feed.log import Headers, Record
from lsdf_stream.formats.limits import check_size
from lsdf_stream.formats.text.decoding import read_text
from lsdf_stream.service.schemas.avro import AvroSchema, NoAvroError
from lsdf_stream.service.schemas.registry import Registry, RegistryError, SchemaId

_FRAME_BYTES = 5
_KEY_HEADER, _VALUE_HEADER = "__key_schema_id", "__value_schema_id"
_NO_PROTOBUF = "Protobuf is not supported; send JSON or Avro"

_Schema = AvroSchema | Literal["JSON"]


class Unframer:
    """`prepare` fetches the schemas of a batch, so that an outage never falls inside one."""

    def __init__(self, config: Config) -> None:
        own, self._limits = config.schema_registry, config.limits
        self._needs_keys = config.tags.grid is None
        self._registry = Registry(own.url, own, config.kafka.timeout_seconds / 3) if own.url else None
        self._schemas: dict[SchemaId, _Schema] = {}
        self._refusals: dict[SchemaId, InputError] = {}
        for number, path in own.schemas.items():
            try:
                self._schemas[number] = AvroSchema(read_text(path), (), self._limits.max_nesting)
            except InputError as error:
                raise InputError(error.cause, place=error.place or str(path)) from None

    def forget_refusals(self) -> None:
        """A schema that the registry lacked may be there by now."""
        self._refusals.clear()

    def prepare(self, records: Sequence[Record]) -> tuple[int, str | None]:
        """How many of the records can be read now, and why the next cannot."""
        for count, record in enumerate(records if self._registry else ()):
            key = record.key if self._needs_keys else None
            for data, header in ((record.value, _VALUE_HEADER), (key, _KEY_HEADER)):
                try:
                    if frame := _frame(data, record.headers, header):
                        self._fetch(frame[0])
                except (RegistryError, NoAvroError) as error:
                    return count, str(error)
        return len(records), None

    def _fetch(self, name: SchemaId) -> None:
        if self._registry is None or name in self._schemas or name in self._refusals:
            return
        found = self._registry.schema(name)
        try:
            if found is None:
                raise InputError("the registry does not have it", reason="unknown_format")
            if found.kind == "AVRO":
                self._schemas[name] = AvroSchema(found.text, found.referenced, self._limits.max_nesting)
            elif found.kind == "JSON":
                self._schemas[name] = "JSON"
            else:
                cause = _NO_PROTOBUF if found.kind == "PROTOBUF" else f"{found.kind:.40} is not supported"
                raise InputError(cause, reason="unknown_format")
        except InputError as error:
            self._refusals[name] = error

    def value(self, record: Record) -> bytes | None:
        """JSON for a framed value, and any other as it is. Raises InputError."""
        if not (frame := _frame(record.value, record.headers, _VALUE_HEADER)):
            return record.value
        name, payload = frame
        check_size(payload, self._limits)
        schema = self._schemas.get(name)
        if isinstance(schema, AvroSchema):
            return msgspec.json.encode(schema.decode(payload))
        if refusal := self._refusals.get(name):
            raise InputError(f"the message has schema {name}: {refusal.cause}", reason=refusal.reason)
        if schema or (payload.lstrip()[:1], payload.rstrip()[-1:]) in ((b"{", b"}"), (b"[", b"]")):
            return payload
        raise InputError(
            f"the message has schema {name}, and is not JSON. For Avro, set schema_registry.url or "
            f"schema_registry.schemas. {_NO_PROTOBUF}",
            reason="unknown_format",
        )

    def key(self, record: Record) -> bytes | None:
        """A framed key names the grid if it is a string. Any other leaves that to the field `grid`."""
        if not (frame := _frame(record.key, record.headers, _KEY_HEADER)):
            return record.key
        schema, name = self._schemas.get(frame[0]), None
        with suppress(InputError, msgspec.MsgspecError, UnicodeError):
            if isinstance(schema, AvroSchema):
                name = schema.decode(frame[1])
            else:
                name = msgspec.json.decode(frame[1], type=str)
        return name.encode(errors="replace") if isinstance(name, str) else None


def _frame(data: bytes | None, headers: Headers, header: str) -> tuple[SchemaId, bytes] | None:
    """The schema's id and the payload, or None for what has no frame."""
    if data is None:
        return None
    for name, value in headers:
        if name == header and value:
            if (value[0], len(value)) == (0, _FRAME_BYTES):
                return int.from_bytes(value[1:]), data
            if (value[0], len(value)) == (1, 17):
                return UUID(bytes=value[1:]), data
    if len(data) >= _FRAME_BYTES and data[0] == 0:
        return int.from_bytes(data[1:_FRAME_BYTES]), data[_FRAME_BYTES:]
    return None
