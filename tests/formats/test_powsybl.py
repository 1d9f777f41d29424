"""CGMES, PSS/E RAW, UCTE and XIIDM, against pypowsybl's own power flows."""

import gzip
import sys
import zipfile

import numpy as np
import pytest

from lsdf_stream import InputError, read_network
from lsdf_stream.formats.networks.branch_table import write_branch_table
from lsdf_stream.model.dc import DcModel
from lsdf_stream.model.reconciliation import reconcile

pp = pytest.importorskip("pypowsybl")
from tests.support import powsybl  # noqa: E402

SAMPLES = {
    "meshed": (powsybl.meshed, "XIIDM CGMES PSS/E UCTE"),
    "node-breaker": (pp.network.create_four_substations_node_breaker_network, "XIIDM CGMES PSS/E"),
    "boundary lines": (pp.network.create_micro_grid_be_network, "XIIDM"),
    "tie lines": (powsybl.merged_micro_grid, "XIIDM"),
    "57 buses": (pp.network.create_ieee57, "PSS/E"),
}


@pytest.fixture(
    scope="module",
    params=[(name, form) for name, (_, forms) in SAMPLES.items() for form in forms.split()],
    ids=" as ".join,
)
def sample(request, tmp_path_factory):
    name, form = request.param
    path, net = powsybl.saved(SAMPLES[name][0](), tmp_path_factory.mktemp("powsybl"), form)
    return read_network(path), net


def dc_error(network, net):
    """The largest difference between our DC flows and pypowsybl's, in MW."""
    injections, flows = powsybl.state(net, dc=True)
    injections |= {
        f"{name}_boundary": -flows[f"flow_from/{name}"]
        for name in net.get_boundary_lines().query("not paired").index
    }
    network = network.in_ids_of(injections, (row.partition("/")[2] for row in flows))
    factors, offset = DcModel(network).ptdf(list(injections), list(flows))
    return np.abs(factors @ list(injections.values()) + offset - list(flows.values())).max()


def test_the_dc_flows_are_those_of_pypowsybl(sample):
    assert dc_error(*sample) < 1e-6


def test_its_ac_flows_contradict_nothing(sample):
    network, net = sample
    data = powsybl.snapshots(net, 8)
    found = reconcile(network, data.buses, data.rows, data.injections, data.flows)
    assert (found.findings, found.usable, found.unbalanced) == ({}, True, ())


def test_a_branch_table_holds_all_of_it(sample, tmp_path):
    network, _ = sample
    write_branch_table(tmp_path / "branches.csv", network)
    table = read_network(tmp_path / "branches.csv")
    assert (table.branches, table.switches[: len(network.switches)]) == (network.branches, network.switches)
    assert set(table.joined) == set(network.joined)


def test_switch_states_split_a_bus_and_drop_a_line_as_they_do_in_pypowsybl(tmp_path):
    path, net = powsybl.saved(powsybl.double_busbar(), tmp_path, "XIIDM")
    network = read_network(path)
    for opened in (["COUPLER"], ["COUPLER", "L1_BREAKER"], ["L3_BREAKER"]):
        net.update_switches(
            id=list(net.get_switches().index), open=list(net.get_switches().index.isin(opened))
        )
        assert dc_error(network.with_open(opened), net) < 1e-6
        assert dc_error(network, net) > 10


def test_nodes_have_ids_that_do_not_depend_on_the_switching_in_the_file(tmp_path):
    net = pp.network.create_four_substations_node_breaker_network()
    before = read_network(powsybl.saved(net, tmp_path, "XIIDM")[0])
    net.open_switch("S1VL2_COUPLER")
    after = read_network(powsybl.saved(net, tmp_path, "XIIDM")[0])
    assert after == before.with_open(before.open_branches | {"S1VL2_COUPLER"})
    assert set(after.buses) - set(after.internal_buses) == set(net.get_busbar_sections().index)
    assert {"GH1", "LD1"} < set(after.internal_buses)


def test_a_tap_position_and_an_angle_move_flows_as_they_do_in_pypowsybl(tmp_path):
    path, net = powsybl.saved(powsybl.meshed(), tmp_path, "XIIDM")
    network, (shifter,) = read_network(path), net.get_phase_tap_changers().index
    net.update_phase_tap_changers(id=shifter, tap=-6)
    alpha = net.get_2_windings_transformers(attributes=["alpha"]).alpha[shifter]
    assert dc_error(network, net) > 50
    assert dc_error(network.with_controls({shifter: -alpha}), net) < 1e-6
    assert dc_error(network.with_controls({f"{shifter}_tap": -6}), net) < 0.1


def test_ratings_names_windings_and_coordinates(tmp_path):
    net = pp.network.create_micro_grid_be_network()
    substation = net.get_substations().index[0]
    net.create_extensions("substationPosition", id=substation, latitude=50.8, longitude=4.3)
    network = read_network(powsybl.saved(net, tmp_path, "XIIDM")[0])
    line = next(branch for branch in network.branches if branch.name == "BE-Line_2")
    assert line.rating_mw == pytest.approx(3**0.5 * 225 * 1.443, abs=1e-3)
    assert [len(windings) for windings in network.windings.values()] == [3]
    assert {place[1:] for place in network.coordinates} == {(4.3, 50.8)}


def test_files_open_as_they_are_exchanged(tmp_path):
    path, _ = powsybl.saved(powsybl.meshed(), tmp_path, "CGMES")
    expected = read_network(path)
    with zipfile.ZipFile(path) as archive, zipfile.ZipFile(tmp_path / "nested.zip", "w") as nested:
        archive.extractall(tmp_path / "folder")
        (tmp_path / "zips").mkdir()
        for name in archive.namelist():
            with zipfile.ZipFile(tmp_path / "zips" / f"{name}.zip", "w") as profile:
                profile.writestr(name, archive.read(name))
            nested.write(profile.filename, f"{name}.zip")
    for form in ("folder", "zips", "nested.zip"):
        assert set(read_network(tmp_path / form).branches) == set(expected.branches)

    path, _ = powsybl.saved(powsybl.meshed(), tmp_path, "XIIDM")
    (tmp_path / "a.xml").write_bytes(path.read_bytes())
    (tmp_path / "B.XIIDM").write_bytes(path.read_bytes())
    (tmp_path / "c.xiidm.gz").write_bytes(gzip.compress(path.read_bytes()))
    assert {read_network(tmp_path / name) for name in ("a.xml", "B.XIIDM", "c.xiidm.gz")} == {
        read_network(path)
    }


def test_a_raw_file_may_be_in_a_code_page(tmp_path):
    net = powsybl.meshed()
    net.update_lines(id=net.get_lines().index[0], name="Süd")
    path, _ = powsybl.saved(net, tmp_path, "PSS/E")
    path.write_bytes(path.read_text("utf-8").replace("\n", "\r\n").encode("cp1252"))
    assert "Süd" in {branch.name for branch in read_network(path, "cp1252").branches}


@pytest.mark.parametrize("form", powsybl.SUFFIXES)
def test_without_the_extra_the_format_and_the_remedy_are_named(tmp_path, monkeypatch, form):
    path, _ = powsybl.saved(powsybl.meshed(), tmp_path, form)
    monkeypatch.setitem(sys.modules, "pypowsybl", None)
    with pytest.raises(InputError, match=rf"{path.name}: {form}.* pip install 'lsdf-stream\[powsybl\]'"):
        read_network(path)


@pytest.mark.parametrize("form", powsybl.SUFFIXES)
def test_a_file_that_is_cut_short_is_refused(tmp_path, form):
    path, _ = powsybl.saved(powsybl.meshed(), tmp_path, form)
    path.write_bytes(path.read_bytes()[: path.stat().st_size // 3])
    with pytest.raises(InputError, match=path.name):
        read_network(path)


def test_cgmes_without_its_boundary_set_is_refused_with_the_remedy(tmp_path):
    pp.network.create_micro_grid_be_network().save(tmp_path / "be.zip", "CGMES")
    with pytest.raises(InputError, match=r"BaseVoltage .* the boundary set included"):
        read_network(tmp_path / "be.zip")
