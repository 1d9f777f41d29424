"""What a shard's checkpoint holds: its positions, and every grid as of those positions."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import msgspec
from numpy.typing import NDArray

from lsdf_stream.errors import InputError
from lsdf_stream.formats.stored.checkpoint import Checkpoint

Arrays = Mapping[str, NDArray[Any]]


class Standing(msgspec.Struct, kw_only=True):
    """What the service knows of a grid besides its learner. Times are seconds since the epoch.

    Attributes:
        version: that of the current set, or of the last one.
        publication: the id of the manifest that says on the feed what is true here, if one does.
        rooted: a snapshot has come through this shard since the grid was reset or the topic made.
    """

    version: int = 0
    publication: str | None = None
    published_at: float | None = None
    snapshot_at: float | None = None
    invalidated: str | None = None
    rooted: bool = False
    rejected: dict[str, int] = {}
    event_counts: dict[str, int] = {}


class SavedGrid(msgspec.Struct, kw_only=True):
    """`positions` are the shard's, unless the grid failed and waits at an earlier place."""

    name: str
    positions: dict[int, int] = {}
    standing: Standing = msgspec.field(default_factory=Standing)
    events: list[dict[str, Any]] = []
    learner: dict[str, Any] | None = None
    assembler: dict[str, Any] | None = None
    failure: str | None = None
    learned: int = 0


class SavedShard(msgspec.Struct, kw_only=True):
    """`extra_topics` are the ids, by name, of the other topics that a shard of tags reads."""

    topic: str
    topic_id: str
    extra_topics: dict[str, str] = {}
    positions: dict[int, int]
    written_at: float
    rejected: dict[str, int] = {}
    grids: list[SavedGrid] = []


class GridState(NamedTuple):
    saved: SavedGrid
    arrays: Arrays


def as_builtins(value: Any) -> Any:
    """msgspec refuses numpy's numbers, although the engine's types admit them as floats."""
    return msgspec.to_builtins(value, str_keys=True, enc_hook=lambda number: number.tolist())


def pack(shard: SavedShard, grids: Sequence[GridState]) -> Checkpoint:
    whole = msgspec.structs.replace(shard, grids=[grid.saved for grid in grids])
    arrays = {name: array for k, grid in enumerate(grids) for name, array in under(k, grid.arrays).items()}
    return Checkpoint(as_builtins(whole), arrays)


def unpack(checkpoint: Checkpoint, place: str) -> tuple[SavedShard, list[GridState]]:
    try:
        shard = msgspec.convert(checkpoint.meta, SavedShard, str_keys=True)
    except msgspec.ValidationError as error:
        raise InputError(f"this is no checkpoint of the service: {error}", place=place) from None
    return shard, [GridState(grid, within(k, checkpoint.arrays)) for k, grid in enumerate(shard.grids)]


def under(folder: object, arrays: Arrays) -> dict[str, NDArray[Any]]:
    return {f"{folder}/{name}": array for name, array in arrays.items()}


def within(folder: object, arrays: Arrays) -> dict[str, NDArray[Any]]:
    prefix = f"{folder}/"
    return {name.removeprefix(prefix): array for name, array in arrays.items() if name.startswith(prefix)}
