"""A schema registry with Confluent's REST API."""

import ssl
import time
from contextlib import suppress
from typing import NamedTuple
from urllib.parse import quote
from uuid import UUID

import msgspec

from lsdf_stream.config import SchemaRegistryConfig
from lsdf_stream.errors import InputError, LsdfError
from lsdf_stream.feed.http import HttpError, basic, fetch

SchemaId = int | UUID

_SCHEMA_NOT_FOUND = 40403
_PAUSE_SECONDS = 1.0


class RegistryError(LsdfError):
    """The registry gives no answer that settles anything. The message must wait."""


class Registered(NamedTuple):
    """`referenced` are the schemas that an Avro schema needs, each after those that it needs itself."""

    kind: str
    text: str
    referenced: list[str]


class _Reference(msgspec.Struct, frozen=True):
    subject: str
    version: int


class _Schema(msgspec.Struct, rename="camel"):
    schema: str
    schema_type: str | None = None
    references: list[_Reference] | None = None


class _Refusal(msgspec.Struct):
    error_code: int


class Registry:
    def __init__(self, url: str, config: SchemaRegistryConfig, timeout: float) -> None:
        self._url, self._timeout = url.rstrip("/"), timeout
        self._authorization = None
        if config.username and config.password:
            self._authorization = basic(config.username, config.password.get_secret_value())
        try:
            self._tls = ssl.create_default_context(cafile=config.tls_ca) if config.tls_ca else None
        except OSError as error:
            cause = f"schema_registry.tls_ca cannot be used: {error.strerror}"
            raise InputError(cause, place=str(config.tls_ca)) from None
        self._failure, self._ask_at = "", 0.0

    def schema(self, name: SchemaId) -> Registered | None:
        """None only on the registry's own word that it has no such schema. A bare 404 may be a wrong URL."""
        if time.monotonic() < self._ask_at:
            raise RegistryError(self._failure)
        try:
            found = self._get(f"schemas/{'guids' if isinstance(name, UUID) else 'ids'}/{name}")
            kind = found.schema_type or "AVRO"
            return Registered(kind, found.schema, self._referenced(found, set()) if kind == "AVRO" else [])
        except HttpError as error:
            with suppress(msgspec.MsgspecError, UnicodeError):
                if msgspec.json.decode(error.body, type=_Refusal).error_code == _SCHEMA_NOT_FOUND:
                    return None
            self._failure = f"the registry at {self._url} does not give schema {name}: {error}"
            self._ask_at = time.monotonic() + _PAUSE_SECONDS
            raise RegistryError(self._failure) from None

    def _referenced(self, schema: _Schema, seen: set[_Reference]) -> list[str]:
        texts = []
        for reference in schema.references or ():
            if reference not in seen:
                seen.add(reference)
                subject = quote(reference.subject, safe="")
                inner = self._get(f"subjects/{subject}/versions/{reference.version}?deleted=true")
                texts += [*self._referenced(inner, seen), inner.schema]
        return texts

    def _get(self, path: str) -> _Schema:
        body = fetch(f"{self._url}/{path}", self._authorization, self._timeout, tls=self._tls)
        try:
            return msgspec.json.decode(body, type=_Schema)
        except (msgspec.MsgspecError, UnicodeError):
            raise HttpError("its answer is no schema; is schema_registry.url right?") from None
