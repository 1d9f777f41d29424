from dataclasses import replace

import numpy as np
import pytest
from scipy.spatial.distance import pdist

from lsdf_stream import Branch, Network
from lsdf_stream.model.diagram import places
from tests.support.questions import STATION


def placed(network):
    return dict(zip(network.buses, places(network), strict=True))


def test_the_layout_recovers_the_shape_of_a_lattice():
    spots = [(x, y) for x in range(14) for y in range(9)]
    pairs = [(a, b) for a in spots for b in spots if np.subtract(b, a).tolist() in ([0, 1], [1, 0])]
    points = placed(Network(tuple(Branch(f"{a}{b}", str(a), str(b)) for a, b in pairs)))
    assert np.corrcoef(pdist([points[str(spot)] for spot in spots]), pdist(spots))[0, 1] > 0.98


def test_coordinates_keep_their_shape_and_a_bus_without_any_goes_between_its_neighbours():
    chain = Network(tuple(Branch(a + b, a, b) for a, b in ("AB", "BC", "CD")))
    points = placed(replace(chain, coordinates=(("A", 10, 50), ("C", 14, 50), ("D", 14, 52), ("gone", 0, 0))))
    assert [points[bus].tolist() for bus in "ACD"] == [[0, 0], [1, 0], [1, 0.5]]
    assert points["B"] == pytest.approx([0.5, 0], abs=0.11)


def test_switching_moves_nothing_and_a_substation_is_one_place():
    np.testing.assert_array_equal(places(STATION), places(STATION.with_open(["coupler", "EF"])))
    assert (placed(STATION)["A1"] == placed(STATION)["A2"]).all()


@pytest.mark.parametrize("pairs", [["AB"], ["AB", "CD"], ["AB", "AC", "AD", "AD"], ["AB", "BC", "CA", "CC"]])
def test_small_and_islanded_grids_get_a_place_for_each_bus(pairs):
    points = places(Network(tuple(Branch(str(k), *pair) for k, pair in enumerate(pairs))))
    assert (points.min(), points.max()) == (0, 1)
    assert pdist(points).min() > 0.1
