"""Whether the data is all there, and whether there is enough of it."""

from collections.abc import Iterator
from datetime import timedelta

import numpy as np

from lsdf_stream.errors import counted, name_some
from lsdf_stream.model.arrays import Floats, Times
from lsdf_stream.model.plain import solve_plain
from lsdf_stream.model.rows import FROM, INJECTION, TO
from lsdf_stream.model.snapshots import format_time
from lsdf_stream.model.sums import Sums
from lsdf_stream.study.check.finding import Finding
from lsdf_stream.study.check.survey import Survey, measured

SNAPSHOTS_PER_BUS = 10  # what the plain method needs for its error to settle

_GAP = 1.5  # usual steps


def contents(survey: Survey) -> Iterator[Finding]:
    times = survey.times()
    span = f"{survey.count:,} from {format_time(times[0])} to {format_time(times[-1])}"
    yield Finding(
        "snapshots", f"{span}, usually {_duration(_usual_step(times))} apart" if len(times) > 1 else span
    )
    names = survey.meters.columns
    buses, from_ends, to_ends = (
        sum(name.startswith(kind) for name in names) for kind in (INJECTION, FROM, TO)
    )
    sample = survey.sample.snapshots()
    switches, controls = len(sample.switches), len(sample.controls)
    text = (
        f"{buses:,} injections, {from_ends:,} from-end flows, {to_ends:,} to-end flows, {switches:,} statuses"
    )
    text += f", {counted(controls, 'control')}" if controls else ""
    incomplete = not buses or not from_ends + to_ends
    yield Finding("ids", text + "; factors need both injections and flows" * incomplete, incomplete)
    if len(survey.stretches) > 1:
        text = f"{len(survey.stretches) - 1:,} announced; use `replay`, since `fit` is for one topology"
        yield Finding("switchings", text)


def gaps(survey: Survey) -> Finding:
    times = survey.times()
    steps = np.diff(times)
    in_usual_steps = steps / _usual_step(times) if len(steps) else np.empty(0)
    long = in_usual_steps[in_usual_steps > _GAP]
    if not len(long):
        return Finding("gaps", "none")
    text = f"{len(long):,}, with about {(long.round() - 1).sum():,.0f} snapshots absent"
    longest = f"{_duration(steps.max())} after {format_time(times[steps.argmax()])}"
    return Finding("gaps", f"{text}; the longest is {longest}", True)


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
        return
    if have >= need:
        yield Finding("enough data", f"yes: {amount}")
    else:
        verdict = "only just" if have >= 2 * rank else "no"
        yield Finding("enough data", f"{verdict}: {amount}. With a matching --network, fewer will do", True)
    text = "without a network the default is plain, but --method anchored is the better choice"
    yield Finding("method", text)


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


def _usual_step(times: Times) -> np.timedelta64:
    step: np.timedelta64 = np.sort(np.diff(times))[(len(times) - 2) // 2]
    return step


def _duration(step: np.timedelta64) -> str:
    seconds = float(step / np.timedelta64(1, "s"))
    return f"{seconds:g} s" if seconds < 120 else str(timedelta(seconds=round(seconds)))
