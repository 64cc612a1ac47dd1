"""The console over a sink's ledger in PostgreSQL, with a treasurer's token."""

from pathlib import Path

from harness.processes import wait_for
from streams.services.access import members_token
from streams.web.console.routing import ACTIONS
from tests.accounts import club
from tests.cli.driver import export, wattpool, write
from tests.console.driver import SECRET, Console
from tests.console.test_browser import OWN
from tests.kafka.conftest import bootstrap, installation, own_broker  # noqa: F401
from tests.services import local_postgres
from tests.web.test_api import WITHOUT_DATA, paths_of


def test_a_treasurer_keeps_its_own_books_and_reaches_no_other(installation):  # noqa: F811
    kafka = installation
    kafka.create_topics(1)
    where = {"bootstrap": kafka.connection.bootstrap, "prefix": kafka.prefix}
    flags = [f"--{name}={value}" for name, value in where.items()]
    club.june()
    write("oak.toml", Path("c.toml").read_text().replace('id = "t"', 'id = "oak"'))
    with local_postgres() as server:
        ledger = server.address("postgres")
        running = [kafka.start_worker(), kafka.start_command("sink", ledger)]

        def wait_for_export(table, words, community="t"):
            arguments = "export", ledger, table, "--community", community
            wait_for(lambda: words in wattpool(*arguments).out, table, running)

        assert wattpool("replay", "oak.toml", "june.csv", *flags).status == 0
        assert wattpool("replay", "c.toml", club.readings("first.csv", anna=10), *flags).status == 0
        for community in ("oak", "t"):
            wait_for_export("statements", "final", community)
        console = Console(ledger, members_token(SECRET, "t", None))  # it finds the sink's brokers
        assert console.to_do() == ["The file with the terms is not here"]
        console.open("terms").submit("write-terms")
        console.open("details").submit("save-details", name="Example", country="AT", **OWN)
        console.open("members").submit("upload-register", register=Path("register.csv"))
        assert console.to_do()[0] == "Invoice June 2026"
        change = {"from": "2026-08-01", "internal_price": "0.2"}
        console.open("terms").submit("add-change", **change).confirm()
        assert "0.2" in Path("communities/t/community.toml").read_text()

        preview = console.open("readings").submit("import", readings=Path("june.csv"))
        assert preview.rows("changes") == [["June 2026", "2", "36.00", "-24.00"]]
        assert "handed to the workers" in preview.confirm()
        wait_for_export("restatements", "anna")
        kafka.wait_until_idle()
        console.open("invoices").submit("issue").confirm()
        run = console.open("payments").submit("pay").confirm()
        assert b"72.00" in run.download("0001-debits.xml")
        assert console.open("accounts").rows("balances")[1][:2] == ["Member 2", "72.00"]
        assert "all agree" in console.open("backups").submit("verify")
        assert "wattpool:wattpool" not in console.open("download", backup=1).answer.text

        open_to_all = {*WITHOUT_DATA, "/console.js", "/sign-in", "/sign-out"}
        for route in set(paths_of(console.app)) - open_to_all:
            method = "POST" if route[1:] in ACTIONS else "GET"
            answer = console.client.request(method, route, params={"community": "oak"})
            assert answer.status_code == 403, route
        other = Console(app=console.app, token=members_token(SECRET, "oak", None))
        assert other.client.get(run.answer.url).status_code == 404
        assert other.open("download", folder="payments", name="0001-debits.xml").status == 404
        operator = Console(app=console.app).open()
        assert "What needs doing" in operator.follow("oak")
        assert [row["community"] for row in export("invoices", ledger)] == ["t"] * 3
