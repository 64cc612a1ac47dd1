"""Austria's ebUtilities ConsumptionRecord: one XML message, or several within any envelope."""

import re
from collections import defaultdict
from xml.sax.xmlreader import AttributesImpl

from streams.inputs.formats import eda_codes
from streams.inputs.formats.builder import FileBuilder, SpanBuffer
from streams.inputs.formats.fields import created_s, decimal, instant_s
from streams.inputs.formats.safe_xml import ElementTexts, XmlWalker, xml_head
from streams.inputs.series.spans import MeterFile
from streams.inputs.tables.sources import Source

_MARK = re.compile(rb"<([\w.-]+:)?ConsumptionRecord\b")
_SERIES, _POSITIONS = ("EnergyData", "ConsumptionData"), ("EP", "ConsumptionPosition")
_SHORT_NAMES = {  # of the long ones in older versions
    "DateTimeFrom": "DTF",
    "DateTimeTo": "DTT",
    "MeteringMethod": "MM",
    "BillingQuantity": "BQ",
    "BillingUOM": "UOM",
}


def recognises(source: Source) -> bool:
    return bool(_MARK.search(xml_head(source)))


def read(into: FileBuilder) -> MeterFile:
    records = _Records(into)
    records.walk(into.source)
    for meter, series in records.meters.items():
        eda_codes.add_meter(meter, {code: values.spans() for code, values in series.items()}, into)
    return into.file("consumption-record", eda_codes.VIENNA.key)


class _Records(XmlWalker):
    def __init__(self, into: FileBuilder) -> None:
        super().__init__()
        self.meters: dict[str, dict[str, SpanBuffer]] = defaultdict(lambda: defaultdict(SpanBuffer))
        self._into = into
        self._record, self._position = ElementTexts(), ElementTexts()
        self._updated_s = 0
        self._stated_code, self._unit = "", ""
        self._code: str | None = None

    def opened(self, tag: str, parent: str, attributes: AttributesImpl) -> None:
        if tag in _POSITIONS:
            self._position = ElementTexts()
        elif tag in _SERIES:
            self._stated_code = attributes.get("MeterCode") or ""
            self._code = eda_codes.code_in(self._stated_code)
            self._unit = attributes.get("UOM") or ""
        elif tag == "ConsumptionRecord":
            self._record, self._updated_s = ElementTexts(), 0
        elif tag == "MarketParticipantDirectory" and attributes.get("DocumentMode") == "SIMU":
            self._into.count("records that are marked as a simulation")

    def closed(self, tag: str, parent: str, text: str) -> None:
        if parent in _POSITIONS:
            self._position[_SHORT_NAMES.get(tag, tag)] = text
        elif tag in _POSITIONS:
            self._take(self._position)
        elif tag in _SERIES:
            self._stated_code, self._code = "", None
        elif tag == "DocumentCreationDateTime":
            self._updated_s = created_s(text)
        elif tag == "MeteringPoint":
            self._into.names.number(text)
            self._record[tag] = text

    def _take(self, position: ElementTexts) -> None:
        into, unit = self._into, position.get("UOM", self._unit)
        if self._code is None:
            into.count(f"values of the meter code {self._stated_code[:30]!r} left out")
            return
        self.meters[self._record["MeteringPoint"]][self._code].add(
            instant_s(position["DTF"], eda_codes.VIENNA),
            instant_s(position["DTT"], eda_codes.VIENNA),
            decimal(position["BQ"]) * into.wh_per(unit),
            eda_codes.quality_flags(position.get("MM", ""), 1, into),
            self.line,
            self._updated_s,
        )
