"""Keeps the resident size near what is in use. Without the GNU C library, only Python collects."""

from __future__ import annotations

import ctypes
import gc
import sys

M_TRIM_THRESHOLD, M_MMAP_THRESHOLD, M_ARENA_MAX = -1, -3, -8  # from <malloc.h>
LOADING_BYTES = 128 << 10  # the library's own threshold, before it raises it
RUNNING_BYTES = 2 << 20  # more than a batch's arrays, which would cost a system call each


def prepare_to_load() -> None:
    """Until `settle`, large blocks are mapped apart, so that they leave no holes in the heap.

    Call it before any thread starts, too: each would get a heap of its own.
    """
    _call("mallopt", M_ARENA_MAX, 1)
    _call("mallopt", M_MMAP_THRESHOLD, LOADING_BYTES)


def settle() -> None:
    """Give back what is free. Later collections then skip all that is left, or they would walk
    every imported module, and delay a batch.
    """
    gc.unfreeze()
    gc.collect()
    gc.freeze()
    _call("malloc_trim", 0)
    _call("mallopt", M_MMAP_THRESHOLD, RUNNING_BYTES)
    _call("mallopt", M_TRIM_THRESHOLD, 2 * RUNNING_BYTES)


def _call(name: str, *arguments: int) -> None:
    if sys.platform == "linux" and (function := getattr(ctypes.CDLL(None), name, None)):
        function(*arguments)
