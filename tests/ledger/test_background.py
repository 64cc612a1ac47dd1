"""The ways in which a large run is written give what the plain ones give."""

import sqlite3
import threading
from contextlib import closing
from random import Random

import cramjam
import numpy as np
import pytest

from settlement.model.codec import FORMAT_VERSION, UNDECODABLE, pack, unpack
from streams.ledger import background
from streams.ledger.background import BufferedStore, background_writer
from streams.ledger.database import StageStore, scratch
from streams.ledger.packed_rows import insert_packed
from streams.system.threads import read_ahead


@pytest.mark.parametrize("variables", [999, 32_766])
def test_packed_rows_arrive_as_they_are_whatever_their_range(variables):
    random, least, most = np.random.default_rng(1), -(2**63), 2**63 - 1
    ranges = [(least, most), (-5, -5), (least, -1), (0, most), (0, 1), (least, least), (-1, most)]
    ranges += [(-(2**bits), 2**bits) for bits in random.integers(0, 62, 15).tolist()]
    rows = np.array([random.integers(*ends, 4321, endpoint=True) for ends in ranges]).T
    rows[:2] = np.array(ranges).T
    with closing(sqlite3.connect(":memory:")) as database:
        database.setlimit(sqlite3.SQLITE_LIMIT_VARIABLE_NUMBER, variables)
        columns = ",".join(f"c{n}" for n in range(len(ranges)))
        database.execute(f"CREATE TABLE t ({columns}, UNIQUE (c0))")
        for on_conflict in ("", "ON CONFLICT DO NOTHING"):
            insert_packed(database, "INSERT INTO t", rows, on_conflict)
        found = database.execute("SELECT * FROM t ORDER BY rowid").fetchall()
    assert repr(found) == repr([tuple(row) for row in rows.tolist()])


def test_a_buffered_store_reads_and_ends_as_a_dictionary_does(monkeypatch):
    monkeypatch.setattr(background, "_MOST_BUFFERED_BYTES", 60)
    random, expected = Random(2), {"0": b"before"}
    with scratch() as database, background_writer() as writer:
        (stored := StageStore(database, "intake")).put("0", b"before")
        store = BufferedStore(database, "intake", writer)
        for _ in range(3000):
            key = str(random.randrange(20))
            assert store.get(key) == expected.get(key)
            if random.random() < 0.4:
                store.delete(key)
                expected.pop(key, None)
            else:
                store.put(key, expected.setdefault(key, b"") + b"x")
                expected[key] += b"x"
        store.flush()
        assert {key: stored.get(key) for key in stored.all_keys()} == expected


def test_nothing_is_written_after_a_write_that_failed():
    written, all_submitted = [], threading.Event()

    def write(number):
        all_submitted.wait()
        if number == 2:
            raise OSError("full")
        written.append(number)

    with pytest.raises(OSError, match="full"), background_writer() as writer:
        for number in range(6):
            writer.submit(write, number)
        all_submitted.set()
    assert written == [0, 1]


@pytest.mark.parametrize("count", range(6))
def test_reading_ahead_keeps_the_order_and_raises_a_fault_in_its_turn(count):
    def faulty():
        yield from range(count)
        raise ValueError("bad line")

    found = []
    with pytest.raises(ValueError, match="bad line"):
        for item in read_ahead(faulty()):
            found.append(item)
    assert found == list(read_ahead(range(count))) == list(range(count))


def test_a_frame_without_its_size_is_read_and_a_cut_or_lengthened_one_is_not():
    raw = Random(3).randbytes(300_000)
    (stream := cramjam.zstd.Compressor(level=1)).compress(raw)
    for packed in (bytes([FORMAT_VERSION]) + bytes(stream.finish()), pack(raw)):
        assert unpack(packed) == raw
        for damaged in (packed[:-1], packed + b"x", packed[:3]):
            with pytest.raises(UNDECODABLE):
                unpack(damaged)
    assert unpack(pack(b"")) == b""
