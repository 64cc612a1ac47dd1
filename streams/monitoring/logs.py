"""A worker's log, on standard error."""

import logging

QUIET_S = 10.0


class RepeatFilter(logging.Filter):
    """While a broker is away, the clients log each of hundreds of attempts a second."""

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


def log_to_stderr() -> logging.Logger:
    handler = logging.StreamHandler()
    handler.addFilter(RepeatFilter())
    logging.basicConfig(
        format="%(asctime)s %(levelname)s %(name)s: %(message)s", handlers=[handler]
    )
    log = logging.getLogger("streams")
    log.setLevel(logging.INFO)
    return log
