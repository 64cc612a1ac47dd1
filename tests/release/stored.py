"""Write what this release stores, for every later one to open: python -m tests.release.stored DIR

The community is generated. A folder that has been committed is never written again.
"""

import base64
import gzip
import json
import sys
from contextlib import chdir
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import pytest

from settlement.model.inputs import Receipt
from streams.inputs.delivery import open_delivery
from streams.kafka.tools.replay import messages_for
from streams.kafka.worker.checkpoint import Checkpoint
from streams.ledger.database import reading
from streams.ledger.exports import EXPORTS
from streams.ledger.inputs import stored_inputs
from tests.cli.driver import HEADER, wattpool
from tests.invoicing.office import MANDATE, at
from tests.kafka.in_memory import Partition

CONFIG = """\
id = "stored"
timezone = "Europe/Vienna"
currency = "EUR"
interval_minutes = 30
tariff.import_price = { series = "spot", markup = 0.1 }
tariff.export_price = 0.05
tariff.sharing_fee = 0.01
dispatch = { controller = "lookahead", horizon_hours = 6 }
formation = { method = "stable", max_size = 2 }
billing = { vat_rate = 0.2, monthly_fee = 3 }
members = [
    { id = "a", name = "Anna", battery = { capacity_kwh = 5, power_kw = 2 } },
    { id = "b" },
    { id = "müller" },
]
"""
PLANTS = """\
id = "plants"
timezone = "UTC"
currency = "EUR"
interval_minutes = 30
tariff = { import_price = 0.2, export_price = 0.05 }
vpp = { solver = "central" }
members = [
    { id = "a", plant = { load_kw = [2] } },
    { id = "b", plant = { load_kw = [0], renewable_kw = [1] } },
    { id = "müller", plant = { load_kw = [0] } },
]
"""
MEMBERS = ("a", "b", "müller")


# The first run bills müller from the start by mistake. The second has the date, and is restated.
JOINED = '{ id = "müller", joined = 2026-03-31 }'


def write_inputs(folder):
    """The first file ends within an hour of April, and has a reading that no member holds.

    The second goes on, and corrects March.
    """
    random = np.random.RandomState(1)
    starts = np.datetime64("2026-03-30T18:00") + np.arange(72) * np.timedelta64(30, "m")
    rows = [
        f"{m},{s}Z,{random.rand():.3f},{2 * random.rand():.3f}\n" for s in starts for m in MEMBERS
    ]
    first = [*rows[:10], *rows[11 : 3 * 61], "nobody,2026-03-31T10:00Z,1,0\n"]
    prices = "".join(f"{start}Z,{random.rand() / 4:.4f}\n" for start in starts)
    texts = {
        "mistaken.toml": CONFIG,
        "community.toml": CONFIG.replace('{ id = "müller" }', JOINED),
        "plants.toml": PLANTS,
        "first.csv": HEADER + "".join(first),
        "second.csv": HEADER + "".join([rows[10], *rows[3 * 61 :]]),
        "prices.csv": f"start,spot\n{prices}",
    }
    for name, text in texts.items():
        (folder / name).write_text(text, encoding="utf-8")


def run(inputs, readings, out, *options, config="community.toml"):
    files = [inputs / name for name in (config, readings)]
    result = wattpool("run", *files, "--prices", inputs / "prices.csv", "--out", out, *options)
    assert result.status == 0, result
    return result


def exports(out):
    results = {what: wattpool("export", out, what) for what in EXPORTS}
    assert not any(result.status for result in results.values()), results
    return {what: result.out for what, result in results.items()}


def events(inputs, readings, config="community.toml", *, live=False, restate=False):
    """Format 1's records came of live events, as it knew no deliveries."""
    prices = [] if config == "plants.toml" else [inputs / "prices.csv"]
    with open_delivery(inputs / config, [inputs / readings], [], prices) as delivery:
        yield from delivery.live_events() if live else delivery.events(readings, restate=restate)


def publish(inputs, readings, partition, configs=("community.toml", "plants.toml"), **how):
    for config in configs:
        for event in events(inputs, readings, config, **how):
            for topic, value in messages_for(event):
                partition.send(topic, value)


class Recording(Partition):
    """It keeps what the state topics and the topics between the stages would hold."""

    def __init__(self):
        super().__init__()
        self.states, self.handoffs = {stage: {} for stage in self.copies}, {}
        for stage, copy in self.copies.items():
            copy.apply = self._recorded(copy.apply, self.states[stage])

    @staticmethod
    def _recorded(apply, state):
        return lambda records: (state.update(records), apply(records))

    def _hand_on(self, stage, messages):
        self.handoffs.setdefault(stage, []).extend(value for _, value, _ in messages)
        super()._hand_on(stage, messages)


def text(raw):
    return base64.b64encode(raw).decode()


def state_of(partition):
    return {
        stage: {key.decode(): text(value) for key, value in state.items() if value is not None}
        for stage, state in partition.states.items()
    }


def with_postings():
    """The club's June, invoiced, sent, debited and partly paid: its ledger and its state topics."""
    from tests.accounts import club  # whose own imports lead back here

    with TemporaryDirectory() as folder, chdir(folder), pytest.MonkeyPatch.context() as patch:
        at(patch, "2026-12-01")
        club.invoiced_june()
        club.register(anna=MANDATE | {"email": "anna@example.org"})
        club.pay()
        club.do("send", *club.MEMBERS, "--eml")
        club.do("charge", "bert", 5, "--text", "Joining fee")
        at(patch, "2026-12-22")
        club.reconcile(club.from_bert(5000), club.from_bert(120, "unknown", iban=""))
        partition = Recording()
        with reading(Path("out")) as database:
            for event in stored_inputs(database):
                for topic, value in () if isinstance(event, Receipt) else messages_for(event):
                    partition.send(topic, value)
        stored = {"exports": exports("out"), "state": state_of(partition)}
        ledger = Path("out/ledger.sqlite").read_bytes()
    return {"postings.sqlite": ledger, "postings.json": json.dumps(stored).encode()}


def write(folder):
    folder.mkdir()
    write_inputs(folder)
    with TemporaryDirectory() as out:
        run(folder, "first.csv", out, config="mistaken.toml")
        run(folder, "first.csv", out, "--restate")
        ledger, before = Path(out, "ledger.sqlite").read_bytes(), exports(out)
        run(folder, "second.csv", out)
        after = exports(out)
    partition = Recording()
    publish(folder, "first.csv", partition, ["mistaken.toml"])
    publish(folder, "first.csv", partition, restate=True)
    kafka = {
        "state": state_of(partition),
        "handoffs": {
            stage: list(map(text, values)) for stage, values in partition.handoffs.items()
        },
        "checkpoint": Checkpoint(offsets={"readings/0": 7}, sent=3).encode().decode(),
        "records_before": dict(partition.records),
    }
    partition.records.clear()
    publish(folder, "second.csv", partition)
    kafka["records_after"] = partition.records
    stored = with_postings() | {
        "ledger.sqlite": ledger,
        "exports.json": json.dumps({"before": before, "after": after}).encode(),
        "kafka.json": json.dumps(kafka).encode(),
    }
    for name, content in stored.items():
        (folder / f"{name}.gz").write_bytes(gzip.compress(content, mtime=0))


if __name__ == "__main__":
    write(Path(sys.argv[1]))
