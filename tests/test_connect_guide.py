"""The examples in docs/connect.md, docs/networks.md and docs/input-formats.md are true."""

import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from lsdf_stream import read_factors, read_network
from lsdf_stream.config import load_config
from lsdf_stream.formats.messages.snapshot import REASONS, SnapshotDecoder, to_blocks
from lsdf_stream.formats.tags.assembler import Assembler
from lsdf_stream.formats.tags.tag_map import read_tag_map
from tests.support.tables import contents, read, save

DOCS = Path(__file__).parents[1] / "docs"
EXAMPLE = DOCS / "connect"


def examples(page, language):
    return re.findall(rf"```{language}\n(.*?)```", (DOCS / page).read_text(encoding="utf-8"), re.DOTALL)


@pytest.mark.parametrize(
    ("language", "name"), [("text", "export.csv"), ("csv", "tags.csv"), ("yaml", "config.yaml")]
)
def test_the_guide_quotes_its_files(language, name):
    assert (EXAMPLE / name).read_text().startswith(examples("connect.md", language)[0])


def test_the_guides_export_passes_the_check_and_gives_the_networks_factors(tmp_path):
    shutil.copytree(EXAMPLE, tmp_path, dirs_exist_ok=True)
    script = "".join(examples("connect.md", "sh")[:2]).replace(
        "lsdf-stream", f"'{sys.executable}' -m lsdf_stream"
    )
    environment = os.environ | {"PYTHONPATH": str(DOCS.parent)}
    output = subprocess.check_output(["sh", "-ec", script], cwd=tmp_path, env=environment, text=True)
    assert "Nothing needs attention." in output
    factors = read_factors(tmp_path / "trial/factors.npz")
    on_l3 = dict(zip(factors.buses, factors.factors[factors.rows.index("flow_from/L3")], strict=True))
    assert on_l3["A"] - on_l3["C"] == pytest.approx(0.18 / 0.33, abs=0.01)


def test_the_guides_configuration_reads_its_message():
    tags = load_config(EXAMPLE / "config.yaml").tags
    assembler = Assembler(tags, read_tag_map(tags.tag_map))
    for tag in ("B.LOAD.P", "A.G1.P", "A.L1.P"):
        assembler.add(examples("connect.md", "json")[0].replace("B.LOAD.P", tag).encode())
    assembler.quiet([0])
    ((time, values),) = contents(*assembler.take())
    assert (time, values["injection/B"]) == ("2026-03-13T11:00:00Z", pytest.approx(-90.473))


def test_the_forms_of_the_reference_give_one_snapshot(tmp_path):
    page, decoder = "input-formats.md", SnapshotDecoder(grid="north")
    binary = bytes.fromhex(re.sub("#.*", "", examples(page, "text")[1]))
    whole, part = contents(*to_blocks([*map(decoder.decode, (examples(page, "json")[0].encode(), binary))]))
    assert read(save(tmp_path, examples(page, "csv")[0])) == [whole]
    assert part == (whole[0], {"injection/A": 100, "injection/B": -90, "flow_from/L1": 100})
    assert read(save(tmp_path, examples(page, "csv")[1])) == [(whole[0], {"injection/A": 100})]


def test_the_references_breakers_combine_as_it_says(tmp_path):
    tag_map = save(tmp_path, examples("input-formats.md", "csv")[2], "tags.csv")
    states = {"1,1,0,1": 1, "0,0,1,1": 1, "1,0,0,1": 0, "1,1,1,0": 0}
    rows = "".join(f"2026-03-1{day},{row}\n" for day, row in enumerate(states))
    found = read(save(tmp_path, "time,CB1,DS1,CB2,FAR\n" + rows), tag_map=tag_map)
    assert [values["closed/L1"] for _, values in found] == list(states.values())


def test_the_list_that_the_reference_links_to_has_every_reason():
    section = (
        (DOCS / "screening.md").read_text(encoding="utf-8").partition("## Snapshots that are left out")[2]
    )
    assert [reason for reason in REASONS if f"`{reason}`" not in section] == []


def test_the_commands_on_networks_run(lsdf):
    for line in examples("networks.md", "sh")[0].splitlines():
        assert lsdf(line.removeprefix("lsdf-stream ")).code == 0
    assert read_factors("north.npz").method == "anchored"
    assert "flow_from,line_0" in Path("tags.csv").read_text()


def test_the_branch_table_of_the_page_on_networks_is_read(tmp_path):
    first, second = read_network(save(tmp_path, examples("networks.md", "csv")[0])).branches
    assert (first.x_pu, first.rating_mw, second.x_pu) == (0.1, 400, None)
