"""What the paper does not try: transfers and meter noise, with the estimators as `fit` runs them."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from lsdf_stream.api import fit
from lsdf_stream.formats.networks.ac_case import AcCase
from lsdf_stream.model.arrays import positions
from lsdf_stream.model.factors import FactorSet
from lsdf_stream.model.linear import Linear
from lsdf_stream.model.snapshots import Snapshots
from lsdf_stream.study.meters import Meters
from lsdf_stream.study.paper.table import DRAWS_PER_BUS, UNSEEN_DRAWS, Errors, dc_ptdf
from lsdf_stream.study.simulation import Scenario, simulate
from lsdf_stream.study.transfers import simulate_transfers

SCENARIO = Scenario(load_range=0.3)
NOISE = 0.01


class Trial(NamedTuple):
    """Errors in MW against noise-free flows."""

    model: str
    noise: float
    flow_error: float
    transfer_error: float


def try_transfers(case: AcCase) -> Iterator[Trial]:
    run = simulate(case, DRAWS_PER_BUS * len(case.buses), replace(SCENARIO, meters=Meters(NOISE)))
    unseen = simulate(case, UNSEEN_DRAWS, replace(SCENARIO, seed=1)).truth
    transfers = simulate_transfers(case, scenario=replace(SCENARIO, seed=2))

    def trial(name: str, noise: float, model: Linear) -> Trial:
        moved = transfers.error(model.factors, unseen.buses, unseen.rows)
        return Trial(name, noise, Errors.of(model, unseen).overall[0], moved)

    yield trial("DC PTDF", 0.0, dc_ptdf(case, unseen))
    for noise, seen in ((0.0, run.truth), (NOISE, run.measured)):
        for name, network in (("plain", None), ("anchored", run.network)):
            yield trial(name, noise, _aligned(fit(seen, network), unseen))


def _aligned(factors: FactorSet, like: Snapshots) -> Linear:
    chosen = factors.select(like.rows)
    return Linear(chosen.factors[:, positions(like.buses, factors.buses)], chosen.offset)
