"""Loads, generation and set points as functions of time, so that any moment can be solved again."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee
from scipy.special import expit

from lsdf_stream.errors import InputError
from lsdf_stream.formats.networks.ac_case import AcCase, Complexes
from lsdf_stream.model.arrays import Floats, Indices, positions
from lsdf_stream.model.dc import DcModel
from lsdf_stream.study.operation.recipe import HOUR, Operation, Stream
from lsdf_stream.study.power_flow import PowerFlow

VOLTAGE_HOURS = 6  # between changes of the set points
SHIFTER_HOURS = 0.5  # between the moments at which a phase shifter may step

_LOAD_LEVELS = (0.60, 0.95)  # of the case's load, at night and at the peak
_PEAK_HOURS = np.array([13.0, 15.0, 17.0, 19.0])  # one for each area
_WEEKEND = 0.9
_LOAD_SPREAD, _LOAD_HOURS = 0.04, 3.0
_WIND_SHARE, _WIND_HOURS = 0.25, 8.0
_REDISPATCH = 0.12
_STOP_CHANCE = 0.1  # for a plant below the median size, each day
_VOLTAGE_SPREAD = 0.006
_STEPS_PER_DAY, _WIDEST_DEGREES = 6, 4
_KNOTS = 288  # a day; a wandering quantity is linear between them
_RUN_IN_DAYS = 2  # after which a wandering quantity has forgotten its start
_A_MONDAY = np.datetime64("2001-01-01T00:00:00")


class Dispatch:
    """Every method takes hours since the start."""

    def __init__(self, case: AcCase, operation: Operation) -> None:
        self._case, self._operation = case, operation
        self._area = _areas(case)
        self._base = _generation_with_slack(case)
        plants = np.flatnonzero(self._base > 0)
        candidates = np.setdiff1d(plants, positions(case.network.slack_buses, case.buses))
        windy = min(round(_WIND_SHARE * len(plants)), len(candidates), len(plants) - 1)
        self._wind = operation.rng(Stream.WIND_PLANTS).choice(candidates, windy, replace=False)
        self._steered = np.setdiff1d(plants, self._wind)
        self._small = self._base[self._steered] < np.median(self._base[self._steered])
        self._loads = _Wander(operation, Stream.LOADS, len(case.buses), _LOAD_HOURS)
        self._weather = _Wander(operation, Stream.WIND, 1 + windy, _WIND_HOURS)
        self.shifters = _choose_shifters(case, operation)

    def schedule(self, hours: Floats) -> Complexes:
        """Generation minus load (moments x buses), MW + j Mvar. The slack takes the change in losses."""
        case = self._case
        levels = self._levels(hours)
        load = case.load * levels[:, self._area] * (1 + _LOAD_SPREAD * self._loads.at(hours))
        level = levels @ np.bincount(self._area, minlength=len(_PEAK_HOURS)) / len(self._area)
        generation = np.outer(level, self._base)
        weather = self._weather.at(hours)
        generation[:, self._wind] = self._base[self._wind] * expit(weather[:, :1] + weather[:, 1:])
        losses = level**2 * (self._base.sum() + case.fixed.real.sum() - case.load.real.sum())
        generation[:, self._steered] = 0
        needed = load.real.sum(axis=1) + losses - case.fixed.real.sum() - generation.sum(axis=1)
        offers = self._base[self._steered] * _by_period(hours, 1, self._redispatch)
        offers *= _by_period(hours, 24, self._running)
        generation[:, self._steered] = offers * (needed / offers.sum(axis=1))[:, None]
        return np.asarray(generation + 1j * np.outer(level, case.generation.imag) + case.fixed - load)

    def setpoints(self, hours: Floats) -> Floats:
        """Voltages in per unit (moments x buses), and NaN where a bus holds none."""

        def draw(period: int) -> Floats:
            moves = self._operation.rng(Stream.VOLTAGES, period).standard_normal(len(self._case.buses))
            return self._case.setpoint * (1 + _VOLTAGE_SPREAD * moves)

        return _by_period(hours, VOLTAGE_HOURS, draw)

    def angles(self, hours: Floats) -> Floats:
        """Whole degrees (moments x shifters). Each day starts from a new angle."""
        count, slots = len(self.shifters), round(24 / SHIFTER_HOURS)

        def draw(period: int) -> Floats:
            day, slot = divmod(period, slots)
            rng = self._operation.rng(Stream.STEPS, day)
            steps = np.cumsum(rng.random((slots, count)) < _STEPS_PER_DAY / slots, axis=0)
            degrees = rng.integers(-_WIDEST_DEGREES, _WIDEST_DEGREES + 1, (slots + 1, count))
            return np.asarray(degrees[steps[slot], np.arange(count)], dtype=float)

        return _by_period(hours, SHIFTER_HOURS, draw) if count else np.empty((len(hours), 0))

    def _levels(self, hours: Floats) -> Floats:
        clock = (hours + (self._operation.start - _A_MONDAY) / HOUR) % 168
        week = np.interp(clock, [0, 6, 117, 123, 168], [_WEEKEND, 1, 1, _WEEKEND, _WEEKEND])
        low, high = _LOAD_LEVELS
        daily = (1 + np.cos(2 * np.pi * (clock[:, None] - _PEAK_HOURS) / 24)) / 2
        return np.asarray((low + (high - low) * daily) * week[:, None])

    def _redispatch(self, hour: int) -> Floats:
        return self._operation.rng(Stream.REDISPATCH, hour).lognormal(0, _REDISPATCH, len(self._steered))

    def _running(self, day: int) -> Floats:
        stops = self._operation.rng(Stream.STOPS, day).random(len(self._steered)) < _STOP_CHANCE
        return np.where(stops & self._small, 0.0, 1.0)


class _Wander:
    """Independent Ornstein-Uhlenbeck processes of unit variance, which forget over `memory_hours`."""

    def __init__(self, operation: Operation, stream: Stream, count: int, memory_hours: float) -> None:
        self._operation, self._stream, self._count = operation, stream, count
        self._kept = np.exp(-24 / _KNOTS / memory_hours)
        self._day = lru_cache(maxsize=4)(self._make_day)

    def at(self, hours: Floats) -> Floats:
        days, within = np.divmod(hours * _KNOTS / 24, _KNOTS)
        values = np.empty((len(hours), self._count))
        for day in np.unique(days):
            knots, today = self._day(int(day)), days == day
            knot = within[today].astype(np.intp)
            share = (within[today] - knot)[:, None]
            values[today] = (1 - share) * knots[knot] + share * knots[knot + 1]
        return values

    def _make_day(self, day: int) -> Floats:
        rngs = (self._operation.rng(self._stream, day + k) for k in range(_RUN_IN_DAYS + 1))
        values = np.vstack([rng.standard_normal((_KNOTS, self._count)) for rng in rngs])
        values *= np.sqrt(1 - self._kept**2)
        for k in range(1, len(values)):
            values[k] += self._kept * values[k - 1]
        return values[-_KNOTS - 1 :].copy()


def _by_period(hours: Floats, length: float, draw: Callable[[int], Floats]) -> Floats:
    """A value that is drawn once for each period of `length` hours, and held."""
    periods, which = np.unique(hours // length, return_inverse=True)
    return np.asarray(np.array([draw(int(period)) for period in periods])[which])


def _areas(case: AcCase) -> Indices:
    """Areas of equal size. The ordering keeps neighbours together."""
    count, branches = len(case.buses), case.network.branches
    ends = [positions((getattr(b, end) for b in branches), case.buses) for end in ("from_bus", "to_bus")]
    graph = sparse.csr_array((np.ones(len(branches)), tuple(ends)), shape=(count, count))
    return np.argsort(reverse_cuthill_mckee(graph)) * len(_PEAK_HOURS) // count


def _generation_with_slack(case: AcCase) -> Floats:
    """Files leave the slack's output open, so it comes from the case's own power flow."""
    schedule = case.generation + case.fixed - case.load
    solution = PowerFlow(case).solve(schedule[None])
    if solution.failed.any():
        raise InputError("the power flow of the case itself does not converge")
    generation = case.generation.real.copy()
    slacks = positions(case.network.slack_buses, case.buses)
    generation[slacks] += (solution.injections[0] - schedule.real)[slacks]
    if not (generation > 0).any():
        raise InputError("the case has no generation to dispatch")
    return generation


def _choose_shifters(case: AcCase, operation: Operation) -> tuple[str, ...]:
    """Branches in a loop, since a shift moves nothing elsewhere, and with no shift of their own."""
    model, chosen = DcModel(case.network), list[str]()
    for k in operation.rng(Stream.SHIFTERS).permutation(len(case.network.branches)):
        branch = case.network.branches[k]
        wanted = len(chosen) < operation.phase_shifters
        if wanted and branch.closed and not branch.shift_degrees and not model.splits_without(k):
            chosen.append(branch.id)
    if len(chosen) < operation.phase_shifters:
        raise InputError(f"only {len(chosen)} of the case's branches can be phase shifters")
    return tuple(chosen)
