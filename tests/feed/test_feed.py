import json
import re
import subprocess
import sys
from contextlib import closing

import numpy as np
import pytest

from lsdf_stream.config import KafkaConfig
from lsdf_stream.errors import InputError
from lsdf_stream.feed import wire
from lsdf_stream.feed.log import BrokerError, Message
from lsdf_stream.feed.reader import FeedReader
from lsdf_stream.feed.writer import Draft, FeedWriter
from lsdf_stream.formats.stored.factor_file import encode_factors
from lsdf_stream.model.factors import FactorSet
from lsdf_stream.service.memory_log import MemoryLog
from tests.support.service import ROOT, read_all, until

TOPIC = "factors"
SOURCE = wire.Source("id", {0: 0})
PAGE = (ROOT / "docs/feed.md").read_text()


def matrix(version, rows=300, buses=1000):
    return np.random.default_rng(version).random((rows, buses), dtype=np.float32)


def draft(version, grid="north", rows=300, buses=1000):
    factors = FactorSet(
        factors=matrix(version, rows, buses),
        offset=np.zeros(rows),
        bounds=np.ones(rows),
        rows=tuple(f"flow_from/{k}" for k in range(rows)),
        buses=tuple(map(str, range(buses))),
        grid=grid,
        version=version,
        method="plain",
        topology="base",
        snapshots=1,
        quality="confirmed",
        timestamp="",
        rank=1,
    )
    return Draft(grid, version, SOURCE, encode_factors(factors))


def publish(log, topic, *drafts):
    with closing(FeedWriter(log, topic)) as writer:
        writer.refresh()
        return writer.publish(drafts)


def newest(log, topic=TOPIC, grid="north"):
    with FeedReader(log, topic) as feed:
        return feed.newest(grid)


def live_parts(log, topic=TOPIC):
    return sum(record.value is not None for record in read_all(log, topic, 1))


class Failing:
    """A log whose appends fail from the given one on, after its first message."""

    def __init__(self, log, appends):
        self._log, self._left = log, appends

    def __getattr__(self, name):
        return getattr(self._log, name)

    def append(self, messages):
        self._left -= 1
        if self._left < 0:
            self._log.append(messages[:1])
            raise BrokerError("crashed")
        return self._log.append(messages)


@pytest.mark.parametrize(("appends", "version"), [(0, 1), (1, 1), (2, 2), (3, 2), (4, 2)])
def test_a_crash_at_any_step_leaves_a_whole_set_and_the_next_publication_tidies_up(appends, version):
    log = MemoryLog()
    publish(log, TOPIC, draft(1))
    with pytest.raises(BrokerError):
        publish(Failing(log, appends), TOPIC, draft(2))
    np.testing.assert_array_equal(newest(log).factors.factors, matrix(version))
    (manifest,) = publish(log, TOPIC, draft(3))
    assert live_parts(log) == manifest.file.parts > 1
    assert len([record for record in read_all(log, TOPIC) if record.value]) == 2


def test_a_writer_that_wakes_from_a_pause_cannot_replace_its_successors_set():
    log = MemoryLog()
    publish(log, TOPIC, draft(1))
    paused = FeedWriter(log, TOPIC)
    paused.refresh()
    (manifest,) = publish(log, TOPIC, draft(2))
    assert paused.publish([draft(7)]) == []
    assert newest(log).version == 2
    assert live_parts(log) == manifest.file.parts


def test_a_withdrawal_concerns_one_grid_and_frees_its_parts():
    log = MemoryLog()
    _, south = publish(log, TOPIC, draft(1), draft(5, "south"))
    publish(log, TOPIC, Draft("north", 1, SOURCE, reason="a trip"))
    assert (newest(log).factors, newest(log).reason) == (None, "a trip")
    assert newest(log, grid="south").factors.version == 5
    assert newest(log, grid="west") is None
    assert live_parts(log) == south.file.parts


def test_a_missing_part_and_a_newer_format_are_named_and_foreign_records_ignored():
    log = MemoryLog()
    (manifest,) = publish(log, TOPIC, draft(1))
    log.append([Message(TOPIC, key, b"\xff{", partition=0) for key in (None, b"manifest/x", b"plan/x")])
    assert newest(log).version == 1
    log.append([Message(TOPIC, wire.key_of(wire.PART, manifest.id, 1), None, partition=1)])
    with pytest.raises(InputError, match="lacks parts"):
        newest(log)
    log.append([Message(TOPIC, b"manifest/y", b'{"format": 2}', partition=0)])
    with pytest.raises(InputError, match="upgrade"):
        newest(log)


def test_the_documented_topic_settings_and_manifest_are_the_real_ones():
    assert dict(re.findall(r"^([a-z.]+)=(.+)$", PAGE, re.MULTILINE)) == wire.TOPIC_SETTINGS
    example = re.search(r"```json\n(.*?)```", PAGE, re.DOTALL)[1]
    assert json.loads(example).keys() == set(wire.Manifest.__struct_fields__)
    assert wire.decode_entry(example.encode(), wire.Manifest, "").file.parts == 2


@pytest.mark.kafka
def test_a_set_of_2383_buses_passes_default_limits_and_a_bare_client_reads_it(kafka_config, tmp_path):
    kafka = KafkaConfig(**kafka_config)
    topic, large = kafka.factors_topic, draft(2, rows=5792, buses=2383)
    assert len(large.data) > 55e6
    with kafka.connect() as log:
        publish(log, topic, draft(1))
        with closing(FeedWriter(log, topic)) as paused:
            paused.refresh()
            publish(log, topic, draft(9, "south"), large)
            with pytest.raises(BrokerError):
                publish(Failing(log, 1), topic, draft(3))
            assert paused.publish([draft(4)]) == []
        assert newest(log, topic).data == large.data
    program = re.search(r"```python\n(.*?)```", PAGE, re.DOTALL)[1] + (
        f"np.save('read.npy', newest_factors({kafka.bootstrap_servers!r}, {topic!r}, 'north')['factors'])\n"
        "import sys; assert 'lsdf_stream' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", program], cwd=tmp_path, check=True, timeout=120)
    np.testing.assert_array_equal(np.load(tmp_path / "read.npy"), matrix(2, 5792, 2383))


@pytest.mark.kafka
def test_compaction_shrinks_the_topic_and_keeps_every_grids_newest_set(kafka_config):
    kafka = KafkaConfig(**kafka_config)
    topic = kafka.factors_topic
    at_once = {"segment.bytes": str(1 << 20), "min.compaction.lag.ms": "0", "min.cleanable.dirty.ratio": "0"}
    with kafka.connect() as log:
        log.create(topic, wire.TOPIC_PARTITIONS, wire.TOPIC_SETTINGS | at_once)
        publish(log, topic, draft(50, "south"))
        for version in range(1, 11):
            (manifest,) = publish(log, topic, draft(version))
        until(lambda: live_parts(log, topic) <= 4 * manifest.file.parts, "compaction")
        np.testing.assert_array_equal(newest(log, topic).factors.factors, matrix(10))
        np.testing.assert_array_equal(newest(log, topic, "south").factors.factors, matrix(50))
