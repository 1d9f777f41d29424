"""What feeding controls gains in operation: `python -m benchmarks.controls`.

Each cell is the flow error and the transfer error, as multiples of those with no stepping phase
shifters and no controls. Loads, dispatch and outages are the same throughout. Controls are exact.
"""

import argparse

import numpy as np

from benchmarks.judging import judge
from benchmarks.runs import METERS, add_run_options, feed_and_file, load_run
from benchmarks.tables import geometric_mean, print_table, ratio

# How many phase shifters step, and what is fed.
VARIANTS = {
    "angles-unfed": (2, ()),
    "angles": (2, ("angles",)),
    "voltages": (0, ("voltages",)),
    "reactive": (0, ("reactive",)),
}


def errors(name, options, meters, shifters=0, extras=()):
    run = load_run(name, options.days, seed=options.seed, phase_shifters=shifters)
    feed, network = feed_and_file(run, meters)
    tally = judge(name, run, run.grid.with_extras(feed, extras), network)
    return np.array([np.mean(tally.flow), np.mean(tally.transfer)])


def cells(multiples):
    return (" / ".join(map(ratio, pair)) for pair in multiples)


def rows(options, meters):
    table = []
    for name in options.grids:
        base = errors(name, options, meters)
        table.append([errors(name, options, meters, *VARIANTS[each]) / base for each in options.variants])
        yield name, *cells([base, *table[-1]])
    yield "Geometric mean", "", *cells(geometric_mean(table))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    add_run_options(parser, ["case57", "case118", "case39", "case89pegase"])
    parser.add_argument("--meters", nargs="+", choices=METERS, default=["exact", "scada"])
    parser.add_argument("--variants", nargs="+", choices=VARIANTS, default=list(VARIANTS))
    options = parser.parse_args()
    for meters in options.meters:
        print(f"\nWith {METERS[meters]}:")
        print_table(["Grid", "MW with neither", *options.variants], rows(options, meters))


if __name__ == "__main__":
    main()
