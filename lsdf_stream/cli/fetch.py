"""`lsdf-stream fetch`"""

from pathlib import Path
from typing import Annotated

import typer

from lsdf_stream.cli.service_options import ConfigFile, GridName
from lsdf_stream.errors import LsdfError, name_some


def fetch(
    grid: GridName,
    out: Annotated[Path, typer.Option(metavar="FILE", help="The factor file to write, an .npz.")],
    config: ConfigFile = None,
) -> None:
    """Save a grid's newest whole factor set from the Kafka feed."""
    from lsdf_stream.config import load_config
    from lsdf_stream.feed.reader import FeedReader
    from lsdf_stream.formats.stored.factor_file import write_factors
    from lsdf_stream.formats.stored.replacing import require_writable

    require_writable(out)
    kafka = load_config(config).kafka
    with kafka.connect() as log, FeedReader(log, kafka.factors_topic) as feed:
        newest = feed.newest(grid)
        if newest is None:
            others = f"only for {name_some(known)}" if (known := feed.grids()) else "nor for any other"
            raise LsdfError(f"topic {kafka.factors_topic} holds no factors for grid {grid!r}, {others}")
    if (factors := newest.factors) is None:
        raise LsdfError(
            f"the factors of grid {grid!r} were withdrawn, and none has followed: {newest.reason}"
        )
    write_factors(factors, out)
    typer.echo(
        f"Wrote version {factors.version} of {grid!r} to {out}: {len(factors.rows):,} rows x "
        f"{len(factors.buses):,} buses, {factors.method}, {factors.quality}, "
        f"from {factors.snapshots:,} snapshots."
    )
    if factors.quality == "insufficient":
        typer.echo("lsdf-stream: warning: these factors rest on too few snapshots to be used", err=True)
