"""Screening one snapshot: fill its gaps, and find the few bad meters that explain its misfit."""

from dataclasses import dataclass, replace

import numpy as np

from lsdf_stream.engine.expectation import Expectation
from lsdf_stream.engine.layout import Layout
from lsdf_stream.model.arrays import Flags, Floats

_MILD = 0.03  # of a row's size: a misfit that no meter explains is drift up to here, and a change beyond


@dataclass(frozen=True, eq=False)
class Repair:
    """A complete snapshot. `missing` and `blamed` mark the estimates, injections first, then flows.

    Attributes:
        explained: False if it still does not fit, so that the grid itself may have changed.
        stretched: it fits only with the allowance for drift.
    """

    injections: Floats
    flows: Floats
    predicted: Floats
    missing: Flags
    blamed: Flags
    explained: bool
    stretched: bool = False

    @property
    def sure(self) -> bool:
        return self.explained and not self.stretched

    @property
    def doubtful(self) -> bool:
        """Bad meters and drift at once explain too much: it may as well be a change."""
        return not self.explained or (self.stretched and bool(self.blamed.any()))

    @property
    def residuals(self) -> Floats:
        return self.flows - self.predicted


def repair(
    expected: Expectation,
    layout: Layout,
    injections: Floats,
    flows: Floats,
    suspects: Flags | None = None,
    predicted: Floats | None = None,
) -> Repair:
    """Prefer a bad injection that the power balance confirms, then bad flows, then mild drift.

    `suspects` have been bad lately, and do not count against the number of meters that may be
    blamed. `predicted` is the model's answer with each missing injection at its usual value.
    """
    search = _Search(expected, layout, injections, flows, suspects, predicted)
    untouched = search.result(explained=False)
    if search.has_silent_branch():
        return untouched
    balanced = abs(search.shortfall) < 3 * expected.scatter.balance
    if search.run(slack=0.0, blame_buses=True) and (search.blames_buses or not search.blames_rows):
        mended = search.result(explained=True)
        # Where the balance does not object, injections that the model has not seen are likelier.
        if balanced and search.blames_buses and search.fits(expected.novelty(untouched.injections)):
            return search.result(explained=True)
        return mended
    novelty = expected.novelty(untouched.injections)
    if search.run(novelty, blame_buses=False):
        return search.result(explained=True)
    swing = np.abs(untouched.injections - expected.centre).sum() / (np.abs(expected.centre).sum() + 1e-9)
    curvature = expected.size * (_MILD + 0.3 * min(swing, 1.0) ** 2)
    if search.run(novelty + curvature, blame_buses=False) or search.run(curvature, blame_buses=True):
        return replace(search.result(explained=True), stretched=True)
    return untouched


def fill(expected: Expectation, layout: Layout, injections: Floats, flows: Floats) -> Repair:
    """Estimate the missing values, and take the others as they are."""
    return _Search(expected, layout, injections, flows, None, None).result(explained=True)


class _Search:
    """Greedy sparse regression on three kinds of witness: rows, branch losses and the balance."""

    def __init__(
        self,
        expected: Expectation,
        layout: Layout,
        injections: Floats,
        flows: Floats,
        suspects: Flags | None,
        predicted: Floats | None,
    ) -> None:
        self.expected, self.layout, self.flows = expected, layout, flows
        self.buses = len(injections)
        self.missing = np.isnan(np.concatenate([injections, flows]))
        self.suspects = np.zeros_like(self.missing) if suspects is None else suspects
        self.given = np.where(self.missing[: self.buses], expected.centre, injections)
        self.given_prediction = expected.model(self.given) if predicted is None else predicted
        self.blamed = np.zeros_like(self.missing)
        self._estimate()
        self.growth = expected.growth(np.fmin(np.abs(self.predicted), np.abs(flows)))

    @property
    def blames_buses(self) -> bool:
        return bool(self.blamed[: self.buses].any())

    @property
    def blames_rows(self) -> bool:
        return bool(self.blamed[self.buses :].any())

    def has_silent_branch(self) -> bool:
        """Whether a well-loaded branch reads zero at both ends, which no search would mend."""
        silent = (self.flows == 0) & self.whole_pairs
        if not silent.any():
            return False
        due = np.minimum(np.abs(self.predicted), self.expected.magnitude)
        return bool(
            (
                silent
                & silent[self.layout.other_end]
                & (due > 3 * self.expected.tolerance + _MILD * self.expected.size)
            ).any()
        )

    def fits(self, slack: float) -> bool:
        return self.run(slack, blame_buses=False) and not self.blames_rows

    def run(self, slack: Floats | float, *, blame_buses: bool) -> bool:
        """Blame one meter after another until the rest fit. False if a few are not enough."""
        if self.blamed.any():
            self.blamed = np.zeros_like(self.missing)
            self._estimate()
        expected = self.expected
        tolerance = self.growth * expected.tolerance + slack
        pair_tolerance = self.growth * expected.pair_tolerance + 0.2 * slack
        balance_tolerance = expected.balance_tolerance + 0.2 * float(np.max(slack))
        while True:
            off, lopsided = np.abs(self.residuals) > tolerance, np.abs(self.losses) > pair_tolerance
            fitting = not (off.any() or lopsided.any() or abs(self.shortfall) > balance_tolerance)
            if fitting and not (blame_buses and self._has_wild_estimate()):
                return self._balance_confirms()
            # A real change shows alike at both ends of a branch. A bad meter does not.
            partner_blamed = self.layout.at_either_end(self.blamed[self.buses :])
            blameable = np.where(self.whole_pairs, lopsided, off & ~partner_blamed)
            gains = np.zeros(len(self.missing))
            gains[self.buses :] = blameable * self._row_gains(tolerance, pair_tolerance, balance_tolerance)
            if blame_buses:
                gains[: self.buses] = self._bus_gains(balance_tolerance)
            gains[self.missing | self.blamed] = 0
            if gains.max() < 0.5:
                return fitting and self._balance_confirms()
            self._blame(int(gains.argmax()))
            if not self._within_budget():
                return False

    def result(self, *, explained: bool) -> Repair:
        # The other end's error is the best guess at this end's, however poor the model still is.
        borrowed = np.where(self.layout.paired, self.residuals[self.layout.other_end], 0.0)
        flows = np.where(self.usable, self.flows, self.predicted - borrowed)
        return Repair(self.injections, flows, self.predicted, self.missing, self.blamed.copy(), explained)

    def _blame(self, meter: int) -> None:
        row = meter - self.buses
        if row >= 0 and self.whole_pairs[row]:
            # The loss shows that one end is bad. Estimates may have bent to it, so both are judged afresh.
            ends = np.array([row, self.layout.other_end[row]])
            self.blamed[self.buses + ends] = True
            self._estimate()
            self.blamed[self.buses + ends] = False
            meter = self.buses + ends[np.abs(self.flows - self.predicted)[ends].argmax()]
        self.blamed[meter] = True
        self._estimate()

    def _has_wild_estimate(self) -> bool:
        """Whether a missing injection has left its range, and may be covering for a bad one."""
        expected, gaps = (
            self.expected,
            np.flatnonzero(self.missing[: self.buses] & ~self.suspects[: self.buses]),
        )
        reach = 8 * expected.spread[gaps] + np.abs(expected.centre[gaps]) + expected.typical
        return bool((np.abs(self.injections - expected.centre)[gaps] > reach).any())

    def _estimate(self) -> None:
        """Choose the unknown injections that best fit the usable flows and the balance."""
        expected, layout = self.expected, self.layout
        unknown = self.missing | self.blamed
        self.usable = ~unknown[self.buses :]
        self.whole_pairs = layout.paired & self.usable & self.usable[layout.other_end]
        self.injections, self.predicted = self.given, self.given_prediction
        self._measure()
        if len(buses := np.flatnonzero(unknown[: self.buses])):
            columns = expected.model.factors[:, buses]
            on_balance = 1 - (layout.paired & ~self.whole_pairs) @ columns
            weighted = columns.T * (expected.precision * self.usable)
            balance_weight = 1 / (expected.scatter.balance**2 + (1e-4 * expected.typical) ** 2)
            pull = (expected.spread[buses] + 1e-3 * expected.typical) ** -2
            normal = weighted @ columns + balance_weight * np.outer(on_balance, on_balance) + np.diag(pull)
            evidence = weighted @ self.residuals + balance_weight * self.shortfall * on_balance
            change = np.linalg.solve(normal, evidence + pull * (expected.centre - self.given)[buses])
            # An estimate that wobbled would pass for a pattern that the data has shown.
            steady = (expected.spread[buses] == 0) & (
                np.abs(self.given[buses] + change - expected.centre[buses]) < expected.balance_tolerance
            )
            change[steady] = (expected.centre - self.given)[buses[steady]]
            self.injections = self.given.copy()
            self.injections[buses] += change
            self.injections[buses[steady]] = expected.centre[buses[steady]]
            self.predicted = self.given_prediction + columns @ change
            self._measure()

    def _measure(self) -> None:
        self.residuals = np.where(self.usable, self.flows - self.predicted, 0.0)
        self.losses = self.whole_pairs * (self.residuals + self.residuals[self.layout.other_end])
        trusted = np.where(self.whole_pairs, self.flows, self.predicted)
        imbalance = float(self.layout.imbalance(self.injections, trusted))
        self.shortfall = self.expected.scatter.mean_imbalance - imbalance

    def _row_gains(self, tolerance: Floats, pair_tolerance: Floats, balance_tolerance: float) -> Floats:
        own, pair, balance = (
            tolerance**-2,
            self.whole_pairs / pair_tolerance**2,
            self.whole_pairs / balance_tolerance**2,
        )
        evidence = own * self.residuals + pair * self.losses + balance * self.shortfall
        return np.asarray(evidence**2 / (own + pair + balance))

    def _bus_gains(self, balance_tolerance: float) -> Floats:
        expected = self.expected
        # Buses that leave the same mark on the flows are told apart by which has left its range.
        away = self.given - expected.centre
        own = np.maximum(8 * expected.spread + 0.01 * expected.typical, np.abs(away) / 3) ** -2
        evidence = (self.residuals / expected.tolerance**2) @ expected.model.factors
        evidence += self.shortfall / balance_tolerance**2 - own * away
        return np.asarray(evidence**2 / (expected.bus_visibility + balance_tolerance**-2 + own))

    def _within_budget(self) -> bool:
        """Enough meters explain anything. Those that no other end testifies against are rationed most."""
        fresh = self.blamed & ~self.suspects
        unwitnessed = fresh[self.buses :] & ~self.layout.paired
        rows = len(self.flows)
        return bool(
            fresh[: self.buses].sum() <= 2 + self.buses // 200
            and unwitnessed.sum() <= 1 + rows // 100
            and fresh.sum() <= 3 + rows // 20
        )

    def _balance_confirms(self) -> bool:
        """Errors that cancel in the balance are more likely a transfer that the model has wrong."""
        errors = (self.injections - self.given)[(self.blamed & ~self.suspects)[: self.buses]]
        return bool(abs(errors.sum()) >= 0.2 * np.abs(errors).max(initial=0))
