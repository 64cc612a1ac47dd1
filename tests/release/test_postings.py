"""Stored postings, from format 3 on, give the same accounts in every later release."""

import json
from pathlib import Path

import pytest

from tests.accounts import club
from tests.cli.driver import export, in_empty_folder, table  # noqa: F401
from tests.invoicing.office import at
from tests.release.stored import exports
from tests.release.test_stored import FOLDERS, assert_has, restored, unpacked

pytestmark = pytest.mark.parametrize("folder", FOLDERS[2:], ids=lambda folder: folder.name)


def test_a_ledger_goes_on_and_collects_nothing_again(folder, monkeypatch):
    at(monkeypatch, "2027-01-11")
    Path("out").mkdir()
    Path("out/ledger.sqlite").write_bytes(unpacked(folder, "postings.sqlite"))
    found = exports("out")
    for what, text in json.loads(unpacked(folder, "postings.json"))["exports"].items():
        assert_has(table(found[what]), table(text))
    assert club.still_open() == {"bert": "22.00"} and len(export("unmatched")) == 1
    club.register()
    assert "No document waits" in club.pay().out
    club.invoice("--date", "2027-01-11")
    assert club.still_open() == {"bert": "27.00"}
    assert "Joining fee" in club.text("invoices/2027-000001.pdf")
    assert "72.00" in club.text("invoices/2026-000001.pdf")


def test_state_topics_know_what_is_open(folder):
    stored = json.loads(unpacked(folder, "postings.json"))
    with restored(stored) as partition:
        for micros in (22_010_000, 22_000_000):
            posting = {"kind": "written_off", "date": "2026-12-22", "member": "bert"}
            order = {"community": "t", "type": "post", "postings": [posting | {"micros": micros}]}
            partition.send("control", json.dumps(order).encode())
    [refused], [posted] = partition.records["rejected"], partition.records["postings"]
    assert refused["reason"] == "only 22.00 EUR is open for 'bert'"
    assert posted["number"] == len(table(stored["exports"]["postings"])) + 1
