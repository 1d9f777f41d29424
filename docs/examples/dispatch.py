"""The cheapest dispatch of the demo's grid in PyPSA, with the learned factors as its flow limits.

With `lsdf-stream demo` running, and after `pip install pypsa`: python docs/examples/dispatch.py [ADDRESS]
"""

import logging
import sys
from copy import deepcopy

import pandapower as pp
import pandapower.networks
import pandas as pd
import pypsa
import xarray as xr

from lsdf_stream.client import Client, NoFactorsError

LOAD_LEVEL = 0.85
RAMP_MW = 30.0  # that any one plant may move
EMERGENCY = 1.3  # of its rating, which a branch may carry for a while after an outage
PENALTY = 1000.0  # for each MW above a limit that no dispatch can keep
INTACT = "any outage"


def present_grid(factors):
    """The stand-in for the real grid, in the topology that the factors describe."""
    net = pandapower.networks.case118()
    net.load[["p_mw", "q_mvar"]] *= LOAD_LEVEL
    net.gen["p_mw"] *= LOAD_LEVEL
    for kind in ("line", "trafo"):
        net[kind]["in_service"] = [
            f"{kind}_{k}" not in factors.network.open_branches for k in net[kind].index
        ]
    net.gen["name"] = net.bus.name[net.gen.bus].astype(str).to_numpy()
    return net


def measure(net, outage=INTACT):
    """What a state estimator would give: MW by row."""
    net = deepcopy(net)
    if outage != INTACT:
        kind, number = outage.split("_")
        net[kind].loc[int(number), "in_service"] = False
    pp.runpp(net)
    ends = {"line": ("p_from_mw", "p_to_mw"), "trafo": ("p_hv_mw", "p_lv_mw")}
    return pd.concat(
        net[f"res_{kind}"][column].add_prefix(f"flow_{end}/{kind}_")
        for kind, columns in ends.items()
        for end, column in zip(("from", "to"), columns, strict=True)
    )


def market(net, plants):
    """A PyPSA network of one bus: it knows costs and ranges, and nothing of the grid."""
    costs = net.poly_cost[net.poly_cost.et == "gen"].set_index(plants.index)
    network = pypsa.Network()
    network.add("Bus", "grid")
    network.add("Load", "demand", bus="grid", p_set=plants.p_mw.sum())
    network.add(
        "Generator",
        plants.index,
        bus="grid",
        p_nom=plants.max_p_mw,
        p_min_pu=(plants.p_mw - RAMP_MW).clip(lower=0) / plants.max_p_mw,
        p_max_pu=(plants.p_mw + RAMP_MW).clip(upper=plants.max_p_mw) / plants.max_p_mw,
        marginal_cost=costs.cp1_eur_per_mw + 2 * costs.cp2_eur_per_mw2 * plants.p_mw,
    )
    return network


def plant_factors(factors, plants, outage=None):
    """Rows x plants: the MW on each row for a MW from the plant to the first one (PTDF, or OTDF)."""
    zones = {plant: {plant: 1} for plant in plants.index}
    return pd.DataFrame(factors.zonal_factors(zones, outage=outage))


def limits_for(factors, plants, measured, ratings, outage, branches):
    """For each branch: its flow at the present dispatch, its limit, and then its factor for each plant."""
    if outage == INTACT:
        flows, by_plant, limit = measured, plant_factors(factors, plants), ratings
    else:
        flows = factors.post_outage_flows(branch=outage, flows=measured).flows
        by_plant, limit = plant_factors(factors, plants, outage), EMERGENCY * ratings
    rows = {branch: f"flow_from/{branch}" for branch in branches}
    return {(outage, branch): [flows[row], limit[branch], *by_plant.loc[row]] for branch, row in rows.items()}


def solve(network, plants, limits):
    """The cheapest move of each plant that keeps `flow + factors @ moves` within each limit."""
    model = network.optimize.create_model(include_objective_constant=False)
    if len(limits):
        output = model["Generator-p"].sel(snapshot="now")
        table = limits.reset_index(drop=True).rename_axis("limit")
        by_plant = table[plants.index].rename_axis(columns=output.dims[0])
        by_plants = (output * xr.DataArray(by_plant)).sum(output.dims[0])
        by_others = table["flow"] - by_plant @ plants.p_mw
        excess = model.add_variables(lower=0, coords=[table.index], name="excess")
        model.add_constraints(by_plants - excess <= table["limit"] - by_others, name="forward")
        model.add_constraints(by_plants + excess >= -table["limit"] - by_others, name="backward")
        model.objective += PENALTY * excess.sum()
    network.optimize.solve_model(log_to_console=False)
    return network.generators_t.p.loc["now"] - plants.p_mw


def dispatch(factors, net):
    """Solve, screen the result, add the limits that it breaks, and solve again."""
    plants, measured = net.gen.set_index("name"), measure(net)
    network, intact = market(net, plants), plant_factors(factors, plants)
    ratings = factors.loadings(flows=measured).to_pandas()["rating_mw"]
    known = {}
    while True:
        limits = pd.DataFrame(known.values(), list(known), ["flow", "limit", *plants.index])
        moves = solve(network, plants, limits)
        flows = measured + intact @ moves
        screen = factors.screen(flows=flows, ratings=EMERGENCY * ratings)
        broken = {each.outage: each.overloads for each in screen.outages if each.basis != "unsupported"}
        broken[INTACT] = [each.branch for each in factors.loadings(flows=flows).branches if each.loading > 1]
        for outage, branches in broken.items():
            if new := [branch for branch in branches if (outage, branch) not in known]:
                known |= limits_for(factors, plants, measured, ratings, outage, new)
        if len(known) == len(limits):
            return moves, limits


def confirm(net, moves, limits):
    """The limited flows in MW: before the moves, as planned, and by AC power flow after them."""
    table = limits[["limit", "flow"]].rename(columns={"flow": "before"})
    table["planned"] = limits["flow"] + limits[moves.index] @ moves
    net.gen["p_mw"] += moves[net.gen.name].to_numpy()
    after = {outage: measure(net, outage) for outage, _ in limits.index}
    table["AC"] = [after[outage][f"flow_from/{branch}"] for outage, branch in limits.index]
    table.index = [f"{branch} without {outage}" for outage, branch in limits.index]
    return table.abs()


def main(address="http://127.0.0.1:9464"):
    for library in ("pandapower", "pypsa", "linopy"):
        logging.getLogger(library).setLevel(logging.ERROR)
    with Client.http(address) as client:
        factors = client.newest("case118")
    net = present_grid(factors)
    table = confirm(net, *dispatch(factors, net))
    print(table.to_string(float_format="{:.1f}".format))
    return table


if __name__ == "__main__":
    try:
        main(*sys.argv[1:])
    except NoFactorsError as error:
        sys.exit(f"Is the demo running? There are {error}")
