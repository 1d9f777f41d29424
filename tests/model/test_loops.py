"""The loops are a basis of the incidence matrix's null space."""

import numpy as np
from hypothesis import given, settings
from hypothesis import strategies as st

from lsdf_stream import Branch, Network
from lsdf_stream.model.dc import DcModel
from lsdf_stream.model.loops import loops_of
from tests.support.dc_grids import DcGrid

BRANCHES = st.tuples(st.integers(0, 7), st.integers(1, 7), st.booleans() | st.just(True))


@settings(max_examples=60)
@given(st.lists(BRANCHES, min_size=1, max_size=18))
def test_the_loops_span_all_circulating_flows_also_with_islands_and_parallel_or_open_branches(branches):
    incidence, parts = np.zeros((len(branches), 8)), []
    for k, (start, further, closed) in enumerate(branches):
        incidence[k, [start, end := (start + further) % 8]] = 1, -1
        parts.append(Branch(str(k), str(start), str(end), closed=closed))
    loops = loops_of(DcModel(Network(tuple(parts)))).toarray()
    closed = np.array([part.closed for part in parts])
    np.testing.assert_allclose(loops @ incidence, 0, atol=1e-12)
    assert not loops[:, ~closed].any()
    assert len(loops) == closed.sum() - np.linalg.matrix_rank(incidence * closed[:, None])
    assert not len(loops) or np.linalg.matrix_rank(loops) == len(loops)


def test_an_outage_leaves_the_loops_that_avoid_its_branch_as_they_are():
    network = DcGrid.meshed(16).network
    before, after = (loops_of(DcModel(each)).toarray() for each in (network, network.with_open(["L2"])))
    avoiding = set(map(tuple, before[before[:, 2] == 0]))
    assert avoiding
    assert avoiding <= set(map(tuple, after))


def test_the_loops_of_a_lattice_are_its_squares():
    links = [((a, b), (a + da, b + db)) for a in range(6) for b in range(6) for da, db in ((0, 1), (1, 0))]
    network = Network(tuple(Branch(f"{a}{b}", str(a), str(b)) for a, b in links if max(b) < 6))
    assert np.count_nonzero(loops_of(DcModel(network)).toarray(), axis=1).tolist() == [4] * 25
