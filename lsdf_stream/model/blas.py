"""BLAS and LAPACK in place, without the GIL.

scipy's own wrappers hold it, so that a large solve would stall Kafka's heartbeats and HTTP. These
call the same routines through ctypes. An array that is not float64 in Fortran order is copied, and
any other result array is overwritten.

The routines' addresses come from a private part of scipy. Where it is gone, or its signatures have
changed, `DIRECT` is false and scipy's wrappers give the same results.
"""

import ctypes
import re
from functools import cache
from typing import Any

import numpy as np
from scipy.linalg import blas, cython_blas, cython_lapack, lapack

from lsdf_stream.model.arrays import Floats

_name_of = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)(("PyCapsule_GetName", ctypes.pythonapi))
_address_of = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)(
    ("PyCapsule_GetPointer", ctypes.pythonapi)
)
# The first letter of each argument's type: char, int or double.
_SIGNATURES = {
    "dgemm": "cciiiddididdi",
    "dsyrk": "cciiddiddi",
    "dsymm": "cciiddididdi",
    "dtrmm": "cccciiddidi",
    "dpotrf": "cidii",
    "dtrtri": "ccidii",
}
_CAPSULES = getattr(cython_blas, "__pyx_capi__", {}) | getattr(cython_lapack, "__pyx_capi__", {})


def _is_as_expected(name: str) -> bool:
    types = {"c": "char", "i": "int", "d": r"(double|\w+_d)"}
    arguments = ", ".join(rf"{types[letter]} \*" for letter in _SIGNATURES[name])
    return name in _CAPSULES and bool(
        re.fullmatch(rf"void \({arguments}\)", _name_of(_CAPSULES[name]).decode())
    )


DIRECT = all(map(_is_as_expected, _SIGNATURES))


def dgemm(a: Floats, b: Floats, c: Floats) -> Floats:
    """a b' + c."""
    a, b, c = map(_fortran, (a, b, c))
    assert (*c.shape, a.shape[1]) == (len(a), *b.shape)
    if not DIRECT:
        return np.add(c, a @ b.T, out=c)
    _call("dgemm", "N", "T", *c.shape, a.shape[1], 1.0, a, b, 1.0, c)
    return c


def dsyrk(a: Floats, c: Floats) -> Floats:
    """The lower triangle of a a' + c."""
    a, c = map(_fortran, (a, c))
    assert c.shape == (len(a), len(a))
    if not DIRECT:
        return np.add(c, np.tril(a @ a.T), out=c)
    _call("dsyrk", "L", "N", *a.shape, 1.0, a, 1.0, c)
    return c


def dsymm(a: Floats, b: Floats) -> Floats:
    """a b, from the lower triangle of a symmetric a."""
    a, b, c = _fortran(a), _fortran(b), np.empty(b.shape, order="F")
    assert a.shape == (len(b), len(b))
    if not DIRECT:
        return _fortran(blas.dsymm(1.0, a, b, lower=True))
    _call("dsymm", "L", "L", *b.shape, 1.0, a, b, 0.0, c)
    return c


def dtrmm(a: Floats, b: Floats, *, transposed: bool = False) -> Floats:
    """a b, or a' b, for a lower triangular a. Overwrites b."""
    a, b = map(_fortran, (a, b))
    assert a.shape == (len(b), len(b))
    if not DIRECT:
        return _fortran(blas.dtrmm(1.0, a, b, lower=True, trans_a=transposed, overwrite_b=True))
    _call("dtrmm", "L", "L", "NT"[transposed], "N", *b.shape, 1.0, a, b)
    return b


def dpotrf(a: Floats) -> tuple[Floats, int]:
    """The lower Cholesky factor with zeros above, and LAPACK's `info`."""
    a, info = _fortran(a), ctypes.c_int()
    if not DIRECT:
        factor, failed = lapack.dpotrf(a, lower=True, overwrite_a=True)
        return factor, failed
    _call("dpotrf", "L", len(a), a, info)
    for column in range(1, len(a)):
        a[:column, column] = 0
    return a, info.value


def dtrtri(a: Floats) -> Floats:
    """The inverse of a regular lower triangular matrix."""
    a = _fortran(a)
    if not DIRECT:
        return _fortran(lapack.dtrtri(a, lower=True, overwrite_c=True)[0])
    _call("dtrtri", "L", "N", len(a), a, ctypes.c_int())
    return a


def _fortran(matrix: Floats) -> Floats:
    return np.require(matrix, np.float64, ("F", "A"))


def _call(name: str, *arguments: Any) -> None:
    """Fortran takes everything by reference, and each matrix with its leading dimension."""
    passed: list[Any] = []
    for each in arguments:
        if isinstance(each, np.ndarray):
            passed += [ctypes.c_void_p(each.ctypes.data), ctypes.byref(ctypes.c_int(max(len(each), 1)))]
        elif isinstance(each, str):
            passed.append(each.encode())
        else:
            kind: Any = {int: ctypes.c_int, float: ctypes.c_double}.get(type(each))
            passed.append(ctypes.byref(kind(each) if kind else each))
    _routine(name)(*passed)


@cache
def _routine(name: str) -> Any:
    capsule = _CAPSULES[name]
    return ctypes.CFUNCTYPE(None)(_address_of(capsule, _name_of(capsule)))
