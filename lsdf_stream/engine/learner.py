"""One grid's learner: blocks of snapshots in; events, scores and factor sets out."""

from collections.abc import Callable, Iterable, Mapping
from dataclasses import replace
from hashlib import sha256
from typing import Any, get_args

from numpy.typing import NDArray

from lsdf_stream.engine import opening, publishing, suspicion
from lsdf_stream.engine.grid import Grid, GridState, as_time
from lsdf_stream.engine.intake import Intake
from lsdf_stream.engine.layout import in_natural_order
from lsdf_stream.engine.outcome import Outcome, Status
from lsdf_stream.engine.scoreboard import FOR_BOUNDS
from lsdf_stream.engine.scoring import score_waiting
from lsdf_stream.engine.settings import Settings
from lsdf_stream.engine.state import Arrays, bytes_held, flatten, rebuild
from lsdf_stream.engine.topology import BLOCK
from lsdf_stream.errors import InputError, name_some
from lsdf_stream.model.arrays import Floats
from lsdf_stream.model.factors import FactorSet, Method
from lsdf_stream.model.network import Network
from lsdf_stream.model.snapshots import Snapshots
from lsdf_stream.model.sums import Sums

STATE_FORMAT = 1
_DEFAULTS = Settings()


class Learner:
    """What is learned depends on the stream alone: not on how it is cut into blocks, on `behind`,
    or on when `solve` is called. So a restart that replays the stream ends with the same sums.

    `timer` only measures how long solves take.
    """

    def __init__(
        self,
        grid: str,
        settings: Settings = _DEFAULTS,
        network: Network | None = None,
        timer: Callable[[], float] | None = None,
    ) -> None:
        if settings.method not in (None, *get_args(Method)):
            raise InputError(f"the method is 'plain' or 'anchored', not {settings.method!r}")
        if settings.method == "anchored" and network is None:
            raise InputError("the anchored method needs a network")
        self._grid = Grid(grid, settings, network, timer)
        self._intake = Intake(self._grid)
        self._factors: FactorSet | None = None

    def learn(self, block: Snapshots, *, behind: bool = False) -> Outcome:
        """`behind` says that more is waiting, so that solves by count may be put off."""
        self._grid.behind = behind
        self._intake.take(block)
        return self._outcome()

    def solve(self, reason: str) -> Outcome:
        publishing.solve(self._grid, reason)
        return self._outcome()

    def finish(self) -> Outcome:
        """At the end of a file: decide on the held snapshots, and solve a last time."""
        grid, state = self._grid, self._grid.state
        if len(state.held) > 1:
            suspicion.decide(grid)
        suspicion.release(grid)
        if state.current and state.current.opening:
            opening.name_faults(grid, state.current, opening.audit(grid, state.current))
        self._intake.report_meters()
        grid.report_warnings()
        return self.solve("end")

    def warm_start(self, blocks: Iterable[Snapshots]) -> Outcome:
        """Learn older history. In a live grid it counts as late, and so never moves the topology."""
        self._grid.behind = True
        for block in blocks:
            self._intake.take(block)
        return self.solve("warm_start")

    def reset(self) -> Outcome:
        """Forget all that was learned, and which timestamps it came from. Counts and versions go on."""
        grid, old = self._grid, self._grid.state
        for sample in old.held:
            grid.reject(sample.time, "reset", "it was still under suspicion when the grid was reset")
        grid.outcome.invalidated = self.factors is not None
        grid.state = replace(
            Grid(grid.name, grid.settings, grid.network, None).state,
            **{name: getattr(old, name) for name in _LIFELONG},
            resets=old.resets + 1,
        )
        grid.report("reset", "All that was learned has been forgotten, on request.")
        return self._outcome()

    @property
    def factors(self) -> FactorSet | None:
        """The newest set of the current topology. None while there is none."""
        if self._factors is None:
            self._factors = publishing.factor_set(self._grid)
        return self._factors

    @property
    def version(self) -> int:
        return self._grid.state.version

    def advance_version(self, at_least: int) -> None:
        """Number the next set above this, as when the feed holds a predecessor's."""
        self._grid.state.version = max(self.version, at_least)

    def status(self) -> Status:
        grid, state, topology = self._grid, self._grid.state, self._grid.state.current
        newest = None if state.newest is None else as_time(state.newest)
        retired = topology.solution.retired if topology and topology.solution else ()
        return Status(
            grid=grid.name,
            method=grid.method,
            buses=len(state.layout.buses),
            rows=len(state.layout.rows),
            topology=topology.identity.name if topology else "",
            open_branches=in_natural_order(topology.identity.open_branches) if topology else (),
            snapshots_in_topology=topology.count if topology else 0,
            learned=state.learned,
            rejected=dict(state.rejected),
            repaired_values=state.repaired_values,
            held=len(state.held),
            unsolved=topology.unsolved if topology else 0,
            solves=dict(state.solves),
            resets=state.resets,
            remembered_topologies=len(state.remembered),
            last_timestamp=newest,
            recent=topology.scoreboard.recent(newest) if topology and newest is not None else None,
            worst_branches=topology.scoreboard.worst_branches(topology.layout) if topology else (),
            suspect_meters={
                name: fault
                for name, fault in state.meters.faults(state.learned).items()
                if name not in retired
            },
            warnings=tuple(state.warnings.values()),
        )

    def sums(self) -> tuple[tuple[str, ...], tuple[str, ...], Floats, Floats]:
        """Buses, rows, and the paper's A and B for the current topology."""
        grid, topology = self._grid, self._grid.state.current
        if topology is None:
            return (), (), *Sums(0, 0).uncentred()
        forgetting = grid.settings.forgetting
        sums = (
            opening.audit(grid, topology).sums(forgetting) if topology.opening else topology.flush(forgetting)
        )
        return topology.layout.buses, topology.layout.rows, *sums.uncentred()

    @property
    def nbytes(self) -> int:
        return bytes_held(self._grid.state)

    @staticmethod
    def bytes_needed(buses: int, rows: int) -> int:
        """The peak for one topology, during a solve. Remembered topologies come on top."""
        return 8 * (4 * buses**2 + 6 * rows * buses) + 8 * 6 * BLOCK * (buses + rows) + 8 * FOR_BOUNDS * rows

    def state(self) -> tuple[dict[str, Any], Arrays]:
        """All that `restore` needs. The arrays are the live ones: store them before learning more."""
        records, arrays = flatten(self._grid.state)
        return {"format": STATE_FORMAT, "network": _digest(self._grid.network), "records": records}, arrays

    @classmethod
    def restore(
        cls,
        grid: str,
        settings: Settings,
        network: Network | None,
        meta: Mapping[str, Any],
        arrays: Mapping[str, NDArray[Any]],
        timer: Callable[[], float] | None = None,
    ) -> "Learner":
        """The sums hold whatever the method and the network, so those may change between runs."""
        if meta.get("format") != STATE_FORMAT:
            raise InputError(
                f"the state of grid {grid!r} has format {meta.get('format')!r}; "
                f"this release reads {STATE_FORMAT}"
            )
        learner = cls(grid, settings, network, timer)
        try:
            state = learner._grid.state = rebuild(GridState, meta["records"], arrays)
            same_network = meta["network"] == _digest(network)
        except (LookupError, TypeError, ValueError, AttributeError) as error:
            raise InputError(f"the state of grid {grid!r} is damaged ({error!r})") from None
        monitored = set(settings.monitored_branches)
        if monitored and (dropped := set(state.layout.branches) - monitored):
            raise InputError(
                f"the state of grid {grid!r} holds branch {name_some(sorted(dropped))}, which "
                "monitored_branches leaves out; list them again, or start from an empty state folder"
            )
        if not same_network:
            opening.meet_new_network(learner._grid)
        return learner

    def _outcome(self) -> Outcome:
        score_waiting(self._grid)
        outcome, self._grid.outcome = self._grid.outcome, Outcome()
        if outcome.published or outcome.invalidated:
            self._factors = None
        return outcome


_LIFELONG = ("version", "now", "learned", "repaired_values", "rejected", "solves")


def _digest(network: Network | None) -> str:
    return sha256(repr(network).encode()).hexdigest()
