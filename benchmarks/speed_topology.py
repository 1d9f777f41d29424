"""Factors for a new topology, beside the DC PTDFs of pandapower and pypowsybl."""

import warnings
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from statistics import median

import numpy as np

from benchmarks.speed_common import BLOCK, SCENARIO, Figure, in_blocks, seconds
from lsdf_stream.engine.learner import Learner
from lsdf_stream.model.dc import DcModel
from lsdf_stream.study.cases import case_file, load_case
from lsdf_stream.study.changes import Change
from lsdf_stream.study.simulation import simulate

TRIPS, CALM = 3, 32  # each trip comes on top of those before, after so many snapshots


def new_topology(grid: str) -> Iterator[Figure]:
    """Ours runs from a snapshot whose flag shows a trip to the set for both ends. Theirs is one end."""
    import pandapower

    network, tripped = load_case(grid).network, []
    for k, branch in enumerate(network.branches):
        if len(tripped) < TRIPS and branch.id.startswith("line_"):
            tripped += [branch.id] * (not DcModel(network.with_open(tripped)).splits_without(k))
    changes = [Change(BLOCK + k * CALM, "open", (branch,)) for k, branch in enumerate(tripped)]
    scenario = replace(SCENARIO, changes=changes, announce=["closed"])
    feed, learner = simulate(grid, BLOCK + TRIPS * CALM, scenario).truth, Learner(grid, network=network)
    learner.learn(feed[:BLOCK], behind=True)
    ours = []
    for branch, spell in zip(tripped, in_blocks(feed[BLOCK:], CALM), strict=True):
        snapshots = in_blocks(spell, 1)
        ours.append(seconds(partial(_follow_trip, learner, snapshots, branch)))
        for snapshot in snapshots:
            learner.learn(snapshot, behind=True)
    with warnings.catch_warnings(action="ignore"):
        net = pandapower.from_json(str(case_file(grid)))
        net.line.loc[[int(branch.removeprefix("line_")) for branch in tripped], "in_service"] = False
        rivals = {"pandapower's makePTDF": _pandapower(net), "pypowsybl's DC sensitivities": _pypowsybl(net)}
    for name, work in rivals.items():
        theirs = median(seconds(work) for _ in tripped)
        yield Figure("anchored", 1e3 * median(ours), name, 1e3 * theirs, "ms")


def _follow_trip(learner: Learner, snapshots: Iterator, branch: str) -> None:
    for snapshot in snapshots:
        learner.learn(snapshot)
        if learner.factors and branch in learner.status().open_branches:
            return
    raise SystemExit(f"No factors came within {CALM} snapshots of the trip of {branch}.")


def _pandapower(net) -> Callable[[], np.ndarray]:
    """Its best case: the faster of its two solvers, and no time for converting the network."""
    from pandapower.converter.pypower import to_ppc
    from pandapower.pypower.makePTDF import makePTDF

    ppc = to_ppc(net, init="flat", mode="pf")
    solve = partial(makePTDF, ppc["baseMVA"], ppc["bus"], ppc["branch"])
    return min((partial(solve, using_sparse_solver=sparse) for sparse in (True, False)), key=seconds)


def _pypowsybl(net) -> Callable[[], object]:
    """Only for the buses that have a load or a generator, since it takes those as its variables."""
    import pandas as pd
    import pypowsybl

    network = pypowsybl.network.convert_from_pandapower(net)
    injections = pd.concat([network.get_generators(), network.get_loads()]).drop_duplicates("bus_id")
    analysis = pypowsybl.sensitivity.create_dc_analysis()
    analysis.add_branch_flow_factor_matrix(list(network.get_branches().index), list(injections.index))
    parameters = pypowsybl.loadflow.Parameters(distributed_slack=False)
    return lambda: analysis.run(network, parameters).get_sensitivity_matrix()
