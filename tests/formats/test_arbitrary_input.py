"""Whatever arrives, a reader gives a result or a named rejection, and nothing else."""

import csv
import gzip
import io
import json
from contextlib import suppress

import msgspec
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lsdf_stream.errors import InputError
from lsdf_stream.formats.limits import DEFAULT_LIMITS
from lsdf_stream.formats.messages.snapshot import (
    REASONS,
    SnapshotDecoder,
    encode_binary,
    encode_json,
    to_blocks,
)
from lsdf_stream.formats.networks.branch_table import read_branch_table
from lsdf_stream.formats.options import Conventions
from lsdf_stream.formats.settings_file import read_settings
from lsdf_stream.formats.tables.sheets.cells import Cells
from lsdf_stream.formats.tags.assembler import Assembler
from lsdf_stream.formats.tags.readings import TagSettings, encode_tags
from lsdf_stream.formats.tags.tag_map import read_tag_map
from tests.support.tables import FEED, FEED_CSV, read, save

JSON, BINARY, TAG = next(encode_json(FEED, "g")), next(encode_binary(FEED, "g")), next(encode_tags(FEED))
LOCAL = TagSettings(timezone="Europe/Berlin", window_seconds=60, hold_seconds=300, missing_words=("-1",))

TELLING = [
    "",
    "1e999",
    "NaN",
    "topology",
    "closed/L1",
    "0001-01-01T00:00+23:59",
    "9999-12-31 23:59",
    "\ud800",
]
TIMES = st.from_regex(
    r"[0-9]{1,4}[-./][0-9]{1,2}[-./][0-9]{1,4}[T ]2?[0-9]:[0-9]{2}(Z|\+[0-9]{2})?", fullmatch=True
)
SCALARS = (
    st.none() | st.booleans() | st.floats() | st.text(max_size=6) | st.sampled_from(TELLING[:-1]) | TIMES
)


def trees(leaves):
    return st.recursive(
        SCALARS | leaves,
        lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(max_size=3), inner, max_size=3),
        max_leaves=5,
    )


@st.composite
def mangled(draw, data):
    """Nearly right, which gets further into a reader than noise does."""
    pieces = st.binary(max_size=3) | st.sampled_from([bytes([mark]) for mark in b',;"\n\r{}[]:/.-e09\\ '])
    for _ in range(draw(st.integers(1, 3))):
        start = draw(st.integers(0, len(data)))
        data = data[:start] + draw(pieces) + data[start + draw(st.sampled_from([0, 1, 1, 4, 30, 10**6])) :]
    return data


@st.composite
def altered(draw, body, values):
    """With one field, at any depth, replaced."""
    name = draw(st.sampled_from(list(body)))
    deeper = isinstance(body[name], dict) and body[name] and draw(st.booleans())
    return body | {name: draw(altered(body[name], values) if deeper else values)}


def json_like(message):
    values = trees(st.integers() | st.sampled_from([10**400, *TELLING]))
    bodies = altered(json.loads(message), values) | values
    return st.binary() | mangled(message) | bodies.map(lambda body: json.dumps(body).encode())


BINARY_LIKE = mangled(BINARY) | altered(
    msgspec.msgpack.decode(BINARY), trees(st.integers(-(2**63), 2**64 - 1) | st.binary(max_size=24))
).map(msgspec.msgpack.encode)


def check_named(error):
    assert error.reason in REASONS
    assert 0 < len(str(error).encode()) < 2000


def check_usable(blocks):
    for block in blocks:
        block.check_ids()
        assert not np.isinf(np.hstack([block.injections, block.flows])).any()
        assert set(block.closed[~np.isnan(block.closed)].tolist()) <= {0, 1}
        assert not np.isnat(block.timestamps).any()


@settings(max_examples=300)
@given(st.lists(json_like(JSON) | BINARY_LIKE, max_size=3), st.sampled_from([None, b"g", b"\xff"]))
def test_the_snapshot_decoder(values, key):
    decoder = SnapshotDecoder(conventions=Conventions(timezone="Europe/Berlin"))
    messages, errors = [decoder.decode(JSON)], []
    for value in values:
        try:
            messages.append(decoder.decode(value, key))
        except InputError as error:
            errors.append(error)
    for error in errors:
        check_named(error)
    check_usable(to_blocks(messages))


@settings(max_examples=300)
@given(st.lists(json_like(TAG), max_size=3))
def test_the_assembler(values):
    assembler, errors = Assembler(LOCAL), []
    for value in [*encode_tags(FEED), *values]:
        try:
            assembler.add(value)
        except InputError as error:
            errors.append(error)
    for error in errors:
        check_named(error)
    assembler = Assembler.restore(LOCAL, None, DEFAULT_LIMITS, *assembler.state())
    assembler.quiet([0])
    check_usable(assembler.take())


@given(st.data())
def test_the_state_of_the_assembler(data):
    assembler = Assembler(LOCAL)
    for message in encode_tags(FEED):
        assembler.add(message)
    meta, arrays = assembler.state()
    if data.draw(st.booleans()):
        meta = data.draw(altered(meta, trees(st.integers())))
    else:
        arrays = data.draw(altered(arrays, st.lists(st.integers(-99, 99), max_size=30).map(np.array)))
    with suppress(InputError):
        restored = Assembler.restore(LOCAL, None, DEFAULT_LIMITS, meta, arrays)
        restored.quiet([0])
        check_usable(restored.take())


def saved_by_pandas(writer):
    buffer = io.BytesIO()
    getattr(pd.read_csv(io.StringIO(FEED_CSV)), writer)(buffer)
    return buffer.getvalue()


LONG = b"timestamp;tag;value;quality\n25.10.2026 02:00;injection/A;1,5;Good\n25.10.2026 02:00;topology;x;\n"
FILES = {
    "wide": (lambda: FEED_CSV.encode(), read),
    "UTF-16": (lambda: FEED_CSV.encode("utf-16"), read),
    "gzip": (lambda: gzip.compress(FEED_CSV.encode(), mtime=0), read),
    "long": (lambda: LONG, lambda path: read(path, timezone="Europe/Berlin")),
    "JSON lines": (lambda: JSON + b"\n" + JSON, read),
    "tag lines": (lambda: TAG + b"\n" + TAG, read),
    "Parquet": (lambda: saved_by_pandas("to_parquet"), read),
    "xlsx": (lambda: saved_by_pandas("to_excel"), read),
    "tag map": (lambda: b'tag,quantity,id,sign,scale\nG,load,A,1,0.5\n"P",closed,L1,,\n', read_tag_map),
    "branch table": (lambda: b"branch,from_bus,to_bus,r_pu,x_pu,closed\nL,A,B,0.1,1,on\n", read_branch_table),
    "settings": (lambda: b"a:\n  b: [1, 2]\n  c: &x 'y'\nd: *x\n", read_settings),
}


@pytest.mark.parametrize("kind", FILES)
def test_a_file(tmp_path, kind):
    content, reader = FILES[kind]

    @given(mangled(content()))
    def check(data):
        try:
            reader(save(tmp_path, data))
        except InputError as error:
            place = error.place
        else:
            return
        assert place.startswith(str(tmp_path))

    check()


@settings(max_examples=500)
@given(
    st.lists(st.lists(st.text('a1 ,"', max_size=3) | st.just('"a,\n"'), min_size=2, max_size=2), min_size=1)
)
def test_the_fast_split_agrees_with_pythons_csv_or_declines(rows):
    text = "".join(",".join(row) + "\n" for row in rows)
    if (cells := Cells.of_lines(text.encode(), ",")) is not None:
        texts, which = cells.distinct()
        expected = [
            [cell.strip() for cell in row] for row in csv.reader(io.StringIO(text), skipinitialspace=True)
        ]
        assert np.array(texts)[which].tolist() == expected
