"""`lsdf-stream reset`"""

from lsdf_stream.cli.service_options import ConfigFile, GridName, Wait, command_service


def reset(grid: GridName, config: ConfigFile = None, wait: Wait = 60) -> None:
    """Make the running service forget all that it learned of a grid, and withdraw its factors."""
    command_service(config, grid, "reset", wait)
