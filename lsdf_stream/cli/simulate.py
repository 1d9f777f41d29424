"""`lsdf-stream simulate`: snapshots from AC power flows, and the network that matches them."""

import shutil
from collections.abc import Iterator
from datetime import UTC, datetime
from enum import StrEnum
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from lsdf_stream.errors import InputError

if TYPE_CHECKING:
    from lsdf_stream.model.network import Network
    from lsdf_stream.model.snapshots import Snapshots

_SNAPSHOTS_PER_BUS = 20

Generators = StrEnum("Generators", ("following", "fixed"))
Announcement = StrEnum("Announcement", ("closed", "topology"))
Ends = StrEnum("Ends", ("both", "from", "to"))


def simulate(
    case: Annotated[str, typer.Argument(help="A case such as case118, or a .json or .m network file.")],
    out: Annotated[Path, typer.Option(help="The snapshots: .csv, .csv.gz, .parquet or .jsonl.")],
    snapshots: Annotated[
        int | None, typer.Option(min=1, show_default="20 for each bus", help="How many.")
    ] = None,
    seed: Annotated[int, typer.Option(min=0, help="The same seed gives the same loads.")] = 0,
    load_range: Annotated[float, typer.Option(help="R: loads vary from 1 - R to 1 of the case's.")] = 0.4,
    generators: Annotated[Generators, typer.Option(help="Follow the load, or leave it to the slack.")] = (
        Generators.following
    ),
    daily: Annotated[bool, typer.Option("--daily", help="Loads follow the time of day.")] = False,
    noise: Annotated[float, typer.Option(help="Gaussian meter noise; 0.01 is 1% of each value.")] = 0.0,
    gross_errors: Annotated[float, typer.Option(help="The share of snapshots with one wild value.")] = 0.0,
    blanks: Annotated[float, typer.Option(help="The share of values that are missing.")] = 0.0,
    event: Annotated[
        list[str] | None,
        typer.Option(
            metavar="SNAPSHOT:KIND:IDS",
            help="Such as 500:open:line_3. Repeatable. Branches: open, close, commission, retire, "
            "tap (ID=RATIO). Buses: island, split, merge, plant (ID=MW). Meters: freeze, zero, reverse, repair.",
        ),
    ] = None,
    announce: Annotated[
        list[Announcement] | None,
        typer.Option(help="A field in which the feed reports switching. Repeatable."),
    ] = None,
    ends: Annotated[Ends, typer.Option(help="The branch ends that are metered.")] = Ends.both,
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
    from lsdf_stream.formats.tables import write_snapshots
    from lsdf_stream.study.cases import case_file
    from lsdf_stream.study.changes import Change
    from lsdf_stream.study.meters import Meters
    from lsdf_stream.study.simulation import Scenario, Simulation

    scenario = Scenario(
        seed=seed,
        load_range=load_range,
        generators=generators.value,  # type: ignore[arg-type]
        daily=daily,
        changes=[Change.parse(text) for text in event or ()],
        announce=[field.value for field in announce or ()],  # type: ignore[misc]
        ends=ends.value,  # type: ignore[arg-type]
        meters=Meters(noise, gross_errors, blanks),
        start=np.datetime64(_utc(start)),
        interval_seconds=interval,
    )
    simulation = Simulation(case, scenario)
    count = snapshots or _SNAPSHOTS_PER_BUS * len(simulation.case.buses)
    if late := [change.at for change in scenario.changes if change.at >= count]:
        raise InputError(f"the event at snapshot {late[0]} would never happen: the last one is {count - 1}")
    source = case_file(case)
    network_out = network_out or _beside(out, simulation.network, source)
    if len({path.resolve() for path in (source, out, network_out)}) < 3:
        raise InputError("the case, --out and --network-out must be three different files")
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

    _write_network(network_out, simulation.network, source)
    write_snapshots(out, measured(), grid=grid)
    typer.echo(f"Wrote {count:,} snapshots to {out} and the network to {network_out}.")
    typer.echo(f"Power flows that did not converge and were drawn again: {not_converged:,}.")
    if network_out.suffix == source.suffix and simulation.network != simulation.case.network:
        typer.echo(f"{network_out} is the case as given: branches yet to be commissioned are closed in it.")


def _utc(text: str) -> datetime:
    try:
        time = datetime.now(UTC).replace(microsecond=0) if text == "now" else datetime.fromisoformat(text)
    except ValueError:
        raise InputError(f"{text!r} is neither an ISO 8601 time nor 'now'", place="--start") from None
    return time.astimezone(UTC).replace(tzinfo=None) if time.tzinfo else time


def _beside(out: Path, network: "Network", source: Path) -> Path:
    """A branch table, which reads fastest, unless the network has more in it than branches."""
    suffix = source.suffix if network.fused or network.internal_buses else ".csv"
    return out.with_name(f"{Path(out.name.removesuffix('.gz')).stem}.network{suffix}")


def _write_network(path: Path, network: "Network", source: Path) -> None:
    from lsdf_stream.formats.branch_table import write_branch_table

    if path.suffix == source.suffix:
        shutil.copyfile(source, path)
    elif path.suffix.lower() == ".csv":
        write_branch_table(path, network)
    else:
        raise InputError(f"this network can be written as .csv or {source.suffix}", place=str(path))
