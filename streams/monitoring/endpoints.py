"""The HTTP server behind /metrics, /healthz and /readyz."""

import logging
import socket
import threading
from http import HTTPStatus
from http.server import ThreadingHTTPServer

from prometheus_client import MetricsHandler

from streams.monitoring import health

log = logging.getLogger(__name__)


class _Handler(MetricsHandler):
    timeout = 30  # a silent client must not keep its thread

    def do_GET(self) -> None:
        path = self.path.partition("?")[0]
        if path == "/metrics":
            super().do_GET()
        elif path == "/healthz":
            self._probe(health.is_alive(), "stalled")
        elif path == "/readyz":
            self._probe(health.is_ready(), health.why_not_ready())
        else:
            # A probe with a mistyped path must not pass.
            self._answer(HTTPStatus.NOT_FOUND, "try /metrics, /healthz or /readyz")

    def _probe(self, holds: bool, fault: str) -> None:
        if holds:
            self._answer(HTTPStatus.OK, "ok")
        else:
            self._answer(HTTPStatus.SERVICE_UNAVAILABLE, fault)

    def _answer(self, status: HTTPStatus, text: str) -> None:
        self.send_response(status)
        self.send_header("Content-Type", "text/plain; charset=utf-8")
        self.end_headers()
        self.wfile.write(f"{text}\n".encode())


class _Server(ThreadingHTTPServer):
    def __init__(self, host: str, port: int) -> None:
        self.address_family = socket.AF_INET6 if ":" in host else socket.AF_INET
        super().__init__((host, port), _Handler)

    def handle_error(self, *_: object) -> None:
        # Mostly a client that hung up. The default prints a traceback past the log's format.
        log.debug("a request failed", exc_info=True)


def start_server(host: str, port: int) -> int:
    """Start the metrics and probes server in the background, and return its port."""
    server = _Server(host, port)
    threading.Thread(target=server.serve_forever, name="metrics", daemon=True).start()
    return server.server_port
