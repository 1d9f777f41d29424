"""`lsdf-stream network`"""

from pathlib import Path
from typing import Annotated

import typer

from lsdf_stream.errors import InputError


def network(
    file: Annotated[Path, typer.Argument(help="A network in any format that --network takes.")],
    out: Annotated[Path | None, typer.Option(help="Write the branch table here, as CSV.")] = None,
    tag_map_out: Annotated[
        Path | None, typer.Option(help="Write a tag map with every id here, for you to fill in the tags.")
    ] = None,
    encoding: Annotated[str | None, typer.Option(help="The code page of a file that is not Unicode.")] = None,
) -> None:
    """Write a network as a branch table, to show the ids that a feed must use."""
    from lsdf_stream.formats.networks.branch_table import branch_table_text, write_branch_table
    from lsdf_stream.formats.networks.reader import read_network
    from lsdf_stream.formats.networks.tag_skeleton import write_tag_skeleton

    for path in filter(None, (out, tag_map_out)):
        if not path.name.lower().endswith((".csv", ".csv.gz")):
            raise InputError("the table is written as CSV, so its name must end in .csv", place=str(path))
    if out and tag_map_out and out.resolve() == tag_map_out.resolve():
        raise InputError("the branch table and the tag map need a file each", place=str(out))
    grid = read_network(file, encoding)
    if out:
        write_branch_table(out, grid)
    if tag_map_out:
        write_tag_skeleton(tag_map_out, grid)
    if not (out or tag_map_out):
        typer.echo(branch_table_text(grid), nl=False)
    sizes = {
        "buses": len(set(grid.buses) - set(grid.internal_buses)),
        "branches": len(grid.branches),
        "switches": len(grid.switches),
        "open": len(grid.open_branches),
    }
    typer.echo(f"{file}: " + ", ".join(f"{kind} {count:,}" for kind, count in sizes.items()), err=True)
