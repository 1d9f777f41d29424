"""The part of a history that lies between two times."""

from collections.abc import Iterable, Iterator
from datetime import date

import numpy as np

from lsdf_stream.errors import InputError
from lsdf_stream.formats.options import Conventions
from lsdf_stream.formats.placing import placed
from lsdf_stream.formats.text.times import EARLIEST, LATEST, find_zone, only_instant, parse_time
from lsdf_stream.model.snapshots import Snapshots, format_time

Moment = str | date | np.datetime64


def between(
    blocks: Iterable[Snapshots],
    start: Moment | None = None,
    end: Moment | None = None,
    conventions: Conventions | None = None,
) -> Iterator[Snapshots]:
    """The snapshots from `start` up to, but not including, `end`. Raises InputError if there are none.

    A bound that names no zone is in that of the `conventions`, like the data's own times.
    """
    if start is None and end is None:
        return iter(blocks)
    conventions = conventions or Conventions()
    with placed("the time range"):
        first = np.datetime64(EARLIEST if start is None else _micros(start, conventions), "us")
        last = np.datetime64(LATEST if end is None else _micros(end, conventions), "us")
        if first >= last:
            raise InputError(f"its start, {format_time(first)}, is not before its end, {format_time(last)}")
    return _select(blocks, first, last)


def _micros(moment: Moment, conventions: Conventions) -> int:
    if isinstance(moment, np.datetime64):
        moment = str(moment.astype("datetime64[us]"))
    stamp = parse_time(str(moment), conventions.date_order)
    return only_instant(stamp, find_zone(conventions.timezone))


def _select(blocks: Iterable[Snapshots], first: np.datetime64, last: np.datetime64) -> Iterator[Snapshots]:
    span: list[np.datetime64] = []
    found = False
    for block in filter(len, blocks):
        times = block.timestamps
        span = [min([times.min(), *span]), max([times.max(), *span])]
        if (inside := (times >= first) & (times < last)).any():
            found = True
            yield block if inside.all() else block[inside]
    if span and not found:
        raise InputError(
            f"no snapshot is in the time range; the data runs from {' to '.join(map(format_time, span))}"
        )
