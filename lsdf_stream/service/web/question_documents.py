"""The JSON of the questions to a factor set and of their answers. It mirrors the Python API."""

from typing import Annotated

from pydantic import BaseModel, ConfigDict, Field

from lsdf_stream.model.answers import Basis
from lsdf_stream.model.contingency import Contingency
from lsdf_stream.service.web.verdict import Verdict

MAX_IDS = 80_000
MAX_OUTAGES = 5_000
MAX_CASES = 1_000

ById = Annotated[dict[str, float], Field(max_length=MAX_IDS)]
Together = Annotated[list[str], Field(max_length=100)]
Keys = Annotated[str | ById, Field(description="A bus, or shift keys by bus.")]
Rows = Annotated[list[str], Field(max_length=MAX_IDS, description="The rows wanted. Empty means all.")]
Extrapolate = Annotated[bool, Field(description="Answer even where neither data nor a network supports it.")]
Ends = Annotated[
    dict[str, Annotated[list[str], Field(min_length=2, max_length=2)]] | None,
    Field(description="Without a network: the from and to buses of each branch that opens."),
]


class _Question(BaseModel):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, strict=True)


class ContingencyDocument(_Question):
    open: str | Together = Field([], description="Branches, couplers or three-winding transformers.")
    close: str | Together = []
    plants: str | Together | ById = Field([], description="Buses that lose all their output, or MW by bus.")
    pickup: Keys | None = None
    name: str | None = None


OutageDocument = str | Together | ContingencyDocument
Outages = Annotated[
    list[OutageDocument] | None, Field(max_length=MAX_OUTAGES, description="By default every single outage.")
]


def outage_of(document: OutageDocument) -> str | list[str] | Contingency:
    return Contingency(**document.model_dump()) if isinstance(document, ContingencyDocument) else document


class FromState(_Question):
    """Without `injections`, a question starts from the newest snapshot that the service has learned."""

    injections: ById | None = Field(default=None, description="MW into the grid, at every bus.")
    controls: ById | None = Field(default=None, description="New values for some controls.")
    flows: ById | None = Field(default=None, description="Measured MW for some rows or all.")


class LoadingQuestion(FromState):
    ratings: ById | None = Field(default=None, description="MW by branch, in place of the network's.")


class Prediction(_Question):
    injections: ById = Field(description="MW into the grid, by bus.")
    controls: ById | None = None
    rows: Rows = []


class BatchPrediction(_Question):
    injections: list[list[float]] = Field(
        max_length=MAX_CASES, description="Cases x buses, as `ids` has them."
    )
    controls: list[list[float]] | None = Field(
        default=None, max_length=MAX_CASES, description="Cases x controls."
    )
    rows: Rows = []


class Transfer(_Question):
    source: Keys
    sink: Keys
    mw: float = 1.0
    outage: OutageDocument | None = None
    ends: Ends = None
    extrapolate: Extrapolate = False
    rows: Rows = []


class OutageQuestion(FromState):
    outage: OutageDocument
    ends: Ends = None
    extrapolate: Extrapolate = False
    rows: Rows = []


class ScreenQuestion(LoadingQuestion):
    outages: Outages = None


class CapacityQuestion(ScreenQuestion):
    source: Keys
    sink: Keys
    extrapolate: Extrapolate = False


class ReliefQuestion(LoadingQuestion):
    branch: str
    outage: OutageDocument | None = None
    among: list[str] | None = Field(default=None, max_length=MAX_IDS, description="The buses that can move.")
    count: int = Field(5, ge=1, le=100)
    extrapolate: Extrapolate = False


class FromSet(BaseModel):
    """The `version` of the set that answered, and the grid's `verdict`."""

    version: int
    verdict: Verdict


class Answered(FromSet):
    """`timestamp` is that of the snapshot from which the answer starts, if it starts from one."""

    basis: Basis
    timestamp: str | None = None


class Flows(Answered):
    """MW by row, with 99% bounds where they are known, and what the answer rests on."""

    flows: dict[str, float]
    bounds: dict[str, float | None] | None


class BatchFlows(FromSet):
    """`flows` is cases x rows, and each case has its own `basis`."""

    rows: list[str]
    flows: list[list[float]]
    basis: list[Basis]


class BranchLoading(BaseModel):
    """`mw` is read at the busier end, and is positive from the from bus. `loading` is 1 at the rating."""

    branch: str
    mw: float
    rating_mw: float | None
    loading: float | None


class Loadings(Answered):
    branches: list[BranchLoading]


class ScreenedOutage(BaseModel):
    """The most loaded branch after the outage, and the overloads that it causes or worsens."""

    outage: str
    branch: str
    mw: float
    loading: float
    loading_before: float
    overloads: dict[str, float]
    basis: Basis


class Screen(Answered):
    """It screens MW, and is no AC security analysis. `counts` covers all outages, whatever the limit."""

    age_seconds: float | None = 0.0
    counts: dict[str, int]
    outages: list[ScreenedOutage]
    splitting: list[str]
    unrated: list[str]


class Capacity(Answered):
    """`mw` is null if no rated branch limits the transfer, and `outage` if the intact grid does."""

    mw: float | None
    branch: str | None
    outage: str | None
    splitting: list[str]
    unsupported: list[str]


class Remedy(BaseModel):
    """`relief` is the fall in the branch's flow for each MW more at the bus. `mw` ends the overload."""

    bus: str
    relief: float
    mw: float | None
    basis: Basis


class Relief(Answered, BranchLoading):
    buses: list[Remedy]


class BranchParameters(BaseModel):
    """Effective values per unit on 100 MVA, not nameplate ones. The errors are standard errors."""

    branch: str
    effective_x_pu: float | None
    x_error_pu: float | None
    file_x_pu: float | None
    effective_r_pu: float | None
    r_error_pu: float | None
    file_r_pu: float | None
    in_use: bool


class Parameters(FromSet):
    branches: list[BranchParameters]
