"""Bytes as text, in the encodings that people's programs save."""

import codecs
import unicodedata
from functools import lru_cache

from streams.inputs.tables.sources import Source

LEGACY = "cp1252"
_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
    ((codecs.BOM_UTF8,), "utf-8-sig"),
)


def marked_encoding(head: bytes) -> str | None:
    """By a byte-order mark, or by the zeros between the letters of UTF-16."""
    for marks, encoding in _MARKS:
        if head.startswith(marks):
            return encoding
    even, odd = (head[first:200:2] for first in (0, 1))
    for zeros, letters, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if 2 * zeros.count(0) > len(zeros) and 0 not in letters:
            return encoding
    return None


def bare_head(source: Source) -> bytes:
    """Its beginning, with ASCII as it is in any encoding, and no mark or space in front."""
    return source.head(2**14).replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")


def encoding_of(source: Source, stated: str | None) -> str:
    return marked_encoding(source.head()) or stated or "utf-8"


def is_utf8(raw: bytes) -> bool:
    return raw.isascii() or raw.decode(errors="ignore").encode() == raw


def decoded(raw: bytes) -> str:
    """What is not UTF-8 is taken for Windows' Western code page."""
    text = raw.decode() if is_utf8(raw) else raw.decode(LEGACY, errors="replace")
    return unicodedata.normalize("NFC", text)


@lru_cache(maxsize=4096)
def folded(text: str) -> str:
    """Without case, accents, spaces and punctuation, except for the wildcard."""
    letters = unicodedata.normalize("NFKD", text).casefold()
    return "".join(c for c in letters if c.isalnum() or c == "*")
