"""A thousand members' documents, against the PDF library alone on as many pages."""

import pickle
import sys
from datetime import datetime, timedelta
from pathlib import Path
from random import Random
from tempfile import TemporaryDirectory

from benchmarks.embedded import GB, compared, cost_of
from benchmarks.table import Row, print_table
from benchmarks.usage import parser_for
from harness.processes import WATTPOOL
from harness.registers import issuer_table, register_rows, register_text
from streams.inputs.config_file import read_config
from streams.inputs.register import read_register
from streams.invoicing.pdf import page_data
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
        views, _ = invoice_views(invoice_records(database), register, 14, {})
        views = with_charts(views, database, find_community(database, None))
    (folder / "pages").write_bytes(pickle.dumps(list(map(page_data, views))))
    return len(views)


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
    what = f"`invoice` for 1,000 members, against Typst alone on its {pages:,} pages"
    return [
        compared(what, ours.seconds, alone.seconds, "s", 2),
        compared("Its peak memory", ours.peak_mb, GB, "MB", 1),
    ]


if __name__ == "__main__":
    parser_for(__doc__).parse_args()
    print_table(measure())
