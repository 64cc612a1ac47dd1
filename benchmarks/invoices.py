"""A thousand members' documents against the PDF library alone, and reconciling their payments."""

import pickle
import shutil
import sys
import time
from datetime import date, datetime, timedelta
from pathlib import Path
from random import Random
from tempfile import TemporaryDirectory

import wattpool
from benchmarks.embedded import GB, compared, cost_of
from benchmarks.table import Row, print_table
from benchmarks.usage import parser_for
from harness.banks import OWN, Line, camt
from harness.processes import WATTPOOL
from harness.registers import account, issuer_table, register_rows, register_text
from settlement.billing.members.open_items import OpenItems
from streams.inputs.config_file import read_config
from streams.inputs.register import read_register
from streams.invoicing.pdf import page_data
from streams.invoicing.references import payment_reference
from streams.invoicing.rendering import invoice_views, with_charts
from streams.ledger.communities import find_community
from streams.ledger.database import reading
from streams.ledger.invoices import invoice_records

MEMBERS = [f"m{number:04}" for number in range(1000)]
TERMS = """id = "large"
timezone = "UTC"
currency = "EUR"
interval_minutes = 60
tariff = { import_price = 0.3, export_price = 0.1 }
sharing = { allocation = "dynamic", rule = "price", internal_price = 0.2 }
billing = { vat_rate = 0.2, sales_vat_rate = 0, monthly_fee = 1 }
"""
# It gets the same pages ready-made, with their codes and XML, and writes each as PDF/A-3.
TYPST_ALONE = """
import json, pickle, sys, typst
from pathlib import Path
folder = Path(sys.argv[1])
compiler = typst.Compiler(sys.argv[2])
options = {"pdf_standards": "a-3b", "pdf_tags": False, "timestamp": 0}
for number, page in enumerate(pickle.loads((folder / "pages").read_bytes())):
    inputs = {"page": json.dumps(page)}
    output = folder / f"{number}.pdf"
    compiler.compile(output=output, sys_inputs=inputs, **options)
"""


def write_june(folder: Path) -> None:
    """Generated. A fifth of the members have PV, and half have a mandate."""
    random, first = Random(0), datetime(2026, 6, 1)
    (folder / "c.toml").write_text(
        TERMS + issuer_table() + "".join(f'[[members]]\nid = "{m}"\n' for m in MEMBERS)
    )
    with (folder / "r.csv").open("w") as rows:
        rows.write("meter,start,import_wh,export_wh\n")
        for hour in range(720):
            start, sunny = f"{first + timedelta(hours=hour):%Y-%m-%dT%H:%M}Z", 8 <= hour % 24 < 18
            for number, member in enumerate(MEMBERS):
                wh = random.randrange(900)
                flows = f"0,{4 * wh}" if sunny and number % 5 == 0 else f"{wh},0"
                rows.write(f"{member},{start},{flows}\n")
    mandates = {m: {"mandate": m, "mandate_date": "2026-01-01"} for m in MEMBERS[::2]}
    (folder / "register.csv").write_text(register_text(register_rows(MEMBERS, **mandates)))


def write_pages(folder: Path) -> int:
    register = read_register(folder / "register.csv", read_config(folder / "c.toml").invoicing)
    with reading(folder / "out") as database:
        documents = invoice_records(database)
        views, _ = invoice_views(documents, register, 14, OpenItems.of(documents, []))
        views = with_charts(views, database, find_community(database, None))
    (folder / "pages").write_bytes(pickle.dumps(list(map(page_data, views))))
    return len(views)


def reconciling_s(folder: Path, count: int) -> float:
    """Time a statement of part payments, payments known only by IBAN, and strangers' money."""
    random, lines = Random(count), []
    with reading(folder / "out") as database:
        documents = [
            document for document in invoice_records(database) if document.gross_micros > 0
        ]
    for number in range(count):
        document, day = documents[number % len(documents)], date.today() + timedelta(number % 28)
        iban, cents = account(MEMBERS.index(document.member) + 1), document.gross_micros // 10_000
        part = Line(day, random.randrange(1, 99), payment_reference(document.number, OWN), iban)
        lines.append(
            random.choice([part, Line(day, cents, "energy", iban), Line(day, 1000, "gift")])
        )
        lines[-1].bank_id = str(number)
    (folder / "statement.xml").write_text(camt(lines, 0))
    copy = shutil.copytree(
        folder / "out", folder / f"out-{count}", ignore=shutil.ignore_patterns("*.pdf")
    )
    started = time.process_time()
    wattpool.Ledger(copy).reconcile(folder / "statement.xml", members=folder / "register.csv")
    return time.process_time() - started


def measure() -> list[Row]:
    with TemporaryDirectory() as name:
        folder = Path(name)
        write_june(folder)
        cost_of(*WATTPOOL, "run", folder / "c.toml", folder / "r.csv", "--out", folder / "out")
        register = "--members", folder / "register.csv"
        ours = cost_of(*WATTPOOL, "invoice", folder / "out", "--period=2026-06", *register)
        pages = write_pages(folder)
        template = Path(__file__).parents[1] / "streams/invoicing/templates/page.typ"
        alone = cost_of(sys.executable, "-c", TYPST_ALONE, folder, template)
        _, few_s, many_s = (reconciling_s(folder, count) for count in (10, 1000, 10_000))
    what = f"`invoice` for 1,000 members, against Typst alone on its {pages:,} pages"
    return [
        compared(what, ours.seconds, alone.seconds, "s", 2),
        compared("Its peak memory", ours.peak_mb, GB, "MB", 1),
        compared("Reconciling 10,000 bank lines, against 1,000", many_s, few_s, "s", 12),
    ]


if __name__ == "__main__":
    parser_for(__doc__).parse_args()
    print_table(measure())
