"""Encode blocks as bytes, for the internal topics, the stores and the ledger's input log.

One byte of format version, then a Zstandard frame. A block's frame holds the length of a JSON
header, the header, and the arrays that the header lists, each padded to eight bytes.
"""

import math
import threading
from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any, TypeVar

import numpy as np
import orjson
import zstandard
from numpy.typing import NDArray

from settlement.model import handoffs, inputs, outputs
from settlement.model.blocks import BLOCK_TYPES, Block
from settlement.model.formats import CURRENT_FORMAT
from settlement.model.store import Store

FORMAT_VERSION = CURRENT_FORMAT
_EVENT_MODULES = (handoffs, inputs, outputs)  # importing them registers their blocks
# What the stored formats call some blocks and their fields.
_STORED_NAMES = {
    "BufferedDeliveries": "Pending",
    "CarriedFractions": "Carried",
    "Continue": "GoOn",
    "HeldRanges": "Heard",
    "HourForecast": "Foreseen",
    "IssueInvoices": "Invoice",
    "IssuedSetpoints": "Past",
    "SettlementState": "Books",
    "MonthStatements": "PeriodStatements",
    "MonthTotals": "PeriodTotals",
    "end_hour": "end_window",
    "end_interval": "end_slot",
    "first_hour": "first_window",
    "first_interval": "first_slot",
    "hours": "windows",
    "interval": "slot",
    "months": "periods",
    "open_intervals": "open_slots",
    "quarantined": "kept",
    "requested": "wished",
    "rounding_micros": "odd_micros",
}
_NAMES = {stored: name for name, stored in _STORED_NAMES.items()}

_Block = TypeVar("_Block", bound=Block)
# What `decode` raises for bytes that are no block.
UNDECODABLE = (zstandard.ZstdError, LookupError, TypeError, ValueError)
_TRUSTED_SIZE = 2**26  # a damaged frame may claim any size
_MANY_PAGES, _BULK_BYTES = 32, 2**18


class _Contexts(threading.local):
    """Zstandard's working memory, which takes longer to set up than a page takes to pack."""

    def __init__(self) -> None:
        self.packing = zstandard.ZstdCompressor(level=1)
        self.bulk_packing = zstandard.ZstdCompressor(level=-1)  # quicker, and up to 13 % larger
        self.unpacking = zstandard.ZstdDecompressor()


_CONTEXTS = _Contexts()


class NewerFormatError(Exception):
    """The stored data was written by a later release, in a format that this one cannot read."""


def pack(raw: bytes) -> bytes:
    packing = _CONTEXTS.packing if len(raw) < _BULK_BYTES else _CONTEXTS.bulk_packing
    return bytes([FORMAT_VERSION]) + packing.compress(raw)


def pack_each(pages: NDArray[Any]) -> list[bytes]:
    """Pack each item along an array's first axis."""
    if len(pages) < _MANY_PAGES or "multi_compress_to_buffer" not in zstandard.backend_features:
        return [pack(page.tobytes()) for page in pages]
    # One call for all pages, since each has to wait for Python's global lock.
    raw = [np.ascontiguousarray(page).data for page in pages]
    frames = _CONTEXTS.bulk_packing.multi_compress_to_buffer([*raw])
    return [bytes([FORMAT_VERSION]) + frames[place].tobytes() for place in range(len(pages))]


def unpack(packed: bytes) -> bytearray:
    if packed[0] > FORMAT_VERSION:
        raise NewerFormatError(
            f"stored data has format {packed[0]}, and this wattpool reads up to "
            f"{FORMAT_VERSION}; upgrade wattpool"
        )
    frame = memoryview(packed)[1:]
    if 0 < zstandard.frame_content_size(frame) <= _TRUSTED_SIZE:
        return bytearray(_CONTEXTS.unpacking.decompress(frame, allow_extra_data=False))
    stream = _CONTEXTS.unpacking.decompressobj()
    raw = bytearray(stream.decompress(frame))
    if not stream.eof or stream.unused_data:
        raise ValueError("not one whole Zstandard frame")
    return raw


def unpack_into(pages: NDArray[Any], packed: Sequence[bytes | None]) -> bool:
    """Fill a contiguous array with many packed pages in one call. False unless they all fit it."""
    frames = [memoryview(one)[1:] for one in packed if one and one[0] <= FORMAT_VERSION]
    if not _MANY_PAGES <= len(frames) == len(pages):
        return False
    if set(map(zstandard.frame_content_size, frames)) != {pages[0].nbytes}:
        return False
    reader = _CONTEXTS.unpacking.stream_reader(b"".join(frames), read_across_frames=True)
    return bool(reader.readinto(pages.data) == pages.nbytes)


def encode(block: Block) -> bytes:
    arrays = {name: value for name, value in block if isinstance(value, np.ndarray)}
    fields = block.model_dump(mode="json", exclude=set(arrays))
    header = orjson.dumps(
        {
            "type": _stored(type(block).__name__),
            "fields": {_stored(name): value for name, value in fields.items()},
            "arrays": [(_stored(name), a.dtype.str, a.shape) for name, a in arrays.items()],
        }
    )
    columns = (a.ravel().view(np.uint8).data for a in arrays.values())
    parts: list[bytes | memoryview] = [len(header).to_bytes(8, "little"), header, *columns]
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
    kind = BLOCK_TYPES[_NAMES.get(header["type"], header["type"])]
    if packed[0] == 1 and "version" in kind.model_fields:
        fields["version"] = 1
    return kind.model_validate({_NAMES.get(name, name): value for name, value in fields.items()})


def _stored(name: str) -> str:
    return _STORED_NAMES.get(name, name)


def decode_as(kind: type[_Block], packed: bytes) -> _Block:
    block = decode(packed)
    if not isinstance(block, kind):
        raise TypeError(f"expected {kind.__name__}, found {type(block).__name__}")
    return block


def load(kind: type[_Block], store: Store, key: str) -> _Block | None:
    stored = store.get(key)
    return None if stored is None else decode_as(kind, stored)


def load_existing(kind: type[_Block], store: Store, key: str) -> _Block:
    block = load(kind, store, key)
    assert block is not None
    return block


class PackingStore(ABC):
    """A store that packs large values itself, and may do so later and on another thread."""

    @abstractmethod
    def put_block(self, key: str, block: Block) -> None: ...

    @abstractmethod
    def take_unpacked(self, key: str) -> Block | None:
        """Hand over a block as it was put, if it is still in memory. It stays stored."""

    @abstractmethod
    def put_pages(self, keys: list[str], pages: NDArray[Any]) -> None: ...


def put_block(store: Store, key: str, block: Block) -> None:
    """Store a block that may be large. The caller must not change it afterwards."""
    if isinstance(store, PackingStore):
        store.put_block(key, block)
    else:
        store.put(key, encode(block))


def get_block(kind: type[_Block], store: Store, key: str) -> _Block:
    """Return what `put_block` has stored. The caller must not change it."""
    block = store.take_unpacked(key) if isinstance(store, PackingStore) else None
    return block if isinstance(block, kind) else load_existing(kind, store, key)


def put_pages(store: Store, keys: list[str], pages: NDArray[Any]) -> None:
    """Store one item of an array under each key. The caller must not change it afterwards."""
    if isinstance(store, PackingStore) and len(keys) >= _MANY_PAGES:
        store.put_pages(keys, pages)
    else:
        for key, packed in zip(keys, pack_each(pages), strict=True):
            store.put(key, packed)
