"""What the engine itself finds in the data: bad meters, and switchings that nothing announces."""

from collections import defaultdict
from collections.abc import Iterator
from math import inf

from lsdf_stream.engine.learner import Learner
from lsdf_stream.engine.outcome import Event, Outcome
from lsdf_stream.engine.settings import Settings
from lsdf_stream.errors import counted, name_some
from lsdf_stream.model.network import Network
from lsdf_stream.model.snapshots import Snapshots, format_time
from lsdf_stream.study.check.finding import Finding

_MOST_BYTES = 2 << 30  # a first look must not need the memory of the machine that will run the service
_SETTINGS = Settings(method="plain", every_snapshots=1 << 60, drift_ratio=inf)  # nobody reads the factors
_LASTING = {"dead": "no reading from", "reversed": "the wrong sign on"}


class Trial:
    """Keeps the first event of each fault of each meter, so its memory does not grow with the data."""

    def __init__(self, network: Network | None) -> None:
        self._learner: Learner | None = Learner("check", _SETTINGS, network)
        self._faults: defaultdict[str, dict[str, Event]] = defaultdict(dict)
        self._first_switching: Event | None = None
        self._switchings = 0

    def add(self, block: Snapshots) -> None:
        if Learner.bytes_needed(len(block.buses), len(block.rows)) > _MOST_BYTES:
            self._learner = None
        if self._learner:
            self._note(self._learner.learn(block, behind=True))

    def finish(self) -> None:
        if self._learner:
            self._note(self._learner.finish())

    def frozen(self) -> dict[str, str]:
        return {
            name: f"from {format_time(event.timestamp)}" for name, event in self._faults["frozen"].items()
        }

    def findings(self) -> Iterator[Finding]:
        if self._learner is None:
            yield Finding("screening", "not tried, since the grid is too large; `replay` tries it")
            return
        lasting = [
            f"{words} {name_some(self._faults[fault])}"
            for fault, words in _LASTING.items()
            if self._faults[fault]
        ]
        named = {name for fault in ("frozen", *_LASTING) for name in self._faults[fault]}
        gross = [name for name in self._faults["gross_error"] if name not in named]
        passing = [f"single values that screening replaces, from {name_some(gross)}"] * bool(gross)
        yield Finding("screening", "; ".join(lasting + passing) or "finds no other bad meter", bool(lasting))
        if first := self._first_switching:
            text = (
                f"{counted(self._switchings, 'change')} that only the flows show, first at "
                f"{format_time(first.timestamp)}; use `replay`, since `fit` is for one topology"
            )
            yield Finding("switchings", text)

    def _note(self, outcome: Outcome) -> None:
        for event in outcome.events:
            if event.kind == "suspect_meter":
                self._faults[event.details["fault"]].setdefault(event.details["meter"], event)
            elif event.kind == "topology_change" and event.details["source"] == "measurements":
                self._first_switching = self._first_switching or event
                self._switchings += 1
