import hashlib
import json
import struct
from contextlib import suppress

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra import numpy as npst

from lsdf_stream.errors import InputError
from lsdf_stream.formats.stored.checkpoint import Checkpoint, read_checkpoint, write_checkpoint
from lsdf_stream.service.saved import unpack

SCALARS = st.none() | st.booleans() | st.integers() | st.floats(allow_nan=False) | st.text(max_size=5)
JSON = st.recursive(
    SCALARS, lambda each: st.lists(each) | st.dictionaries(st.text(max_size=5), each), max_leaves=8
)
ARRAYS = npst.arrays(
    st.sampled_from(["<f8", ">f4", "<i8", "?", "<M8[us]"]), npst.array_shapes(min_dims=0, min_side=0)
)
TYPES = st.sampled_from(["<f8", "|b1", "|O8", "<U1", "<f3", "<M8[xx]", "|S999999", "|V8"])
SHAPES = st.lists(st.integers(-1, 3) | st.integers() | st.just(1 << 62), max_size=3) | st.just([1] * 99)
LAYOUTS = st.lists(st.tuples(st.text(max_size=2) | JSON, TYPES | JSON, SHAPES | JSON, JSON), max_size=3)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("checkpoint") / "a.checkpoint"


def sealed(header, body=b"", version=1, length=None):
    data = (
        struct.pack("<8sIQ", b"LSDFCKPT", version, len(header) if length is None else length) + header + body
    )
    return data + hashlib.sha256(data).digest()


def refusal(path, data):
    path.write_bytes(data)
    with pytest.raises(InputError) as caught:
        read_checkpoint(path)
    assert caught.value.place == str(path)
    return caught.value.reason


@given(st.dictionaries(st.text(), JSON, max_size=3), st.lists(ARRAYS, max_size=3))
def test_what_is_written_is_read_back(path, meta, some):
    views = [view for array in some for view in (array, array.T, array[::2] if array.ndim else array)]
    write_checkpoint(path, Checkpoint(meta, {str(k): view for k, view in enumerate(views)}))
    found = read_checkpoint(path)
    assert found.meta == meta
    for read, written in zip(found.arrays.values(), views, strict=True):
        np.testing.assert_array_equal(read, written, strict=True)


def test_every_truncation_and_every_flipped_byte_is_noticed(path):
    write_checkpoint(path, Checkpoint({"a": 1}, {"b": np.arange(3.0)}))
    data = path.read_bytes()
    for at in range(len(data)):
        assert refusal(path, data[:at]) == "corrupt"
        assert refusal(path, data[:at] + bytes([data[at] ^ 1]) + data[at + 1 :]) == "corrupt"


@given(st.binary(), st.binary(max_size=20), st.none() | st.integers(0, (1 << 64) - 1))
def test_arbitrary_bytes_are_refused_by_name_even_under_a_right_checksum(path, header, body, length):
    assert refusal(path, header) == "corrupt"
    assert refusal(path, sealed(header, body, length=length)) == "corrupt"


@given(
    JSON | st.fixed_dictionaries({"meta": st.just({}) | JSON, "arrays": LAYOUTS | JSON}), st.integers(0, 3)
)
def test_an_arbitrary_header_gives_nothing_but_a_named_rejection(path, header, words):
    path.write_bytes(sealed(json.dumps(header).encode(), bytes(8 * words)))
    with suppress(InputError):
        assert sum(array.nbytes for array in read_checkpoint(path).arrays.values()) <= 8 * words
    with pytest.raises(InputError):
        unpack(read_checkpoint(path), str(path))


def test_deep_nesting_is_damage_and_a_later_format_is_not(path):
    assert refusal(path, sealed(b"[" * 100_000)) == "corrupt"
    assert refusal(path, sealed(b"anything", version=2)) == "newer_format"


def test_objects_are_never_stored(path):
    with pytest.raises(TypeError, match="cannot store"):
        write_checkpoint(path, Checkpoint({}, {"a": np.array([object()])}))
