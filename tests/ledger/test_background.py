"""The ways in which a large run is written give what the plain ones give."""

import sqlite3
import threading
import time
from contextlib import closing
from random import Random

import cramjam
import numpy as np
import pytest

from settlement.billing.state import MonthTotals
from settlement.model.codec import (
    FORMAT_VERSION,
    UNDECODABLE,
    get_block,
    pack,
    pack_each,
    put_block,
    put_pages,
    unpack,
    unpack_into,
)
from settlement.model.store import MemoryStore
from streams.ledger import background, buffered_store
from streams.ledger.background import background_threads
from streams.ledger.buffered_store import BufferedStore
from streams.ledger.database import StageStore, scratch
from streams.ledger.packed_rows import PackedInserts
from streams.system.threads import read_ahead


@pytest.mark.parametrize("variables", [999, 32_766])
def test_packed_rows_arrive_as_they_are_whatever_their_range(variables):
    random, least, most = np.random.default_rng(1), -(2**63), 2**63 - 1
    ranges = [(least, most), (-5, -5), (least, -1), (0, most), (0, 1), (least, least), (-1, most)]
    ranges += [(-(2**bits), 2**bits) for bits in random.integers(0, 62, 15).tolist()]
    ranges += [(0, 2**bits - less) for bits in (1, 31, 32, 62) for less in (0, 1)]
    ranges += [(most - 9, most), (7, 13), (7, 14), (-9, 9), (-9, 9), (-9, 9)]
    rows = np.array([random.integers(*ends, 4321, endpoint=True) for ends in ranges]).T
    rows[:2] = np.array(ranges).T
    rows[:, -1] = rows[:, -3]  # a copy, beside a column that only has the same range
    with closing(sqlite3.connect(":memory:")) as database:
        database.setlimit(sqlite3.SQLITE_LIMIT_VARIABLE_NUMBER, variables)
        columns = ",".join(f"c{n}" for n in range(len(ranges)))
        database.execute(f"CREATE TABLE t ({columns}, UNIQUE (c0))")
        for on_conflict in ("", "ON CONFLICT DO NOTHING"):
            inserts = PackedInserts(database, "INSERT INTO t", on_conflict)
            for part in np.split(rows, [1, 2, 3, 9, 4000]):  # whose ranges widen, and then do not
                inserts.insert([*part.T])
        for count in range(1, 20):  # a few rows have ranges of their own, and so other layouts
            some = rows[random.permutation(len(rows))[:count]]
            database.execute(f"CREATE TABLE t{count} ({columns})")
            PackedInserts(database, f"INSERT INTO t{count}", "").insert([*some.T])
            assert [*map(list, database.execute(f"SELECT * FROM t{count}"))] == some.tolist()
        found = database.execute("SELECT * FROM t ORDER BY rowid").fetchall()
    assert repr(found) == repr([tuple(row) for row in rows.tolist()])


@pytest.mark.parametrize("room", [60, 2000, 10**6])
def test_a_buffered_store_reads_and_ends_as_a_plain_one_does(monkeypatch, room):
    for limit in ("_CHANGED_BYTES", "_CACHED_BYTES", "_UNPACKED_BYTES", "_READ_AHEAD_BYTES"):
        monkeypatch.setattr(buffered_store, limit, room)
    monkeypatch.setattr(buffered_store, "_BLOCK_BYTES", room)
    monkeypatch.setattr(buffered_store, "_LARGE_BYTES", 16)
    monkeypatch.setattr(background, "_WAITING_BYTES", 3 * 2**20)  # so the writer is often behind
    blocks = set()
    random, plain = Random(room), MemoryStore()
    keys = [f"{kind}/{number}" for kind in ("a", "ab") for number in range(30)] + ["a", "b"]
    with scratch() as database, background_threads() as (writer, packer):
        for key in keys[::3]:
            for before in (stored := StageStore(database, "intake"), plain):
                before.put(key, pack(key.encode()))
        store = BufferedStore(database, "intake", writer, packer)
        for step in range(3000):
            key, other, *some = random.sample(keys, 42)
            assert store.get(other) == plain.get(other)
            if other in blocks:
                found, right = (get_block(MonthTotals, either, other) for either in (store, plain))
                assert found.totals.tolist() == right.totals.tolist()
            change = random.choices(["delete", "put", "block", "pages", "wait"], [9, 9, 3, 1, 1])[0]
            blocks -= set({"pages": some, "wait": []}.get(change, [key]))
            blocks |= {key} if change == "block" else set()
            for either in (store, plain):
                if change == "delete":
                    either.delete(key)
                elif change == "put":
                    either.put(key, pack(b"%d" % step))
                elif change == "block":
                    put_block(either, key, MonthTotals(totals=np.arange(step % 50)))
                elif change == "pages":
                    put_pages(either, some, step + np.arange(120).reshape(40, 3))
                else:
                    writer.submit(time.sleep, 0.001)  # so that reads find the writer busy
        store.flush()
        writer.wait()
        assert {key: stored.get(key) for key in stored.all_keys()} == plain.values


@pytest.mark.parametrize("count", [0, 1, 31, 32, 33, 100])
def test_pages_that_are_packed_together_unpack_one_by_one(count):
    cells = np.random.default_rng(count).integers(-999, 999, (count, 2, 5, 4))
    cut_rows = cells.reshape(count, 40).view(np.uint8)[:, :301]
    for pages in (cells, cut_rows, cells[:, :, ::2]):
        found = [unpack(packed) for packed in pack_each(pages)]
        assert found == [page.tobytes() for page in pages]


def test_pages_are_unpacked_in_one_call_only_if_all_of_them_fit():
    cells = np.random.default_rng(0).integers(-999, 999, (40, 2, 5, 4))
    packed, found = pack_each(cells), np.zeros_like(cells)
    narrower, wider = (pack(bytes(size)) for size in (cells[0].nbytes - 8, cells[0].nbytes + 8))
    newer = bytes([FORMAT_VERSION + 1]) + packed[1][1:]
    for first_two in ([packed[0], None], [narrower, wider], [packed[0], newer]):
        assert not unpack_into(found, first_two + packed[2:]) and not found.any()
    assert unpack_into(found, packed) and (found == cells).all()


def test_nothing_is_written_after_a_write_that_failed():
    written, all_submitted = [], threading.Event()

    def write(number):
        all_submitted.wait()
        if number == 2:
            raise OSError("full")
        written.append(number)

    with pytest.raises(OSError, match="full"), background_threads() as (writer, _):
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
