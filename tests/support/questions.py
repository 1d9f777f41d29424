"""Factor sets that are made by hand, so that the answers to questions are known exactly."""

from dataclasses import replace
from functools import cache

import numpy as np

from lsdf_stream import Branch, FactorSet, Network
from lsdf_stream.model.network import Switch
from lsdf_stream.model.parameters import Parameters
from lsdf_stream.model.uncertainty import Uncertainty
from lsdf_stream.study.cases import load_case
from lsdf_stream.study.power_flow import PowerFlow, Switching
from lsdf_stream.study.simulation import all_rows


def dc_flows(network, injections, *, open=(), close=()):
    """Rows by a dense DC power flow of its own, in which a closed switch is a very short line."""
    out = network.open_branches.union(open).difference(close)
    elements = [*network.branches, *network.switches]
    incidence = np.array(
        [[(bus == e.from_bus) - (bus == e.to_bus) for bus in network.buses] for e in elements]
    )
    b = np.array([(e.id not in out) * 100 / getattr(e, "x_pu", 1e-8) for e in elements])
    shift = np.radians([getattr(e, "shift_degrees", 0.0) for e in elements])
    power = np.array([injections.get(bus, 0.0) for bus in network.buses]) + incidence.T @ (b * shift)
    angles = np.linalg.lstsq(incidence.T @ (b[:, None] * incidence), power, rcond=1e-14)[0]
    flows = (b * (incidence @ angles - shift))[: len(network.branches)]
    return dict(zip(all_rows(network), np.r_[flows, -flows].tolist(), strict=True))


def set_at(network, injections, flows, factors=None, **fields):
    """An anchored set with this operating point. Its factors are zero unless they are given."""
    at_buses, at_rows = np.array(list(injections.values()), float), np.array(list(flows.values()), float)
    factors = np.zeros((len(flows), len(injections))) if factors is None else factors
    made = FactorSet(
        factors=factors,
        offset=at_rows - factors @ at_buses,
        rows=tuple(flows),
        buses=tuple(injections),
        bounds=np.full(len(flows), 0.1),
        grid="north",
        version=1,
        method="anchored",
        topology="base",
        snapshots=500,
        quality="confirmed",
        timestamp="2026-03-01T12:00:00Z",
        rank=0,
        network=network,
        operating_injections=at_buses,
        operating_flows=at_rows,
    )
    return replace(made, **fields)


def lossless_set(network, injections, **fields):
    """The set that a learner would reach on this DC grid."""
    idle = np.array(list(dc_flows(network, {}).values()))
    factors = np.array([list(dc_flows(network, {bus: 1.0}).values()) - idle for bus in injections]).T
    return set_at(network, injections, dc_flows(network, injections), factors, **fields)


def ac_state(name, *, open=(), more=None):
    """Injections by bus and flows by row of a case's AC power flow, with these MW more at some buses."""
    case = load_case(name)
    schedule = case.generation + case.fixed - case.load + [(more or {}).get(bus, 0.0) for bus in case.buses]
    injections, flows = PowerFlow(case, Switching(frozenset(open))).solve(schedule[None])
    return (
        dict(zip(case.buses, injections[0].tolist(), strict=True)),
        dict(zip(all_rows(case.network), flows[0].tolist(), strict=True)),
    )


@cache
def ac_set(name, *open):
    """At a case's AC power flow, with ratings a half above its flows. Only its network answers."""
    injections, flows = ac_state(name, open=open)
    return set_at(rated(load_case(name).network.with_open(open), flows), injections, flows)


def rated(network, flows, margin=1.5):
    ratings = (max(20.0, margin * abs(flows[f"flow_from/{each.id}"])) for each in network.branches)
    pairs = zip(network.branches, ratings, strict=True)
    return replace(network, branches=tuple(replace(each, rating_mw=round(mw)) for each, mw in pairs))


def parameters_of(learned, file):
    errors = np.full(len(learned.branches), 0.02)
    return Parameters(
        branches=tuple(each.id for each in learned.branches),
        r_pu=learned.resistances,
        x_pu=learned.reactances,
        r_error=errors * learned.resistances,
        x_error=errors,
        file_r_pu=file.resistances,
        file_x_pu=file.reactances,
        in_use=True,
    )


def uncertain(network, spread, share=0.01):
    """Independent errors in log x, with one spread or one for each branch."""
    return Uncertainty(spread * np.random.default_rng(0).normal(size=(32, len(network.branches))), share)


# A has two busbars. T is a three-winding transformer whose tertiary feeds an idle bus, J is a tee,
# CE shifts the phase, BE is open, and EF is the only way to F.
STATION = Network(
    (
        Branch("AB", "A1", "B", 0.0, 0.10),
        Branch("AC", "A2", "C", 0.0, 0.15),
        Branch("AJ", "A2", "J", 0.0, 0.05),
        Branch("JD", "J", "D", 0.0, 0.07),
        Branch("BC", "B", "C", 0.0, 0.20),
        Branch("CD", "C", "D", 0.0, 0.12),
        Branch("CE", "C", "E", 0.0, 0.10, shift_degrees=3.0),
        Branch("DE", "D", "E", 0.0, 0.25),
        Branch("BE", "B", "E", 0.0, 0.18, closed=False),
        Branch("EF", "E", "F", 0.0, 0.10),
        Branch("T_hv", "A1", "star", 0.0, 0.08, transformer="T"),
        Branch("T_mv", "star", "E", 0.0, 0.04, transformer="T"),
        Branch("T_lv", "star", "G", 0.0, 0.10, transformer="T"),
    ),
    switches=(Switch("coupler", "A1", "A2"), Switch("tie", "B", "D", closed=False)),
    internal_buses=("star",),
)
STATION_MW = {"A1": 200.0, "A2": 100.0, "B": -80.0, "C": 50.0, "D": -120.0, "E": -110.0, "F": -40.0, "G": 0.0}
STATION_SET = lossless_set(STATION, STATION_MW)
WINDINGS = ["T_hv", "T_mv", "T_lv"]
RATINGS = {each.id: 190.0 for each in STATION.branches} | {"BC": 70.0}
