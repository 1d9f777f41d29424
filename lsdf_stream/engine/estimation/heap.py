"""Gives freed memory back to the system. glibc keeps it, which adds a tenth to a large grid's peak."""

import ctypes
import sys

_trim = getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None


def release_freed_memory() -> None:
    if _trim:
        _trim(0)
