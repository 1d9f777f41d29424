"""State as JSON values and arrays, and back. The schema names each field, and annotations give the types."""

from collections.abc import Iterator, Mapping
from dataclasses import MISSING, fields, is_dataclass
from functools import cache
from types import UnionType
from typing import Any, Literal, Union, get_args, get_origin, get_type_hints

import msgspec
import numpy as np
from numpy.typing import NDArray

from lsdf_stream.model.network import Network
from lsdf_stream.model.reactances import LoopSums

Arrays = dict[str, NDArray[Any]]
Schema = Mapping[type, Mapping[str, str]]  # for each class, the attribute that each stored key holds


class Encoder:
    """Records refer to each other and to arrays by number, so what is shared in memory is stored once."""

    def __init__(self, schema: Schema) -> None:
        self.records: list[Any] = []
        self.arrays: Arrays = {}
        self._schema = schema
        self._numbers: dict[int, int | str] = {}

    def encode(self, value: Any) -> Any:
        if id(value) in self._numbers:
            return self._numbers[id(value)]
        if isinstance(value, np.ndarray):
            name = self._numbers[id(value)] = f"array{len(self.arrays)}"
            self.arrays[name] = value
            return name
        if isinstance(value, Network):
            return msgspec.to_builtins(value, enc_hook=np.generic.item)
        if isinstance(value, LoopSums):
            return [self.encode(array) for array in value.packed()]
        if is_dataclass(value):
            keys = self._schema[type(value)]
            self.records.append({key: self.encode(getattr(value, name)) for key, name in keys.items()})
            self._numbers[id(value)] = len(self.records) - 1
            return len(self.records) - 1
        if isinstance(value, dict):
            return [[key, self.encode(item)] for key, item in value.items()]
        if isinstance(value, list | tuple | frozenset):
            items = sorted(value) if isinstance(value, frozenset) else value
            return [item if type(item) in (int, str) else self.encode(item) for item in items]
        return value.item() if isinstance(value, np.generic) else value


class Decoder:
    """Only the classes that the schema lists are made."""

    def __init__(self, schema: Schema, records: list[Any], arrays: Mapping[str, NDArray[Any]]) -> None:
        self._schema, self._records, self._arrays = schema, records, arrays
        self._built: dict[int, Any] = {}

    def decode(self, hint: Any, value: Any) -> Any:
        kind, inner = get_origin(hint) or hint, get_args(hint)
        if kind in (Union, UnionType):
            return None if value is None else self.decode(inner[0], value)
        if kind is np.ndarray:
            return self._arrays[value]
        if kind is Network:
            return msgspec.convert(value, Network)
        if kind is LoopSums:
            return LoopSums.unpacked(*(self._arrays[name] for name in value))
        if is_dataclass(kind):
            return self._record(kind, value)
        if kind is dict:
            return {key: self.decode(inner[1], item) for key, item in value}
        if kind is tuple and inner[-1] is not Ellipsis:
            return tuple(self.decode(each, item) for each, item in zip(inner, value, strict=True))
        if kind in (list, tuple, frozenset):
            return kind(
                map(inner[0], value)
                if inner[0] in (int, str)
                else (self.decode(inner[0], item) for item in value)
            )
        return inner[inner.index(value)] if kind is Literal else kind(value)

    def _record(self, kind: Any, number: int) -> Any:
        """A key that the record lacks leaves its field at the default."""
        if number not in self._built:
            record, hints = self._records[number], _hints(kind)
            values = {
                name: self.decode(hints[name], record[key])
                for key, name in self._schema[kind].items()
                if key in record
            }
            stored = (field for field in fields(kind) if field.name in values or field.default is MISSING)
            later = {field.name: values.pop(field.name) for field in stored if not field.init}
            self._built[number] = kind(**values)
            vars(self._built[number]).update(later)
        return self._built[number]


def bytes_held(root: object) -> int:
    """The size of the arrays that can be reached from `root`."""
    return sum({id(array): array.nbytes for array in _arrays_in(root)}.values())


def _arrays_in(value: Any) -> Iterator[NDArray[Any]]:
    if isinstance(value, np.ndarray):
        yield value
    elif isinstance(value, LoopSums):
        yield from value.loops.values()
    elif is_dataclass(value) and not isinstance(value, Network):
        for field in fields(value):
            yield from _arrays_in(getattr(value, field.name))
    elif isinstance(value, list) and value and not isinstance(value[0], int):
        for item in value:
            yield from _arrays_in(item)


@cache
def _hints(kind: Any) -> dict[str, Any]:
    return get_type_hints(kind)
