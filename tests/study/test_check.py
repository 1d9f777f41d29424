"""`check` finds each fault that was put into a sound feed, and nothing in the sound feed itself."""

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
    return {finding.subject: finding for finding in examine(blocks, network, Notes())}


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
    assert "load-positive" in marked(replace(feed, injections=-feed.injections), network=network)["signs"]


def test_loads_given_as_sizes_are_pointed_out():
    assert "one sign" in marked(replace(sound(), injections=np.abs(sound().injections)))["signs"]


def test_one_reversed_injection_is_named():
    feed = sound()
    feed.injections[:, 3] *= -1
    assert "against the flows at '3';" in marked(feed, network=NETWORK)["signs"]


def test_a_reversed_flow_meter_is_named_by_its_other_end_or_by_the_network():
    feed = sound()
    feed.flows[:, 1] *= -1
    (found,) = marked(feed, network=NETWORK).values()
    assert "one sign on 'L1';" in found
    (found,) = marked(from_ends(feed), network=NETWORK).values()
    assert found.startswith("the flow runs against from_bus and to_bus on 'L1';")


def test_kilowatts_are_pointed_out():
    feed = sound()
    feed.injections[:, 2] *= 1000
    assert "'injection/2'; if that is kW" in marked(feed)["units"]


def test_an_absent_bus_shows_in_the_balance():
    feed = replace(sound(), buses=tuple("013"), injections=sound().injections[:, [0, 1, 3]])
    found = marked(feed, network=NETWORK)
    assert "absent buses" in found["power balance"]
    assert "disagree at '2';" in found["bus balance"]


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
    assert "has the same buses and branches" in result.output
    assert result.output.endswith("marked with ! (1).\n")
