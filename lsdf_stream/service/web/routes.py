"""The JSON routes below /v1. They read the board alone, so none of them waits for the loop."""

import time
from typing import Annotated

from fastapi import APIRouter, Query

from lsdf_stream.model.factors import Answer
from lsdf_stream.service.board import EVENTS_KEPT, SCORES_KEPT, Board, GridView
from lsdf_stream.service.web.documents import (
    ErrorHistory,
    Errors,
    Events,
    Flows,
    GridEvent,
    Grids,
    GridStatus,
    Ids,
    Prediction,
    ServiceHealth,
    Transfer,
)
from lsdf_stream.service.web.lookup import GRID, TheBoard, TheGrid, chosen, factors_of
from lsdf_stream.service.web.verdict import judge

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
def ids(view: TheGrid) -> Ids:
    """The rows and buses of the current set."""
    factors = factors_of(view)
    return Ids(rows=list(factors.rows), buses=list(factors.buses))


@router.post(f"{GRID}/predictions")
def predictions(view: TheGrid, board: TheBoard, question: Prediction) -> Flows:
    """The flows that these injections cause."""
    return _flows(factors_of(view).predict(question.injections), question.rows, view, board)


@router.post(f"{GRID}/transfers")
def transfers(view: TheGrid, board: TheBoard, question: Transfer) -> Flows:
    """The change of the flows when `mw` more is injected at the source and withdrawn at the sink."""
    factors = factors_of(view)
    answer = factors.transfer(question.source, question.sink, question.mw, extrapolate=question.extrapolate)
    return _flows(answer, question.rows, view, board)


def _flows(answer: Answer, wanted: list[str], view: GridView, board: Board) -> Flows:
    factors = factors_of(view)
    # An answer that rests on the network leaves out the rows that the network lacks.
    rows, _ = chosen(wanted, tuple(answer.flows), "row")
    return Flows(
        version=factors.version,
        verdict=judge(view, board.health(), time.time()),
        basis=answer.basis,
        flows={row: answer.flows[row] for row in rows},
        bounds=None if answer.bounds is None else {row: answer.bounds[row] for row in rows},
    )
