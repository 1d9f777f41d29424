"""Reordering more data than fits in memory, through a temporary file."""

import pickle
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager
from functools import partial
from tempfile import TemporaryFile

import numpy as np

from lsdf_stream.formats.tags.windows import READING, Readings
from lsdf_stream.formats.text.times import Micros
from lsdf_stream.model.snapshots import Snapshots

_SAMPLE_STEP = 1 << 10


def reversed_blocks(blocks: Iterable[Snapshots]) -> Iterator[Snapshots]:
    with shelved(blocks) as shelf:
        for read in reversed(shelf):
            yield read()[::-1]


@contextmanager
def shelved(blocks: Iterable[Snapshots]) -> Iterator[list[Callable[[], Snapshots]]]:
    """Put blocks aside, and give for each a function that reads it back."""
    # Pickle is safe here: the file has no name, and only this process ever writes to it.
    with TemporaryFile() as file:

        def read(position: int) -> Snapshots:
            file.seek(position)
            block: Snapshots = pickle.load(file)
            return block

        shelf: list[Callable[[], Snapshots]] = []
        for block in blocks:
            shelf.append(partial(read, file.tell()))
            pickle.dump(block, file, protocol=5)
        yield shelf


def in_time_order(
    batches: Iterable[Readings], start: Callable[[Micros], Micros], size: int = 1 << 19
) -> Iterator[tuple[Readings, float]]:
    """Regroup readings into whole windows, oldest first and about `size` at a time, with the share done.

    Each batch is written out sorted. Every 1,024th time is kept as an index, from which the cuts are
    chosen and each batch's share of a cut is found.
    """
    with TemporaryFile() as file:
        runs: list[tuple[int, int, Micros]] = []
        for batch in batches:
            if len(batch):
                ordered = batch[np.argsort(batch["time"], kind="stable")]
                runs.append((file.tell(), len(ordered), ordered["time"][::_SAMPLE_STEP].copy()))
                file.write(ordered.tobytes())
        if not runs:
            return
        samples = np.sort(np.concatenate([index for _, _, index in runs]))
        cuts = [
            *np.unique(start(samples[:: max(size // _SAMPLE_STEP, 1)]))[1:].tolist(),
            np.iinfo(np.int64).max,
        ]
        cursors = [0] * len(runs)
        for number, cut in enumerate(cuts, 1):
            parts = []
            for k, (position, count, index) in enumerate(runs):
                end = min(int(np.searchsorted(index, cut)) * _SAMPLE_STEP, count)
                if end > cursors[k]:
                    file.seek(position + cursors[k] * READING.itemsize)
                    part = np.frombuffer(file.read((end - cursors[k]) * READING.itemsize), READING)
                    parts.append(part[part["time"] < cut])
                    cursors[k] += len(parts[-1])
            yield np.concatenate(parts), number / len(cuts)
