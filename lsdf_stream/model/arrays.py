"""Array types, and the lookup of ids that every alignment rests on."""

from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]
Indices = NDArray[np.intp]
Times = NDArray[np.datetime64]

TILE = 1 << 16  # values that stay in cache through several passes over them


def positions(wanted: Iterable[str], among: Sequence[str]) -> Indices:
    """Where each wanted id stands, or -1 where it is absent."""
    index = {name: position for position, name in enumerate(among)}
    return np.array([index.get(name, -1) for name in wanted], dtype=np.intp)


def median(table: Floats) -> Floats:
    """Of each column's known values, and 0 for a column with none."""
    ordered, known = np.sort(table, axis=0), np.count_nonzero(~np.isnan(table), axis=0)
    columns = np.arange(table.shape[1])
    middle: Floats = ordered[(known - 1) // 2, columns] + ordered[known // 2 % len(table), columns]
    return np.nan_to_num(middle / 2)
