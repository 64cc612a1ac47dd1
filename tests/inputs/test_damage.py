"""Damaged and oversized files end in a message."""

import gzip
import io
import resource
import subprocess
import zipfile
from pathlib import Path
from random import Random

import pandas as pd
import pytest

from harness.processes import WATTPOOL
from streams.errors import InputError
from streams.inputs.config_file import read_config
from streams.inputs.formats import safe_json
from streams.inputs.hints import FileHints, Hints
from streams.inputs.inspection import inspect_files
from streams.inputs.price_file import read_prices
from tests.cli.driver import CONFIG, READINGS, wattpool, write
from tests.inputs import messages
from tests.inputs.eda_files import eda_workbook, saved_as_csv
from tests.inputs.saving import workbook, zipped
from tests.shared_data import shared

SEEDS, MUTANTS = 3, 2  # the latter of each sample, for each seed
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


@pytest.mark.parametrize("seed", range(SEEDS))
def test_mutated_files_are_read_or_refused_in_one_line(seed):
    random, statuses = Random(seed), set()
    options = ["--meter=a", "--channel=import", "--unit=kWh", "--timezone=Europe/Vienna"]
    for sample in samples():
        for _ in range(MUTANTS):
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


METER_MESSAGES = {
    "eda as csv": saved_as_csv(eda_workbook({"c": {"import": [1.5, (2, "L2")]}})).decode(),
    "record": messages.record({"2.9.0 G.01": [2, (2, "L2")], "2.9.0 P.01": [1, 1]}),
    "sdat": messages.sdat(("Consumption", "8716867000030", [1, (2, 21)])),
    "mscons": messages.mscons(messages.line_item("1.29.0", "220:1.5:KWH", "67:2")),
    "datadis": messages.datadis("2025/10/26", ["01:00", "03:00", "24:00"]),
    "eloverblik": messages.eloverblik("A04", [("1", "A04"), ("2", "A03")]),
}
PRICE_MESSAGES = {
    "a44": messages.a44((15, 1, {1: 10, 4: -20}), (60, 2, {1: 5})),
    "entsoe table": messages.entsoe_table(("02/03/2026 10:00:00 - 02/03/2026 11:00:00", 1, 5)),
    "nord pool": messages.nord_pool({"SE3": 30}),
    "awattar": messages.awattar(150),
}
MESSAGES = METER_MESSAGES | PRICE_MESSAGES


def mutated(text, random):
    data = bytearray(text)
    for _ in range(random.randint(1, 2)):
        place = random.randrange(len(data))
        piece = random.choice([*PIECES, *(bytes([mark]) for mark in b"'?+:<>[]{}0159")])
        data[place : place + random.choice([0, 1, 1, 4, 30])] = piece
    return bytes(data)


def message_reader(kind):
    config = read_config(Path(write("c.toml", CONFIG.replace("0.20", '{ series = "spot" }'))))
    if kind in PRICE_MESSAGES:
        return lambda content: read_prices(Path(write("f", content)), config, Hints(), [])
    return lambda content: inspect_files([Path(write("f", content))], FileHints())


def assert_some_are_read_and_the_rest_refused(read, contents):
    refused = 0
    for content in contents:
        try:
            read(content)
        except InputError as error:
            assert str(error).startswith("f") and "\n" not in str(error)
            refused += 1
    assert 0 < refused < len(contents)


@pytest.mark.parametrize("kind", MESSAGES)
def test_mutated_messages_are_read_or_refused_in_one_line(kind):
    random = Random(1)
    contents = [mutated(MESSAGES[kind].encode(), random) for _ in range(150)]
    assert_some_are_read_and_the_rest_refused(message_reader(kind), contents)


def test_mutated_eda_reports_are_read_or_refused_in_one_line():
    book = eda_workbook({"g": {"export": [2, 2], "surplus": [1, (1, "L2")]}}, created="2026-03-03")
    archive, random = zipfile.ZipFile(io.BytesIO(book)), Random(1)
    entries = {name: archive.read(name) for name in archive.namelist()}
    names = [name for name in entries if "sheet2" in name or "sharedStrings" in name] * 15
    contents = [zipped(entries | {name: mutated(entries[name], random)}) for name in names]
    contents += [mutated(book, random) for _ in range(15)]
    assert_some_are_read_and_the_rest_refused(message_reader("eda"), contents)


@pytest.mark.parametrize("part", ["xl/worksheets/sheet2.xml", "xl/workbook.xml"])
def test_an_eda_report_has_no_entities(part):
    archive = zipfile.ZipFile(io.BytesIO(eda_workbook({"c": {"import": [1, 1]}})))
    entries = {name: archive.read(name) for name in archive.namelist()}
    entries[part] = b'<!DOCTYPE a [<!ENTITY e "1">]>' + entries[part]
    with pytest.raises(InputError, match="not a sound xlsx workbook"):
        message_reader("eda")(zipped(entries))


@pytest.mark.parametrize("kind", ["record", "sdat", "a44"])
def test_xml_messages_have_no_entities_and_no_endless_nesting(kind):
    text, read = MESSAGES[kind], message_reader(kind)
    with pytest.raises(InputError, match="DOCTYPE or entities"):
        read('<!DOCTYPE a [<!ENTITY e SYSTEM "other.txt">]>' + text)
    with pytest.raises(InputError, match="nested"):
        read(text.replace(">", ">" + "<a>" * 100, 1))


@pytest.mark.parametrize("kind", ["datadis", "eloverblik", "nord pool", "awattar"])
def test_json_messages_have_a_limit_on_depth_and_size(kind, monkeypatch):
    text, read = MESSAGES[kind], message_reader(kind)
    with pytest.raises(InputError, match="nested too deeply"):
        read(f"[{text}," + "[" * 10**5)
    monkeypatch.setattr(safe_json, "MAX_BYTES", len(text) - 1)
    with pytest.raises(InputError, match="a JSON file has at most"):
        read(text)


def test_an_edifact_segment_has_a_limit():
    with pytest.raises(InputError, match="longer than 10,000 characters"):
        message_reader("mscons")(MESSAGES["mscons"] + "x" * 10**6)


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
