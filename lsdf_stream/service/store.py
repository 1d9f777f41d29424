"""A folder of numbered checkpoints, which two instances may share.

No file is ever rewritten. An instance writes the number after the last one it knows of, so one that
wakes from a pause finds that number taken, and cannot displace what its successor wrote.
"""

import os
import re
import uuid
from collections.abc import Callable
from pathlib import Path
from urllib.parse import quote

from lsdf_stream.errors import InputError
from lsdf_stream.feed.log import Numbering
from lsdf_stream.formats.stored.checkpoint import Checkpoint, read_checkpoint, write_checkpoint

SUFFIX = ".checkpoint"
_PARTIAL = ".partial"
DAMAGED = ".damaged"
_NAME = re.compile(r"\d{10}-[0-9a-f]{8}")


def shard_folder(state_dir: Path, group: str, numbering: Numbering, number: int) -> Path:
    topic, partition = numbering.place(number)
    extra = "" if topic == numbering.topics[0] else f"topic-{topic}"
    return state_dir / f"group-{quote(group, safe='')}" / extra / f"partition-{partition}"


def saved_partitions(state_dir: Path, group: str, numbering: Numbering) -> list[int]:
    numbers = []
    for topic in numbering.topics:
        folder = shard_folder(state_dir, group, numbering, numbering.number(topic, 0)).parent
        endings = (path.name.partition("-")[2] for path in folder.glob("partition-*"))
        numbers += [numbering.number(topic, int(ending)) for ending in endings if ending.isdecimal()]
    return sorted(numbers)


class CheckpointStore:
    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self._last_good: Path | None = None
        self._number = 0

    def files(self, suffix: str = SUFFIX) -> list[Path]:
        """Newest first."""
        return sorted((p for p in self.folder.glob(f"*{suffix}") if _NAME.fullmatch(p.stem)), reverse=True)

    def superseded(self) -> bool:
        """Whether another instance has written here since this one last loaded or saved."""
        return self._newest_number() > self._number

    def load(self, warn: Callable[[str], None]) -> Checkpoint | None:
        """The newest sound checkpoint. Damaged ones are reported and set aside."""
        while files := self.files():
            try:
                checkpoint = read_checkpoint(files[0])
            except FileNotFoundError:
                if files == self.files():
                    raise
            except InputError as error:
                if error.reason != "corrupt":
                    raise
                instead = "the checkpoint before it" if files[1:] else "the retained log"
                warn(f"{error}. Falling back to {instead}.")
                files[0].replace(files[0].with_suffix(DAMAGED))
            else:
                self._last_good, self._number = files[0], _number(files[0])
                return checkpoint
        return None

    def last(self) -> Checkpoint | None:
        """What this instance last loaded or saved, if it is still there and sound."""
        try:
            return read_checkpoint(self._last_good) if self._last_good else None
        except (OSError, InputError):
            return None

    def save(self, checkpoint: Checkpoint, still_owner: Callable[[], bool]) -> bool:
        """Add a checkpoint, and keep the one before. False if the folder has passed to another owner."""
        newest = self._newest_number()
        if newest > self._number and not still_owner():
            return False
        number = max(newest, self._number) + 1
        self.folder.mkdir(parents=True, exist_ok=True)
        self._remove(_PARTIAL, up_to=number)
        path = self.folder / f"{number:010}-{uuid.uuid4().hex[:8]}{SUFFIX}"
        partial = path.with_suffix(_PARTIAL)
        try:
            write_checkpoint(partial, checkpoint)
            if self._newest_number() >= number:
                return False
            partial.rename(path)
        finally:
            partial.unlink(missing_ok=True)
        self._number = number
        _sync(self.folder)
        self._remove(SUFFIX, up_to=number - 1)
        self._last_good = path
        return True

    def _newest_number(self) -> int:
        return max(map(_number, self.files()), default=0)

    def _remove(self, suffix: str, up_to: int) -> None:
        for path in self.files(suffix):
            if _number(path) <= up_to and path != self._last_good:
                path.unlink(missing_ok=True)


def _number(path: Path) -> int:
    return int(path.stem.partition("-")[0])


def _sync(folder: Path) -> None:
    """Make a rename outlast a power cut before older files are removed."""
    if os.name == "posix":
        descriptor = os.open(folder, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        finally:
            os.close(descriptor)
