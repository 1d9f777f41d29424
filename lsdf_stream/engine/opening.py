"""A topology's first snapshots. With no fit to judge them by, they are judged against each other."""

from dataclasses import dataclass, replace

import numpy as np

from lsdf_stream.engine.birth_faults import complete, find_faults
from lsdf_stream.engine.carry_over import with_measured_shares
from lsdf_stream.engine.expectation import Expectation, Scatter, typical_flow
from lsdf_stream.engine.fitting import choose_prior, expect, noise_for_fit, unseen_error, weigh_losses
from lsdf_stream.engine.grid import Grid
from lsdf_stream.engine.inspection import (
    ENOUGH,
    coarseness,
    compare_balance,
    compare_ends,
    compare_ids,
    inspect_feed,
    unreported_outages,
)
from lsdf_stream.engine.layout import Layout
from lsdf_stream.engine.meters import Fault
from lsdf_stream.engine.repair import Repair, fill, repair
from lsdf_stream.engine.topology import Heritage, Topology
from lsdf_stream.model.arrays import Floats, median
from lsdf_stream.model.linear import Linear
from lsdf_stream.model.ridge import Prior, solve_ridge
from lsdf_stream.model.sums import Sums
from lsdf_stream.model.support import Support

REVIEWS = (1, 2, 3, 5, 8)  # counts at which a model is made ahead of the end of the opening
_MAD_TO_DEVIATION = 1.4826


@dataclass(frozen=True, eq=False)
class Audit:
    """The opening snapshots as screened. `repairs` has one for each, and `kept` those that fit."""

    repairs: list[Repair]
    faults: dict[int, Fault]
    prior: Prior
    expected: Expectation
    heritage: Heritage | None

    @property
    def kept(self) -> list[Repair]:
        return [fixed for fixed in self.repairs if fixed.explained]

    @property
    def injections(self) -> Floats:
        return np.array([fixed.injections for fixed in self.kept])

    @property
    def flows(self) -> Floats:
        return np.array([fixed.flows for fixed in self.kept])

    def sums(self, forgetting: float) -> Sums:
        sums = Sums(self.injections.shape[1], self.flows.shape[1])
        sums.add(self.injections, self.flows, forgetting)
        return sums


def audit(grid: Grid, topology: Topology) -> Audit:
    """Screen the opening against the prior, with medians for offsets and errors. Changes nothing."""
    assert topology.opening
    layout, buses = topology.layout, len(topology.layout.buses)
    table = np.array(topology.opening)
    judging = grid.settings.screening and len(table) >= ENOUGH
    faults: dict[int, Fault] = {}
    physics, unread = grid.described(topology), np.asarray(np.isnan(table).all(axis=0))
    filled = complete(layout, physics, topology.heritage, table)
    if judging:
        faults, filled = find_faults(layout, physics, filled, topology.resolution)
        faults = {meter: fault for meter, fault in faults.items() if not unread[meter]}
    # Medians cannot tell the level of a bus without readings, so its stand-ins count as readings.
    table = np.where(np.isnan(table) & ~(unread & (np.arange(len(unread)) < buses)), np.nan, filled)
    typical = median(table)
    prior, offset = choose_prior(grid, topology, typical[:buses])
    heritage, model = topology.heritage, Linear(prior.factors, offset)
    best = np.where(np.isnan(table), np.r_[typical[:buses], np.full(len(offset), np.nan)], table)
    # The second round profits from the injections that the first one mended.
    for _ in range(2):
        if topology.heritage and topology.heritage.tripped.any():
            heritage = with_measured_shares(topology.heritage, layout, best[:, :buses], best[:, buses:])
            model = heritage.model
        expected = _median_expectation(layout, model, best[:, :buses], best[:, buses:])
        expected = replace(expected, scatter=expected.scatter.rounded_to(topology.resolution, table.shape[1]))
        expected = _wary_of_novelty(expected, unseen_error(grid, topology))
        screen = repair if judging else fill
        repairs = [screen(expected, layout, readings[:buses], readings[buses:]) for readings in table]
        if not any((fixed.blamed | fixed.missing).any() for fixed in repairs):
            break
        best = np.array(
            [
                np.r_[fixed.injections, np.where((fixed.blamed | fixed.missing)[buses:], np.nan, fixed.flows)]
                for fixed in repairs
            ]
        )
    if 2 * sum(fixed.explained for fixed in repairs) <= len(repairs):
        repairs = [replace(fixed, explained=True) for fixed in repairs]
    return Audit(repairs, faults, replace(prior, factors=model.factors), expected, heritage)


def review(grid: Grid, topology: Topology) -> Audit:
    """Make a first screening model from the few snapshots so far."""
    _survey(grid, topology)
    found = audit(grid, topology)
    expected, heritage = found.expected, topology.heritage
    spread = expected.spread + 0.2 * np.abs(expected.centre)
    # Without a forerunner nothing is known of the errors, and only a dead branch stands out.
    rows = pairs = 10 * expected.size
    if heritage and heritage.sound_rows.any():
        inherited = np.abs(expected.model.offset - heritage.model.offset)
        rows = np.maximum(
            expected.scatter.rows, heritage.scatter.rows + 0.05 * inherited + 0.002 * expected.size
        )
        rows = np.where(heritage.sound_rows, rows, 0.1 * expected.size)
        pairs = np.maximum(expected.scatter.pairs, heritage.scatter.pairs + 0.002 * expected.size)
    scatter = replace(expected.scatter, rows=rows, pairs=pairs, balance=float(np.linalg.norm(pairs)))
    inherited_support = heritage.support if heritage else None
    topology.expected = replace(
        expected,
        spread=spread,
        scatter=scatter,
        support=inherited_support,
        unseen_error=unseen_error(grid, topology),
    )
    return found


def conclude(grid: Grid, topology: Topology) -> None:
    """Learn the opening for good."""
    assert topology.opening
    _survey(grid, topology)
    found = audit(grid, topology)
    name_faults(grid, topology, found)
    compare_balance(grid, topology.layout, topology.heritage, np.hstack([found.injections, found.flows]))
    grid.report_warnings()
    unsolved = topology.unsolved
    topology.heritage, topology.opening, topology.count = found.heritage, None, 0
    residuals = np.array([fixed.residuals for fixed in found.kept])
    topology.absorb(found.injections, found.flows, residuals, grid.settings.forgetting)
    topology.unsolved = unsolved
    grid.state.idlers |= (found.flows == 0).any(axis=0) & ~topology.dead_rows
    sums, scatter = topology.flush(grid.settings.forgetting), found.expected.scatter
    expect(grid, topology, sums, solve_ridge(sums, found.prior, noise_for_fit(topology, scatter)), scatter)


def name_faults(grid: Grid, topology: Topology, found: Audit) -> None:
    layout, meters = topology.layout, grid.state.meters
    for meter, fault in found.faults.items():
        meters.convict(
            layout.meters[meter], fault, float(median(np.array(topology.opening)[-ENOUGH:])[meter])
        )
    for fixed in found.kept:
        grid.state.repaired_values += int((fixed.blamed | fixed.missing).sum())
        for meter in np.flatnonzero(fixed.blamed).tolist():
            meters.note_gross_error(layout.meters[meter], grid.state.learned)
    if strays := len(found.repairs) - len(found.kept):
        message = (
            f"{strays} of this topology's first snapshots did not fit the others, and were taken out again."
        )
        grid.report("warning", message, subject="opening")


def meet_new_network(grid: Grid) -> None:
    """Drop what was concluded from the old network, and try the new one against the sums."""
    state = grid.state
    state.reactances, state.network_fits = {}, True
    for subject in ("ids", "network", "reactances"):
        grid.warn(subject, None)
    for topology in [*state.remembered, *filter(None, [state.current])]:
        # The old factors cannot vouch for the new network: they count as unsolved.
        topology.fitted_at, topology.solution = 0, None
        topology.unsolved = max(topology.unsolved, 1)
    if (current := state.current) and current.expected:
        centre = current.expected.centre
        compare_ids(grid, current.layout, current.dead)
        inspect_feed(grid, current.layout, current.dead, np.r_[centre, current.expected.model(centre)][None])
        grid.report_warnings()


def _survey(grid: Grid, topology: Topology) -> None:
    """Settle which branches are really out, and whether feed and network can be believed."""
    assert topology.opening
    layout, buses = topology.layout, len(topology.layout.buses)
    table = np.array(topology.opening)
    measured, typical = np.asarray(~np.isnan(table[:, buses:]).all(axis=0)), median(table)
    injections, flows = typical[:buses], typical[buses:]
    usual, topology.resolution = typical_flow(np.abs(flows)), coarseness(table)
    level = median(np.abs(table[:, buses:]))
    if not topology.heritage:
        carrying = layout.branches_of(layout.at_every_end(level > 0.2 * usual, measured))
        dead = topology.identity.open_branches - carrying
        if grid.state.changed_at is None and (physics := grid.baseline(layout, dead)):
            silent = layout.at_every_end(level == 0, measured)
            dead |= unreported_outages(physics, silent, injections, np.where(measured, flows, np.nan))
            by_flag = grid.state.flagged_open - (grid.network.open_branches if grid.network else set())
            topology.identity = replace(topology.identity, open_branches=dead | by_flag)
        topology.dead = dead
    noise = topology.heritage.scatter.rows if topology.heritage else 2 * level
    topology.wake_level = np.where(level == 0, 1e-6 * usual, np.where(layout.paired, 2.5, 5) * noise)
    compare_ids(grid, layout, topology.dead)
    compare_ends(grid, layout, flows)
    if grid.state.changed_at is None or not topology.heritage:
        filling = np.r_[injections, np.where(measured, flows, np.nan)]
        inspect_feed(grid, layout, topology.dead, np.where(np.isnan(table), filling, table))
    weigh_losses(grid, topology, injections, np.where(measured, flows, np.nan))
    if len(table) >= ENOUGH:
        grid.report_warnings()


def _median_expectation(layout: Layout, model: Linear, injections: Floats, flows: Floats) -> Expectation:
    residuals = flows - model(injections)
    unmeasured = np.isnan(residuals).all(axis=0)
    shift = median(residuals)
    shift = np.where(unmeasured & layout.paired, -shift[layout.other_end], shift)
    # The two ends' medians may come from different snapshots, and must still add up to the loss.
    shift += median(layout.pair_sums(residuals - shift)) / 2
    residuals -= shift
    predicted = model(injections) + shift
    magnitude = median(np.abs(predicted))
    size = magnitude + typical_flow(magnitude)
    losses = layout.pair_sums(residuals)
    trusted = np.where(np.isnan(losses), predicted, np.where(np.isnan(flows), predicted, flows))
    imbalance = layout.imbalance(injections, trusted)
    centre, rows = median(injections), _deviation(residuals)
    scatter = Scatter(
        rows=_pooled(rows, size),
        pairs=_pooled(_deviation(losses - median(losses)), size),
        balance=1.5 * float(_deviation(imbalance[:, None] - np.median(imbalance))[0]),
        mean_imbalance=float(np.median(imbalance)),
        level=magnitude,
        noise=float(np.mean(rows**2)),
    )
    spread = _deviation(injections - centre)
    return Expectation(Linear(model.factors, model.offset + shift), centre, spread, magnitude, scatter)


def _wary_of_novelty(expected: Expectation, unseen_error: float) -> Expectation:
    """Give the medians a support that knows no direction, so that a plant starting is no gross error."""
    floor = (expected.spread / 2) ** 2 + 1e-12
    nothing = Support(expected.centre, floor, np.diag(floor**-0.5).astype(np.float32), 1.0, 0.0)
    return replace(expected, support=nothing, unseen_error=unseen_error)


def _pooled(deviation: Floats, size: Floats) -> Floats:
    """A median of a few values can be far too small by chance, so none may fall below the others'."""
    return np.maximum(deviation, np.median(deviation / size) * size)


def _deviation(centred: Floats) -> Floats:
    return _MAD_TO_DEVIATION * median(np.abs(centred))
