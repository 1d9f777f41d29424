"""Accumulating, beside bare BLAS and beside what one might use instead."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import cycle, islice

import numpy as np

from benchmarks.speed_common import (
    BARE_SUMS,
    BLOCK,
    PER_SECOND,
    Figure,
    Work,
    bare_sums,
    history,
    typical_seconds,
)
from benchmarks.speed_outer_loop import add_outer_products
from lsdf_stream.model.snapshots import Snapshots
from lsdf_stream.model.sums import Sums

_CALLS = 8  # in a row on one model, which so stays in the cache: the libraries' best case


def accumulate(grid: str) -> Iterator[Figure]:
    block = history(grid).truth[:BLOCK]
    ours, bare = typical_seconds(_our_sums(block), bare_sums(len(block.buses), len(block.rows)))
    yield Figure("Sums.add", BLOCK / ours, BARE_SUMS, BLOCK / bare, PER_SECOND, at_least=0.8)


def libraries(grid: str) -> Iterator[Figure]:
    block = history(grid).truth[:BLOCK]
    for name, work, snapshots in _rivals(block):
        ours, theirs = typical_seconds(_our_sums(block), work, budget=1.0)
        yield Figure("Sums.add", BLOCK / ours, name, snapshots / theirs, PER_SECOND, at_least=100)


def _our_sums(block: Snapshots) -> Work:
    return partial(Sums(len(block.buses), len(block.rows)).add, block.injections, block.flows)


def _rivals(block: Snapshots) -> Iterator[tuple[str, Work, float]]:
    """Each with how many whole snapshots a call is worth: the libraries need a model for every row."""
    import pandas as pd
    from padasip.filters import FilterNLMS, FilterRLS
    from river.linear_model import BayesianLinearRegression, LinearRegression

    buses, rows = len(block.buses), len(block.rows)
    a, b = np.zeros((buses, buses)), np.zeros((buses, rows))
    yield "a numpy.outer loop", partial(add_outer_products, a, b, block.injections[:1], block.flows[:1]), 1

    # Gradient steps diverge on raw megawatts. The scaling is not timed.
    injections, flows = block.injections / np.linalg.norm(block.injections[0]), block.flows[:, 0]
    table = pd.DataFrame(injections, columns=block.buses)
    vectors = cycle(zip(flows, injections, strict=True))
    records = cycle(zip(table.to_dict("records"), flows.tolist(), strict=True))
    for name, model in (("RLS", FilterRLS(buses, mu=1.0)), ("NLMS (approximate)", FilterNLMS(buses))):
        yield f"padasip {name}", partial(_feed, model.adapt, vectors), _CALLS / rows
    for name, kind in (("Bayesian", BayesianLinearRegression), ("SGD (approximate)", LinearRegression)):
        yield f"River {name}", partial(_feed, kind().learn_one, records), _CALLS / rows
        yield f"River {name}, in blocks", partial(kind().learn_many, table, pd.Series(flows)), BLOCK / rows


def _feed(learn: Callable[..., object], examples: Iterator[tuple[object, object]]) -> None:
    for example in islice(examples, _CALLS):
        learn(*example)
