"""Flow errors, transfer errors and bounds on unseen AC power flows: `python -m benchmarks.accuracy`."""

import argparse
from dataclasses import replace

import numpy as np

from benchmarks.tables import print_table
from lsdf_stream.model.dc import DcModel
from lsdf_stream.study.cases import load_case
from lsdf_stream.study.meters import Meters
from lsdf_stream.study.simulation import Scenario, simulate
from lsdf_stream.study.transfers import simulate_transfers
from tests.support.learning import Run, flow_error, misses, usual_load_range

TUNED_ON = ["case118", "case300", "case1354pegase"]
UNSEEN = ["case24_ieee_rts", "case89pegase", "case_illinois200", "GBreducednetwork", "case_ACTIVSg500"]
NOISE, FAULTS = Meters(noise=0.01), Meters(gross_errors=0.02, blanks=0.005)
HEADER = [
    "Grid",
    *("Transfer / PTDF's, clean", "1% noise"),
    *("Flow / plain's, clean", "1% noise"),
    *("Faulty / clean, anchored", "plain"),
    *("Within bounds, clean", "1% noise"),
]


def judge(name, generators, seed):
    case = load_case(name)
    scenario = Scenario(seed=seed, load_range=usual_load_range(case), generators=generators)
    truth = simulate(case, max(10 * len(case.buses), 1000), scenario).truth
    unseen = simulate(case, 500, replace(scenario, seed=seed + 1)).truth
    transfers = simulate_transfers(case, 200, replace(scenario, seed=seed + 2))
    ptdf = transfers.error(
        DcModel(case.network).ptdf(unseen.buses, unseen.rows)[0], unseen.buses, unseen.rows
    )
    transfer, flow, covered, errors = [], [], [], []
    for meters in (Meters(), NOISE, FAULTS):
        measured = meters.read(truth, np.random.default_rng(seed))
        anchored, plain = (
            Run(each).feed(measured, behind=True).finish().factors for each in (case.network, None)
        )
        errors.append(np.array([flow_error(anchored, unseen), flow_error(plain, unseen)]))
        if meters is not FAULTS:
            transfer.append(transfers.error(anchored.factors, anchored.buses, anchored.rows) / ptdf)
            flow.append(errors[-1][0] / errors[-1][1])
            as_measured = meters.read(unseen, np.random.default_rng(seed + 1))
            covered.append(np.mean(np.abs(misses(anchored, as_measured)) <= anchored.bounds))
    ratios = (*transfer, *flow, *(errors[2] / errors[0]))
    return name, *(f"{ratio:.2f}" for ratio in ratios), *(f"{share:.1%}" for share in covered)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--grids", nargs="+", default=TUNED_ON + UNSEEN)
    parser.add_argument("--generators", choices=["following", "fixed"], default="following")
    parser.add_argument("--seed", type=int, default=11)
    options = parser.parse_args()
    print_table(HEADER, (judge(name, options.generators, options.seed) for name in options.grids))


if __name__ == "__main__":
    main()
