"""Short independent loops of a network. Round each, the voltage law says that sum(x m) is zero."""

from collections import defaultdict, deque
from functools import lru_cache

import numpy as np
from scipy import sparse

from lsdf_stream.model.dc import DcModel

Loop = dict[int, float]  # by branch: 1 where the loop follows it, and -1 where it runs against it
_Neighbours = dict[int, list[tuple[int, int, float]]]


def loops_of(dc: DcModel) -> sparse.csr_array:
    """Loops x branches. An outage merges the loops through its branch, and leaves the others as they are.

    >>> from lsdf_stream.model.network import Branch, Network
    >>> ring = Network((Branch("1", "A", "B"), Branch("2", "B", "C"), Branch("3", "A", "C")))
    >>> loops_of(DcModel(ring)).toarray()
    array([[ 1.,  1., -1.]])
    """
    loops = list(_short_loops(tuple(dc.from_node.tolist()), tuple(dc.to_node.tolist())))
    for branch in np.flatnonzero(~dc.closed).tolist():
        loops = _without(loops, branch)
    starts = np.cumsum([0, *map(len, loops)])
    branches = np.fromiter((branch for loop in loops for branch in loop), np.intp)
    signs = np.fromiter((sign for loop in loops for sign in loop.values()), float)
    matrix = sparse.csr_array((signs, branches, starts), shape=(len(loops), len(dc.closed)))
    matrix.sort_indices()
    return matrix


@lru_cache(maxsize=64)
def _short_loops(starts: tuple[int, ...], ends: tuple[int, ...]) -> tuple[Loop, ...]:
    """Build the grid outward from one node. A branch between two built nodes closes the shortest loop."""
    whole: _Neighbours = defaultdict(list)
    for branch, (start, end) in enumerate(zip(starts, ends, strict=True)):
        whole[start].append((end, branch, 1.0))
        whole[end].append((start, branch, -1.0))
    built: _Neighbours = {}
    loops = []
    for root in whole:
        for node in () if root in built else _search(whole, root):
            links = [link for link in whole[node] if link[0] in built]
            built[node] = []
            for other, branch, sign in links:
                if built[node]:
                    loops.append({branch: sign, **_path(built, other, node)})
                built[node].append((other, branch, sign))
                built[other].append((node, branch, -sign))
    return tuple(loops)


def _search(graph: _Neighbours, root: int, goal: int | None = None) -> dict[int, tuple[int, int, float]]:
    """Breadth first: for each node in the order reached, the node, branch and direction that led to it."""
    reached, queue = {root: (root, -1, 0.0)}, deque([root])
    while queue and goal not in reached:
        node = queue.popleft()
        for other, branch, sign in graph[node]:
            if other not in reached:
                reached[other] = node, branch, sign
                queue.append(other)
    return reached


def _path(graph: _Neighbours, start: int, node: int) -> Loop:
    reached, path = _search(graph, start, node), {}
    while node != start:
        node, branch, sign = reached[node]
        path[branch] = sign
    return path


def _without(loops: list[Loop], branch: int) -> list[Loop]:
    """One step of Gaussian elimination, with the shortest loop through the branch as the pivot."""
    pivot = min((loop for loop in loops if branch in loop), key=len, default=None)
    if pivot is None:
        return loops

    def merged(loop: Loop) -> Loop:
        multiple = loop[branch] / pivot[branch]
        signs = {each: loop.get(each, 0) - multiple * pivot.get(each, 0) for each in loop | pivot}
        return {each: sign for each, sign in signs.items() if abs(sign) > 1e-9}

    return [merged(loop) if branch in loop else loop for loop in loops if loop is not pivot]
