"""An indicator of prices from ESIOS, the information system of Spain's grid operator, in JSON."""

from settlement.model.clock import HOUR_S
from streams.inputs.formats.fields import decimal, instant_s
from streams.inputs.formats.prices.quotes import Curve, Quotes
from streams.inputs.formats.safe_json import json_head, read_json
from streams.inputs.tables.sources import Source
from streams.inputs.tables.text import folded

_AREAS = {"espana": "ES", "portugal": "PT", "francia": "FR"}
_STEPS_S = {"hora": HOUR_S, "quinceminutos": HOUR_S // 4, "cuartodehora": HOUR_S // 4}


def recognises(source: Source) -> bool:
    return b'"indicator"' in json_head(source)


def read(source: Source) -> Quotes:
    quotes, indicator = Quotes(), read_json(source)["indicator"]
    quantities = [folded(one["name"].text) for one in indicator["magnitud"].each()]
    if quantities not in (["precio"], ["preciomwh"]):
        raise indicator["magnitud"].fault("the indicator is no price of energy")
    steps = [_STEPS_S.get(folded(one["name"].text)) for one in indicator["tiempo"].each()]
    if len(steps) != 1 or not (stated_s := steps[0]):
        raise indicator["tiempo"].fault("the prices are not by the hour or the quarter-hour")
    # `datetime_utc` is wrong in the hour that the clocks repeat.
    rows = [(row["datetime"].parsed(instant_s), row) for row in indicator["values"].each()]
    step_s = HOUR_S // 4 if any(start_s % HOUR_S for start_s, _ in rows) else HOUR_S
    if step_s > stated_s and len(rows) > 1:
        raise indicator["tiempo"].fault(
            "it has one value an hour of an indicator by the quarter-hour, which may be the sum of "
            "four prices; download it without time_trunc, or give the prices as a table"
        )
    for number, (start_s, row) in enumerate(rows, 1):
        if row["value"].value is not None:
            area, price = folded(row["geo_name"].text)[:40], row["value"].parsed(decimal)
            curve = Curve(_AREAS.get(area, area), "EUR/MWh")
            try:
                quotes.add(curve, start_s, start_s + min(step_s, stated_s), price, number)
            except ValueError as error:
                raise row.fault(str(error)) from None
    return quotes
