"""An operation as a learner meets it: through meters, and with a network file that is off.

>>> run = simulate_operation("case14", days=1, scada=True, network_error=0.1)
>>> len(run.measured), run.measured.rows == run.truth.rows
(288, True)
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import chain, islice, pairwise
from pathlib import Path

import numpy as np

from lsdf_stream.errors import InputError
from lsdf_stream.model.arrays import positions
from lsdf_stream.model.snapshots import Snapshots
from lsdf_stream.study.cases import load_case
from lsdf_stream.study.changes import METER_KINDS, State, timeline
from lsdf_stream.study.meters import FaultyMeters
from lsdf_stream.study.operation.network_file import with_errors
from lsdf_stream.study.operation.recipe import Operation, Stream
from lsdf_stream.study.operation.run import OperatedGrid, true_blocks
from lsdf_stream.study.operation.scada import Scada
from lsdf_stream.study.simulation import ENDS, Scenario, Simulated

_BLOCKS_FOR_RANGES = 14  # at five minutes, a meter's range is the most that it sees in two weeks


def simulate_operation(
    case: str | Path, days: float = 14, *, seed: int = 0, scada: bool = False, network_error: float = 0.0
) -> Simulated:
    """Snapshots every five minutes, with daily load curves, redispatch and unannounced outages.

    Args:
        case: a name such as `case118`, or a pandapower or MATPOWER file.
        scada: `measured` has gain errors, noise and dead bands. Otherwise it is the truth.
        network_error: by how much each reactance of the returned network is off; 0.1 is 10%.
    """
    grid = OperatedGrid(load_case(case), Operation(seed), [])
    network = with_errors(grid.case.network, network_error, seed)
    blocks = measured_blocks(grid, Scenario(), grid.operation.count(days), (), 0.0 if scada else None)
    _, truths, measured, eased = zip(*blocks, strict=True)
    return Simulated(network, Snapshots.join(truths), Snapshots.join(measured), sum(eased))


def measured_blocks(
    grid: OperatedGrid,
    scenario: Scenario,
    count: int | None = None,
    controls: Sequence[str] = (),
    scada_open_mw: float | None = None,
) -> Iterator[Simulated]:
    """The operation in bounded pieces, without end if `count` is None.

    Args:
        scenario: gives the meters, their events, the metered ends and what is announced.
        controls: `voltages`, `reactive` or both. The angles of phase shifters are always fed.
        scada_open_mw: SCADA meters are used, with this noise on open branches, unless it is None.
    """
    if other := [change.kind for change in scenario.changes if change.kind not in METER_KINDS]:
        raise InputError(
            f"an operation makes its own changes to the grid, so it takes no {other[0]} event; "
            f"it takes {', '.join(METER_KINDS)}"
        )
    states, faulty = timeline(grid.case, scenario.changes), FaultyMeters()
    blocks, scada, first = true_blocks(grid, count), None, 0
    if scada_open_mw is not None:
        sample = list(islice(blocks, _BLOCKS_FOR_RANGES))
        scada = Scada(Snapshots.join([truth for truth, _ in sample]), grid.operation.seed, scada_open_mw)
        blocks = chain(sample, blocks)
    for truth, eased in blocks:
        last, rng = first + len(truth), grid.operation.rng(Stream.METERS, first)
        sound = scada.read(truth) if scada else truth
        measured, pieces = scenario.meters.read(sound, rng), []
        for start, end in pairwise([first, *(at for at in states if first < at < last), last]):
            piece, state = slice(start - first, end - first), states[max(at for at in states if at <= start)]
            pieces.append(faulty.read(measured[piece], sound[piece], state.faults))
        measured = grid.with_extras(Snapshots.join(pieces), ("angles", *controls, *scenario.announce), first)
        if "topology" in scenario.announce:
            labels = (State(grid.switching(at)).label for at in np.arange(first, last).tolist())
            measured = replace(measured, topologies=tuple(labels))
        rows = tuple(row for row in truth.rows if row.startswith(ENDS[scenario.ends]))
        measured = replace(
            measured, rows=rows, flows=measured.flows.take(positions(rows, truth.rows), axis=1)
        )
        yield Simulated(grid.case.network, truth, measured, eased)
        first = last
