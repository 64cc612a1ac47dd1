"""A folder of configurations, scheduled terms, and a community that leaves, on a real broker."""

import sqlite3
from contextlib import closing
from pathlib import Path

import orjson

from harness.processes import wait_for
from streams.kafka.client.log import open_log
from streams.kafka.client.topics import STAGE_INPUTS, state_topic
from streams.kafka.tools.sink import run_sink
from streams.services import deliveries
from streams.services.kafka_backend import KafkaBackend
from streams.services.location import Location
from streams.services.terms import KeyChange
from tests.cli.driver import in_empty_folder, wattpool, write  # noqa: F401
from tests.invoicing.office import DATE, MANDATE, june, register, values
from tests.kafka.in_memory import Partition
from tests.kafka.operating import command, kwh_each, publish, terms
from tests.kafka.test_recovery import beside
from tests.test_books import TERMS, configure, file, hours
from wattpool import Ledger

PARTIES = {"members": "register.csv", "config": "issuer.toml"}


def toml(name, price=0.3, members="ab", zone="UTC"):
    head = f'id = "{name}"\ntimezone = "{zone}"\ncurrency = "EUR"\ninterval_minutes = 60\n'
    tariff = f"[tariff]\nimport_price = {price}\nexport_price = 0.1\n"
    return head + tariff + "".join(f'[[members]]\nid = "{member}"\n' for member in members)


def wait_for_scheduled(kafka, community, count):
    backend = KafkaBackend(Location(None, None, kafka.connection.bootstrap, kafka.prefix))

    def scheduled():
        return backend.standing_terms([community])[community].scheduled

    wait_for(lambda: len(scheduled()) == count, "the scheduled terms", kafka.workers)


def state_keys(kafka, community):
    """By stage, the keys that compaction will leave."""
    found = {stage: {} for stage in STAGE_INPUTS}
    with open_log(kafka.connection) as log:
        for stage, values_by_key in found.items():
            for one in log.all_of(kafka.topics.place(state_topic(stage), 0)):
                if one.key.startswith(b"[") and (key := orjson.loads(one.key))[0] == community:
                    values_by_key[tuple(key[1:])] = one.value
    return [{key for (key, _), value in own.items() if value} for own in found.values()]


def tables_naming(path, community):
    with closing(sqlite3.connect(path)) as database:
        query = (
            "SELECT m.name FROM sqlite_master m, pragma_table_info(m.name) c "
            "WHERE c.name = 'community'"
        )
        return [
            table
            for (table,) in database.execute(query).fetchall()
            if database.execute(
                f"SELECT 1 FROM {table} WHERE community = ?", [community]
            ).fetchall()
        ]


def test_a_ledger_lists_the_changes_as_data():
    configure("a", "b")
    wattpool("configure", "out", "c.toml")
    configure("a\nmax_power_kw = 9", "c", terms=TERMS.replace("0.3", "0.4"))
    options = deliveries.DeliveryOptions(dry_run=True)
    changes = deliveries.configure(Location("out"), "c.toml", options).terms.changes
    assert changes[:2] == [
        KeyChange(None, "tariff.import_price", 0.3, 0.4),
        KeyChange("a", "max_power_kw", None, 9),
    ]
    assert list(map(str, changes[2:])) == ["member 'b' is deleted", "member 'c' is added"]
    assert "is for Kafka" in wattpool("configure", "out", ".").refusal


def test_a_community_is_removed_in_the_middle_of_its_work():
    with closing(Partition()) as partition:
        for name in ("elm", "fir"):
            partition.consume("control", terms(name))
            partition.consume("readings", kwh_each(name, range(48)) | {"delivery": "d"})
            partition.consume("readings", {"community": name, "type": "flush", "delivery": "d"})
        assert partition.checkpoints["intake"].parked == 2
        partition.consume("control", {"community": "elm", "type": "remove", "confirm": "elm"})
        partition.restart()
        partition.finish()
        assert [copy.keys_of("elm") for copy in partition.copies.values()] == [["removed"]] * 4
        assert [bill["community"] for bill in partition.records["billing"]] == ["fir"] * 96


def test_a_folder_is_checked_whole_and_only_what_changed_is_published(installation):
    kafka = installation
    kafka.create_topics(2)
    Path("all").mkdir()
    for name in ("elm", "fir", "oak"):
        write(f"all/{name}.toml", toml(name))
    assert "Published 3 configurations" in command(kafka, "configure", "all").out
    assert "Published 0 configurations" in command(kafka, "configure", "all").out
    kafka.start_worker()
    for start in ("2026-03-01T01:00Z", "2026-03-01T02:00Z"):
        publish(kafka, terms("elm", 0.5 + start.count("02:") / 10) | {"effective_from": start})
    wait_for_scheduled(kafka, "elm", 2)

    write("all/elm.toml", toml("elm", 0.4, "abc"))
    write("all/fir.toml", toml("fir", zone="Europe/Vienna"))
    write("all/copy.toml", toml("oak"))
    write("all/bad.toml", toml("yew", '"dear"'))
    refused = command(kafka, "configure", "all")
    for words in ("bad.toml:6", "fir.toml: timezone", "'oak', and so has all/copy.toml"):
        assert refused.status == 2 and words in refused.err
    for name in ("fir", "copy", "bad"):
        Path(f"all/{name}.toml").unlink()
    preview = command(kafka, "configure", "all", "--dry-run")
    assert "  tariff.import_price: 0.3 becomes 0.4\n  member 'c' is added\n" in preview.out
    assert "will override this edit: tariff.import_price: 0.4 becomes 0.5" in preview.err
    assert len(kafka.records("control")) == 5
    assert "1 configuration, and left out 1" in command(kafka, "configure", "all").out

    assert "no terms are scheduled" in command(kafka, "unschedule", "oak").refusal
    withdrawn = command(kafka, "unschedule", "elm", "--effective-from", "2026-03-01T01:00")
    assert "2026-03-01T01:00:00Z" in withdrawn.out
    wait_for_scheduled(kafka, "elm", 1)
    march = file("march.csv", hours("a b c", "2026-03-01", 3))
    assert command(kafka, "replay", "all/elm.toml", march).status == 0
    bills = kafka.wait_for_records("billing", 9)
    assert [b["amount_micros"] for b in bills if b["member"] == "c"] == [400_000, 400_000, 600_000]


def test_a_community_goes_on_in_a_folder_and_is_removed_while_another_runs(installation):
    kafka, day = installation, {"date": DATE} | PARTIES
    kafka.create_topics(1)
    june()
    register(flat=MANDATE)
    worker, follower = kafka.start_worker(), kafka.start_command("sink", Path("sink").resolve())
    publish(kafka, terms("fir"), kwh_each("fir", range(2)))
    assert command(kafka, "replay", "issuer.toml", "june.csv").status == 0
    wait_for(lambda: "final" in wattpool("export", "sink", "statements", "--community=t").out, "it")
    sink = Ledger("sink", community="t", bootstrap=kafka.connection.bootstrap, prefix=kafka.prefix)
    issued = sink.invoice("2026-06", **day).files
    assert command(kafka, "extract", "sink", "t", "--out", "early").status == 0
    sink.payments(**PARTIES)
    assert "no community 'yew'" in command(kafka, "extract", "sink", "yew", "--out=own").refusal
    assert "2 documents" in command(kafka, "extract", "sink", "t", "--out", "own").out
    assert "a ledger already" in command(kafka, "extract", "sink", "t", "--out=own").refusal

    assert command(kafka, "extract", "sink", "fir", "--out", "live").status == 0
    assert Ledger("live").verify()["bills"] == 4

    def remove(*flags):
        return command(kafka, "remove", "sink", "t", *flags)

    published = len(kafka.records("control"))
    assert "48 bills" in remove("--extracted=own").out
    assert "and not 't'" in remove("--confirm=fir", "--extracted=own").refusal
    assert "wattpool extract" in remove("--confirm=t").refusal
    assert "early: lacks" in remove("--confirm=t", "--extracted=early").refusal
    assert len(kafka.records("control")) == published
    kafka.send("readings", 0, {"community": "t", "type": "remove", "confirm": "t"})
    assert kafka.wait_for_records("rejected", 1)[0]["code"] == "invalid"
    assert remove("--confirm=t", "--extracted=own").status == 0
    publish(kafka, terms("t"), kwh_each("t", [0]), kwh_each("fir", [2]))
    later = kafka.wait_for_records("rejected", 4)[1:]
    assert all("'t' has been removed" in record["reason"] for record in later)
    assert "has been removed" in command(kafka, "configure", "issuer.toml").refusal
    assert kafka.wait_for_records("billing", 48 + 6)[-1]["community"] == "fir"
    kafka.wait_until_idle()
    assert state_keys(kafka, "t") == [{"removed"}] * 4
    worker.kill()
    follower.kill()
    for copy in kafka.folder.rglob("*-0.*.sqlite"):
        with closing(sqlite3.connect(copy)) as database:
            rows = database.execute("SELECT key FROM records WHERE community = 't'")
            assert rows.fetchall() == [("removed",)]
    for ledger in ("sink", "fresh"):
        run_sink(kafka.connection, kafka.topics, ledger, follow=False)
        assert tables_naming(f"{ledger}/ledger.sqlite", "t") == []
        assert Ledger(ledger, bootstrap=kafka.connection.bootstrap).verify()["bills"] == 6

    with beside(kafka, "new", 1) as new:
        assert command(kafka, "rebuild", new.prefix, "--ledger=sink").status == 0
        assert {message["community"] for message in new.records("history")} == {"fir"}
        assert "has been removed" in command(new, "configure", "issuer.toml").refusal
        new.start_worker()
        publish(new, kwh_each("fir", [3]))
        new.wait_for_records("billing", 8)
        run_sink(new.connection, new.topics, "sink", follow=False)
        assert Ledger("sink", bootstrap=new.connection.bootstrap).verify()["bills"] == 8

    own = Ledger("own")
    assert own.verify()["documents"] == 2
    assert [Path("own/invoices", path.name).read_bytes() for path in issued] == [
        path.read_bytes() for path in issued
    ]
    assert own.payments(**PARTIES).files == []
    july = file("july.csv", hours("flat", "2026-07-01", 744), hours("pv", "2026-07-01", 744, "0,2"))
    again = wattpool("run", "issuer.toml", "june.csv", july, "--out", "own")
    assert "already in the ledger: june.csv" in again.out + again.err
    assert own.invoice("2026-07", **day).table.number.tolist() == ["2026-000003", "2026-000004"]
    own.payments(**PARTIES)
    debits = Path("own/payments/0002-debits.xml").read_bytes()
    assert values(debits, "InstdAmt") == ["178.56"]  # 744 kWh at 0.20, and 20 % of VAT
    assert own.verify()["documents"] == 4
