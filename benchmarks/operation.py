"""Flows, transfers and bounds in weeks of operation: `python -m benchmarks.operation`.

Flow: the mean error against true flows one hour after a solve. Transfer: the worst row's error for
50 MW between two plants, given the slack's change too. Answer: the same from `FactorSet.transfer`.
AC model: a full AC power flow with the same wrong file. All four are shares of hot-start DC's error.
"""

import argparse

import numpy as np

from benchmarks.judging import coverage, judge, width
from benchmarks.runs import HELD_OUT, METERS, TUNED_ON, add_run_options, feed_and_file, load_run
from benchmarks.tables import geometric_mean, percent, print_table, ratio

HEADER = [
    *("Grid", "Flow", "Transfer", "Answer", "AC model", "Hot-start MW, flow / transfer"),
    *("Finite bounds", "Covered", "Width / needed", "Transfers covered", "Width / needed"),
    *("Confirmed", "No set", "Refused"),
]


def rows(options, meters):
    shares = []
    for name in options.grids:
        run = load_run(name, options.days, seed=options.seed)
        tally = judge(name, run, *feed_and_file(run, meters))
        shares.append((tally.flow_share, tally.transfer_share, tally.answer_share, tally.ac_share))
        sets = len(tally.flow)
        yield (
            name,
            *map(ratio, shares[-1]),
            f"{np.mean(tally.hot_flow):.2f} / {np.mean(tally.hot_transfer):.2f}",
            f"{tally.bounded / sets:.0%}",
            *(percent(coverage(tally.flow_use)), ratio(width(tally.flow_use))),
            *(percent(coverage(tally.transfer_use)), ratio(width(tally.transfer_use))),
            f"{tally.confirmed / sets:.0%}",
            f"{tally.missing} of {sets}",
            tally.refused,
        )
    yield "Geometric mean", *map(ratio, geometric_mean(shares))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    add_run_options(parser, TUNED_ON + HELD_OUT)
    parser.add_argument("--meters", nargs="+", choices=METERS, default=["exact", "scada", "endpoints"])
    options = parser.parse_args()
    for meters in options.meters:
        print(f"\nWith {METERS[meters]}:")
        print_table(HEADER, rows(options, meters))


if __name__ == "__main__":
    main()
