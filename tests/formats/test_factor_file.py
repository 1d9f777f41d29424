import io
import json
import re
from dataclasses import fields, is_dataclass, replace
from functools import cache

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from lsdf_stream import (
    Branch,
    InputError,
    LsdfError,
    Network,
    UnsupportedError,
    fit,
    read_factors,
    write_factors,
)
from lsdf_stream.formats.stored.factor_file import decode_factors, encode_factors
from lsdf_stream.model.disputes import Disputes
from lsdf_stream.model.network import Switch
from tests.support.dc_grids import DcGrid
from tests.support.learning import flow_error
from tests.support.scenarios import simulated, unseen
from tests.support.stored_sets import LOOP, stored_sets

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


def assert_same(read, written):
    assert type(read) is type(written) or not is_dataclass(written)
    if is_dataclass(written):
        for field in fields(written):
            assert_same(getattr(read, field.name), getattr(written, field.name))
    else:
        np.testing.assert_equal(read, written)


def all_answers(factors):
    """What each kind of question gives, as numbers and words, or why it is refused."""
    (source, *_, sink), branch = factors.buses, factors.rows[1].partition("/")[2]
    ratings = {row.partition("/")[2]: 500.0 for row in factors.rows}
    questions = [
        lambda: factors.predict(controls=dict.fromkeys(factors.controls, 3.0)),
        lambda: factors.transfer(source, sink, 10),
        lambda: factors.transfer(source, sink, 10, outage=branch),
        lambda: factors.post_outage_flows(branch=branch),
        lambda: factors.screen(ratings=ratings).to_pandas().to_dict(),
        lambda: factors.loadings().to_pandas().to_dict(),
        lambda: factors.transfer_capacity(source, sink, ratings=ratings),
        lambda: factors.relief(branch),
        lambda: factors.parameter_table().to_dict(),
    ]
    for question in questions:
        try:
            answer = repr(question())
        except LsdfError as refusal:
            answer = str(refusal)
        yield re.sub(r"-?\d+\.\d+(e.\d+)?", lambda number: str(round(float(number[0]), 5) + 0), answer)


def test_a_set_read_back_is_the_same_and_gives_the_same_answers(tmp_path):
    for name, factors in (stored_sets() | {"AC": replace(learned(), warnings=("A doubt.",))}).items():
        write_factors(factors, str(tmp_path / name))
        read = read_factors(str(tmp_path / name))
        assert_same(read, factors)
        assert list(all_answers(read)) == list(all_answers(factors)), name


def test_the_contracts_arrays_give_the_effect_of_a_control():
    with np.load(io.BytesIO(encode_factors(stored_sets()["controlled"]))) as file:
        assert file["controls"].tolist() == ["T"]
        np.testing.assert_allclose(file["control_factors"][:, 0], LOOP, atol=1e-6)
        np.testing.assert_allclose(file["offset"], LOOP * file["control_values"], atol=1e-6)


def test_the_keys_of_the_stored_network_and_disputes_stay_as_they_are():
    def keys(kind):
        return {field.name for field in fields(kind)}

    assert keys(Network) >= {"branches", "fused", "slack_buses", "internal_buses", "switches", "coordinates"}
    assert keys(Network) >= {"bus_aliases", "branch_aliases"}
    assert keys(Branch) >= {"id", "from_bus", "to_bus", "r_pu", "x_pu", "shift_degrees", "closed", "name"}
    assert keys(Branch) >= {"rating_mw", "transformer", "degrees_per_tap", "tap_position"}
    assert keys(Switch) >= {"id", "from_bus", "to_bus", "closed", "name"}
    assert keys(Disputes) >= {"branches", "buses"}


@pytest.mark.parametrize(
    ("name", "array", "value", "message"),
    [
        ("controlled", "control_factors", np.zeros(3), r"control_factors has shape \(3,\)"),
        ("controlled", "control_values", None, "lacks 'control_values'"),
        ("plain", "operating_flows", np.full(16, np.nan), "operating_flows holds a value that is not finite"),
        ("anchored", "parameter_branches", np.array(["L0"]), "not the network's branches"),
        ("anchored", "parameter_x_pu", np.zeros(8), "parameter_x_pu holds a zero"),
        ("anchored", "uncertainty_draws", np.zeros((0, 8)), "uncertainty_draws has shape"),
        ("anchored", "full_network", np.frombuffer(b'{"branches": []}', np.uint8), "in full_network"),
        ("disputed", "disputes", np.frombuffer(b"[", np.uint8), "in disputes"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_damaged_optional_array_is_named(name, array, value, message):
    with np.load(io.BytesIO(encode_factors(stored_sets()[name]))) as file:
        data = foreign(**dict(file) | {array: value})
    with pytest.raises(InputError, match=rf"^f\.npz: .*{message}"):
        decode_factors(data, "f.npz")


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
