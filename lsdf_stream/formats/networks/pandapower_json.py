"""pandapower's JSON files, read as tables and nothing else.

`pandapower.from_json` imports whatever module a file names, and opens any path that stands in
place of a table. A network file may come from anywhere, so we never call it.
"""

import json
from typing import Any

import pandapower
import pandas as pd
from pandapower.convert_format import convert_format

from lsdf_stream.errors import InputError

_SETTINGS = ("version", "format_version", "sn_mva", "f_hz")


def parse_net(text: str) -> Any:
    """The file's element tables as a `pandapowerNet`. Controllers and other objects are left out."""
    content = _decode(text)
    if isinstance(content, dict) and content.get("_class") == "pandapowerNet":
        content = _decode(content.get("_object"))
    if isinstance(content, dict) and isinstance(content.get("bus"), dict) and "vn_kv" in content["bus"]:
        raise InputError(
            "this is the layout of pandapower before 1.6; load it with pandapower.from_json "
            "and save it again with pandapower.to_json"
        )
    if not isinstance(content, dict) or not _is_table(content.get("bus")):
        raise InputError("this JSON is not a network saved by pandapower.to_json")
    net = pandapower.create_empty_network(add_stdtypes=False)
    for name, entry in content.items():
        if name in _SETTINGS:
            # numpy scalars are saved in a wrapper.
            net[name] = entry.get("_object") if isinstance(entry, dict) else entry
        elif _is_table(entry) and _describes_equipment(name, net):
            net[name] = _table(name, entry)
    if "format_version" not in content:
        net.format_version = net.version
    # pandapower refuses a whole file for one bad coordinate, so it does not get to see them.
    places = net.bus.get("geo")
    for table in net.values():
        if isinstance(table, pd.DataFrame) and "geo" in table:
            table["geo"] = None
    convert_format(net)
    if places is not None:
        net.bus["geo"] = places
    return net


def _decode(value: Any) -> Any:
    try:
        return json.loads(value) if isinstance(value, str) else value
    except json.JSONDecodeError as error:
        raise InputError(
            f"not valid JSON at line {error.lineno}, column {error.colno}: {error.msg}"
        ) from None
    except RecursionError:
        raise InputError("the JSON is nested too deeply") from None


def _is_table(entry: Any) -> bool:
    return isinstance(entry, dict) and entry.get("_class") == "DataFrame"


def _describes_equipment(name: str, net: Any) -> bool:
    if name.endswith("_characteristic_table"):
        return True
    ignored = name.startswith(("res_", "_")) or name in ("controller", "group", "characteristic")
    return not ignored and isinstance(net.get(name), pd.DataFrame)


def _table(name: str, entry: dict[str, Any]) -> Any:
    try:
        split = _decode(entry["_object"])
        table = pd.DataFrame(split["data"], index=split["index"], columns=split["columns"], dtype=object)
        table.index = table.index.astype("int64")
        table = table.sort_index()
        for column, dtype in entry.get("dtype", {}).items():
            if column in table and str(dtype).lower().startswith(("float", "int", "uint", "bool")):
                table[column] = table[column].astype(dtype)
    except (InputError, KeyError, TypeError, ValueError, AttributeError) as error:
        raise InputError(f"the table {name!r} is damaged ({error})") from None
    return table
