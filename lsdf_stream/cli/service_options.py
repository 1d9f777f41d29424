"""What the commands that talk to Kafka have in common."""

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

if TYPE_CHECKING:
    from lsdf_stream.model.snapshots import Snapshots
    from lsdf_stream.service.commands import Action

ConfigFile = Annotated[
    Path | None,
    typer.Option(metavar="FILE", help="The YAML configuration. LSDF_* variables override its keys."),
]
GridName = Annotated[str, typer.Option(metavar="NAME", help="The grid's name.")]
Wait = Annotated[float, typer.Option(min=0, metavar="SECONDS", help="How long to wait for the answer.")]


def command_service(
    path: Path | None, grid: str, action: "Action", wait: float, history: "Iterable[Snapshots]" = ()
) -> None:
    from lsdf_stream.config import load_config
    from lsdf_stream.service.commands import request

    config = load_config(path)
    with config.kafka.connect() as log:
        typer.echo(request(config, log, grid, action, wait, history))
