"""A factor set, and the questions that it answers. The modules beside this one work them out."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import isfinite
from typing import TYPE_CHECKING, Any, Literal, Unpack

import numpy as np
from numpy.typing import ArrayLike

from lsdf_stream.errors import InputError, UnsupportedError, name_some
from lsdf_stream.model import capacity, loading, outages, prediction, relief, transfers
from lsdf_stream.model.answers import Answer as Answer
from lsdf_stream.model.answers import Capacity, Loadings, ParameterRow, Predictions, Relief, Screen, table
from lsdf_stream.model.answers import Losses as Losses
from lsdf_stream.model.arrays import Floats, positions
from lsdf_stream.model.by_id import ById
from lsdf_stream.model.contingency import Contingency, Outage, contingency_of
from lsdf_stream.model.disputes import Disputes
from lsdf_stream.model.learned_network import LearnedNetwork
from lsdf_stream.model.network import Network
from lsdf_stream.model.outages import Ends, by_row
from lsdf_stream.model.parameters import Parameters
from lsdf_stream.model.prediction import Given, state_of
from lsdf_stream.model.rows import FROM, branch_of, other_ends
from lsdf_stream.model.screen import Screening
from lsdf_stream.model.support import Support
from lsdf_stream.model.transfers import unit_transfer
from lsdf_stream.model.uncertainty import Uncertainty

if TYPE_CHECKING:
    import pandas as pd

Method = Literal["plain", "anchored"]
Quality = Literal["insufficient", "provisional", "confirmed"]


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FactorSet:
    """One grid's factors in one topology: `flows = factors @ injections + offset`, in MW.

    Questions about the present state start from the operating point. The keywords `injections`,
    `controls` and `flows` replace it with fresher values, and `ratings` replaces the network's. Where
    neither data nor network gives an answer, a question raises UnsupportedError, unless `extrapolate`
    asks for a marked guess.

    Attributes:
        bounds: for each row, the error that 99% of measured flows stayed within before they were
            learned. Infinite where too few have been scored.
        snapshots: how many had been learned in this topology when the set was solved.
        timestamp: the time of the newest of them.
        rank: how many independent injection patterns the data has determined.
        network: the network in this topology, if one was given and it agrees with the data.
        controls, control_factors, control_values: other inputs that move flows, their factors (rows x
            controls), and their values when the set was solved. `offset` includes their effect there.
        operating_injections, operating_flows: the state of the grid when the set was solved.
        parameters: each branch's impedances as they were learned, beside the network's.
    """

    factors: Floats
    offset: Floats
    rows: tuple[str, ...]
    buses: tuple[str, ...]
    bounds: Floats
    grid: str
    version: int
    method: Method
    topology: str
    snapshots: int
    quality: Quality
    timestamp: str
    rank: int
    network: Network | None = None
    warnings: tuple[str, ...] = ()
    controls: tuple[str, ...] = ()
    control_factors: Floats = field(default_factory=lambda: np.empty((0, 0)))
    control_values: Floats = field(default_factory=lambda: np.empty(0))
    operating_injections: Floats | None = None
    operating_flows: Floats | None = None
    parameters: Parameters | None = None
    _support: Support | None = None
    _uncertainty: Uncertainty | None = None
    _disputes: Disputes | None = None

    def __repr__(self) -> str:
        return (
            f"<FactorSet of {self.grid!r}, version {self.version}: {len(self.rows)} rows x "
            f"{len(self.buses)} buses, {self.method}, {self.quality}, {self.snapshots} snapshots>"
        )

    @cached_property
    def convergence(self) -> float:
        """The paper's convergence indicator (equation 21): half the Frobenius norm of the factors."""
        return float(np.linalg.norm(self.factors)) / 2

    def predict(self, injections: ById | None = None, *, controls: ById | None = None) -> Answer:
        """The flows for an injection at every bus, and new values for some controls."""
        _, flows, basis, _ = state_of(self, injections=injections, controls=controls)
        return Answer(
            by_row(self.rows, flows), by_row(self.rows, self.bounds) if basis == "data" else None, basis
        )

    def predict_many(self, injections: ArrayLike, *, controls: ArrayLike | None = None) -> Predictions:
        """The same for an array (cases x buses), or for a pandas table with a column for each bus."""
        return prediction.predict_many(self, injections, controls)

    def losses(self, injections: ById | None = None, *, controls: ById | None = None) -> Losses:
        _, flows, basis, _ = state_of(self, injections=injections, controls=controls)
        ends = enumerate(zip(self.rows, other_ends(self.rows), strict=True))
        lost = {
            branch_of(row): float(flows[here] + flows[there])
            for here, (row, there) in ends
            if there >= 0 and row.startswith(FROM)
        }
        if not lost:
            raise UnsupportedError(f"losses need both ends of a branch, and {self.grid!r} has only one")
        return Losses(lost, sum(lost.values()), basis)

    def loadings(self, *, ratings: ById | None = None, **given: Unpack[Given]) -> Loadings:
        """Each branch's flow against its rating, the most loaded first."""
        return loading.loadings(self.rows, state_of(self, **given), self._ratings(ratings))

    def transfer(
        self,
        source: str | ById,
        sink: str | ById,
        mw: float = 1.0,
        *,
        outage: Outage | None = None,
        ends: Ends | None = None,
        extrapolate: bool = False,
    ) -> Answer:
        """The change in flows when `mw` more is injected at `source` and taken out at `sink`.

        Each is a bus id, or shift keys: weights by bus id. With an `outage`, this is the OTDF. With
        a network, its slack buses or else all generation supply the change in losses.
        """
        if not isfinite(mw):
            raise InputError(f"the size of a transfer must be a finite number of MW, not {mw}")
        return transfers.transfer(self, source, sink, mw, _optional(outage), ends, extrapolate)

    def zonal_factors(
        self, shift_keys: Mapping[str, ById], *, outage: Outage | None = None, extrapolate: bool = False
    ) -> dict[str, dict[str, float]]:
        """Each zone's factors against the first zone, so a trade's factors are seller minus buyer."""
        return transfers.zonal_factors(self, dict(shift_keys.items()), _optional(outage), extrapolate)

    def outage_factors(
        self, branch: str, *, ends: tuple[str, str] | None = None, extrapolate: bool = False
    ) -> dict[str, float]:
        """Each row's change for every MW that `branch` carried from its from end (the LODF).

        Without a network, `ends` names the branch's from and to buses. Raises IslandingError if
        the outage splits the grid.
        """
        return outages.outage_factors(self, branch, ends, extrapolate)

    def post_outage_flows(
        self,
        injections: ById | None = None,
        branch: Outage | None = None,
        *,
        ends: Ends | None = None,
        controls: ById | None = None,
        flows: ById | None = None,
        extrapolate: bool = False,
    ) -> Answer:
        """The flows once `branch` has tripped. It is one id, a list of ids or a Contingency."""
        if branch is None:
            raise InputError("name the outage, as in post_outage_flows(branch='L1')")
        state = state_of(self, injections=injections, controls=controls, flows=flows)
        return outages.post_outage_flows(self, state, contingency_of(branch), ends, extrapolate)

    def screen(
        self, outages: Iterable[Outage] | None = None, *, ratings: ById | None = None, **given: Unpack[Given]
    ) -> Screen:
        """These outages, or all single ones, ranked by the worst loading after them."""
        return Screening(self._model, state_of(self, **given), self._ratings(ratings), outages).result()

    def transfer_capacity(
        self,
        source: str | ById,
        sink: str | ById,
        *,
        outages: Iterable[Outage] | None = None,
        ratings: ById | None = None,
        extrapolate: bool = False,
        **given: Unpack[Given],
    ) -> Capacity:
        """How many MW more can be moved, in the intact grid and after these outages or any single one."""
        model, state = self._model, state_of(self, **given)
        unit = unit_transfer(self, source, sink, extrapolate)
        return capacity.transfer_capacity(model, state, unit, self._ratings(ratings), outages, extrapolate)

    def relief(
        self,
        branch: str,
        *,
        outage: Outage | None = None,
        among: Iterable[str] | None = None,
        count: int = 5,
        ratings: ById | None = None,
        extrapolate: bool = False,
        **given: Unpack[Given],
    ) -> Relief:
        """The `count` buses that relieve a branch most by injecting more, and as many by injecting less."""
        state, rating = state_of(self, **given), self._ratings(ratings).get(branch)
        return relief.relief(self, state, branch, rating, _optional(outage), among, count, extrapolate)

    def parameter_table(self) -> "pd.DataFrame":
        """Each branch's learned impedances beside the file's: effective values, not nameplate ones."""
        return table(self._parameter_rows(), ParameterRow._fields)

    def select(self, rows: Sequence[str]) -> "FactorSet":
        """The same set with only these rows, in this order."""
        chosen = positions(rows, self.rows)
        if unknown := [row for row, position in zip(rows, chosen, strict=True) if position < 0]:
            raise InputError(f"grid {self.grid!r} has no row {name_some(unknown)}")
        names = ["factors", "offset", "bounds"]
        names += ["control_factors"] * bool(self.controls)
        names += ["operating_flows"] * (self.operating_flows is not None)
        arrays: dict[str, Any] = {name: getattr(self, name)[chosen] for name in names}
        return replace(self, rows=tuple(rows), **arrays)

    def to_pandas(self) -> "pd.DataFrame":
        """The factors, indexed by row, with a column for each bus. The offset is not in the table."""
        import pandas as pd

        return pd.DataFrame(self.factors, pd.Index(self.rows, name="row"), pd.Index(self.buses, name="bus"))

    def _ratings(self, given: ById | None = None) -> dict[str, float]:
        return loading.ratings_of(self.network, self.rows, given)

    def _parameter_rows(self) -> list[ParameterRow]:
        if (learned := self.parameters) is None:
            raise UnsupportedError(f"this set of {self.grid!r} has no learned parameters")
        reactances = learned.x_pu, learned.x_error * np.abs(learned.x_pu), learned.file_x_pu
        # The fit leaves rounding errors in the resistance of a lossless branch.
        resistances = learned.r_pu.round(10) + 0, learned.r_error.round(10), learned.file_r_pu
        rows = zip(learned.branches, *(each.tolist() for each in reactances + resistances), strict=True)
        return [ParameterRow._make((*row, learned.in_use)) for row in rows]

    @cached_property
    def _intact(self) -> transfers.DuringOutage:
        return transfers.DuringOutage(self, None)

    @cached_property
    def _model(self) -> LearnedNetwork:
        if self.network is None:
            raise UnsupportedError(f"this question needs a network, and the set of {self.grid!r} has none")
        uncertainty = self._uncertainty
        if uncertainty and self.parameters:
            uncertainty = uncertainty.widened(np.isfinite(self.parameters.file_x_pu))
        return LearnedNetwork(
            self.parameters.applied_to(self.network) if self.parameters else self.network,
            self.buses,
            self.rows,
            uncertainty=uncertainty,
            disputes=self._disputes,
            # A set from a file of the first format answers as it always has.
            with_losses=self.operating_flows is not None or self.parameters is not None,
        )


def _optional(outage: Outage | None) -> Contingency | None:
    """An empty list of branches is no outage."""
    if outage is None or isinstance(outage, str | Contingency) or not isinstance(outage, Iterable):
        return None if outage is None else contingency_of(outage)
    return Contingency(ids) if (ids := list(outage)) else None
