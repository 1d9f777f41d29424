"""The same stream, learned whole and with all the disturbances that must change nothing."""

import json
from dataclasses import replace

import numpy as np

from lsdf_stream import Network
from lsdf_stream.engine.learner import Learner
from lsdf_stream.engine.settings import Settings
from tests.support.dc_grids import DcGrid
from tests.support.learning import Run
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
            run.learner.sums(), run.factors, run.status
        if restart and "restarts" in kinds:
            run.learner = restarted(run.learner, network, **settings)
    return run.finish()


def findings(run):
    """All events but those of publishing, which follow the solves."""
    events = (each for each in run.said.events if each.kind != "solve" and "retired" not in each.details)
    return [(each.kind, each.timestamp, each.message) for each in events]


def assert_learned_alike(run, other):
    assert findings(run) == findings(other)
    assert run.said.rejections == other.said.rejections
    for count in ("learned", "rejected", "repaired_values", "resets", "snapshots_in_topology", "topology"):
        assert getattr(run.status, count) == getattr(other.status, count), count
    assert_same_sums(run.learner, other.learner)


def zonal(count, seed):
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
