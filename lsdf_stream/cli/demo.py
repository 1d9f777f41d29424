"""`lsdf-stream demo`."""

from typing import Annotated

import typer


def demo(
    broker: Annotated[
        str | None, typer.Option(metavar="HOST:PORT", help="Use this Kafka broker, on throw-away topics.")
    ] = None,
    port: Annotated[int, typer.Option(min=0, max=65535, help="For the page. If busy, a free one.")] = 9464,
    rate: Annotated[float, typer.Option(min=1, help="Snapshots a second.")] = 20,
    snapshots: Annotated[
        int | None, typer.Option(min=1, help="End after this many.", show_default="run until Ctrl-C")
    ] = None,
) -> None:
    """Run the service on a simulated 118-bus grid, through days of operation. Needs no broker."""
    typer.echo("Setting up the IEEE 118-bus case...")
    from lsdf_stream.cli.demo_run import run_demo

    run_demo(broker, port, rate, snapshots)
