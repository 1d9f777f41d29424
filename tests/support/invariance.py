"""The same stream, learned whole and with all the disturbances that must change nothing."""

import json
from dataclasses import replace
from functools import cache

import numpy as np

from lsdf_stream import Network
from lsdf_stream.engine.learner import Learner
from lsdf_stream.engine.settings import Settings
from lsdf_stream.study.meters import meter_values, with_meter_values
from lsdf_stream.study.operation.faults import with_freezes, with_gross_errors, with_late_scans
from lsdf_stream.study.operation.network_file import with_errors
from lsdf_stream.study.operation.recipe import Operation
from lsdf_stream.study.operation.run import operate
from lsdf_stream.study.operation.scada import scada
from tests.support.dc_grids import DcGrid
from tests.support.learning import Run, with_noise_floor
from tests.support.scenarios import assert_same_sums

DISTURBANCES = ("blocks", "behind", "solves", "restarts")


def restarted(learner, network, **settings):
    meta, arrays = learner.state()
    copies = {name: array.copy("K") for name, array in arrays.items()}
    return Learner.restore("grid", Settings(**settings), network, json.loads(json.dumps(meta)), copies)


def disturbed(data, network, seed, kinds=DISTURBANCES, **settings):
    """Blocks of 1 to 100, most of them short. The other disturbances fall between them."""
    rng, run, start = np.random.default_rng(seed), Run(network, **settings), 0
    while start < len(data):
        size, (behind, solve, restart) = int(100 ** rng.random() ** 2), rng.random(3) < 0.4
        run.feed(data[start : start + size], behind=behind and "behind" in kinds)
        start += size
        if solve and "solves" in kinds:
            run.learner.solve("operator")
            _looked_at = run.learner.sums(), run.factors, run.status
        if restart and "restarts" in kinds:
            run.learner = restarted(run.learner, network, **settings)
    return run.finish()


def findings(run):
    """All events but those of publishing, which follow the solves."""
    events = (each for each in run.said.events if each.kind != "solve" and "retired" not in each.details)
    return [(each.kind, each.timestamp, each.message) for each in events]


def assert_learned_alike(run, other):
    assert findings(run) == findings(other)
    # A block's repeated timestamps are named before its other rejections.
    assert sorted(run.said.rejections) == sorted(other.said.rejections)
    for count in ("learned", "rejected", "repaired_values", "resets", "snapshots_in_topology", "topology"):
        assert getattr(run.status, count) == getattr(other.status, count), count
    assert_same_sums(run.learner, other.learner)


@cache
def operated(seed):
    """A day of operation with SCADA meters, which have gross errors, freezes, late scans and blanks."""
    run = operate("case14", 1, Operation(seed, outages_per_day=8, splits_per_day=1, phase_shifters=seed % 2))
    data = with_gross_errors(scada(run.truth, seed, open_noise_mw=0.3 * (seed % 2)), seed=seed)[0]
    data = with_late_scans(with_freezes(data, 4, seed)[0], 0.05, seed)[0]
    blank = np.random.default_rng(seed).random(data.flows.shape) < 0.005
    return replace(data, flows=np.where(blank, np.nan, data.flows)), with_errors(run.network)


def zonal(seed, count=300):
    """Whole MW between zones, each line at zero for some runs, and injections that are their exact sums."""
    rng, grid = np.random.default_rng(seed), DcGrid.meshed(7, seed)
    wander = np.cumsum(rng.normal(0, 8, (count, len(grid.lines))), axis=0)
    flows = np.round(5 * grid.dispatch(count, seed) @ grid.ptdf().T + wander)
    for _ in range(count // 20):
        start = rng.integers(count)
        flows[start : start + int(40 ** rng.random()), rng.integers(len(grid.lines))] = 0
    incidence = np.array([np.eye(7)[start] - np.eye(7)[end] for start, end, _ in grid.lines])
    data = grid.snapshots(flows @ incidence)
    endpoints = Network(tuple(replace(each, r_pu=None, x_pu=None) for each in grid.network.branches))
    return replace(data, rows=data.rows[: len(grid.lines)], flows=flows), endpoints


def unruly(seed):
    """Flags and labels that lead or lag, meters that come and go, and snapshots late, twice or not at all."""
    rng, grid = np.random.default_rng(seed), DcGrid.meshed(8, seed)
    spells = [(int(rng.integers(2, 60)), *rng.choice(grid.branches[:3], k % 2)) for k in range(10)]
    data = with_noise_floor(grid.stream(*spells, seed=seed), 0.2 * (seed % 2), rng)
    closed = np.array([~np.isin(grid.branches, out) for count, *out in spells for _ in range(count)])
    labels = np.roll([str(each.argmin() + each.all() * 9) for each in closed], rng.integers(-2, 5)).tolist()
    values, count = meter_values(data), len(data)
    for _ in range(12):
        start, meters = rng.integers(count), rng.choice(values.shape[1], rng.integers(1, 4))
        values[start : start + int(60 ** rng.random()), meters] = np.nan
    flags = np.roll(closed, rng.integers(-2, 3), axis=0)
    said = {"switches": grid.branches, "closed": flags}, {"topologies": labels}, {}
    data = replace(with_meter_values(data, values), **said[seed % 3])
    order = np.argsort(np.arange(count) + (rng.random(count) < 0.04) * rng.integers(1, 40, count))
    return data[np.repeat(order, rng.choice(3, count, p=[0.02, 0.96, 0.02]))], grid.network
