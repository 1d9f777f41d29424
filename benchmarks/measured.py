"""Measured flows, one step ahead, beside a sliding ridge regression: `python -m benchmarks.measured FOLDER`.

Each folder within FOLDER holds snapshots.csv.gz, and branches.csv with endpoints. The learner solves at
every snapshot. Errors are means in MW. The ridge has an intercept and the last 168 snapshots, and
gets the penalty that turns out best for each set.
"""

import argparse
from pathlib import Path

import numpy as np

from benchmarks.judging import predict
from benchmarks.tables import geometric_mean, print_table, ratio
from lsdf_stream import Snapshots, read_network
from lsdf_stream.engine.learner import Learner
from lsdf_stream.engine.settings import Settings
from lsdf_stream.formats.tables.reader import read_snapshots

WINDOW, WARM_UP = 168, 48  # snapshots
PENALTIES = (1e-6, 1e-5, 1e-4, 1e-3, 1e-2)  # of the injections' mean sum of squares


def sliding_ridge(data, penalty):
    predicted = np.full_like(data.flows, np.nan)
    for at in range(WARM_UP, len(data)):
        past = data[max(at - WINDOW, 0) : at]
        centre, level = past.injections.mean(axis=0), np.nanmean(past.flows, axis=0)
        inputs, outputs = past.injections - centre, np.nan_to_num(past.flows - level)
        gram = inputs.T @ inputs
        gram += penalty * gram.diagonal().mean() * np.eye(len(gram))
        predicted[at] = level + np.linalg.solve(gram, data.injections[at] - centre) @ inputs.T @ outputs
    return predicted


def learned(data, network, method):
    """Also returns how often there was no set. The last flows stand in for it then."""
    learner = Learner("grid", Settings(method=method, every_snapshots=1), network)
    predicted, missing = np.roll(data.flows, 1, axis=0), 0
    for at in range(len(data)):
        now = data[at : at + 1]
        if (factors := learner.factors) is None:
            missing += at >= WARM_UP
        else:
            by_row = dict(zip(factors.rows, predict(factors, now)[0], strict=True))
            predicted[at] = [by_row.get(row, mw) for row, mw in zip(data.rows, predicted[at], strict=True)]
        learner.learn(now)
    return predicted, missing


def rows(folders, options):
    shares = []
    for folder in folders:
        data = Snapshots.join(list(read_snapshots(folder / "snapshots.csv.gz")))[: options.snapshots]
        data = data[~np.isnan(data.injections).any(axis=1)]
        network = None if options.no_network else read_network(folder / "branches.csv")
        ours, missing = learned(data, network, options.method)
        ridges = [sliding_ridge(data, penalty) for penalty in PENALTIES]
        errors = np.abs(np.array([ours, np.roll(data.flows, 1, axis=0), *ridges]) - data.flows)
        error, last_flows, *by_penalty = errors[:, ~np.isnan(errors).any(axis=0)].mean(axis=1)
        shares.append(error / min(by_penalty))
        means = (f"{mw:.1f}" for mw in (error, min(by_penalty), last_flows))
        yield folder.name, ratio(shares[-1]), *means, missing
    yield "Geometric mean", ratio(geometric_mean(shares))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--sets", nargs="+", help="only the folders with these names")
    parser.add_argument("--snapshots", type=int, default=3000, help="the first so many of each set")
    parser.add_argument("--no-network", action="store_true")
    parser.add_argument("--method", choices=["plain", "anchored"])
    options = parser.parse_args()
    folders = [path.parent for path in sorted(options.folder.glob("*/snapshots.csv.gz"))]
    folders = [folder for folder in folders if folder.name in (options.sets or [folder.name])]
    if not folders:
        parser.error(f"there is no set of measured flows in {options.folder}")
    header = ["Set", "Learned / ridge", "Learned", "Sliding ridge", "The last flows", "No set"]
    print_table(header, rows(folders, options))


if __name__ == "__main__":
    main()
