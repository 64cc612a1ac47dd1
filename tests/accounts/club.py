"""A June in which anna and bert each owe 72.00, and the farm is owed 96.00."""

from datetime import date
from pathlib import Path

from harness.banks import Line, camt
from harness.registers import account, issuer_table, register_rows, register_text
from tests.cli.driver import export, wattpool, write
from tests.invoicing.office import MANDATE, text_of, values
from tests.invoicing.test_payments import paid
from tests.test_books import TERMS, configure, file, hours, run

SHARING = '[sharing]\nallocation = "dynamic"\nrule = "price"\n'
SHARING += "internal_price = 0.15\nproducer_price = 0.10\n"
ANNA, BERT, FARM = map(account, (1, 2, 3))
MEMBERS, DAY = ("--members", "register.csv"), date(2026, 12, 10)
FIRST_RUN = {"0001-debits": {ANNA: "72.00"}, "0001-transfers": {FARM: "96.00"}}
BERTS_REFERENCE = "RF152026000002"


def readings(name="june.csv", day="2026-06-30", anna=20):
    flows = {"anna": f"{anna},0", "bert": "20,0", "farm": "0,60"}
    return file(name, *(hours(meter, day, 24, kwh) for meter, kwh in flows.items()))


def register(members=("anna", "bert", "farm"), **changes):
    """Only anna has a mandate."""
    rows = register_rows(("anna", "bert", "farm"), **{"anna": MANDATE} | changes)
    write("register.csv", register_text([row for row in rows if row["member"] in members]))


def june(*members, terms=""):
    configure(*members or ("anna", "bert", "farm"), terms=TERMS + SHARING + terms + issuer_table())
    register()
    run(readings())


def do(command, *arguments):
    result = wattpool(command, "out", *arguments)
    assert result.status == 0, result.err
    return result


def refusal(command, *arguments):
    before = export("postings")
    message = wattpool(command, "out", *arguments).refusal
    assert export("postings") == before
    return message


def invoice(*options, period="2026-06"):
    task = [] if "--cancel" in options else ["--period", period]
    dated = [] if "--date" in options else ["--date", "2026-12-01"]
    return do("invoice", *MEMBERS, *task, *dated, *options)


def pay(*options):
    return do("payments", *MEMBERS, *options)


def invoiced_june():
    june()
    invoice()


def first_run():
    """Returns the run's day, and the ids of anna's debit and of its file."""
    invoiced_june()
    pay()
    assert paid() == FIRST_RUN
    xml = Path("out/payments/0001-debits.xml").read_bytes()
    day, *ids = (values(xml, name)[0] for name in ("ReqdColltnDt", "EndToEndId", "PmtInfId"))
    return date.fromisoformat(day), *ids


def still_open():
    assert do("verify").status == 0
    return {row["member"]: row["open"] for row in export("balances") if float(row["open"])}


def reconcile(*lines, writer=camt, options=MEMBERS):
    return do("reconcile", write("statement", writer(list(lines))), *options)


def from_bert(cents=7200, text=BERTS_REFERENCE, day=DAY, **more):
    return Line(day, cents, text, **{"iban": BERT, "name": "Member 2"} | more)


def text(path):
    return text_of(Path("out", path).read_bytes())
