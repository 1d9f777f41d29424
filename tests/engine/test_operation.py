"""The product's claims on days of operation, against baselines that are worked out here."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from lsdf_stream.model.dc import DcModel
from lsdf_stream.study.operation.answers import ac_transfers, plant_pairs
from lsdf_stream.study.operation.faults import with_late_scans
from lsdf_stream.study.operation.network_file import endpoints_only, with_errors
from tests.support.learning import Run, flow_error, misses, replayed
from tests.support.operation import metered, operated
from tests.support.scenarios import assert_sums_are_those_of

HOUR = 12


def switched():
    return operated("case39", 2, seed=2)


def steady():
    return operated("case39", 1, seed=2, outages_per_day=0)


@cache
def judged(meters):
    """The run, and its errors in flows an hour ahead and in transfers, as shares of hot-start DC's.

    Hot-start DC has the wrong file and the true topology. Sets are judged through the second day.
    """
    true, file = switched(), with_errors(switched().network)
    feed = true.truth if meters == "exact" else metered(true)
    run, errors, fed = Run(endpoints_only(file) if meters == "endpoints" else file), [], 0
    for at in range(288, len(feed) - HOUR, 25):
        if any(at - 2 < each.at <= at + HOUR for each in true.switchings):
            continue
        run.feed(feed[fed : (fed := at + 1)], behind=True).learner.solve("request")
        ptdf = DcModel(file.with_open(true.grid.switching(at).open)).ptdf(feed.buses, feed.rows)[0]
        ahead = replace(true.truth[at + HOUR : at + HOUR + 1], injections=feed.injections[[at + HOUR]])
        hot_start = feed.flows[at] + (ahead.injections - feed.injections[at]) @ ptdf.T
        transfers, factors = true_transfers(true, at), run.factors
        errors.append(
            [
                [flow_error(factors, ahead), transfers.error(factors.factors, factors.buses, factors.rows)],
                [np.abs(hot_start - ahead.flows).mean(), transfers.error(ptdf, feed.buses, feed.rows)],
            ]
        )
    assert len(errors) >= 6
    return run.feed(feed[fed:]), np.divide(*np.mean(errors, axis=0))


def true_transfers(true, at):
    return ac_transfers(true.grid, at, plant_pairs(true.grid, at, 10))


@pytest.mark.parametrize(
    ("meters", "flows", "transfers"), [("exact", 0.2, 0.25), ("scada", 0.7, 0.3), ("endpoints", 0.8, 0.5)]
)
def test_with_a_wrong_file_or_endpoints_alone_the_errors_are_a_share_of_hot_start_dcs(
    meters, flows, transfers
):
    shares = judged(meters)[1]
    assert shares[0] < flows
    assert shares[1] < transfers


@pytest.mark.parametrize("meters", ["exact", "scada", "endpoints"])
def test_every_switching_is_named_at_its_time_and_voltage_steps_accuse_no_meter(meters):
    """Noise can hide which of two branches in series is open. Then both are named, and corrected later."""
    run, true = judged(meters)[0], switched()
    events = {each.timestamp: each.details for each in run.events("topology_change")}
    for each in true.switchings:
        found = events[true.truth.timestamps[each.at]]
        assert set(each.opened) <= {*found["opened"], *found["in_series"]}
        assert set(each.closed) <= set(found["closed"])
    assert len(events) - len(true.switchings) <= any(each["in_series"] for each in events.values())
    assert set(run.status.open_branches) == true.grid.switching(len(true.truth) - 1).open
    assert (run.events("suspect_meter"), run.status.learned) == ([], len(true.truth))


def test_right_after_a_switching_the_bounds_are_finite_and_hold_for_an_hour():
    true, feed = switched(), metered(switched())
    run, fed, inside = Run(with_errors(true.network)), 0, []
    for at in [each.at + 3 for each in true.switchings if each.at > 100][:4]:
        factors = run.feed(feed[fed : (fed := at)]).factors
        assert factors.topology == run.events("topology_change")[-1].details["topology"]
        assert np.isfinite(factors.bounds).all()
        end = min([at + HOUR, *(each.at for each in true.switchings if each.at >= at)])
        inside.append(np.abs(misses(factors, feed[at:end])) / factors.bounds)
    assert (np.vstack(inside) <= 1).mean() > 0.97
    assert np.quantile(np.vstack(inside), 0.99) > 0.5


def test_steps_in_the_losses_accuse_no_meter():
    """This case's losses jump with each voltage schedule, far beyond the noise of exact meters."""
    true = operated("case57", 1, outages_per_day=0)
    loss = np.add(*np.hsplit(true.truth.flows, 2))
    steps = np.abs(np.diff(loss, axis=0))
    assert steps.max() > 10 * np.median(steps.max(axis=1))
    run = replayed(true.truth, with_errors(true.network))
    assert (run.events("suspect_meter"), run.switchings) == ([], [])
    assert_sums_are_those_of(run.learner, true.truth)


def test_late_scans_give_one_warning_and_accuse_no_meter_that_is_on_time():
    true = steady()
    feed, late = with_late_scans(metered(true))
    run = replayed(feed, with_errors(true.network))
    (warning,) = run.events("warning")
    assert warning.details["subject"] == "late"
    assert set(warning.details["meters"]) <= set(late)
    # Until enough meters have lagged, each passes for a gross error.
    for each in run.events("suspect_meter"):
        assert (each.details["meter"] in late, each.timestamp < warning.timestamp) == (True, True)
    assert (run.switchings, run.status.learned) == ([], len(feed))


@pytest.mark.parametrize("with_network", [True, False])
def test_half_an_hour_at_four_seconds_is_not_confirmed_and_gives_no_events(with_network):
    true = operated("case39", 1 / 48, outages_per_day=0, interval_seconds=4)
    run = replayed(metered(true), with_errors(true.network) if with_network else None)
    assert run.status.learned == 450
    assert {each.kind for each in run.said.events} == {"solve"}
    assert not any("confirmed" in each.message for each in run.said.events)


def test_with_exact_meters_and_no_network_anchored_beats_plain_and_a_sliding_least_squares_fit():
    feed, errors = steady().truth, []
    runs, fed = [Run(method=method) for method in ("anchored", "plain")], 0
    for at in range(150, 280, 10):
        for run in runs:
            run.feed(feed[fed:at], behind=True).learner.solve("request")
        fed, ahead = at, feed[at : at + 3]
        fit = np.linalg.lstsq(feed.injections[at - 100 : at], feed.flows[at - 100 : at])[0]
        errors.append(
            [
                *(flow_error(run.factors, ahead) for run in runs),
                np.abs(ahead.injections @ fit - ahead.flows).mean(),
            ]
        )
    anchored, *others = np.mean(errors, axis=0)
    assert anchored < 0.9 * min(others)


@pytest.mark.parametrize("exact", [True, False])
def test_days_with_no_change_forget_nothing(exact):
    true = operated("case14", 3, outages_per_day=0)
    feed = true.truth if exact else metered(true)
    run = Run().feed(feed, behind=True).finish()
    assert not any(each.details["forgot"] for each in run.events("drift"))
    assert (run.switchings, run.status.snapshots_in_topology) == ([], len(feed))
    assert np.trace(run.learner.sums()[2]) == pytest.approx(np.sum(feed.injections**2), rel=1 / len(feed))
