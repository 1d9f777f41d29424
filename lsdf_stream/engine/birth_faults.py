"""Meters that are bad in most of a topology's first snapshots. Nothing outvotes them, so physics must."""

import numpy as np

from lsdf_stream.engine.expectation import typical_flow
from lsdf_stream.engine.inspection import same_way
from lsdf_stream.engine.layout import Layout
from lsdf_stream.engine.meters import Fault
from lsdf_stream.engine.topology import Heritage
from lsdf_stream.model.arrays import Floats, median
from lsdf_stream.model.physics import Physics

_JUDGED = 8  # the last of 16: a meter that fails later than that is outvoted by the medians


def find_faults(
    layout: Layout, physics: Physics | None, table: Floats, resolution: float
) -> tuple[dict[int, Fault], Floats]:
    """Lasting faults by position in a complete table of snapshots x meters, and the table mended.

    A frozen flow becomes NaN, since the model estimates it better than its witness does.
    """
    table = table.copy()
    injections, flows = np.hsplit(table, [len(layout.buses)])
    level = np.median(flows[-_JUDGED:], axis=0)
    typical = typical_flow(np.abs(level))
    faults = _mend_injections(physics, injections, flows, typical, resolution) if physics else {}

    both_in = same_way(layout, level)
    witness = np.where(layout.paired & ~both_in, -flows[:, layout.other_end], np.nan)
    if physics:
        modelled = physics.dc_flows(physics.balanced(injections))
        witness = np.where(physics.known_rows & (both_in | ~layout.paired), modelled, witness)
    least = 0.025 * (np.abs(level) + typical) + resolution
    for row, fault in _contradicted(flows, witness, typical, least).items():
        faults[len(layout.buses) + row] = fault
        flows[:, row] = _mended(flows[:, row], witness[:, row], fault, np.nan)
    return faults, table


def complete(layout: Layout, physics: Physics | None, heritage: Heritage | None, table: Floats) -> Floats:
    """The table with a rough value in every gap, and a careful one for a bus that has no reading at all."""
    buses = len(layout.buses)
    injections, flows = np.hsplit(np.where(np.isnan(table), median(table), table), [buses])
    gaps = np.isnan(table[:, buses:])
    flows = np.where(gaps & layout.paired & ~gaps[:, layout.other_end], -flows[:, layout.other_end], flows)
    unread = np.isnan(table[:, :buses]).all(axis=0)
    if unread.any():
        if physics:
            measured = np.where(gaps & ~layout.at_either_end(gaps.mean(axis=0) < 1), np.nan, flows)
            implied = np.array([physics.implied_injections(each)[0] for each in measured])
            known = unread & ~np.isnan(implied).any(axis=0)
            injections[:, known], unread = implied[:, known], unread & ~known
        if heritage and unread.any():
            injections[:, unread] = heritage.centre[unread]
            variance = heritage.spread[unread] ** 2
            shortfall = heritage.scatter.mean_imbalance - layout.imbalance(injections, flows)
            injections[:, unread] += np.outer(
                shortfall, variance / (variance.sum() + heritage.scatter.balance**2 + 1e-12)
            )
    return np.hstack([injections, flows])


def _mend_injections(
    physics: Physics, injections: Floats, flows: Floats, typical: float, resolution: float
) -> dict[int, Fault]:
    witness, through = np.array([physics.implied_injections(each) for each in flows]).transpose(1, 0, 2)
    mismatch = np.median(np.abs(injections - witness)[-_JUDGED:], axis=0)
    if np.isnan(mismatch).all():
        return {}
    # The sum of the flows round a bus is as noisy as they are large.
    size = np.median(through + np.abs(injections), axis=0) + typical
    least = (4 * np.nanmedian(mismatch / size) + 0.005) * size + 2 * resolution
    found = _contradicted(injections, witness, typical, least)
    # A bad flow meter upsets the buses at both ends of its branch. A bad injection upsets one.
    faults = {
        bus: fault
        for bus, fault in found.items()
        if not (mismatch[physics.neighbours(bus)] > 0.5 * mismatch[bus]).any()
    }
    for bus, fault in faults.items():
        injections[:, bus] = _mended(injections[:, bus], witness[:, bus], fault, witness[:, bus])
    return faults


def _contradicted(
    readings: Floats, witness: Floats, typical: float, least_movement: Floats
) -> dict[int, Fault]:
    readings, witness = readings[-_JUDGED:], witness[-_JUDGED:]
    size, due = np.abs(np.median(readings, axis=0)), np.median(witness, axis=0)
    mirrored = (np.median(np.abs(readings + witness), axis=0) < 0.15 * size) & (size > 0.2 * typical)
    moving = np.median(np.abs(witness - due), axis=0) > least_movement
    stuck = (np.ptp(readings, axis=0) == 0) & (moving | ((size == 0) & (np.abs(due) > 10 * least_movement)))
    faults: dict[int, Fault] = {
        meter: "frozen" if size[meter] else "dead" for meter in np.flatnonzero(stuck).tolist()
    }
    return faults | dict.fromkeys(np.flatnonzero(mirrored).tolist(), "reversed")


def _mended(readings: Floats, witness: Floats, fault: Fault, stand_in: Floats | float) -> Floats:
    """One meter's readings. Those from before it failed stay."""
    if fault == "reversed":
        return np.where(np.abs(readings + witness) < np.abs(readings - witness), -readings, readings)
    return np.where(readings == readings[-1], stand_in, readings)
