"""All that has been learned about a grid in one topology. Two topologies share nothing."""

from dataclasses import dataclass, field
from hashlib import sha256

import numpy as np

from lsdf_stream.engine.drift import DriftWatch
from lsdf_stream.engine.expectation import Expectation, Scatter
from lsdf_stream.engine.layout import Layout
from lsdf_stream.engine.scoreboard import Scoreboard
from lsdf_stream.engine.window import Window
from lsdf_stream.model.arrays import Flags, Floats
from lsdf_stream.model.factors import Method, Quality
from lsdf_stream.model.linear import Linear
from lsdf_stream.model.sums import Sums
from lsdf_stream.model.support import Support

BLOCK = 256  # snapshots added to the sums at a time: BLAS gains little from more
NO_BOUND = 1e300  # JSON has no infinity
OPENING = 16  # the first snapshots are screened against each other before they enter the sums


@dataclass(frozen=True)
class Identity:
    """What tells topologies apart. `variant` counts changes that no branch explains, such as bus splits."""

    open_branches: frozenset[str] = frozenset()
    label: str | None = None
    variant: int = 0

    @property
    def name(self) -> str:
        if self.label is not None:
            return self.label
        if not self.open_branches and not self.variant:
            return "base"
        return sha256(repr((sorted(self.open_branches), self.variant)).encode()).hexdigest()[:10]


@dataclass(frozen=True, eq=False)
class Heritage:
    """What a new topology takes from the one before, as its prior, until it knows as much itself.

    Attributes:
        tripped: rows whose flow the other rows have taken over, in shares yet to be measured.
        snapshots: how many the prior is worth.
    """

    model: Linear
    sound_buses: Flags
    sound_rows: Flags
    tripped: Flags
    support: Support | None
    centre: Floats
    spread: Floats
    scatter: Scatter
    snapshots: int


@dataclass(frozen=True, eq=False)
class Solution:
    """Factors that have been published, and what was known when they were solved."""

    model: Linear
    bounds: Floats
    support: Support | None
    method: Method
    quality: Quality
    rank: int
    snapshots: int
    timestamp: str
    retired: frozenset[str]


@dataclass(eq=False)
class Topology:
    """
    Attributes:
        dead: the branches that carry nothing. A stale flag can make this differ from the identity.
        wake_level: the reading above which a dead row carries power again.
        loss_weight: the feed's losses over those that the network implies.
        resolution: the MW below which the feed shows no change.
        most_noise: a ceiling on the noise, in MW^2, from a fit that no prior holds back.
        opening: the first snapshots as they came, a vector of meters each. None once they are learned.
        injections, flows, residuals: the latest screened snapshots. The last `pending` of them are
            yet to be added to the sums.
        support: what this topology's own data supported when `expected` was fitted, at `fitted_at`.
    """

    identity: Identity
    layout: Layout
    dead: frozenset[str]
    heritage: Heritage | None
    sums: Sums
    injections: Window
    flows: Window
    residuals: Window
    scoreboard: Scoreboard
    wake_level: Floats
    opening: list[Floats] | None = field(default_factory=list)
    expected: Expectation | None = None
    support: Support | None = None
    solution: Solution | None = None
    drift: DriftWatch = field(default_factory=DriftWatch)
    loss_weight: float = 1.0
    resolution: float = 0.0
    most_noise: float = NO_BOUND
    count: int = 0
    pending: int = 0
    fitted_at: int = 0
    next_fit: int = 0
    next_tuning: int = 0
    unsolved: int = 0

    @staticmethod
    def begin(identity: Identity, layout: Layout, heritage: Heritage | None) -> "Topology":
        buses, rows = len(layout.buses), len(layout.rows)
        return Topology(
            identity,
            layout,
            identity.open_branches,
            heritage,
            Sums(buses, rows),
            Window.empty(BLOCK, buses),
            Window.empty(BLOCK, rows),
            Window.empty(BLOCK // 2, rows),
            Scoreboard.empty(rows),
            np.zeros(rows),
        )

    @property
    def screen(self) -> Expectation:
        """`expected`, which exists from the first snapshot on."""
        assert self.expected
        return self.expected

    @property
    def tentative(self) -> bool:
        """Young, and born of a change that no branch explains, so that no meter will show its end."""
        return bool(self.identity.variant and self.heritage and self.count < BLOCK // 2)

    @property
    def dead_rows(self) -> Flags:
        return self.layout.rows_of(self.dead)

    def latest_readings(self, count: int) -> Floats:
        """The last snapshots as a table of meters."""
        if self.opening is not None:
            return np.array(self.opening[-count:])
        return np.hstack([self.injections.last(count), self.flows.last(count)])

    def absorb(self, injections: Floats, flows: Floats, residuals: Floats, forgetting: float) -> None:
        """Take in up to BLOCK screened snapshots."""
        if self.pending + len(injections) > BLOCK:
            self.flush(forgetting)
        self.injections.extend(injections)
        self.flows.extend(flows)
        self.residuals.extend(residuals)
        self.pending += len(injections)
        self.count += len(injections)
        self.unsolved += len(injections)

    def flush(self, forgetting: float) -> Sums:
        self.sums.add(self.injections.last(self.pending), self.flows.last(self.pending), forgetting)
        self.pending = 0
        return self.sums
