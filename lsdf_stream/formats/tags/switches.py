"""A branch's status from the states of its switches, in series and in parallel."""

from collections.abc import Sequence
from hashlib import blake2b

import numpy as np

from lsdf_stream.formats.tags.targets import Target
from lsdf_stream.formats.text.words import PLAIN_NUMBER
from lsdf_stream.model.arrays import Floats, Indices
from lsdf_stream.model.spelling import composed

_UNKNOWN = 0.5  # between open and closed, so that series is a minimum and parallel a maximum


class Switchgear:
    """A branch is groups in series, a group is paths in parallel, and a path is switches in series.

    Args:
        branches: for each branch, the slot and the target of each of its switches.
    """

    def __init__(self, branches: Sequence[Sequence[tuple[int, Target]]]) -> None:
        switches = sorted(
            (_position(branch, slot, target), slot, target.states)
            for branch, own in enumerate(branches)
            for slot, target in own
        )
        self._slots = np.array([slot for _, slot, _ in switches], dtype=np.intp)
        self._closed, self._open = np.array([states for _, _, states in switches]).reshape(-1, 2).T
        self._steps: list[tuple[np.ufunc, Indices]] = []
        positions: Sequence[tuple[object, ...]] = [position for position, _, _ in switches]
        for combine in (np.minimum, np.maximum, np.minimum):
            starts = [k for k in range(len(positions)) if not k or positions[k] != positions[k - 1]]
            if len(starts) < len(positions):
                self._steps.append((combine, np.array(starts)))
            positions = [positions[k][:-1] for k in starts]

    def closed(self, values: Floats) -> Floats:
        """Snapshots x branches: 1, 0, or NaN where it depends on a switch whose state is unknown."""
        raw = values[:, self._slots]
        states = np.where(raw == self._closed, 1.0, np.where(raw == self._open, 0.0, _UNKNOWN))
        for combine, starts in self._steps:
            states = combine.reduceat(states, starts, axis=1)
        return np.where(states == _UNKNOWN, np.nan, states)


def state_number(text: str) -> float:
    """The number that stands for a switch's state. It is stored with open windows, so it never changes.

    >>> state_number("2,0"), state_number("TRUE"), state_number("Ein") == state_number("EIN")
    (2.0, 1.0, True)
    """
    word = composed(text.strip().casefold())
    if PLAIN_NUMBER.fullmatch(number := word.replace(",", ".")):
        return float(number)
    if word in ("true", "false"):
        return float(word == "true")
    return float(int.from_bytes(blake2b(word.encode(errors="replace"), digest_size=6).digest()))


def _position(branch: int, slot: int, target: Target) -> tuple[int, str, tuple[str, int]]:
    """Switches outside any parallel group are one path. Within one, a switch alone is a path."""
    return branch, target.parallel, (target.path, slot if target.parallel and not target.path else -1)
