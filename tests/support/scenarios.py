"""Short ways to say what the engine is fed, and to compare what it has learned."""

from dataclasses import replace
from functools import cache

import numpy as np

from lsdf_stream.model.arrays import positions
from lsdf_stream.study.changes import Change
from lsdf_stream.study.meters import Meters
from lsdf_stream.study.simulation import Scenario, simulate


@cache
def simulated(case, count, *events, noise=0.0, gross_errors=0.0, blanks=0.0, **scenario):
    """Events are written as for `simulate --event`. The result is shared, so its arrays are read-only."""
    changes, meters = [Change.parse(event) for event in events], Meters(noise, gross_errors, blanks)
    run = simulate(case, count, Scenario(changes=changes, meters=meters, **scenario))
    for snapshots in (run.truth, run.measured):
        for array in (snapshots.timestamps, snapshots.injections, snapshots.flows, snapshots.closed):
            array.flags.writeable = False
    return run


def unseen(case, *states, count=200, **scenario):
    """True flows for other loads, in the state that events such as `open:line_5` lead to."""
    return simulated(case, count, *(f"0:{state}" for state in states), seed=99, **scenario).truth


def with_reading(snapshots, meter, when, value):
    """A copy in which one meter, such as `injection/7` or `flow_from/L1`, reads otherwise."""
    injections, flows = snapshots.injections.copy(), snapshots.flows.copy()
    if meter.startswith("injection/"):
        injections[when, snapshots.buses.index(meter.removeprefix("injection/"))] = value
    else:
        flows[when, snapshots.rows.index(meter)] = value
    return replace(snapshots, injections=injections, flows=flows)


def shuffled_ids(snapshots, seed=0):
    rng = np.random.default_rng(seed)
    buses, rows = rng.permutation(len(snapshots.buses)), rng.permutation(len(snapshots.rows))
    return replace(
        snapshots,
        buses=tuple(snapshots.buses[bus] for bus in buses),
        injections=snapshots.injections[:, buses],
        rows=tuple(snapshots.rows[row] for row in rows),
        flows=snapshots.flows[:, rows],
    )


def injections_at(snapshots, position=0):
    return dict(zip(snapshots.buses, snapshots.injections[position].tolist(), strict=True))


def flows_at(snapshots, position=0):
    return dict(zip(snapshots.rows, snapshots.flows[position].tolist(), strict=True))


def assert_sums_are_those_of(learner, snapshots, within=1e-9):
    """The learner's A and B against numpy's products over exactly these snapshots."""
    buses, rows, a, b = learner.sums()
    injections = snapshots.injections[:, positions(buses, snapshots.buses)]
    flows = snapshots.flows[:, positions(rows, snapshots.rows)]
    for got, wanted in ((a, injections.T @ injections), (b, injections.T @ flows)):
        np.testing.assert_allclose(got, wanted, rtol=0, atol=within * np.abs(wanted).max())


def assert_same_sums(learner, other):
    (buses, rows, *sums), (other_buses, other_rows, *other_sums) = learner.sums(), other.sums()
    assert (buses, rows) == (other_buses, other_rows)
    for got, wanted in zip(sums, other_sums, strict=True):
        np.testing.assert_allclose(got, wanted, rtol=0, atol=1e-10 * np.abs(wanted).max())


def accounted_for(status):
    return status.learned + sum(status.rejected.values()) + status.held
