"""Whether the data agrees with the network, by the same reconciliation that `fit` and the service use."""

from collections.abc import Iterator
from itertools import groupby

import numpy as np

from lsdf_stream.errors import name_some
from lsdf_stream.model.network import Network
from lsdf_stream.model.reconciliation import reconcile
from lsdf_stream.model.rows import branch_of
from lsdf_stream.model.snapshots import Snapshots
from lsdf_stream.study.check.finding import Finding
from lsdf_stream.study.check.survey import measured

_SNAPSHOTS = 64
_SUBJECTS = {"sign": "signs", "corrected": "corrections", "switched": "corrections", "disputed": "disputes"}
_REPORTED_WITH_THE_METERS = ("ends", "reversed")


def agreement(sample: Snapshots, network: Network | None) -> Iterator[Finding]:
    if network:
        yield _coverage(sample, network)
    stretch = _one_topology(sample)
    buses, injections = measured(stretch.buses, stretch.injections)
    rows, flows = measured(stretch.rows, stretch.flows)
    if not buses or not rows:
        return
    result = reconcile(network and _as_announced(network, stretch), buses, rows, injections, flows)
    for subject, sentence in result.findings.items():
        if subject not in _REPORTED_WITH_THE_METERS:
            yield Finding(_SUBJECTS.get(subject, "network"), sentence, True)
    if "sign" in result.findings:
        return
    if result.turned:
        text = f"the injection runs against the flows at {name_some(result.turned)}; a tag map can turn signs"
        yield Finding("signs", text, True)
    if wrong := [bus for bus in result.unbalanced if bus not in result.turned]:
        text = f"injection and flows disagree at {name_some(wrong)}; look at the meters and branches there"
        yield Finding("bus balance", text, True)
    elif result.balanced and not result.turned:
        yield Finding(
            "bus balance", f"injections and flows agree at all {len(result.balanced):,} buses checked"
        )


def unfed_buses(sample: Snapshots, network: Network) -> list[str]:
    fed = {*sample.buses, *network.internal_buses}
    return [bus for bus in network.buses if bus not in fed]


def _coverage(sample: Snapshots, network: Network) -> Finding:
    """Junctions, unmetered loads and unmetered branches are ordinary, so they are only listed."""
    metered = set(map(branch_of, sample.rows))
    known = {each.id for each in network.branches} | {each.id for each in network.switches}
    lists = {
        "buses without an injection": unfed_buses(sample, network),
        "branches without a meter": [branch.id for branch in network.branches if branch.id not in metered],
        "statuses that the network lacks": (
            strange := [name for name in sample.switches if name not in known]
        ),
    }
    parts = [f"{what}: {name_some(ids)}" for what, ids in lists.items() if ids]
    return Finding(
        "coverage", "; ".join(parts) or "the data has every bus and branch of the network", bool(strange)
    )


def _one_topology(sample: Snapshots) -> Snapshots:
    """The beginning of the longest run in which no status and no label changes."""
    keys = [
        (label, (closed == 0).tobytes())
        for label, closed in zip(sample.topologies, sample.closed, strict=True)
    ]
    runs = (list(run) for _, run in groupby(range(len(sample)), keys.__getitem__))
    return sample[np.array(max(runs, key=len)[:_SNAPSHOTS])]


def _as_announced(network: Network, stretch: Snapshots) -> Network:
    opened = {name for name, own in zip(stretch.switches, stretch.closed.T, strict=True) if (own == 0).any()}
    closed = {name for name, own in zip(stretch.switches, stretch.closed.T, strict=True) if (own == 1).any()}
    controls = dict(zip(stretch.controls, stretch.control_values[-1].tolist(), strict=True))
    return network.with_open((network.open_branches - closed) | opened).with_controls(controls)
