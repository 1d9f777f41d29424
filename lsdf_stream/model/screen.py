"""The screen of outages: the loadings after each, in blocks so that its memory stays small."""

from collections.abc import Iterable, Iterator
from functools import partial
from itertools import compress
from typing import NamedTuple

import numpy as np

from lsdf_stream.errors import InputError, IslandingError, UnsupportedError
from lsdf_stream.model.answers import Basis, Screen, ScreenedOutage, weakest
from lsdf_stream.model.arrays import Floats
from lsdf_stream.model.contingency import Contingency, Outage, contingency_of
from lsdf_stream.model.learned_network import BranchFlows, LearnedNetwork
from lsdf_stream.model.loss_change import LossDrawing
from lsdf_stream.model.outages import network_basis
from lsdf_stream.model.prediction import State
from lsdf_stream.model.rows import branch_of
from lsdf_stream.model.switching import Switched, Trips

_BLOCK_VALUES = 1 << 17  # branches x outages that stay in cache together
_MOST_IN_BLOCK = 64
WORSENED = 0.01  # of the rating: an overload that grows by less is not laid on the outage


class Watched:
    """The rows that have a rating. Their flows are given as shares of it, positive from the from bus."""

    def __init__(self, model: LearnedNetwork, ratings: dict[str, float]) -> None:
        rating = np.array([ratings.get(branch_of(row), np.nan) for row in model.rows])
        self.rows = np.flatnonzero(model.known_rows & np.isfinite(rating))
        if not len(self.rows):
            raise UnsupportedError("no metered branch has a rating; add ratings to the network")
        self.rating = rating[self.rows]
        self._branch, self._sign = model.branch[self.rows], model.sign[self.rows]
        self.names = [model.dc.branch_ids[branch] for branch in self._branch]
        unwatched = np.setdiff1d(np.flatnonzero(model.dc.closed), self._branch)
        self.unrated = tuple(model.dc.branch_ids[branch] for branch in unwatched)

    def shares(self, flows: Floats) -> Floats:
        """Of flows by row (watched rows x 1)."""
        return np.asarray(self._sign * flows[self.rows] / self.rating)[:, None]

    def after(self, flows: Floats, middle: Floats, loss: Floats) -> Floats:
        """Of the same flows after changes by branch (watched rows x cases)."""
        shares = loss[self._branch]
        shares *= self._sign[:, None] / 2
        shares += middle[self._branch]
        shares /= self.rating[:, None]
        shares += self.shares(flows)
        return shares


class Block(NamedTuple):
    """Outages that were worked out together. `outages` is None if all of them split the grid."""

    outages: Trips | Switched | None
    bases: list[Basis]
    splitting: list[str]


def sweep(model: LearnedNetwork, before: BranchFlows, outages: Iterable[Outage] | None) -> Iterator[Block]:
    """Go through these outages, or through every single one."""
    singles, others = _sorted_out(model, outages)
    size = int(np.clip(_BLOCK_VALUES // len(model.position), 1, _MOST_IN_BLOCK))
    drawing = LossDrawing(model, model.dc, before.injections)
    for start in range(0, len(singles), size):
        names, branches = zip(*singles[start : start + size], strict=True)
        trips = Trips(model, np.array(branches), names, drawing)
        yield Block(trips if trips.names else None, _bases(trips, before), trips.splitting)
    for outage in others:
        try:
            switched = Switched(model, outage, before.injections)
        except IslandingError:
            yield Block(None, [], [outage.name])
        else:
            yield Block(switched, _bases(switched, before), [])


class Screening:
    """A screen under way. Going through it does the work, a block at a time, so a caller can rest between."""

    def __init__(
        self, model: LearnedNetwork, state: State, ratings: dict[str, float], outages: Iterable[Outage] | None
    ) -> None:
        self._state, self._watched = state, Watched(model, ratings)
        self._before = model.flows_in(state)
        self._blocks = sweep(model, self._before, outages)
        self._ranked: list[ScreenedOutage] = []
        self._splitting: list[str] = []

    def __iter__(self) -> Iterator[None]:
        for block in self._blocks:
            self._splitting += block.splitting
            if block.outages:
                self._ranked += self._judge(block.outages, block.bases)
            yield

    def result(self) -> Screen:
        for _ in self:
            pass
        ranked = sorted(self._ranked, key=lambda each: -each.loading)
        guessed = bool(ranked) and all(each.basis == "unsupported" for each in ranked)
        basis = weakest("unsupported" if guessed else "network", self._state.basis)
        return Screen(tuple(ranked), tuple(self._splitting), self._watched.unrated, basis)

    def _judge(self, outages: Trips | Switched, bases: list[Basis]) -> Iterator[ScreenedOutage]:
        watched, state = self._watched, self._state
        shares = watched.after(state.flows, *outages.change(self._before))
        after, before = np.abs(shares), np.abs(watched.shares(state.flows))
        overloads: list[dict[str, float]] = [{} for _ in bases]
        rows, cases = np.nonzero(after > np.where(before > 1, before + WORSENED, 1))
        for k in np.argsort(-after[rows, cases]):
            overloads[cases[k]].setdefault(watched.names[rows[k]], float(after[rows[k], cases[k]]))
        for case, row in enumerate(after.argmax(axis=0)):
            yield ScreenedOutage(
                outage=outages.names[case],
                branch=watched.names[row],
                mw=float(shares[row, case] * watched.rating[row]),
                loading=float(after[row, case]),
                loading_before=float(before[row, 0]),
                overloads=overloads[case],
                basis=weakest(bases[case], state.basis),
            )


def _bases(outages: Trips | Switched, before: BranchFlows) -> list[Basis]:
    checks = (partial(outages.require_support, case, before) for case in range(len(outages.names)))
    return [network_basis(check, extrapolate=True) for check in checks]


def _sorted_out(
    model: LearnedNetwork, outages: Iterable[Outage] | None
) -> tuple[list[tuple[str, int]], list[Contingency]]:
    """The outages of one branch, as a name and a position, and all others."""
    if isinstance(outages, str | Contingency):
        raise InputError("give a list of outages, even for one")
    network = model.network
    singles, others = [], []
    for given in _single_outages(model) if outages is None else outages:
        if isinstance(given, str) and given in model.position and given not in network.open_branches:
            singles.append((given, model.position[given]))
            continue
        outage = contingency_of(given)
        # A list outlives the topology for which it was made, so what has happened already is passed over.
        opening = [name for name in outage.open if not _parts(model, name) <= network.open_branches]
        closing = [name for name in outage.close if _is_open_or_unknown(model, name)]
        if (
            len(opening) == 1
            and opening[0] in model.position
            and not (closing or outage.plants or outage.pickup)
        ):
            singles.append((outage.name, model.position[opening[0]]))
        elif opening or closing or outage.plants:
            others.append(outage.with_switching(opening, closing))
    return singles, others


def _parts(model: LearnedNetwork, name: str) -> set[str]:
    return set(model.network.windings.get(name, (name,)))


def _is_open_or_unknown(model: LearnedNetwork, name: str) -> bool:
    known = model.position.keys() | {switch.id for switch in model.network.switches}
    return not _parts(model, name) <= known - model.network.open_branches


def _single_outages(model: LearnedNetwork) -> Iterable[str]:
    """Each branch in service. A three-winding transformer trips whole, and a line that dangles is out."""
    network, dc = model.network, model.dc
    internal = set(network.internal_buses)
    real_buses = model.placement @ np.array([bus not in internal for bus in network.buses], dtype=float)
    degree = np.bincount(np.r_[dc.from_node[dc.closed], dc.to_node[dc.closed]], minlength=dc.node_count)
    dead_end = (real_buses == 0) & (degree == 1)
    live = dc.closed & ~dead_end[dc.from_node] & ~dead_end[dc.to_node]
    names = (branch.transformer or branch.id for branch in compress(network.branches, live))
    return dict.fromkeys(names)
