"""Transfer capacity: how much more can be moved until a branch reaches its rating."""

from collections.abc import Iterable
from math import inf

import numpy as np

from lsdf_stream.errors import UnsupportedError
from lsdf_stream.model.answers import Basis, Capacity, weakest
from lsdf_stream.model.arrays import Floats
from lsdf_stream.model.contingency import Outage
from lsdf_stream.model.learned_network import NEGLIGIBLE, LearnedNetwork
from lsdf_stream.model.prediction import State
from lsdf_stream.model.screen import Watched, sweep
from lsdf_stream.model.switching import Switched
from lsdf_stream.model.transfers import Transfer, require_in_network, require_one_island, rerouting, stepped

_ROUNDING = 1e-6  # MW on a branch for each MW moved


def transfer_capacity(
    model: LearnedNetwork,
    state: State,
    unit: Transfer,
    ratings: dict[str, float],
    outages: Iterable[Outage] | None,
    extrapolate: bool,
) -> Capacity:
    require_in_network(unit)
    watched = Watched(model, ratings)
    before = model.flows_in(state)
    step = stepped(model, state, before, unit)
    mw, branch, _ = _limit(watched, watched.shares(state.flows), watched.shares(unit.flows))
    outage: str | None = None
    basis: Basis = "data"
    splitting, unsupported = [], []
    for cases, bases, split in sweep(model, before, outages):
        splitting += split
        if cases is None or _cuts_off(cases, unit):
            splitting += cases.names if cases else []
            continue
        unsupported += [name for name, each in zip(cases.names, bases, strict=True) if each == "unsupported"]
        change = cases.change(before)
        factors = watched.after(unit.flows, *rerouting(cases, change, step))
        least, limiting, case = _limit(watched, watched.after(state.flows, *change), factors)
        if least < mw:
            mw, branch, outage, basis = least, limiting, cases.names[case], bases[case]
    if basis == "unsupported" and not extrapolate:
        raise UnsupportedError(f"the outage of {outage!r} limits {unit.question}, and its flows are a guess")
    basis = weakest(basis, unit.basis, state.basis)
    return Capacity(max(mw, 0.0), branch, outage, tuple(splitting), tuple(unsupported), basis)


def _limit(watched: Watched, shares: Floats, factors: Floats) -> tuple[float, str | None, int]:
    """The least room in MW, its branch and its case. It is negative where a branch is overloaded already."""
    room = 1 - shares * np.sign(factors)
    # An overload that stands anyway does not forbid a transfer which hardly touches it.
    matters = np.abs(factors) * watched.rating[:, None] > np.where(room < 0, NEGLIGIBLE, _ROUNDING)
    mw = np.divide(room, np.abs(factors), out=np.full(room.shape, inf), where=matters)
    row, case = np.unravel_index(mw.argmin(), mw.shape)
    return float(mw[row, case]), watched.names[row] if matters.any() else None, int(case)


def _cuts_off(outages: object, unit: Transfer) -> bool:
    """An idle bus may be cut off without harm, unless the transfer needs it."""
    try:
        if isinstance(outages, Switched):
            require_one_island(outages.dc, unit.injections)
    except UnsupportedError:
        return True
    return False
