"""From records to grids: snapshots, tag readings and commands, each at its place in the stream."""

import logging
from collections.abc import Iterable, Mapping, Sequence

from lsdf_stream.errors import InputError, name_some
from lsdf_stream.feed.log import Record
from lsdf_stream.feed.wire import Manifest
from lsdf_stream.formats.limits import check_grid_name, check_size
from lsdf_stream.formats.messages.snapshot import Layout, Message, SnapshotDecoder, to_blocks
from lsdf_stream.service.commands import COMMAND, HISTORY, Command, decode_command, kind_of
from lsdf_stream.service.grid import LiveGrid, event_now
from lsdf_stream.service.progress import is_before
from lsdf_stream.service.saved import GridState, SavedGrid
from lsdf_stream.service.schemas.unframing import Unframer
from lsdf_stream.service.shard import Shard

_log = logging.getLogger(__name__)


class Dispatcher:
    """Hands one shard's records to its grids, in as large blocks as the order allows."""

    def __init__(
        self, shard: Shard, decoder: SnapshotDecoder, unframer: Unframer, feed: Mapping[str, Manifest]
    ) -> None:
        self._shard, self._decoder, self._unframer, self._feed = shard, decoder, unframer, feed
        self._tag_grid = shard.config.tags.grid
        self._waiting: dict[str, list[Message]] = {}
        self._more_is_coming = False

    def take(self, records: Sequence[Record]) -> None:
        shard, told = self._shard, self._shard.progress.told
        replayed = [record for record in records if is_before(record, told)]
        fresh = [record for record in records if not is_before(record, told)] if replayed else records
        for shard.outbox.muted, some in ((True, replayed), (False, fresh)):
            self._more_is_coming = shard.outbox.muted or shard.progress.behind
            for record in some:
                try:
                    self._route(record)
                except InputError as error:
                    self._refuse(record, error)
            if some:
                self._learn()
        for warning in self._decoder.warnings():
            _log.warning("%s", warning)
        shard.unsaved = True

    def close_windows(self, quiet: Iterable[int]) -> None:
        """Stop waiting for these partitions, which have been read to their end and stay silent."""
        grid = self._shard.grids.get(self._tag_grid or "")
        if grid and grid.assembler:
            grid.assembler.quiet(quiet)
            self._learn()

    def _route(self, record: Record) -> None:
        kind = kind_of(record) if record.headers else None
        if kind == COMMAND:
            check_size(record.value or b"", self._shard.config.limits)
            self._obey(record, decode_command(record.value))
        elif self._tag_grid is not None and kind != HISTORY:
            self._add_reading(record, self._tag_grid)
        else:
            message = self._decoder.decode(self._unframer.value(record), self._unframer.key(record))
            if self._is_wanted(message.grid, record):
                self._open(message.grid, message.layout)
                self._waiting.setdefault(message.grid, []).append(message)
                self._more_is_coming |= kind == HISTORY

    def _add_reading(self, record: Record, name: str) -> None:
        if not self._is_wanted(name, record):
            return
        grid = self._shard.grids.get(name) or self._open(name, None)
        if grid and grid.assembler:
            grid.changed = True
            grid.assembler.add(self._unframer.value(record), record.partition, record.sent_ms)

    def _is_wanted(self, name: str, record: Record) -> bool:
        shard = self._shard
        if grid := shard.grids.get(name):
            return not is_before(record, grid.start)
        return name not in shard.failed and not is_before(record, shard.progress.start)

    def _open(self, name: str, layout: Layout | None) -> LiveGrid | None:
        """The grid that is to take a snapshot of these ids. Its first snapshot defines it."""
        shard = self._shard
        if name not in shard.grids:
            shard.check_home(name, self._feed)
        shard.budget.admit(name, *((layout.buses, layout.rows, layout.controls) if layout else ()))
        return shard.grids.get(name) or self._begin(name)

    def _begin(self, name: str) -> LiveGrid | None:
        grid = self._shard.open(GridState(SavedGrid(name=name), {}))
        if grid and name in self._feed:
            grid.learner.advance_version(self._feed[name].version)
        return grid

    def _learn(self) -> None:
        waiting, self._waiting = self._waiting, {}
        for name, grid in list(self._shard.grids.items()):
            with self._shard.guarding(grid):
                grid.learn(to_blocks(waiting.get(name, ())), behind=self._more_is_coming)
                self._learn_windows(grid)

    def _learn_windows(self, grid: LiveGrid) -> None:
        if grid.assembler is None:
            return
        grid.assembler.expect(self._shard.progress.positions)
        while blocks := grid.assembler.take():
            for block in blocks:
                self._shard.budget.admit(grid.name, block.buses, block.rows, block.controls)
            grid.learn(blocks, behind=self._more_is_coming)
            self._shard.unsaved = True
        for warning in grid.assembler.warnings():
            _log.warning("%s", warning, extra={"grid": grid.name})
        if unknown := grid.assembler.unknown_tags():
            _log.warning("Unknown tags are ignored: %s", name_some(unknown), extra={"grid": grid.name})

    def _obey(self, record: Record, command: Command) -> None:
        shard, name = self._shard, command.grid
        check_grid_name(name, shard.config.limits)
        self._learn()
        if is_before(record, shard.grids[name].start if name in shard.grids else shard.progress.start):
            return
        done, message = self._remove(name, record) if command.action == "remove" else self._pass_on(command)
        details = {"action": command.action, "command": command.id[:64], "done": done}
        shard.outbox.tell(event_now("command", name, message, **details))

    def _remove(self, name: str, record: Record) -> tuple[bool, str]:
        shard = self._shard
        if name not in {*shard.grids, *shard.failed, *self._feed}:
            return False, self._why_not(name)
        shard.remove(name, record, self._feed)
        return True, f"Grid {name!r} has been removed from the state and from the feed."

    def _pass_on(self, command: Command) -> tuple[bool, str]:
        shard, name = self._shard, command.grid
        if command.action == "reset" and name not in shard.grids and name in {*shard.failed, *self._feed}:
            self._begin(name)
        answer = None
        if grid := shard.grids.get(name):
            with shard.guarding(grid):
                answer = grid.obey(command.action)
            if command.action == "reset":
                shard.budget.release(name)
        return answer or (False, self._why_not(name))

    def _why_not(self, name: str) -> str:
        if failed := self._shard.failed.get(name):
            return f"grid {name!r} has stopped: {failed.failure}"
        known = name_some(sorted({*self._feed, *self._shard.grids})) or "none"
        return f"there is no grid {name!r} in {self._shard.name}; the known grids are {known}"

    def _refuse(self, record: Record, error: InputError) -> None:
        shard = self._shard
        name = self._tag_grid or (self._unframer.key(record) or b"").decode(errors="replace")
        grid = shard.grids.get(name)
        if is_before(record, grid.start if grid else shard.progress.start):
            return
        if grid:
            grid.reject(error.reason)
        else:
            shard.rejected[error.reason] += 1
        shard.outbox.bury(record, error)
