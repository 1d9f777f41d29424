"""The routes that describe the grid itself: where to draw it, and all that is known of one branch."""

from typing import Annotated

import numpy as np
from fastapi import APIRouter, Query, Request
from pydantic import BaseModel

from lsdf_stream.errors import InputError, UnsupportedError
from lsdf_stream.model.diagram import places
from lsdf_stream.model.factors import FactorSet
from lsdf_stream.model.prediction import state_of
from lsdf_stream.model.relief import largest_factors
from lsdf_stream.model.rows import FROM, TO
from lsdf_stream.service.web.lookup import GRID, in_turn
from lsdf_stream.service.web.question_documents import BranchParameters, FromSet
from lsdf_stream.service.web.questions import Asked, TheSet

router = APIRouter()


class DrawnBus(BaseModel):
    """`x` runs to the right and `y` upwards, both within 0 and 1."""

    bus: str
    x: float
    y: float
    internal: bool


class DrawnBranch(BaseModel):
    branch: str
    name: str | None = None
    from_bus: str | None = None
    to_bus: str | None = None
    closed: bool | None = None
    rating_mw: float | None = None


class Diagram(BaseModel):
    topology: str
    buses: list[DrawnBus]
    branches: list[DrawnBranch]


class BranchEnd(BaseModel):
    """`measured` is what was learned, so it is an estimate while the meter is suspect."""

    row: str
    measured: float | None
    predicted: float | None
    bound: float | None


class BranchFacts(FromSet, DrawnBranch):
    """`factors` are the largest: MW on the branch for a MW more at a bus, offset by all generation."""

    timestamp: str | None
    ends: list[BranchEnd]
    factors: dict[str, float]
    parameters: BranchParameters | None


@router.get(f"{GRID}/diagram")
async def diagram(request: Request, asked: TheSet) -> Diagram:
    """The network's buses and branches, placed by the file's coordinates or else by a layout."""
    if (network := asked.factors.network) is None:
        raise UnsupportedError(f"a diagram needs a network, and grid {asked.view.name!r} has none")

    def work() -> Diagram:
        internal, points = set(network.internal_buses), places(network).round(5).tolist()
        placed = zip(network.buses, points, strict=True)
        return Diagram(
            topology=asked.factors.topology,
            buses=[DrawnBus(bus=bus, x=x, y=y, internal=bus in internal) for bus, (x, y) in placed],
            branches=[DrawnBranch(branch=each.id, **vars(each)) for each in network.branches],
        )

    return await in_turn(request, work)


@router.get(f"{GRID}/branch")
def branch(asked: TheSet, name: Annotated[str, Query(alias="id")]) -> BranchFacts:
    """One branch: its ends, measured against predicted flow, its largest factors and its parameters."""
    factors = asked.factors
    own = next(
        (each for each in (factors.network.branches if factors.network else ()) if each.id == name), None
    )
    rows = [row for row in (FROM + name, TO + name) if row in factors.rows]
    if own is None and not rows:
        raise InputError(f"grid {factors.grid!r} has no branch {name!r}")
    learned = [row for row in factors._parameter_rows() if row.branch == name] if factors.parameters else []
    ends, timestamp = _ends(asked, factors.select(rows))
    return BranchFacts(
        **asked.head,
        **(vars(own) if own else {}),
        branch=name,
        timestamp=timestamp,
        ends=ends,
        factors=largest_factors(factors, name) if rows else {},
        parameters=BranchParameters(**learned[0]._asdict()) if learned else None,
    )


def _ends(asked: Asked, own: FactorSet) -> tuple[list[BranchEnd], str | None]:
    given, timestamp = asked.start()
    measured = predicted = np.full(len(own.rows), np.nan)
    if given or own.operating_injections is not None:
        state = state_of(asked.factors, **given)
        measured = state.flows[[asked.factors.rows.index(row) for row in own.rows]]
        injections = dict(zip(own.buses, state.injections.tolist(), strict=True))
        predicted = state_of(own, injections=injections, controls=given.get("controls")).flows
    values = zip(own.rows, measured.tolist(), predicted.tolist(), own.bounds.tolist(), strict=True)
    return [BranchEnd(row=row, measured=m, predicted=p, bound=b) for row, m, p, b in values], timestamp
