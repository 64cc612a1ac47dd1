from pathlib import Path

from harness.processes import wait_for
from streams.kafka.tools.sink import run_sink
from tests.cli.driver import in_empty_folder, wattpool  # noqa: F401
from tests.invoicing.mail_server import attached, mail_server
from tests.invoicing.office import DATE, june, register
from tests.live.certificates import make_certificates
from wattpool import Ledger


def test_a_rebuilt_sink_sends_nothing_again(installation, tmp_path):
    kafka, certificates = installation, make_certificates(tmp_path)
    topics = kafka.create_topics(1)
    where = {"bootstrap": kafka.connection.bootstrap, "prefix": kafka.prefix}
    june()
    register(flat={"email": "flat@example.org"}, pv={"email": "pv@example.org"})
    parties = {"members": "register.csv", "config": "issuer.toml"}
    worker, sink = kafka.start_worker(), kafka.start_command("sink", tmp_path / "first")
    flags = [f"--{name}={value}" for name, value in where.items()]
    assert wattpool("replay", "issuer.toml", "june.csv", *flags).status == 0
    wait_for(
        lambda: "final" in wattpool("export", "first", "statements").out, "the sink", [worker, sink]
    )
    Ledger("first", **where).invoice("2026-06", date=DATE, **parties)

    with mail_server(certificates) as inbox:
        how = parties | {"server": "127.0.0.1", "port": inbox.port, "sender": "o@example.org"}
        how |= {"ca_file": certificates / "ca.pem"}
        assert Ledger("first", **where).send(**how).table.status.tolist() == ["sent", "sent"]
        sink.kill()
        run_sink(kafka.connection, topics, "rebuilt", follow=False)
        kafka.start_command("sink", tmp_path / "rebuilt")
        rebuilt = Ledger("rebuilt", **where)
        assert rebuilt.send(**how).table.empty
        [lost] = rebuilt.send(member="flat", again=True, **how).refusals
        assert "2026-000001.pdf is neither in the ledger nor in" in lost
        Path("first/invoices").rename("rebuilt/invoices")
        assert rebuilt.send(member="flat", again=True, **how).refusals == []
    assert inbox.recipients == ["flat@example.org", "pv@example.org", "flat@example.org"]
    assert attached(inbox.messages[2]) == attached(inbox.messages[0])
    public = [kafka.records(topic) for topic in ("postings", "control")]
    assert "mailed" in str(public) and "example.org" not in str(public)
