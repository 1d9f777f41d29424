"""From a request to the board, the grid that it names and that grid's factors."""

from collections.abc import Callable, Sequence
from typing import Annotated, TypeVar

from fastapi import Depends, Path, Request
from fastapi.concurrency import run_in_threadpool

from lsdf_stream.errors import InputError, name_some
from lsdf_stream.model.arrays import Indices, positions
from lsdf_stream.model.factors import FactorSet
from lsdf_stream.service.board import Board, GridView
from lsdf_stream.service.web.guard import RefusalError

# A grid's name may hold slashes. Each route ends in a word of its own, so none is ambiguous.
GRID = "/grids/{grid:path}"

_Result = TypeVar("_Result")


async def _board(request: Request) -> Board:
    board: Board = request.app.state.board
    return board


TheBoard = Annotated[Board, Depends(_board)]


async def _view(grid: Annotated[str, Path(description="Percent-encoded.")], board: TheBoard) -> GridView:
    view = board.grid(grid)
    if view is None:
        known = name_some(board.grids()) or "none"
        raise RefusalError(404, "unknown_grid", f"this instance has no grid {grid!r}; it has {known}")
    return view


TheGrid = Annotated[GridView, Depends(_view)]


def factors_of(view: GridView) -> FactorSet:
    if view.factors is not None:
        return view.factors
    if reason := view.failure or view.invalidated:
        raise RefusalError(404, "invalidated", reason)
    raise RefusalError(404, "no_factors", f"grid {view.name!r} has too few snapshots for factors so far")


async def in_turn(request: Request, work: Callable[[], _Result]) -> _Result:
    """Long work is done one request at a time, which bounds its memory and leaves threads for the rest."""
    async with request.app.state.long_work:
        return await run_in_threadpool(work)


def chosen(wanted: Sequence[str], among: Sequence[str], kind: str) -> tuple[Sequence[str], Indices]:
    """The wanted ids, each once, and where they stand. Wanting none means wanting all."""
    ids = tuple(dict.fromkeys(wanted or among))
    found = positions(ids, among)
    if unknown := [name for name, position in zip(ids, found, strict=True) if position < 0]:
        raise InputError(f"there are no factors for {kind} {name_some(unknown)}")
    return ids, found
