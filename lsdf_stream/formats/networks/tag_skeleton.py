"""A tag map with every id of a network, and no tags yet."""

from collections.abc import Iterator
from pathlib import Path

from lsdf_stream.formats.networks.branch_table import write_rows
from lsdf_stream.model.network import TAP_SUFFIX, Network


def write_tag_skeleton(path: Path, network: Network) -> None:
    """The user fills in the `tag` column. `note` only helps to find the equipment."""
    write_rows(path, [("tag", "quantity", "id", "note"), *(("", *row) for row in _targets(network))])


def _targets(network: Network) -> Iterator[tuple[str, str, str]]:
    internal = set(network.internal_buses)
    yield from (("injection", bus, "") for bus in network.buses if bus not in internal)
    for branch in network.branches:
        name = f"{branch.name}, " if branch.name and branch.name != branch.id else ""
        yield "flow_from", branch.id, f"{name}at {branch.from_bus}"
        if branch.transformer is None:  # a star point has no meter
            yield "flow_to", branch.id, f"{name}at {branch.to_bus}"
        yield "closed", branch.id, branch.name or ""
        if branch.degrees_per_tap:
            yield "control", branch.id + TAP_SUFFIX, f"{name}tap position; map this or the angle"
        if branch.degrees_per_tap or branch.shift_degrees % 30:  # multiples of 30 are vector groups
            yield "control", branch.id, f"{name}phase shift in degrees"
    yield from (("closed", switch.id, switch.name or "") for switch in network.switches)
