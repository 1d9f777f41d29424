import json
import struct
import tracemalloc

import msgspec
import numpy as np
import pytest

from lsdf_stream.errors import InputError
from lsdf_stream.formats.limits import Limits
from lsdf_stream.formats.messages.snapshot import SnapshotDecoder, encode_binary, encode_json, to_blocks
from lsdf_stream.formats.options import Conventions
from tests.support.tables import FEED, contents, random_feed, with_blanks

NOON = "2026-03-01T12:00:00Z"
BODY = {"grid": "north", "timestamp": NOON, "injection": {"A": 100.0, "B": -90}, "flow_from": {"L1": 100}}
VALUES = {"injection/A": 100, "injection/B": -90, "flow_from/L1": 100}
PACKED = {
    "format": 1,
    "grid": "north",
    "timestamp": 1_772_366_400_000_000,
    "injection": {"ids": ["A", "B"], "values": struct.pack("<2d", 100, -90)},
    "flow_from": {"ids": ["L1"], "values": struct.pack("<f", 100)},
}


def text(**changes):
    return json.dumps(BODY | changes).encode()


def binary(**changes):
    return msgspec.msgpack.encode(PACKED | changes)


def decode(*values, **options):
    decoder = SnapshotDecoder(**options)
    return contents(*to_blocks([decoder.decode(value) for value in values]))


@pytest.mark.parametrize(
    "message",
    [
        text(),
        binary(),
        b"\xef\xbb\xbf " + text(),
        text(source={"ems": [1, 2]}),
        binary(source={"ems": [1, 2]}),
        text(flow_to=None, closed=None, topology=""),
        text(timestamp=1772366400000),
        text(flow_from={"L1": "100.0"}),
        *(
            text(flow_to={"L1": missing})
            for missing in (None, float("nan"), float("-inf"), "NaN", "Infinity", "I/O Timeout")
        ),
    ],
)
def test_a_message_gives_its_values(message):
    assert decode(message) == [(NOON, VALUES)]


def test_statuses_and_labels():
    ((_, values),) = decode(text(closed={"a": True, "b": 0, "c": "open", "d": None}, topology=7))
    assert values == VALUES | {"closed/a": 1, "closed/b": 0, "closed/c": 0, "topology": "7"}


def test_an_id_that_reads_like_a_non_finite_number_stays_as_typed():
    ((_, values),) = decode(text(injection={'\\"NaN': 1, "-Infinity": 2, "B": float("nan")}))
    assert values == {'injection/\\"NaN': 1, "injection/-Infinity": 2, "flow_from/L1": 100}


def test_a_time_without_a_zone_is_in_the_configured_one():
    berlin = Conventions(timezone="Europe/Berlin")
    assert decode(text(timestamp="2026-03-01 13:00"), conventions=berlin) == [(NOON, VALUES)]
    with pytest.raises(InputError, match="happens twice"):
        decode(text(timestamp="2026-10-25 02:30"), conventions=berlin)


@pytest.mark.parametrize("encode", [encode_json, encode_binary])
def test_what_is_encoded_decodes_exactly(encode):
    feeds = FEED, with_blanks(random_feed(20), 0.1), FEED
    assert decode(*(message for feed in feeds for message in encode(feed, "g"))) == contents(*feeds)


def test_absent_and_reordered_ids_keep_their_values_and_share_one_layout():
    feed, random = with_blanks(random_feed(200), 0.03), np.random.default_rng(0)
    decoder, messages = SnapshotDecoder(), []
    for message in encode_json(feed, "g"):
        body = json.loads(message)
        for name in ("injection", "flow_from", "flow_to"):
            section = body[name]
            body[name] = {k: section[k] for k in random.permutation(list(section)) if section[k] is not None}
        messages.append(decoder.decode(json.dumps(body).encode()))
    assert contents(*to_blocks(messages)) == contents(feed)
    assert len({id(message.layout) for message in messages}) < 10


def test_ids_of_earlier_messages_do_not_count_against_the_limit():
    first, second = (text(injection=dict.fromkeys(ids, 1)) for ids in ("ABCDEFGHIJ", "BCDEFGHIJK"))
    assert [len(values) for _, values in decode(first, second, limits=Limits(max_buses=10))] == [11, 11]


def test_the_key_or_the_field_names_the_grid():
    decoder = SnapshotDecoder()
    assert decoder.decode(text(grid=None), "Süd".encode()).grid == "Süd"
    assert decoder.decode(binary(), b"north").grid == "north"
    for key in (b"south", b"\xff"):
        with pytest.raises(InputError, match="the key is"):
            decoder.decode(text(), key)


REFUSED = [
    (None, "empty"),
    (text(injection={}, flow_from={}), "empty"),
    (b"hello", "malformed"),
    (text()[:-1], "malformed"),
    (text().replace(b"L1", b"\xff"), "malformed"),
    (binary()[:-1], "malformed"),
    (b"[1]", "invalid_field"),
    (text(injection=[1]), "invalid_field"),
    (text(injection={"A": "lots"}), "invalid_field"),
    (text(injection={"A": True}), "invalid_field"),
    (text(closed={"L1": 2}), "invalid_field"),
    (binary(closed={"ids": ["L1"], "values": struct.pack("<d", 0.5)}), "invalid_field"),
    (binary(flow_to={"ids": ["L1"], "values": b"123"}), "invalid_field"),
    (binary(flow_to={"ids": [1], "values": b"1234"}), "invalid_field"),
    (text(timestamp="yesterday"), "invalid_timestamp"),
    (binary(timestamp=2**62), "invalid_timestamp"),
    (binary(timestamp=1_772_366_400_000), "invalid_timestamp"),
    (text(injection={"": 1}), "invalid_id"),
    (text(injection={"a\nb": 1}), "invalid_id"),
    (text(injection={"a" * 257: 1}), "invalid_id"),
    (text(topology="a\0"), "invalid_id"),
    (binary(flow_to={"ids": ["L1", "L1"], "values": bytes(8)}), "invalid_id"),
    (text(grid=None), "invalid_grid"),
    (text(grid="g" * 129), "invalid_grid"),
    (binary(format=2, injection="laid out anew"), "unknown_format"),
    (text(extra=json.loads("[" * 16 + "]" * 16)), "too_deep"),
    (b"\x81\xa1x" + b"\x91" * 100_000, "too_deep"),
    (text(injection=dict.fromkeys(range(20_001), 0)), "too_many_ids"),
]


@pytest.mark.parametrize(("message", "reason"), REFUSED, ids=[reason for _, reason in REFUSED])
def test_a_wrong_message_is_refused_by_name_and_leaves_no_trace(message, reason):
    decoder = SnapshotDecoder()
    with pytest.raises(InputError) as refusal:
        decoder.decode(message)
    assert refusal.value.reason == reason
    assert contents(*to_blocks([decoder.decode(text())])) == [(NOON, VALUES)]


def test_brackets_in_ids_are_not_nesting():
    assert len(decode(text(injection={f'[{{\\"{k}': 1 for k in range(40)}))[0][1]) == 41


@pytest.mark.parametrize(
    ("message", "reason"),
    [
        (lambda: b" " * (16 << 20) + text(), "too_large"),
        (lambda: text(extra=[0] * 2_000_000), "too_many_ids"),
        (lambda: binary(injection={"ids": ["ab"] * 2_000_000, "values": b""}), "too_many_ids"),
    ],
)
def test_a_limit_refuses_before_anything_large_is_built(message, reason):
    message = message()
    tracemalloc.start()
    with pytest.raises(InputError) as refusal:
        SnapshotDecoder().decode(message)
    _, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert refusal.value.reason == reason
    assert peak < 1.5 * len(message)
