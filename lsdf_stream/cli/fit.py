"""`lsdf-stream fit`"""

from pathlib import Path
from typing import Annotated

import typer

from lsdf_stream.cli.learning import GridFlag, MethodFlag, NetworkFlag, announce, name_after
from lsdf_stream.cli.reading import DataFile, reads_data


@reads_data
def fit(
    data: DataFile,
    out: Annotated[Path, typer.Option(help="The factor file to write.", metavar="F.npz")],
    network: NetworkFlag = None,
    method: MethodFlag = None,
    grid: GridFlag = None,
) -> None:
    """Solve once over a file of one topology."""
    from lsdf_stream import api
    from lsdf_stream.formats.placing import placed
    from lsdf_stream.formats.stored.factor_file import write_factors
    from lsdf_stream.formats.stored.replacing import require_writable

    require_writable(out)
    with placed(str(data.path)):
        factors = api.fit(
            data.blocks(), data.network(network), method=method, grid=grid or name_after(data.path)
        )
    write_factors(factors, out)
    announce(factors, out)
