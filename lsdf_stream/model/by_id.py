"""Numbers by id as callers give them, in a mapping or a pandas Series, checked and put in order."""

from collections import Counter
from collections.abc import Iterable, Sequence
from math import isfinite
from typing import Any, Protocol

import numpy as np

from lsdf_stream.errors import InputError, name_some
from lsdf_stream.model.arrays import Floats, positions


class ById(Protocol):
    """A mapping from ids to numbers, or a pandas Series."""

    def items(self) -> Iterable[tuple[Any, Any]]: ...


def numbers(values: ById, kind: str) -> dict[str, float]:
    """The same as a plain dict of finite numbers. `kind` names the ids in an error, such as `bus`."""
    if not hasattr(values, "items"):
        raise InputError(f"give values by {kind} as a mapping or a Series, not {type(values).__name__}")
    pairs = list(values.items())
    require_distinct([name for name, _ in pairs], kind)
    if broken := [name for name, value in pairs if not _is_finite(value)]:
        raise InputError(f"the value at {kind} {name_some(broken)} is not a finite number")
    return {name: float(value) for name, value in pairs}


def vector(values: ById, ids: Sequence[str], kind: str, grid: str, *, absent: float = 0.0) -> Floats:
    """The values in the order of `ids`."""
    given = numbers(values, kind)
    ordered = np.full(len(ids), absent)
    found = positions(given, ids)
    if unknown := [name for name, position in zip(given, found, strict=True) if position < 0]:
        raise InputError(f"grid {grid!r} has no {kind} {name_some(sorted(unknown, key=str))} (ids are text)")
    ordered[found] = list(given.values())
    return ordered


def shares(keys: str | ById) -> dict[str, float]:
    """A bus or shift keys, as weights by bus that add up to 1."""
    weights = {keys: 1.0} if isinstance(keys, str) else numbers(keys, "bus")
    if (total := sum(weights.values())) <= 0:
        raise InputError(f"shift keys must add up to more than zero: {weights!r}")
    return {bus: weight / total for bus, weight in weights.items()}


def require_distinct(ids: Iterable[str], kind: str) -> None:
    if repeated := [name for name, count in Counter(ids).items() if count > 1]:
        raise InputError(f"{kind} {name_some(repeated)} is given twice")


def _is_finite(value: Any) -> bool:
    try:
        return isfinite(float(value))
    except (TypeError, ValueError):
        return False
