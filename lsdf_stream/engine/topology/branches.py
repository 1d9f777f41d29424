"""Outages and closures: a branch's flow falls to nothing while an angle appears across it, or returns."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from lsdf_stream.engine import thresholds
from lsdf_stream.engine.bad_data.constraints import Kirchhoff
from lsdf_stream.engine.bad_data.detection import Filled, ResidualTest
from lsdf_stream.model.arrays import Flags, Floats, positions

_NOTHING = 1e-6  # MW
_ABRUPT = 3.0  # spreads between a flow's usual value and zero, for a fall to be no chance
_NOISIEST = 3.0  # a meter's noise for its size, over a typical one's
_OFF_BY = 2.5  # the factor within which the flow that the angle implies must match the one that is gone


class Falls(NamedTuple):
    """Snapshots x branches.

    Attributes:
        fallen: closed branches that carry next to nothing of what they did.
        exact: those whose meters read exactly zero.
        abrupt: those whose flow was too far from zero, and too steady, to get there by chance.
    """

    flows: Floats
    fallen: Flags
    exact: Flags
    abrupt: Flags


class BranchTest:
    """The tests of one topology's branches. `is_open` and `is_idle` are in the order of the model's.

    An idle branch has never carried anything, and no network says whether it is open.
    """

    def __init__(self, test: ResidualTest, is_open: Flags, is_idle: Flags) -> None:
        self.test, self.model, self.is_open, self.is_idle = test, test.model, is_open, is_idle
        weights = abs(self.model.averaging)
        self.usual = self.model.branch_flows(test.noise.centre[None])[0]
        self.spread, self.noise = weights @ test.noise.spread, weights @ test.meter_noise
        self._ends, self._rounding = weights, test.noise.resolution / 2 + _NOTHING
        # That the other meters know little of a flow does not make its own meters noisy.
        own = np.minimum(self.noise, _NOISIEST * test.relative_noise * (weights @ test.meter_sizes))
        self.zero_band = thresholds.OPEN_READING + thresholds.OUTAGE * own
        idle_level = thresholds.ALARM * (weights @ test.idle_noise) + 1e-6 * (weights @ test.meter_sizes)
        self._steady = np.abs(self.usual) > _ABRUPT * self.spread + thresholds.ALARM * self.noise
        self.idle_level = np.minimum(idle_level, 2 * self.zero_band)

    def hints(self, filled: Filled, last: Floats) -> Flags:
        """Which snapshots of a block call for a closer look, although no residual is alarming."""
        falls = self.falls(filled, last)
        hinted = self.carrying(falls.flows).any(axis=1) | falls.abrupt.any(axis=1)
        if len(rest := np.flatnonzero(falls.fallen.any(axis=1) & ~hinted)):
            evidence = self._evidence(filled.residuals[rest], 1 / self.test.variance)
            significant = evidence**2 > thresholds.OUTAGE**2 * self._information
            hinted[rest] = (significant & falls.fallen[rest]).any(axis=1)
        return np.asarray(hinted)

    def falls(self, filled: Filled, last: Floats) -> Falls:
        readings = np.vstack([last, filled.readings])
        both = self.model.branch_flows(readings)
        sizes, before = np.abs(both[1:]), np.abs(both[:-1])
        limit = thresholds.FALLEN * np.maximum(before, np.abs(self.usual)) - _NOTHING
        fallen = (
            sizes < np.where(self.model.metered, np.minimum(limit, self.zero_band), limit)
        ) & ~self.is_open
        exact = (sizes == 0) & self.model.metered & ~self.is_open
        clear = self._steady
        clear = clear & (before > np.abs(self.usual) / 2) | exact & (
            before > thresholds.ALARM * self._rounding
        )
        abrupt = fallen & (sizes < thresholds.FALLEN * before) & clear
        return Falls(both[1:], fallen, exact, abrupt & self.model.metered)

    def carrying(self, flows: Floats) -> Flags:
        """The open and idle branches whose meters show power."""
        return np.asarray(
            (self.is_open | self.is_idle) & self.model.metered & (np.abs(flows) > self.idle_level)
        )

    def outages(self, filled: Filled, last: Floats, alarmed: bool) -> Flags:
        """The branches that are open in this one snapshot. `alarmed` says that it does not fit the topology."""
        falls = Falls(*(each[0] for each in self.falls(filled, last)))  # type: ignore[arg-type]
        if not (falls.fallen | falls.exact & alarmed).any():
            return falls.fallen
        weights = 1 / self.test.variances(filled.deviations)[0]
        before = self.model.branch_flows(last[None])[0]
        if isinstance(self.model, Kirchhoff):
            found = self._by_angles(self.model, falls, filled, weights, before, alarmed)
        else:
            found = self._by_prediction(falls, filled, weights, before, alarmed)
        # Where open branches read exactly zero, one that reads a little is closed, and in series.
        return found & (falls.exact | ~self.model.metered) if (found & falls.exact).any() else found

    def in_series(self, opened: frozenset[str], readings: Floats) -> frozenset[str]:
        """Those of the `opened` branches that only lost their flow because one in series with them is open.

        The loops cannot tell them apart. The open one reads least, on average over these snapshots.
        """
        model = self.model
        if len(opened) < 2 or not isinstance(model, Kirchhoff):
            return frozenset()
        flows, which = (
            np.abs(model.branch_flows(readings).mean(axis=0)),
            positions(sorted(opened), model.branches),
        )
        loops = abs(model.steps[:, which]).toarray().T > 0
        same = (loops[:, None] == loops).all(axis=2) & loops.any(axis=1)
        closed = (same & (flows[which] < flows[which, None] - _NOTHING)).any(axis=1)
        return frozenset(model.branches[k] for k in which[closed])

    def _by_angles(
        self, model: Kirchhoff, falls: Falls, filled: Filled, weights: Floats, before: Floats, alarmed: bool
    ) -> Flags:
        """Take the likeliest angle step out of the loops, until none is significant."""
        dc, root = model.physics.dc, np.sqrt(weights)
        candidates = np.flatnonzero((falls.fallen | falls.exact & alarmed) & self._meshed)
        signatures = model.steps[:, candidates].toarray() * root[:, None]
        unit = np.equal.outer(np.arange(len(before)), candidates).astype(float)
        # With an angle a across it, a closed branch would carry a / (x + the rest of the grid's).
        conductance = (
            -dc.loop_flows(unit)[candidates, np.arange(len(candidates))] * dc.susceptance[candidates]
        )
        residuals, whole = filled.residuals[0] * root, np.sum(signatures**2, axis=0)
        plants, loads = self._cut_off(model, falls, filled)
        # The usual flow is what was lost only where it was steady. Any other may have glided to nothing.
        was = np.array([before, np.where(self._steady, self.usual, before)])[:, candidates]
        blind = np.abs(was).max(axis=0) * np.sqrt(whole) < 2 * thresholds.OUTAGE * np.abs(conductance)
        found = loads.copy()
        found[candidates] |= blind & (falls.exact & falls.abrupt & ~plants)[candidates]
        while len(candidates):
            information = np.sum(signatures**2, axis=0)
            steps = residuals @ signatures / np.where(information > 1e-6 * whole, information, np.inf)
            lost, ratios = steps * conductance, steps**2 * information
            matches = ((lost * was > was**2 / _OFF_BY) & (lost * was < was**2 * _OFF_BY)).any(axis=0)
            material = (
                np.abs(lost)
                > thresholds.OUTAGE * np.abs(falls.flows[candidates]) + self._material[candidates]
            )
            ratios *= falls.exact[candidates] & (alarmed | matches) | matches & material
            if ratios.max() < thresholds.OUTAGE**2:
                break
            best = ratios > (1 - 1e-6) * ratios.max()
            found[candidates[best]] = True
            direction = signatures[:, best.argmax()] / np.sqrt(information[best.argmax()])
            residuals = residuals - direction * (direction @ residuals)
            signatures = signatures - np.outer(direction, direction @ signatures)
        return found

    def _cut_off(self, model: Kirchhoff, falls: Falls, filled: Filled) -> tuple[Flags, Flags]:
        """Of the branches that fell and were all that led to some buses: those to plants, and to loads.

        A plant that stops reads just as the outage of its branch does, and is far more common.
        """
        metering, dc = model.physics.metering, model.physics.dc
        gone = falls.abrupt | falls.exact & falls.fallen
        part = dc.islands(dc.closed & ~gone)
        sizes = np.bincount(part)[part]
        cut = (
            sizes + part / len(part)
            < np.array(
                [(sizes + part / len(part))[dc.island == k].max() for k in range(dc.island.max() + 1)]
            )[dc.island]
        )
        loads, _ = self.stopped_inputs(filled)
        inputs = slice(model.layout.inputs)
        drawing = self.test.noise.centre[inputs] < -thresholds.OUTAGE * self.test.meter_noise[inputs]
        had_load, lost_load = (
            np.bincount(part, metering.placement @ each)[part] > 0 for each in (drawing, loads)
        )
        border = gone & (cut[dc.from_node] != cut[dc.to_node])
        far = np.where(cut[dc.from_node], dc.from_node, dc.to_node)
        alone = np.bincount(part[far], border)[part[far]] == 1
        return gone & cut[far] & ~had_load[far], border & falls.abrupt & (
            lost_load[far] & alone | had_load[far] & falls.exact
        )

    def _by_prediction(
        self, falls: Falls, filled: Filled, weights: Floats, before: Floats, alarmed: bool
    ) -> Flags:
        """With no network, an open branch is one that reads nothing although the regression expects a flow."""
        lost = -self._evidence(filled.residuals, weights)[0] / (self._ends @ self._on_meters(weights))
        gone = np.abs(lost) > thresholds.OUTAGE * np.abs(falls.flows) + self._material * ~falls.exact
        significant = gone & (lost**2 * (self._ends @ self._on_meters(weights)) > thresholds.OUTAGE**2)
        # No branch takes over more than the open one carried.
        largest = (
            np.abs(lost) > thresholds.EXPLAINS * np.abs(filled.residuals[0, self.model.independent :]).max()
        )
        largest &= not self.carrying(falls.flows).any()  # A closure can take all of a neighbour's flow.
        loads, plants = self.stopped_inputs(filled)
        usual = np.abs(self.test.noise.centre[: len(loads)])
        behind = falls.abrupt & (np.abs(self.usual) < 1.2 * usual @ (loads | plants))
        found = (
            significant & largest & falls.fallen
            | falls.exact & falls.abrupt & (np.abs(lost) > thresholds.FALLEN * np.abs(before))
        ) & ~behind
        if alarmed:
            found |= falls.exact & falls.fallen & gone & ~behind
        if loads.any() and (radial := behind & (np.abs(self.usual) > 0.95 * usual @ loads)).any():
            found[np.argmax((np.abs(self.usual) * radial).astype(np.float32))] = True
        return np.asarray(found)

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

    def _evidence(self, residuals: Floats, weights: Floats) -> Floats:
        """Snapshots x branches: `s' W r`, where s is the signature of the branch's outage."""
        if isinstance(self.model, Kirchhoff):
            return np.asarray((residuals * weights) @ self.model.steps)
        return self.model.branch_flows(self._on_meters(residuals * weights))

    def _on_meters(self, values: Floats) -> Floats:
        """A regression has a constraint for each flow meter."""
        rows = values[..., self.model.independent :]
        return np.concatenate([np.zeros((*rows.shape[:-1], self.model.layout.inputs)), rows], axis=-1)

    @cached_property
    def _information(self) -> Floats:
        weights = 1 / self.test.variance
        if isinstance(self.model, Kirchhoff):
            return np.asarray(weights @ self.model.steps.power(2))
        return np.asarray(self._ends @ self._on_meters(weights))

    @cached_property
    def _meshed(self) -> Flags:
        return self._information > 0

    @cached_property
    def _material(self) -> Floats:
        """A flow below this cannot be told from the noise of an open branch's meters."""
        typical = np.median(self.test.meter_sizes[self.model.layout.inputs :])
        return np.asarray(
            thresholds.OUTAGE * self.noise + np.minimum(thresholds.OPEN_READING, 0.05 * typical)
        )
