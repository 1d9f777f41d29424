"""The limits on how many grids one instance takes, and on the memory that they may need."""

from collections.abc import Iterable
from dataclasses import dataclass

from lsdf_stream.config import Config
from lsdf_stream.engine.learner import Learner
from lsdf_stream.errors import InputError
from lsdf_stream.model.rows import branch_of

Ids = tuple[str, ...]


@dataclass(frozen=True)
class _Share:
    buses: frozenset[str] = frozenset()
    rows: frozenset[str] = frozenset()
    nbytes: int = 0


class Budget:
    """Counts ids, so that a snapshot is refused before anything of its size squared is allocated."""

    def __init__(self, config: Config) -> None:
        self._config = config
        self._shares: dict[str, _Share] = {}
        self._last: dict[str, tuple[Ids, Ids, Ids]] = {}

    def admit(self, grid: str, buses: Ids = (), rows: Ids = (), controls: Ids = ()) -> None:
        """Make room for a snapshot with these ids, or raise InputError. A control costs as much as a bus."""
        last = self._last.get(grid)
        if last and last[0] is buses and last[1] is rows and last[2] is controls:
            return
        limits = self._config.limits
        if grid not in self._shares and len(self._shares) >= limits.max_grids:
            cause = f"grid {grid!r} would be one more than limits.max_grids, {limits.max_grids}"
            raise InputError(cause, reason="too_many_grids")
        old = self._shares.get(grid, _Share())
        new = self._grown(grid, old, (*buses, *(f"control/{name}" for name in controls)), rows)
        free = limits.max_memory_bytes - sum(share.nbytes for share in self._shares.values()) + old.nbytes
        if new.nbytes > max(free, old.nbytes):
            raise InputError(
                f"grid {grid!r} would need {new.nbytes >> 20:,} MiB for {len(new.buses):,} buses and "
                f"{len(new.rows):,} rows, and limits.max_memory_bytes leaves {max(free, 0) >> 20:,} MiB",
                reason="memory_limit",
            )
        self._shares[grid], self._last[grid] = new, (buses, rows, controls)

    def hold(self, grid: str, buses: Ids, rows: Ids, nbytes: int) -> None:
        """Count what a grid has already, such as a checkpoint's ids or its remembered topologies."""
        share = self._shares.get(grid) or self._grown(grid, _Share(), buses, rows)
        self._shares[grid] = _Share(share.buses, share.rows, max(share.nbytes, nbytes))

    def release(self, grid: str) -> None:
        self._shares.pop(grid, None)
        self._last.pop(grid, None)

    def _grown(self, grid: str, share: _Share, buses: Ids, rows: Iterable[str]) -> _Share:
        if monitored := set(self._config.settings(grid).monitored_branches):
            rows = (row for row in rows if branch_of(row) in monitored)
        all_buses, all_rows = share.buses.union(buses), share.rows.union(rows)
        needed = Learner.bytes_needed(len(all_buses), len(all_rows))
        return _Share(all_buses, all_rows, max(share.nbytes, needed))
