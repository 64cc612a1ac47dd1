"""The journal, the year's end and the account statements."""

from collections import Counter
from decimal import Decimal
from pathlib import Path

from beancount import loader

from harness.banks import Line, camt
from tests.accounts.club import (
    DAY,
    MEMBERS,
    do,
    first_run,
    from_bert,
    invoice,
    june,
    readings,
    register,
    text,
)
from tests.cli.driver import export, table, write
from tests.invoicing.office import at
from tests.test_books import run
from tests.web.test_api import SECRET, visitor

# anna and bert each buy 3.00 an hour, and the farm sells 4.00. VAT on purchases falls at noon.
VAT = """\
[billing]
vat_rate = 0.2
sales_vat_rate = 0.13
[[changes]]
from = 2026-06-30T12:00:00Z
billing = { vat_rate = 0.1 }
"""


def sums(rows):
    totals = Counter()
    for row in rows:
        totals[row["account"]] += Decimal(row["debit"] or 0) - Decimal(row["credit"] or 0)
    return {name: str(amount) for name, amount in totals.items() if amount}


def packed(name, year=2026):
    rows = table(Path(f"out/year-end/{year}/{name}.csv").read_text())
    return [" ".join(list(row.values())[:-1]) for row in rows]


def test_each_rate_of_vat_goes_to_its_own_account_also_when_it_changes_within_a_month():
    june(terms=VAT)
    register(farm={"tax_number": "1"})
    invoice()
    assert [row["gross"] for row in export("invoices")] == ["82.80", "82.80", "-108.48"]
    assert [row["due"] for row in export("statements")] == ["82.80", "82.80", "-108.48"]
    assert sums(export("journal")) == {
        "assets:members": "57.12",
        "income:energy": "-144.00",
        "expenses:energy": "96.00",
        "liabilities:vat:20": "-14.40",
        "liabilities:vat:10": "-7.20",
        "assets:input-vat:13": "12.48",
    }
    do("year-end", 2026)
    assert packed("vat") == [
        "2026-12 2026-06 assets:input-vat:13 -96.00 -12.48",
        "2026-12 2026-06 liabilities:vat:10 72.00 7.20",
        "2026-12 2026-06 liabilities:vat:20 72.00 14.40",
    ]


def test_the_year_is_taken_by_date_and_by_what_it_is_for(monkeypatch):
    at(monkeypatch, "2027-02-01")
    june()
    invoice()
    run(readings("fix.csv", anna=10), readings("july.csv", "2026-07-31"))
    invoice("--accept-estimates", "--date", "2027-01-05", period="2026-07")
    do("record", "paid", "bert", "50", "--date", "2026-12-20")
    january = table(do("export", "journal", "--period", "2027-Q1").out)
    annas = {
        (r["period"], r["debit"], r["credit"])
        for r in january
        if (r["member"], r["account"]) == ("anna", "income:energy")
    }
    assert annas == {("2026-06", "36.00", ""), ("2026-07", "", "72.00")}
    assert len(january) + len(table(do("export", "journal", "--period", "2026").out)) == len(
        export("journal")
    )
    do("year-end", 2026, *MEMBERS)
    assert packed("income-and-expenses") == [
        "income:energy 144.00 252.00",
        "expenses:energy -96.00 -168.00",
        "result 48.00 84.00",
    ]
    assert packed("balances") == [
        "assets:bank  0.00 50.00",
        "assets:members anna 0.00 72.00",
        "assets:members bert 0.00 22.00",
        "assets:members farm 0.00 -96.00",
    ]
    assert len(list(Path("out/year-end/2026/invoices").iterdir())) == 3
    assert "Total, owed by you 22.00 EUR" in text("year-end/2026/accounts/account-bert.pdf")
    do("accounts", *MEMBERS, "--member", "bert", "--period", "2027")
    assert "Brought forward 22.00 Invoice 2027-000002 5 Jan 2027 72.00 94.00" in text(
        "accounts/account-bert.pdf"
    )


def test_beancount_takes_the_journal_and_holds_it_to_the_banks_balance():
    day, _, batch = first_run()
    year = day.year + 1
    do("reconcile", write("1", camt([from_bert()], 100_000)))
    do("reconcile", write("3", camt([Line(day, 7200, batch=batch)], 106_000)))
    assert "statement may be missing" in do("year-end", year).err
    [error] = loader.load_string(Path(f"out/year-end/{year}/journal.beancount").read_text())[1]
    assert "Balance failed" in error.message
    do("reconcile", write("2", camt([Line(DAY.replace(day=11), -1200)], 107_200)))
    assert "still unmatched: 1" in do("year-end", year).err
    assert loader.load_string(Path(f"out/year-end/{year}/journal.beancount").read_text())[1] == []
    assert sums(export("journal"))["assets:bank"] == "1132.00"


def test_a_members_page_and_the_api_show_what_is_open():
    first_run()
    do("record", "paid", "bert", "50")
    operator = visitor(SECRET)
    assert operator.get("/api/balances").json() == {"anna": 0, "bert": 22_000_000, "farm": 0}
    pages = [operator.get("/member", params={"member": name}).text for name in ("anna", "bert")]
    assert "Nothing is open" in pages[0] and "You owe the community 22.00\xa0EUR" in pages[1]
