"""Tags that have had no value yet, and so keep the sum of their bus missing."""

from collections.abc import Collection, Mapping, Sequence

import numpy as np

from lsdf_stream.errors import counted, name_some
from lsdf_stream.model.arrays import Floats, positions

_REMEDY = (
    "in the tag map, give an idle unit the default 0 (in a column `default`), or a tag that is not "
    "needed the quantity ignore"
)


class SilentTags:
    """Counts the snapshots that a bus lost before one of its tags had a value, while others had one.

    Args:
        buses: the slots that add up to each bus.
        tags: the tag of each slot.
    """

    def __init__(self, buses: Mapping[str, Sequence[int]], tags: Sequence[str]) -> None:
        sums = {bus: slots for bus, slots in buses.items() if len(slots) > 1}
        self._buses = list(sums)
        self._slots = np.array([slot for slots in sums.values() for slot in slots], dtype=np.intp)
        self._bus_of = np.repeat(np.arange(len(sums)), [len(slots) for slots in sums.values()] or 0)
        self._tags = [tags[slot] for slot in self._slots.tolist()]
        self._heard, self._told = np.zeros((2, len(self._slots)), dtype=bool)
        self._lost = np.zeros(len(self._slots), dtype=np.int64)

    def watch(self, values: Floats, buses: Sequence[str], injections: Floats) -> None:
        if self._heard.all() or not len(values):
            return
        present = ~np.isnan(values[:, self._slots])
        starts = np.flatnonzero(np.diff(self._bus_of, prepend=-1))
        partial = np.logical_or.reduceat(present, starts, axis=1)
        partial &= np.isnan(injections[:, positions(self._buses, buses)])
        heard = np.logical_or.accumulate(present) | self._heard
        self._lost += (partial[:, self._bus_of] & ~heard).sum(axis=0)
        self._heard = heard[-1]

    def never_heard(self, but: Collection[int] = ()) -> str | None:
        """A sentence on the tags that have taken their bus out of every snapshot, `but` for some slots."""
        silent = ~self._heard & (self._lost > 0) & ~np.isin(self._slots, list(but))
        return self._sentence(np.flatnonzero(silent).tolist())

    def fresh(self, least: int) -> list[str]:
        """A sentence on the tags that have cost at least so many snapshots, and were not named before."""
        terms = np.flatnonzero((self._lost >= least) & ~self._told)
        self._told[terms] = True
        return list(filter(None, [self._sentence(terms.tolist())]))

    def _sentence(self, terms: list[int]) -> str | None:
        if not terms:
            return None
        buses = name_some(dict.fromkeys(self._buses[self._bus_of[term]] for term in terms))
        tags = name_some(dict.fromkeys(self._tags[term] for term in terms))
        count = counted(int(self._lost[terms].max()), "snapshot")
        return f"the injection of {buses} is missing in {count} as {tags} had no value; {_REMEDY}"
