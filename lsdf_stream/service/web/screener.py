"""Keeps each grid's screen of outages current, on a thread that reads the board and nothing else.

It works on one grid at a time and in small blocks. It rests after each block for as long as the block
took, and leaves a grid alone while that has a backlog, so learning never waits for it.
"""

import logging
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

from lsdf_stream.config import Config
from lsdf_stream.errors import LsdfError
from lsdf_stream.model.answers import Loadings, Screen
from lsdf_stream.model.loading import loadings
from lsdf_stream.model.prediction import state_of
from lsdf_stream.model.screen import Screening
from lsdf_stream.service.board import Board, GridView
from lsdf_stream.service.web.present import present
from lsdf_stream.service.web.verdict import LAG_MESSAGES

_LOOK_SECONDS = 0.2
_REST = 4  # times as long as a screen took, before that grid's next

_log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Screened:
    """One grid's last screen, or the `problem` that prevented it.

    Attributes:
        of: the set and the snapshot that were screened, so that neither is screened twice.
        began_at: seconds since the epoch.
    """

    of: tuple[object, ...]
    topology: str
    version: int
    timestamp: str | None
    began_at: float
    seconds: float = 0.0
    loadings: Loadings | None = None
    screen: Screen | None = None
    problem: str | None = None


class Screener:
    def __init__(self, board: Board, config: Config) -> None:
        self.enabled = config.screen.enabled
        self._board, self._config = board, config
        self._screened: dict[str, Screened] = {}
        self._stop = threading.Event()

    def latest(self, view: GridView) -> Screened | None:
        """None unless it is of the topology of the grid's current set."""
        screened = self._screened.get(view.name)
        return screened if screened and view.factors and screened.topology == view.factors.topology else None

    @contextmanager
    def running(self) -> Iterator[None]:
        thread = threading.Thread(target=self._run, name="screen", daemon=True)
        thread.start()
        try:
            yield
        finally:
            self._stop.set()
            thread.join()

    def screen_what_is_due(self) -> None:
        # Only names are held, since a view would keep a superseded set's matrix in memory.
        names = list(self._board.grids())
        self._screened = {name: self._screened[name] for name in names if name in self._screened}
        for name in names:
            if begun := self._begin(name):
                self._finish(name, *begun)

    def _run(self) -> None:
        while self.enabled and not self._stop.wait(_LOOK_SECONDS):
            self.screen_what_is_due()

    def _begin(self, name: str) -> tuple[Screened, Screening | None] | None:
        view = self._board.grid(name)
        if view is None or (factors := view.factors) is None or view.lag > LAG_MESSAGES:
            return None
        of = (factors.version, view.published_at, view.status and view.status.learned)
        if last := self.latest(view):
            pause = max(self._config.screen.every_seconds, (1 + _REST) * last.seconds)
            if last.of == of or 0 <= time.time() - last.began_at < pause:
                return None
        screened = Screened(of, factors.topology, factors.version, None, time.time())
        grid = self._config.grids.get(name)
        try:
            given, timestamp = present(view, factors)
            state, ratings = state_of(factors, **given), factors._ratings()
            screened = replace(screened, timestamp=timestamp, loadings=loadings(factors.rows, state, ratings))
            return screened, Screening(factors._model, state, ratings, (grid and grid.outages) or None)
        except Exception as error:
            return replace(screened, problem=_problem(name, error)), None

    def _finish(self, name: str, screened: Screened, screening: Screening | None) -> None:
        try:
            busy_since = time.thread_time()
            for _ in screening or ():
                if self._stop.wait(time.thread_time() - busy_since):
                    return
                busy_since = time.thread_time()
            screened = replace(screened, screen=screening.result() if screening else None)
        except Exception as error:
            screened = replace(screened, problem=_problem(name, error))
        self._screened[name] = replace(screened, seconds=max(time.time() - screened.began_at, 0.0))


def _problem(grid: str, error: Exception) -> str:
    """One grid's failure must not end the screens of the others."""
    if isinstance(error, LsdfError):
        return str(error)
    _log.error("The screen of outages failed.", exc_info=error, extra={"grid": grid})
    return f"the screen failed with {type(error).__name__}, and the log has the details"
