"""Reading options as text to paste: the flags of a command, and the keys of the configuration."""

import shlex
import textwrap
from collections.abc import Mapping
from dataclasses import fields
from pathlib import Path
from typing import Any

import yaml

from lsdf_stream.cli.reading import DataFile
from lsdf_stream.formats.options import Conventions, Proposal, TableOptions

_FLAGS = {"missing_words": "missing", "accept_substituted": "exclude_substituted"}


def describe_proposals(data: DataFile, proposals: Mapping[str, Proposal], network: Path | None) -> str:
    """`data` has the proposals among its options."""
    defaults = TableOptions()
    changed = {name: value for name, value in vars(data.options).items() if value != getattr(defaults, name)}
    given = changed | {"from": data.start, "until": data.end, "network": network}
    flags = [word for name, value in given.items() if value is not None for word in _flag(name, value)]
    keys = {
        name: value
        for name, value in changed.items()
        if name in {*(f.name for f in fields(Conventions)), "tag_map"}
    }
    section = yaml.safe_dump(
        {"tags": {name: _plain(value) for name, value in keys.items()}}, allow_unicode=True, sort_keys=False
    )
    return "\n".join(
        [
            "\nProposed settings:",
            *(
                f"  {shlex.join(_flag(name, value))}: {evidence}"
                for name, (value, evidence) in proposals.items()
            ),
            "\nWith them, the command is this. The other commands take the same flags.",
            f"  lsdf-stream check {shlex.join([*map(str, data.paths), *flags])}",
            "\nFor tag messages with the same fields, the configuration needs this beside tags.grid:",
            textwrap.indent(section.rstrip(), "  "),
        ]
    )


def _flag(name: str, value: object) -> list[str]:
    flag = "--" + _FLAGS.get(name, name).removesuffix("_seconds").replace("_field", "_column").replace(
        "_", "-"
    )
    if isinstance(value, bool):
        return [flag]
    return [
        word for own in (value if isinstance(value, tuple) else [value]) for word in (flag, str(_plain(own)))
    ]


def _plain(value: object) -> Any:
    if isinstance(value, float) and value.is_integer():
        return int(value)
    return list(value) if isinstance(value, tuple) else str(value) if isinstance(value, Path) else value
