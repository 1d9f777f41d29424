"""Feeds held against their networks. AC power flows give the feeds, and the intact network the truth."""

from dataclasses import replace
from functools import cache

import numpy as np
import pytest

from lsdf_stream import Branch, Network, UnsupportedError
from lsdf_stream.model.dc import DcModel
from lsdf_stream.model.disputes import Disputes
from lsdf_stream.model.network import Switch
from lsdf_stream.model.reconciliation import SUBJECTS, reconcile
from lsdf_stream.study.meters import Meters
from lsdf_stream.study.operation.network_file import endpoints_only, with_errors
from lsdf_stream.study.operation.scada import scada
from lsdf_stream.study.simulation import simulate
from tests.support import corruptions
from tests.support.corruptions import changed, renamed_buses, without, without_meters
from tests.support.dc_grids import DcGrid, from_ends

LINE = "line_30"  # a well-loaded line in a mesh of case118
FEEDS = {"exact": lambda data: data, "from ends": from_ends, "SCADA": scada}
any_feed = pytest.mark.parametrize("read", FEEDS.values(), ids=FEEDS)


@cache
def case(name="case118"):
    run = simulate(name, 32)
    return run.network, run.truth


def held(network, data):
    found = reconcile(network, data.buses, data.rows, data.injections, data.flows)
    assert set(found.findings) <= set(SUBJECTS)
    return found


def branch(network, name=LINE):
    return next(each for each in network.branches if each.id == name)


def with_column(data, meter, change):
    injections, flows = data.injections.copy(), data.flows.copy()
    table, column = (flows, data.rows.index(meter)) if "/" in meter else (injections, data.buses.index(meter))
    table[:, column] = change(table[:, column])
    return replace(data, injections=injections, flows=flows)


@pytest.mark.parametrize("name", ["case14", "case57", "case118"])
@pytest.mark.parametrize("seed", range(16))
def test_a_sound_network_raises_nothing(name, seed):
    (network, data), rng = case(name), np.random.default_rng(seed)
    data = Meters(gross_errors=0.1, blanks=0.02).read(scada(data, seed), rng) if seed % 2 else data
    buses, branches = [(0, 0), (0.2, 0), (0, 0.3), (0.2, 0.6)][seed // 4]
    lacking = {bus for bus in data.buses if rng.random() < buses}
    data = without_meters(data, (lacking, {b.id for b in network.branches if rng.random() < branches}))
    network = endpoints_only(network) if seed % 5 == 0 else with_errors(network, 0.1, seed)
    for count in (1, 5, 32):
        found = held(network, from_ends(data[:count]) if seed % 4 > 1 else data[:count])
        assert (found.findings, found.usable, bool(found.disputes)) == ({}, True, False)
        assert found.network is network


@pytest.mark.parametrize(
    ("meter", "fault"),
    [
        (f"flow_from/{LINE}", np.zeros_like),
        (f"flow_from/{LINE}", lambda mw: np.full_like(mw, 1.3 * mw[0])),
        ("59", np.negative),
        ("59", np.zeros_like),
        ("59", lambda mw: mw / 2),
    ],
    ids=["dead flow", "frozen flow", "reversed injection", "dead injection", "partly metered load"],
)
@any_feed
def test_one_bad_meter_is_not_held_against_the_network(read, meter, fault):
    network, data = case()
    found = held(network, with_column(read(data), meter, fault))
    assert found.findings == {}
    if meter == "59":
        assert (found.unbalanced, found.turned) == (("59",), ("59",) * (fault is np.negative))


@any_feed
def test_swapped_ends_are_put_right(read):
    network, data = case()
    right = branch(network)
    found = held(changed(network, LINE, from_bus=right.to_bus, to_bus=right.from_bus), read(data))
    assert found.network == network
    assert list(found.findings) == ["corrected"]
    assert repr(LINE) in found.findings["corrected"]


def test_a_table_whose_directions_are_arbitrary_is_put_right():
    network, data = case()
    for share in (0.5, 1.0):
        turn = np.random.default_rng(0).random(len(network.branches)) < share
        pairs = zip(network.branches, turn, strict=True)
        mixed = tuple(replace(b, from_bus=b.to_bus, to_bus=b.from_bus) if t else b for b, t in pairs)
        assert held(replace(network, branches=mixed), data).network == network


def test_a_swapped_phase_shifter_keeps_its_effect():
    grid = DcGrid.meshed(6)
    right = changed(grid.network, "L1", shift_degrees=0.01, degrees_per_tap=0.5)
    backwards = changed(right, "L1", from_bus="B2", to_bus="B1", shift_degrees=-0.01, degrees_per_tap=-0.5)
    assert held(backwards, grid.stream((8,))).network == right


@any_feed
def test_an_end_on_the_wrong_bus_is_moved(read):
    network, data = case()
    found = held(changed(network, LINE, to_bus="44"), read(data))
    assert found.network == network
    assert f"at bus {branch(network).to_bus!r}, not '44'" in found.findings["corrected"]


def test_an_end_is_not_moved_where_a_missing_branch_in_series_explains_as_much():
    network, data = case("case14")  # bus 7 injects nothing, and passes on what trafo_0 brings
    found = held(without(network, "trafo_0"), without_meters(data, ((), {"trafo_0"})))
    assert (list(found.findings), set(found.disputes.buses)) == (["disputed"], {"4", "7", "8"})


@any_feed
def test_a_branch_that_only_the_feed_has_is_added(read):
    network, data = case()
    found = held(without(network, LINE), read(data))
    added, right = found.network.branches[-1], branch(network)
    assert (added.id, added.from_bus, added.to_bus) == (LINE, right.from_bus, right.to_bus)
    assert list(found.findings) == ["corrected"]


def test_such_a_branch_is_disputed_wherever_it_could_hide():
    network, data = case()
    right = branch(network)
    beside = {b.id for b in network.branches if b.id != LINE and right.to_bus in (b.from_bus, b.to_bus)}
    found = held(without(network, LINE), without_meters(data, ({right.from_bus, right.to_bus}, beside)))
    assert set(found.findings) == {"ids", "disputed"}
    assert {right.from_bus, right.to_bus} <= set(found.disputes.buses)


def test_a_misspelt_branch_is_named_and_disputes_nothing():
    network, data = case()
    assert list(held(changed(network, LINE, id="other"), data).findings) == ["ids"]


def test_a_misspelt_bus_is_joined_to_its_place():
    network, data = case()
    found = held(renamed_buses(network, {"59": "fifty-nine"}), data)
    assert (found.network.fused, list(found.findings)) == ((("59", "fifty-nine"),), ["corrected"])


@any_feed
def test_a_branch_that_carries_power_is_closed_and_one_that_should_but_does_not_is_opened(read):
    network, data = case()
    assert held(network.with_open([LINE]), read(data)).network == network
    planned = replace(network, branches=(*network.branches, Branch("planned", "10", "41", 0.01, 0.1)))
    assert held(planned, read(data)).network == planned.with_open(["planned"])


def test_a_flow_that_swings_round_zero_is_not_taken_for_an_open_branch():
    """A loop flow that the file lacks, as from unequal voltages, cancels the usual flow on L0."""
    grid = DcGrid.meshed(8)
    data, ptdf = grid.stream((64,)), grid.ptdf()
    loop = np.eye(10)[0] - (ptdf[:, 0] - ptdf[:, 1])
    swing = np.random.default_rng(0).normal(0, 2, 64)
    moved = np.outer(swing - data.flows[:, 0], np.r_[loop, -loop] / loop[0])
    noise = np.random.default_rng(1).normal(0, 0.7, moved.shape)
    assert not held(grid.network, replace(data, flows=data.flows + moved + noise)).network.open_branches


def test_readings_in_whole_megawatts_raise_nothing():
    network, data = case("case57")
    assert (
        held(network, replace(data, injections=data.injections.round(), flows=data.flows.round())).findings
        == {}
    )


def test_a_switch_that_power_passes_is_closed():
    network, data = case()
    breaker = Switch("breaker", branch(network).to_bus, "bay", closed=False)
    detailed = replace(changed(network, LINE, to_bus="bay"), switches=(breaker,), internal_buses=("bay",))
    assert held(detailed, data).network == detailed.with_open([])


@pytest.mark.parametrize("corrupt", corruptions.OF_TOPOLOGY, ids=lambda corrupt: corrupt.__name__)
def test_after_any_corruption_the_dc_flows_of_a_transfer_are_right_or_refused(corrupt):
    network, data = case("case57")
    truth, wrong_before = DcModel(network), 0
    for seed in range(4):
        rng = np.random.default_rng(seed)
        stated, feed = corrupt(network, data, rng)
        found = held(stated, feed)
        wrong_before += bool(found.findings)
        dc = DcModel(found.network)
        rows = [row for row in feed.rows if row.partition("/")[2] in dc.branch_ids]
        for _ in range(10 * found.usable):
            pair = rng.choice([bus for bus in feed.buses if bus in found.network.buses], 2, replace=False)
            change = dc.placement(pair) @ [1.0, -1.0]
            try:
                found.disputes.check(dc, change, dc.flows(change[:, None])[:, 0], "it")
            except UnsupportedError:
                continue
            if len(set(dc.island[dc.nodes(pair)])) == 1:
                assert np.abs((dc.ptdf(pair, rows)[0] - truth.ptdf(pair, rows)[0]) @ [1, -1]).max() < 0.1
    assert wrong_before == 4


def test_a_swap_between_unmetered_branches_is_found_by_the_voltage_law():
    grid = DcGrid.meshed(12)
    data = without_meters(grid.stream((16,)), ((), set(grid.branches) - {"L0", "L3", "L6"}))
    assert held(grid.network, data).findings == {}
    found = held(changed(grid.network, "L3", from_bus="B4", to_bus="B3"), data)
    assert "L3" in found.disputes.branches


def test_a_dispute_refuses_what_it_could_change_and_nothing_else():
    ring = [Branch(f"R{k}", f"B{k}", f"B{(k + 1) % 6}", 0.0, 0.1) for k in range(6)]
    dc = DcModel(Network((*ring, Branch("spur", "B0", "S", 0.0, 0.1))))

    def ask(disputes, *pair):
        change = dc.placement(pair) @ [1.0, -1.0]
        disputes.check(dc, change, dc.flows(change[:, None])[:, 0], "this")

    across = Disputes(buses=("B1", "B5"))
    ask(across, "B0", "B3")  # by symmetry, a branch from B1 to B5 would carry nothing
    ask(Disputes(branches=("R2",)), "B0", "S")
    for disputes, pair, named in [
        (across, ("B2", "B4"), "bus 'B1', 'B5'"),
        (across, ("B1", "B3"), "bus 'B1'"),
        (Disputes(branches=("R2",)), ("B0", "B1"), "branch 'R2'"),
    ]:
        with pytest.raises(UnsupportedError, match=f"this depends on {named}, where"):
            ask(disputes, *pair)


def test_the_network_of_another_grid_is_not_used():
    network, data = case()
    shuffled = dict(
        zip(network.buses, np.random.default_rng(0).permutation(network.buses).tolist(), strict=True)
    )
    for other in (renamed_buses(network, shuffled), DcGrid.meshed(8).network):
        found = held(other, data)
        assert not found.usable
        assert "network" in found.findings


@pytest.mark.parametrize("turn", [np.negative, np.abs], ids=["negated", "all positive"])
@pytest.mark.parametrize("with_network", [True, False])
@any_feed
def test_a_feed_that_counts_load_as_positive_is_recognised(read, with_network, turn):
    network, data = case()
    network, data = network if with_network else None, read(data)
    assert held(network, data).findings == {}
    found = held(network, replace(data, injections=turn(data.injections)))
    assert "sign" in found.findings
    assert not found.usable


def test_a_feed_of_the_plants_alone_is_not_taken_for_that():
    network, data = case()
    loads = {bus for bus, mw in zip(data.buses, data.injections[0], strict=True) if mw <= 1}
    assert held(network, without_meters(data, (loads, ()))).findings == {}


def test_ends_with_one_sign_are_named():
    network, data = case()
    one_way = replace(data, flows=data.flows * [-1 if "_to/" in row else 1 for row in data.rows])
    assert list(held(network, one_way).findings) == ["ends"]
    assert repr(LINE) in held(None, with_column(data, f"flow_to/{LINE}", np.negative)).findings["reversed"]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("value", [0.0, np.nan, np.inf])
@pytest.mark.parametrize("table", ["injections", "flows"])
def test_a_feed_without_values_fails_nowhere(table, value):
    network, data = case("case14")
    empty = replace(data, **{table: np.full_like(getattr(data, table), value)})
    assert held(None, empty).findings == {}
    assert held(network, empty).network == network
