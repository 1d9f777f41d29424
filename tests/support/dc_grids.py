"""Lossless grids whose factors are known exactly, worked out here without the project's DC model."""

from dataclasses import dataclass, replace

import numpy as np

from lsdf_stream import Branch, Network, Snapshots

START = np.datetime64("2026-03-01T00:00", "us")
STEP = np.timedelta64(5, "m")


def times(count, first=0):
    return START + STEP * np.arange(first, first + count)


@dataclass(frozen=True)
class DcGrid:
    """Buses B0, B1, ... and lines L0, L1, ..., each a from bus, a to bus and a reactance."""

    size: int
    lines: tuple[tuple[int, int, float], ...]

    @staticmethod
    def meshed(size, seed=0):
        """A ring with chords, so that no single outage splits it."""
        rng = np.random.default_rng(seed)
        ring = [(bus, (bus + 1) % size) for bus in range(size)]
        chords = [(bus, (bus + size // 2) % size) for bus in range(0, size // 2, 2) if size > 3]
        return DcGrid(size, tuple((*ends, rng.uniform(0.05, 0.2)) for ends in ring + chords))

    @property
    def buses(self):
        return tuple(f"B{bus}" for bus in range(self.size))

    @property
    def branches(self):
        return tuple(f"L{line}" for line in range(len(self.lines)))

    @property
    def network(self):
        pairs = zip(self.branches, self.lines, strict=True)
        return Network(tuple(Branch(name, f"B{a}", f"B{b}", 0.0, x) for name, (a, b, x) in pairs))

    def ptdf(self, out=()):
        """From-end flows for balanced injections: lines x buses."""
        incidence = np.zeros((len(self.lines), self.size))
        for line, (start, end, _) in enumerate(self.lines):
            incidence[line, [start, end]] = (0, 0) if f"L{line}" in out else (1, -1)
        weighted = incidence / np.array([[x] for *_, x in self.lines])
        return weighted @ np.linalg.pinv(incidence.T @ weighted, rcond=1e-10)

    def dispatch(self, count, seed=0):
        """Every third bus generates and the others draw, each moving on its own."""
        rng = np.random.default_rng([seed, 1])
        plants = np.arange(self.size) % 3 == 0
        usual = np.random.default_rng(self.size).uniform(30, 120, self.size)
        mw = usual * rng.uniform(0.7, 1.3, (count, self.size))
        share = mw[:, ~plants].sum(axis=1, keepdims=True) / mw[:, plants].sum(axis=1, keepdims=True)
        return np.where(plants, mw * share, -mw)

    def snapshots(self, injections, out=(), first=0):
        flows = injections @ self.ptdf(out).T
        rows = tuple(f"{end}/{branch}" for end in ("flow_from", "flow_to") for branch in self.branches)
        return Snapshots(times(len(flows), first), self.buses, injections, rows, np.hstack([flows, -flows]))

    def stream(self, *spells, seed=0):
        """Spells one after another, each a count followed by the lines that are out."""
        injections, blocks, first = self.dispatch(sum(count for count, *_ in spells), seed), [], 0
        for count, *out in spells:
            blocks.append(self.snapshots(injections[first : first + count], out, first))
            first += count
        return Snapshots.join(blocks)


def only_rows(snapshots, wanted):
    kept = [column for column, row in enumerate(snapshots.rows) if wanted(row)]
    return replace(snapshots, rows=tuple(snapshots.rows[k] for k in kept), flows=snapshots.flows[:, kept])


def from_ends(snapshots):
    return only_rows(snapshots, lambda row: row.startswith("flow_from/"))
