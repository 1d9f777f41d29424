"""What every request passes first: the token, the limit on its size, and the browser's safety headers."""

from hmac import compare_digest

from starlette.datastructures import Headers, MutableHeaders
from starlette.exceptions import HTTPException
from starlette.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

# Room for an injection at each of 20,000 buses with ids of 150 characters.
MAX_BODY_BYTES = 4 << 20

# Probes carry no token, and the page holds no data until it has been given one.
_OPEN_PATHS = ("/", "/healthz", "/readyz")
_OPEN_FOLDER = "/page/"

_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; base-uri 'none'; form-action 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "private, no-cache",
}


class RefusalError(HTTPException):
    """A refusal with a fixed word for programs and a sentence for people."""

    def __init__(self, status: int, code: str, detail: str, headers: dict[str, str] | None = None) -> None:
        super().__init__(status, detail, headers)
        self.code = code

    def response(self) -> JSONResponse:
        # A sentence may quote an id from the request that is not valid Unicode.
        detail = self.detail.encode(errors="replace").decode()
        return JSONResponse({"code": self.code, "detail": detail}, self.status_code, self.headers)


class Guard:
    def __init__(self, app: ASGIApp, token: str | None) -> None:
        self._app = app
        self._token = token

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        received = 0

        async def receive_within_limit() -> Message:
            nonlocal received
            message = await receive()
            received += len(message.get("body", b""))
            if received > MAX_BODY_BYTES:
                raise RefusalError(413, "too_large", f"a request may hold {MAX_BODY_BYTES:,} bytes at most")
            return message

        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(_HEADERS)
            await send(message)

        if self._admits(scope):
            await self._app(scope, receive_within_limit, send_with_headers)
        else:
            detail = "this service needs its token, sent as 'Authorization: Bearer TOKEN'"
            refusal = RefusalError(401, "unauthorized", detail, {"WWW-Authenticate": "Bearer"})
            await refusal.response()(scope, receive, send_with_headers)

    def _admits(self, scope: Scope) -> bool:
        if self._token is None or scope["path"] in _OPEN_PATHS or scope["path"].startswith(_OPEN_FOLDER):
            return True
        scheme, _, offered = Headers(scope=scope).get("authorization", "").partition(" ")
        return scheme.lower() == "bearer" and compare_digest(offered.encode("latin-1"), self._token.encode())
