"""One grid's whole state. `schema` says how each field is stored."""

from dataclasses import dataclass, field

from lsdf_stream.engine.bad_data.meters import Meters
from lsdf_stream.engine.bad_data.noise import Noise, Tally
from lsdf_stream.engine.estimation.accumulator import Accumulator
from lsdf_stream.engine.estimation.anchored import Correction
from lsdf_stream.engine.estimation.drift import DriftWatch
from lsdf_stream.engine.estimation.factors import Factors
from lsdf_stream.engine.estimation.history import History
from lsdf_stream.engine.estimation.impedances import Impedances
from lsdf_stream.engine.estimation.scoreboard import Scoreboard
from lsdf_stream.engine.ingest.alignment import Sample
from lsdf_stream.engine.ingest.layout import Layout
from lsdf_stream.engine.ingest.timeline import Timeline
from lsdf_stream.engine.topology.confirmation import Held
from lsdf_stream.engine.topology.declarations import Declarations
from lsdf_stream.engine.topology.identity import Identity
from lsdf_stream.model.arrays import Floats
from lsdf_stream.model.disputes import Disputes
from lsdf_stream.model.factors import Method, Quality
from lsdf_stream.model.linear import Linear
from lsdf_stream.model.network import Network
from lsdf_stream.model.ridge import Prior
from lsdf_stream.model.support import Support


@dataclass(frozen=True, eq=False)
class Solution:
    """Factors that have been published, and what was known when they were solved.

    Attributes:
        correction: the anchored estimator's, for the next solves to use again.
        support: None where the correction gives it.
        readings: the newest snapshot, from which hot-start DC starts too.
        solved_at: how many snapshots the history had been given.
    """

    factors: Factors
    correction: Correction | None
    support: Support | None
    readings: Floats
    bounds: Floats
    method: Method
    quality: Quality
    rank: int
    snapshots: int
    time: int
    solved_at: int
    retired: frozenset[str]


@dataclass(eq=False)
class Topology:
    """What is known of a grid in one topology.

    Attributes:
        idle_noise: for each meter of an open branch, the size of what it reads.
        distinct: how many of its snapshots were far enough apart for the history to keep them.
        regression, support: with no network, what screening expects, and the injections that it knows.
        prior: with no network, the factors that were carried over.
        carried_until: the count of snapshots up to which the topology before still helps.
        unnamed: it began with a change that nothing names, and is still young.
        trial: the set whose errors the bounds rest on. It is replaced no more than once an hour.
    """

    identity: Identity
    accumulator: Accumulator
    noise: Noise
    tally: Tally
    idle_noise: Floats
    regression: Linear | None = None
    support: Support | None = None
    prior: Prior | None = None
    solution: Solution | None = None
    trial: Solution | None = None
    drift: DriftWatch = field(default_factory=DriftWatch)
    carried_until: int = 0
    unnamed: bool = False
    distinct: int = 0
    unsolved: int = 0
    next_tuning: int = 0
    next_fit: int = 0

    @property
    def layout(self) -> Layout:
        return self.accumulator.layout

    @property
    def count(self) -> int:
        return self.accumulator.count


@dataclass(eq=False)
class Counts:
    """What goes on over the grid's whole life, also through a reset."""

    version: int = 0
    published_version: int = 0
    learned: int = 0
    repaired_values: int = 0
    resets: int = 0
    rejected: dict[str, int] = field(default_factory=dict)
    solves: dict[str, int] = field(default_factory=dict)


@dataclass(frozen=True, eq=False)
class Reconciled:
    """The network, as far as the feed bears it out.

    Attributes:
        corrected: the network with the feed's corrections, where it needed any.
        unverified: the branches that were open then, so that the feed could not show where they run.
    """

    usable: bool = False
    corrected: Network | None = None
    disputes: Disputes = field(default_factory=Disputes)
    unverified: frozenset[str] = frozenset()


@dataclass(eq=False)
class GridState:
    """
    Attributes:
        first: the grid's first snapshots, until there are enough to judge them against each other.
        reconcile_at: how many snapshots of one topology call for the next reconciliation, or 0.
        remembered: past topologies, the least recently used first.
        held: snapshots that may be the first of a new topology.
        last: the readings that were learned last.
        refused: snapshots in a row that fitted nothing.
        to_ends_turned: the feed gives `flow_to` the sign of `flow_from`, so it is turned on arrival.
        warnings: standing doubts, by subject.
        now, newest, solved_at: the microseconds of the snapshot in hand, the latest, and the last solve.
    """

    counts: Counts = field(default_factory=Counts)
    layout: Layout = field(default_factory=Layout)
    timeline: Timeline = field(default_factory=Timeline)
    declarations: Declarations = field(default_factory=Declarations)
    first: list[Sample] | None = field(default_factory=list)
    reconciled: Reconciled = field(default_factory=Reconciled)
    reconcile_at: int = 0
    meters: Meters = field(default_factory=Meters)
    history: History = field(default_factory=lambda: History.empty(Layout()))
    scoreboard: Scoreboard = field(default_factory=lambda: Scoreboard.empty(0))
    impedances: Impedances | None = None
    current: Topology | None = None
    remembered: list[Topology] = field(default_factory=list)
    held: list[Held] = field(default_factory=list)
    last: Floats | None = None
    refused: int = 0
    variants: int = 0
    to_ends_turned: bool = False
    warnings: dict[str, str] = field(default_factory=dict)
    now: int = 0
    newest: int | None = None
    solved_at: int | None = None
