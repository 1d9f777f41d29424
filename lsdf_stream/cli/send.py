"""`lsdf-stream send`"""

from typing import Annotated, Literal

import typer

from lsdf_stream.cli.reading import DataFile, reads_data
from lsdf_stream.cli.service_options import ConfigFile, GridName
from lsdf_stream.errors import InputError


@reads_data
def send(
    data: DataFile,
    grid: GridName,
    config: ConfigFile = None,
    form: Annotated[
        Literal["json", "binary", "tags"] | None,
        typer.Option("--format", help="Of the messages. Otherwise json, or tags where tags.grid is set."),
    ] = None,
    rate: Annotated[
        float | None, typer.Option(min=0.001, help="Snapshots a second. Otherwise as fast as possible.")
    ] = None,
) -> None:
    """Put a file's snapshots on the snapshots topic."""
    from lsdf_stream.config import load_config
    from lsdf_stream.service.sender import send_snapshots

    settings = load_config(config)
    kafka, tags = settings.kafka, settings.tags
    form = form or ("json" if tags.grid is None else "tags")
    if tags.grid is not None and (form, grid) != ("tags", tags.grid):
        raise InputError(f"tags.grid says that {kafka.snapshots_topic} carries only tags of {tags.grid!r}")
    with kafka.connect() as log:
        sent = send_snapshots(log, kafka, grid, data.blocks(), form=form, conventions=tags, rate=rate)
    typer.echo(f"Sent {sent:,} snapshots of {grid!r} to {kafka.snapshots_topic}.")
