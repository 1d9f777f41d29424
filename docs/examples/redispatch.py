"""Relieve overloaded lines of the demo's grid by redispatch, and confirm each by AC power flow.

With `lsdf-stream demo` running: python docs/examples/redispatch.py [ADDRESS]
"""

import logging
import sys
from copy import deepcopy

import numpy as np
import pandapower as pp
import pandapower.networks
import pandas as pd
from scipy.optimize import linprog

from lsdf_stream.client import Client, NoFactorsError

LINES = 12  # the most loaded ones, each taken as the only overload
LOAD_LEVEL = 0.85
RATING = 0.8  # of a line's present flow
MOST_MW = 30.0  # that any one plant may move


def present_state(factors):
    """The stand-in for the real grid, in the topology that the factors describe."""
    net = pandapower.networks.case118()
    net.load[["p_mw", "q_mvar"]] *= LOAD_LEVEL
    net.gen["p_mw"] *= LOAD_LEVEL
    for kind in ("line", "trafo"):
        net[kind]["in_service"] = [
            f"{kind}_{k}" not in factors.network.open_branches for k in net[kind].index
        ]
    return net


def flows_after(net, moves, power_flow=pp.runpp):
    net = deepcopy(net)
    net.gen["p_mw"] += moves
    power_flow(net)
    return net.res_line.p_from_mw


def learned_factors(net, factors):
    """Lines x plants: the MW on each line for each MW moved from the plant to the slack bus."""
    slack = str(net.bus.name[net.ext_grid.bus[0]])
    transfers = [factors.transfer(str(plant), slack).flows for plant in net.bus.name[net.gen.bus]]
    return np.array([[flows[f"flow_from/line_{line}"] for flows in transfers] for line in net.line.index])


def dc_factors(net):
    """The same by pandapower's DC power flow: the PTDF."""
    before = flows_after(net, 0.0, pp.rundcpp)
    return np.column_stack([flows_after(net, one, pp.rundcpp) - before for one in np.eye(len(net.gen))])


def redispatch(net, sensitivity, flow, limit):
    """The fewest MW, as much up as down, that bring the flow to its limit. None if nothing does."""
    count = len(net.gen)
    up = (net.gen.max_p_mw - net.gen.p_mw).clip(0, MOST_MW)
    down = net.gen.p_mw.clip(0, MOST_MW)
    result = linprog(
        c=np.ones(2 * count),
        A_ub=[np.sign(flow) * np.r_[sensitivity, -sensitivity]],
        b_ub=[limit - abs(flow)],
        A_eq=[np.repeat([1.0, -1.0], count)],
        b_eq=[0.0],
        bounds=[(0, room) for room in (*up, *down)],
    )
    return result.x[:count] - result.x[count:] if result.success else None


def compare(factors):
    """For each line and each kind of factors: the MW moved, and how far from its limit the line ends."""
    net = present_state(factors)
    flows = flows_after(net, 0.0)
    models = {"LSDF": learned_factors(net, factors), "PTDF": dc_factors(net)}
    table = {}
    for line in flows.abs().nlargest(LINES).index:
        limit = RATING * abs(flows[line])
        row = table[f"line_{line}"] = {"overload": abs(flows[line]) - limit}
        for name, sensitivities in models.items():
            moves = redispatch(net, sensitivities[line], flows[line], limit)
            if moves is not None:
                row[f"{name} moved"] = moves.clip(min=0).sum()
                row[f"{name} miss"] = abs(flows_after(net, moves)[line]) - limit
    return pd.DataFrame(table.values(), index=list(table))


def main(address="http://127.0.0.1:9464"):
    logging.getLogger("pandapower").setLevel(logging.ERROR)
    with Client.http(address) as client:
        factors = client.newest("case118")
    table = compare(factors)
    table.loc["mean size"] = table.dropna().abs().mean()
    print(factors, table.to_string(float_format="{:.2f}".format, na_rep="-"), sep="\n\n")


if __name__ == "__main__":
    try:
        main(*sys.argv[1:])
    except NoFactorsError as error:
        sys.exit(f"Is the demo running? There are {error}")
