"""Relieve an overloaded line of the demo's grid by redispatch, and confirm it by AC power flow.

With `lsdf-stream demo` running: python docs/examples/redispatch.py [ADDRESS]
"""

import sys
from copy import deepcopy

import numpy as np
import pandapower as pp
import pandapower.networks
from scipy.optimize import linprog

from lsdf_stream.client import Client

LINE = 7
LOAD_LEVEL = 0.85
RATING = 0.8  # of the line's present flow
MOST_MW = 30.0  # that any one plant may move


def present_state(factors):
    """The stand-in for the real grid, in the topology that the factors describe."""
    net = pandapower.networks.case118()
    net.load[["p_mw", "q_mvar"]] *= LOAD_LEVEL
    net.gen["p_mw"] *= LOAD_LEVEL
    net.line["in_service"] = [f"line_{line}" not in factors.network.open_branches for line in net.line.index]
    pp.runpp(net, numba=False)
    return net


def flow_after(net, moves, line, power_flow=pp.runpp):
    net = deepcopy(net)
    net.gen["p_mw"] += moves
    power_flow(net, numba=False)
    return net.res_line.p_from_mw[line]


def learned_factors(net, factors, line):
    """The line's MW for each MW moved from each plant to the slack bus, by the feed's factors."""
    slack = str(net.bus.name[net.ext_grid.bus[0]])
    plants = map(str, net.bus.name[net.gen.bus])
    return np.array([factors.transfer(plant, slack).flows[f"flow_from/line_{line}"] for plant in plants])


def dc_factors(net, line):
    """The same by pandapower's DC power flow: a row of the PTDF."""
    before = flow_after(net, 0.0, line, pp.rundcpp)
    return np.array([flow_after(net, one, line, pp.rundcpp) - before for one in np.eye(len(net.gen))])


def redispatch(net, sensitivity, flow, limit):
    """The fewest MW, as much up as down, that bring the flow to its limit."""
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
    if not result.success:
        sys.exit(f"No redispatch relieves the line: {result.message}")
    return result.x[:count] - result.x[count:]


def main(address="http://127.0.0.1:9464"):
    with Client.http(address) as client:
        factors = client.newest("case118")
    net = present_state(factors)
    flow = net.res_line.p_from_mw[LINE]
    limit = RATING * abs(flow)
    print(f"line_{LINE} carries {abs(flow):.2f} MW, and its limit is {limit:.2f} MW.\n")
    print(f"{'factors':8}{'MW moved':>10}{'AC flow after':>15}{'off the limit':>15}")
    for name, sensitivity in (
        ("LSDF", learned_factors(net, factors, LINE)),
        ("DC PTDF", dc_factors(net, LINE)),
    ):
        moves = redispatch(net, sensitivity, flow, limit)
        after = abs(flow_after(net, moves, LINE))
        print(f"{name:8}{moves.clip(min=0).sum():10.2f}{after:15.2f}{after - limit:+15.2f}")


if __name__ == "__main__":
    main(*sys.argv[1:])
