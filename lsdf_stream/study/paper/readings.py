"""Other readings of the paper's set-up, which does not say what its generators do.

Each is tried on case III, the widest, where Table I is furthest from the published figures.
"""

from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np

from lsdf_stream.formats.networks.ac_case import AcCase, Complexes
from lsdf_stream.model.snapshots import Snapshots
from lsdf_stream.study.paper.systems import CASES, Published, System
from lsdf_stream.study.paper.table import Errors, dc_ptdf, least_squares, solved
from lsdf_stream.study.power_flow import PowerFlow
from lsdf_stream.study.simulation import LOAD_SPREAD

DRAWS_PER_BUS, UNSEEN_DRAWS = 5, 1000  # fewer than Table I's, since there are so many readings
_BLOCK, _PROBES = 1000, 10


class Reading(NamedTuple):
    """
    Attributes:
        generators: they are `fixed`, follow the `level`, or follow the total `load` with its noise.
        reactive: reactive loads are drawn by `equation 18`, keep their `power factor`, or are `fixed`.
        level: one `common` level, or a level for `each bus`.
    """

    generators: Literal["fixed", "level", "load"]
    reactive: Literal["equation 18", "power factor", "fixed"] = "equation 18"
    level: Literal["common", "each bus"] = "common"

    def schedules(self, case: AcCase, load_range: float, count: int, rng: np.random.Generator) -> Complexes:
        buses = len(case.buses)
        level = 1 - load_range * rng.random((count, 1 if self.level == "common" else buses))
        active, reactive = level * rng.uniform(1 - LOAD_SPREAD, 1 + LOAD_SPREAD, (2, count, buses))
        reactive = {"equation 18": reactive, "power factor": active, "fixed": 1.0}[self.reactive]
        load = case.load.real * active + 1j * case.load.imag * reactive
        total = load.real.sum(axis=1, keepdims=True) / case.load.real.sum()
        share = {"fixed": 1.0, "level": level.mean(axis=1, keepdims=True), "load": total}[self.generators]
        return np.asarray(case.generation * share + case.fixed - load)


READINGS = (
    Reading("fixed"),
    Reading("level"),
    Reading("load"),
    Reading("level", "power factor"),
    Reading("level", "fixed"),
    Reading("fixed", level="each bus"),
    Reading("load", level="each bus"),
)


class Tried(NamedTuple):
    """`figures` are those of Table I, or None where a power flow does not converge."""

    reading: Reading
    figures: Published | None


def try_readings(system: System, case: AcCase) -> Iterator[Tried]:
    load_range, count = len(CASES) * system.range_step, max(DRAWS_PER_BUS * system.buses, UNSEEN_DRAWS)
    for reading in READINGS:
        seen = _draws(case, reading, load_range, count, seed=0)
        unseen = seen and _draws(case, reading, load_range, UNSEEN_DRAWS, seed=1)
        if seen and unseen:
            lsdf, ptdf = (Errors.of(m, unseen).overall for m in (least_squares(seen), dc_ptdf(case, unseen)))
            yield Tried(reading, Published(lsdf[0], ptdf[0], lsdf[1], ptdf[1]))
        else:
            yield Tried(reading, None)


def distance(figures: Published, published: Published) -> float:
    """The typical factor between four figures and the published ones, whichever is the larger.

    >>> distance(Published(2, 1, 2, 1), Published(1, 2, 1, 2))
    2.0
    """
    return float(np.exp(np.abs(np.log(np.divide(figures, published))).mean()))


def _draws(case: AcCase, reading: Reading, load_range: float, count: int, seed: int) -> Snapshots | None:
    flow, rng, blocks = PowerFlow(case), np.random.default_rng(seed), []
    # Failing is slow, so a few draws go first.
    for size in np.diff([0, *range(_PROBES, count, _BLOCK), count]):
        if (block := solved(case, flow, reading.schedules(case, load_range, size, rng))) is None:
            return None
        blocks.append(block)
    return Snapshots.join(blocks)
