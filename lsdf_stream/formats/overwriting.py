"""No command writes over one of its inputs, under whatever name or link."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

from lsdf_stream.errors import InputError

_inputs: ContextVar[dict[tuple[int, int], Path] | None] = ContextVar("inputs", default=None)


@contextmanager
def protecting(inputs: Iterable[Path]) -> Iterator[None]:
    """Within this, `refuse_overwriting` refuses these files and those given to `protect`."""
    token = _inputs.set({})
    try:
        for path in inputs:
            protect(path)
        yield
    finally:
        _inputs.reset(token)


def protect(path: Path) -> None:
    """Add an input that no argument names, such as a file that the configuration refers to."""
    if (inputs := _inputs.get()) is not None and (identity := _identity(path)):
        inputs.setdefault(identity, path)


def refuse_overwriting(path: Path) -> None:
    if (identity := _identity(path)) and (source := (_inputs.get() or {}).get(identity)):
        which = "an input" if source == path else f"the same file as {source}, an input"
        raise InputError(f"this is {which} of the command; choose another name to write to", place=str(path))


def _identity(path: Path) -> tuple[int, int] | None:
    with suppress(OSError, ValueError):
        # Writers resolve the path first, which also gets past a folder that is yet to be made.
        if (target := path.resolve()).is_file():
            return target.stat().st_dev, target.stat().st_ino
    return None
