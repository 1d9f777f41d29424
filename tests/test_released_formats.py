"""What a release stored must open, whole, in every later one. The fixtures are never regenerated."""

import base64
import json
import shutil
import zipfile
from pathlib import Path

import numpy as np
import pytest

from lsdf_stream import Branch, InputError, Network, read_factors, read_network
from lsdf_stream.engine.learner import Learner
from lsdf_stream.engine.settings import Settings
from lsdf_stream.feed.log import Message
from lsdf_stream.formats.stored.checkpoint import read_checkpoint
from lsdf_stream.formats.tables.reader import read_snapshots
from lsdf_stream.model.snapshots import Snapshots
from lsdf_stream.service.saved import unpack, within
from tests.support.dc_grids import DcGrid
from tests.support.learning import flow_error
from tests.support.release import run_released
from tests.support.service import Driver, assert_sums_of, predict, saved_learners
from tests.support.stored_states import assert_stands_as, snapshots_in

STORED = Path(__file__).parent / "fixtures/format-1"
# A lossless grid of six buses, on which L0 is open from 60 to 89. The checkpoint was written at 92,
# with the last two snapshots still under suspicion.
SNAPSHOTS = Snapshots.join(list(read_snapshots(STORED / "snapshots.csv")))
BASE = SNAPSHOTS[np.r_[:60, 90:120]]


@pytest.mark.parametrize("method", ["plain", "anchored"])
def test_a_factor_file_gives_the_answers_that_it_gave(method):
    factors = read_factors(STORED / f"{method}.npz")
    assert (factors.method, factors.snapshots, factors.quality) == (method, 60, "confirmed")
    assert (factors.network is not None) == (method == "anchored")
    answer = factors.predict(dict(zip(BASE.buses, BASE.injections[-1], strict=True)))
    assert answer.basis == "data"
    assert [answer.flows[row] for row in BASE.rows] == pytest.approx(BASE.flows[-1], abs=1e-4)


def test_the_service_resumes_a_checkpoint_with_its_held_snapshots_and_remembered_topology(tmp_path):
    shutil.copytree(STORED / "state", tmp_path / "state")
    with Driver(tmp_path, grids={"north": {"network": STORED / "network.csv"}}).running() as service:
        service.send(SNAPSHOTS[85:])
        service.settle()
    learner = saved_learners(service.config)["north"]
    assert (learner.status().learned, learner.status().rejected) == (120, {"duplicate": 7})
    assert_sums_of(learner, BASE)


def test_the_feed_gives_its_newest_set(tmp_path):
    service = Driver(tmp_path)
    topic = service.config.kafka.factors_topic
    service.log.create(topic, 2, {})
    for line in (STORED / "feed.jsonl").read_text().splitlines():
        partition, offset, *record = json.loads(line)
        key, value = (part and base64.b64decode(part) for part in record)
        compacted = offset - service.log.describe(topic).ends[partition]
        gap = [Message(topic, b"gone", None, partition=partition)] * compacted
        service.log.append([*gap, Message(topic, key, value, partition=partition)])
    outage = SNAPSHOTS[60:90]
    np.testing.assert_allclose(predict(service.newest().factors, outage), outage.flows, atol=1e-3)


TOPIC = "lsdf.snapshots"
CUTS = {"first": 5, "held": 62, "young": 70, "settled": 310, "faulty": 130}
GRIDS = [f"{method}-{moment}" for method in ("anchored", "plain") for moment in CUTS]
SWITCHINGS = {60: (["L0"], []), 90: ([], ["L0"]), 320: (["L0"], [])}


@pytest.fixture(scope="module")
def services(tmp_path_factory):
    """See make_services.py."""
    folder = tmp_path_factory.mktemp("services")
    with zipfile.ZipFile(STORED / "services.zip") as archive:
        archive.extractall(folder)
    return folder


def feed_of(services, name):
    return snapshots_in(services / ("faulty.npz" if name.endswith("faulty") else "sound.npz"))


def stored_learner(services, name):
    (path,) = (services / "snapshots").rglob("*.checkpoint")
    saved, arrays = next(each for each in unpack(read_checkpoint(path), "")[1] if each.saved.name == name)
    network = read_network(services / "network.csv") if name.startswith("anchored") else None
    return network, saved.learner, within("learner", arrays)


def as_released(services, kind):
    return json.loads((services / kind / "expected.json").read_text())[1]


def resumed(services, kind, folder, **settings):
    """A service with the stored state, on the topic that it was reading."""
    shutil.copytree(services / kind / "state", folder / "state")
    service = Driver(folder, kafka={"partitions": 1}, solve={"every_snapshots": 50}, **settings)
    service.log.create(TOPIC, 1, {})
    service.log._ids[TOPIC] = json.loads((services / kind / "expected.json").read_text())[0]
    return service


@pytest.mark.parametrize("name", GRIDS)
def test_a_learner_opens_with_its_sums_and_counts_and_has_factors_at_once(services, name):
    learner = Learner.restore(name, Settings(), *stored_learner(services, name))
    released, cut = as_released(services, "snapshots")[name]["before"], CUTS[name.partition("-")[2]]
    assert_stands_as(learner, released)
    sound = snapshots_in(services / "sound.npz")
    newest = released["status"]["learned"] - 1
    assert learner.status().last_timestamp == sound.timestamps[newest]
    assert (learner.factors and learner.factors.version) == (released["version"] and released["version"] + 1)
    if learner.factors:
        unseen = DcGrid.meshed(5).stream((20, *learner.status().open_branches), seed=1)
        # The release had let a frozen meter's first readings into the sums.
        assert flow_error(learner.factors, unseen) < (0.3 if name.endswith("faulty") else 0.01)
    learner.learn(feed_of(services, name)[:cut])
    assert learner.status().rejected == {"duplicate": cut}


def test_the_service_goes_on_from_its_offsets_and_ends_as_the_release_did(services, tmp_path):
    networks = {name: {"network": services / "network.csv"} for name in GRIDS if name.startswith("anchored")}
    service = resumed(services, "snapshots", tmp_path, grids=networks)
    cuts = {name: CUTS[name.partition("-")[2]] for name in GRIDS}
    for name, cut in cuts.items():
        service.send(feed_of(services, name)[:cut], name)
    with service.running():
        for name, cut in cuts.items():
            service.send(feed_of(services, name)[cut:], name)
        service.settle()
    learners, released = saved_learners(service.config), as_released(services, "snapshots")
    for name in GRIDS:
        assert_stands_as(learners[name], released[name]["after"])
        assert service.newest(name).version > (released[name]["before"]["version"] or 0)
        changes = [(e["opened"], e["closed"]) for e in service.events("topology_change") if e["grid"] == name]
        learned = released[name]["before"]["status"]["learned"]
        assert changes == [change for at, change in SWITCHINGS.items() if at >= learned]
    assert [service.events(kind) for kind in ("suspect_meter", "drift", "warning")] == [[], [], []]
    assert [each["meter"] for each in service.events("meter_recovered")] == ["flow_from/L2"] * 2


def test_the_service_completes_the_snapshots_that_tags_had_half_built(services, tmp_path):
    service = resumed(services, "tags", tmp_path, tags={"grid": "north", "idle_seconds": 3600})
    values = (services / "tags/messages.jsonl").read_bytes().splitlines()
    service.log.append([Message(TOPIC, b"north", value) for value in values])
    with service.running():
        service.settle()
    assert_stands_as(saved_learners(service.config)["north"], as_released(services, "tags")["north"]["after"])
    assert (service.view().rejected, service.view().status.repaired_values) == ({}, 0)


def test_a_damaged_state_of_the_first_format_is_named(services):
    network, meta, _ = stored_learner(services, "anchored-young")
    with pytest.raises(InputError, match="'north' is damaged"):
        Learner.restore("north", Settings(), network, meta, {})


EVENTFUL = """
import dataclasses, json, pathlib, sys
import numpy as np
from lsdf_stream.engine.learner import Learner
from lsdf_stream.formats.checkpoint import Checkpoint, write_checkpoint
from tests.support.scenarios import simulated

events = "70:open:line_3", "95:close:line_3", "165:commission:line_9", "195:split:4", "260:merge:4"
run = simulated("case14", 330, *events, noise=0.002, gross_errors=0.03, blanks=0.003)
folder, data, learner = pathlib.Path(sys.argv[1]), run.measured, Learner("north", network=run.network)
keys = "timestamps", "buses", "injections", "rows", "flows"
np.savez(folder / "data.npz", **{key: getattr(data, key) for key in keys})
for at in range(len(data)):
    if str(at) in sys.argv[2:]:
        write_checkpoint(folder / str(at), Checkpoint(*learner.state()))
    learner.learn(data[at : at + 1])
status = {key: getattr(learner.status(), key) for key in ("learned", "resets", "snapshots_in_topology")}
sums = [np.asarray(each).tolist() for each in learner.sums()]
print(json.dumps([dataclasses.astuple(run.network), {"status": status, "sums": sums}]))
"""


def test_a_noisy_feed_migrates_before_and_during_new_ids_and_a_bus_split(tmp_path):
    cuts = (0, 15, 16, 72, 86, 166, 196, 200, 230)
    (branches, _, slack, _), released = run_released(EVENTFUL, tmp_path, *cuts)
    network = Network(tuple(Branch(*each) for each in branches), slack_buses=tuple(slack))
    for cut in cuts:
        learner = Learner.restore("north", Settings(), network, *read_checkpoint(tmp_path / str(cut)))
        events = learner.learn(snapshots_in(tmp_path / "data.npz")[cut:]).events
        # The two engines put slightly different estimates in place of bad values.
        assert_stands_as(learner, released, within=1e-4)
        assert not {"drift", "warning"} & {event.kind for event in events}
        assert [each for each in events if each.kind == "topology_change"][-1].details["merged"] == ["4"]
