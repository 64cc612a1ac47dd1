"""A stage's store during a run, which keeps the stage from waiting for the ledger."""

from collections import deque
from collections.abc import Iterable
from typing import Any, NamedTuple

from numpy.typing import NDArray

from settlement.model.blocks import Block
from settlement.model.codec import PackingStore, pack_each
from streams.ledger.background import BackgroundWriter, Packed, Packer
from streams.ledger.database import Database, StageStore

# The most that a stage's store has in memory.
_CHANGED_BYTES, _CACHED_BYTES = 24 * 2**20, 12 * 2**20
_UNPACKED_BYTES, _READ_AHEAD_BYTES = 48 * 2**20, 8 * 2**20
_BLOCK_BYTES, _LARGE_BYTES = 256 * 2**20, 2**20  # large blocks stay unpacked until they are read


class _Packing(NamedTuple):
    keys: list[str]
    values: Packed
    unpacked_bytes: int


class BufferedStore(PackingStore):
    """A store whose changes stay in memory until `flush`, or until they are many."""

    def __init__(
        self, database: Database, stage: str, writer: BackgroundWriter, packer: Packer
    ) -> None:
        self._stored, self._writer, self._packer = StageStore(database, stage), writer, packer
        self._keys = self._stored.all_keys()  # so that a key's absence is known without waiting
        self._changes, self._cached = _Values(), _Values()
        self._packing, self._being_packed = deque[_Packing](), set[str]()
        self._blocks, self._block_bytes = dict[str, Block](), 0

    def get(self, key: str) -> bytes | None:
        self._await_packed(key)
        if key in self._changes.by_key or key not in self._keys:
            return self._changes.by_key.get(key)
        if key not in self._cached.by_key:
            # Waiting leaves a thread idle, so then the next pages are read too.
            ahead_bytes = _READ_AHEAD_BYTES * self._writer.is_busy
            self._writer.wait()
            self._cache(self._stored.following(key, ahead_bytes))
        return self._cached.by_key.get(key)

    def put(self, key: str, value: bytes) -> None:
        self.take_unpacked(key)
        self._await_packed(key)
        self._buffer(key, value)

    def delete(self, key: str) -> None:
        self.take_unpacked(key)
        self._await_packed(key)
        self._buffer(key, None)

    def put_block(self, key: str, block: Block) -> None:
        size = block.array_bytes
        stays = _LARGE_BYTES <= size <= _BLOCK_BYTES - self._block_bytes
        self._put_later(_Packing([key], self._packer.block(block), 0 if stays else size))
        if stays:
            self._blocks[key], self._block_bytes = block, self._block_bytes + size

    def take_unpacked(self, key: str) -> Block | None:
        if (block := self._blocks.pop(key, None)) is not None:
            self._block_bytes -= block.array_bytes
        return block

    def put_pages(self, keys: list[str], pages: NDArray[Any]) -> None:
        if self._writer.is_behind:  # the stage has time, and a third thread would slow the writer
            (packed := Packed()).set_result(pack_each(pages))
        else:
            packed = self._packer.pages(pages)
        self._put_later(_Packing(keys, packed, pages.nbytes))

    def flush(self) -> None:
        """Hand all changes to the writer, without waiting for it."""
        while self._packing:
            self._take_packed()
        self._write(list(self._changes.by_key))

    def _buffer(self, key: str, value: bytes | None) -> None:
        self._changes.put(key, value)
        if value is None and key not in self._keys:
            self._changes.take([key])
        elif self._changes.size > _CHANGED_BYTES:
            self._write(self._changes.oldest_quarter())  # the newest are soon read again

    def _put_later(self, packing: _Packing) -> None:
        for key in packing.keys:
            self.take_unpacked(key)
            self._await_packed(key)
        self._packing.append(packing)
        self._being_packed.update(packing.keys)
        while self._packing and (
            self._packing[0].values.done()
            or sum(one.unpacked_bytes for one in self._packing) > _UNPACKED_BYTES
        ):
            self._take_packed()

    def _await_packed(self, key: str) -> None:
        while key in self._being_packed:
            self._take_packed()

    def _take_packed(self) -> None:
        keys, values, _ = self._packing.popleft()
        self._being_packed.difference_update(keys)
        for key, value in zip(keys, values.result(), strict=True):
            self._buffer(key, value)
        if len(keys) > 1:  # pages are written at once, but a block is soon deleted
            deleted = [key for key, value in self._changes.by_key.items() if value is None]
            self._write(deleted + keys)

    def _cache(self, values: Iterable[tuple[str, bytes | None]]) -> None:
        while self._cached.size > _CACHED_BYTES:
            self._cached.take(self._cached.oldest_quarter())
        for key, value in values:
            self._cached.put(key, value)

    def _write(self, keys: list[str]) -> None:
        changes = self._changes.take(keys)
        self._cached.take(keys)
        self._cache((key, value) for key, value in changes.items() if value is not None)
        self._keys.update(changes)
        self._keys.difference_update(key for key, value in changes.items() if value is None)
        self._writer.submit(self._stored.change, changes, _size_of(changes))


class _Values:
    """Values by key, oldest first, and their size in bytes. None stands for a deletion."""

    def __init__(self) -> None:
        self.by_key: dict[str, bytes | None] = {}
        self.size = 0

    def put(self, key: str, value: bytes | None) -> None:
        self.size += len(value or b"") - len(self.by_key.pop(key, None) or b"")
        self.by_key[key] = value

    def take(self, keys: list[str]) -> dict[str, bytes | None]:
        taken = {key: self.by_key.pop(key) for key in keys if key in self.by_key}
        self.size -= _size_of(taken)
        return taken

    def oldest_quarter(self) -> list[str]:
        return list(self.by_key)[: len(self.by_key) // 4 + 1]


def _size_of(values: dict[str, bytes | None]) -> int:
    return sum(map(len, filter(None, values.values())))
