"""Every status against the flow on its branch."""

from collections import defaultdict
from collections.abc import Iterator, Sequence

import numpy as np

from lsdf_stream.errors import counted, name_some
from lsdf_stream.formats.tags.targets import TagMap
from lsdf_stream.model.arrays import positions
from lsdf_stream.model.dc import DcModel
from lsdf_stream.model.network import Network
from lsdf_stream.model.rows import FROM, TO
from lsdf_stream.model.snapshots import Snapshots, format_time
from lsdf_stream.model.spelling import composed
from lsdf_stream.study.check.finding import Finding

# Flows are counted in classes that double, since what counts as no flow shows only at the end.
_EDGES_MW = 2.0 ** np.arange(-1, 13)
_METER_NOISE_MW = 2.0
_METER_NOISE_SHARE = 0.03  # of a flow that the branch often has
_IDLE_SNAPSHOTS = 5
_MOST_NAMED = 8
_OPEN, _CLOSED = 0, 1

_SWITCH = np.dtype(
    [
        ("flows", "i8", (2, len(_EDGES_MW) + 1)),  # by status and class
        ("known", "i8"),
        ("last", "f8"),
        ("changes", "i8"),
        ("largest", "f8"),  # flow while open
        ("largest_at", "M8[us]"),
    ]
)


class StatusWatch:
    """Tallies snapshots in memory that does not grow with their number."""

    def __init__(self) -> None:
        self._branches: dict[str, int] = {}
        self._tallies = np.zeros(0, _SWITCH)

    def add(self, block: Snapshots) -> None:
        if not block.switches or not len(block):
            return
        columns = [self._branches.setdefault(name, len(self._branches)) for name in block.switches]
        fresh = np.zeros(len(self._branches) - len(self._tallies), _SWITCH)
        fresh["last"] = np.nan
        self._tallies = np.concatenate([self._tallies, fresh])
        own, closed = self._tallies[columns], block.closed

        # The smaller end, so that one meter that is stuck or charges the line does not contradict.
        padded = np.abs(np.column_stack([block.flows, np.full(len(block), np.nan)]))
        ends = (
            padded[:, positions((end + name for name in block.switches), block.rows)] for end in (FROM, TO)
        )
        flows = np.fmin(*ends)
        compared = ~np.isnan(flows + closed)
        cells = (
            np.nonzero(compared)[1],
            closed[compared].astype(np.intp),
            np.digitize(flows[compared], _EDGES_MW),
        )
        shape = own["flows"].shape
        own["flows"] += np.bincount(np.ravel_multi_index(cells, shape), minlength=own["flows"].size).reshape(
            shape
        )

        while_open = np.where(compared & (closed == _OPEN), flows, 0)
        larger = while_open.max(axis=0) > own["largest"]
        own["largest"][larger] = while_open.max(axis=0)[larger]
        own["largest_at"][larger] = block.timestamps[while_open.argmax(axis=0)][larger]

        states = np.vstack([own["last"], closed])
        sources = np.where(np.isnan(states), 0, np.arange(len(states))[:, None])
        states = np.take_along_axis(states, np.maximum.accumulate(sources), axis=0)
        own["changes"] += (states[1:] + states[:-1] == 1).sum(axis=0)
        own["known"] += (~np.isnan(closed)).sum(axis=0)
        own["last"] = states[-1]
        self._tallies[columns] = own

    def findings(self, network: Network | None = None, tag_map: TagMap | None = None) -> Iterator[Finding]:
        if not self._branches:
            return
        tags, carrying, idle = _tags_by_branch(tag_map), [], []
        for name, own in zip(self._branches, self._tallies, strict=True):
            against, closed_idle = _contradictions(own)
            if against:
                carrying.append(_carries_power(name, own, against, tags[composed(name)]))
            elif closed_idle:
                idle.append(name)
        for text in carrying[:_MOST_NAMED]:
            yield Finding("statuses", text, True)
        if len(carrying) > _MOST_NAMED:
            yield Finding("statuses", f"{len(carrying) - _MOST_NAMED:,} more read open but carry power", True)
        if idle:
            meshed = _meshed(idle, network)
            cause = "the status is stuck, or a switch in series is not fed"
            if meshed:
                yield Finding("statuses", f"closed but without flow: {name_some(meshed)}; {cause}", True)
            elif network is None:
                text = (
                    f"closed but without flow: {name_some(idle)}; unless it leads to an idle plant, {cause}"
                )
                yield Finding("statuses", text)
        if blank := [
            name for name, own in zip(self._branches, self._tallies, strict=True) if not own["known"]
        ]:
            text = (
                f"no known status for {name_some(blank)}; look at the tag map's closed_value and open_value"
            )
            yield Finding("statuses", text, True)
        if not carrying and not idle:
            compared = int(self._tallies["flows"].any(axis=(1, 2)).sum())
            yield Finding("statuses", f"agree with the flows, for the {compared:,} that have a flow")


def _contradictions(own: np.void) -> tuple[int, bool]:
    """How often the branch reads open with power on it, and whether it often reads closed with none."""
    opened, closed = own["flows"]
    against = int(opened[_first_class_with_power(own) :].sum())
    # A status and a flow may be a scan apart at each switching.
    allowed = own["changes"] if 2 * against < opened.sum() or opened.sum() == 1 else 0
    # A flow that passes through zero is as often just above it.
    idle = closed[0] >= _IDLE_SNAPSHOTS + own["changes"] and closed[0] > 3 * closed[1:4].sum()
    return against if against > allowed else 0, bool(idle)


def _first_class_with_power(own: np.void) -> int:
    counts = np.cumsum(own["flows"].sum(axis=0))
    often = _EDGES_MW[min(int(np.searchsorted(counts, 0.9 * counts[-1])), len(_EDGES_MW) - 1)]
    return int(np.searchsorted(_EDGES_MW, max(_METER_NOISE_MW, _METER_NOISE_SHARE * often))) + 1


def _carries_power(name: str, own: np.void, count: int, tags: Sequence[str]) -> str:
    text = (
        f"{name!r} reads open but carries power in {counted(count, 'snapshot')}, such as "
        f"{own['largest']:,.1f} MW at {format_time(own['largest_at'])}"
    )
    if own["flows"][_CLOSED, _first_class_with_power(own) :].sum() <= own["changes"]:
        remedy = "swap closed_value and open_value (without them, they are 1 and 0)"
        whose = f"for {name_some(tags)} in the tag map" if tags else "in a tag map"
        return f"{text}, and none when it reads closed. The status looks inverted: {remedy} {whose}"
    if len(tags) > 1:
        remedy = "give them one name in the tag map's column `parallel`"
        return f"{text}. If some of {name_some(tags)} are in parallel, {remedy}"
    return f"{text}. The status is wrong, or is that of one of several parallel breakers"


def _tags_by_branch(tag_map: TagMap | None) -> defaultdict[str, list[str]]:
    tags = defaultdict(list)
    for tag, targets in tag_map.targets.items() if tag_map else ():
        for branch in {target.id for target in targets if target.quantity == "closed"}:
            tags[composed(branch)].append(tag)
    return tags


def _meshed(branches: Sequence[str], network: Network | None) -> list[str]:
    """Those that lie in a loop. The only branch to a plant carries nothing whenever the plant stops."""
    if network is None:
        return []
    model = DcModel(network.with_open(network.open_branches - set(branches)))
    found = zip(branches, positions(branches, model.branch_ids).tolist(), strict=True)
    return [name for name, position in found if position >= 0 and not model.splits_without(position)]
