"""Switchings that no flag announces, on SCADA feeds: `python -m benchmarks.topology`.

A switching is named if, three snapshots after it, an event has named its branches (or its bus) and
nothing untrue. The error is that of the set in force five snapshots after a switching, named or not,
over the next hour, as a share of hot-start DC's. Open branches read 0.3 MW of noise.
"""

import argparse
from collections import Counter

import numpy as np

from benchmarks.judging import events_until, predict
from benchmarks.runs import HELD_OUT, HOUR, add_run_options, feed_and_file, load_run
from benchmarks.tables import print_table, ratio, share_of
from lsdf_stream.engine.learner import Learner
from lsdf_stream.model.dc import DcModel
from lsdf_stream.study.operation.network_file import endpoints_only, with_errors

WITHIN, SETTLED = 3, 5  # snapshots
CHANGES = ("opened", "closed", "split", "merged")
NETWORKS = {"file": with_errors, "endpoints": endpoints_only, "none": lambda network: None}
HEADER = [
    "Grid",
    "Named, above 3 MW",
    "Above 10 MW",
    "Events wrong or unnamed",
    "Error after 5",
    "No set",
    "Missed: too brief / in series / other",
]


def claims(details):
    """What an event says, as pairs such as ("opened", "line_3")."""
    named = ((change, details.get(change) or ()) for change in CHANGES)
    return {(change, one) for change, ids in named for one in ([ids] if isinstance(ids, str) else ids)}


def is_true(claim, switching):
    change, name = claim
    if change in ("opened", "closed"):
        return (name in switching.open) == (change == "opened")
    return any(bus == name for bus, _ in switching.splits) == (change == "split")


def is_right(run, at, details):
    """Whether the event names something, and all of that holds within three snapshots of it."""
    said, states = claims(details), [run.grid.switching(at + k) for k in range(WITHIN)]
    return bool(said) and all(any(is_true(claim, state) for state in states) for claim in said)


def wrong_events(run, changes):
    """Those that are not right, or that tell of no new switching, as when they take back a false one."""
    told = set()
    for at, details in changes:
        latest = {
            claim: each.at for each in run.switchings if each.at < at + WITHIN for claim in each.changes
        }
        news = {(claim, latest[claim]) for claim in claims(details) & latest.keys()} - told
        told |= news
        if not (news and is_right(run, at, details)):
            yield at, details


def excuse(run, switched, changes):
    """Why a switching was not named: it did not last, or a branch in series with it was named instead."""
    names = {name for _, name in switched.changes}
    others = (each for each in run.switchings if 0 < abs(each.at - switched.at) < WITHIN)
    if any(names & {name for _, name in each.changes} for each in others):
        return "brief"
    opening = max(
        each.at for each in run.switchings if each.at <= switched.at and names & {*each.opened, *each.split}
    )
    twins = (details["in_series"] for at, details in changes if abs(at - opening) < WITHIN)
    return "series" if any(names.intersection(each) for each in twins) else "other"


def errors_after(run, feed, factors, at):
    """The set's and hot-start DC's mean errors from snapshot `at` to the next switching, an hour at most."""
    end = min([at + HOUR, len(feed), *(each.at for each in run.switchings if each.at >= at)])
    if end <= at:
        return 0.0, 0.0
    ahead, true = feed[at:end], run.truth.flows[at:end]
    network = with_errors(run.network).with_open(run.grid.switching(at).open)
    ptdf = DcModel(network).ptdf(feed.buses, feed.rows)[0]
    hot_start = feed.flows[at - 1] + (ahead.injections - feed.injections[at - 1]) @ ptdf.T
    learned = hot_start if factors is None else predict(factors.select(feed.rows), ahead)
    return np.abs(learned - true).mean(), np.abs(hot_start - true).mean()


def judge(name, run, meters, network, verbose):
    feed, learner, tally = feed_and_file(run, meters)[0], Learner(name, network=network), Counter()
    due = {each.at + WITHIN: each for each in run.switchings}
    settled = {each.at + SETTLED for each in run.switchings}
    for stop, events in events_until(learner, feed, {*due, *settled}):
        changes = [(at, details) for kind, at, details in events if kind == "topology_change"]
        if switched := due.get(stop):
            near = (each for each in changes if each[0] > switched.at - WITHIN and is_right(run, *each))
            named = set(switched.changes) <= set().union(*(claims(details) for _, details in near))
            for mw in (3, 10):
                tally["above", mw] += switched.mw > mw
                tally["named", mw] += switched.mw > mw and named
            if not named and switched.mw > 3:
                tally[excuse(run, switched, changes)] += 1
            if verbose and not named and switched.mw > 3:
                print(f"missed: {switched}")
        if stop in settled:
            learned, hot_start = errors_after(run, feed, learner.factors, stop)
            tally.update(learned=learned, hot_start=hot_start, missing=int(learner.factors is None))
    wrong = list(wrong_events(run, changes))
    for at, details in wrong if verbose else ():
        print(f"wrong: snapshot {at}, {sorted(claims(details))}")
    tally.update(wrong=len(wrong), events=len(changes))
    return tally


def cells(tally):
    named = (share_of(tally["named", mw], tally["above", mw]) for mw in (3, 10))
    error = tally["learned"] / tally["hot_start"] if tally["hot_start"] else np.nan
    return (
        *named,
        share_of(tally["wrong"], tally["events"]),
        ratio(error),
        tally["missing"],
        " / ".join(str(tally[why]) for why in ("brief", "series", "other")),
    )


def rows(options, network):
    total = Counter()
    for name in options.grids:
        run = load_run(name, options.days, seed=options.seed, splits_per_day=options.splits_per_day)
        tally = judge(name, run, options.meters, NETWORKS[network](run.network), options.verbose)
        total.update(tally)
        yield name, *cells(tally)
    yield "All", *cells(total)[:3], "", *cells(total)[4:]


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    add_run_options(parser, HELD_OUT)
    parser.add_argument("--networks", nargs="+", choices=NETWORKS, default=["file"])
    parser.add_argument("--meters", choices=["exact", "scada", "noisy"], default="noisy")
    parser.add_argument("--splits-per-day", type=float, default=0.0, help="bus splits, beside the outages")
    parser.add_argument("--verbose", action="store_true", help="list what was missed or named wrongly")
    options = parser.parse_args()
    for network in options.networks:
        print(f"\nNetwork: {network}")
        print_table(HEADER, rows(options, network))


if __name__ == "__main__":
    main()
