"""A historian's messages and files, on Apache Kafka."""

import json
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest

from lsdf_stream.config import load_config
from lsdf_stream.feed.log import Message, ensure_topic
from lsdf_stream.formats.messages.snapshot import SnapshotDecoder, to_blocks
from lsdf_stream.formats.tables.writer import write_snapshots
from lsdf_stream.model.snapshots import format_time
from lsdf_stream.service.commands import request
from lsdf_stream.service.sender import send_messages
from tests.support.service import Driver, Instance, lsdf_stream, mesh, predict, write_config
from tests.support.tables import FEED, contents, save

pytestmark = pytest.mark.kafka


def test_nested_readings_with_an_idle_unit_are_learned_and_what_is_left_out_is_logged(kafka_config, tmp_path):
    feed = replace(mesh(80), switches=())
    first = feed.column_names()[0]
    tag_map = (
        f"tag,quantity,id,default\n{first},injection,{feed.buses[0]},\nPEAKER,generation,{feed.buses[0]},0"
    )
    tags = {
        "grid": "north",
        "tag_field": "Name",
        "idle_seconds": 0.5,
        "tag_map": str(save(tmp_path, tag_map)),
    }
    path = write_config(tmp_path, kafka=kafka_config, tags=tags)
    config = load_config(path)

    def message(time, row):
        items = [
            {
                "Name": name,
                "WebId": "x",
                "Items": [{"Timestamp": format_time(time), "Value": value, "Good": True}],
            }
            for name, value in zip(feed.column_names(), row.tolist(), strict=True)
        ]
        return Message(config.kafka.snapshots_topic, None, json.dumps({"Items": items}).encode())

    with config.kafka.connect() as log:
        ensure_topic(log, config.kafka.snapshots_topic, 1)
        send_messages(log, map(message, feed.timestamps, feed.table()))
        with Instance(path) as instance:
            instance.until(lambda: instance.learned == {"north": len(feed)})
            request(config, log, "north", "solve", 60)
            instance.stop()
        factors = Driver(tmp_path, log, kafka=kafka_config).newest().factors
    assert instance.output.read_text().count("fields were left out: 'WebId'") == 1
    expected = feed.injections @ np.linalg.lstsq(feed.injections, feed.flows, rcond=None)[0]
    np.testing.assert_allclose(predict(factors, feed), expected, atol=0.005)


def test_send_merges_files_over_a_time_range(kafka_config, tmp_path):
    feed = replace(FEED, controls=("PST",), control_values=[[1], [2], [3]])
    write_snapshots(tmp_path / "a.csv", [replace(feed, rows=(), flows=feed.flows[:, :0])])
    write_snapshots(tmp_path / "b.parquet", [replace(FEED, buses=(), injections=feed.flows[:, :0])])
    path = write_config(tmp_path, kafka=kafka_config)
    flags = ("--config", path, "--grid", "north", "--format", "binary", "--from", "2026-03-13T12:05")
    done = lsdf_stream("send", tmp_path / "a.csv", tmp_path / "b.parquet", *flags)
    assert "Sent 2 snapshots" in done.stdout, done.stderr
    kafka, records = load_config(path).kafka, []
    with kafka.connect() as log, closing(log.cursor(kafka.snapshots_topic)) as cursor:
        cursor.seek({0: 0})
        for _ in range(100):
            if len(records := [*records, *cursor.read(0.2)]) >= 2:
                break
    decoder = SnapshotDecoder()
    assert contents(*to_blocks([decoder.decode(record.value) for record in records])) == contents(feed[1:])
