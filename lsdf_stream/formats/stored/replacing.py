"""Writing a file so that it appears whole or not at all."""

import gzip
from collections.abc import Iterator
from contextlib import contextmanager
from io import BufferedIOBase
from pathlib import Path
from tempfile import TemporaryDirectory

from lsdf_stream.errors import InputError
from lsdf_stream.formats.overwriting import refuse_overwriting


def require_writable(path: Path) -> None:
    """For a check ahead of long work."""
    if not path.parent.is_dir():
        raise InputError("its folder does not exist", place=str(path))
    if path.exists() and not path.is_file():
        raise InputError("it is a folder or a device, and a file name is needed", place=str(path))
    refuse_overwriting(path)


@contextmanager
def replacing(path: Path) -> Iterator[BufferedIOBase]:
    """A file that takes the place of `path` once it is complete. A name ending in .gz is compressed."""
    require_writable(path)
    target = path.resolve()
    with TemporaryDirectory(dir=target.parent, prefix=".partial-") as folder:
        partial = Path(folder, path.name)
        zipped = path.suffix.lower() == ".gz"
        with gzip.GzipFile(partial, "wb", compresslevel=3, mtime=0) if zipped else partial.open("wb") as file:
            yield file
        partial.replace(target)
