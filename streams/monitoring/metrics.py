"""Prometheus metrics of the stream itself. Only those of `trouble` name communities."""

import errno

from prometheus_client import Counter, Gauge, Histogram

from streams.errors import InputError
from streams.monitoring.endpoints import start_server

DEFAULT_PORT = 9464
_SPARE_PORTS = 32

MESSAGES = Counter("wattpool_messages", "Input messages processed and committed.", ["stage"])
RECORDS = Counter("wattpool_records", "Records committed to output topics.", ["stage", "topic"])
REJECTED = Counter("wattpool_rejected", "Inputs that could not be used.", ["stage", "code"])
REOPENED = Counter("wattpool_reopened", "Partitions closed by a Kafka error.", ["stage"])
REREAD = Counter("wattpool_reread", "Always 0: every message is fetched directly.", ["stage"])
PARTITIONS = Gauge("wattpool_partitions", "Partitions restored and running.", ["stage"])
LAG = Gauge("wattpool_lag_messages", "Offsets of its input that a stage has yet to do.", ["stage"])
PARKED = Gauge("wattpool_parked_events", "Events consumed that wait for their turn.", ["stage"])
SET_ASIDE = Gauge("wattpool_set_aside_communities", "Communities waiting for `resume`.", ["stage"])
LONGEST_EVENT = Gauge("wattpool_longest_event_seconds", "Of the events being computed here.")
STALLED = Gauge("wattpool_stalled_seconds", "How long one message has been next.", ["stage"])
COMPUTE_SECONDS = Histogram("wattpool_compute_seconds", "Computing one transaction.", ["stage"])
COMMIT_SECONDS = Histogram("wattpool_commit_seconds", "Committing one transaction.", ["stage"])


def serve_metrics(host: str, port: int | None) -> int:
    """Serve metrics in the background, and return the port: `port`, or the first free one."""
    ports = range(DEFAULT_PORT, DEFAULT_PORT + _SPARE_PORTS) if port is None else [port]
    for candidate in ports:
        try:
            return start_server(host, candidate)
        except OSError as error:
            if error.errno != errno.EADDRINUSE:
                raise InputError(f"cannot serve metrics on {host}: {error.strerror}") from None
    advice = "choose another with the option `metrics_port`"
    raise InputError(f"port {ports[0]} on {host} is in use; {advice}")
