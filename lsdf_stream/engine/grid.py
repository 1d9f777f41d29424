"""One grid's state and settings, the models that follow from them, and the outcome of the present call."""

from collections.abc import Callable, Hashable, Iterable
from typing import Any, Generic, TypeVar

import numpy as np

from lsdf_stream.engine.bad_data.constraints import Constraints, by_kirchhoff, by_regression
from lsdf_stream.engine.bad_data.detection import ResidualTest
from lsdf_stream.engine.bad_data.meters import Finding
from lsdf_stream.engine.estimation.factors import Factors, Predictor
from lsdf_stream.engine.ingest.layout import Layout
from lsdf_stream.engine.outcome import Event, Outcome, Rejection
from lsdf_stream.engine.settings import Settings
from lsdf_stream.engine.state.grid_state import GridState, Solution, Topology
from lsdf_stream.engine.topology.branches import BranchTest
from lsdf_stream.engine.topology.declarations import Declarations
from lsdf_stream.engine.topology.identity import Identity
from lsdf_stream.model.arrays import Flags, Floats
from lsdf_stream.model.dc import DcModel
from lsdf_stream.model.factors import Method
from lsdf_stream.model.metering import Metering
from lsdf_stream.model.network import Network
from lsdf_stream.model.physics import Physics, Tangent

T = TypeVar("T")

_FAULTS = {
    "gross_error": "gave a value that the other meters contradict",
    "frozen": "is frozen",
    "dead": "gives no reading",
    "reversed": "has the wrong sign",
}


class Recent(Generic[T]):
    """The last few values that were made. Room is cleared first, since each may be large."""

    def __init__(self, size: int) -> None:
        self._size = size
        self._values: dict[Hashable, T] = {}

    def get(self, key: Hashable, make: Callable[[], T]) -> T:
        if key not in self._values and len(self._values) >= self._size:
            del self._values[next(iter(self._values))]
        self._values[key] = self._values.pop(key) if key in self._values else make()
        return self._values[key]

    def clear(self) -> None:
        self._values.clear()


class Grid:
    """Whatever is kept here and not in `state` can be worked out again."""

    def __init__(
        self, name: str, settings: Settings, file: Network | None, timer: Callable[[], float] | None
    ) -> None:
        self.name, self.settings, self.file = name, settings, file
        self.timer = timer or (lambda: 0.0)
        self.state = self.new_state()
        self.outcome = Outcome()
        self.behind = self.entering = False
        self.predictors: Recent[Predictor] = Recent(2)
        self._meterings: Recent[Metering] = Recent(3)
        self._physics: Recent[Physics] = Recent(2)
        self._constraints: Recent[Constraints] = Recent(2)
        self._tests: Recent[BranchTest] = Recent(2)
        self._open_rows: Recent[Flags] = Recent(2)
        self._hot_starts: Recent[Floats] = Recent(1)

    def new_state(self) -> GridState:
        return GridState(declarations=Declarations(self.file.open_branches if self.file else frozenset()))

    @property
    def network(self) -> Network | None:
        """The network with the feed's corrections, unless the feed contradicts it as a whole."""
        reconciled = self.state.reconciled
        return (reconciled.corrected or self.file) if reconciled.usable else None

    @property
    def method(self) -> Method:
        undecided = self.state.current is None and self.file
        return self.settings.method or ("anchored" if self.network or undecided else "plain")

    def metering(self, identity: Identity, layout: Layout) -> Metering | None:
        if (network := self.network) is None:
            return None

        def build() -> Metering:
            return Metering(DcModel(identity.applied_to(network)), layout.buses, layout.controls, layout.rows)

        return self._meterings.get(
            (self.state.reconciled, identity.open_branches, identity.splits, layout), build
        )

    def physics(self, identity: Identity, layout: Layout) -> Physics | None:
        metering, impedances = self.metering(identity, layout), self.state.impedances
        if metering is None or impedances is None:
            return None
        return self._physics.get(
            (metering, impedances, impedances.fits), lambda: impedances.physics(metering)
        )

    def constraints(
        self, identity: Identity, layout: Layout, topology: Topology | None = None
    ) -> Constraints:
        """With no network they rest on the topology's regression, once it has one."""
        if (physics := self.physics(identity, layout)) and (impedances := self.state.impedances):
            disputes = self.state.reconciled.disputes
            return self._constraints.get(
                physics, lambda: by_kirchhoff(layout, physics, impedances.x_error, disputes)
            )
        regression, support = (topology.regression, topology.support) if topology else (None, None)
        key = layout, regression, support
        return self._constraints.get(
            key, lambda: by_regression(layout, regression.factors if regression else None, support)
        )

    def branch_test(self, topology: Topology) -> BranchTest:
        model, identity = self.constraints(topology.identity, topology.layout, topology), topology.identity

        def build() -> BranchTest:
            test = ResidualTest(model, topology.noise.of(model), topology.idle_noise)
            is_open = np.array([name in identity.open_branches for name in model.branches], dtype=bool)
            return BranchTest(test, is_open)

        return self._tests.get((model, topology.noise, identity), build)

    def open_rows(self, topology: Topology) -> Flags:
        key = topology.layout, topology.identity.open_branches
        return self._open_rows.get(key, lambda: topology.layout.rows_of(topology.identity.open_branches))

    def predictor(self, topology: Topology, factors: Factors, tangent: Tangent | None = None) -> Predictor:
        def build() -> Predictor:
            metering, point = self.metering(topology.identity, topology.layout), factors.point
            own = tangent or (Tangent(metering, point) if metering and point else None)
            recent = self.state.scoreboard.by_snapshot.last(1)[:, 0]
            return Predictor(factors, own, 0.01 * float(np.nansum(recent)))

        return self.predictors.get(factors, build)

    def hot_start(self, topology: Topology, baseline: Physics, solution: Solution) -> Floats:
        """The DC PTDF's error on the snapshot at which the set was solved."""
        inputs, flows = topology.layout.split(solution.readings)
        return self._hot_starts.get(solution, lambda: baseline.dc_flows(inputs[None])[0] - flows)

    def report(self, kind: str, message: str, *, time: int | None = None, **details: Any) -> None:
        stamp = as_time(self.state.now if time is None else time)
        plain = {key: each.item() if isinstance(each, np.generic) else each for key, each in details.items()}
        self.outcome.events.append(Event(kind, self.name, stamp, message, plain))

    def report_meters(self, findings: Iterable[Finding]) -> None:
        for name, fault in findings:
            if fault:
                message = f"The meter {name!r} {_FAULTS[fault]}. An estimate stands in for it."
                self.report("suspect_meter", message, meter=name, fault=fault)
            else:
                self.report("meter_recovered", f"The meter {name!r} reads correctly again.", meter=name)

    def reject(self, time: int, reason: str, message: str) -> None:
        rejected = self.state.counts.rejected
        rejected[reason] = rejected.get(reason, 0) + 1
        self.outcome.rejections.append(Rejection(as_time(time), reason, message))

    def warn(self, subject: str, message: str | None, **details: Any) -> None:
        """Raise a standing doubt, or withdraw it with None. A new one gives an event."""
        warnings = self.state.warnings
        if message is None:
            warnings.pop(subject, None)
        elif warnings.get(subject) != message:
            warnings[subject] = message
            self.report("warning", message, subject=subject, **details)


def as_time(microseconds: int) -> np.datetime64:
    return np.datetime64(microseconds, "us")
