"""`lsdf-stream warm-start`"""

from lsdf_stream.cli.reading import DataFile, reads_data
from lsdf_stream.cli.service_options import ConfigFile, GridName, Wait, command_service


@reads_data
def warm_start(data: DataFile, grid: GridName, config: ConfigFile = None, wait: Wait = 600) -> None:
    """Make the running service learn a history file for a grid, and solve."""
    command_service(config, grid, "warm_start", wait, data.blocks())
