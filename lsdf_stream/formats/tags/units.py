"""Units of active power, as tag maps and exports write them."""

import re
from collections.abc import Iterable

_MEGAWATTS = {
    name + plural: size
    for size, names in {1e-6: "w watt", 1e-3: "kw kilowatt", 1.0: "mw megawatt", 1e3: "gw gigawatt"}.items()
    for name in names.split()
    for plural in ("", "s" * (len(name) > 2))
}
_UNIT = re.compile(r"(?<![a-z])([kmg]|kilo|mega|giga)(w|watts?)h?\b|^\W*(w|watts?|[km]?(va?r?|a))\W*$", re.I)
_BRACKETS = re.compile(r"[\[(]([^][()]{1,12})[\])]$")

UNIT_NAMES = ("unit", "units", "uom", "engunits", "unitsabbreviation")  # of a column or a field, squeezed


def unit_names(beside: Iterable[str]) -> tuple[str, ...]:
    """The names under which to look for a unit. None beside a multiplier, with which CIM's W may be MW."""
    return () if any("multiplier" in name.casefold() for name in beside) else UNIT_NAMES


def megawatts(unit: str) -> float | None:
    """The MW in one of this unit, or None if it is no unit of active power.

    >>> megawatts("[kW]"), megawatts("Mvar")
    (0.001, None)
    """
    return _MEGAWATTS.get(unit.strip(" []()").casefold())


def split_unit(name: str) -> tuple[str, str]:
    """A column's name, and what stands in brackets at its end.

    >>> split_unit("G1.P [kW]"), split_unit("G1.P")
    (('G1.P', 'kW'), ('G1.P', ''))
    """
    match = _BRACKETS.search(name)
    return (name[: match.start()].strip(), match[1].strip()) if match else (name, "")


def mentions_unit(text: str) -> bool:
    return bool(_UNIT.search(text))
