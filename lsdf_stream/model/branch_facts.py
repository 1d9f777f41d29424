"""A branch's largest factors, in a form that can be read without naming a second bus."""

from typing import TYPE_CHECKING

import numpy as np

from lsdf_stream.errors import UnsupportedError
from lsdf_stream.model.prediction import State
from lsdf_stream.model.relief import relief
from lsdf_stream.model.rows import FROM, TO

if TYPE_CHECKING:
    from lsdf_stream.model.factors import FactorSet


def largest_factors(factors: "FactorSet", branch: str, count: int = 3) -> dict[str, float]:
    """MW more from the from bus for a MW more at a bus, which the generating buses offset by their output.

    These are the `count` largest of each sign. One that is only a guess is left out.
    """
    injections = factors.operating_injections
    if injections is None:
        injections = factors._support.mean if factors._support else np.zeros(len(factors.buses))
    # What relieves a flow from the from bus is the negative of its factor.
    forwards = np.array([{FROM + branch: 1.0, TO + branch: -1.0}.get(row, 0.0) for row in factors.rows])
    try:
        found = relief(factors, State(injections, forwards, "data"), branch, None, None, None, count, True)
    except UnsupportedError:
        return {}
    return {each.bus: -each.relief for each in found.buses if each.basis != "unsupported"}
