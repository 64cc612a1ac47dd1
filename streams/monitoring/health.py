"""Whether this process is alive and ready, as its main loop reports and the probes ask."""

from time import monotonic

from prometheus_client import Gauge

STALE_S = 60.0

_last_beat: float | None = None
_ready, _trouble = False, ""


def beat() -> None:
    """Record that the main loop is running. Call it well within every `STALE_S`."""
    global _last_beat
    _last_beat = monotonic()


def set_ready(ready: bool, trouble: str = "") -> None:
    global _ready, _trouble
    _ready, _trouble = ready, trouble


def why_not_ready() -> str:
    return f"not ready: {_trouble}" if _trouble else "not ready"


def is_alive() -> bool:
    # Before its first beat a process is starting, and compiling the kernels can take minutes.
    return _last_beat is None or monotonic() - _last_beat < STALE_S


def is_ready() -> bool:
    return _ready and is_alive()


Gauge("wattpool_ready", "1 while /readyz answers 200, else 0.").set_function(is_ready)
