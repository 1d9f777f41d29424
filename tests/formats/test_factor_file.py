import io
import json
from dataclasses import fields, replace
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lsdf_stream import InputError, UnsupportedError, fit, read_factors, write_factors
from lsdf_stream.formats.stored.factor_file import decode_factors, encode_factors
from tests.support.dc_grids import DcGrid
from tests.support.learning import flow_error
from tests.support.scenarios import injections_at, simulated, unseen

META = {"format": 1, "grid": "north", "version": 3, "method": "plain", "topology": "base", "snapshots": 9}


@cache
def learned(method="anchored"):
    run = simulated("case30", 600)
    return fit(run.measured, run.network if method == "anchored" else None, grid="Süd 380")


def foreign(**changes):
    """A file with only what the contract asks for. None leaves an array out."""
    arrays = {
        "factors": np.eye(2),
        "offset": np.zeros(2),
        "rows": np.array(["flow_from/L1", "flow_to/L1"]),
        "buses": np.array(["A", "B"]),
        "meta": json.dumps(META),
    } | changes
    np.savez(file := io.BytesIO(), **{name: array for name, array in arrays.items() if array is not None})
    return file.getvalue()


@pytest.mark.parametrize("method", ["plain", "anchored"])
def test_numpy_alone_opens_the_file_and_predicts_with_it(tmp_path, method):
    write_factors(learned(method), tmp_path / "f.npz")
    other = unseen("case30")
    with np.load(tmp_path / "f.npz", allow_pickle=False) as archive:
        file = dict(archive)
    injections = other.injections[:, [other.buses.index(bus) for bus in file["buses"]]]
    flows = other.flows[:, [other.rows.index(row) for row in file["rows"]]]
    assert np.abs(injections @ file["factors"].T + file["offset"] - flows).mean() < 0.01
    assert file["offset"].any() == (method == "anchored")
    meta = json.loads(str(file["meta"]))
    assert meta.keys() >= META.keys()
    assert (meta["grid"], meta["method"], meta["snapshots"]) == ("Süd 380", method, 600)


@pytest.mark.parametrize("method", ["plain", "anchored"])
def test_a_set_read_back_is_the_same_and_gives_the_same_answers(tmp_path, method):
    written = replace(learned(method), warnings=("A doubt.",))
    write_factors(written, str(tmp_path / "no-suffix"))
    read = read_factors(str(tmp_path / "no-suffix"))
    for field in fields(written):
        if not field.name.startswith("_"):
            np.testing.assert_equal(getattr(read, field.name), getattr(written, field.name))
    for sink in written.buses:
        got, wanted = (each.transfer("7", sink, extrapolate=True) for each in (read, written))
        assert (got.basis, got.flows) == (wanted.basis, pytest.approx(wanted.flows))
    assert read.predict(injections_at(unseen("case30"))).basis == "data"


def test_awkward_ids_come_back_as_they_were():
    ids = ("007", "7", "Süd 380", " a/b,c ")
    factors = fit(replace(DcGrid.meshed(4).stream((20,)), buses=ids))
    assert decode_factors(encode_factors(factors), "feed").buses == factors.buses
    assert set(factors.buses) == set(ids)


def test_the_compact_form_is_smaller_and_predicts_as_well():
    full, compact = encode_factors(learned()), encode_factors(learned(), compact=True)
    assert len(full) - len(compact) >= 4 * learned().factors.size
    error = flow_error(decode_factors(compact, "feed"), unseen("case30"))
    assert error == pytest.approx(flow_error(learned(), unseen("case30")), rel=0.01)


def test_the_compact_form_does_not_round_factors_that_are_exact():
    grid = DcGrid.meshed(6)
    factors = decode_factors(encode_factors(fit(grid.stream((300,))), compact=True), "feed")
    assert flow_error(factors, grid.stream((20,), seed=1)) < 1e-9


def test_a_file_with_the_contracts_arrays_alone_is_read_but_vouches_for_nothing():
    factors = decode_factors(foreign(), "f.npz")
    answer = factors.predict({"A": 100, "B": -90})
    assert (answer.flows, answer.basis) == ({"flow_from/L1": 100, "flow_to/L1": -90}, "unsupported")
    assert (factors.grid, factors.version) == ("north", 3)
    with pytest.raises(UnsupportedError):
        factors.transfer("A", "B")


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (b"", "not an .npz"),
        (b"timestamp,injection/A\n", "not an .npz"),
        (foreign()[:-30], "not a whole factor file"),
        (foreign(offset=None), "lacks 'offset'"),
        (foreign(offset=np.zeros(3)), r"offset has shape \(3,\)"),
        (foreign(factors=np.full((2, 2), np.nan)), "factors holds a value that is not finite"),
        (foreign(factors=np.full((2, 2), "x")), "not a whole factor file"),
        (foreign(buses=np.array(["A", None])), "pickle"),
        (foreign(buses=np.array(["A", "A"])), "'A'"),
        (foreign(bounds=np.array([np.nan, -1])), "bounds"),
        (foreign(meta="{"), "not a whole factor file"),
        (foreign(meta="[]"), "not a whole factor file"),
        (foreign(meta=json.dumps(META | {"format": 2})), "format is 2.*upgrade"),
        (foreign(meta=json.dumps(META | {"method": "magic"})), "method"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_damaged_file_is_refused_with_its_name_and_the_cause(data, message):
    with pytest.raises(InputError, match=rf"^f\.npz: .*{message}"):
        decode_factors(data, "f.npz")


@cache
def small_file():
    grid = DcGrid.meshed(3)
    return encode_factors(fit(grid.stream((40,)), grid.network))


@settings(max_examples=300)
@given(where=st.floats(0, 1, exclude_max=True), bits=st.integers(1, 255))
def test_a_changed_byte_is_refused_or_changes_nothing(where, bits):
    data = bytearray(small_file())
    data[int(where * len(data))] ^= bits
    try:
        read = decode_factors(bytes(data), "f.npz")
    except InputError:
        return
    whole = decode_factors(small_file(), "f.npz")
    np.testing.assert_equal(
        [read.factors, read.offset, read.rows, read.buses],
        [whole.factors, whole.offset, whole.rows, whole.buses],
    )
