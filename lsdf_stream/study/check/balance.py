"""Whether the values add up, and what that says about signs and units."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

import numpy as np

from lsdf_stream.errors import name_some
from lsdf_stream.formats.tags.readings import column_names
from lsdf_stream.model.arrays import Floats, Indices, positions
from lsdf_stream.model.dc import DcModel
from lsdf_stream.model.network import BASE_MVA, Network
from lsdf_stream.model.rows import FROM, TO, branch_of, other_ends
from lsdf_stream.model.snapshots import Snapshots
from lsdf_stream.study.check.finding import Finding
from lsdf_stream.study.check.survey import measured

_MOST_LOSS = 0.1  # of the power that is generated
_MOST_MISMATCH = 0.05  # of the power that passes through a bus
_LARGEST_MW = 20_000
_WILD = 5
_STAND_INS = (9999, 99999, 999999, 32767, 32768, 65535)
_FIX = "a tag map can turn signs"


def balance(sample: Snapshots, network: Network | None) -> Iterator[Finding]:
    if network:
        yield _shared_ids(sample, network)
    sample, wild = _without_wild_values(sample)
    if wild:
        yield wild
    buses, injections = measured(sample.buses, sample.injections)
    rows, flows = measured(sample.rows, sample.flows)
    if not buses or not rows:
        return
    usual = np.nanmedian(np.abs(np.hstack([injections, flows])), axis=0)
    if len(huge := np.flatnonzero(usual > _LARGEST_MW)):
        names = column_names(buses, rows, ())
        text = f"usually above {_LARGEST_MW:,} MW: {name_some(names[k] for k in huge)}"
        yield Finding("units", f"{text}; if that is kW, a tag map can convert it", True)
    totals = _Totals(injections)
    yield totals.finding()
    if (other_ends(rows) >= 0).any():
        alike = _ends_with_one_sign(rows, flows)
        yield _branch_ends(alike)
        # Which of their two ends is wrong is not known, so they would only mislead what follows.
        flows = np.where([branch_of(row) in alike for row in rows], np.nan, flows)
    nodes = _Nodes(network, buses, injections, rows, flows) if network else None
    if nodes and nodes.count:
        yield from nodes.findings()
    else:
        yield totals.likely_signs()


def _without_wild_values(sample: Snapshots) -> tuple[Snapshots, Finding | None]:
    """Values far above what any meter of the grid often shows, such as a historian's -9999."""
    values = np.hstack([sample.injections, sample.flows])
    sizes = np.nan_to_num(np.abs(values))
    wild = (sizes > _WILD * np.quantile(sizes, 0.75, axis=0).max(initial=0) + 1) | np.isin(sizes, _STAND_INS)
    if not wild.any():
        return sample, None
    names = column_names(sample.buses, sample.rows, ())
    numbers, counts = np.unique(values[wild], return_counts=True)
    text = (
        f"such as {numbers[counts.argmax()]:g}, in {name_some(names[k] for k in np.flatnonzero(wild.any(0)))}"
    )
    advice = "say --missing if it stands for no value" if counts.max() > 1 else "screening keeps them out"
    injections, flows = np.hsplit(np.where(wild, np.nan, values), [len(sample.buses)])
    tame = replace(sample, injections=injections, flows=flows)
    return tame, Finding("wild values", f"{text}; {advice}", bool(counts.max() > 1))


class _Totals:
    """The usual injection of each bus. Their sum is the grid's loss."""

    def __init__(self, injections: Floats) -> None:
        filled = np.where(np.isnan(injections), np.nanmean(injections, axis=0), injections)
        self._means = filled.mean(axis=0)
        self._net = float(np.median(filled.sum(axis=1)))
        self._gross = float(
            np.median(np.maximum(np.maximum(filled, 0).sum(1), np.maximum(-filled, 0).sum(1)))
        )
        self._share = self._net / self._gross if self._gross else 0.0
        self._doubt = float(filled.sum(axis=1).std() * 4 / np.sqrt(len(filled))) + 1e-3 * self._gross

    def finding(self) -> Finding:
        total = round(self._net, 1) + 0  # not -0.0
        text = f"injections usually add up to {total:,.1f} MW, {abs(self._share):.1%} of the power"
        if abs(self._share) > _MOST_LOSS:
            return Finding(
                "power balance", f"{text}; too much for losses: look for absent buses and wrong signs", True
            )
        if self._net < -self._doubt:
            return Finding("power balance", f"{text}; but losses cannot be negative", True)
        return Finding("power balance", text)

    def likely_signs(self) -> Finding:
        positive, negative = int((self._means > 0).sum()), int((self._means < 0).sum())
        if abs(self._share) > 0.9:
            return Finding(
                "signs", f"nearly all injections have one sign, but loads must be negative; {_FIX}", True
            )
        if abs(self._net) > self._doubt and abs(self._share) <= _MOST_LOSS:
            right, evidence = (
                self._net > 0,
                f"the injections add up to {'more' if self._net > 0 else 'less'} than 0",
            )
        elif max(positive, negative) > 1.5 * min(positive, negative):
            right, evidence = negative > positive, f"{negative} buses are negative and {positive} positive"
        else:
            return Finding("signs", "cannot be told from this data alone; --network would settle them")
        if right:
            return Finding("signs", f"likely generation-positive, as required: {evidence}")
        return Finding("signs", f"likely load-positive, but loads must be negative: {evidence}; {_FIX}", True)


def _ends_with_one_sign(rows: Sequence[str], flows: Floats) -> dict[str, None]:
    others = other_ends(rows)
    starts = [k for k, row in enumerate(rows) if row.startswith(FROM) and others[k] >= 0]
    near, far = flows[:, starts], flows[:, others[starts]]
    # A lightly loaded branch draws its losses from both ends, so the two must also be of one size.
    alike = np.nansum(np.abs(near - far), axis=0) < 0.2 * np.nansum(np.abs(near + far), axis=0)
    alike &= np.nanmax(np.abs(near), axis=0) > 1
    return dict.fromkeys(branch_of(rows[starts[k]]) for k in np.flatnonzero(alike))


def _branch_ends(alike: Collection[str]) -> Finding:
    if not alike:
        return Finding("branch ends", "the two ends of each branch have opposite signs, as required")
    text = f"both ends must count into the branch, but have one sign on {name_some(alike)}"
    return Finding("branch ends", f"{text}; {_FIX}", True)


def _shared_ids(sample: Snapshots, network: Network) -> Finding:
    branches = dict.fromkeys([*map(branch_of, sample.rows), *sample.switches])
    known, known_buses = {branch.id for branch in network.branches}, set(network.buses)
    fed = {*sample.buses, *network.internal_buses}
    strange = {
        "buses that the network lacks": [bus for bus in sample.buses if bus not in known_buses],
        "branches that the network lacks": [branch for branch in branches if branch not in known],
    }
    unfed = {
        "buses that the data lacks, taken as 0 MW": [bus for bus in network.buses if bus not in fed],
        "branches that the data lacks": [
            branch.id for branch in network.branches if branch.id not in branches
        ],
    }
    parts = [f"{what}: {name_some(ids)}" for what, ids in (strange | unfed).items() if ids]
    return Finding("network", "; ".join(parts) or "has the same buses and branches", any(strange.values()))


class _Nodes:
    """Kirchhoff's law at each node whose branches are all measured, at one end at least."""

    def __init__(
        self, network: Network, buses: Sequence[str], injections: Floats, rows: Sequence[str], flows: Floats
    ) -> None:
        model = DcModel(network)
        ends = _end_flows(network, rows, flows)
        end_buses = [*(b.from_bus for b in network.branches), *(b.to_bus for b in network.branches)]
        at_ends, at_buses = model.placement(end_buses), model.placement(buses)
        leaving, entering = at_ends @ ends.T, at_buses @ injections.T
        usable = ~np.isnan(leaving + entering)
        through = np.where(usable, at_ends @ np.abs(ends.T) + np.abs(entering), 0).sum(axis=1) / 2
        tolerance = _MOST_MISMATCH * through + 0.1 * usable.sum(axis=1)
        self._checked = usable.any(axis=1) & (at_ends.sum(axis=1) > 0)
        self._fits = np.nansum(np.abs(entering - leaving), axis=1) <= tolerance
        self._fits_reversed = np.nansum(np.abs(entering + leaving), axis=1) <= tolerance
        self.count = int(self._checked.sum())
        # A branch is reversed if turning its flow mends the nodes at both of its ends.
        nodes = model.nodes(end_buses)
        turned = np.nansum(np.abs((entering - leaving)[nodes] + 2 * ends.T), axis=1)
        mends = (self._checked & ~self._fits)[nodes] & (turned <= tolerance[nodes])
        is_reversed = mends.reshape(2, -1).all(axis=0)
        self._reversed = [network.branches[k].id for k in np.flatnonzero(is_reversed)]
        self._checked[nodes[np.tile(is_reversed, 2)]] = False
        self._names = dict(zip(model.nodes(network.buses[::-1]).tolist(), network.buses[::-1], strict=True))

    def findings(self) -> Iterator[Finding]:
        right = np.flatnonzero(self._checked & self._fits & ~self._fits_reversed)
        turned = np.flatnonzero(self._checked & ~self._fits & self._fits_reversed)
        wrong = np.flatnonzero(self._checked & ~self._fits & ~self._fits_reversed)
        if self._reversed:
            text = f"the flow runs against from_bus and to_bus on {name_some(self._reversed)}"
            yield Finding("directions", f"{text}; swap the two, or turn the sign in a tag map", True)
        if len(wrong):
            text = f"injection and flows disagree at {self._some(wrong)}; check meters and branch directions"
            yield Finding("bus balance", text, True)
        elif not self._reversed:
            yield Finding(
                "bus balance", f"the sizes of injection and flows agree at all {self.count:,} buses checked"
            )
        if len(turned) > len(right):
            text = "load-positive, or else every flow is reversed: injections run against the flows"
            yield Finding("signs", f"{text} at {len(turned):,} buses; {_FIX}", True)
        elif len(turned):
            yield Finding(
                "signs", f"the injection runs against the flows at {self._some(turned)}; {_FIX}", True
            )
        else:
            yield Finding(
                "signs", f"injections and flows run the same way at {len(right):,} buses, as required"
            )

    def _some(self, nodes: Indices) -> str:
        return name_some(self._names[int(node)] for node in nodes)


def _end_flows(network: Network, rows: Sequence[str], flows: Floats) -> Floats:
    """Snapshots x (from ends, then to ends). An end that is not measured follows from the other."""
    padded = np.column_stack([flows, np.full(len(flows), np.nan)])
    near, far = (padded[:, positions((end + b.id for b in network.branches), rows)] for end in (FROM, TO))
    resistance = np.array([branch.r_pu for branch in network.branches]) / BASE_MVA
    # Half the loss is close enough both for a real feed and for a lossless one, as from a market model.
    near, far = (
        np.where(np.isnan(own), resistance * other**2 / 2 - other, own)
        for own, other in ((near, far), (far, near))
    )
    out_of_service = np.tile([not branch.closed for branch in network.branches], 2)
    ends = np.hstack([near, far])
    return np.where(np.isnan(ends) & out_of_service, 0.0, ends)
