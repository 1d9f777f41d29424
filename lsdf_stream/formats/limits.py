"""How large an input may be. Each default is well above real use."""

import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass

from lsdf_stream.errors import InputError

_CONTROL = re.compile(r"[\x00-\x1f\x7f-\x9f\ud800-\udfff]")


@dataclass(frozen=True)
class Limits:
    """
    Attributes:
        max_message_bytes: the size of one message, or of one line of a `.jsonl` file.
        max_nesting: the depth of objects and arrays in a JSON message.
        max_buses, max_branches: how many a message or a table may name.
        max_id_length: characters in an id, a tag or a topology label.
        max_grid_length: characters in a grid's name.
    """

    max_message_bytes: int = 16 << 20
    max_nesting: int = 16
    max_buses: int = 20_000
    max_branches: int = 40_000
    max_id_length: int = 256
    max_grid_length: int = 128

    @property
    def max_values(self) -> int:
        """An injection for each bus; two flows and a status for each branch; and the controls."""
        return self.max_buses + 3 * self.max_branches + self.max_controls

    @property
    def max_controls(self) -> int:
        """A control costs the memory that a bus does."""
        return self.max_buses


DEFAULT_LIMITS = Limits()


def check_size(message: bytes, limits: Limits) -> None:
    if len(message) > limits.max_message_bytes:
        raise InputError(
            f"the message has {len(message):,} bytes, and the limit is {limits.max_message_bytes:,}",
            reason="too_large",
        )


def check_grid_name(name: str, limits: Limits = DEFAULT_LIMITS) -> None:
    _check_names([name], "the grid's name", limits.max_grid_length, "invalid_grid")


def check_ids(ids: Iterable[str], limits: Limits, what: str = "the id") -> None:
    _check_names(ids, what, limits.max_id_length, "invalid_id")


def check_count(ids: Collection[object], most: int, what: str) -> None:
    if len(ids) > most:
        raise InputError(f"there are {len(ids):,} {what}, and the limit is {most:,}", reason="too_many_ids")


def shorten(value: object, most: int = 60) -> str:
    """Quote a value from the input in an error, however long it is."""
    text = repr(value)
    return text if len(text) <= most else f"{text[:most]}..."


def _check_names(names: Iterable[str], what: str, longest: int, reason: str) -> None:
    for name in names:
        if not name:
            raise InputError(f"{what} is empty", reason=reason)
        if len(name) > longest:
            raise InputError(f"{what} {shorten(name)} is longer than {longest} characters", reason=reason)
        if not name.isprintable() and _CONTROL.search(name):
            raise InputError(f"{what} {shorten(name)} holds a control character", reason=reason)
