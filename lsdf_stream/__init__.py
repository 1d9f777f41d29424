"""Least-squares distribution factors, learned from a stream of grid snapshots.

The names in `__all__`, and those of `lsdf_stream.client`, are the public API. All else may change.
"""

import os
from importlib import import_module
from typing import TYPE_CHECKING, Any

from lsdf_stream.errors import InputError, IslandingError, LsdfError, UnsupportedError

if TYPE_CHECKING:
    from lsdf_stream.api import bytes_needed, fit
    from lsdf_stream.formats.networks.reader import read_network
    from lsdf_stream.formats.stored.factor_file import read_factors, write_factors
    from lsdf_stream.model.answers import Answer, Capacity, Loadings, Losses, Predictions, Relief, Screen
    from lsdf_stream.model.contingency import Contingency
    from lsdf_stream.model.factors import FactorSet
    from lsdf_stream.model.network import Branch, Network
    from lsdf_stream.model.snapshots import Snapshots
    from lsdf_stream.study.operation.feed import simulate_operation
    from lsdf_stream.study.simulation import Scenario, simulate

__all__ = [
    "Answer",
    "Branch",
    "Capacity",
    "Contingency",
    "FactorSet",
    "InputError",
    "IslandingError",
    "Loadings",
    "Losses",
    "LsdfError",
    "Network",
    "Predictions",
    "Relief",
    "Scenario",
    "Screen",
    "Snapshots",
    "UnsupportedError",
    "bytes_needed",
    "fit",
    "read_factors",
    "read_network",
    "simulate",
    "simulate_operation",
    "write_factors",
]

# numpy and scipy each bring an OpenBLAS. By default the idle threads of one spin on the cores that the
# other needs, which slows the engine up to tenfold. This must be set before they are loaded.
os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")

# Loaded on first use, so that `--help` does not wait for numpy and scipy.
_HOMES = (
    "model.snapshots",
    "model.network",
    "model.factors",
    "formats.stored.factor_file",
    "api",
    "formats.networks.reader",
    "study.simulation",
    "study.operation.feed",
)


def __getattr__(name: str) -> Any:
    for home in _HOMES if name in __all__ else ():
        if hasattr(module := import_module(f"{__name__}.{home}"), name):
            return getattr(module, name)
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return __all__
