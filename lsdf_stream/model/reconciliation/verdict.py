"""The steps of a reconciliation in their order, and its result in words."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from lsdf_stream.errors import name_some
from lsdf_stream.model.arrays import Flags, Floats
from lsdf_stream.model.disputes import Disputes
from lsdf_stream.model.network import Network
from lsdf_stream.model.reconciliation.corrections import Correction, next_correction
from lsdf_stream.model.reconciliation.current_law import Balances
from lsdf_stream.model.reconciliation.imbalances import contradicted_areas
from lsdf_stream.model.reconciliation.loops import check_loops
from lsdf_stream.model.reconciliation.readings import FEWEST_TO_OUTVOTE, Readings, filled
from lsdf_stream.model.reconciliation.signs import counts_both_ends_one_way, counts_load_as_positive
from lsdf_stream.model.rows import branch_of

SUBJECTS = ("sign", "ends", "reversed", "ids", "network", "corrected", "switched", "disputed")
_MOST_ROUNDS = 8
_MISFIT = 0.6  # of the flows: a DC model that misses by more describes some other grid

_SIGN = "The feed seems to count load as positive: injections must be generation minus load."
_ENDS = "The feed gives flow_to the sign of flow_from, so flow_to is turned."
_UNUSABLE = "The network does not explain the measured flows, so the factors rest on the data alone."


@dataclass(frozen=True)
class Reconciliation:
    """
    Attributes:
        network: the network with its corrections. Branches keep their positions; added ones follow.
        usable: whether there is a network, and answers may rest on it.
        findings: a warning for each of `SUBJECTS` that has one.
        balanced, unbalanced: the buses at which injection and flows agree, and those at which they
            do not. A bus that cannot be checked is in neither.
        turned: the unbalanced buses whose injection has the wrong sign.
    """

    network: Network | None
    usable: bool = False
    findings: dict[str, str] = field(default_factory=dict)
    disputes: Disputes = field(default_factory=Disputes)
    balanced: tuple[str, ...] = ()
    unbalanced: tuple[str, ...] = ()
    turned: tuple[str, ...] = ()


def reconcile(
    network: Network | None,
    buses: Sequence[str],
    rows: Sequence[str],
    injections: Floats,
    flows: Floats,
    standing: Disputes | None = None,
) -> Reconciliation:
    """Hold some snapshots of one topology (snapshots x buses, snapshots x rows) against its network.

    A dispute that is `standing` from other snapshots ends only if these show each of its buses to balance.

    >>> from lsdf_stream.model.network import Branch
    >>> backwards = Network((Branch("L", "B", "A"),))
    >>> rows = ["flow_from/L", "flow_to/L"]
    >>> found = reconcile(backwards, ["A", "B"], rows, np.array([[100, -98.0]]), np.array([[100, -98.0]]))
    >>> found.findings
    {'corrected': "The feed has the ends of branch 'L' the other way round: they are swapped."}
    """
    readings = Readings.of(buses, rows, injections, flows)
    findings = {}
    if counts_both_ends_one_way(readings):
        findings["ends"], readings = _ENDS, readings.with_to_ends_turned()
    if network is None:
        return Reconciliation(None, findings=findings | _findings_of_the_feed(readings))
    network = network.in_ids_of(buses, map(branch_of, rows))
    if readings.buses and readings.typical:
        result = _against_the_network(network, readings, standing)
    else:
        result = Reconciliation(network, usable=True)  # nothing flows, so nothing contradicts it
        result = _with_disputes(result, standing or Disputes())
    assert result.network
    if unshared := _unshared_ids(result.network, buses, rows):
        findings["ids"] = unshared
    return replace(result, findings=findings | result.findings)


def _findings_of_the_feed(readings: Readings) -> dict[str, str]:
    findings = {"sign": _SIGN} if counts_load_as_positive(readings, None) else {}
    if named := name_some(readings.branches[k] for k in np.flatnonzero(readings.same_way)):
        findings["reversed"] = (
            f"Both ends of branch {named} show power flowing the same way: one meter is reversed."
        )
    return findings


def _against_the_network(network: Network, readings: Readings, standing: Disputes | None) -> Reconciliation:
    balances = stated = Balances(network, readings)
    if counts_load_as_positive(readings, balances):
        return _result(stated, {"sign": _SIGN, "network": _UNUSABLE})
    if 2 * len(balances.foreign_buses) >= len(readings.buses):
        return _result(stated, {"network": _UNUSABLE})
    corrections: list[Correction] = []
    while len(corrections) < _MOST_ROUNDS and (correction := next_correction(balances)):
        corrections.append(correction)
        balances = Balances(correction.network, readings)
    areas = contradicted_areas(balances)
    if _describes_another_grid(balances, areas):
        return _result(stated, {"network": _UNUSABLE})

    corrected, opened, in_loops = check_loops(balances, network)
    findings: dict[str, str] = {}
    for _, sentence, subject in (*corrections, *opened):
        findings[subject] = f"{findings.get(subject, '')} {sentence}".lstrip()
    disputes = _disputes_at(balances, areas) | in_loops
    if opened:  # The buses that such a branch seemed to join may not balance by themselves.
        apart = Balances(corrected, readings)
        disputes |= _disputes_at(apart, contradicted_areas(apart))
    if standing and not _is_settled(balances, standing):
        disputes = standing | disputes
    return _with_disputes(replace(_result(balances, findings), network=corrected), disputes)


def _is_settled(balances: Balances, disputes: Disputes) -> bool:
    """That a fault does not show at this hour is no proof, so each bus must be checked by itself."""
    nodes = balances.dc.nodes(disputes.buses)
    return bool((nodes >= 0).all() and (balances.single & balances.balanced)[balances.area[nodes]].all())


def _with_disputes(result: Reconciliation, disputes: Disputes) -> Reconciliation:
    if not disputes:
        return result
    sentence = (
        f"The feed contradicts the network at bus {name_some(disputes.buses)}: a branch there is missing "
        "or misplaced, or an injection is at the wrong bus. Answers that depend on this are refused."
    )
    return replace(result, findings=result.findings | {"disputed": sentence}, disputes=disputes)


def _result(balances: Balances, findings: dict[str, str]) -> Reconciliation:
    checked = balances.fed.copy()
    checked[balances.area[balances.bus_nodes[balances.foreign_buses]]] = False
    internal = set(balances.network.internal_buses)
    balanced, unbalanced, turned = (
        tuple(bus for bus in balances.buses_in(checked & areas) if bus not in internal)
        for areas in (balances.balanced, balances.unbalanced, balances.turned)
    )
    return Reconciliation(
        balances.network, "network" not in findings, findings, Disputes(), balanced, unbalanced, turned
    )


def _disputes_at(balances: Balances, areas: Flags) -> Disputes:
    """These areas' buses, and every branch at them."""
    branches = np.flatnonzero(areas[balances.end_areas].any(axis=0))
    return Disputes(tuple(balances.dc.branch_ids[k] for k in branches), balances.buses_in(areas))


def _describes_another_grid(balances: Balances, disputed: Flags) -> bool:
    metered = balances.metered
    if not metered.any() or (disputed.sum() > 2 and disputed.mean() > 0.5):
        return True
    if balances.confirmed[metered].mean() > 0.5 or not any(b.x_pu for b in balances.network.branches):
        return False
    loads_known = (balances.fed | balances.single | balances.balanced).all()
    if balances.readings.count < FEWEST_TO_OUTVOTE or not loads_known:
        return False  # the model's injections are too uncertain to judge it by
    # Sizes alone, since reversed flow meters are no fault of the network.
    measured, modelled = np.abs(filled(balances.ends[0])[metered]), np.abs(balances.modelled_flows[metered])
    return bool(np.median(np.abs(measured - modelled).sum(axis=0) - _MISFIT * measured.sum(axis=0)) > 0)


def _unshared_ids(network: Network, buses: Sequence[str], rows: Sequence[str]) -> str | None:
    """Only ids that the network lacks count. It is ordinary for a feed to leave some out."""
    groups = {
        "buses": sorted(set(buses).difference(network.buses)),
        "branches": sorted(set(map(branch_of, rows)).difference(network.element_ids)),
    }
    parts = [f"{kind} that the network lacks: {name_some(ids)}" for kind, ids in groups.items() if ids]
    return f"The feed and the network differ in their ids; {'; '.join(parts)}." if parts else None
