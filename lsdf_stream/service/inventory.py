"""What a state folder holds, for people."""

from collections.abc import Iterator
from datetime import UTC, datetime
from pathlib import Path

from lsdf_stream.errors import InputError
from lsdf_stream.feed.log import Numbering
from lsdf_stream.formats.stored.checkpoint import read_checkpoint
from lsdf_stream.service.saved import unpack
from lsdf_stream.service.store import DAMAGED, SUFFIX


def take_inventory(folder: Path) -> tuple[list[str], int]:
    """Lines to print, and the number of checkpoints that cannot be used."""
    if not folder.is_dir():
        raise InputError("there is no such folder", place=str(folder))
    lines: list[str] = []
    unusable = 0
    for shard in sorted({path.parent for suffix in (SUFFIX, DAMAGED) for path in folder.rglob(f"*{suffix}")}):
        lines.append(str(shard))
        for path in sorted(shard.glob(f"*{SUFFIX}"), reverse=True):
            try:
                lines += list(_describe(path))
            except FileNotFoundError:
                continue  # The running service has just replaced it.
            except InputError as error:
                lines.append(f"  {path.name}: {error.cause}")
                unusable += 1
        lines += [f"  {path.name}: damaged, and set aside" for path in sorted(shard.glob(f"*{DAMAGED}"))]
    if not lines:
        raise InputError("it holds no checkpoint", place=str(folder))
    return lines, unusable


def _describe(path: Path) -> Iterator[str]:
    shard, _ = unpack(read_checkpoint(path, with_arrays=False), str(path))
    written = datetime.fromtimestamp(shard.written_at, UTC)
    yield f"  {path.name}: sound, {path.stat().st_size / 1e6:,.1f} MB, written {written:%Y-%m-%dT%H:%M:%SZ}"
    extra = Numbering([shard.topic, *shard.extra_topics])
    offsets: dict[str, list[str]] = {}
    for number, offset in shard.positions.items():
        topic = extra.place(number)[0] if number in extra else shard.topic
        offsets.setdefault(topic, []).append(f"{offset} in partition {Numbering.partition(number)}")
    yield from (f"    topic {topic}: next offset {', '.join(own)}" for topic, own in offsets.items())
    for grid in shard.grids:
        stopped = f"; stopped: {grid.failure}" if grid.failure else ""
        learned = f"{grid.learned:,} snapshots learned, version {grid.standing.version}"
        yield f"    grid {grid.name!r}: {learned}{stopped}"
