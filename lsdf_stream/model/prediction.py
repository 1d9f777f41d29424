"""Flows for given injections and controls, and the state of the grid from which a question starts."""

from typing import TYPE_CHECKING, Any, NamedTuple, TypedDict

import numpy as np
from numpy.typing import ArrayLike, NDArray

from lsdf_stream.errors import InputError, UnsupportedError, name_some
from lsdf_stream.model.answers import Basis, Predictions
from lsdf_stream.model.arrays import Flags, Floats, positions
from lsdf_stream.model.by_id import ById, require_distinct, vector
from lsdf_stream.model.rows import CONTROL, INJECTION, other_ends
from lsdf_stream.model.snapshots import Snapshots

if TYPE_CHECKING:
    from lsdf_stream.model.factors import FactorSet

_MOST_LOSSES = 0.05  # of all injections' sizes: more than any grid loses
_BASES = np.array(["unsupported", "network", "data"])


class Given(TypedDict, total=False):
    """Fresher values than the operating point that a set carries.

    Attributes:
        injections: MW at every bus. The flows are predicted from them.
        controls: new values for some controls.
        flows: measured MW for some rows or all, which replace the predicted ones.
    """

    injections: ById | None
    controls: ById | None
    flows: ById | None


class State(NamedTuple):
    """MW for each bus and each row of a set, and the value of each control."""

    injections: Floats
    flows: Floats
    basis: Basis
    controls: tuple[tuple[str, float], ...] = ()


def state_of(
    factors: "FactorSet",
    *,
    injections: ById | None = None,
    controls: ById | None = None,
    flows: ById | None = None,
) -> State:
    """The operating point, with whatever the caller has given in its place."""
    moves = _control_moves(factors, controls)
    if injections is not None:
        at_buses = vector(injections, factors.buses, "bus", factors.grid, absent=np.nan)
        if absent := [factors.buses[bus] for bus in np.flatnonzero(np.isnan(at_buses))]:
            raise InputError(f"no injection is given for bus {name_some(absent)}; give 0 where there is none")
        state = State(
            at_buses, factors.factors @ at_buses + factors.offset, _bases(factors, at_buses[None])[0]
        )
    elif factors.operating_injections is not None and factors.operating_flows is not None:
        state = State(factors.operating_injections, factors.operating_flows, "data")
    else:
        raise UnsupportedError(f"this set of {factors.grid!r} carries no operating point, so give injections")
    basis: Any = "unsupported" if _unknown_effect(factors, moves) else str(state.basis)
    values = tuple(zip(factors.controls, (factors.control_values + moves).tolist(), strict=True))
    state = State(state.injections, state.flows + _control_flows(factors, moves), basis, values)
    return state if flows is None else _with_measured(factors, state, flows)


def given_by(factors: "FactorSet", snapshot: Snapshots | None) -> Given:
    """What starts a question from this one snapshot. Nothing, unless it has all of the set's buses."""
    if snapshot is None or not set(snapshot.buses).issuperset(factors.buses):
        return {}

    def known(ids: tuple[str, ...], values: Floats, wanted: tuple[str, ...]) -> dict[str, float]:
        by_id = dict(zip(ids, values[0].tolist(), strict=True))
        return {name: by_id[name] for name in wanted if name in by_id}

    return Given(
        injections=known(snapshot.buses, snapshot.injections, factors.buses),
        flows=known(snapshot.rows, snapshot.flows, factors.rows),
        controls=known(snapshot.controls, snapshot.control_values, factors.controls),
    )


def predict_many(factors: "FactorSet", injections: ArrayLike, controls: ArrayLike | None) -> Predictions:
    block = _block(injections, factors.buses, "bus", INJECTION)
    flows = block @ factors.factors.T
    flows += factors.offset
    bases = _bases(factors, block)
    if controls is not None:
        moves = _block(controls, factors.controls, "control", CONTROL) - factors.control_values
        if len(moves) != len(block):
            raise InputError(f"there are {len(block)} cases of injections and {len(moves)} of controls")
        flows += _control_flows(factors, moves)
        bases[_unknown_effect(factors, moves)] = "unsupported"
    index = injections.index if hasattr(injections, "columns") else None  # type: ignore[union-attr]
    return Predictions(flows, factors.rows, bases, index)


def _bases(factors: "FactorSet", injections: Floats) -> NDArray[Any]:
    """What the prediction of each case (cases x buses) rests on."""
    rank = np.zeros(len(injections), dtype=np.intp)
    if factors._support and factors.quality != "insufficient":
        rank[factors._support.distances(injections) <= 1] = 2
    if factors.method == "anchored" and factors.network and len(unseen := np.flatnonzero(rank == 0)):
        rank[unseen] = _balanced(factors, injections[unseen])
    return _BASES[rank]


def _balanced(factors: "FactorSet", injections: Floats) -> Flags:
    """Whether each island's injections add up as the learned ones did, give or take generous losses."""
    members = factors._model.islands_of_columns
    usual = members @ factors._support.mean if factors._support else np.zeros(members.shape[0])
    mismatch = np.abs((members @ injections.T).T - usual)
    allowed = np.abs(usual) + _MOST_LOSSES * (members @ np.abs(injections).T).T
    return np.asarray((mismatch <= allowed + 1e-6).all(axis=1))


def _control_moves(factors: "FactorSet", controls: ById | None) -> Floats:
    values = vector(
        {} if controls is None else controls, factors.controls, "control", factors.grid, absent=np.nan
    )
    return np.nan_to_num(values - factors.control_values)


def _control_flows(factors: "FactorSet", moves: Floats) -> Floats | float:
    return moves @ factors.control_factors.T if factors.controls else 0.0


def _unknown_effect(factors: "FactorSet", moves: Floats) -> Flags:
    """A control has no factors until it has moved, unless the network knows what it does."""
    return np.asarray(moves[..., ~factors.control_factors.any(axis=0)].any(axis=-1))


def _with_measured(factors: "FactorSet", state: State, flows: ById) -> State:
    measured = vector(flows, factors.rows, "row", factors.grid, absent=np.nan)
    # A branch that was measured at one end has changed by as much at the other.
    change, other = measured - state.flows, other_ends(factors.rows)
    change = np.where(np.isnan(change) & (other >= 0), -change[other], change)
    basis = state.basis if np.isnan(change).any() else "data"
    return state._replace(flows=state.flows + np.nan_to_num(change), basis=basis)


def _block(values: Any, ids: tuple[str, ...], kind: str, prefix: str) -> Floats:
    """An array (cases x ids) as it is, or a table's columns in the order of `ids`."""
    if hasattr(values, "columns"):
        names = list(values.columns)
        if all(isinstance(name, str) and name.startswith(prefix) for name in names):
            names = [name.removeprefix(prefix) for name in names]
        require_distinct(names, kind)
        if unknown := sorted(set(names).difference(ids), key=str):
            raise InputError(f"the set has no {kind} {name_some(unknown)} (ids are text)")
        if absent := sorted(set(ids).difference(names)):
            raise InputError(f"the table has no column for {kind} {name_some(absent)}")
        values = values.iloc[:, positions(ids, names)]
    try:
        block = np.asarray(values, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"the values by {kind} must be a table of numbers") from None
    if block.ndim != 2 or block.shape[1] != len(ids):
        raise InputError(
            f"give a row for each case with {len(ids)} values by {kind}, not shape {block.shape}"
        )
    if not np.isfinite(block).all():
        case, column = np.argwhere(~np.isfinite(block))[0]
        raise InputError(f"the value at {kind} {ids[column]!r} in case {case} is not a finite number")
    return block
