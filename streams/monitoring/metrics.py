"""Prometheus metrics of a worker. No label names a community, member or meter."""

import errno

from prometheus_client import Counter, Gauge, Histogram, start_http_server

from streams.errors import InputError

DEFAULT_PORT = 9464
_SPARE_PORTS = 32

MESSAGES = Counter("wattpool_messages", "Input messages processed and committed.", ["stage"])
RECORDS = Counter("wattpool_records", "Records committed to output topics.", ["stage", "topic"])
REJECTED = Counter("wattpool_rejected", "Inputs that could not be used.", ["stage", "code"])
REOPENED = Counter("wattpool_reopened", "Partitions closed by a Kafka error.", ["stage"])
REREAD = Counter("wattpool_reread", "Messages fetched directly to fill a gap.", ["stage"])
PARTITIONS = Gauge("wattpool_partitions", "Partitions restored and running.", ["stage"])
COMPUTE_SECONDS = Histogram("wattpool_compute_seconds", "Computing one transaction.", ["stage"])
COMMIT_SECONDS = Histogram("wattpool_commit_seconds", "Committing one transaction.", ["stage"])


def serve_metrics(host: str, port: int | None) -> int:
    """Serve in the background and return the port: if none is named, the first free one."""
    ports = range(DEFAULT_PORT, DEFAULT_PORT + _SPARE_PORTS) if port is None else [port]
    for candidate in ports:
        try:
            server, _ = start_http_server(candidate, host)
        except OSError as error:
            if error.errno != errno.EADDRINUSE:
                raise InputError(f"cannot serve metrics on {host}: {error.strerror}") from None
        else:
            return server.server_port
    raise InputError(f"port {ports[0]} on {host} is in use; choose another with --metrics-port")
