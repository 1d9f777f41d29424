"""Prometheus metrics, read off the board at each scrape. What leaves the board leaves the metrics too."""

import time
from collections.abc import Iterable, Iterator, Mapping
from itertools import islice
from math import isfinite
from typing import get_args

from prometheus_client import CollectorRegistry, ProcessCollector, generate_latest
from prometheus_client.metrics_core import Metric
from prometheus_client.registry import Collector

from lsdf_stream.engine.outcome import Score, Status
from lsdf_stream.service.board import Board, GridView, Health
from lsdf_stream.service.web.verdict import State, idle_seconds, judge, mean_bound, seconds_since

NAMED_SERIES = 10

# Name (after `lsdf_`), type and help. A counter's samples end in `_total`.
FAMILIES = {
    "flow_error_megawatts": ("gauge", "Recent flow error, scored before learning, by model and statistic."),
    "loss_error_megawatts": ("gauge", "Recent error of the predicted total loss."),
    "branch_error_megawatts": ("gauge", "Recent mean flow error of the ten worst branches."),
    "error_bound_megawatts": ("gauge", "Mean over the rows of the current set's 99% error bound."),
    "verdict": ("gauge", "1 for the state that the status page shows, and 0 for the others."),
    "factors_version": ("gauge", "Version of the current factor set."),
    "factors_age_seconds": ("gauge", "Time since the current factor set was solved."),
    "rank": ("gauge", "Rank of the injections behind the current factor set."),
    "convergence": ("gauge", "The paper's convergence indicator (equation 21) at the last solve."),
    "buses": ("gauge", "Buses that the feed carries."),
    "rows": ("gauge", "Branch ends that have factors."),
    "snapshots_learned": ("counter", "Snapshots added to the sums."),
    "snapshots_rejected": ("counter", "Snapshots and messages that were not learned, by reason."),
    "snapshots_held": ("gauge", "Snapshots held back until it is clear where they belong."),
    "snapshots_in_topology": ("gauge", "Snapshots learned in the current topology."),
    "idle_seconds": ("gauge", "Time since a snapshot was last learned."),
    "values_repaired": ("counter", "Missing or bad values in snapshots that were still learned."),
    "unknown_tags": ("counter", "Tag messages that the tag map does not know."),
    "suspect_meters": ("gauge", "Meters under suspicion."),
    "meter_fault": ("gauge", "1 for each of up to ten suspect meters, with what is wrong."),
    "solves": ("counter", "Solves, by reason."),
    "solve_duration_seconds": ("summary", "Time that this process has spent in solves."),
    "resets": ("counter", "Resets, by a change of topology or by the operator."),
    "events": ("counter", "Events, by kind."),
    "consumer_lag_messages": ("gauge", "Unread messages in the partitions that carry the grid."),
    "grid_memory_bytes": ("gauge", "Memory that the grid's learner holds."),
    "ready": ("gauge", "1 while the instance reads snapshots, and saves and publishes what it learns."),
    "broker_reachable": ("gauge", "1 while the broker answers."),
    "broker_failures": ("counter", "Calls to the broker that failed."),
    "partition_lag_messages": ("gauge", "Unread messages in each partition that the instance owns."),
    "publish_backlog_messages": ("gauge", "Sets, events and dead letters that await the broker."),
    "dead_letters": ("counter", "Messages sent to the dead-letter topic."),
    "dropped_records": ("counter", "Events and dead letters that the broker refused for good."),
    "topic_warnings": ("gauge", "Settings of the topics that put data at risk."),
    "lost_messages": ("counter", "Messages that retention removed before they were read."),
    "checkpoint_age_seconds": ("gauge", "Time since a checkpoint was last written."),
    "checkpoint_failures": ("counter", "Checkpoints that could not be written."),
}

Reading = tuple[str, float | None, Mapping[str, str]]
"""A sample's name after `lsdf_`, its value where it has one, and its labels besides `grid`."""


def exposition(board: Board) -> bytes:
    registry = CollectorRegistry()
    registry.register(BoardCollector(board))
    return generate_latest(registry)


class BoardCollector(Collector):
    """Every sample has a `grid` label, which is empty for the instance as a whole."""

    def __init__(self, board: Board) -> None:
        self._board = board

    def collect(self) -> Iterable[Metric]:
        health, now = self._board.health(), time.time()
        families = {name: Metric(f"lsdf_{name}", text, kind) for name, (kind, text) in FAMILIES.items()}
        readings = {name: _grid(view, health, now) for name, view in self._board.grids().items()}
        for grid, own in {**readings, "": _instance(health, now)}.items():
            for name, value, labels in own:
                if value is not None and isfinite(value):
                    family = families.get(name) or families[name.rpartition("_")[0]]
                    family.add_sample(f"lsdf_{name}", {"grid": grid, **labels}, value)
        yield from families.values()
        for family in ProcessCollector(namespace="lsdf", registry=None).collect():
            family.samples = [sample._replace(labels={"grid": ""}) for sample in family.samples]
            yield family


def _grid(view: GridView, health: Health, now: float) -> Iterator[Reading]:
    verdict = judge(view, health, now)
    yield from _each("verdict", "state", {state: state == verdict.state for state in get_args(State)})
    # The commonest series start at zero, so that a query finds these counters before their first step.
    yield from _each("snapshots_rejected_total", "reason", {"duplicate": 0, **view.rejected})
    yield from _each("events_total", "kind", {"topology_change": 0, "drift": 0, **view.event_counts})
    yield from _plain(
        idle_seconds=idle_seconds(view, now),
        unknown_tags_total=view.unknown_tags,
        solve_duration_seconds_count=view.solve_times.count,
        solve_duration_seconds_sum=view.solve_times.total,
        consumer_lag_messages=view.lag,
        grid_memory_bytes=view.memory_bytes,
    )
    if view.factors:
        yield from _plain(
            factors_version=view.factors.version,
            factors_age_seconds=seconds_since(view.published_at, now),
            error_bound_megawatts=mean_bound(view.factors),
            rank=view.factors.rank,
            convergence=view.factors.convergence,
        )
    if view.status:
        yield from _learner(view.status)
    if view.status and view.status.recent and view.factors:
        yield from _errors(view.status, view.status.recent)


def _learner(status: Status) -> Iterator[Reading]:
    yield from _plain(
        buses=status.buses,
        rows=status.rows,
        snapshots_learned_total=status.learned,
        snapshots_held=status.held,
        snapshots_in_topology=status.snapshots_in_topology,
        values_repaired_total=status.repaired_values,
        suspect_meters=len(status.suspect_meters),
        resets_total=status.resets,
    )
    yield from _each("solves_total", "reason", status.solves)
    for meter, fault in islice(status.suspect_meters.items(), NAMED_SERIES):
        yield "meter_fault", 1, {"meter": meter, "fault": fault}


def _errors(status: Status, recent: Score) -> Iterator[Reading]:
    for model, prefix in (("lsdf", ""), ("ptdf", "ptdf_"), ("hot_start", "hot_start_")):
        for statistic in ("mean", "rms", "max"):
            labels = {"model": model, "statistic": statistic}
            yield "flow_error_megawatts", getattr(recent, prefix + statistic), labels
    yield from _plain(loss_error_megawatts=recent.loss)
    yield from _each("branch_error_megawatts", "branch", dict(status.worst_branches[:NAMED_SERIES]))


def _instance(health: Health, now: float) -> Iterator[Reading]:
    yield from _plain(
        ready=health.ready,
        broker_reachable=health.broker_reachable,
        broker_failures_total=health.broker_failures,
        publish_backlog_messages=health.publish_backlog,
        dead_letters_total=health.dead_letters,
        dropped_records_total=health.dropped_records,
        topic_warnings=len(health.topic_warnings),
        lost_messages_total=health.lost_messages,
        checkpoint_age_seconds=seconds_since(health.checkpoint_at, now),
        checkpoint_failures_total=health.checkpoint_failures,
    )
    yield from _each("snapshots_rejected_total", "reason", health.rejected)
    yield from _each("partition_lag_messages", "partition", {str(k): lag for k, lag in health.lag.items()})


def _plain(**values: float | None) -> Iterator[Reading]:
    return ((name, value, {}) for name, value in values.items())


def _each(name: str, label: str, values: Mapping[str, float]) -> Iterator[Reading]:
    return ((name, value, {label: key}) for key, value in values.items())
