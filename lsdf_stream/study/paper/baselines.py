"""The other linear models that the paper describes: the Taylor AC-PTDF and the min-max fit."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lstsq, orth
from scipy.optimize import linprog

from lsdf_stream.errors import LsdfError
from lsdf_stream.formats.networks.ac_case import AcCase, Complexes
from lsdf_stream.model.arrays import Floats, positions
from lsdf_stream.model.linear import Linear
from lsdf_stream.model.snapshots import Snapshots
from lsdf_stream.study.paper.systems import System
from lsdf_stream.study.paper.table import DETAILED_CASE, Errors, dc_ptdf, detailed_draws, least_squares
from lsdf_stream.study.power_flow import PowerFlow

_STEP_MW = 0.1
_RANK_TOLERANCE = 1e-10
_DRAWS_PER_COLUMN, _SLACK = 4, 1e-6


@dataclass(frozen=True, eq=False)
class Comparison:
    """Each model and its errors on case II, by the model's name."""

    models: dict[str, Linear]
    errors: dict[str, Errors]


def compare_models(system: System, case: AcCase) -> Comparison:
    seen, unseen = (detailed_draws(system, case, unseen=flag) for flag in (False, True))
    level = 1 - (DETAILED_CASE + 1) * system.range_step / 2
    generation = case.generation * (level if system.generators == "following" else 1.0)
    models = {
        "LSDF": least_squares(seen),
        "Min-max": min_max(seen),
        "Taylor AC-PTDF": taylor(case, generation + case.fixed - level * case.load),
        "DC PTDF": dc_ptdf(case, seen),
    }
    return Comparison(models, {name: Errors.of(model, unseen) for name, model in models.items()})


def taylor(case: AcCase, schedule: Complexes) -> Linear:
    """The tangent of the AC flows at one schedule, by central differences against the slack bus."""
    moved = np.setdiff1d(np.arange(len(case.buses)), positions(case.network.slack_buses, case.buses))
    steps = _STEP_MW * np.eye(len(case.buses))[moved]
    flow = PowerFlow(case)
    centre, up, down = (flow.solve(schedule + step) for step in (0 * steps[:1], steps, -steps))
    factors = np.zeros((centre.flows.shape[1], len(case.buses)))
    # Shunts make the injections differ a little from the steps.
    factors[:, moved] = np.linalg.solve((up.injections - down.injections)[:, moved], up.flows - down.flows).T
    return Linear(factors, centre.flows[0] - factors @ centre.injections[0])


def min_max(seen: Snapshots) -> Linear:
    """Equation 4: for each row, the factors whose worst error over the draws is least."""
    basis = orth(seen.injections, _RANK_TOLERANCE) * np.sqrt(len(seen))
    # Correcting the least-squares fit, in an orthogonal basis, keeps the programs well scaled.
    residuals = seen.flows - basis @ (basis.T @ seen.flows) / len(seen)
    corrections = np.array([_least_worst(basis, residual) for residual in residuals.T])
    fitted = seen.flows - residuals + basis @ corrections.T
    return Linear(lstsq(seen.injections, fitted, _RANK_TOLERANCE)[0].T, np.zeros(len(seen.rows)))


def _least_worst(basis: Floats, residual: Floats) -> Floats:
    """Few draws bind, so the program starts with the worst ones, and takes in those that it misses."""
    batch = _DRAWS_PER_COLUMN * basis.shape[1]
    chosen, missed = np.zeros(len(residual), dtype=bool), np.abs(residual)
    while True:
        chosen[np.argsort(np.where(chosen, np.inf, -missed))[:batch]] = True
        correction = _solve_program(basis[chosen], residual[chosen])
        missed = np.abs(residual - basis @ correction)
        if missed.max() <= (1 + _SLACK) * missed[chosen].max():
            return correction


def _solve_program(basis: Floats, residual: Floats) -> Floats:
    """Solved as the dual program, which has a constraint for each column instead of each draw."""
    scale = float(np.abs(residual).max()) or 1.0
    program = linprog(
        np.r_[-residual, residual] / scale,
        A_eq=np.vstack([np.hstack([basis.T, -basis.T]), np.ones(2 * len(residual))]),
        b_eq=np.r_[np.zeros(basis.shape[1]), 1.0],
        options={"presolve": False},
    )
    if not program.success:
        raise LsdfError(f"the min-max fit failed: {program.message}")
    return np.asarray(-scale * program.eqlin.marginals[:-1])
