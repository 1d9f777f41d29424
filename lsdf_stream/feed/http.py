"""One HTTP request to a server that stands beside Kafka: a token endpoint or a schema registry."""

import ssl
from base64 import b64encode
from http.client import HTTPException
from urllib.error import HTTPError
from urllib.request import Request, urlopen

from lsdf_stream.errors import LsdfError

_MOST_BYTES = 16 << 20


class HttpError(LsdfError):
    """`body` is that of the refusal, and empty where there was no answer."""

    def __init__(self, cause: str, body: bytes = b"") -> None:
        super().__init__(cause)
        self.body = body


def basic(username: str, password: str) -> str:
    return "Basic " + b64encode(f"{username}:{password}".encode()).decode()


def fetch(
    url: str,
    authorization: str | None,
    timeout: float,
    *,
    form: str | None = None,
    tls: ssl.SSLContext | None = None,
) -> bytes:
    """GET, or with a `form` POST. A redirect is followed without the credentials."""
    request = Request(url, form.encode() if form else None)
    if authorization:
        request.add_unredirected_header("Authorization", authorization)
    try:
        try:
            with urlopen(request, timeout=timeout, context=tls) as response:
                return bytes(response.read(_MOST_BYTES))
        except HTTPError as refusal:
            with refusal:
                body = refusal.read(_MOST_BYTES)
            raise HttpError(f"it answers {refusal.code} {refusal.reason}", body) from None
    except (OSError, HTTPException) as error:
        raise HttpError(f"it does not answer ({getattr(error, 'reason', error)})") from None
