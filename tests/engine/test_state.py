"""The stored form of a learner: complete, independent of field names, and readable by later releases."""

import json
import zipfile
from dataclasses import dataclass, field, fields, is_dataclass, replace
from pathlib import Path
from typing import get_args, get_origin, get_type_hints

import numpy as np
import pytest

from lsdf_stream import InputError, Network
from lsdf_stream.engine.learner import Learner
from lsdf_stream.engine.settings import Settings
from lsdf_stream.engine.state.codec import Decoder, Encoder
from lsdf_stream.engine.state.grid_state import GridState
from lsdf_stream.engine.state.schema import FORMAT, SCHEMA
from lsdf_stream.formats.stored.checkpoint import read_checkpoint
from lsdf_stream.model.arrays import Floats
from lsdf_stream.model.reactances import LoopSums
from tests.support.invariance import restarted
from tests.support.learning import Run, replayed
from tests.support.stored_states import (
    GRID,
    assert_stands_as,
    feed,
    learners,
    network_for,
    snapshots_in,
)

STORED = Path(__file__).parents[1] / "fixtures/format-2/learners.zip"


def classes_in(hint):
    """The codec has forms of its own for a network and for the sums of loops."""
    if is_dataclass(hint) and hint not in (Network, LoopSums):
        return {hint}.union(*map(classes_in, get_type_hints(hint).values()))
    return set() if get_origin(hint) is np.ndarray else set().union(*map(classes_in, get_args(hint)))


def test_the_schema_has_one_key_for_every_field_of_every_stored_class():
    wanted = {kind: sorted(each.name for each in fields(kind)) for kind in classes_in(GridState)}
    assert {kind: sorted(keys.values()) for kind, keys in SCHEMA.items()} == wanted


@dataclass
class Before:
    total: Floats
    names: frozenset[str]


@dataclass
class Renamed:
    ids: frozenset[str]
    sum: Floats


@dataclass
class Grown(Before):
    limit: float = 3.0
    seen: list[int] = field(default_factory=list)
    cached: int = field(init=False, default=7)


SCHEMAS = {
    Before: {"total": "total", "names": "names"},
    Renamed: {"total": "sum", "names": "ids"},
    Grown: {name: name for name in ("total", "names", "limit", "seen", "cached")},
}


def encoded(value):
    encoder = Encoder(SCHEMAS)
    encoder.encode(value)
    return encoder.records, encoder.arrays


def test_renaming_and_reordering_fields_leaves_the_stored_form_alone():
    total, names = np.arange(3.0), frozenset("BA")
    stored = encoded(Before(total, names))
    np.testing.assert_equal(encoded(Renamed(names, total)), stored)
    read = Decoder(SCHEMAS, *stored).decode(Renamed, 0)
    assert (read.ids, read.sum.tolist()) == (names, [0, 1, 2])


def test_a_key_that_an_older_state_lacks_gets_its_default():
    read = Decoder(SCHEMAS, *encoded(Before(np.ones(1), frozenset("A")))).decode(Grown, 0)
    assert (read.names, read.limit, read.seen, read.cached) == ({"A"}, 3.0, [], 7)


def test_a_state_read_back_is_stored_as_the_same():
    for name, learner in learners().items():
        np.testing.assert_equal(restarted(learner, network_for(name)).state(), learner.state(), name)


@pytest.fixture(scope="module")
def stored(tmp_path_factory):
    folder = tmp_path_factory.mktemp("format-2")
    with zipfile.ZipFile(STORED) as archive:
        archive.extractall(folder)
    return sorted(folder.glob("*.checkpoint"))


def test_no_stored_key_has_left_the_schema(stored):
    keys = {frozenset(record) for path in stored for record in read_checkpoint(path).meta["records"]}
    assert len(keys) > 25
    assert [set(each) for each in keys if not any(each <= known.keys() for known in SCHEMA.values())] == []


def test_stored_learners_open_whole_and_go_on_learning(stored):
    assert len(stored) == 10
    data = snapshots_in(stored[0].with_name("feed.npz"))
    for path in stored:
        network, run = network_for(path.stem), Run()
        run.learner = Learner.restore("north", Settings(), network, *read_checkpoint(path))
        then = json.loads(path.with_suffix(".json").read_text())
        assert_stands_as(run.learner, then)
        assert (run.factors and run.factors.version) == then["version"]
        if run.factors:
            np.testing.assert_allclose(run.factors.operating_flows, then["flows"], atol=1e-6)
        run.feed(data).finish()
        assert run.status.rejected == {"duplicate": int(path.stem.partition("-")[2])}
        assert (run.status.learned, run.status.resets, run.status.snapshots_in_topology) == (350, 3, 30)


def test_a_state_that_does_not_fit_is_explained():
    learner = learners()["plain-70"]
    meta, arrays = learner.state()
    with pytest.raises(InputError, match=f"has format {FORMAT + 1}, .* reads up to {FORMAT}; upgrade"):
        Learner.restore("grid", Settings(), None, {**meta, "format": FORMAT + 1}, arrays)
    with pytest.raises(InputError, match="'grid' is damaged"):
        Learner.restore("grid", Settings(), None, meta, {})
    with pytest.raises(InputError, match="monitored_branches leaves out"):
        restarted(learner, None, monitored_branches=("L1",))


def test_new_ratings_reach_a_network_that_the_feed_has_corrected():
    first, *rest = GRID.network.branches
    swapped = replace(first, from_bus=first.to_bus, to_bus=first.from_bus)
    learner = replayed(feed()[:50], Network((swapped, *rest))).learner
    learner = restarted(learner, Network((replace(swapped, rating_mw=150.0), *rest)))
    assert learner.factors.network.branches[0] == replace(first, rating_mw=150.0)
