"""One grid's whole state, and the surroundings in which the learner's steps work on it."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from lsdf_stream.engine.derived import LARGE, Predictor, Recent
from lsdf_stream.engine.heap import release_freed_memory
from lsdf_stream.engine.layout import Layout
from lsdf_stream.engine.meters import Meters
from lsdf_stream.engine.outcome import Event, Outcome, Rejection
from lsdf_stream.engine.settings import Settings
from lsdf_stream.engine.timeline import Timeline
from lsdf_stream.engine.topology import Topology
from lsdf_stream.model.arrays import Flags, Floats, Indices
from lsdf_stream.model.dc import DcModel
from lsdf_stream.model.factors import Method
from lsdf_stream.model.network import Network
from lsdf_stream.model.physics import Physics, Tangent


@dataclass(frozen=True, eq=False)
class Sample:
    """One snapshot in the layout's order: injections, then flows."""

    time: int
    readings: Floats


class Unscored(NamedTuple):
    """Snapshots awaiting their scores. `estimated` marks the flows that no meter gave."""

    times: Indices
    injections: Floats
    flows: Floats
    estimated: Flags
    residuals: Floats | None = None  # of the published factors, if screening has used the same


@dataclass(eq=False)
class GridState:
    """Everything that a checkpoint holds.

    Attributes:
        remembered: past topologies, the least recently used first.
        held: snapshots that may be the first of a new topology.
        refused: snapshots in a row that fitted nothing.
        flagged_open, label: what the feed last said of the topology.
        flags_waiting: snapshots in a row whose new flags the flows have not borne out.
        label_ahead: the current topology began with a new label alone, so the switching may yet show.
        idlers: rows that have read exactly zero with their branch closed.
        to_ends_turned: the feed gives `flow_to` the sign of `flow_from`, so it is turned on arrival.
        network_fits: False while the data contradicts the network as a whole.
        reactances: corrections to the network that the data has established, as multiples.
        warnings: standing doubts, by subject.
    """

    layout: Layout = field(default_factory=Layout)
    timeline: Timeline = field(default_factory=Timeline)
    meters: Meters = field(default_factory=Meters)
    current: Topology | None = None
    remembered: list[Topology] = field(default_factory=list)
    held: list[Sample] = field(default_factory=list)
    refused: int = 0
    flagged_open: frozenset[str] = frozenset()
    label: str | None = None
    flags_waiting: int = 0
    label_ahead: bool = False
    idlers: Flags = field(default_factory=lambda: np.zeros(0, dtype=bool))
    to_ends_turned: bool = False
    network_fits: bool = True
    reactances: dict[str, float] = field(default_factory=dict)
    warnings: dict[str, str] = field(default_factory=dict)
    reported_warnings: dict[str, str] = field(default_factory=dict)
    variants: int = 0
    changed_at: int | None = None
    now: int = 0
    newest: int | None = None
    version: int = 0
    published_version: int = 0
    learned: int = 0
    repaired_values: int = 0
    resets: int = 0
    rejected: dict[str, int] = field(default_factory=dict)
    solves: dict[str, int] = field(default_factory=dict)

    @property
    def starting(self) -> bool:
        """Whether these are the grid's first snapshots, which define it."""
        return self.current is None or (self.current.opening is not None and self.changed_at is None)


class Grid:
    """The state with its settings and network, and the outcome of the call in progress."""

    def __init__(
        self, name: str, settings: Settings, network: Network | None, timer: Callable[[], float] | None
    ) -> None:
        self.name, self.settings, self.network = name, settings, network
        self.timer = timer or (lambda: 0.0)
        self.state = GridState(flagged_open=network.open_branches if network else frozenset())
        self.outcome = Outcome()
        self.behind = False
        self.unscored: list[Unscored] = []
        self.predict_screened, self.predict_published = Predictor(), Predictor()
        self._physics: Recent[Physics] = Recent(4)
        self._tangent: Recent[Tangent] = Recent(1)

    @property
    def method(self) -> Method:
        """The method in force: `anchored` gives way when the data contradicts its network."""
        usable = self.network is not None and self.state.network_fits
        return "anchored" if usable and self.settings.method != "plain" else "plain"

    def physics(self, layout: Layout, dead: frozenset[str]) -> Physics | None:
        """The network as corrected by the data, unless there is none or it does not fit."""
        return self._view(layout, dead, self.state.reactances) if self.state.network_fits else None

    def described(self, topology: Topology) -> Physics | None:
        """The network in this topology, unless the grid has changed in a way that it cannot show."""
        return None if topology.identity.variant else self.physics(topology.layout, topology.dead)

    def baseline(self, layout: Layout, dead: frozenset[str]) -> Physics | None:
        """The network as it was given."""
        return self._view(layout, dead, {})

    def tangent(self, physics: Physics, injections: Floats, loss_weight: float) -> Tangent:
        key = physics, injections.tobytes(), loss_weight
        return self._tangent.get(key, lambda: physics.prior(injections, loss_weight))

    def make_room(self) -> None:
        """Before a solve, which is when memory peaks."""
        self.predict_screened.clear()
        self.predict_published.clear()
        if len(self.state.layout.buses) * len(self.state.layout.rows) >= LARGE:
            release_freed_memory()

    def report(self, kind: str, message: str, *, time: int | None = None, **details: Any) -> None:
        stamp = as_time(self.state.now if time is None else time)
        self.outcome.events.append(Event(kind, self.name, stamp, message, details))

    def reject(self, time: int, reason: str, message: str) -> None:
        self.state.rejected[reason] = self.state.rejected.get(reason, 0) + 1
        self.outcome.rejections.append(Rejection(as_time(time), reason, message))

    def warn(self, subject: str, message: str | None) -> None:
        """Raise a standing doubt, or withdraw it with None."""
        if message is None:
            self.state.warnings.pop(subject, None)
        else:
            self.state.warnings[subject] = message

    def report_warnings(self, **details: Any) -> None:
        """An event for each doubt that is new. The first few snapshots raise some that do not last."""
        for subject, message in self.state.warnings.items():
            if self.state.reported_warnings.get(subject) != message:
                self.report("warning", message, subject=subject, **details)
        self.state.reported_warnings = dict(self.state.warnings)

    def _view(self, layout: Layout, dead: frozenset[str], reactances: Mapping[str, float]) -> Physics | None:
        if self.network is None:
            return None
        given = self.network

        def build() -> Physics:
            return Physics(
                DcModel(given.with_open(dead).with_reactances(reactances)), layout.buses, layout.rows
            )

        return self._physics.get((layout, dead, tuple(reactances.items())), build)


def as_time(microseconds: int) -> np.datetime64:
    return np.datetime64(microseconds, "us")
