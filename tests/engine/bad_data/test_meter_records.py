"""Each meter's record, over a run of snapshots in which the estimates are given."""

import numpy as np

from lsdf_stream.engine.bad_data.detection import Filled
from lsdf_stream.engine.bad_data.identification import Repair
from lsdf_stream.engine.bad_data.meters import Meters
from lsdf_stream.engine.ingest.layout import Layout

LAYOUT = Layout(tuple("ABCDEFG"))
COUNT = len(LAYOUT.meters)
A = LAYOUT.meters[0]


class Record:
    """Meters whose true value is 50."""

    def __init__(self):
        self.meters, self.learned = Meters(np.full(COUNT, 50.0), np.zeros(COUNT)), 0

    def read(self, *values, meter=0, stale=False, slight=False):
        """The findings after each of these readings of one meter."""
        findings = []
        for value in values:
            readings = np.where(np.arange(COUNT) == meter, value, 50.0)
            flagged = np.abs(self.meters.corrected(LAYOUT, readings[None])[0] - 50) > 0
            repair = Repair(Filled(np.full((1, COUNT), 50.0), None, None), flagged, flagged & stale)
            findings.append(self.meters.note_repair(LAYOUT, readings, repair, self.learned, flagged & slight))
            self.meters.note_readings(readings[None])
            self.learned += 1
        return findings

    def used(self, value):
        return self.meters.corrected(LAYOUT, np.full((1, COUNT), float(value)))[0, 0]

    def absences(self, expected=True):
        return self.meters.review_absences(LAYOUT, np.full(COUNT, expected))


def test_gross_errors_are_named_once_and_stay_on_show_for_a_hundred_snapshots_after_the_last():
    record = Record()
    assert record.read(90, *[50] * 59, 20) == [[(A, "gross_error")], *[[]] * 60]
    assert (record.meters.faults(159), record.meters.faults(160)) == ({A: "gross_error"}, {})


def test_a_meter_that_repeats_a_wrong_value_is_frozen_and_unused_until_it_moves():
    record = Record()
    assert record.read(70, 70, 70, 70) == [[(A, "gross_error")], [], [(A, "frozen")], []]
    assert np.isnan(record.used(70))
    assert record.read(50) == [[(A, None)]]
    assert record.used(70) == 70


def test_a_meter_that_mirrors_its_estimate_is_turned_until_it_is_mended():
    record = Record()
    assert record.read(-50, -51, -49)[-1] == [(A, "reversed")]
    assert record.used(-50) == 50
    assert record.read(-50, 50) == [[], [(A, None)]]
    assert record.used(50) == 50


def test_a_slight_error_gives_no_finding():
    assert Record().read(51, 51, 51, 51, slight=True) == [[]] * 4


def test_stale_readings_of_six_meters_are_late_scans_for_a_time_and_then_accuse_nobody():
    record = Record()
    named = [bool(record.read(60, meter=meter, stale=True)[0]) for meter in range(COUNT)]
    assert named == [True] * 5 + [False] * (COUNT - 5)
    for learned, late in ((500, COUNT), (700, 0)):
        record.meters.trust_again(learned)
        assert record.meters.known_late(LAYOUT).sum() == late


def test_a_meter_that_is_long_absent_is_named_once_if_it_is_expected_and_again_when_it_is_back():
    record = Record()
    record.read(*[np.nan] * 15)
    assert record.absences() == []
    record.read(np.nan)
    assert [record.absences(False), record.absences(), record.absences()] == [[], [(A, "dead")], []]
    record.read(50)
    assert record.absences() == [(A, None)]


def test_a_meter_that_is_stuck_at_zero_stays_dead_although_it_gives_values():
    record = Record()
    assert record.read(0, 0, 0)[-1] == [(A, "dead")]
    assert record.absences() == []


def test_absences_are_counted_alike_in_any_blocks():
    readings = np.where(np.random.default_rng(0).random((40, COUNT)) < np.linspace(0, 1, COUNT), np.nan, 1.0)
    whole, single = Record().meters, Record().meters
    whole.note_readings(readings)
    for row in readings:
        single.note_readings(row[None])
    assert whole.absent.tolist() == single.absent.tolist()
    assert whole.absent[-1] == 40


def test_a_meter_that_stands_still_is_not_late_and_waits_to_be_named_as_frozen():
    record = Record()
    record.meters.previous[0] = 60
    assert record.read(60, 60, stale=True) == [[], [(A, "frozen")]]
    record.meters.previous[1] = 60
    record.read(60, meter=1, stale=True)
    assert record.meters.late == {}
