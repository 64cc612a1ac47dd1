"""Cut an EDIFACT interchange into segments, elements and components (ISO 9735)."""

import io
import re
from collections.abc import Iterator
from typing import NamedTuple

from streams.errors import InputError
from streams.inputs.tables.sources import Source
from streams.inputs.tables.text import detected_encoding

MAX_BYTES, MAX_SEGMENT_LENGTH = 500 * 10**6, 10_000
_USUAL_MARKS = ":+.? '"
_STAND_INS = "\ue000\ue001\ue002\ue003"  # for released marks, while the text is being cut


class Segment(NamedTuple):
    number: int  # from 1. Most files are one line, so this is what a message names
    elements: list[list[str]]

    def at(self, element: int, component: int = 0) -> str:
        """Return a component's text, or "" if the segment lacks it. Element 0 is the tag."""
        components = self.elements[element] if element < len(self.elements) else []
        return components[component] if component < len(components) else ""


def edifact_head(source: Source) -> str:
    """Return a file's beginning without line breaks, or "" if it is not EDIFACT."""
    head = source.head()
    text = re.sub(
        "[\r\n]", "", head.decode(detected_encoding(head) or "latin-1", "replace")
    ).lstrip()
    return text if re.match(r"UNA\W{6}\s*UN[BH]|UN[BH]\+", text) else ""


def segments(source: Source) -> Iterator[Segment]:
    head = edifact_head(source)
    marks = head[3:9] if head.startswith("UNA") else _USUAL_MARKS
    component, element, _, release, _, end = list(marks)
    if len({component, element, release, end}) < 4:
        raise InputError(f"{source}: segment 1: UNA gives one character two meanings")
    released = (release, component, element, end) if release != " " else ()
    restored = str.maketrans(dict(zip(_STAND_INS, released, strict=False)))
    rest, number = "", 0
    for text in _texts(source):
        rest += text
        for mark, stand_in in zip(released, _STAND_INS, strict=False):
            rest = rest.replace(release + mark, stand_in)
        *whole, rest = rest.split(end)
        for raw in whole:
            number += 1
            if len(raw) > MAX_SEGMENT_LENGTH:
                raise _too_long(source, number)
            if raw.lstrip().startswith("UNA") and raw.lstrip()[3:5] != marks[:2]:
                raise InputError(f"{source}: segment {number}: UNA changes the marks; split it")
            parts = (part.split(component) for part in raw.strip().split(element))
            yield Segment(number, [[c.translate(restored) for c in part] for part in parts])
        if len(rest) > MAX_SEGMENT_LENGTH:
            raise _too_long(source, number + 1)
    if rest.strip(" \t\0\x1a"):
        raise InputError(f"{source}: segment {number + 1}: the file is cut short")


def _too_long(source: Source, number: int) -> InputError:
    return InputError(f"{source}: segment {number}: longer than {MAX_SEGMENT_LENGTH:,} characters")


def _texts(source: Source) -> Iterator[str]:
    """Yield a file's text in blocks, without the line breaks that some senders wrap it with."""
    encoding = detected_encoding(source.head()) or "latin-1"
    with source.open() as file:
        if file.seek(0, io.SEEK_END) > MAX_BYTES:
            raise InputError(f"{source}: an EDIFACT file has at most {MAX_BYTES // 10**6} MB")
        file.seek(0)
        with io.TextIOWrapper(file, encoding, "replace") as text:
            try:
                while part := text.read(2**16):
                    yield part.replace("\n", "")
            except UnicodeError:
                raise InputError(f"{source}: its {encoding.upper()} is damaged") from None
