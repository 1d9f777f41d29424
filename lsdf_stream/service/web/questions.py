"""The routes that put questions to a grid's current factor set."""

import time
from collections.abc import Mapping, Sequence
from typing import Annotated, Any

from fastapi import APIRouter, Depends, Query, Request

from lsdf_stream.errors import InputError, UnsupportedError
from lsdf_stream.model import answers
from lsdf_stream.model.contingency import Outage
from lsdf_stream.model.prediction import Given
from lsdf_stream.service.web import question_documents as documents
from lsdf_stream.service.web.guard import RefusalError
from lsdf_stream.service.web.lookup import GRID, TheBoard, TheGrid, chosen, factors_of, in_turn
from lsdf_stream.service.web.present import Present, present
from lsdf_stream.service.web.question_documents import outage_of
from lsdf_stream.service.web.screen_metrics import count_results
from lsdf_stream.service.web.screener import Screener
from lsdf_stream.service.web.verdict import judge, seconds_since

MAX_BATCH_VALUES = 500_000

Limit = Annotated[int | None, Query(ge=1, description="Only so many of the worst.")]

router = APIRouter()


class Asked:
    """The set that a request is put to, and what every answer says of it."""

    def __init__(self, view: TheGrid, board: TheBoard) -> None:
        self.view, self.factors = view, factors_of(view)
        verdict = judge(view, board.health(), time.time())
        self.head: dict[str, Any] = {"version": self.factors.version, "verdict": verdict}

    def start(self, question: documents.FromState | None = None) -> Present:
        """What the caller gave, and the newest snapshot for the rest."""
        own: Any = (
            question.model_dump(include=set(Given.__annotations__), exclude_none=True) if question else {}
        )
        if "injections" in own:
            return Present(own, None)
        given, timestamp = present(self.view, self.factors)
        now: Any = dict(given)
        if "controls" in own:
            # The snapshot's flows were measured with the controls as they stood.
            now.pop("flows", None)
            own["controls"] = now.get("controls", {}) | own["controls"]
        return Present(now | own, timestamp)

    def flows(
        self, answer: answers.Answer, wanted: list[str], timestamp: str | None = None
    ) -> documents.Flows:
        # An answer that rests on the network leaves out the rows that the network lacks.
        rows, _ = chosen(wanted, tuple(answer.flows), "row")
        return documents.Flows(
            **self.head,
            basis=answer.basis,
            timestamp=timestamp,
            flows={row: answer.flows[row] for row in rows},
            bounds=None if answer.bounds is None else {row: answer.bounds[row] for row in rows},
        )

    def screen(self, screen: answers.Screen, limit: int | None, **fields: Any) -> documents.Screen:
        fields |= {"counts": count_results(screen), "outages": _records(screen.outages[:limit])}
        return documents.Screen(**self.head | vars(screen) | fields)


TheSet = Annotated[Asked, Depends(Asked)]


@router.post(f"{GRID}/predictions")
def predictions(asked: TheSet, question: documents.Prediction) -> documents.Flows:
    """The flows that these injections cause."""
    return asked.flows(asked.factors.predict(question.injections, controls=question.controls), question.rows)


@router.post(f"{GRID}/batch-predictions")
async def batch_predictions(
    request: Request, asked: TheSet, question: documents.BatchPrediction
) -> documents.BatchFlows:
    """The flows of many cases at once."""
    rows, _ = chosen(question.rows, asked.factors.rows, "row")
    if len(rows) * len(question.injections) > MAX_BATCH_VALUES:
        raise InputError(f"an answer may hold {MAX_BATCH_VALUES:,} flows; ask for fewer cases or rows")

    def work() -> documents.BatchFlows:
        factors = asked.factors.select(rows) if question.rows else asked.factors
        many = factors.predict_many(question.injections, controls=question.controls)
        return documents.BatchFlows(
            **asked.head, rows=list(rows), flows=many.flows.tolist(), basis=many.basis.tolist()
        )

    return await in_turn(request, work)


@router.post(f"{GRID}/transfers")
def transfers(asked: TheSet, question: documents.Transfer) -> documents.Flows:
    """The change of the flows when `mw` more is injected at the source and withdrawn at the sink."""
    answer = asked.factors.transfer(
        question.source,
        question.sink,
        question.mw,
        outage=_optional(question.outage),
        ends=_ends(question.ends),
        extrapolate=question.extrapolate,
    )
    return asked.flows(answer, question.rows)


@router.post(f"{GRID}/outages")
def outages(asked: TheSet, question: documents.OutageQuestion) -> documents.Flows:
    """The flows after an outage."""
    given, timestamp = asked.start(question)
    answer = asked.factors.post_outage_flows(
        branch=outage_of(question.outage),
        ends=_ends(question.ends),
        extrapolate=question.extrapolate,
        **given,
    )
    return asked.flows(answer, question.rows, timestamp)


@router.get(f"{GRID}/loadings")
def loadings(asked: TheSet, limit: Limit = None) -> documents.Loadings:
    """Each branch's flow against its rating now, the most loaded first."""
    return loadings_for(asked, documents.LoadingQuestion(), limit)


@router.post(f"{GRID}/loadings")
def loadings_for(
    asked: TheSet, question: documents.LoadingQuestion, limit: Limit = None
) -> documents.Loadings:
    """The same for the caller's state or ratings."""
    given, timestamp = asked.start(question)
    answer = asked.factors.loadings(ratings=question.ratings, **given)
    branches = _records(answer.branches[:limit])
    return documents.Loadings(**asked.head, basis=answer.basis, timestamp=timestamp, branches=branches)


@router.get(f"{GRID}/screen")
def screen(request: Request, asked: TheSet, limit: Limit = None) -> documents.Screen:
    """The screen of outages that the service keeps current, the worst first."""
    screener: Screener = request.app.state.screener
    if (kept := screener.latest(asked.view)) is None:
        why = "this topology has yet to be screened" if screener.enabled else "screen.enabled is false"
        raise RefusalError(404, "no_screen", why)
    if kept.screen is None:
        raise UnsupportedError(kept.problem)
    age = seconds_since(kept.began_at, time.time())
    return asked.screen(kept.screen, limit, version=kept.version, timestamp=kept.timestamp, age_seconds=age)


@router.post(f"{GRID}/screen")
async def screen_for(
    request: Request, asked: TheSet, question: documents.ScreenQuestion, limit: Limit = None
) -> documents.Screen:
    """A screen of the caller's outages, state or ratings."""

    def work() -> documents.Screen:
        given, timestamp = asked.start(question)
        answer = asked.factors.screen(_listed(question.outages), ratings=question.ratings, **given)
        return asked.screen(answer, limit, timestamp=timestamp)

    return await in_turn(request, work)


@router.post(f"{GRID}/capacity")
async def capacity(
    request: Request, asked: TheSet, question: documents.CapacityQuestion
) -> documents.Capacity:
    """How many MW more can be moved from the source to the sink, and what limits it."""

    def work() -> documents.Capacity:
        given, timestamp = asked.start(question)
        answer = asked.factors.transfer_capacity(
            question.source,
            question.sink,
            outages=_listed(question.outages),
            ratings=question.ratings,
            extrapolate=question.extrapolate,
            **given,
        )
        return documents.Capacity(**asked.head, **vars(answer), timestamp=timestamp)

    return await in_turn(request, work)


@router.post(f"{GRID}/relief")
def relief(asked: TheSet, question: documents.ReliefQuestion) -> documents.Relief:
    """The buses that relieve a branch most."""
    given, timestamp = asked.start(question)
    answer = asked.factors.relief(
        question.branch,
        outage=_optional(question.outage),
        **question.model_dump(include={"among", "count", "ratings", "extrapolate"}),
        **given,
    )
    return documents.Relief(
        **asked.head | vars(answer) | {"buses": _records(answer.buses)}, timestamp=timestamp
    )


@router.get(f"{GRID}/parameters")
def parameters(asked: TheSet) -> documents.Parameters:
    """Each branch's learned impedances beside the file's. They are effective values, not nameplate ones."""
    return documents.Parameters(**asked.head, branches=_records(asked.factors._parameter_rows()))


def _records(rows: Sequence[Any]) -> Any:
    return [row._asdict() for row in rows]


def _optional(outage: documents.OutageDocument | None) -> Outage | None:
    return None if outage is None else outage_of(outage)


def _listed(outages: list[documents.OutageDocument] | None) -> list[Outage] | None:
    return None if outages is None else [outage_of(each) for each in outages]


def _ends(ends: Mapping[str, list[str]] | None) -> dict[str, tuple[str, str]] | None:
    return None if ends is None else {branch: (start, end) for branch, (start, end) in ends.items()}
