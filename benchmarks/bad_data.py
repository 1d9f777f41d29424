"""Faulty meters, late scans and fast scans in operation: `python -m benchmarks.bad_data`.

A fault is pinned if its meter is named within three snapshots of its end. A gross error is clear if it
is above 3% of its meter's range, which is six times the noise at most. A freeze matters if the reading
ends up wrong by that much and by 10 MW.
"""

import argparse
from collections import Counter

import numpy as np

from benchmarks.judging import events_until, judge
from benchmarks.runs import DAY, HELD_OUT, OPEN_NOISE_MW, add_run_options, feed_and_file, load_run
from benchmarks.tables import print_table, ratio, share_of
from lsdf_stream.engine.learner import Learner
from lsdf_stream.study.meters import Meters, meter_names
from lsdf_stream.study.operation.faults import with_freezes, with_gross_errors, with_late_scans
from lsdf_stream.study.operation.scada import Scada

WITHIN = 3  # snapshots
CLEAR_SHARE, MATTERS_MW = 0.03, 10.0
BLANKS = 0.002
FAST_SECONDS, FAST_HOURS = 4.0, 6


def with_faults(feed, seed=0):
    """Blanks, a freeze a day, and a gross error in one snapshot of 25. No fault hides behind another."""
    frozen, freezes = with_freezes(feed, max(len(feed) // DAY, 1), seed)
    faulty, errors = with_gross_errors(frozen, seed=seed)
    faulty = Meters(blanks=BLANKS).read(faulty, np.random.default_rng(seed))
    column = {name: k for k, name in enumerate(meter_names(feed))}
    blank = np.isnan(np.hstack([faulty.injections, faulty.flows]))
    return faulty, [error for error in errors if not blank[error.start, column[error.meter]]], freezes


def faults(name, options):
    run = load_run(name, options.days, seed=options.seed)
    readings, network = feed_and_file(run, "noisy")
    feed, errors, freezes = with_faults(readings, options.seed)
    every, learner, pinned = [*errors, *freezes], Learner(name, network=network), set()
    for stop, events in events_until(learner, feed, (fault.end + WITHIN - 1 for fault in every)):
        named = [(details["meter"], at) for kind, at, details in events if kind == "suspect_meter"]
        standing = learner.status().suspect_meters  # a meter that is suspect already gives no new event
        for fault in (fault for fault in every if min(fault.end + WITHIN - 1, len(feed)) == stop):
            if fault.meter in standing or any(explains(fault, *each) for each in named):
                pinned.add(fault)
    healthy = [each for each in named if not any(explains(fault, *each) for fault in every)]
    clear = dict(zip(meter_names(feed), CLEAR_SHARE * Scada(run.truth).range, strict=True))
    groups = (
        errors,
        [error for error in errors if error.mw > clear[error.meter]],
        [freeze for freeze in freezes if freeze.mw > max(clear[freeze.meter], MATTERS_MW)],
    )
    if options.verbose:
        print("missed:", *(fault for fault in (*errors, *groups[2]) if fault not in pinned), sep="\n  ")
        print("healthy:", healthy)
    shares = (share_of(len(pinned.intersection(group)), len(group)) for group in groups)
    return *shares, f"{len(healthy) * 10 * DAY / len(feed):.1f}"


def explains(fault, meter, at):
    return fault.meter == meter and fault.start <= at < fault.end + WITHIN


def errors(name, options):
    """What the faults, and late scans, cost the factors. Hot-start DC has the sound readings."""
    run = load_run(name, options.days, seed=options.seed)
    readings, network = feed_and_file(run, "noisy")
    feeds = readings, with_faults(readings, options.seed)[0], with_late_scans(readings, seed=options.seed)[0]
    tallies = (judge(name, run, feed, network, readings) for feed in feeds)
    return [f"{ratio(tally.flow_share)} / {ratio(tally.transfer_share)}" for tally in tallies]


def late(name, options):
    run = load_run(name, options.days, seed=options.seed)
    readings, network = feed_and_file(run, "noisy")
    feed, rows = with_late_scans(readings, seed=options.seed)
    *_, (_, events) = events_until(Learner(name, network=network), feed, ())
    named = sum(details.get("subject") == "late" for _, _, details in events)
    return len(rows), named, len(run.switchings), kinds(events)


def fast(name, options):
    run = load_run(name, FAST_HOURS / 24, seed=options.seed, interval_seconds=FAST_SECONDS)
    meters = Scada(load_run(name, options.days, seed=options.seed).truth, open_noise_mw=OPEN_NOISE_MW)
    learner, confirmed = Learner(name, network=feed_and_file(run, "exact")[1]), "never"
    for stop, events in events_until(learner, meters.read(run.truth), range(15, len(run.truth), 15)):
        said = kinds(events)
        if confirmed == "never" and learner.factors and learner.factors.quality == "confirmed":
            confirmed = f"{stop * FAST_SECONDS / 60:.0f} min"
    return confirmed, len(run.switchings), said


def kinds(events):
    counts = Counter(kind for kind, _, _ in events if kind != "solve")
    return ", ".join(f"{count} {kind}" for kind, count in counts.most_common()) or "none"


PARTS = {
    faults: ["Gross errors pinned", "Clear ones", "Freezes that matter", "Healthy meters named in ten days"],
    late: ["Late meters", "Warnings of late scans", "Switchings", "All events"],
    fast: [f"At {FAST_SECONDS:g} s for {FAST_HOURS} h: first confirmed", "Switchings", "All events"],
    errors: ["Flow / transfer, sound", "With faults", "With late scans"],
}


def main():
    parts = {part.__name__: part for part in PARTS}
    parser = argparse.ArgumentParser(description=__doc__)
    add_run_options(parser, HELD_OUT)
    parser.add_argument("--parts", nargs="+", choices=parts, default=["faults", "late", "fast"])
    parser.add_argument("--verbose", action="store_true", help="list what was missed or named wrongly")
    options = parser.parse_args()
    for part in map(parts.get, options.parts):
        print_table(["Grid", *PARTS[part]], ((name, *part(name, options)) for name in options.grids))


if __name__ == "__main__":
    main()
