"""`lsdf-stream run`"""

import logging

from lsdf_stream.cli.service_options import ConfigFile

_log = logging.getLogger(__name__)


def run(config: ConfigFile = None) -> None:
    """Run the service: snapshots from Kafka in, factors and metrics out."""
    from lsdf_stream.config import load_config
    from lsdf_stream.service.process import start_logging, stop_on_signals

    settings = load_config(config)
    start_logging(settings.logging)
    with stop_on_signals() as stop:
        from lsdf_stream.service.service import Service
        from lsdf_stream.service.web.server import serve

        service = Service(settings)
        with serve(service.board, settings.http, settings) as address:
            _log.info("The status page is at %s", address)
            service.run(stop)
    _log.info("Stopped.")
