"""Scenarios as messages to a `wattpool.Stream`, and the made-up communities to play them with."""

from collections import Counter, defaultdict

import pandas as pd

from harness.communities import (
    BATTERY,
    MONDAY,
    at,
    community,
    hours,
    random_community,
    random_readings,
    reading,
    stamp,
)
from settlement.model.inputs import Readings
from wattpool import Stream

__all__ = [
    "BATTERY",
    "MONDAY",
    "Pipeline",
    "at",
    "community",
    "hours",
    "random_community",
    "random_readings",
    "reading",
    "settled",
    "stamp",
]

ROWS_PER_MESSAGE = 4000  # keeps a batch under the limit of 1 MB


class Pipeline:
    """One community's stream, with every record that it has issued."""

    def __init__(self, config):
        self.config = config
        self.records = defaultdict(list)
        self._stream = Stream(config)

    def publish(self, topic, **message):
        for name, record in self._stream.send(topic, message):
            # Or a scenario could pass on rows that no stage ever saw.
            assert topic == "control" or record.get("code") not in ("invalid", "too_large"), record
            self.records[name].append(record)
        return self

    def send(self, block):
        """Several messages joined in one block, as a worker joins them and `Stream` never does."""
        for output in self._stream._topics.process(block):
            self.records[output.topic].extend(output.records())
        return self

    @property
    def stores(self):
        return self._stream._topics.stores[self.config.id]

    def configure(self, config, effective_from=None):
        terms = config.model_dump(mode="json", exclude_unset=True)
        when = None if effective_from is None else at(effective_from)
        return self.publish(
            "control", community=config.id, type="configure", config=terms, effective_from=when
        )

    def read(self, readings, block=None, *, more=False, separate=False):
        """In batches of `block` rows, or if `separate`, in joined blocks of single messages."""
        size = block or max(len(readings), 1)
        for first in range(0, len(readings), size):
            part = readings[first : first + size]
            if separate:
                origins = [("test", first + row) for row in range(len(part))]
                self.send(Readings.of(self.config.id, part, origins, more=more, separate=True))
            else:
                self._deliver([row.model_dump(exclude_none=True) for row in part], more)
        return self

    def _deliver(self, rows, more):
        for first in range(0, len(rows), ROWS_PER_MESSAGE):
            end = first + ROWS_PER_MESSAGE
            self.publish("readings", readings=rows[first:end], more=more or end < len(rows))

    def deliver(self, readings=(), config=None, *, restate=False, file=None):
        """As `wattpool replay` publishes files: it all counts at once, with the flush."""
        terms = (config or self.config).model_dump(mode="json", exclude_unset=True)
        self.publish("control", type="configure", config=terms, delivery="d")
        rows = [row.model_dump(exclude_none=True) for row in readings]
        for first in range(0, len(rows), ROWS_PER_MESSAGE):
            part = rows[first : first + ROWS_PER_MESSAGE]
            self.publish("readings", readings=part, delivery="d", file=file)
        return self.publish("readings", type="flush", delivery="d", restate=restate)

    def restate(self, **options):
        return self.publish("control", type="restate", **options)

    def forecast(self, moment, issued, **need_wh):
        rows = [
            reading(meter, moment, need).model_dump(exclude_defaults=True)
            | {"issued_at": at(issued)}
            for meter, need in need_wh.items()
        ]
        return self.publish("forecasts", forecasts=rows)

    def price(self, series, *points):
        """Each point is (start, end, price per kWh)."""
        prices = [{"start": at(start), "end": at(end), "price": p} for start, end, p in points]
        return self.publish("control", type="prices", series=series, prices=prices)

    def flush(self):
        return self.publish("readings", type="flush")

    @property
    def issued(self):
        """Every revision of every bill."""
        return pd.DataFrame(self.records["billing"])

    @property
    def bills(self):
        """The latest revision of each that stands, by hour and member."""
        latest = self.issued.drop_duplicates(["window_start", "member"], keep="last")
        latest = latest[latest.method != "reversed"]
        return latest.sort_values(["window_start", "member"]).reset_index(drop=True)

    def bill(self, member, moment):
        key = (member, stamp(moment))
        return [b for b in self.records["billing"] if (b["member"], b["window_start"]) == key][-1]

    @property
    def statements(self):
        """The latest of each, by period and member."""
        return {(s["period"], s["member"]): s for s in self.records["statements"]}

    @property
    def owed(self):
        """Each member's total over all statements."""
        totals = Counter()
        for (_, member), statement in self.statements.items():
            totals[member] += statement["amount_micros"]
        return {member: micros for member, micros in totals.items() if micros}

    @property
    def rejections(self):
        return [record["code"] for record in self.records["rejected"]]


def settled(config, readings, block=None):
    return Pipeline(config).read(readings, block).flush()
