"""What every command passes before it runs."""

from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Any

from lsdf_stream.formats.overwriting import protecting, refuse_overwriting


def keeps_inputs(command: Callable[..., None]) -> Callable[..., None]:
    """Refuse to write over an input.

    Parameters named `out` or `*_out` are outputs. All other paths are inputs, and so is a `case`,
    which is a name or a file. Outputs that no argument names are checked when they are written.
    """

    @wraps(command)
    def guarded(**arguments: Any) -> None:
        inputs: list[Path] = []
        outputs: list[Path] = []
        for name, given in arguments.items():
            for value in given if isinstance(given, list | tuple) else [given]:
                if isinstance(value, Path) or (name == "case" and value):
                    (outputs if name.rpartition("_")[2] == "out" else inputs).append(Path(value))
        with protecting(inputs):
            for path in outputs:
                refuse_overwriting(path)
            command(**arguments)

    return guarded
