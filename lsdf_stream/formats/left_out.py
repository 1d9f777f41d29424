"""The fields of JSON messages that nothing reads. Each is named once, since it may be a quality code."""

from collections.abc import Iterable
from typing import Any, Generic, TypeVar

import msgspec

from lsdf_stream.errors import name_some

_MOST_FIELDS = 100
_LONGEST_NAME = 60
_Parsed = TypeVar("_Parsed")


class LeftOutFields:
    def __init__(self) -> None:
        self.names: dict[str, None] = {}
        self._told = 0

    def add(self, names: Iterable[str]) -> None:
        for name in names:
            if name not in self.names and len(self.names) < _MOST_FIELDS:
                self.names[name[:_LONGEST_NAME]] = None

    def warnings(self) -> list[str]:
        """A sentence on the fields that no earlier call has named, if there are any."""
        fresh, self._told = list(self.names)[self._told :], len(self.names)
        return [f"fields were left out: {name_some(fresh, _MOST_FIELDS)}"] if fresh else []


class FieldWatch(Generic[_Parsed]):
    """Decodes one kind of message and notes its unknown fields, at no cost while none is new."""

    def __init__(self, decoder: Any, kind: type[_Parsed], left_out: LeftOutFields) -> None:
        self._decoder, self._kind, self._left_out = decoder, kind, left_out
        self._lenient, self._keys = decoder(kind), decoder(dict[str, msgspec.Raw])
        self._others: dict[str, None] = {}
        self._strict = self._strict_decoder()

    def decode(self, data: bytes) -> _Parsed:
        body: _Parsed
        try:
            body = self._strict.decode(data)
        except msgspec.ValidationError:
            body = self._lenient.decode(data)
            others = [key for key in self._keys.decode(data) if key not in self._kind.__annotations__]
            self._left_out.add(others)
            self._others.update(dict.fromkeys(others[:_MOST_FIELDS]))
            self._strict = self._strict_decoder() if len(self._others) < _MOST_FIELDS else self._lenient
        return body

    def _strict_decoder(self) -> Any:
        names = {f"other_{k}": name for k, name in enumerate(self._others)}
        fields = [(name, msgspec.Raw, msgspec.Raw()) for name in names]
        try:
            return self._decoder(
                msgspec.defstruct(
                    "Strict", fields, bases=(self._kind,), rename=names, forbid_unknown_fields=True
                )
            )
        except ValueError:  # msgspec takes no field name that needs escaping
            return self._lenient
