"""What a release stored opens whole in every later one, and carries on to the same records."""

import gzip
import json
from base64 import b64decode
from collections import Counter
from contextlib import closing
from decimal import Decimal
from operator import itemgetter
from pathlib import Path

import pytest

from settlement.model import codec
from settlement.pipeline import STAGES, process
from streams.kafka.worker import checkpoint
from streams.ledger import database
from streams.ledger.writer import Writer
from tests.cli.driver import table, wattpool
from tests.kafka.in_memory import Partition
from tests.release.stored import events, exports, publish, run

FOLDERS = sorted(Path(__file__).parent.glob("format-*"))
each_format = pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
FIRST = Path(__file__).parent / "format-1"


def unpacked(folder, name):
    return gzip.decompress((folder / f"{name}.gz").read_bytes())


def assert_has(found, stored):
    """Later releases may add fields. A source and a reason have the path that was run from."""
    assert len(found) == len(stored)
    for now, then in zip(found, stored, strict=True):
        kept = then.keys() - {"reason"} - ({"id", "source"} if "code" in then else set())
        assert {key: now[key] for key in kept} == {key: then[key] for key in kept}


def ledger_of(folder, out):
    out.mkdir(exist_ok=True)
    (out / "ledger.sqlite").write_bytes(unpacked(folder, "ledger.sqlite"))
    return out


def add_live(folder, readings, out):
    with database.writing(out) as ledger:
        stores = {stage: database.StageStore(ledger, stage) for stage in STAGES}
        writer = Writer(ledger)
        for event in events(folder, readings, live=True):
            ledger.execute("INSERT INTO inputs (event) VALUES (?)", (codec.encode(event),))
            for output in process(event, stores):
                writer.write(output)


def restored(stored):
    partition = Partition()
    for stage, state in stored["state"].items():
        partition.copies[stage].apply((key.encode(), b64decode(v)) for key, v in state.items())
    return closing(partition)


def test_the_current_formats_are_among_them():
    versions = {module.FORMAT_VERSION for module in (codec, checkpoint, database)}
    assert FOLDERS[-1].name == f"format-{max(versions)}"


@each_format
def test_a_ledger(folder, tmp_path):
    ledger_of(folder, tmp_path)
    stored = json.loads(unpacked(folder, "exports.json"))
    for when in ("before", "after"):
        for what, text in exports(tmp_path).items():
            if what in stored[when]:
                assert_has(table(text), table(stored[when][what]))
        assert wattpool("verify", tmp_path).status == 0
        assert "import price" in wattpool("explain", tmp_path, "a", "2026-03-31T12:00").out
        (add_live if folder == FIRST else run)(folder, "second.csv", tmp_path)
    assert any(row["adjustment"] != "0.00" for row in table(stored["after"]["statements"]))


@each_format
def test_state_topics(folder):
    stored = json.loads(unpacked(folder, "kafka.json"))
    assert checkpoint.Checkpoint.decode(stored["checkpoint"].encode()).offset("readings", 0) == 7
    with restored(stored) as partition:
        publish(folder, "second.csv", partition, live=folder == FIRST)
    for topic, records in stored["records_after"].items():
        assert_has(partition.records[topic], records)


@each_format
def test_topics_between_the_stages(folder):
    """A stage may be upgraded with a backlog."""
    stored = json.loads(unpacked(folder, "kafka.json"))
    for stage, topic in (("formation", "coalitions"), ("settlement", "billing")):
        with closing(Partition()) as partition:
            partition._hand_on(stage, [(None, b64decode(v), []) for v in stored["handoffs"][stage]])
            partition.finish()
        both = partition.records[topic], stored["records_before"][topic]
        assert_has(*(sorted(records, key=itemgetter("community")) for records in both))


def test_a_ledger_of_format_1_gains_what_is_due(tmp_path):
    old, fresh = ledger_of(FIRST, tmp_path / "old"), tmp_path / "fresh"
    before = (old / "ledger.sqlite").read_bytes()
    bills = table(wattpool("export", old, "billing").out)
    for row in table(wattpool("export", old, "statements").out):
        first = "2026-03-31T22" if row["period"] == "2026-04" else ""
        own = (b for b in bills if b["member"] == row["member"] and b["window_start"] >= first)
        latest = {b["window_start"]: b for b in own if first or b["window_start"] < "2026-03-31T22"}
        micros = sum(int(b["transfer_micros"]) + int(b["fee_micros"]) for b in latest.values())
        net = micros / 1e6 + float(row["guarantee"]) + float(row["fees"])
        assert float(row["due"]) == pytest.approx(1.2 * net, abs=0.03)
        assert row["simulated"] == "true"
    assert (old / "ledger.sqlite").read_bytes() == before

    def due(folder):
        totals = Counter()
        for row in table(wattpool("export", folder, "statements").out):
            totals[row["member"]] += Decimal(row["due"])
        return totals

    run(FIRST, "second.csv", old, "--restate")
    run(FIRST, "first.csv", fresh)
    run(FIRST, "second.csv", fresh)
    assert due(old) == due(fresh)
    assert wattpool("verify", old).status == 0
