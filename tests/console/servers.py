"""The console as a process, and nginx with TLS in front of it."""

import os
import re
import shutil
import socket
from contextlib import contextmanager, suppress

from harness.processes import WATTPOOL, Process, free_port, wait_for
from tests.kafka.conftest import unavailable
from tests.live.certificates import make_certificates

NGINX = """daemon off; master_process off; pid nginx.pid; error_log stderr; events {{}}
http {{
  access_log off; client_body_temp_path body; proxy_temp_path proxy;
  fastcgi_temp_path fastcgi; uwsgi_temp_path uwsgi; scgi_temp_path scgi;
  server {{
    listen 127.0.0.1:{port} ssl; ssl_certificate server.pem; ssl_certificate_key server.key;
    {location}
  }}
}}
"""


@contextmanager
def running_console(folder, log_path):
    """Yields the process, and the link that it prints."""
    command = [*WATTPOOL, "console", str(folder.resolve()), "--no-browser"]
    process = Process(command, log_path).start()
    try:
        yield (
            process,
            wait_for(lambda: re.search(r"is at (\S+)\n", process.log), "it", [process])[1],
        )
    finally:
        process.kill()
    assert "Traceback" not in process.log, process.log


@contextmanager
def tls_proxy(folder, location):
    """Yields the address of a server that has this `location` block."""
    program = shutil.which("nginx", path=f"{os.environ['PATH']}:/usr/sbin") or unavailable(
        "no nginx"
    )
    make_certificates(folder)
    (folder / "nginx.conf").write_text(NGINX.format(port=(port := free_port()), location=location))
    command = [program, "-p", str(folder), "-c", "nginx.conf", "-e", "stderr"]
    process = Process(command, folder / "nginx.log").start()

    def listens():
        with suppress(OSError), socket.create_connection(("127.0.0.1", port)):
            return True

    try:
        wait_for(listens, "nginx", [process])
        yield f"https://127.0.0.1:{port}"
    finally:
        process.kill()
