"""The checkpoint file: JSON values and arrays under one checksum, with no pickle.

    "LSDFCKPT" | format: uint32 | header length: uint64 | header: JSON | array bytes ... | SHA-256

Integers are little-endian, and the digest covers all that precedes it. Every future format keeps
the first two fields and the digest, so that a newer file is told from a damaged one. Arrays go
between the file and their own memory, with no copy.
"""

import hashlib
import json
import math
import os
import re
import struct
from collections.abc import Mapping
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lsdf_stream.errors import InputError

FORMAT = 1
_MAGIC = b"LSDFCKPT"
_PREAMBLE = struct.Struct("<8sIQ")
_DIGEST_BYTES = 32
_PLAIN_TYPE = re.compile(r"[<>|][biufSUMm][1-9]\d{0,5}(\[\w{1,2}\])?")


class Checkpoint(NamedTuple):
    meta: dict[str, Any]
    arrays: Mapping[str, NDArray[Any]]


def write_checkpoint(path: Path, checkpoint: Checkpoint) -> None:
    """Write a new file through to the disk. Renaming it into place is the caller's part."""
    layout = []
    for name, array in checkpoint.arrays.items():
        if not _PLAIN_TYPE.fullmatch(array.dtype.str):
            raise TypeError(f"the array {name} holds {array.dtype}, which a checkpoint cannot store")
        layout.append([name, array.dtype.str, array.shape, _order(array)])
    header = json.dumps({"meta": checkpoint.meta, "arrays": layout}).encode()
    digest = hashlib.sha256()
    with path.open("wb") as file:

        def put(data: bytes | memoryview) -> None:
            digest.update(data)
            file.write(data)

        put(_PREAMBLE.pack(_MAGIC, FORMAT, len(header)) + header)
        for array in checkpoint.arrays.values():
            put(_bytes_of(array))
        file.write(digest.digest())
        file.flush()
        os.fsync(file.fileno())


def read_checkpoint(path: Path, *, with_arrays: bool = True) -> Checkpoint:
    """Raises InputError, with the reason `corrupt` or `newer_format`. Allocates no more than the file."""
    with path.open("rb") as file:
        body = os.fstat(file.fileno()).st_size - _DIGEST_BYTES
        try:
            found, header_bytes = _verify(file, body)
            if found == FORMAT:
                return _read(file, header_bytes, body - _PREAMBLE.size - header_bytes, with_arrays)
        except (ValueError, TypeError, KeyError, OverflowError, RecursionError) as error:
            raise InputError(f"it is damaged: {error}", place=str(path), reason="corrupt") from None
    raise InputError(
        f"it has format {found}, and this lsdf-stream reads up to {FORMAT}; upgrade, or restore a backup",
        place=str(path),
        reason="newer_format",
    )


def _verify(file: BinaryIO, body: int) -> tuple[int, int]:
    """Check the digest before anything in the file is believed."""
    if body < _PREAMBLE.size:
        raise ValueError("it is too short")
    preamble = file.read(_PREAMBLE.size)
    magic, found, header_bytes = _PREAMBLE.unpack(preamble)
    if magic != _MAGIC or found < 1:
        raise ValueError("it does not begin as a checkpoint does")
    digest = hashlib.sha256(preamble)
    while piece := file.read(min(1 << 20, body - file.tell())):
        digest.update(piece)
    if file.read() != digest.digest():
        raise ValueError("its checksum is wrong")
    file.seek(_PREAMBLE.size)
    return found, header_bytes


def _read(file: BinaryIO, header_bytes: int, array_bytes: int, with_arrays: bool) -> Checkpoint:
    if array_bytes < 0:
        raise ValueError("its header is longer than the file")
    header = json.loads(file.read(header_bytes))
    if not isinstance(header["meta"], dict):
        raise ValueError("its header holds no object")
    arrays = {}
    for name, kind, shape, order in header["arrays"]:
        if not isinstance(name, str) or not _PLAIN_TYPE.fullmatch(kind):
            raise ValueError("an array has no name or no plain type")
        if not all(isinstance(length, int) and length >= 0 for length in shape):
            raise ValueError("an array has an impossible shape")
        array_bytes -= np.dtype(kind).itemsize * math.prod(shape)
        if array_bytes < 0:
            raise ValueError("its arrays are larger than the file")
        if with_arrays:
            arrays[name] = np.empty(shape, kind, order="F" if order == "F" else "C")
            file.readinto(_bytes_of(arrays[name]))  # type: ignore[attr-defined]
    if array_bytes:
        raise ValueError("its arrays are smaller than the file")
    return Checkpoint(header["meta"], arrays)


def _order(array: NDArray[Any]) -> Any:
    return "F" if np.isfortran(array) else "C"


def _bytes_of(array: NDArray[Any]) -> memoryview:
    return array.ravel(_order(array)).view(np.uint8).data
