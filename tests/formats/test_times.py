import numpy as np
import pytest

from lsdf_stream.errors import InputError
from lsdf_stream.formats.text.times import find_zone, instants, parse_time


def micros(text):
    return np.datetime64(text, "us").astype(int)


@pytest.mark.parametrize(
    "written",
    [
        "2026-03-01T13:05:00.25Z",
        "2026-03-01 14:05:00,250+01:00",
        "2026-03-01T14:05:00.250+01:00[Europe/Berlin]",
        "2026-03-01T13:05:00.250000000+0000",
        "2026/3/1 13:05:00.25 UTC",
        "20260301T130500.25",
        "1.3.2026 13:05:00,25",
        "01-MAR-26 01.05.00.250000 PM",
        "Sun, 1 Mar 2026 08:05:00.25 GMT-05:00",
        "March 1, 2026 1:05:00.25 pm",
        1772370300.25,
        1772370300250,
        "1772370300250000",
        1772370300250000000,
    ],
)
def test_one_time_however_it_is_written(written):
    assert parse_time(written).micros == micros("2026-03-01T13:05:00.25")


@pytest.mark.parametrize(
    ("written", "meant"),
    [
        ("1 Mar 2026 12:00 AM", "2026-03-01T00:00"),
        ("1 Mar 2026 12:00 PM", "2026-03-01T12:00"),
        ("28.02.2026 24:00", "2026-03-01T00:00"),
        ("2026-02-28T24:00:00", "2026-03-01T00:00"),
        ("202603011305", "2026-03-01T13:05"),
    ],
)
def test_the_edges_of_a_day(written, meant):
    assert parse_time(written).micros == micros(meant)


@pytest.mark.parametrize(
    "written",
    ["", "noon", "12:00", "01/02/2026", "30.02.2026", 46082.5, -1, 1e30, True],
)
def test_what_is_not_one_time_is_refused(written):
    with pytest.raises(InputError) as refusal:
        parse_time(written)
    assert refusal.value.reason == "invalid_timestamp"


def test_a_zone_applies_only_to_times_that_name_none():
    zone = find_zone("America/New_York")
    assert instants(parse_time("2026-07-01 08:00"), zone) == (micros("2026-07-01T12:00"),) * 2
    assert instants(parse_time("2026-07-01 08:00Z"), zone) == (micros("2026-07-01T08:00"),) * 2
    assert instants(parse_time("2026-11-01 01:30"), zone) == (
        micros("2026-11-01T05:30"),
        micros("2026-11-01T06:30"),
    )
    with pytest.raises(InputError, match="does not exist in America/New_York"):
        instants(parse_time("2026-03-08 02:30"), zone)


@pytest.mark.parametrize("name", ["Berlin", "Europe", "", "../etc"])
def test_an_unknown_zone_is_refused(name):
    with pytest.raises(InputError, match="is not a time zone"):
        find_zone(name)


@pytest.mark.parametrize(
    ("written", "zone", "meant"),
    [
        ("2023-06-10T00", None, "2023-06-10T00"),
        ("2023-06-10T00-07", None, "2023-06-10T07"),
        ("20230610 001500", None, "2023-06-10T00:15"),
        ("20230610001500250", None, "2023-06-10T00:15:00.25"),
        ("25.10.2026 02:30 MESZ", None, "2026-10-25T00:30"),
        ("2026-07-01 8:00 PM EDT", "Europe/Berlin", "2026-07-02T00:00"),
        ("2026-11-01 01:30 CDT", "America/Chicago", "2026-11-01T06:30"),
        ("2026-11-01 01:30 CST", "America/Chicago", "2026-11-01T07:30"),
        ("2026-11-01 01:30 (CST)", "Asia/Shanghai", "2026-10-31T17:30"),
    ],
)
def test_short_forms_and_zone_names(written, zone, meant):
    assert instants(parse_time(written), find_zone(zone)) == (micros(meant),) * 2


@pytest.mark.parametrize(
    ("written", "zone", "refusal"),
    [
        ("1.3.2026 12:00 CST", None, "more than one time zone"),
        ("1.7.2026 12:00 BST", "Europe/Berlin", "more than one time zone"),
        ("1.7.2026 12:00 CET", "Europe/Berlin", "not the name that Europe/Berlin uses"),
        ("1.7.2026 12:00 XYZT", None, "no known time zone"),
    ],
)
def test_a_zone_name_in_doubt_is_refused(written, zone, refusal):
    with pytest.raises(InputError, match=refusal):
        instants(parse_time(written), find_zone(zone))


def test_a_single_number_that_may_be_an_hour_needs_the_date_order():
    with pytest.raises(InputError, match="year-first or epoch"):
        parse_time(2026031300)
    assert parse_time(2026031300, "year-first") == parse_time("2026-03-13T00")
    assert parse_time(2026031300, "epoch").micros == 2026031300 * 10**6
