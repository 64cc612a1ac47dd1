"""aWATTar's market data, in JSON."""

from streams.inputs.formats.fields import decimal, instant_s
from streams.inputs.formats.prices.quotes import Curve, Quotes
from streams.inputs.formats.safe_json import json_head, read_json
from streams.inputs.tables.sources import Source


def recognises(source: Source) -> bool:
    return b'"marketprice"' in json_head(source)


def read(source: Source) -> Quotes:
    quotes, top = Quotes(), read_json(source)
    rows = top if isinstance(top.value, list) else top["data"]
    for number, row in enumerate(rows.each(), 1):
        if row["marketprice"].value is None:
            continue
        start_s, end_s = (row[f"{edge}_timestamp"].parsed(instant_s) for edge in ("start", "end"))
        price = row["marketprice"].parsed(decimal)
        try:
            quotes.add(Curve("", row["unit"].text), start_s, end_s, price, number)
        except ValueError as error:
            raise row.fault(str(error)) from None
    return quotes
