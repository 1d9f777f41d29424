import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

import lsdf_stream
from lsdf_stream import Branch, InputError, Network, Snapshots, fit
from lsdf_stream.formats.networks.branch_table import write_branch_table
from lsdf_stream.formats.tables.writer import write_snapshots
from tests.support.dc_grids import DcGrid, only_rows, times
from tests.support.learning import flow_error, misses
from tests.support.scenarios import shuffled_ids, simulated, unseen, with_reading

GRID = DcGrid.meshed(6)


def test_every_public_name_exists_and_is_documented():
    assert all(getattr(lsdf_stream, name).__doc__ for name in lsdf_stream.__all__)
    assert not hasattr(lsdf_stream, "Learner")


def test_importing_the_package_loads_no_numerics():
    code = "import sys, lsdf_stream; sys.exit('numpy' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code], check=False).returncode == 0


def test_the_two_bus_example_has_no_error_and_a_loss_of_ten_megawatts():
    mw = [[100, -90], [50, -47.5], [80, -73.6]]
    factors = fit(Snapshots(times(3), ("1", "2"), mw, ("flow_from/L", "flow_to/L"), mw))
    np.testing.assert_allclose(factors.factors, np.eye(2), atol=1e-9)
    assert factors.losses({"1": 100, "2": -90}).total == pytest.approx(10)


@pytest.mark.parametrize("count", [3, 20, 600])
def test_without_a_network_the_fit_is_least_squares(count):
    data, other = simulated("case30", 600).measured[:count], unseen("case30")
    factors = fit(data)
    wanted = other.injections @ np.linalg.lstsq(data.injections, data.flows, rcond=1e-9)[0]
    predicted = factors.to_pandas().loc[list(data.rows), list(data.buses)] @ other.injections.T
    np.testing.assert_allclose(predicted.T, wanted, atol=1e-4)
    assert (factors.method, factors.snapshots, factors.version) == ("plain", count, 1)


def test_a_network_makes_anchored_the_default_and_plain_can_still_be_asked_for():
    data = GRID.stream((50,))
    assert fit(data, GRID.network).method == "anchored"
    np.testing.assert_allclose(fit(data, GRID.network, method="plain").factors, fit(data).factors)


def test_files_blocks_and_any_order_of_ids_give_the_same_factors(tmp_path):
    grid = simulated("case14", 200, noise=0.01)
    write_snapshots(tmp_path / "data.csv", [grid.measured])
    network = replace(grid.network, slack_buses=())  # which a branch table does not hold
    write_branch_table(tmp_path / "network.csv", network)
    blocks = (shuffled_ids(grid.measured[start : start + 30], start) for start in range(0, 200, 30))
    wanted = misses(fit(grid.measured, network), grid.truth)
    for factors in (fit(str(tmp_path / "data.csv"), tmp_path / "network.csv"), fit(blocks, network)):
        np.testing.assert_allclose(misses(factors, grid.truth), wanted, atol=1e-6)


def test_anchored_can_be_asked_for_without_a_network():
    factors = fit(GRID.stream((50,)), method="anchored")
    assert (factors.method, factors.network) == ("anchored", None)
    assert flow_error(factors, GRID.stream((20,), seed=1)) < 1e-3


def test_several_files_are_merged_and_the_readers_notes_are_warnings(tmp_path):
    data, paths = GRID.stream((40,)), [tmp_path / "late.csv", tmp_path / "early.csv"]
    write_snapshots(paths[0], [data[20:]])
    write_snapshots(paths[1], [data[:20]])
    header, *rows = paths[1].read_text().splitlines()
    paths[1].write_text("\n".join([f"{header},Hz", *(f"{row},50" for row in rows), "(20 rows affected)"]))
    factors = fit(paths)
    assert factors.snapshots == 40
    np.testing.assert_allclose(factors.factors, fit(data).factors, atol=1e-9)
    assert ["'Hz'" in factors.warnings[0], "skipped as no data" in factors.warnings[1]] == [True, True]


def test_a_time_range_picks_one_topology_out_of_a_history():
    data = GRID.stream((60,), (30, "L0"), (20,))
    factors = fit(data, start="2026-03-01T05:00", end=data.timestamps[90])
    assert factors.snapshots == 30
    assert flow_error(factors, GRID.stream((20, "L0"), seed=1)) < 1e-6


def test_the_snapshots_before_a_new_id_are_said_to_be_left_out():
    data = GRID.stream((100,))
    factors = fit([only_rows(data[:70], lambda row: row != "flow_to/L1"), data[70:]], GRID.network)
    assert factors.snapshots == 30
    (warning,) = factors.warnings
    assert all(words in warning for words in ("'flow_to/L1'", "05:50:00Z", "70 earlier snapshots"))


def test_what_was_left_out_or_mended_is_in_the_warnings():
    data = with_reading(GRID.stream((100,)), "flow_from/L2", 70, 900.0)
    factors = fit([data, data[:3]])
    assert "left out (duplicate): 3" in factors.warnings[0]
    assert "1 missing or bad value. Suspect meters: 'flow_from/L2'" in factors.warnings[1]
    assert flow_error(factors, GRID.stream((20,), seed=1)) < 1e-6


def test_data_of_two_topologies_is_refused_with_the_time_and_the_way_on():
    with pytest.raises(InputError, match=r"changes at 2026-03-01T05:00:00Z.*'L0'.*replay"):
        fit(GRID.stream((60,), (20, "L0")))


FEW = GRID.stream((5,))


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: fit([]), "no snapshot to learn from"),
        (lambda: fit(replace(FEW, flows=FEW.flows * np.nan)), r"no snapshot.*\(incomplete\): 5"),
        (lambda: fit(FEW.injections), "path or Snapshots, not ndarray"),
        (lambda: fit(7), "path or Snapshots, not int"),
        (lambda: fit([FEW, "more.csv"]), "not a mixture"),
        (lambda: fit(FEW, start="2027-01-01"), "the data runs from 2026-03-01T00:00:00Z"),
        (lambda: fit(FEW, start="soon"), "time range.*'soon'"),
        (lambda: fit(FEW, GRID.network, method="anchord"), "'anchord'"),
        (lambda: fit(replace(FEW, buses=range(6))), "ids are text"),
        (lambda: fit(replace(FEW, buses=tuple("ABCDEA"))), "'A' stands twice"),
        (lambda: fit(replace(FEW, rows=tuple("abcdefghijklmnop"))), "must start with 'flow_from/'"),
        (lambda: fit(replace(FEW, timestamps=[*times(4), "NaT"])), "time"),
        (lambda: Branch("L", "A", "B", 0.0, 0.0), "'L' has no reactance"),
        (lambda: Branch("L", "A", "B", np.nan, 0.1), "'L'.* not finite"),
        (lambda: Network(GRID.network.branches * 2), "repeated: 'L0'"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_bad_input_is_refused_with_its_cause(call, message):
    with pytest.raises(InputError, match=message):
        call()
