"""The released client reads what this one writes. It may refuse a question, but never answers one wrongly."""

import base64
import json
from contextlib import closing
from itertools import combinations

import pytest

from lsdf_stream import write_factors
from lsdf_stream.feed.wire import Source
from lsdf_stream.feed.writer import Draft, FeedWriter
from lsdf_stream.formats.stored.factor_file import encode_factors
from lsdf_stream.service.memory_log import MemoryLog
from tests.support.questions import STATION, STATION_MW, dc_flows
from tests.support.release import run_released
from tests.support.service import read_all
from tests.support.stored_sets import GRID, stored_sets

READER = """
import base64, itertools, json, pathlib, sys
from lsdf_stream import UnsupportedError, read_factors
from lsdf_stream.feed.log import Message
from lsdf_stream.feed.reader import FeedReader
from lsdf_stream.service.memory_log import MemoryLog

def asked(question, *arguments):
    try:
        answer = question(*arguments)
    except UnsupportedError:
        return None
    return answer.flows if answer.basis != "unsupported" else None

def answers(factors, injections):
    return {
        "predict": asked(factors.predict, injections),
        "outage": asked(factors.post_outage_flows, injections, factors.rows[0].partition("/")[2]),
        "transfers": [asked(factors.transfer, *pair) for pair in itertools.combinations(factors.buses, 2)],
    }

folder, log = pathlib.Path(sys.argv[1]), MemoryLog()
records, injections = json.loads((folder / "given.json").read_text())
log.create("factors", 2, {})
for partition, *record in records:
    key, value = (part and base64.b64decode(part) for part in record)
    log.append([Message("factors", key, value, partition=partition)])
with FeedReader(log, "factors") as feed:
    print(json.dumps({
        "file": {name: answers(read_factors(folder / name), mw) for name, mw in injections.items()},
        "feed": {name: answers(feed.newest(name).factors, mw) for name, mw in injections.items()},
    }))
"""


@pytest.fixture(scope="module")
def all_answers(tmp_path_factory):
    folder, log, injections = tmp_path_factory.mktemp("sets"), MemoryLog(), {}
    with closing(FeedWriter(log, "factors")) as writer:
        writer.refresh()
        for name, factors in stored_sets().items():
            write_factors(factors, folder / name)
            writer.publish([Draft(name, 1, Source("id", {0: 0}), encode_factors(factors, compact=True))])
            injections[name] = dict(zip(factors.buses, factors.operating_injections.tolist(), strict=True))
    records = [
        [partition, *(part and base64.b64encode(part).decode() for part in (record.key, record.value))]
        for partition in (0, 1)
        for record in read_all(log, "factors", partition)
    ]
    (folder / "given.json").write_text(json.dumps([records, injections]))
    return run_released(READER, folder)


@pytest.fixture(params=["file", "feed"])
def answers(request, all_answers):
    return all_answers[request.param]


def test_it_predicts_the_flows_of_every_set(answers):
    for name, factors in stored_sets().items():
        flows = dict(zip(factors.rows, factors.operating_flows, strict=True))
        assert answers[name]["predict"] == pytest.approx(flows, abs=1e-3), name


@pytest.mark.parametrize("name", ["plain", "anchored", "controlled", "endpoints, learned"])
def test_it_answers_transfers(answers, name):
    for (source, sink), flows in zip(combinations(GRID.buses, 2), answers[name]["transfers"], strict=True):
        assert flows == pytest.approx(dc_flows(GRID.network, {source: 1, sink: -1}), abs=1e-3)


@pytest.mark.parametrize("name", ["anchored", "endpoints, learned"])
def test_it_answers_outages(answers, name):
    injections = dict(zip(GRID.buses, stored_sets()[name].operating_injections, strict=True))
    assert answers[name]["outage"] == pytest.approx(dc_flows(GRID.network, injections, open=["L0"]), abs=0.01)


def test_its_outages_rest_on_the_learned_reactances_and_the_closed_switches(answers):
    assert answers["station"]["outage"] == pytest.approx(dc_flows(STATION, STATION_MW, open=["AB"]), abs=0.01)


@pytest.mark.parametrize("name", ["disputed", "endpoints, unlearned", "loop flow"])
def test_it_refuses_what_it_would_get_wrong(answers, name):
    assert answers[name]["outage"] is None
    assert answers[name]["transfers"] == [None] * 15
