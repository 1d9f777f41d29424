"""The cells that hold measurements and their quality codes, in wide and long tables alike."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np

from lsdf_stream.errors import InputError
from lsdf_stream.formats.placing import placed
from lsdf_stream.formats.tables.proposals import propose_good_code
from lsdf_stream.formats.tables.sheets.numbers import NumberColumns
from lsdf_stream.formats.tables.sheets.sheet import Rows, Sheet
from lsdf_stream.formats.tables.source import TableSource
from lsdf_stream.formats.tags.quality import code_of, is_good
from lsdf_stream.formats.tags.switches import state_number
from lsdf_stream.formats.tags.translator import NOT_A_STATUS
from lsdf_stream.model.arrays import Flags, Floats, Indices


class ValueCells:
    def __init__(self, sheet: Sheet, columns: Sequence[int], source: TableSource) -> None:
        self.numbers = NumberColumns(sheet, columns, source.options.decimal, source.options.missing_words)
        self._columns = np.array(columns, dtype=np.intp)
        self._translator = source.translator

    def read(self, rows: Rows, slots: Indices, wanted: Flags | None = None) -> Floats:
        """Rows x columns, NaN where not `wanted`. `slots` says which tag a cell is of. Both broadcast."""
        statuses = np.isin(slots, list(self._translator.plain_switches))
        worded = np.isin(slots, list(self._translator.worded_switches))
        numeric = wanted if not worded.any() else ~worded & (True if wanted is None else wanted)
        values = self.numbers.read(rows, statuses=statuses, wanted=numeric)
        if worded.any():
            cells = rows.cells.columns(self._columns)
            own = worded & cells.filled()
            texts, which = cells[own].distinct()
            values[own] = np.array([state_number(text) for text in texts])[which]
        if wanted is not None:
            values = np.where(wanted, values, np.nan)
        if statuses.any():
            wrong = np.argwhere(statuses & (values != 0) & (values != 1) & ~np.isnan(values))
            if len(wrong):
                cause = f"the status {values[tuple(wrong[0])]:g} {NOT_A_STATUS}"
                raise InputError(cause, place=rows.place(int(wrong[0][0])))
        return values


def of_good_quality(
    rows: Rows, columns: Mapping[str, int | Indices], wanted: Flags, source: TableSource
) -> Flags:
    """Which of the `wanted` cells are good. `columns` gives, by name, where each cell has its codes."""
    codes, which = rows.combinations(list(columns.values()))
    good = np.zeros(len(codes), dtype=bool)
    counts = np.bincount(which[wanted])
    for k in np.flatnonzero(counts).tolist():
        code = code_of(dict(zip(columns, codes[k], strict=True)), source.options)
        with placed(partial(rows.first_place, which, k)):
            try:
                good[k] = is_good(code, source.options)
            except InputError:
                if len(columns) == 1:
                    propose_good_code(
                        {own: int(n) for (own,), n in zip(codes, counts, strict=False)}, source.notes
                    )
                raise
    return good[which] & wanted


def conversion(source: TableSource, slot: int, unit: str) -> float:
    """The factor to MW for a unit that stands in or under the header."""
    if (factor := source.translator.conversion(slot, unit)) is None:
        raise InputError(
            f"{source.translator.tags[slot]!r} is in {unit!r}, which is none of W, kW, MW and GW; "
            "a tag map can give the scale that converts it"
        )
    if unit:
        source.notes.understood["units"] = "as the file gives them"
    return factor
