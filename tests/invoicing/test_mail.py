"""In June, anna (with a mandate) and bert each owe 72.00, and the farm is owed 96.00."""

import shutil
import signal
import subprocess
import sys
import tomllib
from contextlib import chdir
from importlib.resources import files
from pathlib import Path
from string import Formatter

import pytest

from harness.banks import Line
from streams.invoicing.mail.message import Email, Mailbox, drafts_of, message_bytes
from streams.services.access import viewer_with
from tests.accounts import club
from tests.cli.driver import export, wattpool, write
from tests.invoicing.mail_server import (
    PASSWORD,
    USER,
    attached,
    body,
    free_port,
    mail_server,
    parsed,
)
from tests.invoicing.office import MANDATE, at, pdf, text_of
from tests.live.certificates import make_certificates
from tests.test_books import run
from wattpool import InputError, Ledger

pytestmark = pytest.mark.filterwarnings("ignore:Session.login_data")
ANNA, BERT, FARM = EVERYONE = [f"{name}@example.org" for name in ("anna", "bert", "farm")]
SENDER, TOKEN = ("--sender", "office@example.org"), "0123456789abcdef"


def register(**changes):
    rows = {address[:4]: {"email": address} for address in EVERYONE}
    rows["anna"] |= MANDATE
    club.register(**{member: row | changes.get(member, {}) for member, row in rows.items()})


@pytest.fixture(scope="module")
def certificates(tmp_path_factory):
    return make_certificates(tmp_path_factory.mktemp("certificates"))


@pytest.fixture(scope="module")
def invoiced(tmp_path_factory):
    with (
        chdir(folder := tmp_path_factory.mktemp("invoiced")),
        pytest.MonkeyPatch.context() as patch,
    ):
        at(patch, "2026-12-01")
        club.june()
        register()
        club.invoice()
    return folder


@pytest.fixture(autouse=True)
def on_the_day_of_issue(in_empty_folder, on_a_fixed_day, invoiced, monkeypatch):
    shutil.copytree(invoiced, ".", dirs_exist_ok=True)
    monkeypatch.setenv("WATTPOOL_SMTP_PASSWORD", PASSWORD)
    monkeypatch.delenv("WATTPOOL_TOKEN", raising=False)
    # Certificates are checked by the system's clock, which this leaves alone.
    at(monkeypatch, "2026-12-01")


@pytest.fixture
def inbox(certificates):
    with mail_server(certificates) as inbox:
        yield inbox


def send(inbox, *options, command="send"):
    return wattpool(command, "out", *club.MEMBERS, *SENDER, *inbox.flags, *options)


def planned(command="send", **options):
    result = getattr(Ledger("out"), command)("register.csv", **{"preview": True} | options)
    return result.table.set_index("member")


def on_record():
    return [row["member"] for row in export("postings") if row["kind"] == "mailed"]


@pytest.mark.parametrize("security", ["starttls", "tls"])
def test_each_member_gets_its_issued_documents_once(certificates, security):
    with mail_server(certificates, security) as inbox:
        options = "--security", security, "--user", USER
        preview = send(inbox, *options, "--preview")
        assert "Would send 3 messages." in preview.out and inbox.logins == on_record() == []
        assert send(inbox, *options).out.endswith("Sent 3 messages.\n")
        assert send(inbox, *options).out == "Sent 0 messages.\n"
    assert inbox.recipients == EVERYONE and inbox.logins == [USER]
    anna, bert, farm = inbox.messages
    assert attached(bert) == {"Member 2 - Invoice 2026-000002.pdf": pdf("2026-000002")}
    assert bert["Subject"] == "Example Energy Community: Invoice 2026-000002"
    assert "72.00 EUR, due on 15 Dec 2026, with the reference RF152026000002" in body(bert)
    assert "We collect 72.00 EUR by direct debit on 15 Dec 2026" in body(anna)
    assert "We will pay you 96.00 EUR" in body(farm)
    assert "please pay" not in body(anna) + body(farm)
    assert club.still_open() == {"anna": "72.00", "bert": "72.00", "farm": "-96.00"}
    assert not any(b"@example.org" in path.read_bytes() for path in Path("out").glob("ledger*"))


@pytest.mark.parametrize(
    ("server", "options", "cause"),
    [
        ({"security": "none"}, (), "does not offer STARTTLS"),
        ({"security": "none"}, ("--security", "none"), "a password is never sent without TLS"),
        ({"certificate": "client"}, (), "certificate is not trusted: IP address mismatch"),
        ({"security": "tls", "certificate": "client"}, ("--security", "tls"), "is not trusted"),
        ({}, ("--security", "tls"), "see that --security suits the port"),
    ],
)
def test_no_password_goes_to_a_server_that_is_not_verified(certificates, server, options, cause):
    with mail_server(certificates, **server) as inbox:
        assert cause in send(inbox, "--user", USER, *options).refusal
    assert inbox.logins == inbox.raw == on_record() == []


def test_an_unknown_authority_and_a_wrong_password_are_refused(inbox):
    without_ca = *club.MEMBERS, *SENDER, *inbox.flags[:4], "--user", USER
    assert "certificate is not trusted" in wattpool("send", "out", *without_ca).refusal
    assert inbox.logins == []
    inbox.password = "Grüße"
    assert "refused the user or the password" in send(inbox, "--user", USER).refusal
    assert send(inbox, "--user", USER, "--password-file", write("p", "Grüße\n")).status == 0
    assert inbox.recipients == EVERYONE


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ((), "name a mail server with --server"),
        (("--server", "127.0.0.1"), "there is no sender"),
        (("--server", "127.0.0.1:25"), "--server: give only a name"),
        (("--eml", "--port", 0), "--port: "),
        (("--eml", "--security", "ssl"), "--security: "),
        (("--eml", "--sender", "a@example.org\nBcc: b@example.org"), "--sender: give one address"),
        (("--eml", "--url", "https://example.org"), "set WATTPOOL_TOKEN"),
        (("--eml", "--url", "example.org"), "--url: give an address"),
        (("--eml", "--since", "June"), "--since: write a date"),
        (("--eml", "--member", "nobody"), "--member: 'nobody' has no document"),
    ],
)
def test_bad_options_send_nothing(options, cause):
    assert cause in club.refusal("send", *club.MEMBERS, *options)


def test_a_server_that_is_down_is_named():
    place = "--server", "127.0.0.1", "--port", free_port()
    assert "cannot connect" in club.refusal("send", *club.MEMBERS, *SENDER, *place)


def test_the_configuration_names_the_server(certificates):
    with mail_server(certificates, "none") as inbox:
        mail = f'server = "127.0.0.1"\nport = {inbox.port}\nsecurity = "none"\n'
        terms = (
            Path("c.toml").read_text().replace("[invoicing]\n", '[invoicing]\nemail = "o@x.test"\n')
        )
        club.do("configure", write("c.toml", f"{terms}\n[invoicing.mail]\n{mail}"))
        club.do("send", *club.MEMBERS)
    assert [message["From"] for message in inbox.messages] == [
        "Example Energy Community <o@x.test>"
    ] * 3


def test_a_refused_address_and_a_missing_one_are_named_and_tried_again(inbox):
    register(farm={"email": ""})
    inbox.on_address = lambda to, _: f"550 <{to}> is unknown" if to == ANNA else None
    first = send(inbox)
    assert first.status == 1 and inbox.recipients == [BERT] and on_record() == ["bert"]
    assert "not sent to 'anna': the server refused the address: 550 <…> is unknown" in first.err
    assert "no e-mail for 'farm': register.csv:4: email: is empty" in first.err
    register()
    inbox.on_address = lambda *_: None
    assert send(inbox).status == 0 and inbox.recipients == [BERT, ANNA, FARM]


def test_a_dropped_connection_is_opened_again(inbox):
    once = [BERT]
    inbox.on_address = lambda to, line: once and to == once[0] and once.pop() and line.abort()
    inbox.on_message = lambda to, line: to == ANNA and line.abort()
    first = send(inbox)
    assert first.status == 1 and "'anna': the connection dropped" in first.err
    assert inbox.recipients == EVERYONE and on_record() == ["bert", "farm"] and not once
    inbox.on_message = lambda *_: None
    assert send(inbox).status == 0 and inbox.recipients[3:] == [ANNA]
    assert inbox.messages[0]["Message-ID"] == inbox.messages[3]["Message-ID"]


@pytest.mark.parametrize(("moment", "twice"), [("on_address", []), ("on_message", [BERT])])
def test_after_a_kill_only_the_message_in_flight_goes_twice(inbox, moment, twice):
    arguments = map(str, ("send", "out", *club.MEMBERS, *SENDER, *inbox.flags))
    code = "from streams.cli.main import main; main()"

    def kill(address, _):
        if address == BERT:
            child.kill()
            child.wait()

    setattr(inbox, moment, kill)
    with subprocess.Popen([sys.executable, "-c", code, *arguments]) as child:
        assert child.wait(120) == -signal.SIGKILL
    setattr(inbox, moment, lambda *_: None)
    assert send(inbox).status == 0
    assert inbox.recipients == [ANNA, *twice, BERT, FARM]
    assert len({message["Message-ID"] for message in inbox.messages}) == 3


def test_what_is_posted_meanwhile_is_taken_in(inbox):
    inbox.on_message = lambda to, _: (
        to == ANNA and Ledger("out").record("paid", "bert", 72) and None
    )
    assert send(inbox).status == 0 and on_record() == ["anna", "bert", "farm"]
    assert "Nothing is open on your account." in body(inbox.messages[1])


def test_two_senders_do_not_both_go_on(inbox):
    inbox.on_message = lambda *_: Ledger("out").send("register.csv", eml=True) and None
    assert send(inbox).status == 0 and inbox.recipients == [ANNA]


@pytest.mark.parametrize(
    "name",
    [
        "A\r\nBcc: other@example.org\r\n\r\n.\r\nB",
        "=?utf-8?q?A=0D=0ABcc:_other@example.org?=",
        '<b>"A" & {B}</b>, <other@example.org>',
        "Müller, Größe; other@example.org\u2028" * 5,
    ],
)
def test_a_name_stays_text_in_headers(name):
    message = Email("0" * 64, Mailbox(name, ANNA), name, "text\n", {})
    content = message_bytes(message, Mailbox(name, BERT), None)
    read = parsed(content)
    assert [one.addr_spec for h in ("To", "From") for one in read[h].addresses] == [ANNA, BERT]
    assert read["Subject"] == " ".join(name.split()) and "Bcc" not in read
    assert read["To"].addresses[0].display_name.replace(" ", "") == "".join(name.split())
    assert content.isascii() and max(map(len, content.split(b"\r\n"))) < 200


def test_a_name_from_the_register_stays_text(inbox):
    register(bert={"name": "<b>{B}</b> &amp;\nBcc: other@example.org"})
    assert send(inbox, "--member", "bert").status == 0
    [message] = inbox.messages
    assert inbox.recipients == [BERT] and "Bcc" not in message
    assert message.get_body().get_content_type() == "text/plain"
    first_line = message.get_body().get_content().splitlines()[0]
    assert first_line == "Dear <b>{B}</b> &amp; Bcc: other@example.org,"


def test_drafts_count_as_sent_and_have_the_link_that_is_in_force():
    ledger, link = Ledger("out"), {"url": "https://example.org/", "token": TOKEN, "eml": True}
    first = ledger.send("register.csv", **link).files
    assert len(first) == 3 and ledger.send("register.csv", **link).files == []
    ledger.links(TOKEN, "https://example.org", revoke="bert")
    [again] = ledger.send("register.csv", member="bert", again=True, **link).files
    assert {*drafts_of("bert", Path("out/mail"))} == {first[1], again}
    old, new = (parsed(path.read_bytes()) for path in (first[1], again))
    assert new["X-Unsent"] == "1" and new["Message-ID"] != old["Message-ID"]
    assert attached(new) == attached(old)
    tokens = [
        body(one).partition("https://example.org/?token=")[2].split()[0] for one in (old, new)
    ]
    assert viewer_with(tokens[0], TOKEN, "out") is None
    assert viewer_with(tokens[1], TOKEN, "out").member == "bert"


def test_e_mail_begins_where_the_treasurer_says(inbox, monkeypatch):
    at(monkeypatch, "2027-04-01")
    run(club.readings("july.csv", "2026-07-31"))
    club.invoice("--date", "2027-04-01", "--accept-estimates", period="2026-07")
    refused = send(inbox)
    assert refused.status == 1 and "say where to begin with --since" in refused.err
    for since in ("2026-Q3", "2026-12-02"):
        preview = send(inbox, "--since", since, "--preview").out
        assert "Would record 3 earlier documents as delivered by hand." in preview
    assert on_record() == inbox.raw == []
    assert send(inbox, "--since", "2026-07").status == send(inbox).status == 0
    assert [[name[-15:] for name in attached(message)] for message in inbox.messages] == [
        [f"2027-00000{n}.pdf"] for n in (1, 2, 3)
    ]
    assert planned(since="2026", again=True).documents["bert"] == "2026-000002 2027-000002"


def test_a_cancelled_document_says_so_and_asks_for_nothing():
    club.invoice("--cancel", "2026-000002")
    text = planned().text["bert"]
    assert "cancelled by 2026-000004" in text and "cancels 2026-000002" in text
    assert "Nothing is open" in text and "please pay" not in text


def test_an_erased_member_gets_nothing():
    club.do("record", "paid", "bert", 72)
    [draft] = Ledger("out").send("register.csv", member="bert", eml=True).files
    club.do("erase", "bert")
    assert not draft.exists()
    assert planned().index.tolist() == ["anna", "farm"]
    with pytest.raises(InputError, match="has been erased"):
        planned(member="bert", again=True)


def test_the_notice_of_a_debit_goes_once_unless_its_run_is_void(inbox):
    send(inbox)
    club.pay("--date", "2026-12-17")
    club.do("payments", "--void", 1)
    assert planned().empty
    club.pay("--date", "2026-12-18")
    assert send(inbox).status == send(inbox).status == 0 and inbox.recipients[3:] == [ANNA]
    [notice] = attached(inbox.messages[3]).values()
    assert "18 Dec 2026" in text_of(notice)
    assert "We collect 72.00 EUR by direct debit on 18 Dec 2026" in body(inbox.messages[3])


def test_a_member_whose_mandate_has_gone_is_asked_to_pay(inbox):
    send(inbox)
    register(anna=dict.fromkeys(MANDATE, ""))
    club.pay()
    assert send(inbox).status == send(inbox).status == 0 and inbox.recipients[3:] == [ANNA]
    assert "please pay 72.00 EUR" in text_of(*attached(inbox.messages[3]).values())


def test_a_notice_that_is_sent_late_gets_a_warning(monkeypatch):
    assert not Ledger("out").send("register.csv", preview=True).notes
    at(monkeypatch, "2026-12-05")
    [warning] = Ledger("out").send("register.csv", preview=True).notes
    assert "14 days' notice" in warning and "2026-12-15" in warning


def test_reminders_go_in_steps_and_begin_again_for_a_new_debt(inbox, monkeypatch):
    def remind(day):
        at(monkeypatch, day)
        before, result = len(inbox.raw), send(inbox, "--days", 10, command="remind")
        assert result.status == 0, result.err
        return [m["Subject"].partition(": ")[2] for m in inbox.messages[before:]], result.err

    assert remind("2026-12-15") == ([], "")
    subjects, warnings = remind("2026-12-16")
    assert subjects == ["Payment reminder"] and "no bank statement" in warnings
    assert "Account statement" in text_of(*attached(inbox.messages[0]).values())
    club.reconcile(club.from_bert(2000), Line(club.DAY.replace(day=16), -100, "fee"))
    assert remind("2026-12-16")[0] == remind("2026-12-25")[0] == []
    assert remind("2026-12-26") == (["Second payment reminder"], "")
    assert "52.00 EUR as overdue" in body(inbox.messages[1])
    assert remind("2027-01-05")[0] == ["Last payment reminder"]
    assert remind("2027-03-01") == (
        [],
        "warning: 'bert' has had its last reminder, and still owes\n",
    )
    club.do("record", "paid", "bert", 52)
    club.do("record", "opening", "bert", 5)
    assert remind("2027-03-02")[0] == ["Payment reminder"]
    assert inbox.recipients == [BERT] * 4 and club.still_open()["bert"] == "5.00"


def test_a_reminder_is_for_a_returned_debit_and_never_for_more_than_is_open(monkeypatch):
    club.pay()
    at(monkeypatch, "2026-12-20")
    assert planned("remind").amount.to_dict() == {"bert": 72}
    club.do("record", "returned", "anna", 72, "--date", "2026-12-18")
    club.do("record", "advance", "bert", 30)
    reminders = planned("remind")
    assert reminders.amount.to_dict() == {"anna": 72, "bert": 42}
    assert "a direct debit that came back on 18 Dec 2026" in reminders.text["anna"]
    club.do("record", "opening", "bert", -42)
    assert planned("remind").index.tolist() == ["anna"]


def test_every_language_has_every_sentence_with_the_same_blanks():
    words = tomllib.loads((files("streams.invoicing") / "words/mail.toml").read_text("utf-8"))
    blanks = {
        language: {
            key: {part[1] for part in Formatter().parse(text)} - {None} for key, text in own.items()
        }
        for language, own in words.items()
    }
    assert blanks == dict.fromkeys(("en", "de", "fr", "it", "es", "nl"), blanks["en"])
    register(anna={"language": "de"}, bert={"language": "nl"}, farm={"language": "it"})
    assert [text.split()[0] for text in planned().text] == ["Guten", "Beste", "Gentile"]
