"""The paper's section III.C: how many draws the 5-bus system needs."""

from dataclasses import dataclass
from itertools import product

import numpy as np

from lsdf_stream.formats.networks.ac_case import AcCase
from lsdf_stream.model.arrays import Floats, Indices
from lsdf_stream.model.snapshots import Snapshots
from lsdf_stream.study.paper.table import Errors, least_squares
from lsdf_stream.study.power_flow import PowerFlow
from lsdf_stream.study.simulation import all_rows

LOAD_RANGE = 0.5
_MOST_DRAWS = 1000


@dataclass(frozen=True, eq=False)
class Convergence:
    """`measures` has a row for each of `draws`: equation 21, then the mean and the maximum error.

    The errors are over all `population` points, and `limit` is the row of the fit to all of them.
    """

    draws: Indices
    measures: Floats
    population: int
    limit: Floats


def measure_convergence(case: AcCase, levels: int) -> Convergence:
    """Fit to ever more of the points that `levels` even steps of each load make."""
    loaded = np.flatnonzero(case.load)
    scale = np.ones((levels ** len(loaded), len(case.buses)))
    scale[:, loaded] = list(product(np.linspace(1 - LOAD_RANGE, 1, levels), repeat=len(loaded)))
    np.random.default_rng(0).shuffle(scale)
    injections, flows = PowerFlow(case).solve(case.generation + case.fixed - scale * case.load)
    times = np.zeros(len(scale), dtype="datetime64[us]")
    population = Snapshots(times, case.buses, injections, all_rows(case.network), flows)

    def measure(count: int) -> tuple[float, float, float]:
        model = least_squares(population[:count])
        return float(np.linalg.norm(model.factors)) / 2, *Errors.of(model, population).overall

    draws = np.unique(np.geomspace(len(case.buses), min(_MOST_DRAWS, len(scale)), 40).round().astype(np.intp))
    measures = np.array([measure(count) for count in draws])
    return Convergence(draws, measures, len(scale), np.array(measure(len(scale))))
