"""The routes on the service's standing. They read the board alone, so none of them waits for the loop."""

import time
from typing import Annotated

from fastapi import APIRouter, Query

from lsdf_stream.service.board import EVENTS_KEPT, SCORES_KEPT
from lsdf_stream.service.web.documents import (
    AllIds,
    ErrorHistory,
    Errors,
    Events,
    GridEvent,
    Grids,
    GridStatus,
    ServiceHealth,
)
from lsdf_stream.service.web.lookup import GRID, TheBoard, TheGrid, factors_of

router = APIRouter()


@router.get("/health")
def health(board: TheBoard) -> ServiceHealth:
    """The instance's health, with a sentence for each problem."""
    return ServiceHealth.of(board.health())


@router.get("/grids")
def grids(board: TheBoard) -> Grids:
    """The status of every grid that this instance owns."""
    return Grids(grids=[status(view, board) for view in board.grids().values()])


@router.get(f"{GRID}/status")
def status(view: TheGrid, board: TheBoard) -> GridStatus:
    """Whether the grid's factors can be trusted now, and the figures behind that."""
    return GridStatus.of(view, board.health(), time.time())


@router.get(f"{GRID}/errors")
def errors(view: TheGrid, limit: Annotated[int, Query(ge=1)] = SCORES_KEPT) -> ErrorHistory:
    """The errors of the newest snapshots, oldest first."""
    return ErrorHistory(errors=[Errors.of(score) for score in view.scores[-limit:]])


@router.get(f"{GRID}/events")
def events(
    view: TheGrid, kind: str | None = None, limit: Annotated[int, Query(ge=1)] = EVENTS_KEPT
) -> Events:
    """The newest events, oldest first."""
    wanted = [event for event in view.events if kind in (None, event.kind)]
    return Events(events=[GridEvent(**event.as_json()) for event in wanted[-limit:]])


@router.get(f"{GRID}/ids")
def ids(view: TheGrid) -> AllIds:
    """The rows, buses and controls of the current set."""
    factors = factors_of(view)
    return AllIds(rows=list(factors.rows), buses=list(factors.buses), controls=list(factors.controls))
