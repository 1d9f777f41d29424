"""Schema Registry's wire format, as confluent-kafka's serializers write it.

One test runs Apicurio Registry. The others use a stand-in, which has GUIDs and can fail on request.
"""

import json
import re
import signal
import sys
import uuid
from dataclasses import replace
from datetime import datetime
from urllib.parse import unquote

import pytest
from confluent_kafka.schema_registry import (
    Schema,
    SchemaReference,
    SchemaRegistryClient,
    header_schema_id_serializer,
)
from confluent_kafka.schema_registry.avro import AvroSerializer
from confluent_kafka.schema_registry.json_schema import JSONSerializer
from confluent_kafka.serialization import MessageField, SerializationContext

from lsdf_stream.config import Config
from lsdf_stream.errors import InputError
from lsdf_stream.feed.http import basic
from lsdf_stream.feed.log import Message, Record, ensure_topic
from lsdf_stream.formats.messages.snapshot import encode_json
from lsdf_stream.formats.tags.readings import encode_tags
from lsdf_stream.service.schemas.unframing import Unframer
from tests.support.apicurio import Apicurio
from tests.support.kafka_fixtures import require_kafka
from tests.support.maven import apicurio_archive
from tests.support.service import ROOT, Driver, assert_sums_of, mesh, saved_learners
from tests.support.service_mocks import answering

SNAPSHOT = json.loads(re.search(r"```avsc\n(.*?)```", (ROOT / "docs/feed.md").read_text(), re.DOTALL)[1])
TIME = {"type": "long", "logicalType": "timestamp-millis"}
QUALITY = {"type": "enum", "name": "Quality", "symbols": ["good", "bad"]}


def record_of(name, **fields):
    return {"type": "record", "name": name, "fields": [{"name": k, "type": v} for k, v in fields.items()]}


class Registry:
    def __init__(self):
        self.schemas, self.subjects, self.failure = [], {}, None

    def answer(self, path, authorization, body):
        if self.failure:
            return self.failure
        if authorization != basic("user", "secret"):
            return 401, {"error_code": 401}
        match [unquote(step) for step in path.partition("?")[0].split("/")[1:]]:
            case ["subjects", subject, "versions"]:
                self.schemas.append(
                    json.loads(body) | {"id": len(self.schemas) + 1, "guid": str(uuid.uuid4())}
                )
                self.subjects[subject] = self.schemas[-1] | {"subject": subject, "version": 1}
                return 200, self.schemas[-1]
            case ["subjects", subject, "versions", _]:
                return 200, self.subjects[subject]
            case ["schemas", kind, name]:
                found = [one for one in self.schemas if str(one[kind[:-1]]) == name]
                return (
                    (200, found[0]) if found else (404, {"error_code": 40403, "message": "Schema not found"})
                )
        return 404, {"error_code": 404, "message": "HTTP 404 Not Found"}


@pytest.fixture
def registry():
    registry = Registry()
    with answering(registry.answer) as url:
        registry.settings = {"url": url, "username": "user", "password": "secret"}
        registry.client = SchemaRegistryClient({"url": url, "basic.auth.user.info": "user:secret"})
        yield registry


def serializer(kind, registry, schema, **options):
    schema = schema if isinstance(schema, Schema) else json.dumps(schema)
    conf = {"subject.name.strategy.type": "TOPIC", **options}
    return kind(schema_registry_client=registry.client, schema_str=schema, conf=conf)


def framed(topic, bodies, value, key=None, partition=0):
    for body in bodies:
        context = SerializationContext(topic, MessageField.VALUE, [])
        name = key("north", SerializationContext(topic, MessageField.KEY)) if key else b"north"
        yield Message(topic, name, value(body, context), context.headers, partition)


def as_avro(texts):
    return [
        (body := json.loads(text)) | {"timestamp": datetime.fromisoformat(body["timestamp"])}
        for text in texts
    ]


@pytest.mark.kafka
def test_snapshots_in_every_framing_are_learned_and_a_registry_outage_loses_none(on_kafka, registry):
    driver, stream, topic = on_kafka, mesh(200), on_kafka.config.kafka.snapshots_topic
    driver.settings["schema_registry"] = registry.settings
    texts = list(encode_json(stream, "north"))
    in_header = {"schema.id.serializer": header_schema_id_serializer}
    as_json = serializer(JSONSerializer, registry, {"title": "Snapshot", "type": "object"})
    avro, key = serializer(AvroSerializer, registry, SNAPSHOT), serializer(AvroSerializer, registry, "string")
    messages = [
        *(Message(topic, b"north", text, partition=0) for text in texts[:20]),
        *framed(topic, map(json.loads, texts[20:80]), as_json),
        *framed(topic, [body | {"grid": None} for body in as_avro(texts[80:140])], avro, key),
        *framed(topic, as_avro(texts[140:]), serializer(AvroSerializer, registry, SNAPSHOT, **in_header)),
    ]
    assert (messages[20].value[0], messages[80].key[0], messages[140].headers[0][0]) == (
        0,
        0,
        "__value_schema_id",
    )
    ensure_topic(driver.log, topic, 2)
    driver.log.append(messages)
    registry.failure = 503, {}
    with driver.running():
        assert "partition 0, offset 20 waits for its schema" in driver.problem("input")
        driver.put(mesh(50), "south", 1)
        driver.until(lambda: driver.learned("south") == 50)
    registry.failure = 404, {"error_code": 404}
    with driver.running():
        assert "answers 404" in driver.problem("input")
        registry.failure = None
        driver.settle()
    assert driver.dead_letters() == []
    assert_sums_of(saved_learners(driver.config)["north"], stream)


@pytest.fixture
def apicurio(tmp_path):
    require_kafka(apicurio_archive)
    with Apicurio(tmp_path / "apicurio") as registry:
        registry.client = SchemaRegistryClient({"url": registry.url})
        yield registry


@pytest.mark.kafka
def test_a_real_registry_gives_its_schemas_and_its_silence_loses_nothing(on_kafka, apicurio):
    driver, stream, topic = on_kafka, mesh(150), on_kafka.config.kafka.snapshots_topic
    driver.settings["schema_registry"] = {"url": apicurio.url}
    driver.settings["kafka"]["timeout_seconds"] = 5
    texts, register = list(encode_json(stream, "north")), apicurio.client.register_schema
    register("quality", Schema(json.dumps(QUALITY), "AVRO"))
    wider = SNAPSHOT | {"fields": [*SNAPSHOT["fields"], {"name": "quality", "type": "Quality"}]}
    referring = Schema(json.dumps(wider), "AVRO", [SchemaReference("Quality", "quality", 1)])
    as_json = {"$schema": "http://json-schema.org/draft-07/schema#", "title": "Snapshot", "type": "object"}
    protobuf = register("other", Schema('syntax = "proto3"; message A { int32 a = 1; }', "PROTOBUF"))
    key = serializer(AvroSerializer, apicurio, "string")
    # A subject holds one kind of schema, so each has a subject of its own.
    sent = [
        *framed("avro", as_avro(texts[:50]), serializer(AvroSerializer, apicurio, SNAPSHOT), key),
        *framed("json", map(json.loads, texts[50:100]), serializer(JSONSerializer, apicurio, as_json)),
        *framed(
            "referring",
            [body | {"quality": "good"} for body in as_avro(texts[100:])],
            serializer(AvroSerializer, apicurio, referring),
        ),
        *(Message(topic, b"north", b"\0" + number.to_bytes(4) + b"\0\x08\1") for number in (protobuf, 99)),
    ]
    ensure_topic(driver.log, topic)
    driver.log.append([message._replace(topic=topic) for message in sent])
    apicurio.process.send_signal(signal.SIGSTOP)
    with driver.running():
        assert "offset 0 waits for its schema" in driver.problem("input")
        apicurio.process.send_signal(signal.SIGCONT)
        driver.settle()
    assert [headers["lsdf-cause"] for headers, _ in driver.dead_letters()] == [
        f"the message has schema {protobuf}: Protobuf is not supported; send JSON or Avro",
        "the message has schema 99: the registry does not have it",
    ]
    assert_sums_of(saved_learners(driver.config)["north"], stream)


@pytest.mark.parametrize("source", ["registry", "files", "json"])
def test_tags_are_read_with_a_registry_with_files_and_as_json_with_neither(source, registry, tmp_path):
    stream, reading = replace(mesh(30), switches=()), {"tag": "string", "timestamp": TIME, "value": "double"}
    driver, bodies = (
        Driver(tmp_path, tags={"grid": "north", "idle_seconds": 0.1}),
        as_avro(encode_tags(stream)),
    )
    if source == "registry":
        registry.client.register_schema("a/quality", Schema(json.dumps(QUALITY), "AVRO"))
        text = json.dumps(record_of("Reading", **reading, quality="Quality"))
        value = serializer(
            AvroSerializer, registry, Schema(text, "AVRO", [SchemaReference("Quality", "a/quality", 1)])
        )
        driver.settings["schema_registry"] = registry.settings
    elif source == "files":
        value = serializer(
            AvroSerializer, registry, schema := record_of("Reading", **reading, quality=QUALITY)
        )
        (tmp_path / "reading.avsc").write_text(json.dumps(schema))
        driver.settings["schema_registry"] = {"schemas": {"1": tmp_path / "reading.avsc"}}
    else:
        value = serializer(JSONSerializer, registry, {"title": "Reading", "type": "object"})
        bodies = map(json.loads, encode_tags(stream))
    ensure_topic(driver.log, "lsdf.snapshots")
    driver.log.append(list(framed("lsdf.snapshots", bodies, value)))
    with driver.running():
        driver.until(lambda: driver.learned() == 30)
    assert_sums_of(saved_learners(driver.config)["north"], stream)


@pytest.mark.parametrize(
    ("schema", "payload", "reason", "cause"),
    [
        (
            {"schemaType": "PROTOBUF", "schema": 'syntax = "proto3";'},
            b"\0\x08",
            "unknown_format",
            "Protobuf is not",
        ),
        (None, b"{}", "unknown_format", "schema 1: the registry does not have it"),
        ({"schema": "{"}, b"", "unknown_format", "no Avro schema"),
        ({"schema": json.dumps(SNAPSHOT)}, b"\x02\x7f", "malformed", "does not fit its schema"),
        ({"schema": '"int"'}, b"\x02more", "malformed", "4 bytes more"),
        (
            {"schema": json.dumps(record_of("Chain", next=["null", "Chain"]))},
            b"\x02" * 99_999,
            "too_deep",
            "nests",
        ),
        (
            {"schema": '{"type": "array", "items": "null"}'},
            b"\xfe" * 8 + b"\x01",
            "unknown_format",
            "hold nothing",
        ),
    ],
    ids=["protobuf", "unknown", "no schema", "cut", "long", "recursive", "empty items"],
)
def test_what_can_never_be_read_is_refused_by_name(schema, payload, reason, cause, registry):
    registry.schemas += [schema | {"id": 1}] if schema else []
    unframer, record = (
        Unframer(Config(schema_registry=registry.settings)),
        Record(0, 0, None, b"\0\0\0\0\1" + payload),
    )
    assert unframer.prepare([record]) == (1, None)
    with pytest.raises(InputError, match=cause) as caught:
        unframer.value(record)
    assert caught.value.reason == reason


def test_without_a_source_of_schemas_a_binary_frame_says_what_to_set():
    with pytest.raises(InputError, match=r"schema 7.*schema_registry\.url.*Protobuf"):
        Unframer(Config()).value(Record(0, 0, None, b"\0\0\0\0\7\x0anorth"))


def test_a_wrong_password_or_a_missing_extra_makes_the_message_wait(registry, monkeypatch):
    registry.schemas.append({"id": 1, "schema": '"int"'})
    records = [Record(0, 0, None, b"{}"), Record(0, 1, None, b"\0\0\0\0\1\2")]
    monkeypatch.setitem(sys.modules, "fastavro", None)
    for password, cause in (("wrong", "answers 401"), ("secret", "lsdf-stream[avro]")):
        count, why = Unframer(Config(schema_registry=registry.settings | {"password": password})).prepare(
            records
        )
        assert (count, cause in why) == (1, True)
