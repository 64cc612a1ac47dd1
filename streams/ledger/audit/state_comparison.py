"""Compare the stages' stored state with that of a replay, by content: formats differ in bytes."""

import sqlite3
import zlib
from collections.abc import Iterator

import numpy as np

from settlement.model.codec import UNDECODABLE, NewerFormatError, decode, unpack
from settlement.pipeline import STAGES

# These differ with the format that a value was written in, and no amount follows from them.
_NOT_COMPARED = ("announced", "version")
_UNREADABLE = (*UNDECODABLE, NewerFormatError)


def state_differences(stored: sqlite3.Connection, again: sqlite3.Connection) -> Iterator[str]:
    query = "SELECT crc32, CAST(value AS BLOB) FROM state WHERE stage = ? AND key = ?"
    for stage in STAGES:
        found, right = _keys(stored, stage), _keys(again, stage)
        for key in sorted(found | right, key=str):
            name = f"the state of {stage}, {key!r}"
            if key not in right:
                yield f"{name}: is in the ledger, but does not follow from the inputs"
            elif key not in found:
                yield f"{name}: follows from the inputs, but is not in the ledger"
            else:
                crc32, value = stored.execute(query, (stage, key)).fetchone()
                if zlib.crc32(value) != crc32:
                    yield f"{name}: does not match its checksum"
                elif part := _differing(value, again.execute(query, (stage, key)).fetchone()[1]):
                    yield f"{name}: differs from what the inputs give, in {part}"


def _keys(database: sqlite3.Connection, stage: str) -> set[str]:
    return {key for (key,) in database.execute("SELECT key FROM state WHERE stage = ?", (stage,))}


def _differing(value: bytes, right: bytes) -> str:
    """Which part; empty if none. A value is plain, or packed, or a block."""
    try:
        if value == right or unpack(value) == unpack(right):
            return ""
        found, expected = decode(value), decode(right)
    except _UNREADABLE:
        return "its content"
    if type(found) is not type(expected):
        return "its kind"
    return ", ".join(
        name
        for name, own in expected
        if name not in _NOT_COMPARED and not _same(getattr(found, name), own)
    )


def _same(found: object, right: object) -> bool:
    if isinstance(found, np.ndarray) and isinstance(right, np.ndarray):
        return found.dtype == right.dtype and np.array_equal(found, right, equal_nan=True)
    return type(found) is type(right) and found == right
