"""The network as a control centre's file has it: somewhat wrong, or with no impedances at all."""

from dataclasses import replace

import numpy as np

from lsdf_stream.errors import InputError
from lsdf_stream.formats.networks.ac_case import AcCase
from lsdf_stream.model.network import Network

_RESISTANCE_ERROR = 1.5  # times that of the reactances


def with_errors(network: Network, spread: float = 0.1, seed: int = 0) -> Network:
    """Every x is off by a log-normal error of `spread`, and every r by half as much again."""
    if not 0 <= spread <= 1:
        raise InputError(f"the network's error is a share from 0 to 1 (0.1 is 10%), not {spread}")
    rng, count = np.random.default_rng(seed), len(network.branches)
    x = network.reactances * rng.lognormal(0, spread, count)
    r = network.resistances * rng.lognormal(0, _RESISTANCE_ERROR * spread, count)
    values = zip(network.branches, r.tolist(), x.tolist(), strict=True)
    return replace(network, branches=tuple(replace(b, r_pu=r, x_pu=x) for b, r, x in values))


def endpoints_only(network: Network) -> Network:
    """No impedances, and no phase shifts either."""
    branches = (replace(branch, r_pu=None, x_pu=None, shift_degrees=0.0) for branch in network.branches)
    return replace(network, branches=tuple(branches))


def case_with(case: AcCase, network: Network) -> AcCase:
    """The AC model with this network's series impedances. Taps, charging and shunts stay right."""
    ports = case.two_ports.copy()
    ratio = np.sqrt(np.abs(ports[:, 1, 1] / ports[:, 0, 0]))
    old, new = (1 / (each.resistances + 1j * each.reactances / ratio) for each in (case.network, network))
    ports[:, 0, 0] += (new - old) / ratio**2
    ports[:, 1, 1] += new - old
    ports[:, [0, 1], [1, 0]] *= (new / old)[:, None]
    return replace(case, network=network, two_ports=ports)
