"""What a release stored must open, whole, in every later one. The fixtures are never regenerated."""

import base64
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from lsdf_stream import read_factors
from lsdf_stream.feed.log import Message
from lsdf_stream.formats.tables.reader import read_snapshots
from lsdf_stream.model.snapshots import Snapshots
from tests.support.service import Driver, assert_sums_of, predict, saved_learners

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
