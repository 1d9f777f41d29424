import numpy as np
import pytest

from lsdf_stream import InputError, Snapshots
from tests.support.dc_grids import times


def test_joined_blocks_are_matched_by_id_and_what_one_lacks_is_missing():
    first = Snapshots(times(1), ("A", "B"), [[1, 2]], ("flow_from/L",), [[3]], ("L",), [[1]])
    second = Snapshots(times(1, 1), ("C", "A"), [[4, 5]], ("flow_to/L",), [[6]], topologies=("night",))
    joined = Snapshots.join([first, second])
    assert (joined.buses, joined.rows) == (("A", "B", "C"), ("flow_from/L", "flow_to/L"))
    np.testing.assert_array_equal(joined.injections, [[1, 2, np.nan], [5, np.nan, 4]])
    np.testing.assert_array_equal(joined.flows, [[3, np.nan], [np.nan, 6]])
    np.testing.assert_array_equal(joined.closed, [[1], [np.nan]])
    assert joined[::-1].topologies == ("night", None)


def test_values_that_do_not_match_their_ids_are_refused():
    with pytest.raises(InputError, match=r"injections has shape \(1, 3\).* 1 timestamps and 2 buses"):
        Snapshots(times(1), ("A", "B"), [[1, 2, 3]], ("flow_from/L",), [[3]])
    with pytest.raises(InputError, match="2 topology labels for 1 timestamps"):
        Snapshots(times(1), ("A",), [[1]], ("flow_from/L",), [[3]], topologies=("a", "b"))
