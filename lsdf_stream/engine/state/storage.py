"""A grid's state to and from a checkpoint, whichever format wrote it."""

from collections.abc import Mapping
from hashlib import sha256
from typing import Any

import msgspec
from numpy.typing import NDArray

from lsdf_stream.engine import tuning
from lsdf_stream.engine.estimation import publishing
from lsdf_stream.engine.grid import Grid
from lsdf_stream.engine.ingest.network_check import AGAIN_AT, adopt_ids, check_network, wiring
from lsdf_stream.engine.state import format_1
from lsdf_stream.engine.state.codec import Arrays, Decoder, Encoder
from lsdf_stream.engine.state.grid_state import GridState
from lsdf_stream.engine.state.schema import FORMAT, SCHEMA
from lsdf_stream.errors import InputError, name_some
from lsdf_stream.model.network import Network


def store(grid: Grid) -> tuple[dict[str, Any], Arrays]:
    encoder = Encoder(SCHEMA)
    encoder.encode(grid.state)
    return {"format": FORMAT, "network": _digests(grid.file), "records": encoder.records}, encoder.arrays


def restore(grid: Grid, meta: Mapping[str, Any], arrays: Mapping[str, NDArray[Any]]) -> None:
    if meta.get("format") not in (1, FORMAT):
        raise InputError(
            f"the state of grid {grid.name!r} has format {meta.get('format')!r}, and this lsdf-stream reads "
            f"up to {FORMAT}; upgrade, or restore a backup",
            reason="newer_format",
        )
    try:
        if meta["format"] == 1:
            format_1.migrate(grid, meta["records"], arrays)
            stored = _digests(grid.file)
        else:
            grid.state = Decoder(SCHEMA, meta["records"], arrays).decode(GridState, len(meta["records"]) - 1)
            adopt_ids(grid, grid.state.layout)
            stored = meta["network"]
    except (LookupError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"the state of grid {grid.name!r} is damaged ({error!r})") from None
    monitored = set(grid.settings.monitored_branches)
    if monitored and (dropped := set(grid.state.layout.branches) - monitored):
        raise InputError(
            f"the state of grid {grid.name!r} holds branch {name_some(sorted(dropped))}, which "
            "monitored_branches leaves out; list them again, or start from an empty state folder"
        )
    if stored != (given := _digests(grid.file)):
        _meet_new_network(grid, rewired=stored[0] != given[0])


def _meet_new_network(grid: Grid, *, rewired: bool) -> None:
    """The sums still hold, and so do the learned impedances unless branches have been added or moved."""
    state, topology = grid.state, grid.state.current
    if topology is None or state.last is None:
        return
    if rewired:
        state.impedances, state.history.earlier = None, []
    readings = state.history.segment()[-AGAIN_AT:]
    check_network(grid, topology.identity, readings)
    if state.impedances:
        state.impedances.next_fit, state.history.unlearned = 0, len(state.history.segment()) * rewired
        tuning.learn_impedances(grid, topology)
    tuning.recentre(grid, topology, readings, topology.noise)
    solved = topology.solution is not None
    for each in (*state.remembered, topology):
        each.solution = each.trial = None
    if solved:
        publishing.solve(grid, "resume")


def _digests(network: Network | None) -> list[str]:
    """Of how the branches are wired, and of all else: a corrected copy holds ratings and names too."""
    wired = network and (wiring(network), network.joined)
    return [sha256(msgspec.json.encode(each, enc_hook=float)).hexdigest() for each in (wired, network)]
