"""Decode bytes as text, in the encodings that spreadsheets and portals save."""

import codecs
import io
import re
import unicodedata
from collections.abc import Iterator
from functools import lru_cache

from streams.errors import InputError
from streams.inputs.tables.sources import Source

LEGACY = "cp1252"
_SIGN = re.compile(r"(?<=(?<![^\W_])[apqr])[+-](?![^\W_])|(?<![^\W_])[+-](?=[apqr](?![^\W_]))")
_MARKS = (
    ((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE), "utf-32"),
    ((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE), "utf-16"),
    ((codecs.BOM_UTF8,), "utf-8-sig"),
)


def detected_encoding(head: bytes) -> str | None:
    """Detect an encoding by its byte-order mark or by UTF-16's zero bytes; None if neither."""
    for marks, encoding in _MARKS:
        if head.startswith(marks):
            return encoding
    even, odd = (head[first:200:2] for first in (0, 1))
    for zeros, letters, encoding in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if 2 * zeros.count(0) > len(zeros) and 0 not in letters:
            return encoding
    return None


def ascii_head(source: Source) -> bytes:
    """Return a file's first 16 KiB without zero bytes, byte-order mark or leading space."""
    return source.head(2**14).replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n")


def encoding_of(source: Source, stated: str | None) -> str:
    return detected_encoding(source.head()) or stated or "utf-8"


def numbered_lines(source: Source, encoding: str, limit: int) -> Iterator[tuple[int, str]]:
    with source.open() as file, io.TextIOWrapper(file, encoding, "replace") as text:
        for number, line in enumerate(iter(lambda: text.readline(limit), ""), 1):
            if len(line) >= limit:
                raise InputError(f"{source}:{number}: a line has fewer than {limit:,} characters")
            yield number, line


def is_utf8(raw: bytes) -> bool:
    return raw.isascii() or raw.decode(errors="ignore").encode() == raw


def decoded(raw: bytes) -> str:
    """Decode bytes as UTF-8, or else as Windows' Western code page, and normalise to NFC."""
    text = raw.decode() if is_utf8(raw) else raw.decode(LEGACY, errors="replace")
    return unicodedata.normalize("NFC", text)


@lru_cache(maxsize=4096)
def folded(text: str) -> str:
    """Fold a text for comparison: drop case, accents, spaces and all punctuation but `*`.

    The sign of a direction, as in A+ and A-, is kept too.
    """
    letters = unicodedata.normalize("NFKD", text).casefold().replace("\u2212", "-")
    signs = {sign.start() for sign in _SIGN.finditer(letters)}
    return "".join(c for n, c in enumerate(letters) if c.isalnum() or c == "*" or n in signs)
