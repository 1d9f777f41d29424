"""All single outages of a MATPOWER case: the screen, pandapower's AC loop and pypowsybl's DC analysis.

python -m benchmarks.screen [--case case2383wp] [--outages COUNT]

The set is learned from simulated snapshots, and starts from the flows of pandapower's base case. An overload
is a pair of an outage and a branch that it takes above its rating in MW, or 1% of the rating further above.
"""

import argparse
import logging
import re
import time
import timeit
import tracemalloc
import warnings
from dataclasses import replace
from importlib.util import find_spec
from io import StringIO
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pandapower as pp
import pandas as pd
import pypowsybl
from pandapower.contingency import run_contingency
from pandapower.converter.pypower import from_ppc
from scipy.io import savemat

from benchmarks.tables import percent, print_table
from lsdf_stream import fit
from lsdf_stream.model.screen import WORSENED
from lsdf_stream.study.cases import shipped_file
from lsdf_stream.study.simulation import Scenario, simulate

ENDS = {
    "line": ("p_from_mw", "p_to_mw"),
    "impedance": ("p_from_mw", "p_to_mw"),
    "trafo": ("p_hv_mw", "p_lv_mw"),
}


def read_tables(path):
    text = re.sub(r"%.*", "", path.read_text())
    blocks = {
        name: re.search(rf"mpc\.{name} = \[(.*?)\]", text, re.S)[1] for name in ("bus", "gen", "branch")
    }
    tables = {name: np.loadtxt(StringIO(block.replace(";", ""))) for name, block in blocks.items()}
    return {"version": "2", "baseMVA": 100.0, **tables}


class AcLoop:
    """pandapower's copy of the case. Branches are numbered as the case's rows are."""

    def __init__(self, tables):
        self.net = from_ppc({name: np.copy(table) for name, table in tables.items()})
        lookup = self.net._from_ppc_lookups["branch"]
        self.elements = {kind: rows["element"].astype(int) for kind, rows in lookup.groupby("element_type")}
        self._starts = tables["branch"][:, 0]
        pp.runpp(self.net)
        self._start = {
            "init_vm_pu": self.net.res_bus.vm_pu.copy(),
            "init_va_degree": self.net.res_bus.va_degree.copy(),
        }

    def flows(self):
        """The last power flow's MW: branches x (from, to)."""
        flows = np.empty((len(self._starts), 2))
        for kind, elements in self.elements.items():
            ends = self.net[f"res_{kind}"].loc[elements, list(ENDS[kind])].to_numpy()
            first_bus = self.net[kind].loc[elements, "hv_bus" if kind == "trafo" else "from_bus"].to_numpy()
            flows[elements.index] = np.where(
                (first_bus == self._starts[elements.index])[:, None], ends, ends[:, ::-1]
            )
        return flows

    def run(self, branches):
        """The seconds that its power flows take, and the busier ends' MW after each outage that converges."""
        chosen = {kind: each[each.index.isin(branches)] for kind, each in self.elements.items()}
        order, after, seconds = iter(np.concatenate([each.index for each in chosen.values()])), {}, 0.0

        def solve(net):
            nonlocal seconds
            branch, started = next(order, None), time.process_time()
            try:
                pp.runpp(net, **self._start)
            finally:
                seconds += time.process_time() - started
            if branch is not None:
                after[branch] = np.abs(self.flows()).max(axis=1)

        cases = {kind: {"index": each.to_numpy()} for kind, each in chosen.items()}
        run_contingency(self.net, cases, write_to_net=False, contingency_evaluation_function=solve)
        return seconds, after


def powsybl_overloads(tables, branches, rating):
    """The seconds of its DC security analysis in the fast mode, and its overloads."""
    with TemporaryDirectory() as folder:
        savemat(Path(folder, "case.mat"), {"mpc": tables})
        network = pypowsybl.network.load(Path(folder, "case.mat"))
    ids = list(network.get_branches().index)
    by_ends = pd.Series(ids).groupby([re.search(r"\d+-\d+", each)[0] for each in ids]).agg(list)
    ids = [by_ends[f"{start:.0f}-{end:.0f}"].pop(0) for start, end in tables["branch"][:, :2]]
    limits = pd.DataFrame({"element_id": ids, "value": rating}).dropna().set_index("element_id")
    network.create_operational_limits(
        limits.assign(side="ONE", type="ACTIVE_POWER", name="", acceptable_duration=-1)
    )
    analysis = pypowsybl.security.create_analysis()
    analysis.add_single_element_contingencies([ids[branch] for branch in branches])
    parameters = pypowsybl.security.Parameters(provider_parameters={"dcFastMode": "true"})
    analysis.run_dc(network, parameters)  # the first run also loads its code
    started = time.process_time()
    violations = analysis.run_dc(network, parameters).limit_violations.reset_index()
    seconds = time.process_time() - started
    violations = violations[violations.limit_type == "ACTIVE_POWER"]
    number = {name: branch for branch, name in enumerate(ids)}
    loading = violations.set_index(["contingency_id", "subject_id"]).eval("abs(value) / limit").to_dict()
    return seconds, {
        (number[outage], number[branch])
        for (outage, branch), share in loading.items()
        if outage and share > loading.get(("", branch), 0) + WORSENED
    }


def peak_mebibytes(work):
    tracemalloc.start()
    work()
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    return peak / 2**20


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--case", default="case2383wp")
    parser.add_argument("--outages", type=int, help="a random sample of so many, for a quick run")
    parser.add_argument("--snapshots", type=int, default=300)
    options = parser.parse_args()
    logging.disable(logging.ERROR)
    warnings.simplefilter("ignore")

    path = shipped_file("matpower", options.case)
    history, tables = simulate(path, options.snapshots, Scenario(load_range=0.2)), read_tables(path)
    factors, loop = fit(history.measured, history.network), AcLoop(tables)
    ids = [branch.id for branch in history.network.branches]
    rating = np.array([branch.rating_mw or np.nan for branch in history.network.branches])
    base = loop.flows()
    measured = {
        f"flow_{end}/{name}": mw
        for name, ends in zip(ids, base, strict=True)
        for end, mw in zip(("from", "to"), ends, strict=True)
    }
    branches = np.sort(np.random.default_rng(0).permutation(len(ids))[: options.outages])

    def screen():
        # A copy of the set has to factorise its network anew, as a new set does.
        return replace(factors).screen([ids[branch] for branch in branches], flows=measured)

    started = time.process_time()
    found = screen()
    seconds = time.process_time() - started
    number = {name: branch for branch, name in enumerate(ids)}
    ours = {(number[each.outage], number[branch]) for each in found.outages for branch in each.overloads}
    # The AC loop is spared the outages that split the grid, which the screen only sets apart.
    meshed = sorted(number[each.outage] for each in found.outages)
    ac_seconds, after = loop.run(meshed)
    before = np.abs(base).max(axis=1) / rating
    limit = np.where(before > 1, before + WORSENED, 1)
    true = {
        (outage, branch) for outage, mw in after.items() for branch in np.flatnonzero(mw / rating > limit)
    }

    def row(name, seconds, overloads):
        overloads = {pair for pair in overloads if pair[0] in after}
        missed = max(
            (
                after[outage][branch] / rating[branch]
                for outage, branch in true - overloads
                if before[branch] <= 1
            ),
            default=np.nan,
        )
        hits = percent(len(overloads & true) / len(true))
        return (
            name,
            f"{seconds:.2f}",
            f"{ac_seconds / seconds:.0f}",
            hits,
            len(overloads - true),
            percent(missed),
        )

    print(
        f"{len(branches):,} outages: {len(found.splitting)} split the grid, "
        f"{len(meshed) - len(after)} have no AC solution, "
        f"{sum(each.basis == 'unsupported' for each in found.outages)} are marked unsupported. "
        f"AC finds {len(true):,} overloads. The screen's peak memory is {peak_mebibytes(screen):.0f} MiB."
    )
    print_table(
        (
            "Method",
            "CPU seconds",
            "Times as fast",
            "AC overloads found",
            "False alarms",
            "Worst new overload missed",
        ),
        [
            row(f"pandapower AC, {'with' if find_spec('numba') else 'without'} numba", ac_seconds, true),
            row("The screen", seconds, ours),
            row("pypowsybl DC, fast mode", *powsybl_overloads(tables, meshed, rating)),
        ],
    )
    cases = np.tile(history.measured.injections, (4, 1))
    many, product = (
        min(timeit.repeat(work, timer=time.process_time, number=1, repeat=3))
        for work in (lambda: factors.predict_many(cases), lambda: cases @ factors.factors.T)
    )
    print(f"\npredict_many takes {many / product:.2f} times as long as the bare matrix product.")


if __name__ == "__main__":
    main()
