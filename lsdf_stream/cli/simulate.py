"""`lsdf-stream simulate`: snapshots from AC power flows, and the network that matches them."""

import shutil
from collections.abc import Callable, Iterator
from datetime import UTC, datetime
from enum import StrEnum
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from lsdf_stream.errors import InputError

if TYPE_CHECKING:
    from lsdf_stream.model.network import Network
    from lsdf_stream.model.snapshots import Snapshots
    from lsdf_stream.study.simulation import Simulation

_SNAPSHOTS_PER_BUS = 20
_HARMLESS_FAILURES = 0.05

Announcement = StrEnum("Announcement", ("closed", "topology"))


def simulate(
    case: Annotated[str, typer.Argument(help="A case such as case118, or a .json or .m network file.")],
    out: Annotated[Path, typer.Option(help="The snapshots: .csv, .csv.gz, .parquet or .jsonl.")],
    snapshots: Annotated[
        int | None, typer.Option(min=1, show_default="20 for each bus", help="How many.")
    ] = None,
    seed: Annotated[int, typer.Option(min=0, help="The same seed gives the same loads.")] = 0,
    load_range: Annotated[float, typer.Option(help="R: loads vary from 1 - R to 1 of the case's.")] = 0.4,
    generators: Annotated[
        Literal["following", "fixed"], typer.Option(help="Follow the load, or leave it to the slack.")
    ] = "following",
    daily: Annotated[bool, typer.Option("--daily", help="Loads follow the time of day.")] = False,
    noise: Annotated[float, typer.Option(help="Gaussian meter noise; 0.01 is 1% of each value.")] = 0.0,
    gross_errors: Annotated[float, typer.Option(help="The share of snapshots with one wild value.")] = 0.0,
    blanks: Annotated[float, typer.Option(help="The share of values that are missing.")] = 0.0,
    event: Annotated[
        list[str] | None,
        typer.Option(
            metavar="SNAPSHOT:KIND:IDS",
            help="Such as 500:open:line_3. Repeatable. Branches: open, close, commission, retire, "
            "tap (ID=RATIO). Buses: island, split, merge, plant (ID=MW), load (ID=MULTIPLE). "
            "Meters: freeze, zero, lose, reverse, repair.",
        ),
    ] = None,
    announce: Annotated[
        list[Announcement] | None,
        typer.Option(help="A field in which the feed reports switching. Repeatable."),
    ] = None,
    ends: Annotated[
        Literal["both", "from", "to"], typer.Option(help="The branch ends that are metered.")
    ] = "both",
    start: Annotated[str, typer.Option(help="The first timestamp: ISO 8601, or 'now'.")] = "2025-01-01",
    interval: Annotated[float, typer.Option(help="Seconds between timestamps.")] = 300.0,
    grid: Annotated[str, typer.Option(help="The grid's name in a .jsonl file.")] = "grid",
    network_out: Annotated[
        Path | None,
        typer.Option(show_default="NAME.network.csv beside the snapshots", help="The network file."),
    ] = None,
) -> None:
    """Make snapshots from AC power flows, and write the network that matches them."""
    import numpy as np

    from lsdf_stream.cli.progress import progress_bar
    from lsdf_stream.formats.limits import check_grid_name
    from lsdf_stream.formats.stored.replacing import require_writable
    from lsdf_stream.formats.tables.reader import write_snapshots
    from lsdf_stream.study.cases import case_file
    from lsdf_stream.study.changes import Change
    from lsdf_stream.study.meters import Meters
    from lsdf_stream.study.simulation import Scenario, Simulation

    check_grid_name(grid)
    require_writable(out)
    scenario = Scenario(
        seed=seed,
        load_range=load_range,
        generators=generators,
        daily=daily,
        changes=[Change.parse(text) for text in event or ()],
        announce=[field.value for field in announce or ()],  # type: ignore[misc]
        ends=ends,
        meters=Meters(noise, gross_errors, blanks),
        start=np.datetime64(_utc(start)),
        interval_seconds=interval,
    )
    simulation = Simulation(case, scenario)
    count = snapshots or _SNAPSHOTS_PER_BUS * len(simulation.case.buses)
    _check_events(simulation, count)
    source = case_file(case)
    network_out = network_out or _beside(out, simulation.network, source)
    if len({path.resolve() for path in (source, out, network_out)}) < 3:
        raise InputError("the case, --out and --network-out must be three different files")
    write_network = _network_writer(network_out, simulation.network, source)
    not_converged = 0

    def measured() -> Iterator["Snapshots"]:
        nonlocal not_converged
        done = 0
        with progress_bar("Solving power flows") as report:
            for block in simulation.blocks(count):
                done += len(block.measured)
                not_converged += block.not_converged
                report(done / count)
                yield block.measured

    write_snapshots(out, measured(), grid=grid)
    write_network()
    typer.echo(f"Wrote {count:,} snapshots to {out} and the network to {network_out}.")
    typer.echo(f"Power flows that did not converge and were drawn again: {not_converged:,}.")
    if not_converged > _HARMLESS_FAILURES * count:
        typer.echo(
            "lsdf-stream: warning: so many failed that the loads no longer cover their range evenly; "
            "try a smaller --load-range, or --generators following",
            err=True,
        )
    if network_out.suffix == source.suffix and simulation.network != simulation.case.network:
        typer.echo(f"{network_out} is the case as given: branches yet to be commissioned are closed in it.")


def _check_events(simulation: "Simulation", count: int) -> None:
    """An event that could not show in the file is a slip."""
    from lsdf_stream.study.changes import without_effect

    changes = simulation.scenario.changes
    if late := [change.at for change in changes if change.at >= count]:
        raise InputError(f"the event at snapshot {late[0]} would never happen: the last one is {count - 1}")
    if idle := without_effect(simulation.case, changes):
        raise InputError(f"the {idle[0].kind} event at snapshot {idle[0].at} would change nothing")


def _utc(text: str) -> datetime:
    try:
        time = datetime.now(UTC).replace(microsecond=0) if text == "now" else datetime.fromisoformat(text)
    except ValueError:
        raise InputError(f"{text!r} is neither an ISO 8601 time nor 'now'", place="--start") from None
    return time.astimezone(UTC).replace(tzinfo=None) if time.tzinfo else time


def _beside(out: Path, network: "Network", source: Path) -> Path:
    """A branch table, which reads fastest, unless the network has more in it than branches."""
    suffix = source.suffix if network.joined or network.internal_buses else ".csv"
    return out.with_name(f"{Path(out.name.removesuffix('.gz')).stem}.network{suffix}")


def _network_writer(path: Path, network: "Network", source: Path) -> Callable[[], object]:
    """Refuses now what could not be written once the snapshots are."""
    from lsdf_stream.formats.networks.branch_table import write_branch_table
    from lsdf_stream.formats.stored.replacing import require_writable

    require_writable(path)
    if path.suffix == source.suffix:
        return partial(shutil.copyfile, source, path)
    if network.joined:
        raise InputError(
            f"a network with fused buses can be written only as {source.suffix}", place=str(path)
        )
    if path.suffix.lower() != ".csv":
        raise InputError(f"this network can be written as .csv or {source.suffix}", place=str(path))
    return partial(write_branch_table, path, network)
