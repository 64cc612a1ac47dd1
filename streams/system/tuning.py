"""Settings of the process that only a command may make, since a library shares its process."""

import atexit
import ctypes
import gc
import mmap
import os
import sys
import threading
from collections.abc import Iterable
from contextlib import suppress
from pathlib import Path

# The options of glibc's `mallopt`.
_TRIM_THRESHOLD, _MMAP_THRESHOLD, _ARENA_MAX = -1, -3, -8
_MIB = 2**20
# A run needs more than this for each byte of its files, up to the most.
_HEAP_PER_BYTE, _MOST_HEAP_BYTES = 3, 360 * _MIB
_CHUNK_BYTES = 30 * _MIB  # below the size from which `malloc` would not use its heap


def tune_python() -> None:
    """Spare the collector and idle threads needless work. Call it before NumPy is imported."""
    # A batch is thousands of short-lived rows. At the default of 700 they outlive a few
    # collections, and set off full ones through all that has been imported.
    gc.set_threshold(50_000)
    atexit.register(gc.freeze)  # or the exit would collect all that too, several times over
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "4")  # or its threads spin as they start


def tune_for_bulk() -> None:
    """Suit the process to one large job on several threads, after which it ends."""
    gc.set_threshold(1_000_000)
    sys.setswitchinterval(0.00005)  # threads that seldom need Python's lock get it at once
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")  # so NumPy gets what it frees
    # Freed arrays' memory is kept for the next. Fresh pages cost more than most work on them.
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(_MMAP_THRESHOLD, 32 * _MIB)
        mallopt(_TRIM_THRESHOLD, _MOST_HEAP_BYTES + 128 * _MIB)
        mallopt(_ARENA_MAX, 1)


def prefault_heap(files: Iterable[Path]) -> None:
    """Have Linux map the memory that a run on large files will need, while modules are imported.

    That is otherwise done page by page in the midst of the work. Call `tune_for_bulk` first.
    """
    size = 0
    with suppress(OSError):  # the reader will say what is wrong
        size = min(_HEAP_PER_BYTE * sum(file.stat().st_size for file in files), _MOST_HEAP_BYTES)
    if sys.platform != "linux" or size < _CHUNK_BYTES:
        return
    libc = ctypes.CDLL(None)
    libc.malloc.restype, libc.free.argtypes = ctypes.c_void_p, [ctypes.c_void_p]
    libc.madvise.argtypes = [ctypes.c_void_p, ctypes.c_size_t, ctypes.c_int]
    chunks = [chunk for _ in range(size // _CHUNK_BYTES) if (chunk := libc.malloc(_CHUNK_BYTES))]

    def touch() -> None:
        for chunk in chunks:
            libc.madvise(chunk + -chunk % mmap.PAGESIZE, _CHUNK_BYTES, mmap.MADV_HUGEPAGE)
        for chunk in chunks:
            ctypes.memset(chunk, 0, _CHUNK_BYTES)
            libc.free(chunk)

    threading.Thread(target=touch, name="prefault", daemon=True).start()
