"""The ids of a pandapower network's buses, branches and couplers.

A row's plain id is its name or its index. The `origin_id` that a converter has left takes its place,
and the plain id then stays as an alias.
"""

from collections import Counter
from collections.abc import Iterable
from itertools import chain
from typing import Any

import pandas as pd

WINDINGS = ("hv", "mv", "lv")
Ids = dict[str, list[str]]  # for each table, the id of each row


def ids_of_buses(table: Any) -> tuple[list[str], list[str]]:
    """The plain ids, and those that are used."""
    plain = _names(table) or list(map(str, table.index))
    return plain, _with_origins({"bus": table}, {"bus": plain})["bus"]


def ids_of_elements(tables: dict[str, Any], couplers: Any) -> tuple[Ids, Ids]:
    """The same for the tables of branches, and under `coupler` for the switches without impedance."""
    plain = _branch_ids(tables)
    taken, named = set(with_windings(plain)), _names(couplers)
    plain["coupler"] = named if named and taken.isdisjoint(named) else [f"switch_{k}" for k in couplers.index]
    return plain, _with_origins(tables | {"coupler": couplers}, plain)


def with_windings(ids: Ids) -> list[str]:
    """All ids, with each three-winding transformer's replaced by those of its windings."""
    windings = [f"{name}_{side}" for name in ids["trafo3w"] for side in WINDINGS]
    return list(chain.from_iterable((ids | {"trafo3w": windings}).values()))


def aliases(plain: Iterable[str], used: Iterable[str]) -> tuple[tuple[str, str], ...]:
    return tuple((alias, name) for alias, name in zip(plain, used, strict=True) if alias != name)


def _with_origins(tables: dict[str, Any], plain: Ids) -> Ids:
    """An `origin_id` counts only if no other row has it, whether as such or as its plain id."""
    origins = {
        name: list(map(text, table.origin_id)) if "origin_id" in table else [None] * len(table)
        for name, table in tables.items()
    }
    pairs = {name: list(zip(origins[name], plain[name], strict=True)) for name in tables}
    uses = Counter(one for rows in pairs.values() for pair in rows for one in set(pair))
    return {
        name: [origin if origin and uses[origin] == 1 else own for origin, own in rows]
        for name, rows in pairs.items()
    }


def _names(table: Any) -> list[str] | None:
    """The table's names, if every row has one of its own."""
    names = [name for name in map(text, table.name) if name]
    return names if len(set(names)) == len(table) else None


def text(cell: Any) -> str | None:
    if pd.isna(cell):
        return None
    return (f"{cell:.15g}" if isinstance(cell, float) else str(cell).strip()) or None


def _branch_ids(tables: dict[str, Any]) -> dict[str, list[str]]:
    numbered = {name: [f"{name}_{index}" for index in table.index] for name, table in tables.items()}
    named = {name: _names(table) or numbered[name] for name, table in tables.items()}
    uses = Counter(chain.from_iterable(named.values()))
    return {
        name: ids if all(uses[one] == 1 for one in ids) else numbered[name] for name, ids in named.items()
    }
