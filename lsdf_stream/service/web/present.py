"""The present state of a grid, from which the service's answers start."""

from typing import NamedTuple

from lsdf_stream.model.factors import FactorSet
from lsdf_stream.model.prediction import Given, given_by
from lsdf_stream.model.snapshots import format_time
from lsdf_stream.service.board import GridView


class Present(NamedTuple):
    """`given` is what a question to the set needs to start from the snapshot of `timestamp`."""

    given: Given
    timestamp: str | None


def present(view: GridView, factors: FactorSet) -> Present:
    """The newest learned snapshot if the set describes it, and otherwise the set's own operating point."""
    newest = view.status.newest if view.status and view.status.topology == factors.topology else None
    given = given_by(factors, newest)
    return Present(given, format_time(newest.timestamps[0]) if newest and given else factors.timestamp)
