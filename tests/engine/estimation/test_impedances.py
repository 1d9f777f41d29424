"""The learned model of the grid, against the true reactances."""

from dataclasses import replace

import numpy as np

from lsdf_stream.engine.estimation.impedances import Impedances
from lsdf_stream.model.dc import DcModel
from lsdf_stream.model.metering import Metering
from lsdf_stream.study.operation.network_file import endpoints_only, with_errors
from tests.support.dc_grids import DcGrid, only_rows

GRID = DcGrid.meshed(8)
DATA = GRID.stream((144,))


def learned(network, data=DATA, impedances=None):
    metering = Metering(DcModel(network), data.buses, (), data.rows)
    impedances = impedances or Impedances.of_file(metering, data.injections, data.flows)
    for start in range(0, len(data), 36):
        stretch = data[start : start + 36]
        impedances.add(metering, stretch.injections, stretch.flows, 0.0)
        impedances.refit(metering, stretch.injections, stretch.flows)
    return impedances


def error(reactances):
    """Flows give only the ratios of the reactances."""
    return np.log(reactances / GRID.network.reactances).std()


def test_the_reactances_are_learned_from_a_wrong_file_and_from_endpoints_alone():
    file = with_errors(GRID.network)
    for network in (file, endpoints_only(file)):
        impedances = learned(network)
        assert impedances.in_use
        assert error(impedances.reactances) < 0.01 * error(file.reactances)
        assert replace(impedances, draws=0 * impedances.draws).contradicted(network) == {}


def test_a_grossly_wrong_reactance_is_named_only_when_it_is_sure_and_in_use():
    file = GRID.network.with_reactances({"L3": 3.0})
    impedances = learned(file)
    assert list(impedances.contradicted(file)) == ["L3"]
    assert replace(impedances, draws=impedances.draws + 0.5).contradicted(file) == {}
    assert replace(impedances, scores=np.array([2.0, 1.0])).contradicted(file) == {}


def test_learned_values_that_score_worse_than_the_files_are_not_used():
    """The sums come from a grid with other reactances, as after a rebuilding that the file has already."""
    other = DcGrid(8, tuple((a, b, x * (1 + k % 2)) for k, (a, b, x) in enumerate(GRID.lines)))
    impedances = learned(GRID.network, GRID.stream((288,)), learned(GRID.network, other.stream((144,))))
    metering = Metering(DcModel(GRID.network), DATA.buses, (), DATA.rows)
    assert error(impedances.reactances) > 0.1
    assert error(impedances.physics(metering).reactances) == 0


def test_with_no_impedances_in_the_file_the_learned_ones_are_always_used():
    even = DcGrid(8, tuple((a, b, 0.05) for a, b, _ in GRID.lines))
    network = endpoints_only(GRID.network)
    assert learned(network, even.stream((288,)), learned(network)).in_use


def test_an_outage_that_nobody_has_named_does_not_spoil_the_reactances():
    assert error(learned(GRID.network, GRID.stream((144, "L8"))).reactances) < 1e-3


def test_a_loop_of_unmetered_branches_does_not_make_their_reactances_sure():
    ring = {"L0", "L1", "L2", "L3", "L8"}
    data = only_rows(DATA, lambda row: row.partition("/")[2] not in ring)
    file = with_errors(GRID.network)
    impedances = learned(file, data)
    off = np.log(impedances.reactances / GRID.network.reactances)
    assert (np.abs(off - np.median(off)) < 3 * impedances.x_error).all()
    assert np.allclose(impedances.reactances[:4], file.reactances[:4])


def test_a_lossless_feed_does_not_get_the_files_resistances():
    lossy = replace(GRID.network, branches=tuple(replace(each, r_pu=0.02) for each in GRID.network.branches))
    metering = Metering(DcModel(lossy), DATA.buses, (), DATA.rows)
    physics = Impedances.of_file(metering, DATA.injections, DATA.flows).physics(metering)
    np.testing.assert_allclose(physics.residuals(DATA.injections, DATA.flows), 0, atol=1e-9)
