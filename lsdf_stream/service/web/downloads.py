"""The factor set as npz, CSV or JSON. Each goes out in small pieces, so a large grid costs little memory."""

import asyncio
import csv
import io
import time
from collections.abc import AsyncIterator, Iterable, Iterator, Sequence
from hashlib import sha256
from typing import Annotated

import msgspec
import numpy as np
from fastapi import APIRouter, Query, Request, Response
from fastapi.concurrency import run_in_threadpool
from fastapi.responses import StreamingResponse

from lsdf_stream.formats.stored.factor_file import describe_factors, encode_factors
from lsdf_stream.model.factors import FactorSet
from lsdf_stream.model.rows import INJECTION
from lsdf_stream.service.board import GridView
from lsdf_stream.service.web.documents import FactorTable
from lsdf_stream.service.web.lookup import GRID, TheGrid, chosen, factors_of

PIECE_BYTES = 1 << 18
MAX_CHOSEN = 1000

Chosen = Annotated[
    list[str], Query(default_factory=list, max_length=MAX_CHOSEN, description="Repeat it for several.")
]

router = APIRouter(responses={304: {"description": "The set named by If-None-Match is still current"}})


class Downloads:
    """What all downloads share: the npz that was encoded last, and their turn at the interpreter."""

    def __init__(self) -> None:
        self._turn = asyncio.Lock()
        self._encoding = asyncio.Lock()
        self._encoded: tuple[str, bytes] = ("", b"")

    async def npz(self, tag: str, factors: FactorSet, rows: Sequence[str]) -> AsyncIterator[memoryview]:
        async with self._encoding:
            if self._encoded[0] != tag:
                wanted = factors.select(rows) if rows else factors
                self._encoded = tag, await run_in_threadpool(encode_factors, wanted)
            data = memoryview(self._encoded[1])
        for start in range(0, len(data), PIECE_BYTES):
            yield data[start : start + PIECE_BYTES]

    async def paced(self, lines: Iterator[bytes]) -> AsyncIterator[bytes]:
        """Printing numbers holds the interpreter's lock, so each piece is followed by a rest as long."""
        while True:
            async with self._turn:
                started, piece = time.thread_time(), bytearray()
                while len(piece) < PIECE_BYTES and (line := next(lines, None)) is not None:
                    piece += line
                await asyncio.sleep(time.thread_time() - started)
            if not piece:
                return
            yield bytes(piece)


@router.get(
    f"{GRID}/factors.npz",
    response_class=Response,
    responses={200: {"content": {"application/octet-stream": {}}}},
)
def factors_npz(request: Request, view: TheGrid, row: Chosen) -> Response:
    """The current set as a factor file, whole or for chosen rows."""
    factors = factors_of(view)
    rows = chosen(row, factors.rows, "row")[0] if row else ()
    pieces = request.app.state.downloads.npz(_tag(request, view), factors, rows)
    return _respond(request, view, pieces, "application/octet-stream")


@router.get(f"{GRID}/factors.csv", response_class=Response, responses={200: {"content": {"text/csv": {}}}})
def factors_csv(request: Request, view: TheGrid, row: Chosen, bus: Chosen) -> Response:
    """The current set as a table: `row`, `offset`, `bound`, then a column `injection/ID` for each bus."""
    lines = _Table(factors_of(view), row, bus).as_csv()
    return _respond(request, view, request.app.state.downloads.paced(lines), "text/csv")


@router.get(f"{GRID}/factors.json", response_model=FactorTable)
def factors_json(request: Request, view: TheGrid, row: Chosen, bus: Chosen) -> Response:
    """The current set as JSON."""
    lines = _Table(factors_of(view), row, bus).as_json()
    return _respond(request, view, request.app.state.downloads.paced(lines), "application/json")


def _tag(request: Request, view: GridView) -> str:
    # The time of the solve tells two sets apart even where lost state made a version repeat.
    version = factors_of(view).version
    identity = (request.scope["path"], request.scope["query_string"], view.published_at)
    return f'"{version}-{sha256(repr(identity).encode()).hexdigest()[:16]}"'


def _respond(
    request: Request, view: GridView, pieces: AsyncIterator[bytes | memoryview], media_type: str
) -> Response:
    headers = {"ETag": _tag(request, view), "Lsdf-Published-At": str(view.published_at)}
    held = (tag.strip().removeprefix("W/") for tag in request.headers.get("if-none-match", "").split(","))
    if any(tag in ("*", headers["ETag"]) for tag in held):
        return Response(status_code=304, headers=headers)
    return StreamingResponse(pieces, media_type=media_type, headers=headers)


class _Table:
    def __init__(self, factors: FactorSet, rows: Sequence[str], buses: Sequence[str]) -> None:
        self._factors = factors
        self._rows, self._row_positions = chosen(rows, factors.rows, "row")
        self._buses, self._bus_positions = chosen(buses, factors.buses, "bus")
        self._offset = factors.offset[self._row_positions].tolist()
        self._bounds = factors.bounds[self._row_positions].tolist()

    def as_csv(self) -> Iterator[bytes]:
        # Every id stands behind a fixed prefix, so no cell can be taken for a formula.
        yield _cells(["row", "offset", "bound", *(INJECTION + bus for bus in self._buses)]) + b"\r\n"
        for row, offset, bound, numbers in zip(
            self._rows, self._offset, self._bounds, self._numbers(), strict=True
        ):
            yield _cells([row, offset, bound if np.isfinite(bound) else ""]) + b"," + numbers[1:-1] + b"\r\n"

    def as_json(self) -> Iterator[bytes]:
        head = {
            "meta": describe_factors(self._factors),
            "rows": self._rows,
            "buses": self._buses,
            "offset": self._offset,
            "bounds": self._bounds,
        }
        yield msgspec.json.encode(head)[:-1] + b',"factors":['
        for count, numbers in enumerate(self._numbers()):
            yield b"," + numbers if count else numbers
        yield b"]}"

    def _numbers(self) -> Iterator[bytes]:
        for position in self._row_positions:
            yield msgspec.json.encode(self._factors.factors[position, self._bus_positions].tolist())


def _cells(values: Iterable[object]) -> bytes:
    line = io.StringIO()
    csv.writer(line).writerow(values)
    return line.getvalue().removesuffix("\r\n").encode()
