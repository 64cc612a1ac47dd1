"""PostgreSQL and the dashboard as child processes on loopback."""

import os
import re
import shutil
import signal
import subprocess
import tempfile
from contextlib import contextmanager
from pathlib import Path

import psycopg

from harness.processes import WATTPOOL, Process, free_port, wait_for
from tests.kafka.conftest import unavailable

PASSWORD = "wattpool"


class Postgres:
    def __init__(self, folder):
        debians = sorted(Path("/usr/lib/postgresql").glob("*/bin/initdb"))
        initdb = debians[-1] if debians else shutil.which("initdb") or unavailable("no PostgreSQL")
        self._programs, self._data, self.port = Path(initdb).parent, folder / "data", free_port()
        self._as = {"user": "nobody"} if os.geteuid() == 0 else {}  # it refuses to run as root
        self._as |= {"cwd": folder, "stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
        if "user" in self._as:
            shutil.chown(folder, "nobody")
        (folder / "password").write_text(PASSWORD)
        flags = ["-U", "wattpool", "-A", "scram-sha-256", "--pwfile=password", "-E", "UTF8", "-N"]
        subprocess.run([initdb, self._data, "--locale=C", *flags], check=True, **self._as)

    def address(self, database, user="wattpool"):
        return f"postgresql://{user}:{PASSWORD}@127.0.0.1:{self.port}/{database}"

    def start(self):
        flags = ["-D", self._data, "-h", "127.0.0.1", "-p", str(self.port), "-k", ""]
        self._server = subprocess.Popen([self._programs / "postgres", *flags], **self._as)
        wait_for(
            lambda: self._server.poll() is not None or self.value("postgres", "SELECT 1"), "it"
        )
        assert self._server.poll() is None, "PostgreSQL did not start"
        return self

    def crash(self):
        """No checkpoint: the next start recovers from its log."""
        self._server.send_signal(signal.SIGQUIT)
        self._server.wait()

    @contextmanager
    def as_standby(self):
        """Restarted as a standby, and promoted afterwards, as in a failover."""
        self._server.send_signal(signal.SIGINT)
        self._server.wait()
        (self._data / "standby.signal").touch()
        self.start()
        try:
            yield
        finally:
            assert self.value("postgres", "SELECT pg_promote()")

    def run(self, database, statement):
        with psycopg.connect(self.address(database), autocommit=True) as connection:
            connection.execute(statement)

    def value(self, database, query):
        """None while the server or the table is not there."""
        try:
            with psycopg.connect(self.address(database)) as connection:
                return connection.execute(query).fetchone()[0]
        except (psycopg.OperationalError, psycopg.errors.UndefinedTable):
            return None


@contextmanager
def local_postgres():
    with tempfile.TemporaryDirectory(prefix="wattpool-postgres-") as folder:
        server = Postgres(Path(folder)).start()
        try:
            yield server
        finally:
            server.crash()


def dashboard_address(process):
    return wait_for(lambda: re.search(r"is at (http://\S+/)", process.log), "it", [process])[1]


@contextmanager
def dashboard(ledger, log_path, **environment):
    process = Process([*WATTPOOL, "serve", str(ledger), "--port=0"], log_path, environment).start()
    try:
        yield dashboard_address(process)
    finally:
        process.kill()
    assert "Traceback" not in process.log, process.log
