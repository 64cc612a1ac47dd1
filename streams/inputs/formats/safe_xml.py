"""Walk through an XML file within fixed limits, and without any DOCTYPE or entity."""

import io
from xml.sax import SAXParseException
from xml.sax.handler import ContentHandler
from xml.sax.xmlreader import AttributesImpl

from defusedxml import DefusedXmlException
from defusedxml.expatreader import create_parser

from streams.errors import InputError
from streams.inputs.tables.sources import Source
from streams.inputs.tables.text import ascii_head

MAX_BYTES, MAX_DEPTH, MAX_TEXT_LENGTH = 500 * 10**6, 32, 1000
MAX_TOKEN_BYTES = 2**20  # the parser holds a whole tag or comment in memory
MAX_NAMES, MAX_NAME_LENGTH = 2000, 200  # it also keeps every name that it has seen


def xml_head(source: Source) -> bytes:
    """Return a file's beginning, to recognise its format by, or b"" if it is not XML."""
    head = ascii_head(source)
    return head if head.startswith(b"<") else b""


class XmlWalker(ContentHandler):
    """A SAX handler that goes by local names, as senders disagree on prefixes and namespaces.

    A `ValueError` from `opened` or `closed` refuses the file at the current line.
    """

    def __init__(self) -> None:
        super().__init__()
        self._parser = create_parser(forbid_dtd=True)
        self._path = [""]
        self._names: set[str] = set()
        self._text = ""
        self._since_tag = 0

    def opened(self, tag: str, parent: str, attributes: AttributesImpl) -> None:
        """Handle the start of an element."""

    def closed(self, tag: str, parent: str, text: str) -> None:
        """Handle the end of an element. `text` is what follows its last child."""

    @property
    def line(self) -> int:
        return self._parser.getLineNumber() or 1

    def walk(self, source: Source) -> None:
        self._parser.setContentHandler(self)
        with source.open() as file:
            if file.seek(0, io.SEEK_END) > MAX_BYTES:
                raise InputError(f"{source}:1: an XML file has at most {MAX_BYTES // 10**6} MB")
            file.seek(0)
            try:
                while chunk := file.read(2**16):
                    self._since_tag += len(chunk)
                    if self._since_tag > MAX_TOKEN_BYTES:
                        raise ValueError("a tag, text or comment is longer than 1 MB")
                    self._parser.feed(chunk)
                self._parser.close()
            except SAXParseException as error:
                cause = f"the XML is damaged or cut short: {error.getMessage()}"
                raise InputError(f"{source}:{error.getLineNumber()}: {cause}") from None
            except DefusedXmlException:
                cause = "XML with a DOCTYPE or entities is refused; such files never need them"
                raise InputError(f"{source}:{self.line}: {cause}") from None
            except (ValueError, LookupError) as error:  # the latter for an unknown encoding
                raise InputError(f"{source}:{self.line}: {error}") from None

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
        self._text, self._since_tag = "", 0
        self.opened(tag, parent, attrs)

    def characters(self, content: str) -> None:
        self._text = (self._text + content).lstrip()[:MAX_TEXT_LENGTH]

    def endElement(self, name: str) -> None:
        text, self._text = self._text.strip(), ""
        self.closed(self._path.pop(), self._path[-1], text)


class ElementTexts(dict[str, str]):
    """The texts within an element, by tag. Asking for one that is absent refuses the file."""

    def __missing__(self, tag: str) -> str:
        raise ValueError(f"<{tag}> is missing")
