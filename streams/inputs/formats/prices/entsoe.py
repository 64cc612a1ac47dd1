"""Day-ahead prices of ENTSO-E's Transparency Platform, as its API gives them: A44, in XML."""

import re
from array import array
from xml.sax.xmlreader import AttributesImpl

import numpy as np

from streams.inputs.formats.fields import decimal, duration_s, instant_s, ordinal
from streams.inputs.formats.prices.quotes import Curve, Quotes, auction_rank
from streams.inputs.formats.safe_xml import ElementTexts, XmlWalker, xml_head
from streams.inputs.tables.sources import Source

AREAS = {  # by EIC; any other goes by that code
    "10YAT-APG------L": "AT",
    "10YBE----------2": "BE",
    "10YCH-SWISSGRIDZ": "CH",
    "10YCZ-CEPS-----N": "CZ",
    "10Y1001A1001A82H": "DE-LU",
    "10YDK-1--------W": "DK1",
    "10YDK-2--------M": "DK2",
    "10Y1001A1001A39I": "EE",
    "10YES-REE------0": "ES",
    "10YFI-1--------U": "FI",
    "10YFR-RTE------C": "FR",
    "10YLT-1001A0008Q": "LT",
    "10YLV-1001A00074": "LV",
    "10YNL----------L": "NL",
    "10YNO-1--------2": "NO1",
    "10YNO-2--------T": "NO2",
    "10YNO-3--------J": "NO3",
    "10YNO-4--------9": "NO4",
    "10Y1001A1001A48H": "NO5",
    "10YPL-AREA-----S": "PL",
    "10YPT-REN------W": "PT",
    "10Y1001A1001A44P": "SE1",
    "10Y1001A1001A45N": "SE2",
    "10Y1001A1001A46L": "SE3",
    "10Y1001A1001A47J": "SE4",
}
_MARK = re.compile(rb"<([\w.-]+:)?(Publication|Acknowledgement)_MarketDocument\b")
_SEQUENCE = "classificationSequence_AttributeInstanceComponent.position"
_DAY_AHEAD, _EVERY_POINT, _CHANGES_ONLY = "A01", "A01", "A03"


def recognises(source: Source) -> bool:
    """Whether a file is an ENTSO-E document, or XML with entities, which `read` then refuses."""
    head = xml_head(source)
    return bool(_MARK.search(head)) or b"<!ENTITY" in head


def read(source: Source) -> Quotes:
    document = _Document()
    document.walk(source)
    return document.quotes


class _Document(XmlWalker):
    def __init__(self) -> None:
        super().__init__()
        self.quotes = Quotes()
        self._series, self._period, self._point = ElementTexts(), ElementTexts(), ElementTexts()
        self._points = array("d")  # position, price and line

    def opened(self, tag: str, parent: str, attributes: AttributesImpl) -> None:
        if tag == "Point":
            self._point = ElementTexts()
        elif tag == "Period":
            self._period, self._points = ElementTexts(), array("d")
        elif tag == "TimeSeries":
            self._series = ElementTexts()

    def closed(self, tag: str, parent: str, text: str) -> None:
        if parent == "Point":
            self._point[tag] = text
        elif tag == "Point":
            position, price = ordinal(self._point["position"]), decimal(self._point["price.amount"])
            self._points.extend((position, price, self.line))
        elif tag == "Period":
            self._take_period(self._series, self._period)
        elif parent == "TimeSeries":
            self._series[tag] = text
        elif parent in ("Period", "timeInterval"):
            self._period[tag] = text
        elif (parent, tag) == ("Publication_MarketDocument", "type") and text != "A44":
            raise ValueError(f"the document's type is {text[:9]!r}; prices are in A44")
        elif (parent, tag) == ("Reason", "text") and not self._series:
            raise ValueError(f"ENTSO-E sent no prices, but {text[:200]!r}")

    def _take_period(self, series: ElementTexts, period: ElementTexts) -> None:
        if series.get("contract_MarketAgreement.type", _DAY_AHEAD) != _DAY_AHEAD:
            self.quotes.note("prices of auctions other than day-ahead are left out")
            return
        shape = series.get("curveType", _EVERY_POINT)
        if shape not in (_EVERY_POINT, _CHANGES_ONLY):
            raise ValueError(f"the curveType {shape[:9]!r} is neither A01 nor A03")
        first_s, last_s = instant_s(period["start"]), instant_s(period["end"])
        step_s, area = duration_s(period["resolution"]), series.get("in_Domain.mRID", "")[:40]
        unit = f"{series['currency_Unit.name']}/{series['price_Measure_Unit.name']}"
        rank = auction_rank(ordinal(series.get(_SEQUENCE, "1")), first_s, step_s)
        curve = Curve(AREAS.get(area, area), unit, rank)
        points = np.frombuffer(self._points).reshape(-1, 3)
        position, price, line = points[np.argsort(points[:, 0])].T
        start_s = first_s + (position.astype(np.int64) - 1) * step_s
        if (start_s + step_s > last_s).any() or (np.diff(position) == 0).any():
            raise ValueError("a position of this <Period> is repeated, or past its end")
        end_s = np.append(start_s, last_s)[1:] if shape == _CHANGES_ONLY else start_s + step_s
        for row in zip(*(c.tolist() for c in (start_s, end_s, price, line)), strict=True):
            self.quotes.add(curve, *row)
