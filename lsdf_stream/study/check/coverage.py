"""Whether the data is all there, and whether there is enough of it."""

from collections.abc import Iterator
from datetime import timedelta

import numpy as np

from lsdf_stream.errors import name_some
from lsdf_stream.model.arrays import Floats
from lsdf_stream.model.plain import solve_plain
from lsdf_stream.model.rows import FROM, INJECTION, TO
from lsdf_stream.model.snapshots import format_time
from lsdf_stream.model.sums import Sums
from lsdf_stream.study.check.finding import Finding
from lsdf_stream.study.check.survey import Survey, measured

SNAPSHOTS_PER_BUS = 10  # what the plain method needs for its error to settle

_GAP = 1.5  # usual steps


def contents(survey: Survey) -> Iterator[Finding]:
    span = f"{survey.count:,} from {format_time(survey.first)} to {format_time(survey.last)}"
    step = _usual_step(survey)
    yield Finding("snapshots", f"{span}, usually {_duration(step)} apart" if step else span)
    names = survey.meters.columns
    buses, from_ends, to_ends = (
        sum(name.startswith(kind) for name in names) for kind in (INJECTION, FROM, TO)
    )
    switches = len(survey.sample.snapshots().switches)
    text = (
        f"{buses:,} injections, {from_ends:,} from-end flows, {to_ends:,} to-end flows, {switches:,} statuses"
    )
    incomplete = not buses or not from_ends + to_ends
    yield Finding("ids", text + "; factors need both injections and flows" * incomplete, incomplete)
    if len(survey.stretches) > 1:
        text = f"{len(survey.stretches) - 1:,} announced; use `replay`, since `fit` is for one topology"
        yield Finding("switchings", text)


def gaps(survey: Survey) -> Finding:
    usual = _usual_step(survey)
    long_steps = {step: count for step, count in survey.steps.items() if step > _GAP * usual}
    if not long_steps:
        return Finding("gaps", "none")
    absent = sum((round(step / usual) - 1) * count for step, count in long_steps.items())
    longest, start = survey.longest_step
    text = f"{sum(long_steps.values()):,}, with about {absent:,} snapshots absent"
    return Finding("gaps", f"{text}; the longest is {_duration(longest)} after {format_time(start)}", True)


def missing_values(survey: Survey) -> Finding:
    names = list(survey.meters.columns)
    shares = 1 - survey.meters.tallies["present"] / survey.count
    if not shares.any():
        return Finding("blanks", "none")
    worst = [names[column] for column in np.argsort(-shares, kind="stable") if shares[column] > 0.1]
    text = f"{100 * shares.mean():.2g}% of all values"
    return Finding("blanks", f"{text}; over 10% in {name_some(worst)}" if worst else text, bool(worst))


def sufficiency(survey: Survey, *, has_network: bool) -> Iterator[Finding]:
    sample = survey.injection_sample.snapshots()
    buses, injections = measured(sample.buses, sample.injections)
    if not buses:
        return
    moving = int(np.count_nonzero(np.nanmax(injections, axis=0) > np.nanmin(injections, axis=0)))
    rank, used = _rank(injections)
    basis = f" in {used:,} of the snapshots" if used < survey.count else ""
    text = f"{rank:,} of {len(buses):,} buses{basis}; {len(buses) - moving:,} never move"
    if rank < len(buses) and not has_network:
        text += ". Without a network, only transfers that the data spans can be answered"
    yield Finding("rank", text)
    have, need = max(survey.stretches), SNAPSHOTS_PER_BUS * max(moving, 1)
    amount = f"{have:,} snapshots of one topology; the plain method wants about {need:,}"
    if has_network:
        yield Finding("enough data", f"yes, since a network gives factors from the first snapshot ({amount})")
    elif have >= need:
        yield Finding("enough data", f"yes: {amount}")
    else:
        verdict = "only just" if have >= 2 * rank else "no"
        yield Finding("enough data", f"{verdict}: {amount}. With --network, fewer will do", True)


def _rank(injections: Floats) -> tuple[int, int]:
    """The rank, and the number of snapshots behind it: the complete ones, if there are enough."""
    complete = injections[~np.isnan(injections).any(axis=1)]
    if len(complete) < min(2 * injections.shape[1], len(injections) / 2):
        complete = np.where(np.isnan(injections), np.nanmean(injections, axis=0), injections)
    # Both products of a matrix with its transpose have its rank, so take the smaller.
    tall = complete if len(complete) >= complete.shape[1] else complete.T
    sums = Sums(buses=tall.shape[1], rows=1)
    sums.add(tall, np.zeros((len(tall), 1)))
    return solve_plain(sums).rank, len(complete)


def _usual_step(survey: Survey) -> int:
    """The median interval."""
    remaining = survey.steps.total() / 2
    for step in sorted(survey.steps):
        remaining -= survey.steps[step]
        if remaining <= 0:
            return step
    return 0


def _duration(milliseconds: int) -> str:
    return (
        f"{milliseconds / 1000:g} s"
        if milliseconds < 120_000
        else str(timedelta(seconds=milliseconds // 1000))
    )
