"""Damaged and oversized files end in a message."""

import gzip
import resource
import subprocess
from pathlib import Path
from random import Random

import pandas as pd
import pytest

from harness.processes import WATTPOOL
from tests.cli.driver import CONFIG, READINGS, wattpool, write
from tests.inputs.saving import workbook, zipped
from tests.shared_data import shared

TABLE = pd.DataFrame(
    {"meter": "a", "start": ["2026-03-02 10:00", "2026-03-02 11:00"], "load_kwh": 1.5}
)
PIECES = [
    b"",
    b",",
    b";",
    b'"',
    b"\n",
    b"\0",
    b"\xff",
    b"-",
    b".",
    b"9" * 30,
    b"1e99",
    b"24:00",
    b"2199",
    b" ",
]


def samples():
    folders = (
        "austria ausgrid e_distribuzione esb_hdf fluvius home_assistant octopus spain_cnmc dsmr_p1"
    )
    for folder in folders.split():
        for path in sorted(shared(f"data/formats/{folder}").iterdir()):
            yield b"".join(
                path.read_bytes().splitlines(keepends=True)[: 50 if "p1" in folder else 5]
            )
    yield from (READINGS.encode(), gzip.compress(READINGS.encode(), mtime=0), TABLE.to_parquet())
    yield from (zipped({"r.csv": READINGS}), workbook({"Data": TABLE}))


@pytest.mark.parametrize("seed", range(4))
def test_mutated_files_are_read_or_refused_in_one_line(seed):
    random, statuses = Random(seed), set()
    options = ["--meter=a", "--channel=import", "--unit=kWh", "--timezone=Europe/Vienna"]
    for sample in samples():
        for _ in range(5):
            data = bytearray(sample)
            for _ in range(random.randint(1, 3)):
                place = random.randrange(len(data))
                data[place : place + random.choice([0, 1, 1, 4, 30])] = random.choice(PIECES)
            write("r", bytes(data))
            for command in (
                ["inspect"],
                ["init"],
                ["compare", "--rule=equal", write("c.toml", CONFIG)],
            ):
                result = wattpool(*command, "r", *options)
                assert result.status == 0 or result.refusal
                statuses.add(result.status)
    assert statuses == {0, 2}


ZEROS = b"0" * 10**7
BOMBS = {
    "gzip": lambda: gzip.compress(ZEROS) * 500,
    "zip": lambda: zipped({f"{n}.csv": ZEROS for n in range(10)}),
    "zip in zip": lambda: zipped({"inner.zip": zipped({f"{n}.csv": ZEROS for n in range(10)})}),
    "xlsx": lambda: zipped({"[Content_Types].xml": "<a/>", "xl/sharedStrings.xml": ZEROS * 10}),
    "parquet": lambda: pd.DataFrame(
        {"start": pd.Categorical(["x"]).repeat(3 * 10**7)}
    ).to_parquet(),
}


@pytest.mark.parametrize("kind", BOMBS)
def test_a_file_that_expands_past_the_limit_is_refused_under_a_memory_cap(kind, tmp_path):
    def cap():
        resource.setrlimit(resource.RLIMIT_DATA, (700 * 10**6,) * 2)

    command = [*WATTPOOL, "inspect", tmp_path / write("bomb", BOMBS[kind]())]
    root = Path(__file__).parents[2]
    result = subprocess.run(command, cwd=root, preexec_fn=cap, capture_output=True, text=True)
    assert result.returncode == 2 and "it expands to more than" in result.stderr
