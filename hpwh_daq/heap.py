"""Have glibc give freed memory back, for a Pi with 512 MB. Elsewhere this does nothing."""

import ctypes
import sys

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # mallopt(3)


def _call(name: str, *arguments: int) -> None:
    if sys.platform == "linux" and (function := getattr(ctypes.CDLL(None), name, None)):
        function(*arguments)


def keep_large_arrays_apart() -> None:
    """Otherwise they go on the heap once one has been freed, and leave holes there."""
    _call("mallopt", _M_MMAP_THRESHOLD, 2**20)
    _call("mallopt", _M_TRIM_THRESHOLD, 2**21)


def trim() -> None:
    """glibc keeps freed pages that lie below one in use, unless it is asked for them."""
    _call("malloc_trim", 0)
