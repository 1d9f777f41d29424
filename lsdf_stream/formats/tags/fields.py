"""Finding the readings in a JSON message, however deep they lie and whatever else it holds."""

from collections.abc import Iterator
from typing import NamedTuple

from lsdf_stream.errors import InputError
from lsdf_stream.formats.left_out import LeftOutFields
from lsdf_stream.formats.limits import shorten
from lsdf_stream.formats.options import Conventions
from lsdf_stream.formats.tags.quality import USUAL_FLAGS
from lsdf_stream.formats.tags.units import unit_names
from lsdf_stream.formats.text.words import squeeze

Fields = dict[str, object]

_CACHED_KEYS = 10_000


class _Plan(NamedTuple):
    """For objects with one list of keys: the name by which each used key is known, and the other keys.

    Such an object `is_whole` if it is a reading without any field from outside.
    """

    names: dict[str, str]
    others: tuple[str, ...]
    is_whole: bool


class FieldFinder:
    """Gives each reading's fields under their configured names. Letter case does not matter.

    An object that is no whole reading passes its fields on to the readings inside it, as a tag's name
    is to its list of values, or a scan's time to its tags.
    """

    def __init__(self, conventions: Conventions, left_out: LeftOutFields) -> None:
        self._left_out = left_out
        self._values, self._times = conventions.value_fields, conventions.time_fields
        self._required = [*conventions.tag_fields, *self._times]
        self._wanted = [*self._required, *self._values, *conventions.quality_fields]
        self._needs_quality = conventions.needs_quality
        self._implied = ("quality", *USUAL_FLAGS) if conventions.implies_flags else ()
        self._parents = {
            squeeze(name[:k]) for name in self._wanted for k, mark in enumerate(name) if mark == "."
        }
        self._plans: dict[tuple[str, ...], _Plan] = {}
        self._cached_keys = 0

    def readings(self, node: object, outer: Fields | None = None) -> Iterator[Fields]:
        if isinstance(node, list):
            for item in node:
                yield from self.readings(item, outer)
            return
        if not isinstance(node, dict):
            raise InputError(f"a reading is a JSON object, not {shorten(node)}", reason="invalid_field")
        body = self._opened(node) if self._parents else node
        plan = self._plan(body)
        fields = {name: body[key] for key, name in plan.names.items()}
        if outer:
            fields = outer | fields
        if plan.is_whole and not isinstance(fields[self._values[0]], dict | list):  # by far the usual case
            if plan.others:
                self._left_out.add(plan.others)
            yield fields
            return
        absent = [name for name in self._required if name not in fields]
        values = [fields[name] for name in self._values if name in fields]
        if values and not absent and not self._is_series(values[0]):
            self._left_out.add(plan.others)
            yield fields
            return
        inner = [key for key, value in body.items() if self._holds_value(value)]
        is_empty_series = len(absent) == 1 and not values and [] in body.values()
        if not inner and not is_empty_series:
            cause = f"the field {(absent or self._values)[0]!r} is absent; the fields are "
            raise InputError(cause + shorten(list(body), 120), reason="invalid_field")
        self._left_out.add(key for key in plan.others if key not in inner and body[key] not in ([], {}))
        fields = {name: value for name, value in fields.items() if name not in self._values}
        for key in inner:
            yield from self.readings(body[key], fields)

    def _is_series(self, value: object) -> bool:
        """A value may be an object, such as a state with its name, but then it has no time of its own."""
        if isinstance(value, dict):
            return self._times[0] in self._plan(value).names.values()
        return isinstance(value, list) and self._holds_value(value)

    def _holds_value(self, node: object) -> bool:
        if isinstance(node, dict):
            names = self._plan(self._opened(node)).names.values()
            return any(name in self._values for name in names) or any(map(self._holds_value, node.values()))
        return isinstance(node, list) and any(map(self._holds_value, node))

    def _opened(self, node: Fields, prefix: str = "") -> Fields:
        """With `data.value` in place of `data`, where some configured name reaches into it."""
        opened: Fields = {}
        for key, value in node.items():
            if isinstance(value, dict) and squeeze(prefix + key) in self._parents:
                opened |= self._opened(value, f"{prefix}{key}.")
            else:
                opened[prefix + key] = value
        return opened

    def _plan(self, body: Fields) -> _Plan:
        keys = tuple(body)
        if (plan := self._plans.get(keys)) is None:
            if self._cached_keys > _CACHED_KEYS:
                self._plans, self._cached_keys = {}, 0
            self._cached_keys += 1 + len(keys) + sum(map(len, keys)) // 32
            spelled = {squeeze(key): key for key in keys}
            found = {name: name if name in body else spelled.get(squeeze(name)) for name in self._wanted}
            if not self._needs_quality and "quality" not in body and "quality" not in self._required:
                found.pop("quality", None)  # in another spelling it is implied, like the flags
            names = {key: name for name, key in found.items() if key is not None}
            for word in (*self._implied, *unit_names(keys)):
                if word in spelled:
                    names.setdefault(spelled[word], spelled[word])
            is_whole = {*self._required, self._values[0]} <= set(names.values())
            plan = self._plans[keys] = _Plan(names, tuple(key for key in keys if key not in names), is_whole)
        return plan
