"""What we rely on in kafka-python, and what users pass on to it."""

import re
import threading
from contextlib import closing

import pytest
from kafka import KafkaConsumer, KafkaProducer
from kafka.record import MemoryRecords

from lsdf_stream.config import KafkaConfig
from lsdf_stream.feed.kafka.internals import abandon, mend_unpacking
from lsdf_stream.feed.log import BrokerError, Message, ensure_topic
from tests.support.service import ROOT, read_all, until


@pytest.mark.kafka
def test_the_private_parts_that_we_use_are_still_there(kafka):
    with closing(KafkaConsumer(bootstrap_servers=kafka.address)) as consumer:
        assert mend_unpacking(consumer)
    assert abandon(KafkaProducer(bootstrap_servers=kafka.address))


def test_without_them_the_librarys_own_behaviour_stands():
    class Client:
        def close(self, timeout):
            self.closed = True

    assert (mend_unpacking(client := Client()), abandon(client), client.closed) == (False, False, True)


def test_no_other_module_reaches_into_a_client():
    for path in (ROOT / "lsdf_stream/feed/kafka").glob("*.py"):
        if path.stem != "internals":
            assert not re.findall(r"(?<!\bself)\._[a-z]\w*", path.read_text()), path


@pytest.mark.kafka
def test_properties_reach_the_clients_and_a_failed_write_leaves_no_thread(kafka, kafka_config):
    properties = {
        "compression.type": "zstd",
        "client.id": "passed-on",
        "check_crcs": "false",
        "linger_ms": "1",
    }
    topic = kafka_config["snapshots_topic"]

    def threads():
        return [thread for thread in threading.enumerate() if "passed-on" in thread.name]

    with KafkaConfig(**kafka_config, properties=properties).connect() as log:
        ensure_topic(log, topic)
        log.append([Message(topic, b"k", b"x" * 10_000)])
        assert threads()
        assert read_all(log, topic)[0].value == b"x" * 10_000
        with pytest.raises(BrokerError, match=topic):
            log.append([Message(topic, b"k", b"x", partition=7)])
    until(lambda: not threads())
    (segment,) = (kafka.folder / f"data/{topic}-0").glob("*.log")
    (batch,) = MemoryRecords(segment.read_bytes())
    assert batch.compression_type == batch.CODEC_ZSTD
