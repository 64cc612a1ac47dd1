"""Invoices on a real broker, through a sink in PostgreSQL, with a worker killed as it issues."""

import json
import signal
import sys
from pathlib import Path

import pytest

from harness.banks import Line, camt
from harness.processes import wait_for
from harness.registers import account
from settlement.model.records import OUTPUT_TOPICS
from streams.kafka.tools.sink import run_sink
from streams.ledger.database import reading
from streams.ledger.invoices import invoice_records
from streams.services.access import viewer_with
from streams.services.reports import Reports
from tests.cli.driver import in_empty_folder, wattpool, write  # noqa: F401
from tests.invoicing.office import DATE, MANDATE, PARTIES, invoice, june, register, text_of, values
from tests.kafka.trapped_worker import set_trap, sprung_file
from tests.services import local_postgres
from wattpool import InputError, Ledger


@pytest.fixture
def postgres():
    with local_postgres() as server:
        yield server.address("postgres")


def test_each_document_is_issued_once_as_in_one_process(installation, tmp_path, postgres):
    kafka, trap = installation, tmp_path / "trap"
    topics = kafka.create_topics(1)
    flags = ["--bootstrap", kafka.connection.bootstrap, "--prefix", kafka.prefix]
    june()
    register(flat=MANDATE)
    invoice("2026-06")
    invoice("--cancel", "2026-000001")

    def start_worker():
        launcher = [sys.executable, "-m", "tests.kafka.trapped_worker", str(trap), "transactional"]
        return kafka.start_worker(launcher=launcher, session_timeout=2)

    def on_kafka(*arguments):
        return wattpool("invoice", postgres, *arguments, *PARTIES, "--date", DATE, *flags)

    first = start_worker()
    assert wattpool("replay", "issuer.toml", "june.csv", *flags).status == 0
    kafka.wait_for_records("statements", 2)
    kafka.wait_until_idle()
    run_sink(kafka.connection, topics, postgres, follow=False)
    assert "5.76" in on_kafka("--period=2026-06", "--preview").out

    set_trap(trap, "settlement", "all sent", signal.SIGKILL)
    order = {"community": "t", "type": "invoice", "period": "2026-06", "date": DATE}
    kafka.send("control", 0, order, order, order | {"period": "2026-07"})
    wait_for(lambda: sprung_file(trap, first.pid).exists() and not first.alive, "the kill")
    second, sink = start_worker(), kafka.start_command("sink", postgres)
    [refusal] = kafka.wait_for_records("rejected", 1)
    assert (refusal["code"], refusal["reason"][:20]) == ("not_invoiced", "2026-07 is not final")
    wait_for(lambda: "2026-000002" in wattpool("export", postgres, "invoices").out, "the sink")
    result = on_kafka("--cancel", "2026-000001")
    assert "Wrote 3 PDFs" in result.out, result
    assert "Cancellation of 2026-000001" in text_of(Path("invoices/t/2026-000003.pdf").read_bytes())
    with reading(Path("out")) as database:
        expected = [record.model_dump(mode="json") for record in invoice_records(database)]
    assert kafka.records("invoices") == expected
    assert "pays 3.60 EUR" in wattpool("payments", postgres, *PARTIES).out
    assert Path("payments/t/0001-transfers.xml").exists()

    public = json.dumps([kafka.records(topic) for topic in (*OUTPUT_TOPICS, "control", "readings")])
    for private in (account(0), account(1), "Example Street", "Member 1"):
        assert private not in public + second.log + sink.log


def test_a_rebuilt_sink_has_the_same_accounts_and_issues_nothing_again(installation, postgres):
    kafka, token = installation, "0123456789abcdef"
    topics = kafka.create_topics(1)
    where = {"bootstrap": kafka.connection.bootstrap, "prefix": kafka.prefix}
    june()
    register(flat=MANDATE)
    parties = {"members": "register.csv", "config": "issuer.toml"}
    worker, sink = kafka.start_worker(), kafka.start_command("sink", postgres)
    flags = [f"--{name}={value}" for name, value in where.items()]
    assert wattpool("replay", "issuer.toml", "june.csv", *flags).status == 0
    wait_for(
        lambda: "final" in wattpool("export", postgres, "statements").out, "the sink", [worker]
    )
    first = Ledger(postgres, **where)
    first.charge("flat", 10, text="Joining fee")
    first.invoice("2026-06", date=DATE, **parties)
    day = first.payments(**parties).table.date[0]
    [debit] = values(Path("payments/t/0001-debits.xml").read_bytes(), "EndToEndId")
    lines = [Line(day, -2076, "", account(1), "Member 1", debit), Line(day, 99, "private text")]
    first.reconcile(write("s.xml", camt(lines)), config="issuer.toml")
    old_link = first.links(token, "http://x")["flat"].partition("token=")[2]
    new_link = first.links(token, "http://x", revoke="flat")["flat"].partition("token=")[2]
    with pytest.raises(InputError, match="there is no member 'nobody'"):
        first.record("paid", "nobody", 1)
    before = {what: first.export(what).to_csv() for what in ("balances", "postings", "journal")}
    assert first.export("balances").open.tolist() == [17.76, 0]
    sink.kill()

    run_sink(kafka.connection, topics, "rebuilt", follow=False)
    kafka.start_command("sink", Path("rebuilt").absolute())
    second = Ledger("rebuilt", **where)
    assert {what: second.export(what).to_csv() for what in before} == before
    assert [viewer_with(link, token, "rebuilt") is None for link in (old_link, new_link)] == [
        True,
        False,
    ]
    register(flat=MANDATE | {"name": "Moved away"})
    again = second.invoice("2026-06", date=DATE, **parties)
    assert again.files == [] and "are lost, and are not rendered again" in again.notes[-1]
    assert second.payments(**parties).table.empty
    assert second.reconcile("s.xml", config="issuer.toml").table.empty
    assert second.export("unmatched").text.tolist() == ["private text"]

    issued, reports = Path("invoices/t/2026-000001.pdf").read_bytes(), Reports("rebuilt", "t", None)
    for content in (issued + b" ", issued):
        with pytest.raises(InputError, match="no longer has the PDF"):
            reports.pdf("2026-000001")
        write("rebuilt/invoices/t/2026-000001.pdf", content)
        second.invoice("2026-06", date=DATE, **parties)
    assert reports.pdf("2026-000001") == issued and second.verify()["documents"] == 2
    public = json.dumps([kafka.records(topic) for topic in ("postings", "control")])
    assert not any(private in public for private in (account(1), "Member 1", "private text"))
