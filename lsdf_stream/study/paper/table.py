"""Table I: the paper's estimator beside the DC PTDF, on draws that it has not seen.

The paper nests its three cases. So each adds 10 N draws from the next lower band of load levels
to those of the case before, which leaves the level uniform over the whole range.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from lsdf_stream.formats.networks.ac_case import AcCase, Complexes
from lsdf_stream.model.arrays import Floats
from lsdf_stream.model.dc import DcModel
from lsdf_stream.model.linear import Linear
from lsdf_stream.model.plain import solve_plain
from lsdf_stream.model.snapshots import Snapshots
from lsdf_stream.model.sums import Sums
from lsdf_stream.study.paper.systems import CASES, System
from lsdf_stream.study.power_flow import PowerFlow
from lsdf_stream.study.simulation import Scenario, Simulated, Simulation, all_rows

DRAWS_PER_BUS = 10
UNSEEN_DRAWS = 1000
DETAILED_CASE = CASES.index("II")


class Errors(NamedTuple):
    """Each branch's absolute error in MW, over both of its ends."""

    mean: Floats
    max: Floats

    @staticmethod
    def of(model: Linear, unseen: Snapshots) -> "Errors":
        missed = np.abs(model(unseen.injections) - unseen.flows)
        by_end = missed.reshape(2 * len(unseen), -1)
        return Errors(by_end.mean(axis=0), by_end.max(axis=0))

    @property
    def overall(self) -> tuple[float, float]:
        return float(self.mean.mean()), float(self.max.max())


@dataclass(frozen=True, eq=False)
class Result:
    """One case of one system. `not_converged` counts its draws that had to be made again."""

    load_range: float
    snapshots: int
    not_converged: int
    lsdf: Errors
    ptdf: Errors


def run_cases(
    system: System, case: AcCase, advance: Callable[[int], None] = lambda _: None
) -> Iterator[Result]:
    """Cases I to III in turn. `advance` is told of each batch of draws."""
    sums, failures = None, 0
    tests: list[Snapshots] = []
    for band in range(len(CASES)):
        for block in _band(system, case, band, unseen=False):
            sums = sums or Sums(len(block.truth.buses), len(block.truth.rows))
            sums.add(block.truth.injections, block.truth.flows)
            failures += block.not_converged
            advance(len(block.truth))
        for block in _band(system, case, band, unseen=True):
            tests.append(block.truth)
            failures += block.not_converged
        assert sums is not None
        unseen = Snapshots.join(tests)
        errors = [Errors.of(model, unseen) for model in (solve_plain(sums), dc_ptdf(case, unseen))]
        yield Result((band + 1) * system.range_step, round(sums.weight), failures, *errors)


def detailed_draws(system: System, case: AcCase, *, unseen: bool) -> Snapshots:
    """The very draws of case II, in one piece."""
    bands = (_band(system, case, band, unseen=unseen) for band in range(DETAILED_CASE + 1))
    return Snapshots.join([block.truth for band in bands for block in band])


def solved(case: AcCase, flow: PowerFlow, schedules: Complexes) -> Snapshots | None:
    """None if any of the power flows fails."""
    solution, times = flow.solve(schedules), np.zeros(len(schedules), dtype="datetime64[us]")
    if solution.failed.any():
        return None
    return Snapshots(times, case.buses, solution.injections, all_rows(case.network), solution.flows)


def least_squares(seen: Snapshots) -> Linear:
    sums = Sums(len(seen.buses), len(seen.rows))
    sums.add(seen.injections, seen.flows)
    return solve_plain(sums)


def dc_ptdf(case: AcCase, like: Snapshots) -> Linear:
    return Linear(*DcModel(case.network).ptdf(like.buses, like.rows))


def _band(system: System, case: AcCase, band: int, *, unseen: bool) -> Iterator[Simulated]:
    top = 1 - band * system.range_step
    generation = case.generation * (top if system.generators == "following" else 1.0)
    scenario = Scenario(
        seed=2 * band + unseen, load_range=system.range_step / top, generators=system.generators
    )
    simulation = Simulation(replace(case, load=case.load * top, generation=generation), scenario)
    return simulation.blocks(UNSEEN_DRAWS if unseen else DRAWS_PER_BUS * system.buses)
