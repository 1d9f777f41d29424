"""The way of a block through the engine. Whole runs of sound snapshots take it together."""

import numpy as np

from lsdf_stream.engine import announcements, learning, suspicion
from lsdf_stream.engine.grid import Grid, Sample
from lsdf_stream.engine.inspection import signs_to_ends_as_from_ends
from lsdf_stream.engine.layout import ColumnOrder, Layout
from lsdf_stream.engine.scoring import score_waiting
from lsdf_stream.engine.switching import hints_at_switching
from lsdf_stream.engine.topology import BLOCK, Topology
from lsdf_stream.model.arrays import Flags, Floats, Indices
from lsdf_stream.model.rows import INJECTION, TO, branch_of
from lsdf_stream.model.snapshots import Snapshots

_IMPOSSIBLE_MW = 1e7  # more than the world generates: a filler value, which would overflow the sums
_REFUSALS = {
    "duplicate": "a snapshot with this timestamp has been seen already",
    "too_old": "it is older than the timestamps that are remembered, and may have been counted already",
}
_FAULTS = {
    "gross_error": "gave a value that the other meters contradict",
    "frozen": "is frozen",
    "dead": "gives no reading",
    "reversed": "has the wrong sign",
}


class Intake:
    def __init__(self, grid: Grid) -> None:
        self._grid = grid
        self._buses, self._rows = ColumnOrder(), ColumnOrder()
        self._monitored = frozenset(grid.settings.monitored_branches)

    def take(self, block: Snapshots) -> None:
        for start in range(0, len(block), BLOCK):
            piece, late = self._admit(block[start : start + BLOCK])
            while len(piece):
                done = self._take_until_news(piece, late)
                piece, late = piece[done:], late[done:]
            score_waiting(self._grid)

    def _admit(self, block: Snapshots) -> tuple[Snapshots, Flags]:
        times = block.timestamps.astype(np.int64).tolist()
        arrivals = [self._grid.state.timeline.admit(time) for time in times]
        late = np.array([arrival == "late" for arrival in arrivals])
        admitted = np.array([arrival not in _REFUSALS for arrival in arrivals])
        for position in np.flatnonzero(~admitted):
            self._grid.reject(times[position], arrivals[position], _REFUSALS[arrivals[position]])
        return (block, late) if admitted.all() else (block[admitted], late[admitted])

    def _take_until_news(self, block: Snapshots, late: Flags) -> int:
        """Take the snapshots before the first with new ids, flags or label, or else that one."""
        grid, state = self._grid, self._grid.state
        new_buses, new_rows = self._new_ids(block)
        brings_ids = _known(block.injections[:, new_buses]).any(axis=1) | _known(
            block.flows[:, new_rows]
        ).any(axis=1)
        announces = announcements.announcing(grid, block)
        # A late snapshot may complete the ids of a grid that is only just starting, and nothing else.
        news = announces | (brings_ids & (~late | state.starting)) | (state.current is None)
        if count := int(news.argmax()) if news.any() else len(block):
            self._take_run(block[:count] if count < len(block) else block, late[:count])
            return count

        first, time = block[:1], int(block.timestamps[0].astype(np.int64))
        buses = [block.buses[column] for column in new_buses[_known(first.injections[0, new_buses])]]
        rows = [block.rows[column] for column in new_rows[_known(first.flows[0, new_rows])]]
        if late[0] and announces[0] and state.current:
            sample = Sample(time, self._table(first, state.layout)[0])
            suspicion.place_elsewhere(grid, sample, "late", "it is late, and from another topology")
            return 1
        layout = state.layout.with_ids(buses, rows) if buses or rows else state.layout
        if state.current is None:
            self._learn_convention(first, layout)
        settings = grid.settings
        if len(layout.buses) > settings.max_buses or len(set(layout.branches)) > settings.max_branches:
            limits = f"{settings.max_buses} buses and {settings.max_branches} branches"
            grid.reject(time, "too_many_ids", f"its ids would take the grid past {limits}")
        elif self._is_usable(sample := Sample(time, self._table(first, layout)[0]), layout):
            state.now = time
            announcements.follow(grid, first, sample, layout)
            self.report_meters()
        return 1

    def _take_run(self, block: Snapshots, late: Flags) -> None:
        """Take snapshots of the present layout and declared topology, predicting many at a time."""
        grid, state = self._grid, self._grid.state
        times, table, done = block.timestamps.astype(np.int64), self._table(block, state.layout), 0
        while done < len(times):
            topology, start = state.current, done
            assert topology
            expected = topology.screen
            end = min(start + max(1 if state.held else topology.next_fit - topology.count, 1), len(times))
            injections = table[start:end, : len(state.layout.buses)]
            injections = np.where(np.isnan(injections), expected.centre, injections)
            predicted = grid.predict_screened(expected.model, expected, injections)
            while done < end and state.current is topology and topology.screen.model is expected.model:
                chunk = slice(done, min(end, done + learning.room(grid, topology)))
                done += self._take_chunk(
                    topology,
                    times[chunk],
                    table[chunk],
                    predicted[done - start : chunk.stop - start],
                    late[chunk],
                )

    def _take_chunk(
        self, topology: Topology, times: Indices, table: Floats, predicted: Floats, late: Flags
    ) -> int:
        """Screen snapshots by one set of tolerances, and stop as soon as those are no longer current."""
        grid, state, layout, expected = self._grid, self._grid.state, topology.layout, topology.screen
        injections, flows = table[:, : len(layout.buses)], table[:, len(layout.buses) :]
        residuals = flows - predicted
        sound = expected.fits(layout, injections, flows, residuals) & (
            topology.opening is None and not topology.tentative
        )
        if sound.any():
            sound &= ~hints_at_switching(topology, state.idlers, injections, flows, residuals)
        done = 0
        while done < len(times) and state.current is topology and topology.expected is expected:
            run = 0 if state.held or state.meters.watching else int(np.argmin(np.append(sound[done:], False)))
            if run := min(run, learning.room(grid, topology)):
                taken = slice(done, done + run)
                done += learning.learn(
                    grid, times[taken], injections[taken], flows[taken], residuals[taken], None
                )
                continue
            if self._is_usable(sample := Sample(int(times[done]), table[done]), layout):
                suspicion.examine(grid, sample, late=bool(late[done]), predicted=predicted[done])
            state.now = sample.time
            self.report_meters()
            done += 1
        return done

    def _is_usable(self, sample: Sample, layout: Layout) -> bool:
        """Refuse a snapshot that has lost too much to be mended. Meters long dead do not count."""
        state, buses = self._grid.state, len(layout.buses)
        missing = np.isnan(sample.readings)
        if missing[:buses].all() or missing[buses:].all():
            self._grid.reject(sample.time, "incomplete", "it needs at least one injection and one flow")
            return False
        lost = missing & ~state.meters.long_absent(layout)
        if layout is state.layout:
            state.meters.note_absences(layout, sample.readings)
        if lost[:buses].sum() > max(1, buses // 4) or lost[buses:].mean() > 0.6:
            message = f"{lost[:buses].sum()} injections and {lost[buses:].sum()} flows are missing"
            self._grid.reject(sample.time, "incomplete", message)
            return False
        if buses > 2 and not np.nan_to_num(sample.readings[buses:]).any():
            self._grid.reject(sample.time, "incomplete", "every flow reads zero")
            return False
        return True

    def report_meters(self) -> None:
        meters, topology = self._grid.state.meters, self._grid.state.current
        for name, fault in meters.news:
            if (
                fault == "dead"
                and topology
                and not name.startswith(INJECTION)
                and branch_of(name) in topology.dead
            ):
                continue  # an open branch needs no meter
            if fault:
                message = f"The meter {name!r} {_FAULTS[fault]}. An estimate stands in for it."
                self._grid.report("suspect_meter", message, meter=name, fault=fault)
            else:
                self._grid.report("meter_recovered", f"The meter {name!r} reads correctly again.", meter=name)
        meters.news.clear()

    def _new_ids(self, block: Snapshots) -> tuple[Indices, Indices]:
        layout = self._grid.state.layout
        rows = self._rows.extra(layout.rows, block.rows)
        if self._monitored:
            rows = rows[[branch_of(block.rows[column]) in self._monitored for column in rows]]
        return self._buses.extra(layout.buses, block.buses), rows

    def _table(self, block: Snapshots, layout: Layout) -> Floats:
        table = np.empty((len(block), len(layout.meters)))
        self._buses.arrange(layout.buses, block.buses, block.injections, table[:, : len(layout.buses)])
        self._rows.arrange(layout.rows, block.rows, block.flows, table[:, len(layout.buses) :])
        if table.size and not -_IMPOSSIBLE_MW < table.min() <= table.max() < _IMPOSSIBLE_MW:
            table[~_known(table)] = np.nan
        if self._grid.state.to_ends_turned:
            table[:, len(layout.buses) :] *= [-1 if row.startswith(TO) else 1 for row in layout.rows]
        return table

    def _learn_convention(self, first: Snapshots, layout: Layout) -> None:
        grid = self._grid
        grid.state.to_ends_turned = False
        if signs_to_ends_as_from_ends(layout, self._table(first, layout)[0, len(layout.buses) :]):
            grid.state.to_ends_turned = True
            grid.warn(
                "ends",
                "The feed gives flow_to the sign of flow_from. It is turned, so that it counts "
                "into the branch.",
            )


def _known(values: Floats) -> Flags:
    return np.abs(values) < _IMPOSSIBLE_MW
