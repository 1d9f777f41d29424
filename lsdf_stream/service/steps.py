"""A step of the loop that needs the broker. When it fails it is tried again, and the others go on."""

import time
from collections.abc import Callable

from lsdf_stream.feed.log import BrokerError
from lsdf_stream.service.board import Board

_SHORTEST_PAUSE_SECONDS = 1.0
_LONGEST_PAUSE_SECONDS = 3.0


class Step:
    """Its problem stands on the board from a failure until the step has next been completed."""

    def __init__(self, board: Board, name: str) -> None:
        self._board, self._name = board, name
        self._try_at = 0.0

    @property
    def failing(self) -> bool:
        return self._name in self._board.health().problems

    def attempt(self, action: Callable[[], bool]) -> bool:
        """`action` returns whether it has completed the step, and so does this."""
        started = time.monotonic()
        if started < self._try_at:
            return False
        try:
            done = action()
        except BrokerError as error:
            self._board.count("broker_failures")
            self._board.problem(self._name, str(error))
            # A step that fails by a timeout must leave the others their share of the time.
            now = time.monotonic()
            self._try_at = now + min(max(now - started, _SHORTEST_PAUSE_SECONDS), _LONGEST_PAUSE_SECONDS)
            return False
        if done:
            self._board.problem(self._name, None)
        return done
