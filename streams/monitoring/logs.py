"""The log of a long-running command, on standard error, as text or as JSON."""

import json
import logging
import os
import sys
from datetime import UTC, datetime

from streams.errors import InputError, escaped

QUIET_S = 10.0
FORMAT_VARIABLE = "WATTPOOL_LOG_FORMAT"
FIELDS = ("stage", "partition")  # given to a logger as `extra`


class RepeatFilter(logging.Filter):
    """Drops the repeats that Kafka's client logs, hundreds a second, while a broker is down."""

    def __init__(self) -> None:
        super().__init__()
        self._shown: dict[tuple[str, int], float] = {}

    def filter(self, record: logging.LogRecord) -> bool:
        if not record.name.startswith("aiokafka"):
            return True
        place = record.pathname, record.lineno
        if place in self._shown and 0 <= record.created - self._shown[place] < QUIET_S:
            return False
        self._shown[place] = record.created
        return True


class TextFormatter(logging.Formatter):
    """Formats an entry as text in which only its first line starts at the margin."""

    def format(self, record: logging.LogRecord) -> str:
        fields = "".join(f" {name}={value}" for name, value in _fields(record).items())
        lines = [f"{_time(record)} {record.levelname} {record.name}{fields}: {record.getMessage()}"]
        if record.exc_info:
            lines += [f"  | {line}" for line in self.formatException(record.exc_info).split("\n")]
        return "\n".join(map(escaped, lines))


class JsonFormatter(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        entry = {
            "time": _time(record),
            "level": record.levelname,
            "logger": record.name,
            **_fields(record),
            "message": record.getMessage(),
        }
        if record.exc_info:
            entry["exception"] = self.formatException(record.exc_info)
        # In ASCII, so that no reader finds a line break or a terminal escape in it.
        return json.dumps(entry, ensure_ascii=True, default=str)


_FORMATTERS = {"text": TextFormatter, "json": JsonFormatter}


def log_to_stderr() -> logging.Logger:
    name = os.environ.get(FORMAT_VARIABLE) or "text"
    if name not in _FORMATTERS:
        raise InputError(f"{FORMAT_VARIABLE}: must be text or json, not {name!r}")
    handler = logging.StreamHandler()
    handler.setFormatter(_FORMATTERS[name]())
    handler.addFilter(RepeatFilter())
    logging.basicConfig(handlers=[handler])
    log = logging.getLogger("streams")
    log.setLevel(logging.INFO)
    # Python would print warnings and a fatal exception past the formatter.
    logging.captureWarnings(True)
    sys.excepthook = lambda *fault: log.critical("stopped by a fault", exc_info=fault)
    return log


def _time(record: logging.LogRecord) -> str:
    moment = datetime.fromtimestamp(record.created, UTC)
    return moment.isoformat(timespec="milliseconds").replace("+00:00", "Z")


def _fields(record: logging.LogRecord) -> dict[str, object]:
    return {name: getattr(record, name) for name in FIELDS if hasattr(record, name)}
