"""Quix Streams with one stateful step, exactly once: it adds up each community's readings.

It runs in an environment of its own, and imports nothing of this project.
"""

import sys
from tempfile import TemporaryDirectory
from typing import Any


def run(bootstrap: str, prefix: str, count: int, folder: str) -> None:
    from quixstreams import Application

    app = Application(
        broker_address=bootstrap,
        consumer_group=prefix,
        auto_offset_reset="earliest",
        processing_guarantee="exactly-once",
        state_dir=folder,
        loglevel="INFO",
    )
    seen = 0

    def add_up(reading: dict[str, Any], state: Any) -> None:
        nonlocal seen
        state.set("wh", state.get("wh", 0) + reading["import_wh"])
        if (seen := seen + 1) in (1, count + 1):
            print("ready" if seen == 1 else "done", flush=True)

    app.dataframe(app.topic(f"{prefix}.readings")).update(add_up, stateful=True)
    app.run()


if __name__ == "__main__":
    with TemporaryDirectory() as state_folder:
        run(sys.argv[1], sys.argv[2], int(sys.argv[3]), state_folder)
