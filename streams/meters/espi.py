"""The entries of an ESPI Atom feed, read as a stream and within fixed limits."""

import io
import re
from array import array
from collections.abc import Callable
from dataclasses import dataclass, field
from math import isnan, nan
from xml.sax import SAXParseException
from xml.sax.handler import ContentHandler
from xml.sax.xmlreader import AttributesImpl

from defusedxml import DefusedXmlException
from defusedxml.expatreader import create_parser

from streams.errors import InputError
from streams.meters.sources import Source

MAX_BYTES, MAX_DEPTH = 500 * 10**6, 32
MAX_TOKEN_BYTES = 2**20  # the parser holds a whole tag or comment in memory
MAX_NAMES, MAX_NAME_LENGTH = 2000, 200  # it also keeps every name that it has seen
MAX_KEPT_BYTES = 100 * 10**6  # of entries and links, by a rough count
_ENTRY_BYTES, _LINK_BYTES, _TEXT_LENGTH = 1000, 200, 1000
_KINDS = ("UsagePoint", "MeterReading", "ReadingType", "IntervalBlock")
_FACTS = {
    "ServiceCategory": {"kind"},
    "interval": {"start"},
    "ReadingType": {
        "accumulationBehaviour",
        "commodity",
        "dataQualifier",
        "defaultQuality",
        "flowDirection",
        "intervalLength",
        "powerOfTenMultiplier",
        "uom",
    },
}
# The numbers kept of an IntervalReading; NaN where it gives none.
START, DURATION, VALUE, GUESSED, LINE, BLOCK_START, POSITION = COLUMNS = range(7)
_COLUMN_OF = {
    ("timePeriod", "start"): START,
    ("timePeriod", "duration"): DURATION,
    ("IntervalReading", "value"): VALUE,
}
# Edited by hand, estimated in two ways, questionable, projected, mixed, weather-normalised.
GUESSED_QUALITIES = (7, 8, 9, 10, 12, 13, 15)
_NUMBER = re.compile(r"[+-]?[0-9]{1,18}(\.[0-9]*)?")


@dataclass(eq=False)
class Entry:
    line: int
    kind: str = ""
    href: str = ""
    links: list[str] = field(default_factory=list)  # "up" and "related"
    facts: dict[str, float] = field(default_factory=dict)
    readings: "array[float]" = field(default_factory=lambda: array("d"))


def entries_in(source: Source) -> list[Entry]:
    parser = create_parser(forbid_dtd=True)
    feed = _Feed(parser.getLineNumber)
    parser.setContentHandler(feed)
    with source.open() as file:
        if file.seek(0, io.SEEK_END) > MAX_BYTES:
            raise InputError(f"{source}:1: an XML file has at most {MAX_BYTES // 10**6} MB")
        file.seek(0)
        try:
            while chunk := file.read(2**16):
                feed.since_tag += len(chunk)
                if feed.since_tag > MAX_TOKEN_BYTES:
                    raise ValueError("a tag, text or comment is longer than 1 MB")
                parser.feed(chunk)
            parser.close()
        except SAXParseException as error:
            cause = f"the XML is damaged or cut short: {error.getMessage()}"
            raise InputError(f"{source}:{error.getLineNumber()}: {cause}") from None
        except DefusedXmlException:
            cause = "XML with a DOCTYPE or entities is refused; Green Button files have none"
            raise InputError(f"{source}:{parser.getLineNumber()}: {cause}") from None
        except (ValueError, LookupError) as error:  # the latter for an unknown encoding
            raise InputError(f"{source}:{parser.getLineNumber()}: {error}") from None
    return feed.entries


class _Feed(ContentHandler):
    """Goes by local names, since utilities disagree on prefixes and namespaces."""

    def __init__(self, line: Callable[[], int | None]) -> None:
        super().__init__()
        self.entries: list[Entry] = []
        self.since_tag = 0
        self._line = line
        self._path = [""]
        self._names: set[str] = set()
        self._text = ""
        self._kept_bytes = 0
        self._entry = Entry(1)
        self._reading = [nan] * len(COLUMNS)
        self._position = 0

    def startElement(self, name: str, attrs: AttributesImpl) -> None:
        for known in (name, *attrs.getNames()):
            if known not in self._names:
                self._names.add(known)
                if len(self._names) > MAX_NAMES or len(known) > MAX_NAME_LENGTH:
                    raise ValueError("the XML has too many different names, or too long a one")
        if len(self._path) > MAX_DEPTH:
            raise ValueError(f"the XML is nested more than {MAX_DEPTH} levels deep")
        tag, parent = name.rpartition(":")[2], self._path[-1]
        self._path.append(tag)
        self._text, self.since_tag = "", 0
        if tag == "IntervalReading":
            self._reading = [nan] * len(COLUMNS)
            self._reading[LINE] = self._line() or 1
        elif tag == "entry":
            self._entry = Entry(self._line() or 1)
        elif tag == "link" and parent == "entry":
            self._link(attrs.get("rel") or "", (attrs.get("href") or "").strip().rstrip("/"))
        elif tag in _KINDS:
            self._position = 0
            if not self._entry.kind:
                self._entry.kind = tag
                self._keep(_ENTRY_BYTES)
                self.entries.append(self._entry)

    def characters(self, content: str) -> None:
        self._text = (self._text + content).lstrip()[:_TEXT_LENGTH]

    def endElement(self, name: str) -> None:
        tag, parent = self._path.pop(), self._path[-1]
        reading, facts = self._reading, self._entry.facts
        if tag == "IntervalReading":
            reading[BLOCK_START], reading[POSITION] = facts.get("start", nan), self._position
            self._position += 1
            self._entry.readings.extend(reading)
            # A real reading takes more room in the file than here, so MAX_BYTES bounds those.
            if isnan(reading[START]):
                self._keep(_LINK_BYTES)
        elif not self._text:
            return
        elif (parent, tag) in _COLUMN_OF:
            reading[_COLUMN_OF[parent, tag]] = self._number(tag)
        elif (parent, tag) == ("ReadingQuality", "quality"):
            reading[GUESSED] = reading[GUESSED] == 1 or self._number(tag) in GUESSED_QUALITIES
        elif tag in _FACTS.get(parent, ()):
            facts[tag] = self._number(tag)
        self._text = ""

    def _link(self, relation: str, href: str) -> None:
        if len(href) > _TEXT_LENGTH:
            raise ValueError(f"a link is longer than {_TEXT_LENGTH:,} characters")
        self._keep(_LINK_BYTES + len(href))
        if relation == "self":
            self._entry.href = href
        elif href:
            self._entry.links.append(href)

    def _keep(self, size: int) -> None:
        self._kept_bytes += size
        if self._kept_bytes > MAX_KEPT_BYTES:
            raise ValueError("the feed has too many entries; download a shorter period")

    def _number(self, tag: str) -> float:
        text = self._text.strip()
        if not _NUMBER.fullmatch(text):
            raise ValueError(f"<{tag}> holds {text[:20]!r}, which is not a number")
        return float(text)
