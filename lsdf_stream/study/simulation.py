"""Seeded snapshots from AC power flows, with loads by the paper's equation 18.

>>> run = simulate("case5", 100, Scenario(meters=Meters(noise=0.01)))
>>> run.measured.flows.shape, len(run.network.branches), run.not_converged
((100, 12), 6, 0)
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import lru_cache, partial
from itertools import count as count_from
from itertools import pairwise
from pathlib import Path
from typing import Literal, NamedTuple

import numpy as np

from lsdf_stream.errors import InputError
from lsdf_stream.formats.networks.ac_case import AcCase, Complexes
from lsdf_stream.model.arrays import Floats, Times, positions
from lsdf_stream.model.network import Network
from lsdf_stream.model.rows import FROM, TO
from lsdf_stream.model.snapshots import Snapshots
from lsdf_stream.study.cases import load_case
from lsdf_stream.study.changes import Change, State, timeline
from lsdf_stream.study.meters import FaultyMeters, Meters
from lsdf_stream.study.power_flow import PowerFlow, Solution

LOAD_SPREAD = 0.05
ENDS = {"both": (FROM, TO), "from": (FROM,), "to": (TO,)}
_BLOCK_VALUES = 4_000_000
_MOST_FAILURES_EACH = 10
_PROBES = 12
_LOADS, _PLANTS, _METERS, _REDRAWN = range(4)  # each has its own random numbers


@dataclass(frozen=True)
class Scenario:
    """The same seed gives the same loads, whatever the changes, the meters and the length.

    Attributes:
        load_range: R. The overall level is uniform between 1 - R and 1 of the case's load.
        generators: `following` scales every generator by that level. `fixed` leaves all to the slack.
        daily: the level follows the time of day instead, lowest at 04:00 and highest at 16:00.
        announce: `closed`, `topology`, both or neither: what the feed says about switching.
        ends: the branch ends that the feed carries.
    """

    seed: int = 0
    load_range: float = 0.4
    generators: Literal["following", "fixed"] = "following"
    daily: bool = False
    changes: Sequence[Change] = ()
    announce: Sequence[Literal["closed", "topology"]] = ()
    ends: Literal["both", "from", "to"] = "both"
    meters: Meters = field(default_factory=Meters)
    start: np.datetime64 = field(default_factory=lambda: np.datetime64("2025-01-01T00:00:00"))
    interval_seconds: float = 300.0

    def __post_init__(self) -> None:
        if not 0 <= self.load_range <= 1:
            raise InputError(f"the load range is a share from 0 to 1 (0.4 is 40%), not {self.load_range}")
        if not 1e-6 <= self.interval_seconds <= 1e8:
            raise InputError(f"{self.interval_seconds} seconds is not a usable interval between snapshots")
        if self.seed < 0:
            raise InputError("the seed cannot be negative")


class Simulated(NamedTuple):
    """`measured` is what the feed says. `not_converged` counts draws that had to be made again."""

    network: Network
    truth: Snapshots
    measured: Snapshots
    not_converged: int


def simulate(case: str | Path | AcCase, count: int, scenario: Scenario | None = None) -> Simulated:
    """`count` snapshots in one piece."""
    networks, truths, measured, failures = zip(*Simulation(case, scenario).blocks(count), strict=True)
    truth = Snapshots.join(truths)
    flawless = truths == measured
    return Simulated(networks[0], truth, truth if flawless else Snapshots.join(measured), sum(failures))


class Simulation:
    """A scenario on a case. `network` is the grid before any change."""

    def __init__(self, case: str | Path | AcCase, scenario: Scenario | None = None) -> None:
        self.case = load_case(case)
        self.scenario = scenario or Scenario()
        self._states = timeline(self.case, self.scenario.changes)
        network = self.case.network
        self.network = network.with_open(network.open_branches | self._states[0].absent)
        self._power_flow = lru_cache(maxsize=4)(partial(PowerFlow, self.case))

    def blocks(self, count: int | None = None) -> Iterator[Simulated]:
        """The snapshots in bounded pieces, without end if `count` is None. No piece spans a change."""
        if count is not None and count < 1:
            raise InputError("a simulation needs at least one snapshot")
        size = int(np.clip(_BLOCK_VALUES // (len(self.case.buses) + self.case.two_ports.size // 2), 64, 2048))
        faulty = FaultyMeters()
        for first in count_from(0, size) if count is None else range(0, count, size):
            last = first + size if count is None else min(first + size, count)
            times = self._times(first, last)
            draws = self._draw(self._rng(_LOADS, first), len(times), times)
            for start, end in pairwise([first, *(at for at in self._states if first < at < last), last]):
                state = self._states[max(at for at in self._states if at <= start)]
                piece = slice(start - first, end - first)
                solution, failures = self._solve(draws[piece], state, start)
                truth = self._snapshots(times[piece], solution, state)
                measured = self.scenario.meters.read(truth, self._rng(_METERS, start))
                yield Simulated(self.network, truth, faulty.read(measured, truth, state.faults), failures)

    def operating_points(self, count: int) -> tuple[PowerFlow, Complexes]:
        """The power flow at snapshot 0 and schedules for it, for experiments that alter them."""
        draws, state = self._draw(self._rng(_LOADS, 0), count, self._times(0, count)), self._states[0]
        schedule = self._schedule(draws, state, self._plant_output(state, count, 0))
        return self._power_flow(state.switching), schedule

    def _rng(self, purpose: int, snapshot: int) -> np.random.Generator:
        return np.random.default_rng([self.scenario.seed, purpose, snapshot])

    def _times(self, first: int, last: int) -> Times:
        interval = np.timedelta64(round(self.scenario.interval_seconds * 1e6), "us")
        return np.asarray(self.scenario.start + np.arange(first, last) * interval)

    def _draw(self, rng: np.random.Generator, count: int, times: Times | None = None) -> Floats:
        """Equation 18's factors: the overall level, then one for each active and each reactive load."""
        draws = rng.random((count, 1 + 2 * len(self.case.buses)))
        depth = draws[:, :1]
        if self.scenario.daily and times is not None:
            days = (times - np.datetime64("2000-01-01T04:00")) / np.timedelta64(1, "D")
            depth = 0.45 * (1 + np.cos(2 * np.pi * days[:, None])) + 0.1 * depth
        return np.hstack([1 - self.scenario.load_range * depth, 1 + LOAD_SPREAD * (2 * draws[:, 1:] - 1)])

    def _schedule(self, draws: Floats, state: State, plants: Floats) -> Complexes:
        """Generation minus load (points x buses). Generators that follow make room for any events."""
        case, level = self.case, draws[:, :1]
        active, reactive = np.hsplit(draws[:, 1:], 2)
        load = level * (case.load.real * active + 1j * case.load.imag * reactive)
        following = self.scenario.generators == "following"
        schedule = case.generation * (level if following else 1.0) + case.fixed - load
        if state.plants or state.loads:
            extra = plants - load * [state.loads.get(bus, 1.0) - 1 for bus in case.buses]
            schedule += extra
            if following and (running := case.generation.real.clip(min=0)).any():
                schedule -= np.outer(extra.real.sum(axis=1), running / running.sum())
        return np.asarray(schedule)

    def _solve(self, draws: Floats, state: State, start: int) -> tuple[Solution, int]:
        """A draw that does not converge is counted and made again, so no snapshot goes missing."""
        flow = self._power_flow(state.switching)
        plants = self._plant_output(state, len(draws), start)
        rng = self._rng(_REDRAWN, start)

        def solve_afresh(plants: Floats) -> Solution:
            return flow.solve(self._schedule(self._draw(rng, len(plants)), state, plants))

        # Failing is slow, so a new state must first show that it can converge at all.
        if start in self._states and solve_afresh(plants[[0] * _PROBES]).failed.all():
            raise _no_convergence(start)
        solution = flow.solve(self._schedule(draws, state, plants))
        failures = 0
        while (missed := solution.failed).any():
            failures += int(missed.sum())
            if failures > _MOST_FAILURES_EACH * max(len(draws), _PROBES):
                raise _no_convergence(start)
            solution.injections[missed], solution.flows[missed] = solve_afresh(plants[missed])
        return solution, failures

    def _plant_output(self, state: State, count: int, start: int) -> Floats:
        """A new plant runs at 50% to 100% of its capacity."""
        output = np.zeros((count, len(self.case.buses)))
        shares = self._rng(_PLANTS, start).uniform(0.5, 1, (count, len(state.plants)))
        output[:, positions(state.plants, self.case.buses)] = shares * list(state.plants.values())
        return output

    def _snapshots(self, times: Times, solution: Solution, state: State) -> Snapshots:
        network, scenario = self.case.network, self.scenario
        present = [branch for branch in network.branches if branch.id not in state.absent]
        wired = {bus for b in present for bus in (b.from_bus, b.to_bus)}.union(*network.joined)
        wired.difference_update(network.internal_buses)
        buses = tuple(bus for bus in self.case.buses if bus in wired)
        rows = tuple(end + branch.id for end in ENDS[scenario.ends] for branch in present)
        switches = tuple(branch.id for branch in present if "closed" in scenario.announce)
        return Snapshots(
            times,
            buses,
            solution.injections.take(positions(buses, self.case.buses), axis=1),
            rows,
            solution.flows.take(positions(rows, all_rows(network)), axis=1),
            switches,
            np.tile([float(branch not in state.switching.open) for branch in switches], (len(times), 1)),
            (state.label if "topology" in scenario.announce else None,) * len(times),
        )


def _no_convergence(start: int) -> InputError:
    return InputError(
        f"the power flow does not converge from snapshot {start} on; "
        "try a smaller load range, load-following generators or other events"
    )


def all_rows(network: Network) -> tuple[str, ...]:
    """The names of the columns of a power flow's `flows`."""
    return tuple(end + branch.id for end in (FROM, TO) for branch in network.branches)
