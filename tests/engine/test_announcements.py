"""Switchings that the feed declares, by `closed` or by `topology`."""

from dataclasses import replace

import numpy as np
import pytest

from tests.support.dc_grids import DcGrid
from tests.support.learning import Run, flow_error, replayed
from tests.support.scenarios import assert_sums_are_those_of, simulated, unseen

GRID = DcGrid.meshed(6)
WAYS = pytest.mark.parametrize("announce", [("closed",), ("topology",), ("closed", "topology")], ids="+".join)
OUT_AND_BACK = [(["line_3"], []), ([], ["line_3"])]


def outage(announce):
    return simulated("case14", 160, "100:open:line_3", "130:close:line_3", announce=announce)


@WAYS
def test_an_announced_trip_withdraws_the_old_factors_and_brings_new_ones_at_once(network_of, announce):
    grid = outage(announce)
    run = Run(network_of(grid)).feed(grid.measured[:100])
    old = run.factors
    outcome = run.learner.learn(grid.measured[100:101])
    (event,) = (each for each in outcome.events if each.kind == "topology_change")
    assert (event.details["opened"], event.details["source"]) == (["line_3"], announce[0])
    assert outcome.invalidated
    assert outcome.published
    assert (run.factors.quality, run.factors.snapshots) == ("provisional", 1)
    assert run.factors.version > old.version
    assert run.factors.topology == event.details["topology"] != old.topology
    other = unseen("case14", "open:line_3")
    assert flow_error(run.factors, other) < 0.05 * flow_error(old, other)


@WAYS
def test_announcements_are_followed_with_detection_off_and_no_sums_mix(network_of, announce):
    grid = outage(announce)
    run = Run(network_of(grid), detect_topology=False).feed(grid.measured[:130])
    assert_sums_are_those_of(run.learner, grid.measured[100:130])
    assert_sums_are_those_of(run.feed(grid.measured[130:]).learner, grid.measured[np.r_[:100, 130:160]])
    assert len(run.switchings) == 2


@WAYS
@pytest.mark.parametrize("lag", [-2, 1, 4])
def test_an_announcement_that_lags_or_leads_the_flows_is_still_one_switching(network_of, announce, lag):
    grid = outage(announce)
    said = grid.measured[np.clip(np.arange(160) - lag, 0, 159)]
    run = replayed(replace(grid.measured, closed=said.closed, topologies=said.topologies), network_of(grid))
    assert len(run.switchings) == 2
    assert run.status.open_branches == ()
    assert flow_error(run.factors, unseen("case14")) < 0.02


def test_a_trip_that_the_flags_miss_is_found_all_the_same(network_of):
    grid = outage(("closed",))
    run = replayed(replace(grid.measured, closed=np.ones_like(grid.measured.closed)), network_of(grid))
    assert run.switchings == OUT_AND_BACK


def test_flags_and_labels_that_are_given_only_when_they_change_stand_in_between():
    grid = outage(("closed", "topology"))
    given = np.isin(np.arange(160), [0, 100, 130])
    labels = [label if shown else None for label, shown in zip(grid.measured.topologies, given, strict=True)]
    closed = np.where(given[:, None], grid.measured.closed, np.nan)
    assert replayed(replace(grid.measured, closed=closed, topologies=labels)).switchings == OUT_AND_BACK


def test_a_new_label_is_a_new_topology_even_where_the_flows_show_nothing():
    data = replace(GRID.stream((100,)), topologies=("summer",) * 60 + ("winter",) * 40)
    run = replayed(data)
    assert run.switchings == [([], [])]
    assert_sums_are_those_of(run.learner, data[60:])


def test_a_branch_flagged_open_from_the_start_is_no_switching_and_carries_nothing(network_of):
    grid = simulated("case14", 100, "0:open:line_3", announce=("closed",))
    run = replayed(grid.measured, network_of(grid))
    assert (run.switchings, run.status.open_branches) == ([], ("line_3",))
    assert not run.factors.select(["flow_from/line_3", "flow_to/line_3"]).factors.any()
    assert flow_error(run.factors, unseen("case14", "open:line_3")) < 0.02
