"""What else goes wrong with a SCADA feed, each with the truth about what was done."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lsdf_stream.formats.networks.ac_case import AcCase
from lsdf_stream.model.rows import FROM
from lsdf_stream.model.snapshots import Snapshots
from lsdf_stream.study.meters import meter_names, meter_values, with_meter_values

_GROSS_MW = (30.0, 300.0)
_FREEZE_SNAPSHOTS = (24, 288)
_GROSS, _FREEZES, _LATE, _METERED = range(4)  # each has its own random numbers


class Fault(NamedTuple):
    """A meter is wrong from snapshot `start` until before `end`, by `mw` at the most."""

    meter: str
    start: int
    end: int
    mw: float


def with_gross_errors(feed: Snapshots, share: float = 0.04, seed: int = 0) -> tuple[Snapshots, list[Fault]]:
    """In this share of the snapshots, one value is off by 30 to 300 MW, evenly on a log scale."""
    rng, values, names = np.random.default_rng([seed, _GROSS]), meter_values(feed), meter_names(feed)
    faults = []
    for at in np.flatnonzero(rng.random(len(feed)) < share).tolist():
        meter, mw = rng.integers(len(names)), float(np.exp(rng.uniform(*np.log(_GROSS_MW))))
        values[at, meter] += rng.choice((-mw, mw))
        faults.append(Fault(names[meter], at, at + 1, mw))
    return with_meter_values(feed, values), faults


def with_freezes(feed: Snapshots, count: int = 14, seed: int = 0) -> tuple[Snapshots, list[Fault]]:
    """Meters repeat their last reading for up to 288 snapshots, one after the other. Each freezes twice."""
    rng, values, names = np.random.default_rng([seed, _FREEZES]), meter_values(feed), meter_names(feed)
    moving = np.flatnonzero(np.nanstd(values, axis=0) > 0)
    meters = np.tile(rng.choice(moving, -(-count // 2)), 2)
    faults = []
    for meter, turn in zip(meters, np.array_split(np.arange(1, len(feed)), count), strict=False):
        length = min(int(rng.integers(*_FREEZE_SNAPSHOTS, endpoint=True)), len(turn))
        start = int(rng.choice(turn[: len(turn) - length + 1]))
        frozen, held = values[start : start + length, meter], values[start - 1, meter]
        faults.append(Fault(names[meter], start, start + length, float(np.nanmax(np.abs(frozen - held)))))
        frozen[:] = held
    return with_meter_values(feed, values), faults


def with_late_scans(feed: Snapshots, share: float = 0.1, seed: int = 0) -> tuple[Snapshots, tuple[str, ...]]:
    """This share of the flow meters always give the reading of the scan before. Also returns their rows."""
    rng, flows = np.random.default_rng([seed, _LATE]), feed.flows.copy()
    late = np.sort(rng.choice(len(feed.rows), round(share * len(feed.rows)), replace=False))
    flows[1:, late] = feed.flows[:-1, late]
    return replace(feed, flows=flows), tuple(feed.rows[k] for k in late)


def partly_metered(
    feed: Snapshots, case: AcCase, branches: float = 0.7, loads: float = 0.9, seed: int = 0
) -> Snapshots:
    """Only the from ends of this share of the branches, and this share of the loads. Plants stay metered."""
    rng = np.random.default_rng([seed, _METERED])
    from_ends = [k for k, row in enumerate(feed.rows) if row.startswith(FROM)]
    rows = np.sort(rng.choice(from_ends, round(branches * len(from_ends)), replace=False))
    load_buses = np.array(case.buses)[(case.load.real != 0) & np.isnan(case.setpoint)]
    unmetered = rng.choice(load_buses, round((1 - loads) * len(load_buses)), replace=False)
    buses = np.flatnonzero(~np.isin(feed.buses, unmetered))
    return replace(
        feed,
        buses=tuple(feed.buses[k] for k in buses),
        injections=feed.injections.take(buses, axis=1),
        rows=tuple(feed.rows[k] for k in rows),
        flows=feed.flows.take(rows, axis=1),
    )
