"""One Apache Kafka for the whole test run, and fresh names on it for each test."""

import os
import uuid

import pytest

from lsdf_stream.config import KafkaConfig
from tests.support.kafka_broker import Broker
from tests.support.maven import KafkaUnavailableError, kafka_jars
from tests.support.service import Driver


def require_kafka(download=kafka_jars):
    try:
        download()
    except KafkaUnavailableError as error:
        (pytest.fail if os.environ.get("CI") else pytest.skip)(str(error))


def fresh_names(address):
    """The `kafka` section of a configuration that shares nothing with any other."""
    name = uuid.uuid4().hex[:8]
    topics = {f"{kind}_topic": f"{name}.{kind}" for kind in ("snapshots", "factors", "events", "dead_letter")}
    return {"bootstrap_servers": address, "group_id": name, **topics}


@pytest.fixture(scope="session")
def kafka(tmp_path_factory):
    require_kafka()
    with Broker(tmp_path_factory.mktemp("kafka")) as broker:
        yield broker


@pytest.fixture
def kafka_config(kafka):
    return fresh_names(kafka.address)


@pytest.fixture
def on_kafka(tmp_path, kafka_config):
    with KafkaConfig(**kafka_config).connect() as log:
        yield Driver(tmp_path, log, kafka=kafka_config)
