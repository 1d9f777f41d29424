"""Where to draw each bus: at the network file's coordinates, or where a stress layout puts it.

The layout makes distances on the page resemble distances in branches. It starts from pivot MDS and goes
on by sparse stress majorisation, over near pairs and pivots, so its cost grows linearly with the grid.
"""

from functools import lru_cache

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components, shortest_path
from scipy.sparse.linalg import splu

from lsdf_stream.model.arrays import Floats, Indices, positions
from lsdf_stream.model.network import Network

_PIVOTS = 60
_ROUNDS = 150
_STEP = 0.9  # of the way; at 1, two buses that move at once can swing for ever
_Pairs = tuple[tuple[int, int], ...]


def places(network: Network) -> Floats:
    """x and y of each of the network's buses, within 0 and 1. No switching moves them."""
    buses = network.buses
    # The buses of a substation are drawn as one, whether its switches are open or closed.
    joined = [*network.fused, *((each.from_bus, each.to_bus) for each in network.switches)]
    count, station = connected_components(_graph(len(buses), _numbered(joined, buses)), directed=False)
    links = station[_numbered([(each.from_bus, each.to_bus) for each in network.branches], buses)]
    points = np.full((count, 2), np.nan)
    located = positions((bus for bus, _, _ in network.coordinates), buses)
    points[station[located[located >= 0]]] = np.reshape([xy for _, *xy in network.coordinates], (-1, 2))[
        located >= 0
    ]
    known = np.isfinite(points).all(axis=1)
    if known.mean() >= 0.5 and np.ptp(points[known], axis=0).any():
        points = _between_neighbours(_connected(count, links), points)
    else:
        points = _stress_layout(count, tuple(map(tuple, links.tolist())))
    points = points - points.min(axis=0)
    return np.asarray(points[station] / (points.max() or 1.0))


def _numbered(pairs: list[tuple[str, str]], buses: tuple[str, ...]) -> Indices:
    return positions((bus for pair in pairs for bus in pair), buses).reshape(-1, 2)


def _graph(count: int, links: Indices, weights: Floats | None = None) -> sparse.csr_array:
    weights = np.ones(len(links)) if weights is None else weights
    one_way = sparse.csr_array((weights, (links[:, 0], links[:, 1])), shape=(count, count))
    return one_way + one_way.T


def _connected(count: int, links: Indices) -> sparse.csr_array:
    """Islands are linked in a chain, so that they are drawn side by side."""
    firsts = np.unique(connected_components(_graph(count, links))[1], return_index=True)[1]
    return _graph(count, np.r_[links, np.c_[firsts[:-1], firsts[1:]]]).sign()


def _laplacian(graph: sparse.csr_array) -> sparse.csr_array:
    return sparse.csr_array(sparse.diags_array(graph.sum(axis=1)) - graph)


def _between_neighbours(graph: sparse.csr_array, points: Floats) -> Floats:
    """A bus without coordinates goes to the mean of its neighbours, and a little aside so that it shows."""
    known = np.isfinite(points).all(axis=1)
    if not known.all():
        rows = _laplacian(graph)[~known]
        means = splu(rows[:, ~known].tocsc()).solve(-(rows[:, known] @ points[known]))
        turn = 2.4 * np.arange(len(means))
        aside = 0.2 * np.ptp(points[known], axis=0).max() / np.sqrt(len(points))
        points[~known] = means + aside * np.c_[np.cos(turn), np.sin(turn)]
    return points


@lru_cache(maxsize=32)
def _stress_layout(count: int, links: _Pairs) -> Floats:
    if count < 3:
        return np.column_stack([np.arange(count), np.zeros(count)])
    graph = _connected(count, np.array(links))
    pivots, far = _pivots(graph)
    squares = far.T**2
    squares -= squares.mean(axis=0)
    squares -= squares.mean(axis=1, keepdims=True)
    directions, sizes, _ = np.linalg.svd(squares, full_matrices=False)
    # Buses with the same neighbours would start on one spot, and never part.
    points = directions[:, :2] * sizes[:2] / sizes[0] + np.random.default_rng(0).normal(0, 1e-4, (count, 2))

    # Each term draws one bus to its distance from another. A pivot stands for the buses around it.
    near = sparse.coo_array(graph + graph @ graph)
    pivot, bus = np.nonzero(far > 2)
    moved, other = np.r_[near.row, bus], np.r_[near.col, pivots[pivot]]
    length = np.r_[2 - graph[near.row, near.col], far[pivot, bus]]
    weight = np.r_[near.row != near.col, np.full(len(bus), count / len(pivots) / 2)] / length**2
    weight /= np.bincount(moved, weight)[moved]
    mean = sparse.csr_array((weight, (moved, np.arange(len(moved)))), (count, len(moved)))
    spots = points[:, 0] + 1j * points[:, 1]
    spots *= far.max() / np.ptp(spots.real)
    for _ in range(_ROUNDS):
        gaps = spots[moved] - spots[other]
        spots += _STEP * (mean @ (gaps * (length / (np.abs(gaps) + 1e-12) - 1)))
    return np.column_stack([spots.real, spots.imag])


def _pivots(graph: sparse.csr_array) -> tuple[Indices, Floats]:
    """Buses that lie far from each other, and their distances to all (pivots x buses)."""
    pivots, distances, nearest = [0], [], np.full(graph.shape[0], np.inf)
    for _ in range(min(_PIVOTS, graph.shape[0])):
        distances.append(shortest_path(graph, unweighted=True, indices=pivots[-1]))
        nearest = np.minimum(nearest, distances[-1])
        pivots.append(int(nearest.argmax()))
    return np.array(pivots[:-1]), np.array(distances)
