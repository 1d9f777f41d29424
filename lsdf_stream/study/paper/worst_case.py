"""The paper's equations 1 to 3: fit to the worst loads found so far, search for worse, and repeat.

The search is local. So the worst case that it reports is a lower bound on the true one.
"""

import time
from typing import NamedTuple

import numpy as np

from lsdf_stream.errors import LsdfError
from lsdf_stream.formats.networks.ac_case import AcCase
from lsdf_stream.model.arrays import Floats
from lsdf_stream.model.linear import Linear
from lsdf_stream.model.snapshots import Snapshots
from lsdf_stream.study.paper.baselines import min_max
from lsdf_stream.study.paper.systems import System
from lsdf_stream.study.paper.table import DETAILED_CASE, Errors, detailed_draws, least_squares, solved
from lsdf_stream.study.power_flow import PowerFlow
from lsdf_stream.study.simulation import LOAD_SPREAD

GAP, MOST_ROUNDS = 0.05, 20  # it ends once no row's search beats its fit by this share
_NEGLIGIBLE_MW = 1e-4
_STEPS = 3  # of one search
_STEP_SHARES = np.array([1.0, 0.5, 0.2])  # of the way to the corner that the gradient points at
_NUDGE = 0.01  # for the gradient
_JUDGING_STARTS = 6


class Loads:
    """All loads that equation 18 allows, as the unit cube: the level, then each load's P and Q factors."""

    def __init__(self, system: System, case: AcCase) -> None:
        self._system, self._case, self._flow = system, case, PowerFlow(case)
        self._loaded = np.flatnonzero(case.load)
        self.dimensions = 1 + 2 * len(self._loaded)
        self.power_flows = 0

    def solve(self, points: Floats) -> Snapshots:
        case, self.power_flows = self._case, self.power_flows + len(points)
        level = 1 - (DETAILED_CASE + 1) * self._system.range_step * points[:, :1]
        active, reactive = np.hsplit(1 + LOAD_SPREAD * (2 * points[:, 1:] - 1), 2)
        load = np.zeros((len(points), len(case.buses)), dtype=complex)
        load[:, self._loaded] = (
            case.load.real[self._loaded] * active + 1j * case.load.imag[self._loaded] * reactive
        )
        generation = case.generation * (level if self._system.generators == "following" else 1.0)
        snapshots = solved(case, self._flow, generation + case.fixed - level * load)
        if snapshots is None:
            raise LsdfError(f"{self._system.name} has no power flow for some of its loads")
        return snapshots

    def search(self, model: Linear, starts: Floats) -> tuple[Floats, Floats]:
        """Equation 3, by the conditional gradient method: the points reached, and their errors.

        There is one search for each row's error upwards, and then one for each row's downwards.
        """
        points, each = starts, np.arange(len(starts))
        only_level = np.eye(self.dimensions)[0]
        # The error curves mostly with the level, so the level may also move alone, or stay.
        moves = np.vstack([np.outer(_STEP_SHARES, part) for part in (only_level, 1 - only_level)])
        moves = np.vstack([0 * only_level, moves, moves[: len(_STEP_SHARES)] + moves[len(_STEP_SHARES) :]])
        for _ in range(_STEPS):
            nudges = np.vstack([0 * only_level, _NUDGE * np.eye(self.dimensions)])
            errors = self._errors(model, points[:, None] + nudges)
            corners = errors[:, 1:] > errors[:, :1]
            candidates = points[:, None] + moves * (corners - points)[:, None]
            errors = self._errors(model, candidates)
            points = candidates[each, errors.argmax(axis=1)]
        return points, errors.max(axis=1)

    def _errors(self, model: Linear, points: Floats) -> Floats:
        """Each search's own signed error at each of its points (searches x points x dimensions)."""
        searches = np.arange(len(points))
        missed = _signed_errors(model, self.solve(points.reshape(-1, self.dimensions)))
        return missed.reshape(*points.shape[:2], -1)[searches, :, searches]


class Iterated(NamedTuple):
    model: Linear
    rounds: int
    converged: bool


def iterate(loads: Loads, buses: int) -> Iterated:
    """Every row's fit uses the worst loads of all rows, which saves most of the rounds."""
    rng = np.random.default_rng(0)
    points = rng.random((2 * buses, loads.dimensions))
    seen = loads.solve(points)
    for rounds in range(1, MOST_ROUNDS + 1):
        model = min_max(seen)  # equation 2
        known = _signed_errors(model, seen)
        starts = points[known.argmax(axis=0)], rng.random((known.shape[1], loads.dimensions))
        bound = (1 + GAP) * np.abs(known).max(axis=0) + _NEGLIGIBLE_MW
        worse = np.vstack([found[mw > bound] for found, mw in (loads.search(model, each) for each in starts)])
        if not len(worse):
            return Iterated(model, rounds, converged=True)
        worse = np.unique(worse, axis=0)
        points, seen = np.vstack([points, worse]), Snapshots.join([seen, loads.solve(worse)])
    return Iterated(min_max(seen), MOST_ROUNDS, converged=False)


def worst_errors(loads: Loads, model: Linear) -> Floats:
    """Each row's worst error, by fresh searches from random corners."""
    rng, shape = np.random.default_rng(1), (2 * len(model.factors), loads.dimensions)
    found = [loads.search(model, rng.random(shape).round())[1] for _ in range(_JUDGING_STARTS)]
    return np.asarray(np.reshape(found, (-1, len(model.factors))).max(axis=0))


class WorstCase(NamedTuple):
    """One model's cost, and its errors in MW. `worst_mean` averages the rows' worst errors."""

    model: str
    power_flows: int
    fits: int
    seconds: float
    usual_mean: float
    usual_max: float
    worst_mean: float
    worst_max: float


def compare_worst_cases(system: System, case: AcCase) -> list[WorstCase]:
    """LSDF and the iteration, on case II."""
    unseen, loads = detailed_draws(system, case, unseen=True), Loads(system, case)

    def judged(name: str, model: Linear, power_flows: int, fits: int, started: float) -> WorstCase:
        seconds, worst = time.process_time() - started, worst_errors(Loads(system, case), model)
        usual = Errors.of(model, unseen).overall
        return WorstCase(name, power_flows, fits, seconds, *usual, float(worst.mean()), float(worst.max()))

    started = time.process_time()
    seen = detailed_draws(system, case, unseen=False)
    lsdf = judged("LSDF", least_squares(seen), len(seen), 0, started)
    started = time.process_time()
    model, rounds, converged = iterate(loads, system.buses)
    name = "Iteration" if converged else "Iteration, cut short"
    return [lsdf, judged(name, model, loads.power_flows, rounds * len(seen.rows), started)]


def _signed_errors(model: Linear, snapshots: Snapshots) -> Floats:
    missed = model(snapshots.injections) - snapshots.flows
    return np.hstack([missed, -missed])
