"""Child processes that can be started, signalled and restarted, and waiting for them."""

import os
import signal
import socket
import subprocess
import sys
import time
import urllib.error
import urllib.request
from pathlib import Path

ROOT = Path(__file__).parents[1]
WATTPOOL = [sys.executable, "-c", "from streams.cli.main import main; main()"]
PATIENCE_S = int(
    os.environ.get("WATTPOOL_TEST_PATIENCE_S", 300)
)  # only ever reached by a test that fails


def free_port():
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        return probe.getsockname()[1]


def wait_for(condition, what, watching=()):
    """The first true value of `condition()`. Fails at once if a watched process has ended."""
    deadline = time.monotonic() + PATIENCE_S
    while not (value := condition()):
        for process in watching:
            assert process.alive, f"ended while we waited for {what}:\n{process.log}"
        logs = "\n".join(process.log for process in watching)
        assert time.monotonic() < deadline, f"gave up waiting for {what}\n{logs}"
        time.sleep(0.1)
    return value


def http_get(url):
    """The status and the text."""
    direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    try:
        with direct.open(url, timeout=PATIENCE_S) as response:
            return response.status, response.read().decode()
    except urllib.error.HTTPError as error:
        with error:
            return error.code, error.read().decode()


class Process:
    def __init__(self, command, log_path, environment=None):
        self._command = command
        self._log_path = log_path
        self._environment = os.environ | (environment or {})
        self._child = None

    def start(self):
        with self._log_path.open("ab") as log:
            self._child = subprocess.Popen(
                self._command, stdout=log, stderr=log, cwd=ROOT, env=self._environment
            )
        return self

    @property
    def alive(self):
        return self._child.poll() is None

    @property
    def log(self):
        return self._log_path.read_text(errors="replace")

    @property
    def pid(self):
        return self._child.pid

    def signal(self, number):
        self._child.send_signal(number)

    def interrupt(self):
        self.signal(signal.SIGINT)
        return self.wait()

    def wait(self):
        return self._child.wait(PATIENCE_S)

    def stop(self):
        self._child.terminate()
        return self.wait()

    def kill(self):
        self._child.kill()
        self.wait()
