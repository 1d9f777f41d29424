"""`lsdf-stream simulate`: running a scenario, and writing its files."""

import csv
import io
import shutil
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import partial
from pathlib import Path

import numpy as np
import typer

from lsdf_stream.cli.progress import progress_bar
from lsdf_stream.errors import InputError
from lsdf_stream.formats.limits import check_grid_name
from lsdf_stream.formats.networks.branch_table import write_branch_table
from lsdf_stream.formats.overwriting import protecting, refuse_overwriting
from lsdf_stream.formats.stored.replacing import replacing, require_writable
from lsdf_stream.formats.tables.reader import write_snapshots
from lsdf_stream.formats.text.decoding import spreadsheet_safe
from lsdf_stream.model.network import Network
from lsdf_stream.model.snapshots import Snapshots, format_time
from lsdf_stream.study.cases import case_file, load_case
from lsdf_stream.study.changes import Change, without_effect
from lsdf_stream.study.operation.feed import measured_blocks
from lsdf_stream.study.operation.network_file import endpoints_only, with_errors
from lsdf_stream.study.operation.recipe import Operation
from lsdf_stream.study.operation.run import OperatedGrid
from lsdf_stream.study.simulation import Scenario, Simulated, Simulation

_HARMLESS_FAILURES = 0.05


class Files:
    """The case, and the files that are made from it. What cannot be written is refused before any work."""

    def __init__(
        self, case: str, out: Path, grid: str, network_out: Path | None, error: float, endpoints: bool
    ) -> None:
        check_grid_name(grid)
        self._source = case_file(case)
        self._taken: set[Path] = set()
        self._out, self._grid = self.claim(out), grid
        self._network_out, self._error, self._endpoints = network_out, error, endpoints
        self.case = load_case(case)

    def claim(self, path: Path) -> Path:
        require_writable(path)
        with protecting([self._source]):
            refuse_overwriting(path)
        if path.resolve() in self._taken:
            raise InputError(
                "the snapshots, the network and the switchings must be different files", place=str(path)
            )
        self._taken.add(path.resolve())
        return path

    def beside(self, ending: str) -> Path:
        return self._out.with_name(f"{Path(self._out.name.removesuffix('.gz')).stem}.{ending}")

    def write(self, network: Network, seed: int, blocks: Iterable[Simulated], count: int) -> int:
        """Returns how many power flows did not converge at first."""
        path, write_network = self._network_writer(network, seed)
        not_converged = 0

        def measured() -> Iterator[Snapshots]:
            nonlocal not_converged
            done = 0
            with progress_bar("Solving power flows") as report:
                for block in blocks:
                    done += len(block.measured)
                    not_converged += block.not_converged
                    report(done / count)
                    yield block.measured

        write_snapshots(self._out, measured(), grid=self._grid)
        write_network()
        typer.echo(f"Wrote {count:,} snapshots to {self._out} and the network to {path}.")
        if path.suffix == self._source.suffix and network != self.case.network:
            typer.echo(f"{path} is the case as given: branches yet to be commissioned are closed in it.")
        return not_converged

    def _network_writer(self, network: Network, seed: int) -> tuple[Path, Callable[[], object]]:
        """A branch table, which reads fastest, or a copy of a case that has more in it than branches."""
        copy = None if self._error or self._endpoints else self._source.suffix
        plain = not (network.joined or network.internal_buses)
        path = self.claim(self._network_out or self.beside(f"network{'.csv' if plain else copy or '.csv'}"))
        if path.suffix == copy:
            return path, partial(shutil.copyfile, self._source, path)
        if path.suffix.lower() != ".csv":
            raise InputError(
                f"this network can be written as .csv{f' or {copy}' * bool(copy)}", place=str(path)
            )
        network = with_errors(network, self._error, seed)
        return path, partial(
            write_branch_table, path, endpoints_only(network) if self._endpoints else network
        )


def write_draws(files: Files, scenario: Scenario, count: int) -> None:
    simulation = Simulation(files.case, scenario)
    _check_events(files, scenario.changes, count)
    not_converged = files.write(simulation.network, scenario.seed, simulation.blocks(count), count)
    typer.echo(f"Power flows that did not converge and were drawn again: {not_converged:,}.")
    if not_converged > _HARMLESS_FAILURES * count:
        typer.echo(
            "lsdf-stream: warning: so many failed that the loads no longer cover their range evenly; "
            "try a smaller --load-range, or --generators following",
            err=True,
        )


def write_operation(
    files: Files,
    scenario: Scenario,
    operation: Operation,
    count: int,
    controls: Sequence[str],
    scada_open_mw: float | None,
) -> None:
    _check_events(files, scenario.changes, count)
    path, grid = files.claim(files.beside("switchings.csv")), OperatedGrid(files.case, operation, [])
    blocks = measured_blocks(grid, scenario, count, controls, scada_open_mw)
    eased = files.write(files.case.network, operation.seed, blocks, count)
    text = io.StringIO()
    table = csv.writer(text, lineterminator="\n")
    table.writerow(("timestamp", "change", "id", "mw"))
    switchings = grid.switchings(count)
    for switched in switchings:
        time = format_time(operation.times(np.array([switched.at]))[0])
        table.writerows(
            (time, change, spreadsheet_safe(name), f"{switched.mw:.1f}") for change, name in switched.changes
        )
    with replacing(path) as file:
        file.write(text.getvalue().encode())
    typer.echo(f"Switchings: {len(switchings):,}, which are listed in {path}.")
    typer.echo(f"Power flows that converged only with less load: {eased:,}.")


def _check_events(files: Files, changes: Sequence[Change], count: int) -> None:
    """An event that could not show in the file is a slip."""
    if late := [change.at for change in changes if change.at >= count]:
        raise InputError(f"the event at snapshot {late[0]} would never happen: the last one is {count - 1}")
    if idle := without_effect(files.case, changes):
        raise InputError(f"the {idle[0].kind} event at snapshot {idle[0].at} would change nothing")
