"""`lsdf-stream check`"""

import shutil
import textwrap
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from lsdf_stream.cli.reading import DataFile, reads_data
from lsdf_stream.errors import InputError

if TYPE_CHECKING:
    from lsdf_stream.formats.options import Proposal
    from lsdf_stream.study.check.finding import Finding


@reads_data
def check(
    data: DataFile,
    network: Annotated[
        Path | None, typer.Option(help="Also check ids, signs and each bus against it.")
    ] = None,
) -> None:
    """Say how a file was understood, what in it would spoil the factors, and which settings it needs."""
    from lsdf_stream.cli.settings_text import describe_proposals
    from lsdf_stream.formats.options import Notes
    from lsdf_stream.study.check.report import examine

    grid, tag_map = data.network(network), data.tag_map()
    proposals: dict[str, Proposal] = {}
    refusals: list[InputError] = []
    findings = None
    # A file that is refused is tried again with the settings that the refusal has led to.
    while findings is None:
        notes, trial = Notes(), _with(data, proposals)
        try:
            findings = examine(trial.blocks(notes), grid, notes, tag_map)
        except InputError as error:
            refusals.append(error)
        fresh = {name: proposal for name, proposal in notes.proposed.items() if name not in proposals}
        proposals |= fresh
        if not fresh:
            break
    if findings is not None:
        if refusals:
            typer.echo(
                "The file cannot be read as it is given. This is how it reads with proposed settings.\n"
            )
        _show(findings)
    if proposals:
        typer.echo(describe_proposals(_with(data, proposals), proposals, network))
    if refusals:
        raise refusals[-1] if findings is None else refusals[0]
    marked = sum(finding.needs_attention for finding in findings or ())
    typer.echo(f"\nLook into what is marked with ! ({marked})." if marked else "\nNothing needs attention.")


def _with(data: DataFile, proposals: "dict[str, Proposal]") -> DataFile:
    return replace(
        data, options=replace(data.options, **{name: own.value for name, own in proposals.items()})
    )


def _show(findings: "list[Finding]") -> None:
    width = max(shutil.get_terminal_size((110, 0)).columns, 60)
    for subject, text, needs_attention in findings:
        label = f"{'!' if needs_attention else ' '} {subject:<16}"
        lines = textwrap.fill(
            text, width, initial_indent=label, subsequent_indent=" " * len(label), break_on_hyphens=False
        )
        typer.secho(lines, fg="yellow" if needs_attention else None)
