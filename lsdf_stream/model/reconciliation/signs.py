"""Whether a feed counts injections and flows in the direction that we do."""

import numpy as np

from lsdf_stream.model.arrays import Floats
from lsdf_stream.model.reconciliation.current_law import Balances
from lsdf_stream.model.reconciliation.readings import Readings, filled, level


def counts_both_ends_one_way(readings: Readings) -> bool:
    """Whether `flow_to` has the sign of `flow_from` throughout, as in many exports."""
    telling = readings.paired & (readings.levels > 0.2 * readings.typical)
    return bool(telling.sum() >= 3 and readings.same_way[telling].mean() > 0.8)


def counts_load_as_positive(readings: Readings, balances: Balances | None) -> bool:
    """Whether all injections have the wrong sign, or loads and generation are both positive."""
    totals, turnover = _totals(readings)
    all_positive = len(readings.buses) > 2 and bool(np.mean(totals > 0.9 * turnover) > 0.5)
    if balances is None:
        return all_positive or _add_up_to(-1, readings) or _add_up_to_less_than_nothing(readings)
    if _add_up_to(1, readings):
        return False  # whatever runs against the network is then the network's fault
    injecting = level(balances.to_areas @ balances.node_injections) > balances.tolerances
    right, turned = (balances.fed & balances.balanced & injecting).sum(), balances.turned.sum()
    if right or turned:
        return bool(turned > 2 * right or (all_positive and turned))
    # A feed of the plants alone is all positive too.
    return (all_positive and balances.fed_nodes.mean() > 0.5) or _runs_against_the_model(balances)


def _totals(readings: Readings) -> tuple[Floats, Floats]:
    injections = filled(readings.injections)
    return injections.sum(axis=0), np.abs(injections).sum(axis=0)


def _add_up_to(sign: int, readings: Readings) -> bool:
    """Whether the injections add up to the branches' measured losses, times `sign`."""
    totals, turnover = _totals(readings)
    by_branch = filled(readings.ends.sum(axis=0))
    losses = by_branch.sum(axis=0)
    if losses.sum() < np.abs(by_branch.sum(axis=1)).sum() / 2:
        return False  # the ends differ in both directions, so by error rather than by loss
    # Meters' gain errors can pass for small losses, so those must match more closely.
    allowed = np.where(losses > 0.002 * turnover, 0.5, 0.05) * losses
    plausible = (losses > 1e-6 * turnover) & (losses < 0.05 * turnover)
    return bool(np.mean(plausible & (np.abs(totals - sign * losses) < allowed)) > 0.6)


def _add_up_to_less_than_nothing(readings: Readings) -> bool:
    """With one end metered, losses show only in the sum of the injections, which is never negative."""
    if readings.paired.any() or readings.count < 8:
        return False
    totals, turnover = _totals(readings)
    # Loads outnumber plants, which is evidence enough to go with a small sum or with few meters.
    signs = np.sign(filled(readings.injections).mean(axis=1))
    if (signs > 0).sum() > 1.5 * (signs < 0).sum():
        least = 1e-5
    elif len(readings.branches) >= len(readings.buses):
        least = 0.001
    else:
        return False
    return bool(np.mean((totals > -0.03 * turnover) & (totals < -least * turnover)) > 0.9)


def _runs_against_the_model(balances: Balances) -> bool:
    agreement = filled(balances.ends[0]) * balances.modelled_flows
    return bool(balances.metered.sum() > 2 and agreement.sum() < -0.5 * np.abs(agreement).sum())
