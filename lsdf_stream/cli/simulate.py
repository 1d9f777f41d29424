"""`lsdf-stream simulate`: its flags, and the scenario that they describe."""

from datetime import UTC, datetime
from enum import StrEnum
from pathlib import Path
from typing import Annotated, Any, Literal

import typer

from lsdf_stream.errors import InputError

_SNAPSHOTS_PER_BUS, _DAYS = 20, 14

Announcement = StrEnum("Announcement", ("closed", "topology"))
Control = StrEnum("Control", ("voltages", "reactive"))


def _panel(title: str, text: str, *names: str, **more: Any) -> Any:
    return typer.Option(*names, help=text, rich_help_panel=title, **more)


_DRAWS, _OPERATION, _METERS = "The paper's draws (the default)", "Operation", "Meters and events"


def simulate(
    case: Annotated[str, typer.Argument(help="A case such as case118, or a .json or .m network file.")],
    out: Annotated[Path, typer.Option(help="The snapshots: .csv, .csv.gz, .parquet or .jsonl.")],
    snapshots: Annotated[
        int | None, typer.Option(min=1, show_default="20 for each bus, or --days", help="How many.")
    ] = None,
    seed: Annotated[int, typer.Option(min=0, help="The same seed gives the same loads.")] = 0,
    start: Annotated[str, typer.Option(help="The first timestamp: ISO 8601, or 'now'.")] = "2025-01-01",
    interval: Annotated[float, typer.Option(help="Seconds between timestamps.")] = 300.0,
    grid: Annotated[str, typer.Option(help="The grid's name in a .jsonl file.")] = "grid",
    network_out: Annotated[
        Path | None,
        typer.Option(show_default="NAME.network.csv beside the snapshots", help="The network file."),
    ] = None,
    network_error: Annotated[float, typer.Option(help="How far its reactances are off; 0.1 is 10%.")] = 0.0,
    endpoints_only: Annotated[bool, typer.Option("--endpoints-only", help="It has no impedances.")] = False,
    operation: Annotated[
        bool, _panel(_OPERATION, "Daily loads, wind, redispatch and overlapping outages.", "--operation")
    ] = False,
    days: Annotated[float | None, _panel(_OPERATION, "How long.", show_default=str(_DAYS))] = None,
    outages_per_day: Annotated[float | None, _panel(_OPERATION, "Of a branch.", show_default="4")] = None,
    splits_per_day: Annotated[float | None, _panel(_OPERATION, "Of a bus.", show_default="0")] = None,
    phase_shifters: Annotated[
        int | None, _panel(_OPERATION, "How many branches step their angle, which is fed as a control.")
    ] = None,
    control: Annotated[
        list[Control] | None, _panel(_OPERATION, "Further controls to feed. Repeatable.")
    ] = None,
    scada: Annotated[bool, _panel(_OPERATION, "Gain errors, noise and dead bands.", "--scada")] = False,
    open_noise: Annotated[float | None, _panel(_OPERATION, "With --scada: MW on an open branch.")] = None,
    load_range: Annotated[
        float | None, _panel(_DRAWS, "R: loads vary from 1 - R to 1 of the case's.", show_default="0.4")
    ] = None,
    generators: Annotated[
        Literal["following", "fixed"] | None,
        _panel(_DRAWS, "Follow the load, or leave it to the slack.", show_default="following"),
    ] = None,
    daily: Annotated[bool, _panel(_DRAWS, "Loads follow the time of day.", "--daily")] = False,
    noise: Annotated[float, _panel(_METERS, "Gaussian meter noise; 0.01 is 1% of each value.")] = 0.0,
    gross_errors: Annotated[float, _panel(_METERS, "The share of snapshots with one wild value.")] = 0.0,
    blanks: Annotated[float, _panel(_METERS, "The share of values that are missing.")] = 0.0,
    event: Annotated[
        list[str] | None,
        _panel(
            _METERS,
            "Such as 500:open:line_3. Repeatable. Branches: open, close, commission, retire, "
            "tap (ID=RATIO). Buses: island, split, merge, plant (ID=MW), load (ID=MULTIPLE). "
            "Meters, which alone go with --operation: freeze, zero, lose, reverse, repair.",
            metavar="SNAPSHOT:KIND:IDS",
        ),
    ] = None,
    announce: Annotated[
        list[Announcement] | None, _panel(_METERS, "A field in which the feed reports switching. Repeatable.")
    ] = None,
    ends: Annotated[
        Literal["both", "from", "to"], _panel(_METERS, "The branch ends that are metered.")
    ] = "both",
) -> None:
    """Make snapshots from AC power flows, and write the network that goes with them."""
    import numpy as np

    from lsdf_stream.cli.simulate_run import Files, write_draws, write_operation
    from lsdf_stream.study.changes import Change
    from lsdf_stream.study.meters import Meters
    from lsdf_stream.study.operation.recipe import Operation
    from lsdf_stream.study.simulation import Scenario

    draws = _given(load_range=load_range, generators=generators, daily=daily)
    plan = _given(
        outages_per_day=outages_per_day, splits_per_day=splits_per_day, phase_shifters=phase_shifters
    )
    if operation:
        _refuse(draws, "does not go with --operation, which has its own loads and generators")
    else:
        _refuse(plan | _given(days=days, control=control or None, scada=scada), "needs --operation")
    _refuse({} if scada else _given(open_noise=open_noise), "needs --operation and --scada")
    _refuse(_given(days=days) if snapshots else {}, "and --snapshots both give the length; leave one out")
    scenario = Scenario(
        seed=seed,
        changes=[Change.parse(text) for text in event or ()],
        announce=[field.value for field in announce or ()],  # type: ignore[misc]
        ends=ends,
        meters=Meters(noise, gross_errors, blanks),
        start=np.datetime64(_utc(start)),
        interval_seconds=interval,
        **draws,
    )
    files = Files(case, out, grid, network_out, network_error, endpoints_only)
    if not operation:
        write_draws(files, scenario, snapshots or _SNAPSHOTS_PER_BUS * len(files.case.buses))
        return
    recipe = Operation(seed, start=scenario.start, interval_seconds=interval, **plan)
    count = snapshots or recipe.count(_DAYS if days is None else days)
    controls = [each.value for each in control or ()]
    write_operation(files, scenario, recipe, count, controls, (open_noise or 0.0) if scada else None)


def _given(**flags: Any) -> dict[str, Any]:
    return {name: value for name, value in flags.items() if value is not None and value is not False}


def _refuse(flags: dict[str, Any], why: str) -> None:
    if flags:
        raise InputError(f"--{next(iter(flags)).replace('_', '-')} {why}")


def _utc(text: str) -> datetime:
    try:
        time = datetime.now(UTC).replace(microsecond=0) if text == "now" else datetime.fromisoformat(text)
    except ValueError:
        raise InputError(f"{text!r} is neither an ISO 8601 time nor 'now'", place="--start") from None
    return time.astimezone(UTC).replace(tzinfo=None) if time.tzinfo else time
