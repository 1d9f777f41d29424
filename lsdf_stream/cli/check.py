"""`lsdf-stream check`"""

import shutil
import textwrap
from pathlib import Path
from typing import Annotated

import typer

from lsdf_stream.cli.reading import DataFile, reads_data


@reads_data
def check(
    data: DataFile,
    network: Annotated[
        Path | None, typer.Option(help="Also check ids, signs and each bus against it.")
    ] = None,
) -> None:
    """Say how a file was understood, and what in it would spoil the factors. Run this first."""
    from lsdf_stream.formats.options import Notes
    from lsdf_stream.study.check.report import examine

    notes = Notes()
    findings = examine(data.blocks(notes), data.network(network), notes)
    width = max(shutil.get_terminal_size((110, 0)).columns, 60)
    for subject, text, needs_attention in findings:
        label = f"{'!' if needs_attention else ' '} {subject:<16}"
        lines = textwrap.fill(
            text, width, initial_indent=label, subsequent_indent=" " * len(label), break_on_hyphens=False
        )
        typer.secho(lines, fg="yellow" if needs_attention else None)
    marked = sum(finding.needs_attention for finding in findings)
    typer.echo(f"\nLook into what is marked with ! ({marked})." if marked else "\nNothing needs attention.")
