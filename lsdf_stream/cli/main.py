"""The entry point. Commands import their heavy parts when they run, so `--help` stays quick."""

import sys
from importlib import import_module

import typer

from lsdf_stream.errors import LsdfError

# Each name is a module of this package with a function of the same name.
COMMANDS = (
    "demo",
    "run",
    "send",
    "fetch",
    "check",
    "fit",
    "replay",
    "simulate",
    "paper",
    "solve",
    "reset",
    "warm_start",
    "state",
)


def build_app() -> typer.Typer:
    app = typer.Typer(
        help="Learn distribution factors from grid snapshots, and publish them.",
        no_args_is_help=True,
        add_completion=False,
        pretty_exceptions_enable=False,
    )
    app.callback()(lambda: None)
    for name in COMMANDS:
        try:
            app.command()(getattr(import_module(f"lsdf_stream.cli.{name}"), name))
        except ModuleNotFoundError as error:
            if error.name != f"lsdf_stream.cli.{name}":
                raise
    return app


def main() -> None:
    try:
        build_app()(prog_name="lsdf-stream")
    except LsdfError as error:
        sys.exit(f"lsdf-stream: {error}")
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        sys.exit(f"lsdf-stream: {place}{error.strerror or error}")
