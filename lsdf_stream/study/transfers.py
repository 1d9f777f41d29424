"""The transfer experiment: move power between two generator buses, and solve the AC flow again."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from lsdf_stream.errors import InputError
from lsdf_stream.formats.networks.ac_case import AcCase
from lsdf_stream.model.arrays import Floats, positions
from lsdf_stream.study.simulation import Scenario, Simulation, all_rows


@dataclass(frozen=True, eq=False)
class Transfers:
    """For each draw, the change in injections (the slack's too) and the change in flows."""

    buses: tuple[str, ...]
    injections: Floats
    rows: tuple[str, ...]
    flows: Floats

    def error(self, factors: Floats, buses: Sequence[str], rows: Sequence[str]) -> float:
        """The worst row's error in MW, averaged over the draws."""
        moved = self.injections[:, positions(buses, self.buses)]
        missed = moved @ factors.T - self.flows[:, positions(rows, self.rows)]
        return float(np.abs(missed).max(axis=1).mean())


def simulate_transfers(
    case: str | Path | AcCase, count: int = 200, scenario: Scenario | None = None, *, mw: float = 50.0
) -> Transfers:
    """Transfers from snapshots of the scenario's first state. Those that do not converge are left out."""
    simulation = Simulation(case, scenario)
    case = simulation.case
    flow, schedule = simulation.operating_points(count)
    generators = np.flatnonzero(~np.isnan(case.setpoint) & flow.live)
    generators = generators[flow.island[generators] == np.bincount(flow.island[generators]).argmax()]
    if len(generators) < 2:
        raise InputError("a transfer needs two generator buses in one island")
    rng = np.random.default_rng(simulation.scenario.seed)
    moved = schedule.copy()
    for point in moved:
        point[rng.choice(generators, 2, replace=False)] += (mw, -mw)
    before, after = flow.solve(schedule), flow.solve(moved)
    injections, flows = after.injections - before.injections, after.flows - before.flows
    solved = ~(before.failed | after.failed)
    return Transfers(case.buses, injections[solved], all_rows(case.network), flows[solved])
