"""Settings of the process that only a command may make, since a library shares its process."""

import atexit
import ctypes
import gc
import os
import sys

# The options of glibc's `mallopt`.
_TRIM_THRESHOLD, _MMAP_THRESHOLD, _ARENA_MAX = -1, -3, -8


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
        mallopt(_MMAP_THRESHOLD, 32 * 2**20)
        mallopt(_TRIM_THRESHOLD, 256 * 2**20)
        mallopt(_ARENA_MAX, 1)
