"""Public data that is too large, or not ours, to keep in the repository."""

import json
import os
from pathlib import Path

import pytest

_SHARED = Path(__file__).resolve().parents[2] / "shared"


def shared(name):
    path = _SHARED / name
    if not path.exists():
        reason = f"needs the real data in ../shared/{name}"
        if os.environ.get("CI") == "true":
            pytest.fail(reason)
        pytest.skip(reason)
    return path


def expected(case):
    """Year totals from a separate floating-point implementation."""
    return json.loads(shared("cases/expected.json").read_text())[case]
