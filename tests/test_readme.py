from pathlib import Path

from streams.embedded.demo import write_demo
from streams.embedded.run import settle_delivery
from streams.inputs.delivery import open_delivery
from streams.ledger.database import reading
from streams.ledger.queries import billing_records
from tests.scenario import at

README = Path(__file__).parent.parent / "README.md"


def test_the_worked_bill_is_the_demos(tmp_path):
    config, readings = write_demo(tmp_path)
    with open_delivery(config, [readings], [], []) as delivery:
        settle_delivery(delivery, tmp_path)
    start_s = int(at("2026-06-15T10:00+02:00").timestamp())
    with reading(tmp_path) as ledger:
        bills = {bill["member"]: bill for bill in billing_records(ledger, start_s, start_s + 1)}
    rows = [line for line in README.read_text().splitlines() if line.startswith("| elm-")]
    assert len(rows) == 2
    for row in rows:
        bill = bills[row.split()[1]]
        money = (
            bill[f"{name}_micros"] / 1e6 for name in ("solo", "grid", "fee", "transfer", "amount")
        )
        net = (bill["consumed_wh"] - bill["produced_wh"]) / 1000
        assert row.split()[3::2] == [f"{net:.3f}", *(f"{figure:.6f}" for figure in money)]
