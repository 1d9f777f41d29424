"""The routes put together: probes, metrics, the page and the API."""

import asyncio
from collections.abc import Awaitable, Callable
from importlib.metadata import version
from importlib.resources import files
from pathlib import PurePath

from fastapi import Depends, FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from fastapi.responses import PlainTextResponse
from fastapi.security import HTTPBearer
from starlette.exceptions import HTTPException

from lsdf_stream.errors import InputError, IslandingError, UnsupportedError
from lsdf_stream.service.board import Board
from lsdf_stream.service.web import downloads, drawing, questions, routes
from lsdf_stream.service.web.documents import Problem
from lsdf_stream.service.web.guard import Guard, RefusalError
from lsdf_stream.service.web.metrics import exposition
from lsdf_stream.service.web.screen_metrics import screen_exposition
from lsdf_stream.service.web.screener import Screener

# Named here because the machine's own table of media types may be wrong about scripts.
_MEDIA_TYPES = {".html": "text/html", ".css": "text/css", ".js": "text/javascript", ".svg": "image/svg+xml"}
_PROMETHEUS_TEXT = "text/plain; version=0.0.4; charset=utf-8"


def build_app(board: Board, token: str | None, screener: Screener) -> FastAPI:
    app = FastAPI(
        title="lsdf-stream",
        version=version("lsdf-stream"),
        description="Distribution factors learned from grid snapshots. Read-only. Power is in MW.",
        # FastAPI's own documentation pages load their scripts from the internet.
        docs_url=None,
        redoc_url=None,
        redirect_slashes=False,
        generate_unique_id_function=lambda route: route.name,
    )
    app.state.board = board
    app.state.screener = screener
    app.state.long_work = asyncio.Lock()
    app.state.downloads = downloads.Downloads()
    app.add_middleware(Guard, token=token)
    for kind in (HTTPException, RequestValidationError, InputError, IslandingError, UnsupportedError):
        app.add_exception_handler(kind, _refuse)
    # The guard checks the token. This dependency only tells OpenAPI about it.
    security = [Depends(HTTPBearer(auto_error=False))] if token else []
    for router in (routes.router, questions.router, drawing.router, downloads.router):
        refusals = {"model": Problem, "description": "A refusal"}
        app.include_router(router, prefix="/v1", dependencies=security, responses={"4XX": refusals})
    _add_probes(app, board, screener)
    _add_page(app)
    return app


def _add_probes(app: FastAPI, board: Board, screener: Screener) -> None:
    def probe(passed: bool, trouble: str) -> Response:
        return PlainTextResponse("ok\n" if passed else f"{trouble}\n", 200 if passed else 503)

    @app.get("/healthz", response_class=PlainTextResponse)
    async def healthz() -> Response:
        """200 while the loop is turning. Otherwise 503, and only a restart helps."""
        return probe(board.health().live, "the loop has stopped")

    @app.get("/readyz", response_class=PlainTextResponse)
    async def readyz() -> Response:
        """200 while snapshots are read, saved and published. Otherwise 503."""
        return probe(board.health().ready, "not ready: /v1/health says why")

    @app.get("/metrics", response_class=PlainTextResponse)
    def metrics() -> Response:
        """Prometheus metrics."""
        return Response(exposition(board) + screen_exposition(board, screener), media_type=_PROMETHEUS_TEXT)


def _add_page(app: FastAPI) -> None:
    def sender(content: bytes, media_type: str) -> Callable[[], Awaitable[Response]]:
        async def send() -> Response:
            return Response(content, media_type=media_type)

        return send

    for asset in (files(__package__) / "page").iterdir():
        if media_type := _MEDIA_TYPES.get(PurePath(asset.name).suffix):
            path = "/" if asset.name == "index.html" else f"/page/{asset.name}"
            app.get(path, include_in_schema=False)(sender(asset.read_bytes(), media_type))


async def _refuse(_: Request, error: Exception) -> Response:
    match error:
        case RefusalError():
            refusal = error
        case HTTPException():
            code = "no_route" if error.status_code in (404, 405) else "invalid"
            refusal = RefusalError(error.status_code, code, error.detail, dict(error.headers or {}))
        case RequestValidationError():
            faults = (f"{'.'.join(map(str, fault['loc']))}: {fault['msg']}" for fault in error.errors()[:5])
            refusal = RefusalError(422, "invalid", "; ".join(faults))
        case UnsupportedError():
            refusal = RefusalError(422, "unsupported", str(error))
        case IslandingError():
            refusal = RefusalError(422, "islanding", str(error))
        case _:
            refusal = RefusalError(422, "invalid", str(error))
    return refusal.response()
