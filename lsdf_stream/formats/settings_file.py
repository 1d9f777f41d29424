"""Settings from YAML and the environment, as text that remembers where it was written.

Values stay as typed, so the branch `007` is not the number 7, nor the grid `NO` false.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from difflib import get_close_matches
from pathlib import Path
from typing import Any

import yaml

from lsdf_stream.errors import InputError
from lsdf_stream.formats.text.decoding import read_text

Keys = tuple[str, ...]
_NULL = "tag:yaml.org,2002:null"
_MERGE = "tag:yaml.org,2002:merge"
_DEEPEST = 5


@dataclass
class SettingsTree:
    values: dict[str, Any] = field(default_factory=dict)
    places: dict[Keys, str] = field(default_factory=dict)

    def place(self, keys: Keys) -> str:
        """The line or variable that set these keys, or else the section around them."""
        while keys and keys not in self.places:
            keys = keys[:-1]
        return self.places.get(keys, "")

    def add_environment(self, variables: Mapping[str, str], prefix: str, top_keys: Collection[str]) -> None:
        """Let `PREFIX_SECTION__KEY` override `section.key`. An empty value restores the default."""
        for variable, value in sorted(variables.items()):
            name = variable.removeprefix(prefix)
            # Kubernetes sets variables such as LSDF_STREAM_PORT, which are not meant for us.
            meant = "__" in name or get_close_matches(name.lower(), top_keys, cutoff=0.8)
            if variable.startswith(prefix) and meant:
                self._set(name.split("__"), value, variable)

    def _set(self, words: list[str], value: str, place: str) -> None:
        section = self.values
        keys: Keys = ()
        for word in words:
            written = word.lower() if word.isupper() else word
            key = next((key for key in section if key.lower() == word.lower()), written)
            keys += (key,)
            if len(keys) < len(words):
                self.places.setdefault(keys, place)
                section = section.setdefault(key, {})
                if not isinstance(section, dict):
                    raise InputError(f"{'.'.join(keys)} is not a section", place=place)
        self.places[keys] = place
        if value:
            section[keys[-1]] = value
        else:
            section.pop(keys[-1], None)


def read_settings(path: Path) -> SettingsTree:
    try:
        root = yaml.compose(read_text(path, comment="#"), Loader=yaml.SafeLoader)
    except yaml.MarkedYAMLError as error:
        # The library's own message quotes the line, which may hold a secret.
        line = f", line {error.problem_mark.line + 1}" if error.problem_mark else ""
        raise InputError(f"this is not YAML: {error.problem}", place=f"{path}{line}") from None
    except (yaml.YAMLError, RecursionError):
        raise InputError("this is not YAML", place=str(path)) from None
    tree = SettingsTree(places={(): str(path)})
    if root is not None and root.tag != _NULL:
        if not isinstance(root, yaml.MappingNode):
            raise InputError("expected lines of `key: value`", place=str(path))
        tree.values = _value(root, (), path, tree.places)
    return tree


def _value(node: yaml.Node, keys: Keys, path: Path, places: dict[Keys, str]) -> Any:
    if isinstance(node, yaml.ScalarNode):
        return node.value
    if isinstance(node, yaml.SequenceNode):
        return [_item(item, keys, places[keys]) for item in node.value]
    if len(keys) >= _DEEPEST:
        raise InputError("the sections are nested too deeply", place=places[keys])
    section = {}
    for key_node, value_node in node.value:
        place = f"{path}, line {key_node.start_mark.line + 1}"
        if not isinstance(key_node, yaml.ScalarNode) or key_node.tag == _MERGE:
            raise InputError("a key must be plain text", place=place)
        inner = (*keys, key_node.value)
        if inner in places:
            raise InputError(f"{'.'.join(inner)} is set twice, first at {places[inner]}", place=place)
        places[inner] = place
        if value_node.tag != _NULL:
            section[key_node.value] = _value(value_node, inner, path, places)
    return section


def _item(node: yaml.Node, keys: Keys, place: str) -> Any:
    if isinstance(node, yaml.ScalarNode):
        return node.value
    if isinstance(node, yaml.SequenceNode) and all(isinstance(one, yaml.ScalarNode) for one in node.value):
        return [one.value for one in node.value]
    raise InputError(f"{'.'.join(keys)} must list plain values", place=place)
