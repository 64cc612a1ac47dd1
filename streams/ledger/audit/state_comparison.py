"""Compare the stages' stored state with that of a replay, by content: formats differ in bytes."""

import zlib
from collections.abc import Iterator

import numpy as np

from settlement.model.codec import UNDECODABLE, NewerFormatError, decode, unpack
from settlement.pipeline import STAGES
from streams.ledger.database import Database, StageStore

# These fields depend on the format that a value was written in, and affect no amount.
_BY_FORMAT = ("announced", "version")
_UNREADABLE = (*UNDECODABLE, NewerFormatError)


def state_differences(stored: Database, again: Database, *, upgraded: bool) -> Iterator[str]:
    query = "SELECT crc32, CAST(value AS BLOB) FROM state WHERE stage = ? AND key = ?"
    for stage in STAGES:
        found, right = StageStore(stored, stage).all_keys(), StageStore(again, stage).all_keys()
        for key in sorted(found | right, key=str):
            name = f"the state of {stage}, {key!r}"
            if key not in right:
                yield f"{name}: is in the ledger, but does not follow from the inputs"
            elif key not in found:
                yield f"{name}: follows from the inputs, but is not in the ledger"
            else:
                [(crc32, value)] = stored.execute(query, (stage, key))
                [(_, replayed)] = again.execute(query, (stage, key))
                if zlib.crc32(value) != crc32:
                    yield f"{name}: does not match its checksum"
                elif part := _differing(value, replayed, _BY_FORMAT if upgraded else ()):
                    yield f"{name}: differs from what the inputs give, in {part}"


def _differing(value: bytes, right: bytes, ignored: tuple[str, ...]) -> str:
    """Name the fields in which two encoded state values differ, or return "" if none do."""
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
        for name, field_value in expected
        if name not in ignored and not _same(getattr(found, name), field_value)
    )


def _same(found: object, right: object) -> bool:
    if isinstance(found, np.ndarray) and isinstance(right, np.ndarray):
        return found.dtype == right.dtype and np.array_equal(found, right, equal_nan=True)
    return type(found) is type(right) and found == right
