"""Controls come through every input form and writer."""

from dataclasses import replace

import numpy as np
import pytest

from lsdf_stream.errors import InputError
from lsdf_stream.formats.limits import Limits
from lsdf_stream.formats.messages.snapshot import SnapshotDecoder, encode_binary, encode_json, to_blocks
from lsdf_stream.formats.tables.reader import write_snapshots
from lsdf_stream.formats.tags.assembler import Assembler
from lsdf_stream.formats.tags.readings import TagSettings, encode_tags
from tests.support.tables import FEED, contents, read, save

CONTROLLED = replace(FEED, controls=("L1", "V 7"), control_values=[[3, 1.02], [-4.5, np.nan], [0, 1.01]])
EXPECTED = [
    (time, values | own)
    for (time, values), own in zip(
        contents(FEED),
        [
            {"control/L1": 3, "control/V 7": 1.02},
            {"control/L1": -4.5},
            {"control/L1": 0, "control/V 7": 1.01},
        ],
        strict=True,
    )
]


@pytest.mark.parametrize("name", ["a.csv", "a.parquet", "a.jsonl"])
def test_files_keep_controls_that_only_later_blocks_bring(tmp_path, name):
    write_snapshots(tmp_path / name, [FEED[:1], CONTROLLED[1:]])
    assert read(tmp_path / name) == contents(FEED[:1]) + EXPECTED[1:]


@pytest.mark.parametrize("encode", [encode_json, encode_binary])
def test_snapshot_messages_keep_controls(encode):
    decoder = SnapshotDecoder()
    messages = [decoder.decode(value) for block in (FEED, CONTROLLED) for value in encode(block, "north")]
    assert contents(*to_blocks(messages)) == contents(FEED) + EXPECTED


def test_tag_messages_keep_controls_across_a_restart():
    first = Assembler()
    for message in encode_tags(CONTROLLED):
        first.add(message)
    second = Assembler.restore(TagSettings(), None, Limits(), *first.state())
    second.quiet([0])
    assert contents(*second.take()) == EXPECTED


@pytest.mark.parametrize(
    "table", ["time,P,TAP\n2026-03-13,5,4\n", "time,tag,value\n2026-03-13,P,5\n2026-03-13,TAP,4\n"]
)
def test_a_mapped_control_takes_a_sign_and_a_scale_and_keeps_its_unit(tmp_path, table):
    tags = save(tmp_path, "tag,quantity,id,sign,scale,unit\nP,load,A\nTAP,control,PST,-1,1.5,deg\n", "t.csv")
    assert read(save(tmp_path, table), tag_map=tags)[0][1] == {"injection/A": -5, "control/PST": -6}


def test_the_number_of_controls_is_limited():
    message = b'{"timestamp": 1772366400, "injection": {"A": 1}, "control": {"a": 1, "b": 2}}'
    with pytest.raises(InputError, match="2 controls, and the limit is 1"):
        SnapshotDecoder(Limits(max_buses=1), grid="north").decode(message)
