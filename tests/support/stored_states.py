"""Learners that between them hold every kind of record that a checkpoint can."""

from dataclasses import replace
from functools import cache

import numpy as np

from lsdf_stream import Snapshots
from lsdf_stream.engine.learner import Learner
from tests.support.dc_grids import DcGrid

GRID = DcGrid(5, ((0, 1, 0.1), (1, 2, 0.2), (2, 3, 0.1), (3, 4, 0.15), (4, 0, 0.1), (0, 2, 0.2), (0, 3, 0.3)))
# Among the first snapshots, with two held, in a young topology, after a gross error, and in a bus split.
MOMENTS = (5, 62, 70, 301, 330)


@cache
def feed():
    """L0 is open from 60 to 89, one meter is wrong at 300, and from 320 on L0 and L6 bypass bus B0."""
    stream = GRID.stream((60,), (30, "L0"), (260,))
    split = DcGrid(6, ((5, 1, 0.1), *GRID.lines[1:6], (5, 3, 0.3)))
    flows = stream.flows.copy()
    flows[320:] = split.snapshots(np.pad(stream.injections[320:], ((0, 0), (0, 1)))).flows
    flows[300, 2] += 80
    return replace(stream, injections=stream.injections.round(3), flows=flows.round(3))


def network_for(name):
    return GRID.network if name.startswith("anchored") else None


@cache
def learners():
    made = {}
    for name, moment in ((f"{method}-{at}", at) for method in ("anchored", "plain") for at in MOMENTS):
        made[name] = Learner("north", network=network_for(name))
        made[name].learn(feed()[:moment])
    return made


def standing(learner):
    """What a learner has learned, as JSON values."""
    keys = "learned", "snapshots_in_topology", "remembered_topologies", "resets", "held", "topology"
    status = {key: getattr(learner.status(), key) for key in (*keys, "rejected", "suspect_meters")}
    return {
        "status": status,
        "version": learner.factors and learner.factors.version,
        "flows": learner.factors and learner.factors.operating_flows.tolist(),
        "sums": [np.asarray(each).tolist() for each in learner.sums()],
    }


def snapshots_in(path):
    with np.load(path) as arrays:
        return Snapshots(**dict(arrays) | {name: arrays[name].tolist() for name in ("buses", "rows")})


def assert_stands_as(learner, stored, within=1e-10):
    status = learner.status()
    assert {key: getattr(status, key) for key in stored["status"]} == stored["status"]
    buses, rows, *sums = learner.sums()
    assert [list(buses), list(rows)] == stored["sums"][:2]
    for got, wanted in zip(sums, stored["sums"][2:], strict=True):
        np.testing.assert_allclose(got, wanted, rtol=0, atol=within * np.abs(wanted).max())
