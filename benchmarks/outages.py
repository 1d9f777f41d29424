"""Flows after one outage and after two, against AC, beside DC outage factors on the measured flows.

python -m benchmarks.outages [--grids NAME ...] [--days 10]
"""

import argparse
from itertools import combinations

import numpy as np

from benchmarks.runs import DAY, HOUR, feed_and_file, load_run
from benchmarks.tables import print_table, ratio
from lsdf_stream import IslandingError
from lsdf_stream.engine.learner import Learner
from lsdf_stream.model.dc import DcModel
from lsdf_stream.study.operation.answers import ac_outage

GRIDS = ["case118", "case_illinois200", "GBreducednetwork", "case57", "case39", "case89pegase"]
MOMENTS, SAMPLE = 3, 60


def dc_outage(network, rows, flows, tripped):
    """The change of each row by the file's DC outage factors, which every control centre has."""
    dc = DcModel(network.with_open(network.open_branches.union(tripped)))
    branch, sign = dc.row_branches(rows)
    middle = np.bincount(branch, sign * flows) / 2
    out = np.isin(dc.branch_ids, tripped)
    change = sign * dc.flows((dc.incidence.T @ (middle * out))[:, None])[branch, 0]
    return np.where(out[branch], -flows, change)


def sample_outages(network, order, rng):
    """Random outages of `order` branches in service."""
    closed = [branch.id for branch in network.branches if branch.closed]
    every = list(combinations(closed, order))
    return [every[k] for k in rng.permutation(len(every))[:SAMPLE]]


def worst_errors(run, at, factors, file, order):
    """For each outage: the worst row's error of the set and of DC, and whether the set called it a guess."""
    rows, flows = run.truth.rows, run.truth.flows[at]
    file = file.with_open(run.grid.switching(at).open)
    for tripped in sample_outages(file, order, np.random.default_rng([at, order])):
        # Where the set wrongly takes a branch for open, it is charged with what that branch's outage does.
        asked = [branch for branch in tripped if branch not in factors.network.open_branches]
        try:
            answer = factors.post_outage_flows(branch=asked, extrapolate=True) if asked else factors.predict()
        except IslandingError:
            continue
        truth = flows + ac_outage(run.grid, at, tripped)
        if np.isfinite(truth).all():
            ours = np.array([answer.flows.get(row, 0.0) for row in rows])
            theirs = flows + dc_outage(file, rows, flows, tripped)
            yield np.abs(ours - truth).max(), np.abs(theirs - truth).max(), answer.basis == "unsupported"


def judge(name, days):
    """The sets of three moments, five hours apart, once `days` have been learned."""
    run = load_run(name, days + 1)
    feed, file = feed_and_file(run, "exact")
    learner, start, errors = Learner(name, network=file), 0, {1: [], 2: []}
    for at in range(days * DAY, days * DAY + 5 * HOUR * MOMENTS, 5 * HOUR):
        # Just after a switching there is no set for the new topology yet.
        while any(at - HOUR < each.at <= at for each in run.switchings):
            at += 1
        learner.learn(feed[start : at + 1])
        learner.solve("operator")
        start = at + 1
        for order, found in errors.items():
            found += worst_errors(run, at, learner.factors, file, order)
    for order, found in errors.items():
        ours, theirs, guessed = np.mean(found, axis=0)
        yield (
            name,
            f"N-{order}",
            len(found),
            f"{ours:.2f}",
            f"{theirs:.2f}",
            ratio(ours / theirs),
            f"{guessed:.0%}",
        )


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--grids", nargs="+", default=GRIDS)
    parser.add_argument("--days", type=int, default=10)
    options = parser.parse_args()
    header = ("Grid", "Outages", "Count", "Worst row, MW", "DC, MW", "Ratio", "Marked unsupported")
    print_table(header, (row for name in options.grids for row in judge(name, options.days)))


if __name__ == "__main__":
    main()
