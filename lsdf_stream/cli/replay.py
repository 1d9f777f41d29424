"""`lsdf-stream replay`"""

from pathlib import Path
from typing import Annotated

import typer

from lsdf_stream.cli.learning import GridFlag, MethodFlag, NetworkFlag, announce, name_after
from lsdf_stream.cli.reading import DataFile, reads_data
from lsdf_stream.errors import counted


@reads_data
def replay(
    data: DataFile,
    out: Annotated[Path, typer.Option(help="The folder for the results.", metavar="DIR")],
    network: NetworkFlag = None,
    method: MethodFlag = None,
    grid: GridFlag = None,
    config: Annotated[
        Path | None, typer.Option(help="Take the learner's settings from the service's file.", metavar="FILE")
    ] = None,
) -> None:
    """Run the service's engine over a file.

    Writes factors.npz, events.jsonl, errors.csv and report.html, and with a network parameters.csv.
    """
    from dataclasses import replace

    from lsdf_stream.engine.learner import Learner
    from lsdf_stream.engine.settings import Settings
    from lsdf_stream.formats.placing import placed
    from lsdf_stream.study.replay import EVERY_SECONDS, FACTORS, LARGEST_LIVE, PARAMETERS, run_replay

    name, branches = grid or name_after(data.path), data.network(network)
    settings = Settings(every_seconds=EVERY_SECONDS)
    if config:
        from lsdf_stream.config import load_config

        service = load_config(config)
        settings = replace(service.settings(name), every_seconds=service.solve.every_seconds)
    learner = Learner(name, replace(settings, method=method or settings.method), branches)
    with placed(str(data.path)):
        factors, warnings = run_replay(learner, data.blocks(), out)
    announce(factors, out / FACTORS, warnings)
    status = learner.status()
    typer.echo(
        f"Learned {counted(status.learned, 'snapshot')}, with {counted(status.resets, 'topology change')}."
    )
    if status.buses > LARGEST_LIVE:
        typer.echo(
            f"Above {LARGEST_LIVE} buses it solves less often than the service, whose errors may be smaller."
        )
    if factors.parameters:
        typer.echo(f"The effective impedances, which are not nameplate values, are in {out / PARAMETERS}.")
    typer.echo(f"The errors and events are in {out / 'report.html'}.")
