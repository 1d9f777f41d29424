"""`lsdf-stream state`"""

from pathlib import Path
from typing import Annotated

import typer

from lsdf_stream.cli.service_options import ConfigFile
from lsdf_stream.errors import LsdfError


def state(
    folder: Annotated[Path | None, typer.Argument(help="A state folder. Otherwise state_dir.")] = None,
    config: ConfigFile = None,
) -> None:
    """Show what a state folder holds, and verify its checksums. Changes nothing."""
    from lsdf_stream.config import load_config
    from lsdf_stream.service.inventory import take_inventory

    folder = folder or load_config(config).state_dir
    lines, unusable = take_inventory(folder)
    typer.echo("\n".join(lines))
    if unusable:
        raise LsdfError(f"{folder}: {unusable} of the checkpoints cannot be used")
