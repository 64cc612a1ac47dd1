"""Pack and write a run's output on other threads, while the stages go on.

No two threads use the connection at the same time, and it all stays one transaction.
"""

from collections import deque
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager
from typing import Any, TypeVar

from numpy.typing import NDArray

from settlement.model.blocks import Block
from settlement.model.codec import encode, pack_each

Packed = Future[list[bytes]]
_Item = TypeVar("_Item")
_WAITING_BYTES, _LEAST_BYTES = 96 * 2**20, 2**20  # a list of records counts as the least


class BackgroundWriter:
    """Makes writes in order. After one has failed, no later one is made."""

    def __init__(self, thread: ThreadPoolExecutor) -> None:
        self._thread, self._waiting = thread, deque[tuple[Future[None], int]]()
        self._has_failed = False

    @property
    def is_busy(self) -> bool:
        return bool(self._waiting) and not self._waiting[-1][0].done()

    @property
    def is_behind(self) -> bool:
        """Whether half of the room for waiting writes is taken."""
        return 2 * sum(size for write, size in self._waiting if not write.done()) > _WAITING_BYTES

    def submit(self, write: Callable[[_Item], object], item: _Item, size: int = 0) -> None:
        """Queue a write, once there is room for it. `size` is the item's, in bytes."""
        size = max(size, _LEAST_BYTES)
        while self._waiting and size + sum(other for _, other in self._waiting) > _WAITING_BYTES:
            self._waiting.popleft()[0].result()
        self._waiting.append((self._thread.submit(self._write_unless_failed, write, item), size))

    def wait(self) -> None:
        """Wait until all writes are made, and raise what one has raised."""
        while self._waiting:
            self._waiting.popleft()[0].result()

    def _write_unless_failed(self, write: Callable[[_Item], object], item: _Item) -> None:
        # A full disk may have ended the transaction, and then a write would commit by itself.
        if not self._has_failed:
            self._has_failed = True
            write(item)
            self._has_failed = False


class Packer:
    """Compresses values in order."""

    def __init__(self, thread: ThreadPoolExecutor) -> None:
        self._thread = thread
        self._last: tuple[Block, Packed] | None = None

    def block(self, block: Block) -> Packed:
        """Encode a block. An input is logged and then buffered, but encoded only once."""
        if self._last is None or self._last[0] is not block:
            self._last = block, self._thread.submit(lambda: [encode(block)])
        return self._last[1]

    def pages(self, pages: NDArray[Any]) -> Packed:
        return self._thread.submit(pack_each, pages)


@contextmanager
def background_threads() -> Iterator[tuple[BackgroundWriter, Packer]]:
    """Start the two threads. However the block ends, they have let go of the connection by then."""
    writing, packing = ThreadPoolExecutor(1, "ledger"), ThreadPoolExecutor(1, "packer")
    try:
        yield (writer := BackgroundWriter(writing)), Packer(packing)
        writer.wait()
    finally:
        writing.shutdown(cancel_futures=True)
        packing.shutdown(cancel_futures=True)
