"""Snapshots that have lost too much to be mended."""

import numpy as np

from lsdf_stream.engine.ingest.layout import Layout
from lsdf_stream.model.arrays import Flags, Floats

_MOST_INJECTIONS, _MOST_FLOWS = 0.25, 0.6  # the shares that may be missing


def incomplete(layout: Layout, readings: Floats, dead: Flags | None = None) -> Flags:
    """Of a block (snapshots x meters). Meters that are long `dead` do not count."""
    missing, buses, flows = np.isnan(readings), slice(len(layout.buses)), slice(layout.inputs, None)
    silent = ~(np.abs(readings[:, flows]) > 0).any(axis=1) & (len(layout.buses) > 2)
    nothing = missing[:, buses].all(axis=1) | missing[:, flows].all(axis=1)
    if dead is None or not missing.any():
        return np.asarray(silent | nothing)
    lost = missing & ~dead
    injections = lost[:, buses].sum(axis=1) > max(1, _MOST_INJECTIONS * len(layout.buses))
    return np.asarray(silent | nothing | injections | (lost[:, flows].mean(axis=1) > _MOST_FLOWS))


def what_is_missing(layout: Layout, readings: Floats) -> str:
    missing = np.isnan(readings)
    buses, flows = missing[: len(layout.buses)], missing[layout.inputs :]
    if buses.all() or flows.all():
        return "it needs at least one injection and one flow"
    if not np.nan_to_num(readings[layout.inputs :]).any():
        return "every flow reads zero"
    return f"{buses.sum()} injections and {flows.sum()} flows are missing"
