"""The engine's state as JSON values and arrays, and back. Type annotations drive both directions."""

from collections.abc import Iterator, Mapping
from dataclasses import fields, is_dataclass
from functools import cache
from types import UnionType
from typing import Any, Literal, TypeVar, Union, cast, get_args, get_origin, get_type_hints

import numpy as np
from numpy.typing import NDArray

Arrays = dict[str, NDArray[Any]]
T = TypeVar("T")


def flatten(root: object) -> tuple[list[Any], Arrays]:
    """A list of records, the root's last, that refer to each other and to the arrays by number.

    What is shared in memory is stored once, and is shared again when it is read.
    """
    records: list[Any] = []
    arrays: Arrays = {}
    numbers: dict[int, int | str] = {}

    def encode(value: Any) -> Any:
        if id(value) in numbers:
            return numbers[id(value)]
        if isinstance(value, np.ndarray):
            name = numbers[id(value)] = f"array{len(arrays)}"
            arrays[name] = value
            return name
        if is_dataclass(value):
            records.append({field.name: encode(getattr(value, field.name)) for field in fields(value)})
            numbers[id(value)] = len(records) - 1
            return len(records) - 1
        if isinstance(value, dict):
            return [[key, encode(item)] for key, item in value.items()]
        if isinstance(value, list | tuple | frozenset):
            items = sorted(value) if isinstance(value, frozenset) else list(value)
            return (
                items if all(type(item) in (int, str) for item in items) else [encode(item) for item in items]
            )
        return value.item() if isinstance(value, np.generic) else value

    encode(root)
    return records, arrays


def rebuild(kind: type[T], records: list[Any], arrays: Mapping[str, NDArray[Any]]) -> T:
    """The reverse of `flatten`. Only the classes that `kind` names in its annotations are made."""
    built: dict[int, Any] = {}

    def decode(hint: Any, value: Any) -> Any:
        origin, inner = get_origin(hint) or hint, get_args(hint)
        if origin in (Union, UnionType):
            return None if value is None else decode(inner[0], value)
        if origin is np.ndarray:
            return arrays[value]
        if is_dataclass(origin):
            if value not in built:
                hints = _hints(cast("type", origin))
                built[value] = _make(
                    origin, {name: decode(hints[name], each) for name, each in records[value].items()}
                )
            return built[value]
        if origin is dict:
            return {key: decode(inner[1], item) for key, item in value}
        if origin is tuple and inner[-1] is not Ellipsis:
            return tuple(decode(each, item) for each, item in zip(inner, value, strict=True))
        if origin in (list, tuple, frozenset):
            return origin(
                map(inner[0], value) if inner[0] in (int, str) else (decode(inner[0], item) for item in value)
            )
        return inner[inner.index(value)] if origin is Literal else origin(value)

    root: T = decode(kind, len(records) - 1)
    return root


def bytes_held(root: object) -> int:
    """The size of the arrays that can be reached from `root`."""
    return sum({id(array): array.nbytes for array in _arrays_in(root)}.values())


def _arrays_in(value: Any) -> Iterator[NDArray[Any]]:
    if isinstance(value, np.ndarray):
        yield value
    elif is_dataclass(value):
        for field in fields(value):
            yield from _arrays_in(getattr(value, field.name))
    elif isinstance(value, list) and value and not isinstance(value[0], int):
        for item in value:
            yield from _arrays_in(item)


def _make(kind: Any, values: dict[str, Any]) -> Any:
    """A field that an older state lacks gets its default."""
    later = {field.name: values.pop(field.name) for field in fields(kind) if not field.init}
    made = kind(**values)
    vars(made).update(later)
    return made


@cache
def _hints(kind: Any) -> dict[str, Any]:
    return get_type_hints(kind)
