"""The entry point. Commands import their heavy parts when they run, so `--help` stays quick."""

import sys
from importlib import import_module
from typing import Annotated

import typer

from lsdf_stream.cli.guard import keeps_inputs
from lsdf_stream.errors import LsdfError

# Each name is a module of this package with a function of the same name.
COMMANDS = (
    "demo",
    "run",
    "send",
    "fetch",
    "check",
    "network",
    "fit",
    "replay",
    "simulate",
    "paper",
    "solve",
    "reset",
    "remove",
    "warm_start",
    "state",
)


def _show_version(asked: bool) -> None:
    if asked:
        from importlib.metadata import version

        typer.echo(version("lsdf-stream"))
        raise typer.Exit


def _options(
    version: Annotated[
        bool, typer.Option("--version", help="Print the version.", callback=_show_version)
    ] = False,
) -> None:
    """Typer takes the flags that come before a command from this signature."""


def build_app() -> typer.Typer:
    app = typer.Typer(
        help="Learn distribution factors from grid snapshots, and publish them.",
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
    )
    app.callback()(_options)
    for name in COMMANDS:
        app.command()(keeps_inputs(getattr(import_module(f"lsdf_stream.cli.{name}"), name)))
    return app


def main() -> None:
    try:
        build_app()(prog_name="lsdf-stream")
    except LsdfError as error:
        sys.exit(f"lsdf-stream: {error}")
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        sys.exit(f"lsdf-stream: {place}{error.strerror or error}")
