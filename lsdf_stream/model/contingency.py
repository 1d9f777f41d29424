"""What may happen to a grid: branches and couplers that open or close, and plants that trip."""

from collections.abc import Iterable
from copy import copy
from dataclasses import dataclass

from lsdf_stream.errors import InputError, name_some
from lsdf_stream.model.by_id import ById, numbers, shares

Ids = str | Iterable[str]


@dataclass(frozen=True, init=False)
class Contingency:
    """Changes that happen together.

    Args:
        open: branches, couplers or three-winding transformers that open.
        close: open ones that close.
        plants: buses that lose all that they inject, or the MW that each loses.
        pickup: the bus or the shift keys that make up for lost plants and for the change in losses.
            By default the other generating buses share a lost plant in proportion to their output.
        name: how results name it. By default it is made from the ids.

    >>> Contingency(["L1", "L2"]).name, Contingency(close="L3", plants={"B7": 400}).name
    ('L1 + L2', 'close L3 + plant B7')
    """

    open: tuple[str, ...]
    close: tuple[str, ...]
    plants: tuple[tuple[str, float | None], ...]
    pickup: tuple[tuple[str, float], ...]
    name: str

    def __init__(
        self,
        open: Ids = (),
        *,
        close: Ids = (),
        plants: Ids | ById = (),
        pickup: str | ById | None = None,
        name: str | None = None,
    ) -> None:
        opened, closed, lost = _ids(open), _ids(close), _plants(plants)
        if not (opened or closed or lost):
            raise InputError("an outage needs something that opens, closes or trips")
        if both := sorted(set(opened).intersection(closed)):
            raise InputError(f"{name_some(both)} cannot both open and close")
        parts = (*opened, *(f"close {each}" for each in closed), *(f"plant {bus}" for bus, _ in lost))
        keys = () if pickup is None else tuple(shares(pickup).items())
        vars(self).update(open=opened, close=closed, plants=lost, pickup=keys, name=name or " + ".join(parts))

    def with_switching(self, open: Ids, close: Ids) -> "Contingency":
        """The same, under the same name, with these ids opening and closing."""
        changed = copy(self)
        vars(changed).update(open=_ids(open), close=_ids(close))
        return changed


Outage = Ids | Contingency
"""One id, several ids that open together, or any contingency."""


def contingency_of(outage: Outage) -> Contingency:
    return outage if isinstance(outage, Contingency) else Contingency(outage)


def _ids(given: Ids) -> tuple[str, ...]:
    ids = tuple(given) if isinstance(given, Iterable) and not isinstance(given, str) else (given,)
    if wrong := [each for each in ids if not isinstance(each, str)]:
        raise InputError(f"{name_some(wrong)} is no id (ids are text)")
    return tuple(dict.fromkeys(map(str, ids)))


def _plants(given: Ids | ById) -> tuple[tuple[str, float | None], ...]:
    if not hasattr(given, "items"):
        return tuple((bus, None) for bus in _ids(given))
    lost = numbers(given, "bus")  # type: ignore[arg-type]
    if wrong := [bus for bus, mw in lost.items() if mw <= 0]:
        raise InputError(f"the plant at bus {name_some(wrong)} must lose more than 0 MW")
    return tuple(lost.items())
