"""Backups, archived ledgers, and the files that are handed out."""

import os
import shutil
from pathlib import Path

import pytest

from streams.errors import AwayError
from streams.ledger.database import reading, writing
from streams.system.files import replace_file
from tests.cli.driver import export, wattpool
from tests.invoicing.office import MANDATE, PARTIES, invoice, june, register


def test_a_backup_during_a_run_is_the_last_commit():
    june()
    bills = export("billing")
    Path("restored").mkdir()
    with writing(Path("out")) as ledger:
        ledger.execute("DELETE FROM bills")
        assert wattpool("backup", "out", "restored/ledger.sqlite").status == 0
        ledger.execute("ROLLBACK")
        ledger.execute("BEGIN")
    assert [path.name for path in Path("restored").iterdir()] == ["ledger.sqlite"]
    assert export("billing", "restored") == bills and wattpool("verify", "restored").status == 0
    assert "it exists" in wattpool("backup", "out", "restored/ledger.sqlite").refusal


def test_after_a_run_the_file_alone_is_whole_although_a_reader_is_connected():
    june()
    Path("copy").mkdir()
    with reading(Path("out")) as idle:
        idle.execute("COMMIT")
        june(name="fix.csv", kwh=2)
        shutil.copy("out/ledger.sqlite", "copy")
    assert export("billing", "copy") == export("billing")


def test_a_ledger_in_a_read_only_folder(monkeypatch):
    june()
    bills = export("billing")
    monkeypatch.setattr(os, "access", lambda path, mode: False)  # root may write anywhere
    with pytest.raises(AwayError), reading(Path("out")):
        assert not Path("out/ledger.sqlite-shm").exists()
        os.utime("out/ledger.sqlite", (0, 0))  # as if its owner had written to it meanwhile
    assert export("billing") == bills


def test_a_file_is_synced_before_it_gets_its_name(monkeypatch):
    synced = []
    monkeypatch.setattr(
        os, "fsync", lambda file: synced.append((os.fstat(file).st_ino, Path("a").exists()))
    )
    replace_file(Path("a"), "text")
    assert synced == [(Path("a").stat().st_ino, False), (Path().stat().st_ino, True)]


@pytest.mark.parametrize(
    ("name", "content", "fault"),
    [
        ("invoices/2026-000001.pdf", b"", "its checksum differs from the issued PDF's"),
        ("invoices/2026-000001.pdf", "invoices/2026-000002.pdf", "its checksum differs"),
        ("invoices/2026-000003.pdf", b"%PDF", "the ledger has not issued it"),
        ("payments/0001-debits.xml", b"<", "its checksum differs from the issued file's"),
        ("payments/0002-debits.xml", b"<", "the ledger has not issued it"),
    ],
)
def test_verify_notices_a_spoilt_or_unknown_file_and_its_advice_works(name, content, fault):
    june()
    register(flat=MANDATE)
    invoice("2026-06")
    assert wattpool("payments", "out", *PARTIES).status == 0
    shutil.copy("out/invoices/2026-000001.pdf", "out/invoices/a copy for the flat.pdf")
    assert wattpool("verify", "out").status == 0
    before = {path: path.read_bytes() for path in Path("out").glob("*/**/*.*")}
    spoilt = Path("out", name)
    spoilt.write_bytes(content if isinstance(content, bytes) else Path("out", content).read_bytes())
    result = wattpool("verify", "out")
    assert result.status == 1 and f"{spoilt}: {fault}" in result.err
    spoilt.unlink()
    assert wattpool("payments", "out", "--again=1").status == 0
    invoice("2026-06")
    assert {path: path.read_bytes() for path in Path("out").glob("*/**/*.*")} == before
