"""Meters that are bad from the first snapshot. No later change reveals them, so physics must."""

import numpy as np

from lsdf_stream.engine.expectation import typical_flow
from lsdf_stream.engine.inspection import same_way
from lsdf_stream.engine.layout import Layout
from lsdf_stream.engine.meters import Fault
from lsdf_stream.model.arrays import Floats
from lsdf_stream.model.physics import Physics


def find_faults(
    layout: Layout, physics: Physics | None, table: Floats, resolution: float
) -> tuple[dict[int, Fault], Floats]:
    """Frozen and reversed meters by position in a complete table of snapshots x meters, and the table mended.

    A frozen flow becomes NaN, since the model estimates it better than its witness does.
    """
    table = table.copy()
    injections, flows = np.hsplit(table, [len(layout.buses)])
    level = np.median(flows, axis=0)
    typical = typical_flow(np.abs(level))
    faults = _mend_injections(physics, injections, flows, typical, resolution) if physics else {}

    both_in = same_way(layout, level)
    witness = np.where(layout.paired & ~both_in, -flows[:, layout.other_end], np.nan)
    if physics:
        modelled = physics.dc_flows(physics.balanced(injections))
        witness = np.where(physics.known_rows & (both_in | ~layout.paired), modelled, witness)
    for row, fault in _contradicted(
        flows, witness, typical, 0.02 * (np.abs(level) + typical) + resolution
    ).items():
        faults[len(layout.buses) + row] = fault
        flows[:, row] *= -1 if fault == "reversed" else np.nan
    return faults, table


def _mend_injections(
    physics: Physics, injections: Floats, flows: Floats, typical: float, resolution: float
) -> dict[int, Fault]:
    witness, through = np.array([physics.implied_injections(each) for each in flows]).transpose(1, 0, 2)
    mismatch = np.median(np.abs(injections - witness), axis=0)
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
        injections[:, bus] = -injections[:, bus] if fault == "reversed" else witness[:, bus]
    return faults


def _contradicted(
    readings: Floats, witness: Floats, typical: float, least_movement: Floats
) -> dict[int, Fault]:
    size = np.abs(np.median(readings, axis=0))
    mirrored = (np.median(np.abs(readings + witness), axis=0) < 0.15 * size) & (size > 0.2 * typical)
    movement = np.median(np.abs(witness - np.median(witness, axis=0)), axis=0)
    frozen = (np.ptp(readings, axis=0) == 0) & (movement > least_movement)
    return {
        meter: "reversed" if mirrored[meter] else "frozen"
        for meter in np.flatnonzero(frozen | mirrored).tolist()
    }
