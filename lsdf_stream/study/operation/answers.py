"""What an AC power flow answers to an operator's questions at one snapshot of an operation."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from lsdf_stream.model.arrays import Floats, positions
from lsdf_stream.model.network import Network
from lsdf_stream.study.operation.network_file import case_with
from lsdf_stream.study.operation.run import OperatedGrid
from lsdf_stream.study.transfers import Transfers


def plant_pairs(grid: OperatedGrid, at: int, count: int) -> list[tuple[str, str]]:
    """Random sources and sinks among the buses that hold a voltage. Each snapshot has its own."""
    plants = np.array(grid.buses)[~np.isnan(grid.fed(grid.case.setpoint))]
    rng = np.random.default_rng([grid.operation.seed, at])
    return [tuple(rng.choice(plants, 2, replace=False).tolist()) for _ in range(count)]


def ac_transfers(
    grid: OperatedGrid,
    at: int,
    pairs: Sequence[tuple[str, str]],
    mw: float = 50.0,
    network: Network | None = None,
) -> Transfers:
    """The truth, or with `network` what a full AC model with its impedances says. NaN without a solution."""
    flow = grid.power_flow(at, case=case_with(grid.case, network) if network else None)
    schedule = grid.schedule(np.full(1 + len(pairs), at))
    for point, pair in zip(schedule[1:], pairs, strict=True):
        point[positions(pair, grid.case.buses)] += (mw, -mw)
    injections, flows = flow.solve(schedule)
    return Transfers(grid.buses, grid.fed(injections[1:] - injections[0]), grid.rows, flows[1:] - flows[0])


def ac_outage(grid: OperatedGrid, at: int, branches: Sequence[str], network: Network | None = None) -> Floats:
    """The change of each of `grid.rows` when these branches trip together. `network` is as above."""
    case, now = case_with(grid.case, network) if network else None, grid.switching(at)
    before, after = (
        grid.power_flow(at, switching, case).solve(grid.schedule(np.array([at]))).flows[0]
        for switching in (now, replace(now, open=now.open.union(branches)))
    )
    return np.asarray(after - before)
