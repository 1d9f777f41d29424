"""What a branch's own meters show: a flow that falls to nothing, or one that returns."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from lsdf_stream.engine import thresholds
from lsdf_stream.engine.bad_data.constraints import Kirchhoff
from lsdf_stream.engine.bad_data.detection import Filled, ResidualTest
from lsdf_stream.model.arrays import Flags, Floats

_NOTHING = 1e-6  # MW
_ABRUPT = 3.0  # spreads between a flow's usual value and zero, for a fall to be no chance
_NOISIEST = 3.0  # a meter's noise for its size, over a typical one's
_NOISIER_OPEN = 100.0  # what an open branch may read, over its meters' noise: an estimator's feed has none
_VOLTAGE_LEVELS = 3.0  # the standing differences between voltages, over the steps of a schedule


class Falls(NamedTuple):
    """Snapshots x branches.

    Attributes:
        before: the flow in the snapshot before.
        fallen: closed branches that carry next to nothing of what they did.
        exact: those whose meters read exactly zero.
        abrupt: those whose flow was too far from zero, and too steady, to get there by chance.
    """

    flows: Floats
    before: Floats
    fallen: Flags
    exact: Flags
    abrupt: Flags


class BranchTest:
    """The tests of one topology's branches. All flags are in the order of the model's.

    Attributes:
        is_idle: with no network to say whether they are open, the branches that have never carried anything.
        zero_band: the most that each may read and be open.
        idle_level: the least that an open one must read to be closed.
    """

    def __init__(self, test: ResidualTest, is_open: Flags) -> None:
        self.test, self.model, self.is_open = test, test.model, is_open
        self.ends = ends = abs(self.model.averaging)
        self.usual = self.model.branch_flows(test.noise.centre[None])[0]
        self.spread, self.noise, sizes = (
            ends @ test.noise.spread,
            ends @ test.meter_noise,
            ends @ test.meter_sizes,
        )
        self.steady = np.abs(self.usual) > _ABRUPT * self.spread + thresholds.ALARM * self.noise
        never = np.abs(self.usual) + self.spread < _NOTHING
        self.is_idle = never & ~is_open & (not isinstance(self.model, Kirchhoff))
        # That the other meters know little of a flow does not make its own meters noisy.
        own = np.minimum(self.noise, _NOISIEST * test.relative_noise * sizes)
        self.zero_band = np.minimum(thresholds.OPEN_READING, _NOISIER_OPEN * own) + thresholds.OUTAGE * own
        # On a noisy feed, an open branch that has read zero so far may yet flicker.
        flicker = min(thresholds.OPEN_READING, thresholds.ALARM * np.median(own))
        idle = ends @ test.idle_noise
        level = (
            np.maximum(thresholds.ALARM * idle, np.where(idle > 0, thresholds.OPEN_READING, flicker))
            + _NOTHING * sizes
        )
        self.idle_level = np.minimum(level, 2 * np.maximum(self.zero_band, thresholds.OPEN_READING))

    def hints(self, filled: Filled, last: Floats) -> Flags:
        """Which snapshots of a block call for a closer look, although no residual is alarming."""
        falls = self.falls(filled, last)
        in_no_loop = (self.usual_information == 0) | (not isinstance(self.model, Kirchhoff))
        plain = falls.abrupt & (falls.exact | in_no_loop) | self.overlooked & self.silent(falls.flows)
        hinted = (plain | self.carrying(falls.flows)).any(axis=1)
        if len(rest := np.flatnonzero(falls.fallen.any(axis=1) & ~hinted)):
            which = np.flatnonzero(falls.fallen[rest].any(axis=0))
            steps, cells = self.model.steps[:, which], np.ix_(rest, which)
            weights = 1 / self.test.variances(filled.deviations[rest])
            # Only a flow that was there a snapshot ago need not stand out from what new voltages do.
            glided = np.abs(falls.before[cells]) <= self.zero_band[which]
            doubt = weights @ steps.power(2) + glided * (
                (weights * self.model.voltage_steps) ** 2 @ steps.power(2)
            )
            significant = ((filled.residuals[rest] * weights) @ steps) ** 2 > thresholds.OUTAGE**2 * doubt
            hinted[rest] = (significant & falls.fallen[cells]).any(axis=1)
        return np.asarray(hinted)

    def falls(self, filled: Filled, last: Floats) -> Falls:
        flows = self.model.branch_flows(np.vstack([last, filled.readings]))
        now, before, usual = np.abs(flows[1:]), np.abs(flows[:-1]), np.abs(self.usual)
        fallen = now < thresholds.FALLEN * np.maximum(before, usual) - _NOTHING
        fallen &= (self.silent(now) | ~self.model.metered) & ~self.is_open
        # In a rounded feed, a small flow reads exactly zero by chance.
        rounding = thresholds.ALARM * self.test.noise.resolution
        exact = (now == 0) & (np.maximum(before, usual) >= rounding) & self.model.metered & ~self.is_open
        clear = self.steady & (before > usual / 2) | exact & (before > rounding + _NOTHING)
        abrupt = fallen & (now < thresholds.FALLEN * before) & clear & self.model.metered
        return Falls(flows[1:], flows[:-1], fallen, exact, abrupt)

    def silent(self, flows: Floats) -> Flags:
        return np.asarray((np.abs(flows) <= self.zero_band) & self.model.metered)

    def carrying(self, flows: Floats) -> Flags:
        """The open and idle branches whose meters show power."""
        return np.asarray(
            (self.is_open | self.is_idle) & self.model.metered & (np.abs(flows) > self.idle_level)
        )

    def stopped_inputs(self, filled: Filled) -> tuple[Flags, Flags]:
        """The loads, and the plants, whose injections have fallen to nothing."""
        inputs, test = slice(self.model.layout.inputs), self.test
        usual, band = (
            test.noise.centre[inputs],
            thresholds.OPEN_READING + thresholds.OUTAGE * test.meter_noise[inputs],
        )
        stopped = np.abs(filled.readings[0, inputs]) < np.minimum(thresholds.FALLEN * np.abs(usual), band)
        stopped &= ~self.model.layout.is_control[inputs]
        return stopped & (usual < -_ABRUPT * test.noise.spread[inputs]), stopped & (usual > 0)

    def evidence(self, residuals: Floats, weights: Floats) -> Floats:
        """Snapshots x branches: `s' W r`, where s is the signature of the branch's outage."""
        return np.asarray((residuals * weights) @ self.model.steps)

    @cached_property
    def usual_information(self) -> Floats:
        """`s' W s`. It is zero for a branch that is in no loop."""
        return np.asarray((1 / self.test.variance) @ self.model.steps.power(2))

    @cached_property
    def overlooked(self) -> Flags:
        """The branches whose outage was missed: they usually read nothing, and yet have an angle across them.

        This tests the loops' sums and not their changes, so it must allow for all of the model's errors.
        """
        model, centre = self.model, self.test.noise.centre
        quiet = self.silent(self.usual) & ~self.is_open & (self.usual_information > 0)
        if not isinstance(model, Kirchhoff) or not quiet.any():
            return quiet & False
        sums = model.matrix @ centre + model.steps @ model.physics.metering.fixed_shifts
        weights = 1 / (self.test.variances(centre[None])[0] + (_VOLTAGE_LEVELS * model.voltage_steps) ** 2)
        ratios = self.evidence(sums, weights) ** 2 / (weights @ model.steps.power(2) + 1e-300)
        nearby = (weights * sums**2) @ model.steps.astype(bool)
        return np.asarray(quiet & (ratios > thresholds.ALARM**2) & (ratios > thresholds.EXPLAINS * nearby))
