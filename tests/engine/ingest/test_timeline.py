"""Which timestamps are new, late or seen before."""

import numpy as np

from lsdf_stream.engine.ingest import timeline
from lsdf_stream.engine.ingest.timeline import Timeline

MINUTE = 60_000_000


def arrivals(*minutes):
    line = Timeline()
    return [line.admit(minute * MINUTE) for minute in minutes]


def test_no_timestamp_is_admitted_twice_also_after_it_has_been_forgotten(monkeypatch):
    monkeypatch.setattr(timeline, "REMEMBERED", 20)
    minutes = (np.arange(600) // 2 + np.random.default_rng(0).integers(-30, 3, 600)).tolist()
    found = arrivals(*minutes)
    admitted = [minute for minute, each in zip(minutes, found, strict=True) if each in ("new", "late")]
    assert len(admitted) == len(set(admitted))
    assert set(found) == {"new", "late", "duplicate", "too_old"}


def test_one_timestamp_far_ahead_does_not_make_the_next_ones_late():
    assert arrivals(0, 5, 10**6, 10, 15) == ["new"] * 5


def test_a_stream_that_runs_on_behind_two_stray_timestamps_is_followed_again():
    assert arrivals(0, 5, 10**6, 10**6 + 5, 10, 15, 20, 25)[4:] == ["late", "late", "new", "new"]


def test_a_few_delayed_snapshots_stay_late():
    assert arrivals(0, 5, 30, 10, 15, 20, 25)[3:] == ["late"] * 4


def test_old_history_stays_late_however_steadily_it_runs():
    assert arrivals(*range(10**6, 10**6 + 50, 5), 0, 5, 10, 15)[10:] == ["late"] * 4
