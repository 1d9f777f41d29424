"""Rows: a row is one end of one branch, named `flow_from/ID` or `flow_to/ID`."""

from collections.abc import Sequence

from lsdf_stream.model.arrays import Indices, positions

INJECTION = "injection/"
FROM = "flow_from/"
TO = "flow_to/"
CONTROL = "control/"


def branch_of(row: str) -> str:
    return row.partition("/")[2]


def other_ends(rows: Sequence[str]) -> Indices:
    """For each row, the position of its branch's other end, or -1 where the feed lacks it."""
    return positions(((TO if row.startswith(FROM) else FROM) + branch_of(row) for row in rows), rows)
