"""The time series of Denmark's Eloverblik, as its API gives them in JSON."""

from datetime import timedelta
from zoneinfo import ZoneInfo

from settlement.model.clock import DAY_S, utc
from streams.inputs.formats.builder import MEASURED, PROVISIONAL, REPLACED, FileBuilder
from streams.inputs.formats.fields import (
    MAX_DURATION_S,
    created_s,
    decimal,
    duration_s,
    instant_s,
    ordinal,
)
from streams.inputs.formats.safe_json import Node, json_head, read_json
from streams.inputs.series.spans import MeterFile
from streams.inputs.tables.sources import Source

_DOCUMENT, _ZONE = "MyEnergyData_MarketDocument", ZoneInfo("Europe/Copenhagen")
_CHANNELS = {"A01": "export", "A04": "import", "A64": "import"}
# Adjusted, estimated, as provided, incomplete.
_QUALITIES = {"A01": REPLACED, "A03": REPLACED, "A04": MEASURED, "A05": PROVISIONAL, "": MEASURED}
_NOT_AVAILABLE = "A02"
_DAYS, _LONGER = ("P1D", "PT1D"), ("P1M", "P1Y", "PT1Y")


def recognises(source: Source) -> bool:
    return f'"{_DOCUMENT}"'.encode() in json_head(source)


def read(into: FileBuilder) -> MeterFile:
    for answer in read_json(into.source).each():
        for result in answer["result"].each() if answer["result"].value else [answer]:
            document = result[_DOCUMENT]
            if document.value is None or not document["TimeSeries"].value:
                meter, why = result["id"].text[:40], result["errorText"].text[:80]
                into.count(f"answers without data, for {meter!r} with {why!r}")
                continue
            updated_s = document["createdDateTime"].parsed(created_s)
            for series in document["TimeSeries"].each():
                _take(series, updated_s, into)
    return into.file("eloverblik", _ZONE.key)


def _take(series: Node, updated_s: int, into: FileBuilder) -> None:
    meter, kind = series["mRID"].text, series["businessType"].text
    if kind not in _CHANNELS:
        into.count(f"series of {meter[:40]!r} with the business type {kind[:9]!r} left out")
        return
    unit, values = series["measurement_Unit.name"], into.series[meter, _CHANNELS[kind]]
    unit_wh = unit.parsed(into.wh_per)
    for period in series["Period"].each():
        for number, point in enumerate(period["Point"].each(), 1):
            quantity, quality = point["out_Quantity.quantity"], point["out_Quantity.quality"].text
            if quality == _NOT_AVAILABLE or not quantity.text:
                into.count("values that are marked as missing left out")
                continue
            if quality not in _QUALITIES:
                into.count(f"values of the unknown quality {quality[:9]!r}, taken as estimates")
            start_s, end_s = _span(period, point["position"])
            flags = _QUALITIES.get(quality, PROVISIONAL)
            values.add(start_s, end_s, quantity.parsed(decimal) * unit_wh, flags, number, updated_s)


def _span(period: Node, position: Node) -> tuple[int, int]:
    first_s, last_s = (period["timeInterval"][edge].parsed(instant_s) for edge in ("start", "end"))
    resolution, place = period["resolution"], position.parsed(ordinal)
    if resolution.text in _LONGER:
        if place > 1:
            raise resolution.fault("months and years are too coarse; download hours")
        start_s, end_s = first_s, last_s
    elif resolution.text in _DAYS:
        first, days = utc(first_s).astimezone(_ZONE), min(place, abs(last_s - first_s) // DAY_S + 2)
        start_s, end_s = (int((first + timedelta(n)).timestamp()) for n in (days - 1, days))
    else:
        step_s = resolution.parsed(duration_s)
        start_s, end_s = first_s + (place - 1) * step_s, first_s + place * step_s
    if end_s > last_s or not 0 < end_s - start_s <= MAX_DURATION_S:
        raise position.fault("it does not fit into its period's timeInterval")
    return start_s, end_s
