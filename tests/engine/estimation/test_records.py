"""What the estimator keeps: sums, the latest snapshots, and its past errors."""

import numpy as np
import pytest
from scipy.special import ndtr

from lsdf_stream.engine.estimation.accumulator import Accumulator
from lsdf_stream.engine.estimation.history import LENGTH, History
from lsdf_stream.engine.estimation.scoreboard import Scoreboard, summarise
from lsdf_stream.engine.estimation.window import Window
from lsdf_stream.engine.ingest.layout import Layout
from lsdf_stream.engine.topology.identity import Identity

LAYOUT = Layout(("A", "B"), ("flow_from/L",))
SECOND = 1_000_000


def random(*shape):
    return np.random.default_rng(0).standard_normal(shape)


def test_a_window_holds_the_end_of_the_stream():
    stream, window, added = random(200, 2), Window.empty(16, 2), 0
    for count in (1, 5, 16, 3, 40, 15, 7):
        window.extend(stream[added : (added := added + count)])
        for wanted in (0, 1, 9, 16, 30):
            np.testing.assert_array_equal(
                window.last(wanted), stream[max(added - min(wanted, 16), 0) : added]
            )


def test_the_sums_are_numpys_and_equal_to_the_last_digit_however_they_are_fed_and_read():
    readings, whole, pieces = 100 + random(700, 3), Accumulator(LAYOUT), Accumulator(LAYOUT)
    whole.add(readings, 1.0)
    for piece in np.array_split(readings, 23):
        pieces.add(piece, 1.0)
        pieces.read(1.0)
    (a, b), (other_a, other_b) = (each.read(1.0).uncentred() for each in (whole, pieces))
    np.testing.assert_allclose(np.c_[a, b], readings[:, :2].T @ readings)
    np.testing.assert_array_equal(whole.read(1.0).scatter, pieces.read(1.0).scatter)
    np.testing.assert_array_equal(np.c_[a, b], np.c_[other_a, other_b])


def test_of_a_fast_feed_the_history_keeps_a_snapshot_every_four_minutes_and_after_a_move():
    history, readings = History.empty(LAYOUT), np.full((200, 3), 100.0)
    readings[130:] = 110
    times = (1000 + 4 * np.arange(200)) * SECOND
    assert np.flatnonzero(history.add(times, readings, 2)).tolist() == [0, 60, 120, 130, 190]
    history.end_segment(Identity(), None)
    assert history.add(times[-1:] + 4 * SECOND, readings[-1:], 2).all()


def test_the_history_keeps_each_segments_residuals_beside_its_readings():
    history, readings, start = History.empty(LAYOUT), random(400, 3), 0
    for variant, count in enumerate((100, 90, 120, 60, 30)):
        if variant:
            history.end_segment(Identity(variant=variant), history.segment()[:, 2:])
        history.add(
            np.arange(start, start + count) * 300 * SECOND, readings[start : (start := start + count)], 2
        )
    kept, residuals, lengths = history.recent()
    np.testing.assert_array_equal(kept, readings[-LENGTH:])
    np.testing.assert_array_equal(residuals, kept[:-30, 2:])
    assert lengths.tolist() == [46, 120, 60, 30]
    history.remodel(lambda identity, segment: identity.variant * segment[:, 2:])
    np.testing.assert_array_equal(
        history.recent()[1][:, 0], np.repeat([2, 3, 4], lengths[:3]) * kept[:-30, 2]
    )


def bounds(errors):
    board = Scoreboard.empty(errors.shape[1])
    board.record_rows(np.nan_to_num(errors), np.isnan(errors))
    return board.bounds()


def test_bounds_are_the_99th_percentile_of_each_rows_recent_errors():
    sizes, errors = np.array([0.1, 1, 10]), random(2000, 3)
    errors[:1000] *= 20
    np.testing.assert_allclose(bounds(errors * sizes), 2.576 * sizes, rtol=0.12)


def test_bounds_from_a_short_record_still_cover_99_in_100():
    assert np.isinf(bounds(random(11, 200))).all()
    assert np.mean(2 * ndtr(bounds(random(12, 200))) - 1) > 0.99


def test_a_row_with_no_record_is_bounded_like_the_worst():
    found = bounds(random(100, 3) * [1, 10, np.nan])
    assert found[2] == found[1] > found[0]


def test_a_summary_leaves_estimates_out():
    found = summarise(np.array([[3.0, -4.0, 99.0]]), np.array([[False, False, True]]))
    assert found[0] == pytest.approx([3.5, 12.5**0.5, 4])
