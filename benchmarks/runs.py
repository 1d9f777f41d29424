"""Simulated operation for the benchmarks, kept under .cache/. `python -m benchmarks.runs` fills it."""

import argparse
import json
import os
from dataclasses import astuple
from hashlib import sha256
from pathlib import Path

import numpy as np

from lsdf_stream.model.snapshots import Snapshots
from lsdf_stream.study.cases import load_case
from lsdf_stream.study.operation.answers import ac_transfers, plant_pairs
from lsdf_stream.study.operation.faults import partly_metered
from lsdf_stream.study.operation.network_file import endpoints_only, with_errors
from lsdf_stream.study.operation.outages import Outage
from lsdf_stream.study.operation.recipe import Operation
from lsdf_stream.study.operation.run import OperatedGrid, OperationRun, Switched, operate
from lsdf_stream.study.operation.scada import scada
from lsdf_stream.study.transfers import Transfers

TUNED_ON = ["case57", "case118", "case_illinois200", "GBreducednetwork"]
# case300 is left out: its power flow has no solution at the daily peak.
HELD_OUT = ["case39", "case89pegase", "case_ACTIVSg500", "case1354pegase"]
DAY, HOUR = 288, 12  # snapshots
OPEN_NOISE_MW = 0.3
METERS = {
    "exact": "exact meters",
    "scada": "SCADA meters",
    "endpoints": "SCADA meters, and a network of endpoints alone",
    "noisy": "SCADA meters that read noise on open branches",
    "partial": "noisy SCADA meters on 90% of the loads and at the from ends of 70% of the branches",
}
PAIRS, TRANSFER_MW = 20, 50.0
CACHE = Path(__file__).parents[1] / ".cache" / "operation"
RECIPE = 1  # raise it when the simulation changes, so that no stale run is read


def usual_days(name):
    return 10 if len(load_case(name).buses) > 1000 else 14


def cached(name, key, make):
    """The arrays that `make` returns, from a file if they have been made before."""
    path = CACHE / f"{Path(name).stem}-{sha256(repr((RECIPE, name, key)).encode()).hexdigest()[:12]}.npz"
    if not path.exists():
        CACHE.mkdir(parents=True, exist_ok=True)
        partial = path.with_suffix(f".{os.getpid()}.npz")
        np.savez(partial, **make())
        partial.replace(path)
    with np.load(path) as arrays:
        return dict(arrays)


def load_run(name, days=None, **options):
    """A run of `Operation(**options)`. A shorter one is the start of a longer one."""
    operation, days = Operation(**options), float(days or usual_days(name))

    def make():
        run = operate(name, days, operation)
        plan = [[astuple(outage) for outage in run.grid.outages], run.switchings, run.eased]
        return {"injections": run.truth.injections, "flows": run.truth.flows, "plan": json.dumps(plan)}

    arrays = cached(name, (days, operation), make)
    outages, switchings, eased = json.loads(str(arrays["plan"]))
    grid = OperatedGrid(load_case(name), operation, [Outage(*_tuples(each)) for each in outages])
    times = operation.times(np.arange(len(arrays["flows"])))
    truth = Snapshots(times, grid.buses, arrays["injections"], grid.rows, arrays["flows"])
    return OperationRun(grid, truth, [Switched(*_tuples(each)) for each in switchings], eased)


def feed_and_file(run, meters):
    """The snapshots and the network that a learner gets with one of `METERS`."""
    noise = 0.0 if meters in ("scada", "endpoints") else OPEN_NOISE_MW
    feed = run.truth if meters == "exact" else scada(run.truth, open_noise_mw=noise)
    if meters == "partial":
        feed = partly_metered(feed, run.grid.case)
    return feed, endpoints_only(run.network) if meters == "endpoints" else with_errors(run.network)


def add_run_options(parser, grids):
    parser.add_argument("--grids", nargs="+", default=grids)
    parser.add_argument("--days", type=float, help="14 by default, and 10 above 1,000 buses")
    parser.add_argument("--seed", type=int, default=0)


def moments(run):
    """The snapshots after which a set is judged: every five hours from the third day on.

    Five hours and five minutes, so that they pass through the day and through the hour. One is passed
    over if a switching falls into the next hour, since that withdraws the set. No flag announces a
    switching, so a moment within its first two snapshots waits for the third, which confirms it.
    """
    hour = run.grid.operation.snapshots_in(1)
    first = min(48 * hour, len(run.truth) // 2)
    planned = range(first, len(run.truth) - hour - 2, 5 * hour + 1)
    waited = (max([at, *(each.at + 2 for each in run.switchings if each.at <= at)]) for at in planned)
    return [at for at in waited if not any(at < each.at <= at + hour for each in run.switchings)]


def true_transfers(name, run, at):
    """The pairs of plants, the true transfers, and the flows by a full AC model with the wrong file."""
    pairs = plant_pairs(run.grid, at, PAIRS)

    def make():
        true = ac_transfers(run.grid, at, pairs, TRANSFER_MW)
        modelled = ac_transfers(run.grid, at, pairs, TRANSFER_MW, with_errors(run.network))
        return {"injections": true.injections, "flows": true.flows, "modelled": modelled.flows}

    arrays = cached(name, (run.grid.operation, at, PAIRS, TRANSFER_MW), make)
    solved = ~np.isnan(arrays["flows"][:, 0])
    true = Transfers(run.grid.buses, arrays["injections"][solved], run.grid.rows, arrays["flows"][solved])
    return [pair for pair, ok in zip(pairs, solved, strict=True) if ok], true, arrays["modelled"][solved]


def _tuples(values):
    return (tuple(value) if isinstance(value, list) else value for value in values)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--grids", nargs="+", default=TUNED_ON + HELD_OUT)
    for name in parser.parse_args().grids:
        run = load_run(name)
        for at in moments(run):
            true_transfers(name, run, at)
        topologies = len({run.grid.switching(at) for at in (0, *(each.at for each in run.switchings))})
        print(
            f"{name}: {len(run.truth):,} snapshots, {len(run.switchings)} switchings, "
            f"{topologies} topologies, {run.eased} solved with less load",
            flush=True,
        )


if __name__ == "__main__":
    main()
