"""The use cases over a real broker and a sink, beside the same on a folder."""

from pathlib import Path

import pytest

import wattpool as python
from harness.processes import wait_for
from streams.errors import with_flags
from streams.kafka.tools.sink import run_sink
from tests.cli.driver import in_empty_folder, wattpool, write  # noqa: F401
from tests.invoicing.bad_orders import BAD_ORDERS, DOCUMENTS, GOOD_ORDERS, write_inputs
from tests.invoicing.office import PRICED, june, register
from tests.kafka.operating import command
from tests.test_books import TERMS, configure, file, hours

PARTIES = {"members": "register.csv", "config": "issuer.toml"}


def sink_of(kafka):
    return python.Ledger("sink", bootstrap=kafka.connection.bootstrap, prefix=kafka.prefix)


def follow(kafka):
    kafka.wait_until_idle()
    run_sink(kafka.connection, kafka.topics, "sink", follow=False)


def test_bad_orders_are_refused_by_the_workers_as_in_a_folder(installation):
    kafka, readings, folder = installation, write_inputs(), python.Ledger("out")
    kafka.create_topics(1)
    kafka.start_worker()
    folder.run("c.toml", readings)
    folder.configure("issuer.toml")
    assert command(kafka, "replay", "c.toml", readings).status == 0
    assert command(kafka, "configure", "issuer.toml").status == 0
    head, expected = {"community": "t", "type": "invoice"}, []
    for order in GOOD_ORDERS:
        folder.invoice(**PARTIES, **order)
        kafka.send("control", 0, head | order)
    for number, (order, _, _) in enumerate(BAD_ORDERS):
        expected += folder.invoice(**PARTIES, preview=True, **order).refusals
        # A producer's own timestamp counts for nothing.
        kafka.send(("control", "readings")[number % 2], 0, head | order, timestamp_ms=6 * 10**12)
    refused = kafka.wait_for_records("rejected", len(BAD_ORDERS))
    assert sorted(record["reason"] for record in refused) == sorted(expected)
    assert len(kafka.records("invoices")) == DOCUMENTS

    follow(kafka)
    kafka.start_command("sink", Path("sink").resolve())
    for (order, _, _), reason in zip(BAD_ORDERS, expected, strict=True):
        with pytest.raises(python.InputError) as raised:
            sink_of(kafka).invoice(**PARTIES, **order)
        assert (raised.value.code, str(raised.value)) == (
            "not_invoiced",
            f"nothing was issued: {reason}",
        )
    may = sink_of(kafka).invoice("2026-05", **PARTIES, preview=True)
    assert any("sharing.internal_price is 0.12, not 0.2" in with_flags(note) for note in may.notes)
    assert sink_of(kafka).verify()["documents"] == DOCUMENTS


def test_waiting_makes_a_month_final_and_a_sink_verifies_its_files(installation):
    kafka = installation
    june(PRICED + "final_after_days = 20\n")
    register()
    kafka.create_topics(1)
    kafka.start_worker()
    assert command(kafka, "replay", "c.toml", "june.csv").status == 0
    kafka.wait_for_records("statements", 2)
    follow(kafka)
    kafka.start_command("sink", Path("sink").resolve())
    result = sink_of(kafka).invoice("2026-06", **PARTIES)
    assert result.table.gross.tolist() == [5.76, -3.60]
    assert sink_of(kafka).verify()["documents"] == 2
    result.files[0].write_bytes(b"spoilt")
    with pytest.raises(python.CheckFailedError, match="differs from the issued PDF's"):
        sink_of(kafka).verify()


def test_files_are_withdrawn_and_terms_changed_as_in_a_folder(installation):
    kafka, folder = installation, python.Ledger("out")
    spot = TERMS.replace("0.3", '{ series = "spot" }')
    configure("a", "b", terms=spot + "sharing_fee = 0.01\n")
    Path("c.toml").rename("dearer.toml")
    configure("a", "b", terms=spot)
    good = file("good.csv", hours("a", "2026-06-29", 60), hours("b", "2026-06-29", 60, "0,2"))
    bad = file("bad.csv", hours("a", "2026-06-30", 48, "5,0"))
    prices, typo = (
        write(name, f"start,end,spot\n2026-06-{first}T00:00Z,2026-07-05T00:00Z,{price}\n")
        for name, first, price in (("prices.csv", 29, 0.3), ("typo.csv", 30, 3))
    )
    kafka.create_topics(2)
    kafka.start_worker()
    assert command(kafka, "replay", "c.toml", good, "--prices", prices).status == 0
    assert command(kafka, "replay", "c.toml", bad, "--prices", typo).status == 0
    live = {"community": "t", "meter": "a", "start": "2026-06-30T05:00Z", "import_wh": 7000}
    kafka.send("readings", kafka.topics.home("t"), live | {"export_wh": 0})
    kafka.wait_for_records("restatements", 1)
    follow(kafka)
    sink, before = sink_of(kafka), len(kafka.records("control"))
    assert sink.withdraw([bad, typo], dry_run=True).table.after.sum() < 20
    assert len(sink.configure("dearer.toml", restate=True, dry_run=True).table)
    assert len(kafka.records("control")) == before
    assert "Withdrew bad.csv, typo.csv" in command(kafka, "withdraw", "sink", bad, typo).out
    sink.configure("dearer.toml", restate=True)
    correction = file("live.csv", hours("a", "2026-06-30T05:00", 1, "7,0"))
    folder.run("dearer.toml", [good, correction], prices=prices)

    def owed(ledger):
        return ledger.export("statements").groupby("member").amount.sum().round(2).to_dict()

    wait_for(lambda: follow(kafka) or owed(sink) == owed(folder), "the withdrawal")
    assert sink.verify()["restatements"] == 3
    assert "Published 48 readings" in command(kafka, "replay", "dearer.toml", bad).out
    leap = file("leap.csv", hours("a b", "2126-07-03", 48))
    assert "leap from 2026-07-01" in command(kafka, "replay", "dearer.toml", leap).refusal
