from lsdf_stream.feed.log import Numbering
from lsdf_stream.formats.stored.checkpoint import Checkpoint
from lsdf_stream.service import store
from lsdf_stream.service.store import CheckpointStore, shard_folder


def save(to, name, *, owner=True):
    return to.save(Checkpoint({"name": name}, {}), lambda: owner)


def newest(folder, warnings=None):
    checkpoint = CheckpointStore(folder).load(([] if warnings is None else warnings).append)
    return checkpoint and checkpoint.meta["name"]


def test_two_checkpoints_are_kept_and_damage_falls_back_one_by_one(tmp_path):
    own, warnings = CheckpointStore(tmp_path), []
    for name in "abc":
        save(own, name)
    assert len(list(tmp_path.iterdir())) == 2
    for expected in ("b", None):
        own.files()[0].write_bytes(b"torn")
        assert newest(tmp_path, warnings) == expected
    assert ["before it" in warnings[0], "retained log" in warnings[1]] == [True, True]


def test_an_instance_that_was_replaced_cannot_save(tmp_path):
    paused, successor = CheckpointStore(tmp_path), CheckpointStore(tmp_path)
    save(paused, "first")
    successor.load(print)
    save(successor, "second")
    assert paused.superseded()
    assert not save(paused, "late", owner=False)
    assert newest(tmp_path) == "second"


def test_an_instance_that_pauses_inside_a_save_cannot_finish_it(tmp_path, monkeypatch):
    paused, successor = CheckpointStore(tmp_path), CheckpointStore(tmp_path)
    write = store.write_checkpoint

    def write_then_pause(path, checkpoint):
        write(path, checkpoint)
        monkeypatch.undo()
        save(successor, "second")

    monkeypatch.setattr(store, "write_checkpoint", write_then_pause)
    assert not save(paused, "late")
    assert newest(tmp_path) == "second"
    assert len(list(tmp_path.iterdir())) == 1


def test_a_group_id_is_never_a_path(tmp_path):
    assert shard_folder(tmp_path, "../../x", Numbering(["t"]), 0).resolve().parents[1] == tmp_path
