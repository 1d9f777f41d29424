import json
import random
import zlib
from itertools import groupby

import pytest

from lsdf_stream.errors import InputError
from lsdf_stream.formats.limits import DEFAULT_LIMITS
from lsdf_stream.formats.tags.assembler import Assembler
from lsdf_stream.formats.tags.readings import TagSettings, encode_tags
from lsdf_stream.formats.tags.tag_map import read_tag_map
from tests.support.tables import FEED, contents, random_feed, save

START = 1_772_366_400
PARTITIONS = range(3)


def reading(seconds, tag="injection/A", value=1, **fields):
    return json.dumps({"timestamp": START + seconds, "tag": tag, "value": value, **fields}).encode()


def scan(seconds, size=8):
    return [reading(seconds, f"injection/{bus}", seconds) for bus in range(size)]


def drain(assembler):
    return [snapshot for blocks in iter(assembler.take, []) for snapshot in contents(*blocks)]


def finish(assembler, sources=(0,)):
    assembler.quiet(sources)
    return drain(assembler)


def assemble(messages, tag_map=None, **settings):
    assembler, snapshots = Assembler(TagSettings(**settings), tag_map), []
    for message in messages:
        assembler.add(message)
        snapshots += drain(assembler)
    return snapshots + finish(assembler), assembler.counts


def restarted(assembler, settings, tag_map=None):
    meta, arrays = assembler.state()
    return Assembler.restore(settings, tag_map, DEFAULT_LIMITS, json.loads(json.dumps(meta)), arrays)


def scattered(feed, seed):
    """Shuffled within each window, a tenth sent twice, on partitions that are read at uneven speeds."""
    chance, queues = random.Random(seed), {partition: [] for partition in PARTITIONS}
    for _, window in groupby(encode_tags(feed), lambda message: json.loads(message)["timestamp"]):
        window = list(window)
        window += chance.sample(window, len(window) // 10)
        for message in chance.sample(window, len(window)):
            # By tag, as a keyed producer sends; or anywhere, as an unkeyed one does.
            by_tag = zlib.crc32(json.loads(message)["tag"].encode())
            queues[(by_tag if seed % 2 else chance.getrandbits(8)) % 3].append(message)
    while waiting := [partition for partition, queue in queues.items() if queue]:
        partition, count = chance.choice(waiting), chance.randint(1, 200)
        yield from ((message, partition) for message in queues[partition][:count])
        del queues[partition][:count]


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("settings", [TagSettings(), TagSettings(window_seconds=60, hold_seconds=120)])
def test_scattered_tags_make_whole_snapshots_once_through_restarts(seed, settings):
    feed, chance = random_feed(40), random.Random(seed)
    assembler, snapshots = Assembler(settings), []
    assembler.expect(PARTITIONS)
    for message, partition in scattered(feed, seed):
        assembler.add(message, partition)
        if chance.random() < 0.1:
            snapshots += drain(assembler)
        if chance.random() < 0.02:
            assembler = restarted(assembler, settings)
    assert len(snapshots) > 15
    assert snapshots + finish(assembler, PARTITIONS) == contents(feed)
    assert (assembler.counts["duplicate"], assembler.counts["late"]) == (40 * 3, 0)


def test_statuses_and_labels_survive_a_restart():
    assembler = Assembler()
    for message in encode_tags(FEED):
        assembler.add(message)
        assembler = restarted(assembler, TagSettings())
    assert finish(assembler) == contents(FEED)


def test_an_operators_own_messages_connect_by_settings_alone(tmp_path):
    tag_map = read_tag_map(save(tmp_path, "tag,quantity,id,unit\n_3f2e,load,A,kW\n17,flow_from,L1,MW"))
    messages = [
        {"mRID": "_3f2e", "m": {"v": "90000", "q": 4}, "time": "2026-03-01T13:00:01.5"},
        [{"mRID": 17, "m": {"v": 90, "q": "4"}, "time": "2026-03-01T13:00:02"}],
        {"mRID": "_3f2e", "m": {"v": 1, "q": 1}, "time": "2026-03-01T13:00:11"},
        {"mRID": "other", "m": {"v": "on"}, "time": "2026-03-01T13:00:11"},
    ]
    fields = {"tag_field": "mRID", "time_field": "time", "value_field": "m.v", "quality_field": "m.q"}
    snapshots, counts = assemble(
        [json.dumps(message).encode() for message in messages],
        tag_map,
        **fields,
        good_quality=(4,),
        timezone="Europe/Copenhagen",
        window_seconds=10,
    )
    assert snapshots == [
        ("2026-03-01T12:00:00Z", {"injection/A": -90, "flow_from/L1": 90}),
        ("2026-03-01T12:00:10Z", {}),
    ]
    assert (counts["bad_quality"], counts["unknown_tag"]) == (1, 1)


@pytest.mark.parametrize(
    "settings",
    [
        {"tag_field": "id.mrid", "value_field": "m.v", "quality_field": "m.q", "good_quality": (192,)},
        {"quality_field": "iv,nt,sb", "accept_substituted": False},
        {"quality_field": "a,b", "good_quality": ("0 3",)},
    ],
)
def test_what_is_encoded_under_some_settings_assembles_under_them(settings):
    assert assemble(encode_tags(FEED, TagSettings(**settings)), **settings)[0] == contents(FEED)


def test_column_names_are_understood_beside_a_tag_map(tmp_path):
    rows = "tag,quantity,id\nG,generation,7\nL,load,7\nP,flow_to,L1\nQ,closed,L1\nT,topology,"
    tag_map = read_tag_map(save(tmp_path, rows))
    live = [reading(2 * 10**6, tag, value) for tag, value in (("G", 5), ("L", 3), ("T", "x"))]
    snapshots, _ = assemble([*encode_tags(FEED), *live, *scan(2 * 10**6, 5)], tag_map)
    assert snapshots[:3] == contents(FEED)
    assert (snapshots[3][1]["injection/7"], snapshots[3][1]["topology"]) == (2, "x")


def test_validity_flags_beside_the_value():
    messages = [reading(0, f"injection/{iv}{sb}", iv=iv, sb=sb) for iv in (0, 1) for sb in (0, 1)]
    snapshots, _ = assemble(messages, quality_field="iv, sb", accept_substituted=False)
    assert snapshots[0][1] == {"injection/00": 1}


@pytest.mark.parametrize(("grace", "used"), [(5, False), (60, True)])
def test_a_straggler_counts_within_the_grace_period_only(grace, used):
    messages = [message for seconds in (0, 10, 20, 30, 40) for message in scan(seconds)] + [reading(0)]
    snapshots, counts = assemble(messages, window_seconds=10, grace_seconds=grace)
    assert len(snapshots) == 5
    assert ("injection/A" in snapshots[0][1], counts["late"]) == (used, not used)


def test_a_meter_with_a_clock_far_ahead_spoils_nothing():
    messages = [m for seconds in range(0, 200, 10) for m in (reading(10**8 + seconds), *scan(seconds))]
    snapshots, counts = assemble(messages, window_seconds=10)
    assert [len(values) for _, values in snapshots] == [8] * 20
    assert counts["late"] == 0


def test_a_whole_scan_dated_far_ahead_does_not_block_those_after_it():
    times = [0, 10, 20, 10**8, 30, 40, 50, 60]
    snapshots, counts = assemble([m for seconds in times for m in scan(seconds)], window_seconds=10)
    assert sorted(values["injection/0"] for _, values in snapshots) == sorted(times)
    assert counts["late"] == 0


@pytest.mark.parametrize("sources", [1, 2])
def test_the_feed_recovers_when_a_clock_that_ran_far_ahead_is_put_right(sources):
    assembler, snapshots = Assembler(TagSettings(window_seconds=10)), []
    for seconds in range(0, 600, 10):
        for k, message in enumerate(scan(seconds + 10**8 * (100 <= seconds < 200), size=20)):
            assembler.add(message, k % sources)
        snapshots += drain(assembler)
    snapshots += finish(assembler, range(sources))
    whole = [values["injection/0"] for _, values in snapshots if len(values) == 20]
    assert [seconds for seconds in whole if 240 <= seconds < 600] == list(range(240, 600, 10))
    assert len({time for time, _ in snapshots}) == len(snapshots)


def test_a_silent_partition_holds_windows_open_until_it_is_called_quiet():
    assembler = Assembler()
    assembler.expect([0, 1])
    for message in (m for seconds in range(0, 600, 60) for m in scan(seconds)):
        assembler.add(message, 0)
    assert drain(assembler) == []
    assert 0 < len(finish(assembler, [1])) < 10


def test_a_resend_after_a_pause_makes_no_second_snapshot():
    assembler = Assembler()
    for expected in (1, 0):
        for message in scan(0):
            assembler.add(message)
        assert len(finish(assembler)) == expected


def test_memory_is_bounded_while_a_partition_lags():
    assembler = Assembler(TagSettings(max_open_readings=200))
    assembler.expect([0, 1])
    sizes = []
    for message in (m for seconds in range(0, 6000, 60) for m in scan(seconds)):
        assembler.add(message, 0)
        sizes.append((len(drain(assembler)), assembler.nbytes, assembler.ahead()))
    assert max(size for _, size, _ in sizes) <= 200 * 20
    assert sum(count for count, _, _ in sizes) == assembler.counts["closed_early"] > 0
    assert (sizes[50][2], sizes[150][2]) == (set(), {0})


def test_readings_dated_far_ahead_are_the_first_to_go_when_room_runs_out():
    messages = [m for seconds in range(0, 3000, 10) for m in (reading(10**8 + seconds), *scan(seconds))]
    snapshots, counts = assemble(messages, window_seconds=10, max_open_readings=100)
    assert [len(values) for _, values in snapshots] == [8] * 300
    assert (counts["future"] > 200, counts["closed_early"]) == (True, 0)


def test_unknown_tags_are_counted_and_each_is_sampled_once():
    assembler = Assembler()
    for k in range(300):
        assembler.add(reading(0, f"volts {k % 150}"))
    assert assembler.unknown_tags() == [f"volts {k}" for k in range(100)]
    assert (assembler.unknown_tags(), assembler.counts["unknown_tag"]) == ([], 300)


@pytest.mark.parametrize("with_record_times", [False, True])
def test_the_repeated_hour_of_a_live_feed_keeps_both_passes(with_record_times):
    assembler = Assembler(TagSettings(timezone="Europe/Berlin"))
    first = 1_792_882_800  # 01:00 local time
    for k, minute in enumerate([*range(60, 180, 10), *range(120, 240, 10)]):
        time = f"2026-10-25 {minute // 60:02}:{minute % 60:02}"
        for bus in range(8):
            sent = 1000 * (first + 600 * k + 2) if with_record_times else None
            assembler.add(reading(0, f"injection/{bus}", k, timestamp=time), 0, sent)
    snapshots = finish(assembler)
    assert [list(values.values()) for _, values in snapshots] == [[k] * 8 for k in range(24)]
    assert (snapshots[0][0], snapshots[-1][0]) == ("2026-10-24T23:00:00Z", "2026-10-25T02:50:00Z")


@pytest.mark.parametrize(
    ("message", "reason"),
    [
        (b"", "empty"),
        (b"7", "invalid_field"),
        (b'{"name": "x"}', "invalid_field"),
        (reading(0, tag=None), "invalid_id"),
        (reading(0, value="lots"), "invalid_field"),
        (reading(0, value=True), "invalid_field"),
        (reading(0, "closed/L1", 2), "invalid_field"),
        (reading(0, quality=192), "invalid_quality"),
        (reading(0, timestamp="soon"), "invalid_timestamp"),
    ],
)
def test_a_wrong_reading_is_refused_by_name_with_its_whole_message(message, reason):
    assembler = Assembler()
    with pytest.raises(InputError) as refusal:
        assembler.add(message and b"[%s, %s]" % (reading(0), message))
    assert refusal.value.reason == reason
    assert finish(assembler) == []


def test_a_misspelt_quality_field_does_not_pass_for_good_quality():
    with pytest.raises(InputError, match="the field 'qualty' is absent"):
        assemble([reading(0, quality="bad")], quality_field="qualty")


def test_a_restart_under_a_new_tag_map_keeps_the_tags_that_remain(tmp_path):
    before = read_tag_map(save(tmp_path, "tag,quantity,id\nG,generation,A\nL,load,B"))
    after = read_tag_map(save(tmp_path, "tag,quantity,id\nN,load,C\nL,load,D"))
    assembler = Assembler(None, before)
    assembler.add(b"[%s, %s]" % (reading(0, "G", 5), reading(0, "L", 4)))
    assert finish(restarted(assembler, TagSettings(), after))[0][1] == {"injection/D": -4}
