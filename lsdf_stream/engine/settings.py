"""What a user may choose about one grid's learner."""

from dataclasses import dataclass

from lsdf_stream.model.factors import Method


@dataclass(frozen=True)
class Settings:
    """
    Attributes:
        method: None picks `anchored` where there is a network, and `plain` where there is none.
        every_snapshots: solve after this many newly learned snapshots.
        every_seconds: solve after this long, by the snapshots' own times. The service uses its clock instead.
        drift_ratio: the growth of the recent error over its usual level that counts as drift.
        forgetting: the weight that the past keeps at each snapshot. 1 forgets only on drift.
        screening: False learns every complete snapshot as it is.
        detect_topology: False takes changes from `closed` and `topology` alone.
        carry_over: False restores the paper's bare reset after a topology change.
        remembered_topologies: how many past topologies are kept for a return.
        remembered_bytes: the most memory that they may take together.
        monitored_branches: learn rows for these branches only. Empty means all.
        max_buses, max_branches: a snapshot that would grow the grid past these is rejected.
    """

    method: Method | None = None
    every_snapshots: int = 100
    every_seconds: float | None = None
    drift_ratio: float = 3.0
    forgetting: float = 1.0
    screening: bool = True
    detect_topology: bool = True
    carry_over: bool = True
    remembered_topologies: int = 8
    remembered_bytes: int = 1 << 30
    monitored_branches: tuple[str, ...] = ()
    max_buses: int = 20_000
    max_branches: int = 40_000
