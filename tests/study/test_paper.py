from dataclasses import replace
from itertools import product

import numpy as np
import pandapower.networks
import pytest
from scipy.optimize import linprog

from lsdf_stream import fit
from lsdf_stream.formats.networks.pandapower_net import convert_net
from lsdf_stream.model.linear import Linear
from lsdf_stream.study.cases import load_case
from lsdf_stream.study.paper.baselines import min_max, taylor
from lsdf_stream.study.paper.convergence import measure_convergence
from lsdf_stream.study.paper.readings import READINGS, try_readings
from lsdf_stream.study.paper.systems import SYSTEMS
from lsdf_stream.study.paper.table import Errors, detailed_draws, least_squares, run_cases
from lsdf_stream.study.paper.worst_case import GAP, Loads, iterate, worst_errors
from lsdf_stream.study.power_flow import PowerFlow
from lsdf_stream.study.simulation import Scenario, all_rows, simulate
from tests.support import grids

BY_BUSES = {system.buses: system for system in SYSTEMS}


def test_the_published_figures_add_up_to_the_papers_totals():
    totals = [
        [0.240, 37.092, 10.637, 1131.12],
        [0.266, 37.99, 15.154, 1197.55],
        [0.313, 39.553, 20.496, 1348.63],
    ]
    assert np.sum([system.published for system in SYSTEMS], axis=0) == pytest.approx(
        np.array(totals), rel=2e-4
    )


@pytest.mark.parametrize("buses", [5, 24, 30, 57, 118, 300])
def test_on_unseen_draws_the_plain_fit_is_as_good_as_the_papers_case_two(buses):
    system = BY_BUSES[buses]
    scenario = Scenario(seed=11, load_range=2 * system.range_step, generators=system.generators)
    case = load_case(system.file)
    unseen = simulate(case, 1000, replace(scenario, seed=12)).truth
    factors = fit(simulate(case, 20 * buses, scenario).measured, method="plain").select(unseen.rows)
    injections = unseen.injections[:, [unseen.buses.index(bus) for bus in factors.buses]]
    assert factors.snapshots == 20 * buses
    assert np.abs(injections @ factors.factors.T - unseen.flows).mean() <= system.published[1].lsdf_mean


@pytest.mark.parametrize("generators", ["fixed", "following"])
def test_the_nested_bands_make_up_case_two(generators):
    system = replace(BY_BUSES[30], generators=generators)
    case = load_case(system.name)
    seen, unseen = (detailed_draws(system, case, unseen=flag) for flag in (False, True))
    loads = (case.load.real > 0) & (case.generation == 0)
    level = -unseen.injections[:, loads].sum(axis=1) / case.load.real[loads].sum()
    assert np.quantile(level, [0.05, 0.25, 0.5, 0.95]) == pytest.approx([0.62, 0.7, 0.8, 0.98], abs=0.012)
    output = unseen.injections[:, unseen.buses.index("13")] / 37
    assert output == pytest.approx(level if generators == "following" else 1, rel=0.05)
    assert not np.isin(unseen.flows[:, 0], seen.flows[:, 0]).any()

    results = list(run_cases(system, case))
    assert [result.snapshots for result in results] == [300, 600, 900]
    missed = np.abs(unseen.injections @ np.linalg.lstsq(seen.injections, seen.flows, 1e-9)[0] - unseen.flows)
    assert results[1].lsdf.overall == pytest.approx((missed.mean(), missed.max()), rel=1e-4)


def test_a_branchs_error_covers_both_of_its_ends():
    unseen = simulate("case5", 4).truth
    flows = np.zeros_like(unseen.flows)
    flows[0, unseen.rows.index("flow_from/line_2")], flows[3, unseen.rows.index("flow_to/line_2")] = 2, -6
    errors = Errors.of(Linear(np.zeros((12, 5)), np.zeros(12)), replace(unseen, flows=flows))
    assert (list(errors.mean), list(errors.max)) == ([0, 0, 1, 0, 0, 0], [0, 0, 6, 0, 0, 0])


def test_min_max_reaches_the_optimum_of_equation_four_as_written():
    seen = simulate("case5", 60, Scenario(generators="fixed")).truth
    worst = np.abs(min_max(seen)(seen.injections) - seen.flows).max(axis=0)
    within = np.column_stack([np.vstack([seen.injections, -seen.injections]), -np.ones(120)])
    optima = [linprog([0] * 5 + [1], within, np.r_[f, -f], bounds=(None, None)).fun for f in seen.flows.T]
    assert worst == pytest.approx(optima, rel=1e-3, abs=1e-6)


def test_the_taylor_model_is_the_tangent_of_pandapowers_flows():
    net = pandapower.networks.case5()
    case = convert_net(net)
    model = taylor(case, case.generation - case.load)
    net.load.loc[0, "p_mw"] += 1
    injections, flows = grids.run_pandapower(net)
    expected = [flows[row] for row in all_rows(case.network)]
    assert model(np.array([injections[bus] for bus in case.buses])) == pytest.approx(expected, abs=1e-4)


def test_the_fit_converges_to_that_of_the_whole_population():
    case = load_case("case5")
    scales = np.array([(0, b, c, d, 0) for b, c, d in product(np.linspace(0.5, 1, 12), repeat=3)])
    injections, flows = PowerFlow(case).solve(case.generation - scales * case.load)
    factors = np.linalg.lstsq(injections, flows, 1e-9)[0]
    missed = np.abs(injections @ factors - flows)
    expected = np.linalg.norm(factors) / 2, missed.mean(), missed.max()

    convergence = measure_convergence(case, 12)
    assert convergence.limit == pytest.approx(expected, rel=1e-4)
    assert convergence.draws[-1] < convergence.population == len(flows)
    first, last = np.abs(convergence.measures[[0, -1], :2] / expected[:2] - 1)
    assert (last < 0.02).all()
    assert (last < first).all()


def test_the_worst_case_iteration_nears_the_optimum_over_a_fine_grid_of_loads():
    system = BY_BUSES[5]
    case = load_case(system.file)
    loads = Loads(system, case)
    every = loads.solve(np.array(list(product(np.linspace(0, 1, 9), *[(0, 0.5, 1)] * 3, *[(0, 1)] * 3))))
    iterated = iterate(loads, system.buses)
    lsdf = least_squares(detailed_draws(system, case, unseen=False))
    worst, best, usual = (
        np.abs(model(every.injections) - every.flows).max(axis=0)
        for model in (iterated.model, min_max(every), lsdf)
    )
    assert iterated.converged
    assert worst.sum() < (1 + 2 * GAP) * best.sum() < usual.sum()
    assert worst_errors(loads, lsdf) == pytest.approx(usual, rel=0.05)


def test_each_reading_draws_what_it_says():
    case = load_case(BY_BUSES[30].file)
    loads, plant = (case.load != 0) & (case.generation == 0), case.buses.index("13")
    for reading in READINGS:
        schedules = reading.schedules(case, 0.6, 2000, np.random.default_rng(0))
        active, reactive = (
            -part(schedules[:, loads]) / part(case.load[loads]) for part in (np.real, np.imag)
        )
        assert (active.min(), active.max()) == pytest.approx((0.38, 1.05), abs=0.01)
        assert (np.corrcoef(active.T)[0, 1] > 0.9) == (reading.level == "common")
        assert np.allclose(reactive, active) == (reading.reactive == "power factor")
        assert np.allclose(reactive, 1) == (reading.reactive == "fixed")
        assert (np.ptp(schedules[:, plant].real) == 0) == (reading.generators == "fixed")


def test_the_reading_of_table_one_gives_its_figures_and_one_without_a_solution_none():
    system = BY_BUSES[30]
    case = load_case(system.file)
    *_, widest = run_cases(system, case)
    figures = next(try_readings(system, case)).figures
    expected = widest.lsdf.overall[0], widest.ptdf.overall[0]
    assert (figures.lsdf_mean, figures.ptdf_mean) == pytest.approx(expected, rel=0.05)
    assert next(try_readings(BY_BUSES[300], load_case(BY_BUSES[300].file))).figures is None
