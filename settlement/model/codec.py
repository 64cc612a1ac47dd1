"""Blocks as bytes, for the internal topics, the stores and the ledger's input log.

One byte of format version, then a Zstandard frame. A block's frame holds the length of a JSON
header, the header, and the arrays that the header lists, each padded to eight bytes.
"""

import math
from typing import Any, TypeVar

import cramjam
import numpy as np
import orjson

from settlement.model import handoffs, inputs, outputs
from settlement.model.blocks import BLOCK_TYPES, Block
from settlement.model.store import Store

FORMAT_VERSION = 1
_EVENT_MODULES = (handoffs, inputs, outputs)  # importing them registers their blocks
_Block = TypeVar("_Block", bound=Block)


class NewerFormatError(Exception):
    """Stored data that a later release wrote."""


def pack(raw: bytes) -> bytes:
    return bytes([FORMAT_VERSION]) + bytes(cramjam.zstd.compress(raw, level=1))


def unpack(packed: bytes) -> bytearray:
    if packed[0] > FORMAT_VERSION:
        raise NewerFormatError(
            f"stored data has format {packed[0]}, and this wattpool reads up to "
            f"{FORMAT_VERSION}; upgrade wattpool"
        )
    return bytearray(cramjam.zstd.decompress(memoryview(packed)[1:]))


def encode(block: Block) -> bytes:
    arrays = {name: value for name, value in block if isinstance(value, np.ndarray)}
    header = orjson.dumps(
        {
            "type": type(block).__name__,
            "fields": block.model_dump(mode="json", exclude=set(arrays)),
            "arrays": [(name, array.dtype.str, array.shape) for name, array in arrays.items()],
        }
    )
    parts = [len(header).to_bytes(8, "little"), header, *(a.tobytes() for a in arrays.values())]
    return pack(b"".join(piece for part in parts for piece in (part, bytes(-len(part) % 8))))


def decode(packed: bytes) -> Block:
    raw = unpack(packed)
    size = int.from_bytes(raw[:8], "little")
    header = orjson.loads(raw[8 : 8 + size])
    fields: dict[str, Any] = header["fields"]
    offset = 8 + size
    for name, dtype, shape in header["arrays"]:
        offset += -offset % 8
        fields[name] = np.frombuffer(raw, dtype, math.prod(shape), offset).reshape(shape)
        offset += fields[name].nbytes
    return BLOCK_TYPES[header["type"]].model_validate(fields)


def decode_as(kind: type[_Block], packed: bytes) -> _Block:
    block = decode(packed)
    if not isinstance(block, kind):
        raise TypeError(f"expected {kind.__name__}, found {type(block).__name__}")
    return block


def load(kind: type[_Block], store: Store, key: str) -> _Block | None:
    stored = store.get(key)
    return None if stored is None else decode_as(kind, stored)
