"""Factor sets as `.npz` files that `numpy.load` opens without pickle."""

import io
import json
import zipfile
import zlib
from collections import Counter
from pathlib import Path
from typing import Any, TypeVar

import msgspec
import numpy as np
from numpy.typing import NDArray

from lsdf_stream.errors import InputError, name_some
from lsdf_stream.formats.stored import older_readers
from lsdf_stream.formats.stored.replacing import replacing
from lsdf_stream.model.arrays import Floats
from lsdf_stream.model.disputes import Disputes
from lsdf_stream.model.factors import FactorSet, Method, Quality
from lsdf_stream.model.network import Network
from lsdf_stream.model.parameters import Parameters
from lsdf_stream.model.support import Support
from lsdf_stream.model.uncertainty import Uncertainty

FORMAT = 1
_PARAMETERS = ("r_pu", "x_pu", "r_error", "x_error", "file_r_pu", "file_x_pu")
_MAY_BE_UNKNOWN = ("bounds", "parameter_file_r_pu", "parameter_file_x_pu")
_Document = TypeVar("_Document")


class _Meta(msgspec.Struct):
    grid: str
    version: int
    method: Method
    topology: str
    snapshots: int
    # Only the fields above are required of a file that another program wrote.
    quality: Quality = "provisional"
    timestamp: str = ""
    rank: int = 0
    warnings: tuple[str, ...] = ()


def describe_factors(factors: FactorSet) -> dict[str, Any]:
    """The file's `meta`, as JSON values."""
    meta = {name: getattr(factors, name) for name in _Meta.__struct_fields__}
    return {"format": FORMAT, **meta, "warnings": list(factors.warnings), "convergence": factors.convergence}


def encode_factors(factors: FactorSet, *, compact: bool = False) -> bytes:
    """`compact` halves the size with 32-bit factors, where the rounding is far below the set's own error."""
    matrix = factors.factors
    arrays: dict[str, Any] = {
        "factors": matrix.astype(np.float32) if compact and _rounding_is_harmless(factors) else matrix,
        "offset": factors.offset,
        "rows": np.array(factors.rows, dtype=str),
        "buses": np.array(factors.buses, dtype=str),
        "meta": np.array(json.dumps(describe_factors(factors))),
        "bounds": factors.bounds,
    }
    if factors.controls:
        arrays["controls"] = np.array(factors.controls, dtype=str)
        arrays["control_factors"], arrays["control_values"] = factors.control_factors, factors.control_values
    if factors.operating_injections is not None:
        arrays["operating_injections"] = factors.operating_injections
    if factors.operating_flows is not None:
        arrays["operating_flows"] = factors.operating_flows
    arrays |= _network_arrays(factors) | _support_arrays(factors)
    buffer = io.BytesIO()
    np.savez(buffer, **arrays)
    return buffer.getvalue()


def decode_factors(data: bytes, place: str) -> FactorSet:
    try:
        if not data.startswith(b"PK"):
            raise ValueError("it is not an .npz archive")
        with np.load(io.BytesIO(data), allow_pickle=False) as archive:
            return _decode(_Arrays(archive), place)
    except KeyError as error:
        raise InputError(f"this is not a factor file: it lacks {error}", place=place) from None
    except _DAMAGE as error:
        raise InputError(f"this is not a whole factor file: {error}", place=place) from None


def write_factors(factors: FactorSet, path: str | Path) -> None:
    """Write a factor file. A reader never sees half of it."""
    with replacing(Path(path)) as file:
        file.write(encode_factors(factors))


def read_factors(path: str | Path) -> FactorSet:
    """Read a factor file of this or any earlier release."""
    return decode_factors(Path(path).read_bytes(), str(path))


_DAMAGE = (
    ValueError,
    TypeError,
    EOFError,
    OSError,
    RuntimeError,
    zipfile.BadZipFile,
    zlib.error,
    msgspec.DecodeError,
)


def _network_arrays(factors: FactorSet) -> dict[str, Any]:
    arrays: dict[str, Any] = {}
    documents = {
        "network": older_readers.plain_network(factors),
        "full_network": factors.network,
        "disputes": factors._disputes,
    }
    for name, document in documents.items():
        if document is not None:
            arrays[name] = np.frombuffer(msgspec.json.encode(document, enc_hook=np.generic.item), np.uint8)
    if learned := factors.parameters:
        arrays["parameter_branches"] = np.array(learned.branches, dtype=str)
        arrays |= {f"parameter_{name}": getattr(learned, name) for name in (*_PARAMETERS, "in_use")}
    if uncertainty := factors._uncertainty:
        arrays["uncertainty_draws"], arrays["uncertainty_share"] = uncertainty.draws, uncertainty.share
    return arrays


def _support_arrays(factors: FactorSet) -> dict[str, Any]:
    if (support := factors._support) is None:
        return {}
    arrays = {
        "support_mean": support.mean,
        "support_floor": support.floor,
        "support_whitener": support.whitener[np.tri(len(support.mean), dtype=bool)],
        "support_size": np.array([support.weight, support.directions]),
    }
    if support.intercept is not None:
        arrays["support_intercept"] = support.intercept
    if older_readers.misjudges_transfers(factors, support):
        arrays["support_true_floor"] = support.floor
        arrays["support_floor"] = np.full(len(support.floor), older_readers.NOTHING_SEEN)
    return arrays


class _Arrays(dict[str, NDArray[Any]]):
    """A file's arrays, each checked as it is taken."""

    def numbers(self, name: str, *shape: int) -> Floats:
        if self[name].shape != shape:
            raise ValueError(f"{name} has shape {self[name].shape}, not {shape}")
        if name not in _MAY_BE_UNKNOWN and not np.isfinite(self[name]).all():
            raise ValueError(f"{name} holds a value that is not finite")
        return self[name].astype(np.float64, copy=False)

    def optional(self, name: str, length: int) -> Floats | None:
        return self.numbers(name, length) if name in self else None

    def ids(self, name: str) -> tuple[str, ...]:
        ids = tuple(map(str, self[name]))
        if repeated := [each for each, count in Counter(ids).items() if count > 1]:
            raise ValueError(f"the id {name_some(repeated)} stands twice in {name}")
        return ids

    def document(self, name: str, kind: type[_Document]) -> _Document | None:
        try:
            return msgspec.json.decode(self[name].tobytes(), type=kind) if name in self else None
        except (InputError, msgspec.DecodeError) as error:
            raise ValueError(f"in {name}, {error}") from None


def _decode(arrays: _Arrays, place: str) -> FactorSet:
    meta = json.loads(str(arrays["meta"]))
    if meta["format"] != FORMAT:
        raise InputError(
            f"its format is {meta['format']!r}, and this release reads {FORMAT}: upgrade", place=place
        )
    rows, buses = arrays.ids("rows"), arrays.ids("buses")
    if not (arrays.setdefault("bounds", np.full(len(rows), np.inf)) >= 0).all():
        raise ValueError("bounds holds a value that is negative or no number")
    return FactorSet(
        factors=arrays.numbers("factors", len(rows), len(buses)),
        offset=arrays.numbers("offset", len(rows)),
        bounds=arrays.numbers("bounds", len(rows)),
        rows=rows,
        buses=buses,
        operating_injections=arrays.optional("operating_injections", len(buses)),
        operating_flows=arrays.optional("operating_flows", len(rows)),
        _support=_support(arrays, len(buses)) if "support_mean" in arrays else None,
        **_control_fields(arrays, len(rows)),
        **_network_fields(arrays),
        **msgspec.structs.asdict(msgspec.convert(meta, _Meta)),
    )


def _control_fields(arrays: _Arrays, rows: int) -> dict[str, Any]:
    if "controls" not in arrays or not (controls := arrays.ids("controls")):
        return {}
    return {
        "controls": controls,
        "control_factors": arrays.numbers("control_factors", rows, len(controls)),
        "control_values": arrays.numbers("control_values", len(controls)),
    }


def _network_fields(arrays: _Arrays) -> dict[str, Any]:
    network = arrays.document("full_network", Network) or arrays.document("network", Network)
    fields: dict[str, Any] = {"network": network, "_disputes": arrays.document("disputes", Disputes)}
    branches = tuple(branch.id for branch in network.branches) if network else None
    if "parameter_branches" in arrays:
        ids = arrays.ids("parameter_branches")
        if branches not in (None, ids):
            raise ValueError("parameter_branches are not the network's branches")
        values = {name: arrays.numbers(f"parameter_{name}", len(ids)) for name in _PARAMETERS}
        if not values["x_pu"].all():
            raise ValueError("parameter_x_pu holds a zero")
        fields["parameters"] = Parameters(ids, **values, in_use=bool(arrays.numbers("parameter_in_use")))
    if branches and "uncertainty_draws" in arrays:
        count = max(len(arrays["uncertainty_draws"]), 1)
        draws = arrays.numbers("uncertainty_draws", count, len(branches))
        fields["_uncertainty"] = Uncertainty(draws, float(arrays.numbers("uncertainty_share")))
    return fields


def _support(arrays: _Arrays, count: int) -> Support:
    whitener = np.zeros((count, count), dtype=np.float32)
    whitener[np.tri(count, dtype=bool)] = arrays.numbers("support_whitener", count * (count + 1) // 2)
    weight, directions = arrays.numbers("support_size", 2).tolist()
    floor = arrays.numbers("support_true_floor" if "support_true_floor" in arrays else "support_floor", count)
    mean, intercept = arrays.numbers("support_mean", count), arrays.optional("support_intercept", count)
    return Support(mean, floor, whitener, weight, directions, intercept)


def _rounding_is_harmless(factors: FactorSet) -> bool:
    scored = factors.bounds[np.isfinite(factors.bounds)]
    if factors._support is None or not len(scored):
        return factors.quality == "provisional"
    usual = factors._support.mean
    rounding = np.sqrt(np.einsum("rn,rn,n->r", factors.factors, factors.factors, usual**2)) * 2.0**-24
    return bool(np.mean(rounding) < 0.01 * np.mean(scored))
