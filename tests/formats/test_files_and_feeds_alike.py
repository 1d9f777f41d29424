"""The same readings give the same snapshots and warnings from a file and from a live feed."""

import json
from itertools import product
from unicodedata import normalize

import pytest

from lsdf_stream.errors import InputError
from lsdf_stream.formats.limits import Limits
from lsdf_stream.formats.messages.snapshot import SnapshotDecoder
from lsdf_stream.formats.tables.reader import Notes
from lsdf_stream.formats.tags.assembler import Assembler
from lsdf_stream.formats.tags.readings import TagSettings, encode_tags
from lsdf_stream.formats.tags.tag_map import read_tag_map
from tests.support.tables import FEED, contents, read, save

A = "injection/A"


def at(minute):
    return f"2026-03-13T{9 + minute // 60:02}:{minute % 60:02}:00Z"


def reading(tag, minute, value, **others):
    return {"tag": tag, "timestamp": at(minute), "value": value, **others}


@pytest.fixture(params=["file", "feed"])
def take(request, tmp_path):
    """Gives each snapshot's values, and the warnings. The feed is restarted after every message."""

    def take(messages, tag_map=None, **conventions):
        path = tag_map and save(tmp_path, tag_map, "tags.csv")
        lines = [json.dumps(message).encode() for message in messages]
        if request.param == "file":
            notes = Notes()
            found = read(save(tmp_path, b"\n".join(lines)), notes, tag_map=path, **conventions)
            return [values for _, values in found], " ".join(notes.warnings)
        setup = TagSettings(**conventions), path and read_tag_map(path), Limits()
        assembler, blocks, warnings = Assembler(*setup), [], []
        for line in lines:
            assembler.add(line)
            blocks += assembler.take()
            warnings += assembler.warnings()
            assembler = Assembler.restore(*setup, *assembler.state())
        assembler.quiet([0])
        return [values for _, values in contents(*blocks, *assembler.take())], " ".join(warnings)

    return take


@pytest.mark.parametrize(
    ("good", "bad"),
    [
        ({"Quality": "Good"}, {"Quality": "Bad"}),
        ({"Good": True}, {"Good": False}),
        ({"Good": True, "Questionable": False}, {"Good": True, "Questionable": True}),
    ],
)
def test_a_quality_field_counts_under_its_usual_names(take, good, bad):
    assert take([reading(A, 0, 5, **good), reading(A, 1, 0, **bad)]) == ([{A: 5}, {}], "")


def test_every_field_that_is_left_out_is_named(take):
    message = {"tag": A, "timestamp": at(0), "data": {"value": 5, "q": 0}, "Quality": 192, "Site": "x"}
    values, warnings = take([message], value_field="data.value")
    assert values == [{A: 5}]
    assert warnings == "fields were left out: 'data.q', 'Site', 'Quality'"


def test_a_unit_is_not_used_without_its_multiplier(take):
    found = take([reading(A, 0, 5, unit="W", unitMultiplier="M")])
    assert found == ([{A: 5}], "fields were left out: 'unit', 'unitMultiplier'")


def test_snapshot_messages_name_each_left_out_field_once():
    decoder, body = SnapshotDecoder(grid="north"), {"timestamp": at(0), "injection": {"A": 1}}
    for others, named in [
        ({}, ""),
        ({"Quality": 0}, "'Quality'"),
        ({"Quality": 1}, ""),
        ({'a"b': 0}, "'a\"b'"),
    ]:
        decoder.decode(json.dumps(body | others).encode())
        assert "".join(decoder.warnings()).removeprefix("fields were left out: ") == named


PI_STATE = {"Name": "I/O Timeout", "Value": 246, "IsSystem": True}
NESTED = {
    "a list of values for each tag": {
        "Items": [
            {"Name": A, "UnitsAbbreviation": "kW", "Items": [{"Timestamp": at(0), "Value": 5000}]},
            {"Name": "injection/B", "Items": [{"Timestamp": at(0), "Value": PI_STATE}]},
            {"Name": "injection/C", "Items": []},
            {"Name": "closed/L", "Items": [{"Timestamp": at(0), "Value": {"Name": "Open", "Value": 1}}]},
        ]
    },
    "one value for each tag": [
        {"Name": A, "Value": {"Timestamp": at(0), "Value": 5, "Good": True}},
        {"Name": "closed/L", "Value": {"Timestamp": at(0), "Value": False, "Good": True}},
    ],
    "a time for the scan, which a tag may override": {
        "timestamp": at(0),
        "metrics": [{"name": A, "value": 5}, {"name": "closed/L", "value": 0, "timestamp": at(0)}],
    },
}


@pytest.mark.parametrize("form", NESTED)
def test_readings_are_found_in_nested_json(take, form):
    assert take([NESTED[form]], tag_field="Name") == ([{A: 5, "closed/L": 0}], "")


def test_a_document_may_span_lines(tmp_path):
    path = save(tmp_path, json.dumps(NESTED["a list of values for each tag"], indent=2))
    assert read(path, tag_field="Name") == [(at(0), {A: 5, "closed/L": 0})]


def test_tags_times_and_values_may_each_have_several_fields(take):
    message = {"B1": "NORD", "B2": 110, "day": "13.03.2026", "clock": "10:00 CET", "P": 7, "D": 2}
    tag_map = "tag,quantity,id\nNORD/110/P,generation,A\nNORD/110/D,load,A"
    assert take([message], tag_map, tag_field="B1,B2", time_field="day,clock", value_field="P,D")[0] == [
        {A: 5}
    ]


def test_what_send_writes_is_read_back_under_such_fields():
    settings = TagSettings(tag_field="a,b,c", time_field="day,clock", value_field="P,D")
    assembler = Assembler(settings)
    for message in encode_tags(FEED, settings):
        assembler.add(message)
    assembler.quiet([0])
    assert contents(*assembler.take()) == contents(FEED)


def test_a_switch_may_have_words_of_its_own(take, tmp_path):
    tag_map = "tag,quantity,id,closed_value,open_value\nCB,closed,L,EIN,AUS"
    words, expected = ["EIN", "aus", "STÖRUNG"], [{"closed/L": 1}, {"closed/L": 0}, {}]
    assert take([reading("CB", k, word) for k, word in enumerate(words)], tag_map)[0] == expected
    for header, tag in (("time,CB", ""), ("time,tag,value", "CB,")):
        path = save(tmp_path, "\n".join([header, *(f"{at(k)},{tag}{word}" for k, word in enumerate(words))]))
        assert [values for _, values in read(path, tag_map=tmp_path / "tags.csv")] == expected


def test_switches_combine_in_series_and_in_parallel(take):
    tag_map = """tag,quantity,id,parallel,path
        CB1,closed,L,north,bus side
        DS1,closed,L,north,bus side
        CB2,closed,L,north,
        FAR,closed,L,,"""
    states = list(product([1, 0, None], repeat=4))
    tags = ("CB1", "DS1", "CB2", "FAR")
    messages = [
        [reading(tag, k, state) for tag, state in zip(tags, own, strict=True)] for k, own in enumerate(states)
    ]

    def status(own):
        possible = product(*([0, 1] if state is None else [state] for state in own))
        outcomes = {((cb1 and ds1) or cb2) and far for cb1, ds1, cb2, far in possible}
        return outcomes.pop() if len(outcomes) == 1 else None

    assert [values.get("closed/L") for values in take(messages, tag_map)[0]] == [*map(status, states)]


IDLE = "tag,quantity,id,default\nD,load,A,\nPEAKER,generation,A,"


def test_a_default_stands_in_for_an_idle_unit_but_not_for_a_silent_running_one(take):
    peaker = {1: 30, 3: 0, 5: "Comm Fail"}
    messages = [
        [reading("D", k, 90), *([reading("PEAKER", k, peaker[k])] if k in peaker else [])] for k in range(7)
    ]
    assert [values.get(A) for values in take(messages, IDLE + "0")[0]] == [
        -90,
        -60,
        None,
        -90,
        -90,
        None,
        None,
    ]


def test_a_feed_names_the_tag_that_keeps_a_bus_missing(tmp_path):
    assembler = Assembler(tag_map=read_tag_map(save(tmp_path, IDLE)))
    for k in range(5):
        assembler.add(json.dumps(reading("D", k, 90)).encode())
    assembler.quiet([0])
    assembler.take()
    (warning,) = assembler.warnings()
    assert warning.startswith("the injection of 'A' is missing in 5 snapshots as 'PEAKER' had no value")
    assert assembler.warnings() == []


def test_a_file_is_refused_for_such_a_tag_even_if_it_has_an_empty_column(tmp_path):
    with pytest.raises(InputError, match=r"'PEAKER' had no value.*`default`"):
        read(save(tmp_path, f"time,D,PEAKER\n{at(0)},90,\n"), tag_map=save(tmp_path, IDLE, "tags.csv"))


@pytest.mark.parametrize(("first", "second"), [("NFC", "NFD"), ("NFD", "NFC")])
def test_a_name_in_two_unicode_forms_is_one_and_keeps_its_first_spelling(take, first, second):
    one, other = normalize(first, "Süd"), normalize(second, "Süd")
    tag_map = f"tag,quantity,id\n{one}.G,generation,{one}\nD,load,{other}"
    messages = [reading(f"{other}.G", 0, 7), reading("D", 0, 2), reading(f"injection/{other}", 1, 3)]
    assert take(messages, tag_map, hold_seconds=1)[0] == [{f"injection/{one}": 5}, {f"injection/{one}": 3}]


def test_snapshots_in_a_file_may_spell_a_name_in_two_forms(tmp_path):
    lines = [
        {"timestamp": at(k), "injection": {normalize(form, "Süd"): k}}
        for k, form in enumerate(["NFC", "NFD"])
    ]
    found = read(save(tmp_path, "\n".join(map(json.dumps, lines))))
    assert found == [(at(k), {"injection/Süd": k}) for k in range(2)]


@pytest.mark.parametrize(
    ("rows", "refusal"),
    [
        ("Q1,closed,L,north\nQ2,closed,L,nrth", "group 'north' of 'L' has only one switch"),
        ("G,generation,A,north", "only switches"),
        ("Q,closed,L,,2", "the default '2' is neither"),
        ("G,generation,A,,1.500", "must be a plain number"),
        ("G,generation,A,,0\nG,generation,B,,1", "disagree on its default"),
        ("Q,closed,L,,,EIN", "two different closed_value and open_value"),
    ],
)
def test_a_tag_map_that_cannot_be_meant_is_refused(tmp_path, rows, refusal):
    with pytest.raises(InputError, match=refusal):
        read_tag_map(save(tmp_path, "tag,quantity,id,parallel,default,closed_value\n" + rows))


def test_rows_of_a_skeleton_that_have_no_tag_are_named(tmp_path):
    notes, tags = Notes(), save(tmp_path, "tag,quantity,id\nP,injection,A\n,injection,B", "tags.csv")
    assert read(save(tmp_path, f"time,P\n{at(0)},5"), notes, tag_map=tags) == [(at(0), {A: 5})]
    assert notes.warnings[0].endswith("left out: 'injection/B'")
