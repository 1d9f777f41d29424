"""What the feed itself says of the topology, by `closed` flags and `topology` labels.

Breakers report at once and flows only at the next scan, and a flag may be wired the wrong way round.
So a flag waits for the flows, and where they go on contradicting it, they win.
"""

from dataclasses import dataclass

import numpy as np

from lsdf_stream.engine import thresholds
from lsdf_stream.engine.ingest.alignment import Declaration
from lsdf_stream.engine.topology.branches import BranchTest
from lsdf_stream.engine.topology.identity import Change, Identity
from lsdf_stream.model.arrays import Floats


@dataclass(eq=False)
class Declarations:
    """
    Attributes:
        flagged_open, label: what the feed said last.
        waiting, waited: the flags that the flows have yet to bear out, and for how many snapshots.
        contradicted: the branches that are flagged open, and carry power.
        label_ahead: the present topology began with a new label alone, so its switching may yet show.
        changed_at: the count of learned snapshots at the last change that the flows or flags showed.
    """

    flagged_open: frozenset[str] = frozenset()
    label: str | None = None
    waiting: frozenset[str] = frozenset()
    waited: int = 0
    contradicted: frozenset[str] = frozenset()
    label_ahead: bool = False
    changed_at: int | None = None

    def note(self, declared: Declaration) -> None:
        self.flagged_open = self.flagged_open - declared.closed | declared.opened
        self.label = self.label if declared.label is None else declared.label
        if flags := declared.opened | declared.closed:
            self.waiting, self.waited = self.waiting | flags, 0

    def just_changed(self, learned: int) -> bool:
        return self.changed_at is not None and learned - self.changed_at <= thresholds.TRAILING

    def due(self, identity: Identity, branches: BranchTest | None, readings: Floats) -> Change:
        """The waiting flags that are to be followed now. With no test of the `branches`, that is all."""
        opening = self.waiting & self.flagged_open - identity.open_branches
        closing = (self.waiting - self.flagged_open) & identity.open_branches
        self.waiting, self.waited = frozenset(), self.waited + 1
        if branches is None or not (opening or closing):
            return Change(opening, closing)
        model = branches.model
        flows = np.abs(model.branch_flows(readings[None])[0])

        def named(which: np.ndarray) -> frozenset[str]:
            return frozenset(model.branches[k] for k in np.flatnonzero(which & model.metered))

        if self.waited > thresholds.LEADING:
            carrying = opening & named(flows > branches.zero_band)
            self.contradicted |= carrying
            return Change(opening - carrying, closing)
        unmoved = opening & named(flows > thresholds.FALLEN * np.abs(branches.usual) + branches.noise)
        self.waiting = unmoved | closing & named(flows <= branches.idle_level)
        return Change(opening - self.waiting, closing - self.waiting)
