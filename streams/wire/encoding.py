"""Encode JSON compactly in memory, for values that are buffered by the thousand."""

import orjson


def json_bytes(value: object) -> bytes:
    # orjson's result keeps its whole buffer: 16 kB for a bill of 600 bytes. A copy frees it.
    return memoryview(orjson.dumps(value)).tobytes()
