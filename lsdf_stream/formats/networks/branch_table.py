"""A network as a table of branches."""

import csv
from pathlib import Path

from lsdf_stream.errors import InputError
from lsdf_stream.formats.limits import DEFAULT_LIMITS, check_ids
from lsdf_stream.formats.options import DecimalMark
from lsdf_stream.formats.placing import placed
from lsdf_stream.formats.tables.sheets.records import Record, RecordTable
from lsdf_stream.formats.text.decoding import spreadsheet_safe
from lsdf_stream.model.network import Branch, Network

_TABLE = RecordTable(
    required=("branch", "from_bus", "to_bus", "r_pu", "x_pu"),
    optional=("shift_degrees", "closed"),
    numeric=("r_pu", "x_pu", "shift_degrees", "closed"),
    other_names={
        "status": "closed",
        "in_service": "closed",
        "shift": "shift_degrees",
        "phase_shift": "shift_degrees",
    },
    statuses=("closed",),
)


def read_branch_table(
    path: Path | str, encoding: str | None = None, decimal: DecimalMark | None = None
) -> Network:
    branches = []
    for record in _TABLE.read(Path(path), encoding, decimal):
        with placed(record.place):
            branches.append(_branch(record))
    with placed(str(path)):
        return Network(tuple(branches))


def write_branch_table(path: Path | str, network: Network) -> None:
    """The optional columns are written only if some branch needs them."""
    if network.fused:
        raise InputError("a branch table cannot hold buses that closed switches fuse", place=str(path))
    plain = all(branch.closed and not branch.shift_degrees for branch in network.branches)
    header = (*_TABLE.required, *(() if plain else _TABLE.optional))
    with Path(path).open("w", encoding="utf-8", newline="") as file:
        writer = csv.writer(file, lineterminator="\n")
        writer.writerow(header)
        for branch in network.branches:
            ids = map(spreadsheet_safe, (branch.id, branch.from_bus, branch.to_bus))
            numbers = (
                "" if v is None else float(v) for v in (branch.r_pu, branch.x_pu, branch.shift_degrees)
            )
            writer.writerow((*ids, *numbers, int(branch.closed))[: len(header)])


def _branch(record: Record) -> Branch:
    name, from_bus, to_bus = record.text("branch"), record.text("from_bus"), record.text("to_bus")
    check_ids((name, from_bus, to_bus), DEFAULT_LIMITS)
    closed = record.number("closed", 1)
    if closed not in (0, 1):
        raise InputError(f"closed is {closed:g}, which is neither 1 nor 0")
    impedance = record.number("r_pu"), record.number("x_pu")
    return Branch(name, from_bus, to_bus, *impedance, record.number("shift_degrees", 0.0), bool(closed))
