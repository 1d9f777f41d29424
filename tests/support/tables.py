"""A small feed whose values are known, and the means to compare snapshots by id."""

from dataclasses import replace
from pathlib import Path

import numpy as np

from lsdf_stream.formats.tables.reader import Notes, TableOptions, read_snapshots
from lsdf_stream.model.snapshots import Snapshots, format_time

RTS = Path(__file__).parents[3] / "shared/data/rts-gmlc"


def minutes(*offsets, start="2026-03-13T12:00"):
    return np.datetime64(start, "us") + np.array(offsets) * np.timedelta64(60, "s")


FEED = Snapshots(
    minutes(0, 5, 10),
    ("7", "007", "Süd 380"),
    [[1234.5, -1200.25, -30], [100.125, np.nan, -0.5], [0, 12, -12]],
    ("flow_from/L1", "flow_to/L1"),
    [[1200.75, -1190], [99.5, -99], [0, 0]],
    ("L1",),
    [[1], [1], [0]],
    ("base", "base", "L1 out"),
)
FEED_CSV = """\
timestamp,injection/7,injection/007,injection/Süd 380,flow_from/L1,flow_to/L1,closed/L1,topology
2026-03-13T12:00:00Z,1234.5,-1200.25,-30,1200.75,-1190,1,base
2026-03-13T12:05:00Z,100.125,,-0.5,99.5,-99,1,base
2026-03-13T12:10:00Z,0,12,-12,0,0,0,L1 out
"""


def random_feed(count, buses=12, seed=0):
    random = np.random.default_rng(seed)
    rows = tuple(f"flow_{end}/L{k}" for end in ("from", "to") for k in range(buses))
    injections, flows = (random.normal(0, 100, (count, width)) for width in (buses, len(rows)))
    return Snapshots(minutes(*range(count)), tuple(map(str, range(buses))), injections, rows, flows)


def with_blanks(block, share, seed=0):
    random = np.random.default_rng(seed)
    injections, flows = (
        np.where(random.random(values.shape) < share, np.nan, values)
        for values in (block.injections, block.flows)
    )
    return replace(block, injections=injections, flows=flows)


def contents(*blocks):
    """Each snapshot's time and values by name. Neither the order of ids nor missing values show."""
    snapshots = []
    for block in blocks:
        names, table = block.column_names(), block.table().tolist()
        for time, row, label in zip(block.timestamps, table, block.topologies, strict=True):
            values = {name: value for name, value in zip(names, row, strict=True) if not np.isnan(value)}
            snapshots.append((format_time(time), values | ({"topology": label} if label else {})))
    return snapshots


def save(folder, content, name="data.csv"):
    path = folder / name
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def read(path, notes=None, **options):
    return contents(*read_snapshots(path, TableOptions(**options), notes=notes or Notes()))
