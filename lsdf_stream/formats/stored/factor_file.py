"""Factor sets as `.npz` files that `numpy.load` opens without pickle."""

import io
import json
import zipfile
import zlib
from collections import Counter
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from lsdf_stream.errors import InputError, name_some
from lsdf_stream.formats.stored.replacing import replacing
from lsdf_stream.model.factors import FactorSet, Method, Quality
from lsdf_stream.model.network import Network
from lsdf_stream.model.support import Support

FORMAT = 1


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
    matrix, support = factors.factors, factors._support
    arrays: dict[str, Any] = {
        "factors": matrix.astype(np.float32) if compact and _rounding_is_harmless(factors) else matrix,
        "offset": factors.offset,
        "rows": np.array(factors.rows, dtype=str),
        "buses": np.array(factors.buses, dtype=str),
        "meta": np.array(json.dumps(describe_factors(factors))),
        "bounds": factors.bounds,
    }
    if factors.network:
        arrays["network"] = np.frombuffer(msgspec.json.encode(factors.network), dtype=np.uint8)
    if support:
        arrays["support_mean"], arrays["support_floor"] = support.mean, support.floor
        arrays["support_whitener"] = support.whitener[np.tri(len(support.mean), dtype=bool)]
        arrays["support_size"] = np.array([support.weight, support.directions])
    buffer = io.BytesIO()
    np.savez(buffer, **arrays)
    return buffer.getvalue()


def decode_factors(data: bytes, place: str) -> FactorSet:
    try:
        if not data.startswith(b"PK"):
            raise ValueError("it is not an .npz archive")
        with np.load(io.BytesIO(data), allow_pickle=False) as archive:
            return _decode(dict(archive), place)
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


def _decode(arrays: dict[str, NDArray[Any]], place: str) -> FactorSet:
    meta = json.loads(str(arrays["meta"]))
    if meta["format"] != FORMAT:
        raise InputError(
            f"its format is {meta['format']!r}, and this release reads {FORMAT}: upgrade", place=place
        )
    rows, buses = tuple(map(str, arrays["rows"])), tuple(map(str, arrays["buses"]))
    if repeated := [name for ids in (rows, buses) for name, count in Counter(ids).items() if count > 1]:
        raise ValueError(f"the id {name_some(repeated)} stands twice")
    if not (arrays.setdefault("bounds", np.full(len(rows), np.inf)) >= 0).all():
        raise ValueError("bounds holds a value that is negative or no number")

    def numbers(name: str, *shape: int) -> NDArray[np.float64]:
        if arrays[name].shape != shape:
            raise ValueError(f"{name} has shape {arrays[name].shape}, not {shape}")
        if name != "bounds" and not np.isfinite(arrays[name]).all():
            raise ValueError(f"{name} holds a value that is not finite")
        return arrays[name].astype(np.float64, copy=False)

    support = None
    if "support_mean" in arrays:
        count = len(buses)
        whitener = np.zeros((count, count), dtype=np.float32)
        whitener[np.tri(count, dtype=bool)] = numbers("support_whitener", count * (count + 1) // 2)
        weight, directions = numbers("support_size", 2).tolist()
        support = Support(
            numbers("support_mean", count), numbers("support_floor", count), whitener, weight, directions
        )
    return FactorSet(
        factors=numbers("factors", len(rows), len(buses)),
        offset=numbers("offset", len(rows)),
        bounds=numbers("bounds", len(rows)),
        rows=rows,
        buses=buses,
        network=msgspec.json.decode(arrays["network"].tobytes(), type=Network)
        if "network" in arrays
        else None,
        _support=support,
        **msgspec.structs.asdict(msgspec.convert(meta, _Meta)),
    )


def _rounding_is_harmless(factors: FactorSet) -> bool:
    scored = factors.bounds[np.isfinite(factors.bounds)]
    if factors._support is None or not len(scored):
        return factors.quality == "provisional"
    usual = factors._support.mean
    rounding = np.sqrt(np.einsum("rn,rn,n->r", factors.factors, factors.factors, usual**2)) * 2.0**-24
    return bool(np.mean(rounding) < 0.01 * np.mean(scored))
