"""What `fit` and `replay` share: their flags, and how they speak of a factor set."""

from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from lsdf_stream.errors import counted

if TYPE_CHECKING:
    from lsdf_stream.model.factors import FactorSet

NetworkFlag = Annotated[
    Path | None,
    typer.Option(help="A branch table, or pandapower, MATPOWER, CGMES, RAW, UCTE or XIIDM.", metavar="FILE"),
]
MethodFlag = Annotated[
    Literal["plain", "anchored"] | None,
    typer.Option(help="The default is anchored with a network, and plain without. Both work without one."),
]
GridFlag = Annotated[
    str | None, typer.Option(help="The name to give the grid; otherwise the file's.", metavar="NAME")
]


def name_after(path: Path) -> str:
    return path.name.partition(".")[0] or "grid"


def announce(factors: "FactorSet", path: Path, warnings: Iterable[str] = ()) -> None:
    doubts = [*factors.warnings, *warnings]
    if factors.quality != "confirmed":
        doubts.append(f"The factors are marked {factors.quality}, since they need more snapshots.")
    for doubt in doubts:
        typer.echo(f"lsdf-stream: warning: {doubt}", err=True)
    typer.echo(
        f"Wrote {path}: {counted(len(factors.rows), 'row')} x {len(factors.buses):,} buses, "
        f"{factors.method}, from {counted(factors.snapshots, 'snapshot')}."
    )
