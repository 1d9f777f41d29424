"""MATPOWER cases. The file is read as data: its MATLAB is never run."""

import re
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
from lsdf_stream.model.arrays import Floats, Indices, positions
from lsdf_stream.model.network import BASE_MVA, Network

# The leading columns of each matrix, under the names that MATPOWER's manual gives them.
_COLUMNS = {
    "bus": "BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA",
    "gen": "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS",
    "branch": "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS",
    "dcline": "F_BUS T_BUS BR_STATUS PF PT QF QT VF VT PMIN PMAX QMINF QMAXF QMINT QMAXT LOSS0 LOSS1",
}
_PV, _SLACK, _ISOLATED = 2, 3, 4

_COMMENT = re.compile(r"^[ \t]*%\{[ \t]*$.*?^[ \t]*%\}[ \t]*$|[%#][^\n]*", re.MULTILINE | re.DOTALL)
_ROW = re.compile(r"(?:\.\.\.[^\n]*\n|[^;\n])+")

Table = dict[str, Floats]


def parse_matpower(text: str) -> AcCase:
    """Bus ids are the bus numbers. Branch ids are the row numbers in `mpc.branch`, from 1."""
    code = _COMMENT.sub(lambda comment: "\n" * comment[0].count("\n"), text.replace("\r\n", "\n"))
    bus, branch = _matrix(code, "bus", required=True), _matrix(code, "branch", required=True)
    gen, link = _matrix(code, "gen"), _matrix(code, "dcline")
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
    rebase = BASE_MVA / _base_mva(code)
    impedance = (branch["BR_R"] + 1j * branch["BR_X"]) * rebase
    tap = np.where(branch["TAP"] == 0, 1, branch["TAP"]) * np.exp(1j * np.radians(branch["SHIFT"]))
    branches = dc_branches(
        [str(row + 1) for row in range(len(tap))],
        [(buses[start], buses[end]) for start, end in zip(starts, ends, strict=True)],
        impedance,
        tap,
        ((branch["BR_STATUS"] > 0) & live[starts] & live[ends]).tolist(),
        [Details(rating_mw=rating(mva)) for mva in branch["RATE_A"]],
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


def _line(code: str, position: int) -> int:
    return code.count("\n", 0, position) + 1


def _assignment(code: str, field: str, value: str) -> re.Match[str] | None:
    """The one statement that sets a field. Any other would change it in a way we cannot follow."""
    statements = list(re.finditer(rf"(?:^|;)[ \t]*\w+\.{field}\b[^=\n]*=(?!=)", code, re.MULTILINE))
    if not statements:
        return None
    literal = re.compile(rf";?\s*\w+\.{field}\s*=\s*{value}[ \t]*(?=;|$)", re.MULTILINE)
    match = literal.match(code, statements[0].start())
    if match is None or len(statements) > 1:
        line = _line(code, statements[1 if match else 0].start())
        raise InputError(
            f"line {line} does not give mpc.{field} as plain numbers; if the case computes it, "
            "load the case in MATPOWER and write it out with savecase"
        )
    return match


def _base_mva(code: str) -> float:
    match = _assignment(code, "baseMVA", r"(\d+\.?\d*(?:[eE][-+]?\d+)?)")
    if match is None or float(match[1]) == 0:
        raise InputError("mpc.baseMVA is missing or zero")
    return float(match[1])


def _matrix(code: str, field: str, *, required: bool = False) -> Table:
    names = _COLUMNS[field].split()
    match = _assignment(code, field, r"\[([^\]]*)\]")
    if match is None and required:
        raise InputError(f"there is no mpc.{field}, so this is not a MATPOWER case of format version 2")
    rows = []
    for row in _ROW.finditer(code, *match.span(1)) if match else ():
        cells = re.sub(r"\.\.\..*|,", " ", row[0]).split()
        try:
            if cells:
                rows.append([float(cell) for _, cell in zip(names, cells[: len(names)], strict=True)])
        except ValueError:
            raise InputError(
                f"line {_line(code, row.start())}: a row of mpc.{field} needs at least {len(names)} numbers"
            ) from None
    return dict(zip(names, np.array(rows).reshape(-1, len(names)).T, strict=True))
