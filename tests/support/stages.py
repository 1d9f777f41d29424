"""The engine's stages on a small lossless grid, with a stated noise and snapshots that have none.

B7 is a junction, so L6 and L7 are in series. L12 alone feeds the load B8, and L13 the plant B9.
"""

from dataclasses import replace

import numpy as np

from lsdf_stream import Snapshots
from lsdf_stream.engine.bad_data.constraints import by_kirchhoff, by_regression
from lsdf_stream.engine.bad_data.detection import ResidualTest
from lsdf_stream.engine.bad_data.identification import Past, identify
from lsdf_stream.engine.bad_data.noise import Noise
from lsdf_stream.engine.ingest.layout import Layout
from lsdf_stream.engine.topology.branches import BranchTest
from lsdf_stream.engine.topology.diagnosis import diagnose
from lsdf_stream.engine.topology.identity import Change, Identity
from lsdf_stream.model.dc import DcModel
from lsdf_stream.model.disputes import Disputes
from lsdf_stream.model.metering import Metering
from lsdf_stream.model.physics import Physics
from tests.support.dc_grids import DcGrid
from tests.support.learning import with_noise_floor

_RING = [(bus, (bus + 1) % 8, x) for bus, x in enumerate((0.1, 0.14, 0.08, 0.12, 0.09, 0.15, 0.07, 0.11))]
_CHORDS = [(0, 4, 0.16), (2, 6, 0.13), (0, 2, 0.18), (0, 6, 0.2)]
GRID = DcGrid(10, (*_RING, *_CHORDS, (3, 8, 0.1), (9, 5, 0.05)))
USUAL = np.array([300.0, -60, -80, -50, -70, -40, -90, 0, -30, 120])
FROM_ENDS = tuple(f"flow_from/{branch}" for branch in GRID.branches)
BOTH_ENDS = (*FROM_ENDS, *(f"flow_to/{branch}" for branch in GRID.branches))


def ends(*branches):
    return [f"flow_{end}/{branch}" for branch in branches for end in ("from", "to")]


def without(*rows):
    return tuple(row for row in BOTH_ENDS if row not in rows)


def moved(mw, source, sink, injections=USUAL):
    return injections + mw * (np.eye(len(USUAL))[source] - np.eye(len(USUAL))[sink])


def carrying(mw, line, source, sink):
    """Injections at which this line carries so much, by a transfer between two buses."""
    factors = GRID.ptdf()[line]
    return moved((mw - factors @ USUAL) / (factors[source] - factors[sink]), source, sink)


def split(bus, *lines):
    """The grid with these lines on a second section of the bus."""
    return DcGrid(
        GRID.size + 1,
        tuple(
            (*(GRID.size if end == bus and f"L{k}" in lines else end for end in pair), x)
            for k, (*pair, x) in enumerate(GRID.lines)
        ),
    )


def loads(count, usual=USUAL, spread=0.05):
    injections = usual * np.random.default_rng(0).uniform(1 - spread, 1 + spread, (count, len(usual)))
    injections[:, 0] -= injections.sum(axis=1)
    return injections


def stream(*spells, noise=0.0, **options):
    """Each spell is a count, and then the lines that are out, or another grid."""
    injections, blocks, first = loads(sum(count for count, *_ in spells), **options), [], 0
    for count, *out in spells:
        grid = out.pop() if out and isinstance(out[-1], DcGrid) else GRID
        flows = injections[first : first + count] @ grid.ptdf(out)[:, : GRID.size].T
        blocks.append(
            replace(GRID.snapshots(injections[first : first + count], (), first), flows=np.c_[flows, -flows])
        )
        first += count
    return with_noise_floor(Snapshots.join(blocks), noise, np.random.default_rng(1))


def flagged(data, branch, is_open):
    closed = ~np.isin(np.arange(len(data)), is_open)
    return replace(data, switches=(branch,), closed=closed[:, None])


class Stage:
    """One topology as the engine knows it after many snapshots.

    `noise` is each meter's in MW, `spread` is the share by which readings stray, and `idle` is what
    open branches read. `r_over_x` gives the model room for voltage steps. Without a `network`, the
    regression is the true PTDF.
    """

    def __init__(
        self,
        *,
        network=True,
        rows=BOTH_ENDS,
        usual=USUAL,
        out=(),
        unknown_out=(),
        noise=0.2,
        spread=0.05,
        idle=0.0,
        resolution=0.0,
        r_over_x=0.0,
        x_error=0.01,
        controls=(),
        disputes=None,
        support=None,
    ):
        self.layout = layout = Layout(GRID.buses, rows, controls)
        self.usual, self.out, self.identity = usual, (*out, *unknown_out), Identity(frozenset(out))
        self.centre = self.read()
        if network:
            metering = Metering(DcModel(GRID.network.with_open(out)), GRID.buses, controls, rows)
            x = GRID.network.reactances
            physics = Physics(metering, r_over_x * x, x)
            self.model = by_kirchhoff(layout, physics, np.full(len(x), x_error), disputes or Disputes())
        else:
            factors = np.pad(self._rows(GRID.ptdf(self.out)), ((0, 0), (0, len(controls))))
            self.model = by_regression(layout, factors, support)
        matrix = self.model.residuals(np.diag(1.0 * ~layout.is_control))
        variance = noise**2 * np.sum(matrix**2, axis=0)
        self.noise = Noise(
            self.centre,
            spread * np.abs(self.centre).round(9),
            100,
            resolution,
            self.model.keys,
            variance,
            np.full(len(variance), 100.0),
        )
        self.idle_noise = idle * np.r_[np.zeros(layout.inputs), layout.rows_of(frozenset(out))]
        self.last, self.late = self.read(1.01 * usual), []
        self.with_noise()

    def with_noise(self, **changes):
        self.noise = replace(self.noise, **changes)
        self.test = ResidualTest(self.model, self.noise, self.idle_noise)
        self.branches = BranchTest(self.test, np.isin(self.model.branches, list(self.identity.open_branches)))
        return self

    def read(self, injections=None, *, out=None, grid=GRID, circulating=None, wrong=None, off=None):
        """True readings, but for meters that read `wrong` values or are `off` by so much.

        `circulating` drives so many MW round the loops through a line, as a tap or a voltage does.
        """
        injections = self.usual if injections is None else injections
        ptdf = grid.ptdf(self.out if out is None else out)
        flows = ptdf[:, : GRID.size] @ injections
        for line, mw in (circulating or {}).items():
            start, end, _ = grid.lines[k := GRID.branches.index(line)]
            loop = np.eye(len(flows))[k] - ptdf[:, start] + ptdf[:, end]
            flows += mw * loop / loop[k]
        readings = np.r_[injections, np.zeros(len(self.layout.controls)), self._rows(flows)].round(9)
        for name, mw in (wrong or {}).items():
            readings[self.layout.position[name]] = mw
        for name, mw in (off or {}).items():
            readings[self.layout.position[name]] += mw
        return readings

    def value(self, readings, meter):
        return readings[self.layout.position[meter]]

    def names(self, meters):
        return {self.layout.meters[k] for k in np.flatnonzero(meters)}

    def alarmed(self, readings):
        return bool(self.test.alarms(self.test.fill(readings[None])).any())

    def hinted(self, readings):
        return bool(self.branches.hints(self.test.fill(readings[None]), self.last)[0])

    def repair(self, readings, **options):
        return identify(self.test, readings, self._past(), **options)

    def accused(self, readings, **options):
        repair = self.repair(readings, **options)
        return self.names(repair.flagged) if repair.explained else None

    def diagnose(self, readings, suspected=()):
        return diagnose(self.branches, self.identity, readings, self._past(), Change(frozenset(suspected)))

    def opened(self, readings, suspected=()):
        return set(self.diagnose(readings, suspected).change.opened)

    def _past(self):
        return Past(self.last, np.isin(self.layout.meters, self.late))

    def _rows(self, by_line):
        return np.concatenate([by_line, -by_line])[[BOTH_ENDS.index(row) for row in self.layout.rows]]
