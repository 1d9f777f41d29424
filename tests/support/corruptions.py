"""The ways in which a network file and its feed come to disagree. Each returns the two, spoiled."""

from dataclasses import replace

import numpy as np

from lsdf_stream import Branch, InputError, LsdfError, fit
from lsdf_stream.model.dc import DcModel
from lsdf_stream.model.rows import branch_of
from lsdf_stream.study.operation.answers import ac_outage, ac_transfers, plant_pairs

_MW = 20.0  # of a transfer


def without_meters(data, ids):
    """The feed without these buses' injections and these branches' flows. `ids` is a pair of sets."""
    buses = [k for k, bus in enumerate(data.buses) if bus not in ids[0]]
    rows = [k for k, row in enumerate(data.rows) if branch_of(row) not in ids[1]]
    return replace(
        data,
        buses=tuple(data.buses[k] for k in buses),
        injections=data.injections[:, buses],
        rows=tuple(data.rows[k] for k in rows),
        flows=data.flows[:, rows],
    )


def changed(network, name, **fields):
    branches = (replace(branch, **fields) if branch.id == name else branch for branch in network.branches)
    return replace(network, branches=tuple(branches))


def without(network, name):
    return replace(network, branches=tuple(branch for branch in network.branches if branch.id != name))


def renamed_buses(network, names):
    branches = (
        replace(b, from_bus=names.get(b.from_bus, b.from_bus), to_bus=names.get(b.to_bus, b.to_bus))
        for b in network.branches
    )
    return replace(network, branches=tuple(branches))


def _any(rng, choices):
    return choices[rng.integers(len(choices))]


def _other_bus(network, rng, *taken):
    return _any(rng, [bus for bus in network.buses if bus not in taken])


def swapped_ends(network, data, rng):
    branch = _any(rng, network.branches)
    return changed(network, branch.id, from_bus=branch.to_bus, to_bus=branch.from_bus), data


def wrong_bus(network, data, rng):
    branch = _any(rng, network.branches)
    bus = _other_bus(network, rng, branch.from_bus, branch.to_bus)
    return changed(network, branch.id, **{_any(rng, ("from_bus", "to_bus")): bus}), data


def unmetered_on_wrong_bus(network, data, rng):
    spoiled, _ = wrong_bus(network, data, rng)
    return spoiled, without_meters(data, ((), {b.id for b in set(spoiled.branches) - set(network.branches)}))


def missing_branch(network, data, rng):
    return without(network, _any(rng, network.branches).id), data


def missing_unmetered_branch(network, data, rng):
    name = _any(rng, network.branches).id
    return without(network, name), without_meters(data, ((), {name}))


def branch_never_built(network, data, rng):
    start = _any(rng, network.buses)
    like = _any(rng, network.branches)
    extra = Branch("planned", start, _other_bus(network, rng, start), like.r_pu, like.x_pu)
    return replace(network, branches=(*network.branches, extra)), data


def said_to_be_open(network, data, rng):
    return changed(network, _any(rng, network.branches).id, closed=False), data


def exchanged_branch_ids(network, data, rng):
    first, second = (network.branches[k].id for k in rng.choice(len(network.branches), 2, replace=False))
    names = {first: second, second: first}
    return replace(
        network, branches=tuple(replace(b, id=names.get(b.id, b.id)) for b in network.branches)
    ), data


def exchanged_bus_ids(network, data, rng):
    first = _any(rng, network.buses)
    second = _other_bus(network, rng, first)
    return renamed_buses(network, {first: second, second: first}), data


def misspelt_bus(network, data, rng):
    bus = _any(rng, network.buses)
    return renamed_buses(network, {bus: f"{bus}?"}), data


def misspelt_branch(network, data, rng):
    name = _any(rng, network.branches).id
    return changed(network, name, id=f"{name}?"), data


def plant_at_wrong_bus(network, data, rng):
    """The feed books a plant's output to another bus."""
    plant = _any(rng, np.flatnonzero(np.median(data.injections, axis=0) > 1))
    other = _any(rng, np.delete(np.arange(len(data.buses)), plant))
    injections = data.injections.copy()
    injections[:, other] += injections[:, plant]
    injections[:, plant] = 0
    return network, replace(data, injections=injections)


def wrong_reactance(network, data, rng):
    branch = _any(rng, network.branches)
    return changed(network, branch.id, x_pu=branch.x_pu * _any(rng, (0.1, 0.3, 3, 10))), data


OF_TOPOLOGY = (
    swapped_ends,
    wrong_bus,
    unmetered_on_wrong_bus,
    missing_branch,
    missing_unmetered_branch,
    branch_never_built,
    said_to_be_open,
    exchanged_branch_ids,
    exchanged_bus_ids,
    misspelt_bus,
    misspelt_branch,
    plant_at_wrong_bus,
)
ALL = (*OF_TOPOLOGY, wrong_reactance)


class Questions:
    """Transfers and outages at the end of a run of operation, with an AC power flow's answers."""

    def __init__(self, run, count=12):
        grid, at = run.grid, len(run.truth) - 1
        self.rows, self.pairs = grid.rows, plant_pairs(grid, at, count)
        self.transfers = ac_transfers(grid, at, self.pairs, _MW).flows
        dc, flows = DcModel(run.network), np.abs(run.truth.flows[at, : len(run.network.branches)])
        # What a nearly idle branch sheds is mostly the effect of its reactive power.
        loaded = [k for k in np.flatnonzero(flows > np.median(flows)) if not dc.splits_without(k)]
        chosen = np.random.default_rng(0).permutation(loaded)[:count]
        self.outages = {dc.branch_ids[k]: (flows[k], ac_outage(grid, at, [dc.branch_ids[k]])) for k in chosen}

    def errors(self, factors):
        """Each answer's worst error as a share of the power moved, or NaN where it is refused."""
        errors = [
            self._error(lambda pair=pair: factors.transfer(*pair, _MW).flows, truth) / _MW
            for pair, truth in zip(self.pairs, self.transfers, strict=True)
        ]
        for name, (moved, truth) in self.outages.items():
            errors.append(self._error(lambda name=name: _outage_change(factors, name), truth) / moved)
        return np.array(errors)

    def errors_of_fit(self, data, network):
        """A fit that is refused gives no wrong answer."""
        try:
            return self.errors(fit(data, network))
        except InputError:
            return np.full(len(self.pairs) + len(self.outages), np.nan)

    def _error(self, ask, truth):
        try:
            answer = ask()
        except LsdfError:
            return np.nan
        return max(abs(answer[row] - mw) for row, mw in zip(self.rows, truth, strict=True) if row in answer)


def _outage_change(factors, name):
    before, after = factors.predict().flows, factors.post_outage_flows(branch=name).flows
    return {row: mw - before[row] for row, mw in after.items()}
