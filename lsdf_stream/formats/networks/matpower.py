"""MATPOWER cases. The file is read as data: its MATLAB is never run."""

from collections import Counter

import numpy as np

from lsdf_stream.errors import InputError, name_some
from lsdf_stream.formats.networks.ac_case import (
    AcCase,
    Details,
    dc_branches,
    per_bus,
    rating,
    two_ports,
    without_full_turns,
)
from lsdf_stream.formats.networks.matlab import Script
from lsdf_stream.model.arrays import Floats, Indices, positions
from lsdf_stream.model.network import BASE_MVA, Network

# The leading columns of each matrix, under the names that MATPOWER's manual gives them.
_COLUMNS = {
    "bus": "BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN",
    "gen": "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN",
    "branch": "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS ANGMIN ANGMAX",
    "dcline": "F_BUS T_BUS BR_STATUS PF PT QF QT VF VT PMIN PMAX QMINF QMAXF QMINT QMAXT LOSS0 LOSS1",
}
# How many of them a file must have, and how many are read.
_WIDTHS = {"baseMVA": (1, 1), "bus": (9, 10), "gen": (8, 8), "branch": (11, 11), "dcline": (17, 17)}
_CONSTANTS = {
    name: number
    for field in ("bus", "gen", "branch")
    for number, name in enumerate(_COLUMNS[field].split(), 1)
}
_PV, _SLACK, _ISOLATED = 2, 3, 4

Table = dict[str, Floats]


def parse_matpower(text: str) -> AcCase:
    """Bus ids are the bus numbers. Branch ids are the row numbers in `mpc.branch`, from 1."""
    script = Script(text, _WIDTHS, _CONSTANTS)
    if not script.fields and "chgtab" in text:
        raise InputError("this is a table of changes to a case, such as contingencies, and no case itself")
    bus, branch = _matrix(script, "bus", required=True), _matrix(script, "branch", required=True)
    gen, link = _matrix(script, "gen"), _matrix(script, "dcline")
    buses = _ids(bus["BUS_I"])
    if repeated := [name for name, count in Counter(buses).items() if count > 1]:
        raise InputError(f"mpc.bus numbers more than one bus {name_some(repeated)}")

    def locate(numbers: Floats, matrix: str) -> Indices:
        found = positions(_ids(numbers), buses)
        if (found < 0).any():
            raise InputError(f"mpc.{matrix} uses buses not in mpc.bus: {name_some(_ids(numbers[found < 0]))}")
        return found

    starts, ends = locate(branch["F_BUS"], "branch"), locate(branch["T_BUS"], "branch")
    live = bus["BUS_TYPE"] != _ISOLATED
    rebase = BASE_MVA / _base_mva(script)
    impedance = (branch["BR_R"] + 1j * branch["BR_X"]) * rebase
    tap = np.where(branch["TAP"] == 0, 1, branch["TAP"]) * np.exp(1j * np.radians(branch["SHIFT"]))
    places = script.texts.get("bus_name", [])
    pairs = zip(starts, ends, strict=True)
    names = [f"{places[a]} - {places[b]}" if len(places) == len(buses) else None for a, b in pairs]
    branches = dc_branches(
        [str(row + 1) for row in range(len(tap))],
        [(buses[start], buses[end]) for start, end in zip(starts, ends, strict=True)],
        impedance,
        tap,
        ((branch["BR_STATUS"] > 0) & live[starts] & live[ends]).tolist(),
        [
            Details(rating_mw=rating(mva), name=name)
            for mva, name in zip(branch["RATE_A"], names, strict=True)
        ],
    )

    gen = {name: column[gen["GEN_STATUS"] > 0] for name, column in gen.items()}
    link = {name: column[link["BR_STATUS"] > 0] for name, column in link.items()}
    generators = locate(gen["GEN_BUS"], "gen")
    terminals = locate(np.r_[link["F_BUS"], link["T_BUS"]], "dcline")
    setpoint = np.full(len(buses), np.nan)
    setpoint[generators] = gen["VG"]
    setpoint[~np.isin(bus["BUS_TYPE"], (_PV, _SLACK))] = np.nan
    setpoint[terminals] = np.r_[link["VF"], link["VT"]]
    delivered = link["PF"] - link["LOSS0"] - link["LOSS1"] * link["PF"]
    slack_buses = tuple(buses[k] for k in np.flatnonzero(bus["BUS_TYPE"] == _SLACK))
    return AcCase(
        network=without_full_turns(Network(branches, slack_buses=slack_buses)),
        two_ports=two_ports(impedance, 1j * branch["BR_B"] / rebase, tap),
        buses=buses,
        load=bus["PD"] + 1j * bus["QD"],
        generation=per_bus(len(buses), generators, gen["PG"] + 1j * gen["QG"]),
        fixed=per_bus(len(buses), terminals, np.r_[-link["PF"], delivered]),
        shunt=bus["GS"] - 1j * bus["BS"],
        setpoint=setpoint,
        slack_degrees=bus["VA"],
    )


def _ids(numbers: Floats) -> tuple[str, ...]:
    return tuple(f"{number:.15g}" for number in numbers.tolist())


def _base_mva(script: Script) -> float:
    base = script.fields.get("baseMVA", np.zeros(1))
    if base.size != 1 or not 0 < base.item() < np.inf:
        raise InputError("mpc.baseMVA is missing or zero")
    return float(base.item())


def _matrix(script: Script, field: str, *, required: bool = False) -> Table:
    if field not in script.fields and required:
        raise InputError(f"there is no mpc.{field}, so this is not a MATPOWER case of format version 2")
    width = _WIDTHS[field][0]
    matrix = script.fields.get(field, np.empty((0, width)))
    if matrix.shape[1] < width:
        raise InputError(f"mpc.{field} needs at least {width} columns")
    return dict(zip(_COLUMNS[field].split()[:width], matrix.T[:width], strict=True))
