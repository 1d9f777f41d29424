"""The present state of a grid, from which the service's answers start."""

from typing import NamedTuple

from lsdf_stream.model.factors import FactorSet
from lsdf_stream.model.prediction import Given
from lsdf_stream.model.snapshots import format_time
from lsdf_stream.service.board import GridView


class Present(NamedTuple):
    """`given` is what a question to the set needs to start from the snapshot of `timestamp`."""

    given: Given
    timestamp: str | None


def present(view: GridView, factors: FactorSet) -> Present:
    """The newest learned snapshot if the set describes it, and otherwise the set's own operating point."""
    if (
        view.status is None
        or (newest := view.status.newest) is None
        or view.status.topology != factors.topology
    ):
        return Present({}, factors.timestamp)
    injections = dict(zip(newest.buses, newest.injections[0].tolist(), strict=True))
    if not injections.keys() >= set(factors.buses):
        return Present({}, factors.timestamp)
    flows = dict(zip(newest.rows, newest.flows[0].tolist(), strict=True))
    controls = dict(zip(newest.controls, newest.control_values[0].tolist(), strict=True))
    given = Given(
        injections={bus: injections[bus] for bus in factors.buses},
        flows={row: flows[row] for row in factors.rows if row in flows},
        controls={name: controls[name] for name in factors.controls if name in controls},
    )
    return Present(given, format_time(newest.timestamps[0]))
