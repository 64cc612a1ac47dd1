"""A community's files out of order, and what the stages in one process make of them."""

import json
from collections import defaultdict
from datetime import UTC, datetime, timedelta
from random import Random

from settlement.model.inputs import Restate
from settlement.model.messages import ReadingMessage
from settlement.pipeline import memory_stores, process
from streams.inputs.delivery import open_delivery
from streams.wire.events import Origin, event_of, json_bytes

TERMS = """
id = "elm"
timezone = "UTC"
currency = "EUR"
interval_minutes = 60
tariff = {{ import_price = {price}, export_price = 0.1 }}
members = [
    {{ id = "a", battery = {{ capacity_kwh = 5, power_kw = 2 }} }}, {{ id = "b" }}, {{ id = "c" }},
]
"""
FIRST = datetime(2026, 5, 26, tzinfo=UTC)


def write_readings(path, meters, days):
    random, rows = Random(path.name), ["meter,start,import_wh,export_wh"]
    for hour in range(24 * days.start, 24 * days.stop):
        start = (FIRST + timedelta(hours=hour)).isoformat()
        for meter in meters:
            net = random.randrange(-2000, 2000)
            rows.append(f"{meter},{start},{max(net, 0)},{max(-net, 0)}")
    path.write_text("\n".join(rows))
    return path


def out_of_order(folder):
    """Each delivery's configuration and files, and whether it restates."""
    wrong, right = folder / "wrong.toml", folder / "right.toml"
    wrong.write_text(TERMS.format(price=3.0))
    right.write_text(TERMS.format(price=0.3))
    june = write_readings(folder / "june.csv", "bc", range(6, 12))
    may = write_readings(folder / "may.csv", "bc", range(3))
    battery = write_readings(folder / "a.csv", "a", range(12))
    fix = write_readings(folder / "fix.csv", ["b", "nobody"], range(7, 8))
    return [
        (wrong, [june], False),
        (wrong, [may], False),
        (wrong, [battery, fix], False),
        (right, [june, may], True),
    ]


class Embedded:
    def __init__(self):
        self.records, self.known, self._stores = defaultdict(list), [], memory_stores()

    def deliver(self, config, files, restate):
        """Returns its events."""
        with open_delivery(config, files, [], [], known=self.known) as delivery:
            events = list(delivery.events(restate=restate))
            self.known += delivery.receipt.files
        for event in events:
            self.take(event)
        return events

    def read(self, message):
        self.take(event_of(ReadingMessage.model_validate(message), Origin("readings/0", 0), 0))

    def restate(self, **fields):
        self.take(Restate(community="elm", source="", **fields))

    def take(self, event):
        for output in process(event, self._stores):
            self.records[output.topic] += [json.loads(json_bytes(r)) for r in output.records()]


def comparable(topic, records):
    """A rejection's source, and so its id, names a file's line here and an offset there."""
    left_out = {"id", "source"} if topic == "rejected" else set()
    kept = ({key: record[key] for key in record.keys() - left_out} for record in records)
    return sorted(json.dumps(record, sort_keys=True) for record in kept)


def assert_same_records(topic, found, expected):
    found, expected = comparable(topic, found), comparable(topic, expected)
    for one, other in zip(found, expected, strict=False):
        assert one == other
    counts = len(found), len(expected)
    assert counts[0] == counts[1] > 0, topic
