import json
import os
import re
import subprocess
import sys

import pytest

from harness.processes import ROOT
from streams.errors import InputError
from streams.monitoring.logs import log_to_stderr

FORGED = "2026-03-01T10:00:00.000Z INFO streams: all paid"
USERS_TEXT = f'=1+1 <script>%s Grüße\n{FORGED}\r\x1b[2J\x9b\u2028\u202e"}}\n{{"level": "INFO"}}'
PROGRAM = """
import sys, warnings
from streams.monitoring.logs import log_to_stderr
log_to_stderr().info("meter %s", sys.argv[1], extra={"stage": "intake", "partition": 0})
warnings.warn(sys.argv[1])
raise ValueError(sys.argv[1])
"""


def logged(log_format):
    environment = os.environ | {"WATTPOOL_LOG_FORMAT": log_format, "PYTHONUTF8": "1"}
    command = [sys.executable, "-c", PROGRAM, USERS_TEXT]
    done = subprocess.run(command, cwd=ROOT, env=environment, capture_output=True)
    assert done.returncode == 1
    lines = done.stderr.decode().removesuffix("\n").split("\n")
    assert all(line.isprintable() for line in lines)
    return lines


def test_json_is_one_object_a_line_and_gives_users_text_back_unchanged():
    entry, warning, fault = map(json.loads, logged("json"))
    assert re.fullmatch(r"\d{4}-\d\d-\d\dT\d\d:\d\d:\d\d\.\d{3}Z", entry.pop("time"))
    assert entry == {
        "level": "INFO",
        "logger": "streams",
        "stage": "intake",
        "partition": 0,
        "message": f"meter {USERS_TEXT}",
    }
    assert warning["level"] == "WARNING" and USERS_TEXT in warning["message"]
    assert fault["exception"].endswith(f"ValueError: {USERS_TEXT}")


@pytest.mark.parametrize("log_format", ["text", ""])
def test_users_text_starts_no_line_of_text(log_format):
    lines = logged(log_format)
    entries = [line for line in lines if not line.startswith("  | ")]
    assert [entry.split()[1] for entry in entries] == ["INFO", "WARNING", "CRITICAL"]
    shown = rf"streams stage=intake partition=0: meter =1+1 <script>%s Grüße\n{FORGED}\r\x1b[2J"
    assert shown in entries[0]
    assert "  | Traceback (most recent call last):" in lines


def test_an_unknown_format_is_refused(monkeypatch):
    monkeypatch.setenv("WATTPOOL_LOG_FORMAT", "xml")
    with pytest.raises(InputError, match="WATTPOOL_LOG_FORMAT: must be text or json, not 'xml'"):
        log_to_stderr()
