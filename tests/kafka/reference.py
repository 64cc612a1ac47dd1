"""What the embedded runner makes of some files: the standard that Kafka's records must meet."""

import json
from dataclasses import dataclass
from pathlib import Path

from streams.inputs.delivery import open_delivery
from streams.ledger.database import reading
from streams.ledger.queries import billing_records
from streams.services.backends import DeliveryOptions, FolderBackend


@dataclass
class Reference:
    config: Path
    readings: Path
    bills: list
    statements: list  # every revision

    @classmethod
    def settle(cls, config, readings, folder, forecasts=()):
        with open_delivery(config, [readings], forecasts, []) as delivery:
            FolderBackend(folder).deliver(delivery, DeliveryOptions())
        with reading(folder) as database:
            rows = database.execute("SELECT record FROM statements")
            statements = [json.loads(record) for (record,) in rows]
            return cls(config, readings, list(billing_records(database)), statements)

    def assert_matched_by(self, installation):
        """Every field of every record, each once. Returns the bills in the topic's order."""
        installation.wait_until_idle()
        statements = installation.wait_for_records("statements", len(self.statements))
        bills = installation.wait_for_records("billing", len(self.bills))
        assert_same(bills, self.bills)
        assert_same(statements, self.statements)
        assert installation.records("rejected") == []
        return bills


def assert_same(found, expected):
    """Record by record, since pytest would take minutes to describe two long lists' difference."""
    pairs = zip(*(sorted(side, key=lambda r: r["id"]) for side in (found, expected)), strict=False)
    for one, other in pairs:
        assert one == other, f"{one} differs from {other}"
    counts = len(found), len(expected)
    assert counts[0] == counts[1], counts
