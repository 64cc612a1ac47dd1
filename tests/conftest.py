import gc
import signal
import subprocess
import sys
from functools import cache

import pytest

from tests.shared_data import shared

# A shell ignores Ctrl-C in a background job, and the commands under test would inherit that.
signal.signal(signal.SIGINT, signal.default_int_handler)

# These go first, so that the quick files at the end keep all processes busy to the last.
SLOW_FILES = (
    "kafka",
    "real_communities",
    "browser",
    "crashes",
    "bridge",
    "damage",
    "plants",
    "optimum",
)


@pytest.hookimpl(tryfirst=True)  # before markers select
def pytest_collection_modifyitems(items):
    for item in items:
        is_live = item.nodeid.startswith(("tests/kafka/", "tests/live/"))
        if is_live or {"bootstrap", "own_broker", "browser"} & set(item.fixturenames):
            item.add_marker("services")

    def place(item):
        file = item.nodeid.partition("::")[0]
        return next((n for n, name in enumerate(SLOW_FILES) if name in file), len(SLOW_FILES))

    items.sort(key=place)
    gc.freeze()  # the libraries and the tests stay, so the collector need not walk them
    gc.set_threshold(50_000)


@pytest.fixture(scope="session")
def case(tmp_path_factory):
    """`case("fontana")` is a folder with a real community's community.toml and readings.csv."""

    @cache
    def build(name):
        folder = tmp_path_factory.mktemp(name)
        subprocess.run([sys.executable, shared("cases/build.py"), name, folder], check=True)
        return folder

    return build
