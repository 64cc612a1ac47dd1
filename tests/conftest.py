import signal
import subprocess
import sys
from functools import cache

import pytest

from tests.shared_data import shared

# A shell ignores Ctrl-C in a background job, and the commands under test would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.fixture(scope="session")
def case(tmp_path_factory):
    """`case("fontana")` is a folder with a real community's community.toml and readings.csv."""

    @cache
    def build(name):
        folder = tmp_path_factory.mktemp(name)
        subprocess.run([sys.executable, shared("cases/build.py"), name, folder], check=True)
        return folder

    return build
