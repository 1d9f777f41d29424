"""The first release named a pandapower file's buses and branches without their `origin_id`."""

from dataclasses import replace

import numpy as np
import pandapower as pp
import pytest

from lsdf_stream import read_network, simulate
from lsdf_stream.engine.learner import Learner
from lsdf_stream.engine.settings import Settings
from lsdf_stream.formats.tables.writer import write_snapshots
from tests.support import grids
from tests.support.corruptions import without_meters
from tests.support.learning import Run, replayed
from tests.support.release import run_released
from tests.support.scenarios import assert_same_sums, simulated


@pytest.fixture(scope="module")
def files(tmp_path_factory):
    """The same grid without and with origin ids. Its last line is out of service."""
    folder, net = tmp_path_factory.mktemp("origins"), grids.ring()
    grids.add_line(net, 0, 3, in_service=False)
    pp.to_json(net, folder / "plain.json")
    net.bus["origin_id"], net.line["origin_id"] = [f"_b{k}" for k in range(6)], [f"_l{k}" for k in range(8)]
    pp.to_json(net, folder / "origins.json")
    return folder / "plain.json", folder / "origins.json"


def feed(path):
    """line_7 is closed from the start, against the file, and opens later. line_2 has no meter."""
    data = simulated(path, 120, "0:close:line_7", "70:open:line_7").truth
    closed = (np.arange(120) < 70)[:, None] * 1.0
    return replace(without_meters(data, ((), {"line_2"})), switches=("line_7",), closed=closed)


def test_a_feed_with_the_plain_ids_learns_as_if_the_file_had_no_others(files):
    plain, origins = (replayed(feed(files[0]), read_network(path)) for path in files)
    assert (origins.switchings, origins.events("warning")) == ([(["line_7"], [])], [])
    np.testing.assert_allclose(origins.factors.factors, plain.factors.factors, atol=1e-9)
    after = (run.factors.post_outage_flows(branch="line_2").flows for run in (plain, origins))
    assert next(after) == pytest.approx(next(after))


def test_a_feed_with_the_origin_ids_keeps_them(files):
    factors = replayed(simulate(files[1], 40).truth, read_network(files[1])).factors
    assert (factors.warnings, factors.network.open_branches, factors.buses[0]) == ((), {"_l7"}, "_b0")


@pytest.mark.parametrize("cut", [5, 50, 90])
def test_a_restart_finds_the_ids_again(files, cut):
    data, network = feed(files[0]), read_network(files[1])
    run, whole = Run(network).feed(data[:cut]), replayed(data, network)
    run.learner = Learner.restore("grid", Settings(), network, *run.learner.state())
    run.feed(data[cut:]).finish()
    assert_same_sums(run.learner, whole.learner)
    assert (run.switchings, run.events("warning")) == (whole.switchings, [])
    np.testing.assert_allclose(run.factors.factors, whole.factors.factors, atol=1e-9)


def test_so_does_one_from_the_state_that_the_release_stored(files, tmp_path):
    data = feed(files[0])
    write_snapshots(tmp_path / "feed.csv", [data[:50]])
    program = """
import json, sys, numpy as np
from pathlib import Path
from lsdf_stream.engine.learner import Learner
from lsdf_stream.formats.networks import read_network
from lsdf_stream.formats.tables import read_snapshots
learner = Learner("grid", network=read_network(Path(sys.argv[1])))
for block in read_snapshots(Path(sys.argv[2], "feed.csv")):
    learner.learn(block)
meta, arrays = learner.state()
np.savez(Path(sys.argv[2], "state.npz"), **arrays)
print(json.dumps(meta))
"""
    meta, network, run = run_released(program, files[1], tmp_path), read_network(files[1]), Run()
    with np.load(tmp_path / "state.npz") as arrays:
        run.learner = Learner.restore("grid", Settings(), network, meta, dict(arrays))
    run.feed(data[50:]).finish()
    assert (run.switchings, run.factors.warnings) == ([(["line_7"], [])], ())
    wanted = replayed(data, read_network(files[0])).factors.post_outage_flows(branch="line_2").flows
    assert run.factors.post_outage_flows(branch="line_2").flows == pytest.approx(wanted, abs=0.5)
