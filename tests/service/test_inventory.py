import pytest

from lsdf_stream.errors import InputError
from lsdf_stream.service.inventory import take_inventory
from tests.support.service import Driver, mesh


def test_the_inventory_tells_sound_checkpoints_from_damaged_ones_and_changes_nothing(tmp_path):
    driver = Driver(tmp_path)
    with pytest.raises(InputError, match="holds no checkpoint"):
        take_inventory(tmp_path)
    for start in (0, 100):
        driver.send(mesh(200)[start : start + 100])
        with driver.running():
            driver.settle()
    older, newer = sorted(tmp_path.rglob("*.checkpoint"))
    older.write_bytes(older.read_bytes()[:-1])
    lines, unusable = take_inventory(tmp_path)
    assert unusable == 1
    assert lines[1].startswith(f"  {newer.name}: sound")
    assert lines[2] == "    topic lsdf.snapshots: next offset 200 in partition 0"
    assert lines[3].startswith("    grid 'north': 200 snapshots learned")
    assert lines[4] == f"  {older.name}: it is damaged: its checksum is wrong"
    assert older.exists()
