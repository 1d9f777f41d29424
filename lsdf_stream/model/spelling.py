"""Unicode can write `ü` as one character or as two. Both look the same, so they are the same id."""

from collections.abc import Iterable
from dataclasses import replace
from unicodedata import normalize

import numpy as np

from lsdf_stream.model.arrays import Floats, positions
from lsdf_stream.model.rows import branch_of
from lsdf_stream.model.snapshots import Snapshots


def composed(text: str) -> str:
    """The one form that all spellings of a text share.

    >>> composed("Su\\u0308d") == "Süd"
    True
    """
    return normalize("NFC", text)


class Spellings:
    """Gives each id the spelling in which it was first seen. The `known` ids come before any block's."""

    def __init__(self, known: Iterable[str] = ()) -> None:
        self._first: dict[str, str] = {}
        for name in known:
            self.spell(name)

    def apply(self, block: Snapshots) -> Snapshots:
        ids = (block.buses, block.rows, block.switches, block.controls)
        if all("".join(names).isascii() for names in ids):
            return block
        buses, injections = _merged(map(self.spell, block.buses), block.injections)
        rows, flows = _merged(map(self._spell_row, block.rows), block.flows)
        switches, closed = _merged(map(self.spell, block.switches), block.closed)
        controls, control_values = _merged(map(self.spell, block.controls), block.control_values)
        return replace(
            block,
            buses=buses,
            injections=injections,
            rows=rows,
            flows=flows,
            switches=switches,
            closed=closed,
            controls=controls,
            control_values=control_values,
        )

    def spell(self, name: str) -> str:
        return name if name.isascii() else self._first.setdefault(composed(name), name)

    def _spell_row(self, row: str) -> str:
        return row.removesuffix(branch_of(row)) + self.spell(branch_of(row))


def _merged(names: Iterable[str], values: Floats) -> tuple[tuple[str, ...], Floats]:
    """One column for each id. Where two of its columns disagree, the value is missing."""
    written = tuple(names)
    ids = tuple(dict.fromkeys(written))
    if len(ids) == len(written):
        return ids, values
    low, high = np.full((2, len(ids), len(values)), np.nan)
    np.fmin.at(low, positions(written, ids), values.T)
    np.fmax.at(high, positions(written, ids), values.T)
    return ids, np.where(low == high, low, np.nan).T
