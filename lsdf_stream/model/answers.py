"""What a factor set answers with. Each answer says what it rests on, and turns into a pandas table."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Literal, NamedTuple, get_args

import numpy as np
from numpy.typing import NDArray

from lsdf_stream.model.arrays import Floats

if TYPE_CHECKING:
    import pandas as pd

Basis = Literal["data", "network", "unsupported"]


def weakest(*bases: Basis) -> Basis:
    """An answer is only as well supported as the weakest of its parts."""
    return max(bases, key=get_args(Basis).index)


@dataclass(frozen=True)
class Answer:
    """MW for each row, and what they rest on.

    Attributes:
        bounds: the 99% error bound of each row. None where the set knows none: after an outage,
            and for injections unlike those on which the errors were measured.
        basis: `data` if the learned snapshots cover the question, `network` if the network fills
            in what they lack, and `unsupported` if nothing does.
    """

    flows: dict[str, float]
    bounds: dict[str, float] | None
    basis: Basis

    def to_pandas(self) -> "pd.DataFrame":
        bounds = self.bounds or {}
        rows = ((row, mw, bounds.get(row, np.nan), self.basis) for row, mw in self.flows.items())
        return table(rows, ("row", "mw", "bound", "basis"))


@dataclass(frozen=True)
class Losses:
    """MW lost in each branch that has factors for both ends, and their sum."""

    branches: dict[str, float]
    total: float
    basis: Basis

    def to_pandas(self) -> "pd.DataFrame":
        return table(((*each, self.basis) for each in self.branches.items()), ("branch", "mw", "basis"))


@dataclass(frozen=True, eq=False)
class Predictions:
    """The `flows` (cases x rows) of many injection vectors, and the `basis` of each case."""

    flows: Floats
    rows: tuple[str, ...]
    basis: NDArray[np.str_]
    _index: Any = field(default=None, repr=False)

    def to_pandas(self) -> "pd.DataFrame":
        """The flows, with the index of the injections if they came as a table."""
        import pandas as pd

        return pd.DataFrame(self.flows, self._index, pd.Index(self.rows, name="row"))


class Loading(NamedTuple):
    """`mw` is read at the busier end, and is positive from the from bus. `loading` is 1 at the rating."""

    branch: str
    mw: float
    rating_mw: float | None
    loading: float | None


@dataclass(frozen=True)
class Loadings:
    """Every branch that has a row: the most loaded first, and those without a rating last."""

    branches: tuple[Loading, ...]
    basis: Basis

    def to_pandas(self) -> "pd.DataFrame":
        frame = table(self.branches, Loading._fields)
        return frame.astype(float).assign(basis=self.basis)


class ScreenedOutage(NamedTuple):
    """The most loaded branch after one outage.

    Attributes:
        loading_before: that branch's loading without the outage.
        overloads: the loading of each branch that the outage takes above its rating, or further above it.
    """

    outage: str
    branch: str
    mw: float
    loading: float
    loading_before: float
    overloads: dict[str, float]
    basis: Basis


@dataclass(frozen=True)
class Screen:
    """Outages ranked by the worst loading after them. It screens MW, and is no AC security analysis.

    Attributes:
        splitting: the outages that split the grid. They have no flows, and so no rank.
        unrated: the branches in service that were not watched, for want of a rating or a row.
        basis: that of the best supported outage. Each outage has its own.
    """

    outages: tuple[ScreenedOutage, ...]
    splitting: tuple[str, ...]
    unrated: tuple[str, ...]
    basis: Basis

    def to_pandas(self) -> "pd.DataFrame":
        return table(self.outages, ScreenedOutage._fields)


@dataclass(frozen=True)
class Capacity:
    """How many MW more can be transferred until `branch` reaches its rating during `outage`.

    Attributes:
        mw: infinite, with no `branch`, if no rated branch limits the transfer.
        outage: None if the intact grid sets the limit.
        splitting: the outages that were left out because they split the grid.
        unsupported: the outages for which a guess was counted.
    """

    mw: float
    branch: str | None
    outage: str | None
    splitting: tuple[str, ...]
    unsupported: tuple[str, ...]
    basis: Basis


class Remedy(NamedTuple):
    """What one bus can do for a branch.

    Attributes:
        relief: the MW by which the branch's flow falls for each MW more at the bus. Where it is
            negative, the bus must inject less.
        mw: the change at this bus alone that brings the branch down to its rating. None if it is
            not overloaded.
    """

    bus: str
    relief: float
    mw: float | None
    basis: Basis


@dataclass(frozen=True)
class Relief:
    """A branch's loading, and the buses that relieve it most, the most effective first."""

    branch: str
    mw: float
    rating_mw: float | None
    loading: float | None
    buses: tuple[Remedy, ...]
    basis: Basis

    def to_pandas(self) -> "pd.DataFrame":
        return table(self.buses, Remedy._fields)


class ParameterRow(NamedTuple):
    """One branch of `Parameters`. No field is named as in a branch table, since none is a nameplate value."""

    branch: str
    effective_x_pu: float
    x_error_pu: float
    file_x_pu: float
    effective_r_pu: float
    r_error_pu: float
    file_r_pu: float
    in_use: bool


def table(rows: Iterable[Sequence[Any]], columns: Sequence[str]) -> "pd.DataFrame":
    """Indexed by the first column. pandas is loaded only now, since it is slow to import."""
    import pandas as pd

    return pd.DataFrame(list(rows), columns=list(columns)).set_index(columns[0])
