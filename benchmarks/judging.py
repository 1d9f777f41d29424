"""A learner's factor sets against the truth of an operation, beside hot-start DC."""

from contextlib import suppress
from dataclasses import dataclass, field

import numpy as np

from benchmarks.runs import TRANSFER_MW, moments, true_transfers
from lsdf_stream.engine.learner import Learner
from lsdf_stream.errors import UnsupportedError
from lsdf_stream.model.arrays import positions
from lsdf_stream.model.dc import DcModel
from lsdf_stream.study.operation.network_file import with_errors

LARGEST_LIVE = 500  # buses; a larger grid is fed as a backlog, which puts off solves that nobody reads
ROUNDING_MW = 1e-6


@dataclass
class Tally:
    """Errors in MW, one for each judged moment. `*_use` is each error as a share of its bound."""

    flow: list = field(default_factory=list)
    hot_flow: list = field(default_factory=list)
    transfer: list = field(default_factory=list)
    hot_transfer: list = field(default_factory=list)
    ac_transfer: list = field(default_factory=list)
    answered: list = field(default_factory=list)
    hot_answered: list = field(default_factory=list)
    flow_use: list = field(default_factory=list)
    transfer_use: list = field(default_factory=list)
    confirmed: int = 0
    bounded: int = 0
    missing: int = 0
    refused: int = 0

    @property
    def flow_share(self):
        return np.mean(self.flow) / np.mean(self.hot_flow)

    @property
    def transfer_share(self):
        return np.mean(self.transfer) / np.mean(self.hot_transfer)

    @property
    def answer_share(self):
        return np.mean(self.answered) / np.mean(self.hot_answered) if self.answered else np.nan

    @property
    def ac_share(self):
        solved = ~np.isnan(self.ac_transfer)
        return np.mean(self.ac_transfer, where=solved) / np.mean(self.hot_transfer, where=solved)


def coverage(uses):
    return np.mean(np.concatenate(uses) <= 1) if uses else np.nan


def width(uses):
    """By what the bounds could be divided, and still cover 99%."""
    return 1 / max(np.quantile(np.concatenate(uses), 0.99, method="higher"), 1e-9) if uses else np.nan


def judge(name, run, feed, network, readings=None):
    """Learn the feed with default settings, and judge the set that is solved at each of `moments`.

    Predictions start from `readings`, which is the feed without its faults. Hot-start DC has the wrong
    file and the true topology. Where the learner has no set, hot-start DC's errors count as its own.
    """
    readings = feed if readings is None else readings
    learner, tally, fed = Learner(name, network=network), Tally(), 0
    file, hour = with_errors(run.network), run.grid.operation.snapshots_in(1)
    rows = positions(readings.rows, run.truth.rows)
    for at in moments(run):
        learner.learn(feed[fed : at + 1], behind=len(feed.buses) > LARGEST_LIVE)
        learner.solve("request")
        fed, factors = at + 1, learner.factors
        ptdf = DcModel(file.with_open(run.grid.switching(at).open)).ptdf(readings.buses, readings.rows)[0]
        ahead, true_flows = readings[at + 1 : at + hour + 1], run.truth.flows[at + hour, rows]
        hot_start = readings.flows[at] + ptdf @ (ahead.injections[-1] - readings.injections[at])
        pairs, true, modelled = true_transfers(name, run, at)
        moved, responses = true.injections[:, positions(readings.buses, true.buses)], true.flows[:, rows]
        hot_errors = np.abs(moved @ ptdf.T - responses).max(axis=1)
        tally.hot_flow.append(np.abs(hot_start - true_flows).mean())
        tally.hot_transfer.append(hot_errors.mean())
        tally.ac_transfer.append(np.abs(modelled[:, rows] - responses).max(axis=1).mean())
        if factors is None:
            tally.missing += 1
            tally.flow.append(tally.hot_flow[-1])
            tally.transfer.append(tally.hot_transfer[-1])
            continue
        factors = factors if factors.rows == readings.rows else factors.select(readings.rows)
        predicted = predict(factors, ahead)
        tally.flow.append(np.abs(predicted[-1] - true_flows).mean())
        tally.transfer.append(true.error(factors.factors, factors.buses, factors.rows))
        tally.confirmed += factors.quality == "confirmed"
        if np.isfinite(factors.bounds).all():
            tally.bounded += 1
            tally.flow_use.append((np.abs(predicted - ahead.flows) / (factors.bounds + ROUNDING_MW)).ravel())
        for pair, response, hot_error in zip(pairs, responses, hot_errors, strict=True):
            tally.refused += not _judge_answer(tally, factors, pair, response, hot_error)
    return tally


def events_until(learner, feed, stops):
    """Feed up to each stop in turn, and yield the stop with the events so far.

    An event is its kind, the number of its snapshot, and its details.
    """
    events, fed = [], 0
    for stop in sorted({min(stop, len(feed)) for stop in (*stops, len(feed))}):
        outcome = learner.learn(feed[fed:stop], behind=len(feed.buses) > LARGEST_LIVE)
        for event in outcome.events:
            events.append((event.kind, int(np.searchsorted(feed.timestamps, event.timestamp)), event.details))
        fed = stop
        yield stop, events


def predict(factors, snapshots):
    """Snapshots x the set's rows. A bus that the snapshots lack keeps the injection that the set has."""
    columns = positions(factors.buses, snapshots.buses)
    absent = 0.0 if factors.operating_injections is None else factors.operating_injections
    injections = np.where(columns >= 0, snapshots.injections[:, columns], absent)
    flows = injections @ factors.factors.T + factors.offset
    if factors.controls:
        values = snapshots.control_values[:, positions(factors.controls, snapshots.controls)]
        flows += (values - factors.control_values) @ factors.control_factors.T
    return flows


def _judge_answer(tally, factors, pair, response, hot_error):
    """`FactorSet.transfer` as a user calls it, who does not know how the losses will change."""
    with suppress(UnsupportedError):
        answer = factors.transfer(*pair, TRANSFER_MW)
        errors = np.abs([answer.flows.get(row, 0.0) for row in factors.rows] - response)
        tally.answered.append(errors.max())
        tally.hot_answered.append(hot_error)
        if answer.bounds is not None:
            bounds = np.array([answer.bounds.get(row, 0.0) for row in factors.rows])
            tally.transfer_use.append(errors / (bounds + ROUNDING_MW))
        return True
    return False
