"""Nord Pool's day-ahead prices and price indices, as its data portal gives them in JSON."""

import re

from streams.inputs.formats.fields import decimal, instant_s
from streams.inputs.formats.prices.quotes import Curve, Quotes
from streams.inputs.formats.safe_json import json_head, read_json
from streams.inputs.tables.sources import Source

_ENTRIES = ("multiAreaEntries", "multiIndexEntries")


def recognises(source: Source) -> bool:
    return any(f'"{key}"'.encode() in json_head(source) for key in _ENTRIES)


def read(source: Source) -> Quotes:
    """Read Nord Pool's prices of one day, or of a list of days."""
    quotes, number = Quotes(), 0
    for day in read_json(source).each():
        if not re.fullmatch("[A-Z]{3}", day["currency"].text):
            raise day["currency"].fault("it is missing, or is no code such as EUR")
        unit = f"{day['currency'].text}/MWh"
        if any(state["state"].text == "Preliminary" for state in day["areaStates"].each()):
            quotes.note("some of its prices are marked as preliminary")
        for entry in (entry for key in _ENTRIES for entry in day[key].each()):
            start_s, end_s = (entry[f"delivery{e}"].parsed(instant_s) for e in ("Start", "End"))
            prices, number = entry["entryPerArea"], number + 1
            for area in prices.members():
                if not (area.isprintable() and 0 < len(area) < 40):
                    raise prices.fault(f"{area[:40]!r} is no area")
                if prices[area].value is not None:
                    price = prices[area].parsed(decimal)
                    try:
                        quotes.add(Curve(area, unit), start_s, end_s, price, number)
                    except ValueError as error:
                        raise entry.fault(str(error)) from None
    return quotes
