"""`check` finds each fault that was put into a sound feed, and nothing in the sound feed itself."""

import re
from dataclasses import replace

import numpy as np
import pytest
from typer.testing import CliRunner

from lsdf_stream.cli.main import build_app
from lsdf_stream.formats.networks.branch_table import read_branch_table, write_branch_table
from lsdf_stream.formats.options import Notes
from lsdf_stream.formats.tables.reader import read_snapshots, write_snapshots
from lsdf_stream.model.network import Branch, Network
from lsdf_stream.model.snapshots import Snapshots
from lsdf_stream.study.check.report import examine
from lsdf_stream.study.check.survey import Sample
from tests.support.dc_grids import DcGrid
from tests.support.scenarios import simulated
from tests.support.tables import RTS, minutes, random_feed

ENDS = [(0, 1), (1, 2), (2, 3), (3, 0), (0, 2)]
NETWORK = Network(tuple(Branch(f"L{k}", str(a), str(b), 0.01, 0.1) for k, (a, b) in enumerate(ENDS)))


def sound(count=200):
    """Bus 0 feeds three loads. Flows follow from angles, and each injection from its flows."""
    angles = np.array([0, -0.1, -0.16, -0.09]) + np.random.default_rng(0).normal(0, 0.005, (count, 4))
    starts, ends = np.array(ENDS).T
    flows = (angles[:, starts] - angles[:, ends]) * 1000
    both = np.hstack([flows, 1e-4 * flows**2 - flows])
    rows = tuple(f"flow_{end}/L{k}" for end in ("from", "to") for k in range(5))
    return Snapshots(minutes(*range(count)), tuple("0123"), both @ np.eye(4)[[*starts, *ends]], rows, both)


def findings(*blocks, network=None):
    found = {}
    for new in examine(blocks, network, Notes()):
        old = found.get(new.subject)
        found[new.subject] = old._replace(text=f"{old.text} {new.text}") if old else new
    return found


def marked(*blocks, network=None):
    return {k: found.text for k, found in findings(*blocks, network=network).items() if found.needs_attention}


def from_ends(feed):
    return replace(feed, rows=feed.rows[:5], flows=feed.flows[:, :5])


@pytest.mark.parametrize("network", [None, NETWORK])
@pytest.mark.parametrize("feed", [sound(), from_ends(sound())], ids=["both ends", "one end"])
def test_a_sound_feed_needs_no_attention(feed, network):
    assert marked(feed, network=network) == {}


def test_a_gap_is_measured():
    assert marked(sound()[:50], sound()[62:])["gaps"] == (
        "1, with about 12 snapshots absent; the longest is 0:13:00 after 2026-03-13T12:49:00Z"
    )


def test_rows_out_of_order_make_no_gap():
    assert findings(sound()[np.random.default_rng(0).permutation(200)])["gaps"].text == "none"


def test_a_meter_that_is_often_blank_is_named():
    feed = sound()
    feed.injections[:50, 1] = np.nan
    assert marked(feed) == {"blanks": "1.8% of all values; over 10% in 'injection/1'"}


@pytest.mark.parametrize("cut", [1, 55, 199])
def test_a_frozen_meter_is_named_however_the_blocks_are_cut(cut):
    feed = sound()
    feed.flows[50:62, 2] = feed.flows[50, 2]
    expected = "'flow_from/L2' for 12 snapshots until 2026-03-13T13:01:00Z"
    assert marked(feed[:cut], feed[cut:]) == {"frozen meters": expected}


def test_a_meter_that_freezes_a_second_time_is_named():
    meter = "flow_from/line_12"
    run = simulated("case39", 400, f"100:freeze:{meter}", f"200:repair:{meter}", f"300:freeze:{meter}")
    for network in (None, run.network):
        found = marked(run.measured, network=network)
        assert list(found) == ["frozen meters"]
        assert re.fullmatch(f"'{meter}' from 2025-01-01T08:[2-5].:00Z", found["frozen meters"])


def test_a_meter_whose_sign_turns_late_in_the_file_is_named():
    feed = sound()
    feed.flows[170:, 2] *= -1
    assert marked(feed, network=NETWORK) == {"screening": "the wrong sign on 'flow_from/L2'"}


def test_a_switching_that_only_the_flows_show_is_pointed_out():
    found = findings(DcGrid.meshed(6).stream((60,), (20, "L0")))["switchings"]
    assert "1 change that only the flows show, first at 2026-03-01T05:00:00Z" in found.text


def test_a_grid_that_is_too_large_for_the_engine_is_still_checked(monkeypatch):
    monkeypatch.setattr("lsdf_stream.study.check.trial._MOST_BYTES", 1000)
    assert "not tried" in findings(sound())["screening"].text


def test_a_dead_meter_is_told_from_a_branch_without_flow():
    feed = sound()
    feed.flows[100:, [0, 1, 6]] = 0
    found = findings(feed)
    assert "power: 'flow_from/L0' for 100 snapshots" in found["dead meters"].text
    assert "L1" not in found["dead meters"].text
    assert "'flow_to/L1'" in found["no flow"].text


def test_a_stand_in_for_missing_values_is_named_and_spoils_no_other_finding():
    feed = sound()
    feed.injections[::12, 2] = -9999
    assert marked(feed, network=NETWORK) == {
        "wild values": "such as -9999, in 'injection/2'; say --missing if it stands for no value"
    }


@pytest.mark.parametrize("network", [None, NETWORK])
def test_a_load_positive_feed_is_pointed_out(network):
    feed = sound()
    assert "load as positive" in marked(replace(feed, injections=-feed.injections), network=network)["signs"]


def test_loads_given_as_sizes_are_pointed_out():
    assert "one sign" in marked(replace(sound(), injections=np.abs(sound().injections)))["power balance"]


def test_one_reversed_injection_is_named():
    feed = sound()
    feed.injections[:, 3] *= -1
    assert "against the flows at '3';" in marked(feed, network=NETWORK)["signs"]


def test_a_reversed_flow_meter_is_named_by_its_other_end_or_by_the_network():
    feed = sound()
    feed.flows[:, 1] *= -1
    found = marked(feed, network=NETWORK)
    assert "one sign on 'L1';" in found.pop("branch ends")
    assert found == {"screening": "the wrong sign on 'flow_from/L1'"}
    (found,) = marked(from_ends(feed), network=NETWORK).values()
    assert "ends of branch 'L1' the other way round" in found


def test_kilowatts_are_pointed_out():
    feed = sound()
    feed.injections[:, 2] *= 1000
    assert "'injection/2'; if that is kW" in marked(feed)["units"]


def test_an_unmetered_load_is_ordinary_where_the_network_has_its_bus():
    feed = replace(sound(), buses=tuple("013"), injections=sound().injections[:, [0, 1, 3]])
    assert marked(feed, network=NETWORK) == {}
    assert findings(feed, network=NETWORK)["coverage"].text == "buses without an injection: '2'"
    assert "absent buses" in marked(feed)["power balance"]


def test_an_unmetered_branch_is_ordinary():
    feed = replace(sound(), rows=sound().rows[:4], flows=sound().flows[:, :4])
    assert marked(feed, network=NETWORK) == {}
    assert findings(feed, network=NETWORK)["coverage"].text == "branches without a meter: 'L4'"


def test_anchored_is_advised_where_there_is_no_network():
    assert "--method anchored" in findings(sound())["method"].text
    assert "method" not in findings(sound(), network=NETWORK)


def with_status(closed, idle=slice(0), branch="L2"):
    feed = sound()
    feed.flows[idle, 2], feed.flows[idle, 7] = 0.3, -0.2
    return replace(feed, switches=(branch,), closed=np.array(closed, dtype=float)[:, None])


def statuses(feed, network=None, cut=77):
    return marked(feed[:cut], feed[cut:], network=network).get("statuses")


def test_a_status_may_be_a_scan_behind_its_flow():
    assert statuses(with_status([1] * 101 + [0] * 50 + [1] * 49, slice(100, 150)), NETWORK) is None


@pytest.mark.parametrize("cut", [1, 100, 199])
def test_a_status_that_reads_open_under_load_is_marked_however_the_blocks_are_cut(cut):
    found = statuses(with_status([1] * 98 + [0] * 4 + [1] * 98), cut=cut)
    assert found.startswith("'L2' reads open but carries power in 4 snapshots")
    assert "inverted" not in found


@pytest.mark.parametrize("trip", [120, 200])
def test_an_inverted_status_is_told_whether_or_not_the_branch_ever_opens(trip):
    assert "looks inverted" in statuses(with_status([0] * trip + [1] * (200 - trip), slice(trip, None)))


def test_a_closed_branch_without_flow_is_marked_only_where_it_lies_in_a_loop():
    feed = with_status([1] * 200, slice(100, None))
    assert "closed but without flow: 'L2'" in statuses(feed, NETWORK)
    assert statuses(feed, Network(NETWORK.branches[:3])) is None
    assert "closed but without flow: 'L2'" in findings(feed)["statuses"].text


def test_a_flow_that_hovers_round_zero_does_not_contradict_its_status():
    feed = with_status([1] * 200)
    feed.flows[:, 2] = feed.flows[:, 7] = np.random.default_rng(0).normal(0, 2, 200)
    assert statuses(feed, NETWORK) is None


def test_a_status_that_is_never_known_is_marked():
    assert statuses(with_status([np.nan] * 200)).startswith("no known status for 'L2'")


def test_a_network_with_other_ids_does_not_make_few_snapshots_enough():
    assert "enough data" not in marked(sound(3), network=NETWORK)
    found = marked(replace(sound(3), buses=("00", "01", "02", "03")), network=NETWORK)
    assert "buses that the network lacks: '00'" in found["network"]
    assert found["enough data"].startswith("no: 3 snapshots")


def test_rank_counts_buses_that_move_together_once():
    feed = random_feed(100)
    feed.injections[:, 0], feed.injections[:, 1] = 0, 2 * feed.injections[:, 2]
    assert findings(feed)["rank"].text.startswith("10 of 12 buses; 1 never move")


def test_enough_data_counts_one_topology():
    found = findings(replace(sound(60), topologies=("a",) * 25 + ("b",) * 35))
    assert found["switchings"].text.startswith("1 announced")
    assert found["enough data"].text.startswith("only just: 35 snapshots")


@pytest.mark.parametrize("network", [None, NETWORK])
@pytest.mark.parametrize(
    "feed",
    [
        sound(1),
        replace(sound(), rows=(), flows=np.empty((200, 0))),
        replace(sound(), buses=(), injections=np.empty((200, 0))),
        replace(sound(2), injections=np.full((2, 4), np.nan), flows=np.full((2, 10), np.nan)),
    ],
    ids=["one snapshot", "no flows", "no injections", "no values"],
)
@pytest.mark.filterwarnings("error")
def test_a_threadbare_feed_is_reported_on(feed, network):
    assert findings(feed, network=network)["snapshots"].text.startswith(f"{len(feed)} from")


def test_the_sample_of_a_long_feed_is_bounded_and_evenly_spread():
    feed, sample = random_feed(1000), Sample(most_values=36 * 100)
    for start in range(0, 1000, 37):
        sample.add(feed[start : start + 37])
    assert sample.snapshots().timestamps.tolist() == feed.timestamps[::16].tolist()


@pytest.mark.skipif(not RTS.is_dir(), reason="the RTS-GMLC data is not beside the project")
def test_real_dispatch_raises_no_false_alarm():
    network = read_branch_table(RTS / "branches.csv")
    assert marked(*read_snapshots(RTS / "snapshots.csv"), network=network) == {}


def test_the_command_passes_its_flags_on_and_counts_what_it_marks(tmp_path):
    write_snapshots(tmp_path / "data.csv", [sound()[:50], sound()[62:]])
    write_branch_table(tmp_path / "network.csv", NETWORK)
    text = (tmp_path / "data.csv").read_text().replace("timestamp", "Zeit").replace("Z,", ",")
    (tmp_path / "data.csv").write_text(text)
    flags = ["--network", str(tmp_path / "network.csv"), "--time-column", "Zeit", "--timezone", "Asia/Tokyo"]
    result = CliRunner().invoke(build_app(), ["check", str(tmp_path / "data.csv"), *flags])
    assert result.exit_code == 0
    assert "188 from 2026-03-13T03:00:00Z" in result.output
    assert "has every bus and branch" in result.output
    assert result.output.endswith("marked with ! (1).\n")
