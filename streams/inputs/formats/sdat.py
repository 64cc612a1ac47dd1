"""Switzerland's SDAT-CH message E66, ValidatedMeteredData, also with a LEG's allocation."""

import re
from xml.sax.xmlreader import AttributesImpl

from settlement.model.clock import HOUR_S
from streams.inputs.formats.builder import MEASURED, PROVISIONAL, REPLACED, FileBuilder
from streams.inputs.formats.fields import created_s, decimal, instant_s, ordinal
from streams.inputs.formats.safe_xml import ElementTexts, XmlWalker, xml_head
from streams.inputs.series.spans import MeterFile
from streams.inputs.tables.sources import Source

_MARK = re.compile(rb"<(?:[\w.-]+:)?(Validated|Aggregated)MeteredData")
_ACTIVE, _LOCAL, _RESIDUAL = "8716867000030", "2404050010123", "2404050010124"
_CHANNELS = {
    ("ConsumptionMeteringPoint", _ACTIVE): "import",
    ("ProductionMeteringPoint", _ACTIVE): "export",
    ("ConsumptionMeteringPoint", _LOCAL): "shared_in",
    ("ProductionMeteringPoint", _LOCAL): "shared_out",
}
_CONDITIONS = {"": MEASURED, "21": PROVISIONAL, "56": REPLACED}
_DOES_NOT_EXIST, _CANCELLATION = "46", "1"
_UNIT_S = {"MIN": 60, "HUR": HOUR_S}


def recognises(source: Source) -> bool:
    """Whether a file is SDAT's E66, or E31, which `read` then leaves out."""
    return bool(_MARK.search(xml_head(source)))


def read(into: FileBuilder) -> MeterFile:
    if (found := _MARK.search(xml_head(into.source))) and found[1] == b"Aggregated":
        into.notes.append("it was left out, as it is E31, with sums over meters")
        return into.file("sdat-e31", "Europe/Zurich")
    _Message(into).walk(into.source)
    return into.file("sdat-e66", "Europe/Zurich")


class _Message(XmlWalker):
    """Reads an E66 message in one pass, as a block's observations follow its description."""

    def __init__(self, into: FileBuilder) -> None:
        super().__init__()
        self._into = into
        self._block, self._observation = ElementTexts(), ElementTexts()
        self._point, self._in_product, self._updated_s = "", False, 0

    def opened(self, tag: str, parent: str, attributes: AttributesImpl) -> None:
        if tag == "Observation":
            self._observation = ElementTexts()
        elif tag == "MeteringData":
            self._block, self._point = ElementTexts(), ""
        elif tag == "Product":
            self._in_product = True

    def closed(self, tag: str, parent: str, text: str) -> None:
        if tag == "Observation":
            self._take(self._block, self._observation)
        elif tag == "Product":
            self._in_product = False
        elif not text:
            return
        elif parent in ("Observation", "Position"):
            self._observation[tag] = text
        elif parent == "Condition":
            self._observation[parent] = text
        elif self._in_product:  # newer versions wrap the code in an element that names its list
            self._block["MeasureUnit" if "MeasureUnit" in (tag, parent) else "Product"] = text
        elif parent in ("Interval", "Resolution"):
            self._block[tag] = text
        elif tag == "VSENationalID" and parent.endswith("MeteringPoint"):
            self._into.names.number(text)
            self._block[tag], self._point = text, parent
        elif (parent, tag) == ("InstanceDocument", "Creation"):
            self._updated_s = created_s(text)
        elif (parent, tag, text) == ("InstanceDocument", "Status", _CANCELLATION):
            raise ValueError("it cancels an earlier message; leave out both, and give the new one")

    def _take(self, block: ElementTexts, observation: ElementTexts) -> None:
        into, meter, product = self._into, block["VSENationalID"], block["Product"]
        condition, channel = observation.get("Condition", ""), _CHANNELS.get((self._point, product))
        if channel is None:
            what = "residual energy" if product == _RESIDUAL else f"the product {product[:20]!r}"
            into.count(f"values of {what} at a {self._point[:30]} left out")
            return
        if condition == _DOES_NOT_EXIST:
            into.count("values that are marked as missing left out")
            return
        if condition not in _CONDITIONS:
            into.count(f"values of the unknown condition {condition[:20]!r}, taken as estimates")
        if block["Unit"] not in _UNIT_S:
            raise ValueError(f"the resolution's unit {block['Unit'][:20]!r} is not MIN or HUR")
        step_s = ordinal(block["Resolution"]) * _UNIT_S[block["Unit"]]
        end_s = instant_s(block["StartDateTime"]) + ordinal(observation["Sequence"]) * step_s
        if end_s > instant_s(block["EndDateTime"]):
            raise ValueError(
                f"position {observation['Sequence']} is past the end of its <Interval>"
            )
        unit = block["MeasureUnit"]
        wh = decimal(observation["Volume"]) * into.wh_per(unit)
        flags = _CONDITIONS.get(condition, PROVISIONAL)
        into.series[meter, channel].add(
            end_s - step_s, end_s, wh, flags, self.line, self._updated_s
        )
