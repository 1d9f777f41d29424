"""`lsdf-stream remove`"""

from lsdf_stream.cli.service_options import ConfigFile, GridName, Wait, command_service


def remove(grid: GridName, config: ConfigFile = None, wait: Wait = 60) -> None:
    """Make the running service remove a grid from its state, its metrics and the feed."""
    command_service(config, grid, "remove", wait)
