"""Array types, the lookup of ids, and small operations on dense and sparse matrices."""

from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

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


def scaled(
    matrix: sparse.csr_array, rows: Floats | None = None, columns: Floats | None = None
) -> sparse.csr_array:
    """`diag(rows) @ matrix @ diag(columns)`, at a tenth of the cost of the two products."""
    values = matrix.data if rows is None else matrix.data * np.repeat(rows, np.diff(matrix.indptr))
    values = values if columns is None else values * columns[matrix.indices]
    return sparse.csr_array((values, matrix.indices.copy(), matrix.indptr.copy()), shape=matrix.shape)


def factorised(matrix: sparse.sparray, pivoting: float = 0.01) -> SuperLU:
    """The LU factors of a sparse matrix whose pattern is symmetric, or nearly so."""
    options = {"SymmetricMode": True}
    return splu(sparse.csc_array(matrix), "MMD_AT_PLUS_A", diag_pivot_thresh=pivoting, options=options)


def probe_rows(size: Floats, most: int = 64) -> Indices:
    """A sample of rows, from the largest to the smallest, on which choices are tried cheaply."""
    return np.argsort(-size.astype(np.float32), kind="stable")[:: len(size) // most + 1]
