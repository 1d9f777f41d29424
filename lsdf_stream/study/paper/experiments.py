"""Runs the experiments that suit each system's size."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from lsdf_stream.errors import InputError, name_some
from lsdf_stream.study.cases import load_case
from lsdf_stream.study.paper.baselines import Comparison, compare_models
from lsdf_stream.study.paper.convergence import Convergence, measure_convergence
from lsdf_stream.study.paper.readings import Tried, try_readings
from lsdf_stream.study.paper.systems import CASES, SYSTEMS, System
from lsdf_stream.study.paper.table import DRAWS_PER_BUS, Result, run_cases
from lsdf_stream.study.paper.trust import Trial, try_transfers
from lsdf_stream.study.paper.worst_case import WorstCase, compare_worst_cases

_QUICK_BUSES = 118
_TRANSFER_SYSTEMS = ("case118", "case300", "case1354pegase")


@dataclass(frozen=True, eq=False)
class Findings:
    """All that was measured on one system."""

    system: System
    file: Path
    results: list[Result]
    comparison: Comparison | None
    convergence: Convergence | None
    trials: list[Trial]
    worst_cases: list[WorstCase]
    readings: list[Tried]


def choose_systems(names: Sequence[str], *, quick: bool) -> list[System]:
    known = [system.name for system in SYSTEMS]
    if unknown := [name for name in names if name not in known]:
        raise InputError(f"the paper has no system {name_some(unknown)}; it has {', '.join(known)}")
    if names:
        return [system for system in SYSTEMS if system.name in names]
    return [system for system in SYSTEMS if not quick or system.buses <= _QUICK_BUSES]


def study(
    system: System, file: Path, *, quick: bool, readings: bool, progress: Callable[[float], None]
) -> Findings:
    case, drawn = load_case(file), 0

    def advance(draws: int) -> None:
        nonlocal drawn
        drawn += draws
        progress(drawn / (len(CASES) * DRAWS_PER_BUS * system.buses))

    return Findings(
        system,
        file,
        list(run_cases(system, case, advance)),
        # The min-max fit takes a linear program for each row.
        compare_models(system, case) if system.buses <= (30 if quick else 57) else None,
        measure_convergence(case, 20 if quick else 50) if system.name == "case5" else None,
        list(try_transfers(case)) if system.name in _TRANSFER_SYSTEMS else [],
        compare_worst_cases(system, case) if system.buses <= (5 if quick else 30) else [],
        list(try_readings(system, case)) if readings else [],
    )
