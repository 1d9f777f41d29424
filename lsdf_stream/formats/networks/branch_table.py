"""A network as a table with a row for each branch or switch."""

import csv
from collections.abc import Iterable
from dataclasses import asdict
from io import StringIO
from pathlib import Path
from typing import Any

from lsdf_stream.errors import InputError
from lsdf_stream.formats.limits import DEFAULT_LIMITS, check_ids
from lsdf_stream.formats.options import DecimalMark
from lsdf_stream.formats.placing import placed
from lsdf_stream.formats.stored.replacing import replacing
from lsdf_stream.formats.tables.sheets.records import Record, RecordTable
from lsdf_stream.formats.text.decoding import spreadsheet_safe
from lsdf_stream.model.network import Branch, Network, Switch

_IMPEDANCES = ("r_pu", "x_pu")
# The other optional columns, and what an empty cell stands for.
_DEFAULTS = {
    "shift_degrees": 0.0,
    "closed": True,
    "rating_mw": None,
    "name": None,
    "transformer": None,
    "degrees_per_tap": None,
    "tap_position": 0.0,
    "switch": False,
}
_TABLE = RecordTable(
    required=("branch", "from_bus", "to_bus"),
    optional=(*_IMPEDANCES, *_DEFAULTS),
    numeric=(*_IMPEDANCES, *(name for name in _DEFAULTS if name not in ("name", "transformer"))),
    other_names=dict.fromkeys(("status", "in_service"), "closed")
    | dict.fromkeys(("shift", "phase_shift"), "shift_degrees")
    | dict.fromkeys(("r", "resistance", "r_ohm", "br_r"), "r_pu")
    | dict.fromkeys(("x", "reactance", "x_ohm", "br_x"), "x_pu"),
    statuses=("closed", "switch"),
)


def read_branch_table(
    path: Path | str, encoding: str | None = None, decimal: DecimalMark | None = None
) -> Network:
    elements = []
    for record in _TABLE.read(Path(path), encoding, decimal):
        with placed(record.place):
            elements.append(_element(record))
    branches = tuple(each for each in elements if isinstance(each, Branch))
    switches = tuple(each for each in elements if isinstance(each, Switch))
    stars = tuple(dict.fromkeys(branch.to_bus for branch in branches if branch.transformer))
    with placed(str(path)):
        return Network(branches, internal_buses=stars, switches=switches)


def write_branch_table(path: Path | str, network: Network) -> None:
    write_rows(Path(path), _rows(network))


def branch_table_text(network: Network) -> str:
    return _csv(_rows(network))


def write_rows(path: Path, rows: Iterable[Iterable[Any]]) -> None:
    with replacing(path) as file:
        file.write(_csv(rows).encode())


def _csv(rows: Iterable[Iterable[Any]]) -> str:
    text = StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(_cell, row) for row in rows)
    return text.getvalue()


def _rows(network: Network) -> list[list[Any]]:
    """An optional column is there only if some row needs it. Fused buses get a closed switch."""
    links = (Switch(f"{start}={end}", start, end) for start, end in network.fused)
    rows = [asdict(branch) for branch in network.branches]
    rows += [asdict(switch) | {"switch": True} for switch in (*network.switches, *links)]
    needed = [name for name, usual in _DEFAULTS.items() if any(row.get(name, usual) != usual for row in rows)]
    columns = ("from_bus", "to_bus", *_IMPEDANCES, *needed)
    return [["branch", *columns], *([row.get(name) for name in ("id", *columns)] for row in rows)]


def _cell(value: Any) -> str | float | None:
    if isinstance(value, str):
        return spreadsheet_safe(value)
    return None if value is None else int(value) if isinstance(value, bool) else float(value)


def _element(record: Record) -> Branch | Switch:
    ids = record.text("branch"), record.text("from_bus"), record.text("to_bus")
    check_ids(ids, DEFAULT_LIMITS)
    closed, name = _flag(record, "closed", True), record.text("name", "") or None
    if _flag(record, "switch", False):
        if _number(record, "x_pu"):
            raise InputError("a switch has no reactance; leave x_pu empty, or make the row a branch")
        return Switch(*ids, closed, name)
    return Branch(
        *ids,
        r_pu=_number(record, "r_pu"),
        x_pu=_number(record, "x_pu"),
        shift_degrees=record.number("shift_degrees", 0.0),
        closed=closed,
        rating_mw=_number(record, "rating_mw") or None,
        name=name,
        transformer=record.text("transformer", "") or None,
        degrees_per_tap=_number(record, "degrees_per_tap"),
        tap_position=record.number("tap_position", 0.0),
    )


def _number(record: Record, column: str) -> float | None:
    return record.number(column) if record.text(column, "") else None


def _flag(record: Record, column: str, default: bool) -> bool:
    value = record.number(column, float(default))
    if value not in (0, 1):
        raise InputError(f"{column} is {value:g}, which is neither 1 nor 0")
    return bool(value)
