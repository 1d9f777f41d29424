"""The HTTP server, on a thread of its own beside the learning loop."""

import errno
import logging
import socket
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from ipaddress import ip_address

import uvicorn

from lsdf_stream.config import Config, HttpConfig
from lsdf_stream.errors import InputError, LsdfError
from lsdf_stream.service.board import Board
from lsdf_stream.service.web.app import build_app
from lsdf_stream.service.web.screener import Screener

MAX_CONNECTIONS = 256
SHUTDOWN_SECONDS = 2

_log = logging.getLogger(__name__)


class PortBusyError(LsdfError):
    """Another program listens on the configured port."""


@contextmanager
def serve(board: Board, http: HttpConfig, config: Config | None = None) -> Iterator[str]:
    """Serve the board and screen its outages while the block runs, and yield the status page's address."""
    screener = Screener(board, config or Config.model_validate({}))
    server = uvicorn.Server(_settings(board, http, screener))
    with _listen(http) as listener, screener.running():
        host, port = listener.getsockname()[:2]
        if http.token is None and not ip_address(host).is_loopback:
            _log.warning("anyone who can reach %s may read the factors, since http.token is not set", host)
        thread = threading.Thread(target=server.run, args=([listener],), name="http", daemon=True)
        thread.start()
        try:
            yield _address(http, port)
        finally:
            server.should_exit = True
            thread.join()


def _settings(board: Board, http: HttpConfig, screener: Screener) -> uvicorn.Config:
    settings = uvicorn.Config(
        build_app(board, http.token.get_secret_value() if http.token else None, screener),
        log_config=None,
        log_level="warning",
        access_log=False,
        server_header=False,
        lifespan="off",
        ws="none",
        limit_concurrency=MAX_CONNECTIONS,
        timeout_graceful_shutdown=SHUTDOWN_SECONDS,
        ssl_certfile=http.tls_certificate,
        ssl_keyfile=http.tls_key,
        # Without a password, OpenSSL would ask for one on the terminal and wait.
        ssl_keyfile_password="unused",
    )
    try:
        settings.load()
    except OSError as error:
        raise InputError(
            f"not a PEM certificate with its unencrypted key ({error.strerror})",
            place=f"http.tls_certificate {http.tls_certificate} and http.tls_key {http.tls_key}",
        ) from None
    return settings


def _listen(http: HttpConfig) -> socket.socket:
    family = socket.AF_INET6 if ":" in http.host else socket.AF_INET
    try:
        listener = socket.create_server((http.host, http.port), family=family)
    except OSError as error:
        if error.errno == errno.EADDRINUSE:
            raise PortBusyError(f"port {http.port} on {http.host} is in use; set another http.port") from None
        raise InputError(f"cannot listen there: {error.strerror}", place=f"http.host {http.host}") from None
    # Connections inherit this. Without it, each answer on a kept connection waits 40 ms.
    listener.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return listener


def _address(http: HttpConfig, port: int) -> str:
    host = {"0.0.0.0": "127.0.0.1", "::": "::1"}.get(http.host, http.host)
    scheme = "https" if http.tls_certificate else "http"
    return f"{scheme}://[{host}]:{port}" if ":" in host else f"{scheme}://{host}:{port}"
