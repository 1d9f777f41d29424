"""A million snapshots with switching, for memory and accuracy: `python -m benchmarks.soak`. Linux only."""

import argparse
import resource
from dataclasses import replace
from itertools import count as count_from
from pathlib import Path

import numpy as np

from benchmarks.tables import print_table
from lsdf_stream.engine.learner import Learner
from lsdf_stream.model.dc import DcModel
from lsdf_stream.study.cases import load_case
from lsdf_stream.study.changes import Change
from lsdf_stream.study.meters import Meters
from lsdf_stream.study.simulation import Scenario, Simulation, simulate
from tests.support.learning import flow_error

PERIOD, OUTAGE, STAGES = 2000, 200, 10
SCENARIO = Scenario(daily=True, load_range=0.3, meters=Meters(noise=0.002, gross_errors=0.01))
HEADER = ["Snapshots", "Learned", "Switchings made", "Found", "Process, MB", "Learner, MB", "Flow error, MW"]


def resident_mb():
    return int(Path("/proc/self/statm").read_text().split()[1]) * resource.getpagesize() / 1e6


def soak(name, total):
    """Each period has an outage of a random meshed branch, so that the memory of topologies stays full."""
    case, rng = load_case(name), np.random.default_rng(0)
    dc, learner = DcModel(case.network), Learner("soak", network=case.network)
    meshed = [branch for position, branch in enumerate(dc.branch_ids) if not dc.splits_without(position)]
    unseen, done, made = simulate(case, 576, replace(SCENARIO, meters=Meters())).truth, 0, 0
    for period in count_from(1):
        branch = (str(rng.choice(meshed)),)
        changes = [Change(PERIOD // 2, "open", branch), Change(PERIOD // 2 + OUTAGE, "close", branch)]
        start = SCENARIO.start + np.timedelta64(300 * done, "s")
        for block in Simulation(case, replace(SCENARIO, seed=period, start=start, changes=changes)).blocks(
            PERIOD
        ):
            learner.learn(block.measured)
        done, made = done + PERIOD, made + len(changes)
        if done % (total // STAGES) < PERIOD:
            status = learner.status()
            memory = f"{resident_mb():.0f}", f"{learner.nbytes / 1e6:.1f}"
            error = f"{flow_error(learner.factors, unseen):.5f}"
            yield f"{done:,}", f"{status.learned:,}", made, status.resets, *memory, error
        if done >= total:
            return


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--grid", default="case24_ieee_rts")
    parser.add_argument("--snapshots", type=int, default=1_000_000)
    options = parser.parse_args()
    print_table(HEADER, soak(options.grid, options.snapshots))


if __name__ == "__main__":
    main()
