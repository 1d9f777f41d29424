"""`lsdf-stream solve`"""

from lsdf_stream.cli.service_options import ConfigFile, GridName, Wait, command_service


def solve(grid: GridName, config: ConfigFile = None, wait: Wait = 60) -> None:
    """Make the running service solve a grid now."""
    command_service(config, grid, "solve", wait)
