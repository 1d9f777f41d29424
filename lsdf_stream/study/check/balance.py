"""Whether the values add up, and what that says about signs and units."""

from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace

import numpy as np

from lsdf_stream.errors import name_some
from lsdf_stream.model.arrays import Floats
from lsdf_stream.model.network import Network
from lsdf_stream.model.rows import FROM, INJECTION, branch_of, other_ends
from lsdf_stream.model.snapshots import Snapshots
from lsdf_stream.study.check.agreement import agreement, unfed_buses
from lsdf_stream.study.check.finding import Finding
from lsdf_stream.study.check.survey import measured

_MOST_LOSS = 0.1  # of the power that is generated
_ONE_SIGN = 0.9
_LARGEST_MW = 20_000
_WILD = 5
_STAND_INS = (9999, 99999, 999999, 32767, 32768, 65535)
_FIX = "a tag map can turn signs"


def balance(sample: Snapshots, network: Network | None) -> Iterator[Finding]:
    sample, wild = _without_wild_values(sample)
    if wild:
        yield wild
    buses, injections = measured(sample.buses, sample.injections)
    rows, flows = measured(sample.rows, sample.flows)
    if not buses or not rows:
        yield from agreement(sample, network)
        return
    usual = np.nanmedian(np.abs(np.hstack([injections, flows])), axis=0)
    if len(huge := np.flatnonzero(usual > _LARGEST_MW)):
        names = [*(INJECTION + bus for bus in buses), *rows]
        text = f"usually above {_LARGEST_MW:,} MW: {name_some(names[k] for k in huge)}"
        yield Finding("units", f"{text}; if that is kW, a tag map can convert it", True)
    yield _power_balance(injections, has_unfed_buses=bool(network and unfed_buses(sample, network)))
    if (other_ends(rows) >= 0).any():
        yield _branch_ends(_ends_with_one_sign(rows, flows))
    yield from agreement(sample, network)


def _without_wild_values(sample: Snapshots) -> tuple[Snapshots, Finding | None]:
    """Values far above what any meter of the grid often shows, such as a historian's -9999."""
    values = np.hstack([sample.injections, sample.flows])
    sizes = np.nan_to_num(np.abs(values))
    wild = (sizes > _WILD * np.quantile(sizes, 0.75, axis=0).max(initial=0) + 1) | np.isin(sizes, _STAND_INS)
    if not wild.any():
        return sample, None
    names = sample.column_names()
    numbers, counts = np.unique(values[wild], return_counts=True)
    text = (
        f"such as {numbers[counts.argmax()]:g}, in {name_some(names[k] for k in np.flatnonzero(wild.any(0)))}"
    )
    advice = "say --missing if it stands for no value" if counts.max() > 1 else "screening keeps them out"
    injections, flows = np.hsplit(np.where(wild, np.nan, values), [len(sample.buses)])
    tame = replace(sample, injections=injections, flows=flows)
    return tame, Finding("wild values", f"{text}; {advice}", bool(counts.max() > 1))


def _power_balance(injections: Floats, *, has_unfed_buses: bool) -> Finding:
    """The sum of the injections is the grid's loss, and whatever load has no meter."""
    filled = np.where(np.isnan(injections), np.nanmean(injections, axis=0), injections)
    net = float(np.median(filled.sum(axis=1)))
    gross = float(np.median(np.maximum(np.maximum(filled, 0).sum(1), np.maximum(-filled, 0).sum(1))))
    share = abs(net) / gross if gross else 0.0
    doubt = float(filled.sum(axis=1).std() * 4 / np.sqrt(len(filled))) + 1e-3 * gross
    text = f"injections usually add up to {round(net, 1) + 0:,.1f} MW, {share:.1%} of the power"  # not -0.0
    if share > _ONE_SIGN and injections.shape[1] > 1:
        return Finding(
            "power balance", f"nearly all injections have one sign, but loads must be negative; {_FIX}", True
        )
    if share <= _MOST_LOSS and net >= -doubt:
        return Finding("power balance", text)
    if has_unfed_buses:
        return Finding(
            "power balance", f"{text}; besides losses, that is what the buses without a meter take"
        )
    if share > _MOST_LOSS:
        return Finding(
            "power balance", f"{text}; too much for losses: look for absent buses and wrong signs", True
        )
    return Finding("power balance", f"{text}; but losses cannot be negative", True)


def _ends_with_one_sign(rows: Sequence[str], flows: Floats) -> dict[str, None]:
    others = other_ends(rows)
    starts = [k for k, row in enumerate(rows) if row.startswith(FROM) and others[k] >= 0]
    near, far = flows[:, starts], flows[:, others[starts]]
    # A lightly loaded branch draws its losses from both ends, so the two must also be of one size.
    alike = np.nansum(np.abs(near - far), axis=0) < 0.2 * np.nansum(np.abs(near + far), axis=0)
    alike &= np.nanmax(np.abs(near), axis=0) > 1
    return dict.fromkeys(branch_of(rows[starts[k]]) for k in np.flatnonzero(alike))


def _branch_ends(alike: Collection[str]) -> Finding:
    if not alike:
        return Finding("branch ends", "the two ends of each branch have opposite signs, as required")
    text = f"both ends must count into the branch, but have one sign on {name_some(alike)}"
    return Finding("branch ends", f"{text}; {_FIX}", True)
