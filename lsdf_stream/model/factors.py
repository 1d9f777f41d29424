"""A factor set, and the questions that it answers."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import isfinite
from typing import TYPE_CHECKING, Literal

import numpy as np

from lsdf_stream.errors import InputError, UnsupportedError, name_some
from lsdf_stream.model.arrays import Floats, positions
from lsdf_stream.model.dc import DcModel
from lsdf_stream.model.disputes import Disputes
from lsdf_stream.model.network import Network
from lsdf_stream.model.outages import learned_outage_factors, network_outage_factors
from lsdf_stream.model.parameters import Parameters
from lsdf_stream.model.rows import FROM, TO, branch_of, other_ends
from lsdf_stream.model.support import UNSEEN_SHARE, Support
from lsdf_stream.model.uncertainty import Uncertainty

if TYPE_CHECKING:
    import pandas as pd

Method = Literal["plain", "anchored"]
Quality = Literal["insufficient", "provisional", "confirmed"]
Basis = Literal["data", "network", "unsupported"]
ShiftKeys = Mapping[str, float]


@dataclass(frozen=True)
class Answer:
    """MW for each row, and what they rest on.

    Attributes:
        bounds: the 99% error bound of each row. None for a transfer or an outage, and for
            injections unlike those on which the errors were measured.
        basis: `data` if the learned snapshots cover the question, `network` if the network fills
            in what they lack, and `unsupported` if nothing does.
    """

    flows: dict[str, float]
    bounds: dict[str, float] | None
    basis: Basis


@dataclass(frozen=True)
class Losses:
    """MW lost in each branch that has factors for both ends, and their sum."""

    branches: dict[str, float]
    total: float
    basis: Basis


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class FactorSet:
    """One grid's factors in one topology: `flows = factors @ injections + offset`, in MW.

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

    def predict(self, injections: Mapping[str, float]) -> Answer:
        """The flows for an injection at every bus."""
        flows, basis = self._flows(injections)
        return Answer(self._by_row(flows), self._by_row(self.bounds) if basis == "data" else None, basis)

    def losses(self, injections: Mapping[str, float]) -> Losses:
        flows, basis = self._flows(injections)
        ends = enumerate(zip(self.rows, other_ends(self.rows), strict=True))
        lost = {
            branch_of(row): float(flows[here] + flows[there])
            for here, (row, there) in ends
            if there >= 0 and row.startswith(FROM)
        }
        if not lost:
            raise UnsupportedError(f"losses need both ends of a branch, and {self.grid!r} has only one")
        return Losses(lost, sum(lost.values()), basis)

    def transfer(
        self, source: str | ShiftKeys, sink: str | ShiftKeys, mw: float = 1.0, *, extrapolate: bool = False
    ) -> Answer:
        """The change in flows when `mw` more is injected at `source` and taken out at `sink`.

        Each is a bus id, or shift keys: weights by bus id. Raises UnsupportedError where neither
        data nor network gives the answer, unless `extrapolate` asks for a marked guess.
        """
        if not isfinite(mw):
            raise InputError(f"the size of a transfer must be a finite number of MW, not {mw}")
        change = self._shares(source) - self._shares(sink)
        self._require_one_island(change)
        return self._answer_change(mw * change, f"a transfer from {source!r} to {sink!r}", extrapolate)

    def zonal_factors(
        self, shift_keys: Mapping[str, ShiftKeys], *, extrapolate: bool = False
    ) -> dict[str, dict[str, float]]:
        """Each zone's factors against the first zone, so a trade's factors are seller minus buyer."""
        hub = next(iter(shift_keys.values()), {})
        return {
            zone: self.transfer(keys, hub, extrapolate=extrapolate).flows for zone, keys in shift_keys.items()
        }

    def outage_factors(self, branch: str, *, ends: tuple[str, str] | None = None) -> dict[str, float]:
        """Each row's change for every MW that `branch` carried from its from end (the LODF).

        Without a network, `ends` names the branch's from and to buses. Raises IslandingError if
        the outage splits the grid.
        """
        return self._by_row(self._outage(branch, ends)[0], self._networked_rows)

    def post_outage_flows(
        self, injections: Mapping[str, float], branch: str, *, ends: tuple[str, str] | None = None
    ) -> Answer:
        """The flows for these injections once `branch` has tripped."""
        spread, outage_basis = self._outage(branch, ends)
        flows, basis = self._flows(injections)
        signs = self._signs(branch)
        flows += spread * (flows @ signs / np.count_nonzero(signs))
        flows[signs != 0] = 0
        return Answer(
            self._by_row(flows, self._networked_rows), None, outage_basis if basis == "data" else basis
        )

    def select(self, rows: Sequence[str]) -> "FactorSet":
        """The same set with only these rows, in this order."""
        chosen = positions(rows, self.rows)
        if unknown := [row for row, position in zip(rows, chosen, strict=True) if position < 0]:
            raise InputError(f"grid {self.grid!r} has no row {name_some(unknown)}")
        arrays = {name: getattr(self, name)[chosen] for name in ("factors", "offset", "bounds")}
        return replace(self, rows=tuple(rows), **arrays)

    def to_pandas(self) -> "pd.DataFrame":
        """The factors, indexed by row, with a column for each bus. The offset is not in the table."""
        import pandas as pd

        return pd.DataFrame(self.factors, pd.Index(self.rows, name="row"), pd.Index(self.buses, name="bus"))

    def _flows(self, injections: Mapping[str, float]) -> tuple[Floats, Basis]:
        vector = self._vector(injections)
        if absent := [bus for bus in self.buses if bus not in injections]:
            raise InputError(f"no injection is given for bus {name_some(absent)}; give 0 where there is none")
        basis: Basis = "data"
        if self._support is None or self.quality == "insufficient" or self._support.distance(vector) > 1:
            basis = "network" if self._anchored and self._balances(vector) else "unsupported"
        return self.factors @ vector + self.offset, basis

    def _balances(self, injections: Floats) -> bool:
        """Whether the injections add up as the learned ones did, give or take generous losses."""
        usual = self._support.mean.sum() if self._support else 0.0
        return bool(abs(injections.sum() - usual) <= abs(usual) + 0.05 * np.abs(injections).sum())

    def _answer_change(self, change: Floats, question: str, extrapolate: bool) -> Answer:
        flows = self.factors @ change
        if self._support and self.quality != "insufficient" and self._support.covers_change(change):
            return Answer(self._by_row(flows), None, "data")
        if self._anchored and self._dc and (self._dc.nodes(self.buses)[change != 0] >= 0).all():
            return Answer(self._by_row(flows, self._networked_rows), None, "network")
        if extrapolate:
            return Answer(self._by_row(flows), None, "unsupported")
        raise UnsupportedError(
            f"the snapshots of {self.grid!r} have not shown {question}, and no network stands in for them"
        )

    def _outage(self, branch: str, ends: tuple[str, str] | None) -> tuple[Floats, Basis]:
        if self._dc:
            return network_outage_factors(self._dc, self.rows, branch), "network"
        signs = self._signs(branch)
        if ends is None:
            raise UnsupportedError(f"this set has no network, so the end buses of {branch!r} must be given")
        response = np.array(list(self.transfer(*ends).flows.values()))
        return learned_outage_factors(response, signs, branch, UNSEEN_SHARE), "data"

    def _signs(self, branch: str) -> Floats:
        signs = np.array([{FROM + branch: 1.0, TO + branch: -1.0}.get(row, 0.0) for row in self.rows])
        if not signs.any():
            raise InputError(f"grid {self.grid!r} has no factors for branch {branch!r}")
        return signs

    def _require_one_island(self, change: Floats) -> None:
        if self._dc:
            nodes = self._dc.nodes(self.buses)
            known = nodes >= 0
            moved = np.bincount(self._dc.island[nodes[known]], change[known])
            if not change[~known].any() and np.abs(moved).max() > 1e-9:
                raise UnsupportedError("no power can move between these buses: they lie in different islands")

    def _shares(self, keys: str | ShiftKeys) -> Floats:
        weights = self._vector({keys: 1.0} if isinstance(keys, str) else keys)
        if weights.sum() <= 0:
            raise InputError(f"shift keys must add up to more than zero: {keys!r}")
        return weights / float(weights.sum())

    def _vector(self, values: Mapping[str, float]) -> Floats:
        if unknown := sorted(values.keys() - set(self.buses), key=str):
            raise InputError(f"grid {self.grid!r} has no bus {name_some(unknown)} (ids are text)")
        vector = np.array([values.get(bus, 0.0) for bus in self.buses], dtype=float)
        if broken := [self.buses[k] for k in np.flatnonzero(~np.isfinite(vector))]:
            raise InputError(f"the value at bus {name_some(broken)} is not a finite number")
        return vector

    def _by_row(self, values: Floats, only: frozenset[str] | None = None) -> dict[str, float]:
        pairs = zip(self.rows, values.tolist(), strict=True)
        return {row: value for row, value in pairs if only is None or row in only}

    @property
    def _anchored(self) -> bool:
        return self.method == "anchored" and self.network is not None

    @cached_property
    def _dc(self) -> DcModel | None:
        return DcModel(self.network) if self.network else None

    @cached_property
    def _networked_rows(self) -> frozenset[str] | None:
        """An answer that rests on the network leaves out the rows that the network lacks."""
        if self._dc is None:
            return None
        known = set(self._dc.branch_ids)
        return frozenset(row for row in self.rows if branch_of(row) in known)
