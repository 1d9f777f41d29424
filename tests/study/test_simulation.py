from dataclasses import replace
from itertools import islice

import numpy as np
import pytest

from lsdf_stream.errors import InputError
from lsdf_stream.model.snapshots import Snapshots
from lsdf_stream.study.cases import load_case
from lsdf_stream.study.changes import Change
from lsdf_stream.study.meters import Meters
from lsdf_stream.study.simulation import Scenario, Simulation, simulate

CASE = "case30"  # bus 11 hangs on line_12, bus 26 and its load on line_33; bus 6 has seven branches


def run(*events, count=30, **options):
    return simulate(CASE, count, Scenario(changes=[Change.parse(text) for text in events], **options))


def flow(snapshots, branch):
    return snapshots.flows[:, snapshots.rows.index(f"flow_from/{branch}")]


def injection(snapshots, bus):
    return snapshots.injections[:, snapshots.buses.index(bus)]


def test_loads_follow_equation_18():
    case, truth = load_case(CASE), run(count=3000, load_range=0.3).truth
    level = injection(truth, "13") / case.generation.real[12]
    assert np.quantile(level, [0, 0.25, 0.5, 1]) == pytest.approx([0.7, 0.775, 0.85, 1], abs=0.01)
    own = [-injection(truth, bus) / case.load.real[int(bus) - 1] / level for bus in ("7", "8")]
    assert np.quantile(own, [0, 0.25, 1]) == pytest.approx([0.95, 0.975, 1.05], abs=0.003)
    assert abs(np.corrcoef(own)[0, 1]) < 0.06
    assert truth.injections.sum(axis=1) == pytest.approx(truth.flows.sum(axis=1), abs=1e-4)


def test_fixed_generators_leave_the_load_to_the_slack():
    truth = run(generators="fixed").truth
    assert injection(truth, "13") == pytest.approx(37.0)
    assert np.ptp(injection(truth, "1")) > 40


def test_daily_loads_peak_in_the_afternoon():
    level = injection(run(count=48, daily=True, interval_seconds=3600).truth, "13").reshape(2, 24)
    assert (level[:, 16] > 1.4 * level[:, 4]).all()


def test_the_seed_alone_decides_the_loads():
    usual = injection(run(count=2100).truth, "7")
    assert injection(run("5:open:line_3", meters=Meters(0.1)).truth, "7") == pytest.approx(usual[:30])
    assert not np.isin(injection(run(seed=1).truth, "7"), usual).any()
    assert len(set(usual)) == 2100


def test_a_simulation_without_a_count_goes_on():
    joined = Snapshots.join([block.truth for block in islice(Simulation("case5").blocks(), 3)])
    assert len(joined) > 4000
    assert (np.diff(joined.timestamps) == np.timedelta64(300, "s")).all()


def test_draws_that_do_not_converge_are_counted_and_made_again():
    case = load_case(CASE)
    result = simulate(replace(case, load=case.load * 4.2), 12, Scenario(load_range=0.6))
    assert result.not_converged > 0
    assert np.isfinite(result.truth.flows).all()
    assert len(result.truth) == 12


def test_a_case_that_never_converges_is_an_error():
    case = load_case(CASE)
    with pytest.raises(InputError, match="does not converge from snapshot 0"):
        simulate(replace(case, load=case.load * 100), 2000)


def test_meter_errors_have_the_stated_size_and_leave_the_truth_alone():
    clean = run(count=2000).truth
    noisy, gross, blank = (
        run(count=2000, meters=meters) for meters in (Meters(0.01), Meters(0, 0.1), Meters(0, 0, 0.02))
    )
    assert np.array_equal(noisy.truth.flows, clean.flows)
    assert np.std(flow(noisy.measured, "line_3") / flow(clean, "line_3")) == pytest.approx(0.01, rel=0.06)
    errors = np.hstack([gross.measured.flows - clean.flows, gross.measured.injections - clean.injections])
    assert (errors != 0).sum(axis=1).max() == 1
    assert (np.abs(errors) >= 100).sum() == (errors != 0).sum() == pytest.approx(200, rel=0.2)
    assert np.isnan(blank.measured.flows).mean() == pytest.approx(0.02, rel=0.1)


def test_faulty_meters_last_until_repaired():
    events = "5:freeze:flow_from/line_1", "8:zero:injection/7", "9:reverse:flow_from/line_2"
    _, truth, measured, _ = run(*events, "20:repair:flow_from/line_1,injection/7,flow_from/line_2")
    assert set(flow(measured, "line_1")[5:20]) == {flow(truth, "line_1")[5]}
    assert not injection(measured, "7")[8:20].any()
    assert np.array_equal(flow(measured, "line_2")[9:20], -flow(truth, "line_2")[9:20])
    assert np.array_equal(measured.flows[20:], truth.flows[20:])


def test_a_lost_meter_gives_nothing():
    lost = np.isnan(run("5:lose:flow_to/line_1").measured.flows)
    assert lost[5:, 41 + 1].all()
    assert lost.sum() == 25


def test_a_star_reverses_every_injection_as_a_load_positive_feed_does():
    _, truth, measured, _ = run("0:reverse:injection/*")
    assert np.array_equal(measured.injections, -truth.injections)
    assert np.array_equal(measured.flows, truth.flows)


@pytest.mark.parametrize("generators", ["following", "fixed"])
def test_a_load_swings_and_only_generators_that_follow_take_it_up(generators):
    before, after = (run(*events, generators=generators).truth for events in ([], ["10:load:7=1.5"]))
    assert injection(after, "7") == pytest.approx(injection(before, "7") * np.repeat([1, 1.5], [10, 20]))
    assert injection(after, "8") == pytest.approx(injection(before, "8"))
    rose = injection(after, "13") > injection(before, "13") + 1
    assert list(rose) == [False] * 10 + [generators == "following"] * 20


def test_a_trip_and_its_reclosure_are_announced_only_on_request():
    events = "10:open:line_3", "20:close:line_3"
    silent, announced = run(*events).measured, run(*events, announce=("closed", "topology")).measured
    closed = [True] * 10 + [False] * 10 + [True] * 10
    assert list(flow(silent, "line_3") != 0) == closed
    assert silent.flows[20:] == pytest.approx(run().truth.flows[20:], abs=1e-4)
    assert (silent.switches, set(silent.topologies)) == ((), {None})
    assert list(announced.closed[:, 3]) == closed
    assert [label == announced.topologies[0] for label in announced.topologies] == closed


def test_a_split_bus_keeps_its_id_and_every_branch_its_flow():
    before, split = run().truth, run("10:split:6", "20:merge:6", announce=("topology",)).truth
    assert split.buses == before.buses
    assert np.array_equal(np.abs(split.flows[10:20]) > 1e-5, np.abs(before.flows[10:20]) > 1e-5)
    assert np.abs(split.flows - before.flows)[10:20].max(axis=1).min() > 1
    assert split.flows[20:] == pytest.approx(before.flows[20:], abs=1e-4)
    assert split.topologies[0] == split.topologies[20] != split.topologies[10]


def test_an_island_balances_itself_and_one_without_a_generator_goes_dark():
    truth = run("0:island:27,29,30", "0:open:line_33").truth
    losses = sum(injection(truth, bus) for bus in ("27", "29", "30"))
    assert ((losses > 0) & (losses < 0.5)).all()
    assert (injection(truth, "30") < -5).all()
    assert not injection(truth, "26").any()


def test_a_bus_is_in_the_feed_only_while_a_branch_of_it_is():
    result = run("10:commission:line_33", "20:retire:line_33")
    present = [False] * 10 + [True] * 10 + [False] * 10
    assert list(~np.isnan(flow(result.measured, "line_33"))) == present
    assert list(injection(result.measured, "26") < 0) == present
    assert result.network.open_branches == {"line_33"}


def test_a_plant_starts_and_the_other_generators_make_room():
    before, after = run().truth, run("10:plant:11=40").truth
    assert not injection(after, "11")[:10].any()
    assert ((injection(after, "11")[10:] >= 20) & (injection(after, "11")[10:] <= 40)).all()
    assert (injection(after, "13") < injection(before, "13"))[10:].all()


def test_a_feed_may_carry_one_end():
    both, one = run().truth, run(ends="to").truth
    assert one.rows == both.rows[41:]
    assert np.array_equal(one.flows, both.flows[:, 41:])


def test_an_id_with_a_comma_is_quoted():
    assert Change.parse('3:open:"North, 2", a:b').ids == ("North, 2", "a:b")


@pytest.mark.parametrize(
    ("event", "message"),
    [
        ("open:line_3", "SNAPSHOT:KIND:IDS"),
        ("3:trip:line_3", "'trip' is not a kind"),
        ("3:open:line_99", "snapshot 3: there is no branch 'line_99'"),
        ("3:open:cable*", "no branch 'cable"),
        ("3:plant:77=5", "no bus '77'"),
        ("3:plant:7", "needs a number"),
        ("3:tap:line_3=high", "must end in a number"),
        ("3:tap:line_3=0", "must be positive"),
        ("3:freeze:line_3", "no meter 'line_3'"),
        ("3:split:11", "fewer than four"),
        ("3:split:6,line_0", "'line_0' is not a closed branch at bus '6'"),
    ],
)
def test_a_bad_event_is_explained(event, message):
    with pytest.raises(InputError, match=message):
        run(event)


def test_an_unknown_case_is_explained():
    with pytest.raises(InputError, match="no case named 'case119'"):
        simulate("case119", 1)
