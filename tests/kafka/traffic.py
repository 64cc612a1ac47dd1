"""Seeded messages from three troubled communities, and what one process makes of them."""

from collections import Counter, defaultdict
from random import Random

from settlement.model.messages import (
    ConfigureMessage,
    FlushMessage,
    ForecastBatch,
    InvoiceMessage,
    PostMessage,
    PricesMessage,
    ReadingBatch,
    ReadingMessage,
    RestateMessage,
)
from settlement.model.outputs import rejection
from tests.scenario import BATTERY, at, community, random_readings, reading
from tests.test_unreliable_meters import mangled
from wattpool import Stream

MONTHS_END = 30 * 24  # in hours, as `at` counts them
HOURS_PER_ROUND = 5
# Terms may overtake forwarded readings. Given in time, they have the same effect either way.
NOTICE_HOURS = 3
STRAY = "ash"  # writes with no key to the wrong partition
TOPICS = dict.fromkeys((ConfigureMessage, PricesMessage, RestateMessage, InvoiceMessage), "control")
TOPICS |= {PostMessage: "control", ForecastBatch: "forecasts"}


def communities():
    members = [{"id": name, "battery": BATTERY} for name in "ab"] + list("cde")
    spot = {"import_price": {"series": "spot", "markup": 0.1}, "export_price": 0.05}
    capped = {"method": "stable", "max_size": 3}
    return [
        community(members, id="elm", formation=capped, tariff=spot, interval_minutes=30),
        community(members, id="oak", formation=capped, timezone="Europe/Vienna"),
        community(members, id=STRAY, sharing={"rule": "shapley"}, tariff=spot),
    ]


def rounds_of_messages(seed, count):
    """`count` lists of messages, with a month's end half way. The last ends with flushes."""
    reach = count * HOURS_PER_ROUND // 2
    span = range(MONTHS_END - reach, MONTHS_END + reach)
    each = [
        list(_rounds(config, span, count, Random(f"{seed} {config.id}")))
        for config in communities()
    ]
    return [[m for messages in parts for m in messages] for parts in zip(*each, strict=True)]


def _rounds(config, span, count, random):
    name, seed = config.id, random.getrandbits(32)
    rows = [row for row in random_readings(config, seed, span) if random.random() > 0.02]
    rows = mangled(rows, seed)
    for odd in (reading("nobody", span[0], 1), reading("a", span[0] + 0.1, 1)):
        rows.insert(random.randrange(len(rows)), odd)
    rows.append(reading("c", MONTHS_END - 4, load_wh=777, generation_wh=0))

    announced = span.start
    for number in range(count):
        part = rows[len(rows) * number // count : len(rows) * (number + 1) // count]
        messages = [] if number else [_configure(config)]
        while at(announced - NOTICE_HOURS) <= max(row.start for row in part):
            messages += _terms_for(announced, config, random)
            announced += 1
        messages += postings(name, number) if number < count - 1 else []
        messages += _deliveries(name, part, random)
        if number == count - 1 or random.random() < 0.1:
            messages.append(FlushMessage(community=name, type="flush"))
        yield messages


def postings(name, number):
    """A community's `number`th orders: a bank line with its payment, and one recorded by hand.

    They carry no `after`, so nothing but the transaction keeps them from being posted twice.
    """
    money = {"date": "2026-03-30", "micros": (number + 1) * 10_000}
    line = {"kind": "bank_line", "marks": [f"line-{number}"]}
    matched = {"kind": "paid", "member": "a", "line": 3 * number + 1}
    orders = [[line, matched], [{"kind": "paid", "member": "b"}]]
    if number % 4 == 1:  # refused as a whole
        orders.append([{"kind": "paid", "member": member} for member in ("a", "nobody")])
    return [
        PostMessage(community=name, type="post", postings=[money | posting for posting in order])
        for order in orders
    ]


def _configure(config, start=None):
    return ConfigureMessage(
        community=config.id, type="configure", config=config, effective_from=start
    )


def _terms_for(hour, config, random):
    point = {"start": at(hour), "end": at(hour + 1), "price": round(random.uniform(-0.05, 0.3), 4)}
    yield PricesMessage(community=config.id, type="prices", series="spot", prices=[point])
    if random.random() < 0.2:
        row = {"meter": "d", "start": at(hour), "issued_at": at(hour - 12), "export_wh": 3000}
        yield ForecastBatch(community=config.id, forecasts=[row])
    if hour == MONTHS_END + 2:
        changed = {"sharing": {"rule": "equal"}, "formation": {"method": "stable", "max_size": 2}}
        yield _configure(config.model_validate(config.model_dump() | changed), at(hour))


def _deliveries(name, rows, random):
    while rows:
        size = random.choice([1, 1, 1, 8, 30])
        if size == 1:
            yield ReadingMessage(community=name, **dict(rows[0]))
        else:
            yield ReadingBatch(community=name, readings=rows[:size])
        rows = rows[size:]


def settled_in_one_process(sent):
    """The records by topic. `sent` has each message with its `topic/partition` and offset."""
    first_terms = (m.config for m, _ in reversed(sent) if isinstance(m, ConfigureMessage))
    streams = {config.id: Stream(config) for config in first_terms}
    records, counts, on_kafka = defaultdict(list), Counter(), {}
    for message, (place, offset) in sent:
        name, topic = message.community, TOPICS.get(type(message), "readings")
        on_kafka[name, f"{topic}/0:{counts[name, topic]}"] = f"{place}:{offset}"
        counts[name, topic] += 1
        fields = message.model_dump(mode="json", exclude_none=True)
        for output, record in streams[name].send(topic, fields):
            records[output].append(record)
    records["rejected"] = [
        _with_source(r, on_kafka[r["community"], r["source"]]) for r in records["rejected"]
    ]
    return records


def _with_source(record, source):
    """A `Stream` numbers its messages itself, and a rejection's id depends on its source."""
    kept = {key: record[key] for key in record.keys() - {"schema_version", "id", "source"}}
    return rejection(source=source, **kept).model_dump(mode="json")
