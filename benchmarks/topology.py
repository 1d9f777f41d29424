"""Unannounced trips and false alarms: `python -m benchmarks.topology`."""

import argparse
from dataclasses import dataclass, field, replace

import numpy as np

from benchmarks.tables import print_table
from lsdf_stream.errors import InputError
from lsdf_stream.model.snapshots import Snapshots
from lsdf_stream.study.cases import load_case
from lsdf_stream.study.changes import Change
from lsdf_stream.study.meters import Meters
from lsdf_stream.study.simulation import Scenario, Simulation, simulate
from tests.support.learning import (
    Run,
    flow_error,
    lossy_case,
    ptdf_error,
    replayed,
    usual_load_range,
    with_noise_floor,
)

OUT, UNSEEN, BACK = 8, 40, 24  # snapshots: fed in an outage, kept from it for judging, fed after it
FLOOR_MW = 0.3
METERS = {
    "clean": lambda truth, rng: truth,
    "1% noise": Meters(0.01).read,
    f"1% + {FLOOR_MW} MW": lambda truth, rng: with_noise_floor(Meters(0.01).read(truth, rng), FLOOR_MW, rng),
}


@dataclass
class Tally:
    trips: int = 0
    named: int = 0
    false: int = 0
    after_five: list[float] = field(default_factory=list)
    bare: list[float] = field(default_factory=list)
    base: float = np.nan

    def cells(self):
        five = f"{np.mean(self.after_five):.1%} ({np.max(self.after_five):.1%})"
        bare = f"{np.mean(self.bare):.0%}"
        return f"{self.named} of {self.trips}", self.false, five, bare, f"{self.base:.3f}"


class Outages:
    """A long run of the base topology, then one short outage after another."""

    def __init__(self, case, count, seed):
        self.case, self.scenario = case, Scenario(seed=seed, load_range=usual_load_range(case))
        self.warm_up = max(5 * len(case.buses), 300)
        self.branches = self._survivable(count, np.random.default_rng(seed))
        self.starts = [self.warm_up + k * (OUT + UNSEEN + BACK) for k in range(count + 1)]
        changes = [
            Change(start + delay, kind, (branch,))
            for branch, start in zip(self.branches, self.starts, strict=False)
            for delay, kind in ((0, "open"), (OUT + UNSEEN, "close"))
        ]
        self.truth = simulate(case, self.starts.pop(), replace(self.scenario, changes=changes)).truth
        self.unseen = simulate(case, 300, replace(self.scenario, seed=seed + 1)).truth

    def _survivable(self, count, rng):
        """Random branches, radial ones too, without which the power flow still has a solution."""
        chosen = []
        while len(chosen) < count:
            for branch in rng.permutation([each.id for each in self.case.network.branches]).tolist():
                scenario = replace(self.scenario, changes=[Change(0, "open", (branch,))])
                try:
                    chosen += [branch] * (
                        len(chosen) < count and not simulate(self.case, 16, scenario).not_converged
                    )
                except InputError:
                    continue
        return chosen

    def judge(self, measured, network, floor_mw, verbose):
        tally, run = Tally(), Run(network).feed(measured[: self.warm_up], behind=True)
        base, seen = [measured[: self.warm_up]], set()
        for branch, start in zip(self.branches, self.starts, strict=True):
            flow = np.abs(
                self.truth.flows[start - 8 : start, self.truth.rows.index(f"flow_from/{branch}")]
            ).min()
            before, unseen = len(run.switchings), self.truth[start + OUT : start + OUT + UNSEEN]
            events = run.feed(measured[start : start + 3]).switchings[before:]
            named = len(events) == 1 and branch in events[0][0] and self._all_dead(events[0][0], start)
            if flow > max(5 * (floor_mw + 0.01 * flow), 1e-3):
                tally.trips, tally.named = tally.trips + 1, tally.named + named
            run.feed(measured[start + 3 : start + 5])
            if named and branch not in seen:
                ptdf = ptdf_error(self.case.network.with_open([branch]), unseen)
                tally.after_five.append(flow_error(run.factors, unseen) / ptdf)
                tally.bare.append(flow_error(replayed(measured[start : start + 5]).factors, unseen) / ptdf)
            seen.add(branch)
            base.append(measured[start + OUT + UNSEEN : start + OUT + UNSEEN + BACK])
            events = run.feed(measured[start + 5 : start + OUT]).feed(base[-1]).switchings[before:]
            tally.false += sum(branch not in opened + closed for opened, closed in events)
            if verbose and (not named or len(events) != 2):
                print(f"{branch} at {start}, {flow:.2f} MW: {events}")
        undisturbed = replayed(Snapshots.join(base), network).factors
        tally.base = flow_error(run.finish().factors, self.unseen) / flow_error(undisturbed, self.unseen)
        return tally

    def _all_dead(self, branches, snapshot):
        """A radial outage silences the branches behind it too."""
        columns = [self.truth.rows.index(f"flow_from/{branch}") for branch in branches]
        return np.abs(self.truth.flows[snapshot, columns]).max() < 1e-3


def trips(names, count, seed, verbose):
    for name in names:
        case = lossy_case() if name == "lossy" else load_case(name)
        outages = Outages(case, count, seed)
        for meters, read in METERS.items():
            measured = read(outages.truth, np.random.default_rng(seed))
            for network in (case.network, None):
                tally = outages.judge(measured, network, FLOOR_MW * ("MW" in meters), verbose)
                yield name, meters, "yes" if network else "no", *tally.cells()


def false_alarms(names, count, seed):
    for name in names:
        case = lossy_case() if name == "lossy" else load_case(name)
        depth = usual_load_range(case)
        scenario = Scenario(seed=seed, load_range=depth, daily=True, meters=Meters(0.01, gross_errors=0.02))
        runs = Run(case.network), Run()
        for block in Simulation(case, scenario).blocks(count):
            for run in runs:
                run.feed(block.measured, behind=True).said.scores.clear()
        yield name, f"{count:,}", *(f"{len(run.switchings)} ({len(run.said.rejections)})" for run in runs)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--grids", nargs="+", default=["case118", "case_illinois200", "case300", "lossy"])
    parser.add_argument("--trips", type=int, default=40, help="on each grid; each is followed by a reclosure")
    parser.add_argument("--quiet-snapshots", type=int, default=50_000)
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--verbose", action="store_true", help="list the trips that were not named rightly")
    options = parser.parse_args()
    if options.trips:
        header = [
            "Grid",
            "Meters",
            "Network",
            "Named within 3",
            "False",
            "After 5: mean (worst)",
            "Bare reset",
            "Base",
        ]
        print_table(header, trips(options.grids, options.trips, options.seed, options.verbose))
    if options.quiet_snapshots:
        header = ["Grid", "Snapshots", "False changes (snapshots left out), with a network", "Without"]
        print_table(header, false_alarms(options.grids, options.quiet_snapshots, options.seed))


if __name__ == "__main__":
    main()
