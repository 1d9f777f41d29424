"""Running the engine over snapshots, and judging its factors against AC power flows."""

from dataclasses import replace
from functools import cache
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np

from lsdf_stream.engine.learner import Learner
from lsdf_stream.engine.outcome import Outcome
from lsdf_stream.engine.settings import Settings
from lsdf_stream.model.arrays import positions
from lsdf_stream.model.dc import DcModel
from lsdf_stream.study.cases import load_case

# Cables with r/x of 5 to 8, which lose about 4% of what they carry.
_LOSSY = """mpc.version = '2'; mpc.baseMVA = 100;
mpc.bus = [1 3 0 0 0 0 1 1.03 0 20 1 1.1 0.9; 2 1 30 6 0 0 1 1 0 20 1 1.1 0.9;
3 1 45 9 0 0 1 1 0 20 1 1.1 0.9; 4 1 25 5 0 0 1 1 0 20 1 1.1 0.9;
5 1 35 7 0 0 1 1 0 20 1 1.1 0.9];
mpc.gen = [1 135 0 300 -300 1.03 100 1 300 0];
mpc.branch = [1 2 0.060 0.012 0 0 0 0 0 0 1 -360 360; 1 3 0.070 0.010 0 0 0 0 0 0 1 -360 360;
2 3 0.080 0.010 0 0 0 0 0 0 1 -360 360; 2 4 0.066 0.011 0 0 0 0 0 0 1 -360 360;
3 5 0.075 0.015 0 0 0 0 0 0 1 -360 360; 4 5 0.090 0.015 0 0 0 0 0 0 1 -360 360;
1 5 0.120 0.020 0 0 0 0 0 0 1 -360 360];
"""


@cache
def lossy_case():
    with TemporaryDirectory() as folder:
        Path(folder, "lossy.m").write_text(_LOSSY)
        return load_case(Path(folder, "lossy.m"))


def usual_load_range(case):
    """The larger cases do not converge over the paper's 40%."""
    return 0.2 if len(case.buses) > 200 else 0.4


class Run:
    """A learner, and all that it has said."""

    def __init__(self, network=None, **settings):
        self.learner = Learner("grid", Settings(**settings), network)
        self.said = Outcome()

    def feed(self, snapshots, block=None, behind=False):
        block = block or len(snapshots)
        for start in range(0, len(snapshots), block):
            self._note(self.learner.learn(snapshots[start : start + block], behind=behind))
        return self

    def finish(self):
        self._note(self.learner.finish())
        return self

    @property
    def factors(self):
        return self.learner.factors

    @property
    def status(self):
        return self.learner.status()

    def events(self, kind):
        return [event for event in self.said.events if event.kind == kind]

    @property
    def switchings(self):
        return [
            (event.details["opened"], event.details["closed"]) for event in self.events("topology_change")
        ]

    def _note(self, outcome):
        for name in ("events", "scores", "rejections"):
            getattr(self.said, name).extend(getattr(outcome, name))


def replayed(snapshots, network=None, **settings):
    return Run(network, **settings).feed(snapshots).finish()


def misses(factors, snapshots):
    """Predicted less actual flows, snapshots x the set's rows."""
    injections = snapshots.injections[:, positions(factors.buses, snapshots.buses)]
    flows = snapshots.flows[:, positions(factors.rows, snapshots.rows)]
    return injections @ factors.factors.T + factors.offset - flows


def flow_error(factors, snapshots):
    return float(np.abs(misses(factors, snapshots)).mean())


def ptdf_error(network, snapshots):
    factors, offset = DcModel(network).ptdf(snapshots.buses, snapshots.rows)
    return float(np.abs(snapshots.injections @ factors.T + offset - snapshots.flows).mean())


def with_noise_floor(snapshots, mw, rng):
    """Meters that are noisy at zero too, so that an open branch does not read exactly nothing."""
    return replace(
        snapshots,
        injections=snapshots.injections + mw * rng.standard_normal(snapshots.injections.shape),
        flows=snapshots.flows + mw * rng.standard_normal(snapshots.flows.shape),
    )
