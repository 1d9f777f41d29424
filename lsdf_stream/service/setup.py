"""The configuration, with the files that it names read at start, so that a bad one is refused then."""

import logging
import time
from collections.abc import Mapping
from typing import Any

from lsdf_stream.config import Config
from lsdf_stream.engine.learner import Learner
from lsdf_stream.formats.networks.reader import read_network
from lsdf_stream.formats.tags.assembler import Assembler
from lsdf_stream.formats.tags.tag_map import read_tag_map
from lsdf_stream.service.saved import Arrays

_log = logging.getLogger(__name__)


class Setup:
    def __init__(self, config: Config) -> None:
        self.config = config
        form = config.files.encoding, config.files.decimal
        paths = {grid.network for grid in config.grids.values() if grid.network}
        networks = {path: read_network(path, *form) for path in paths}
        self._networks = {name: networks[grid.network] for name, grid in config.grids.items() if grid.network}
        self._tag_map = read_tag_map(config.tags.tag_map, *form) if config.tags.tag_map else None
        self._advised: set[str] = set()

    def learner(self, grid: str, meta: Mapping[str, Any] | None, arrays: Arrays) -> Learner:
        settings, network = self.config.settings(grid), self._networks.get(grid)
        if network is None and settings.method is None and grid not in self._advised:
            self._advised.add(grid)
            _log.info(
                "With no network, the method defaults to plain. The better choice is anchored, "
                "which needs no network either: set grids.%s.method.",
                grid,
                extra={"grid": grid},
            )
        if meta is None:
            return Learner(grid, settings, network, time.perf_counter)
        return Learner.restore(grid, settings, network, meta, arrays, time.perf_counter)

    def assembler(self, grid: str, meta: Mapping[str, Any] | None, arrays: Arrays) -> Assembler | None:
        tags, limits = self.config.tags, self.config.limits
        if grid != tags.grid:
            return None
        if meta is None:
            return Assembler(tags, self._tag_map, limits)
        return Assembler.restore(tags, self._tag_map, limits, meta, arrays)
