"""The demo's grid: the IEEE 118-bus case, with a network file that is off and ratings that are made up."""

from pathlib import Path

import numpy as np
import pandapower

from lsdf_stream.formats.networks.pandapower_json import parse_net
from lsdf_stream.study.cases import case_file, load_case
from lsdf_stream.study.power_flow import PowerFlow

GRID = "case118"
FILE_ERROR = 0.1
_RATINGS_MW = np.array([100.0, 150.0, 250.0, 400.0, 600.0, 800.0])
_MARGIN = 1.5  # over the flow in the case's own power flow


def write_demo_network(path: Path) -> None:
    """As a pandapower file, since a branch table holds neither the slack bus nor the coordinates."""
    case, net = load_case(GRID), parse_net(case_file(GRID).read_text(encoding="utf-8"))
    flows = PowerFlow(case).solve((case.generation + case.fixed - case.load)[None]).flows
    needed = _MARGIN * np.abs(flows).reshape(2, -1).max(axis=0)
    ratings = _RATINGS_MW[np.searchsorted(_RATINGS_MW[:-1], needed)]
    errors = np.random.default_rng(0).lognormal(0, FILE_ERROR, len(ratings))
    lines = len(net.line)  # the case lists its lines, and then its transformers
    net.line["max_i_ka"] = ratings[:lines] / (np.sqrt(3) * net.bus.vn_kv[net.line.from_bus].to_numpy())
    net.line[["r_ohm_per_km", "x_ohm_per_km"]] *= errors[:lines, None]
    net.trafo["df"] = ratings[lines:] / net.trafo.sn_mva
    net.trafo[["vkr_percent", "vk_percent"]] *= errors[lines:, None]
    pandapower.to_json(net, str(path))
