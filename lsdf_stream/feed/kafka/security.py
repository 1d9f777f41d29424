"""What a client proves itself with: TLS certificates and OAuth tokens."""

import ssl
import threading
import time
from collections.abc import Callable, Mapping
from math import inf
from pathlib import Path
from urllib.parse import quote_plus, urlencode

import msgspec
from kafka.net.sasl.oauth import AbstractTokenProvider

from lsdf_stream.errors import InputError
from lsdf_stream.feed.http import HttpError, basic, fetch
from lsdf_stream.feed.log import BrokerError
from lsdf_stream.formats.text.decoding import read_text


def tls_context(ca: Path | None, certificate: Path | None, key: Path | None, password: str) -> ssl.SSLContext:
    """A context that always checks the broker's certificate and name."""
    try:
        context = ssl.create_default_context(cafile=ca)
    except OSError as error:
        raise InputError(f"kafka.tls_ca cannot be used: {error.strerror}", place=str(ca)) from None
    if certificate is not None:
        try:
            context.load_cert_chain(certificate, key, password)
        except OSError as error:
            raise InputError(
                f"kafka.tls_certificate, tls_key and tls_key_password make no usable pair: {error.strerror}",
                place=str(certificate),
            ) from None
    return context


class Token(msgspec.Struct):
    """With no `expires_in`, a token is used for one connection only."""

    access_token: str
    expires_in: float = 0.0


def token_from_file(path: Path) -> Token:
    try:
        return Token(read_text(path).strip())
    except (OSError, InputError) as error:
        raise BrokerError(f"kafka.oauth_token_file cannot be read: {error}") from None


def token_from_server(url: str, client: str, secret: str, scope: str | None, timeout: float) -> Token:
    """OAuth 2's client credentials grant."""
    form = urlencode({"grant_type": "client_credentials"} | ({"scope": scope} if scope else {}))
    try:
        body = fetch(url, basic(quote_plus(client), quote_plus(secret)), timeout, form=form)
        return msgspec.json.decode(body, type=Token, strict=False)
    except HttpError as error:
        raise BrokerError(f"kafka.oauth_token_url {url} gives no token: {error}") from None
    except (msgspec.MsgspecError, UnicodeError):
        raise BrokerError(f"kafka.oauth_token_url {url} answers with no access_token") from None


class TokenProvider(AbstractTokenProvider):  # type: ignore[misc]
    """Renews a token halfway through its life, and uses it to its end if that fails."""

    def __init__(self, obtain: Callable[[], Token], extensions: Mapping[str, str]) -> None:
        self._obtain, self._extensions = obtain, dict(extensions)
        self._lock = threading.Lock()  # Each client asks from a thread of its own.
        self._token, self._obtained_at = Token(""), -inf

    def token(self) -> str:
        with self._lock:
            now = time.monotonic()
            age = now - self._obtained_at
            if age >= self._token.expires_in / 2:
                try:
                    self._token, self._obtained_at = self._obtain(), now
                except BrokerError:
                    if age >= self._token.expires_in:
                        raise
            return self._token.access_token

    def extensions(self) -> dict[str, str]:
        return self._extensions
